"""Replays a run and smooths it, and keeps what the report needs in memory that hardly grows with its length."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import copy
from math import hypot, inf, nan
from typing import Any

import numpy as np
from msgspec.structs import replace

from fusiond import smoothing
from fusiond.config import Output
from fusiond.filter.models.event import Mode
from fusiond.filter.rotation import Array
from fusiond.filter.status import Status
from fusiond.loop import LONGEST_IMU_GAP_S, FilterLoop, Item
from fusiond.messages import Event, Health, State
from fusiond.storage.source import Source
from fusiond_tools import attitudes
from fusiond_tools.report.envelope import Blocks, Envelope
from fusiond_tools.report.signals import Signals
from fusiond_tools.report.spells import History
from fusiond_tools.trace import Trace, Track

PERIOD_S = 0.095  # of the states that are compared with a reference
DRAWN = ("alt", "height", "speed", "horizontal", "vertical", "heading level")


def _extend(spans: list[list[float]], t: float) -> None:
    """By a time that comes about once a second."""
    if not spans or t - spans[-1][1] > 2.5:
        spans.append([t, t])
    spans[-1][1] = t


class Run(Trace):
    def __init__(self, source: Source, smooth: bool = False) -> None:
        """With `smooth`, its own states are the smoothed ones too."""
        source.config = replace(source.config, output=Output())  # the sensors are judged at the IMU
        self.signals = Signals(source.config)
        self.lines: defaultdict[str, Envelope] = defaultdict(Envelope)  # of every state
        self.reports: defaultdict[str, list[float]] = defaultdict(list)  # of every health: times and values, in turn
        self.histories: defaultdict[str, History] = defaultdict(History)
        self.last: Health | None = None
        self.sound: Health | None = None  # the last at which nothing was in doubt, before any crash
        self.latency_sigma = inf  # at that time
        self.advice: dict[str, str] = {}  # in words, by key
        self.pauses: list[tuple[float, float]] = []  # when no sensor at all was logged
        self._restarts, self._counted = 0, dict[str, Status]()
        self._earlier: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2, int))
        self.facts = source.facts
        self._source, self.receiver_frames = source, 0
        self._states = Blocks(len(DRAWN) + 5, self._take_states)
        super().__init__(self._tapped(source.items("replaying")), source.loop, PERIOD_S, self._watch)
        self.signals.finish()
        self.best: Track = self  # the one that the sensors are judged by
        self.faults: defaultdict[str, list[list[float]]] = defaultdict(list)  # when the winner had each at fault
        if self.last and (smooth or source.config.estimator == "robust"):
            self._smooth(smooth)
        self._states.flush()

    def _smooth(self, draw: bool) -> None:
        if draw:
            self._states.flush()
            self.lines.clear()
            Track.__init__(self, PERIOD_S)
        else:
            self.best = Track(PERIOD_S)
        smoothing.run(
            self._source, lambda _, state: self._take(state) if draw else self.best.add(state), self._note_faults
        )
        self.best.close()

    def _note_faults(self, t: float, modes: frozenset[Mode]) -> None:
        for name in sorted({mode.subject for mode in modes if mode.subject}):
            _extend(self.faults[name], t)

    def _tapped(self, items: Iterable[Item]) -> Iterator[Item]:
        heard_at = inf
        for item in items:
            self.signals.add(item)
            if not self._source.recording:
                if item.t - heard_at > LONGEST_IMU_GAP_S:
                    self.pauses.append((heard_at, item.t))
                heard_at = item.t
            if (name := getattr(item, "source", None)) and name != "imu":
                self.histories[name].hear(item.t)
            yield item

    def _take(self, message: State | Event) -> None:
        super()._take(message)
        if isinstance(message, State) and message.attitude:
            s, levels = message, message.protection
            self._states.add(
                s.t, *message.attitude, nan if s.alt is None else s.alt, -s.position[2] if s.position else nan,
                hypot(*s.velocity[:2]) if s.velocity and levels.horizontal else nan,
                levels.horizontal or nan, levels.vertical or nan, levels.heading or nan,
            )  # fmt: skip

    def _take_states(self, rows: Array) -> None:
        angles = np.degrees(attitudes.to_euler(rows[:, 1:5]))
        angles[:, 2] %= 360
        for name, values in zip(("roll", "pitch", "heading", *DRAWN), (*angles.T, *rows[:, 5:].T), strict=True):
            self.lines[name].add(rows[:, 0], values)

    def _watch(self, loop: FilterLoop, health: Health) -> None:
        self.last, t = health, health.t
        frames = self._source.inputs.gnss.frames if self._source.recording else 0
        talking, self.receiver_frames = frames > self.receiver_frames or not self._source.recording, frames
        statuses, behind = loop.estimator.statuses, health.latencies.get("horizon", 0.0)
        for name, history in self.histories.items():
            history.judge(t, behind, health.sensors[name], statuses.get(name), talking and name == "gnss")
        for name, status in statuses.items():
            before = self._counted.get(name, Status())
            self._earlier[name] += np.multiply((before.fused, before.refused), self._restarts != loop.restarts)
            self._counted[name] = copy(status)
        self._restarts = loop.restarts
        self._note_numbers(health)
        if health.valid.attitude and not (self.signals.shocks and self.sound):
            self.advice = {each.key: each.words for each in loop.estimator.advice()} or self.advice
            if health.valid.heading and not health.doubts:
                self.sound = health
                self.latency_sigma = loop.estimator.sigma("gnss_latency")

    def _note_numbers(self, health: Health) -> None:
        numbers = {"vibration": health.vibration, "latency gnss": health.latencies.get("gnss")}
        numbers |= {f"innovation {name}": each.innovation for name, each in health.sensors.items() if each.rate}
        numbers |= {
            f"scale {name}": health.scales.get(name, [None])[0]
            for name in ("wheel", "vslam", *self._source.config.sources)
        }
        numbers |= {f"latency {name}": health.latencies.get(name) for name in self._source.config.sources}
        for name in ("gyro", "accel", "mag"):
            numbers |= {
                f"{name} {axis}": value for axis, value in zip("xyz", health.biases.get(name, ()), strict=False)
            }
        for name, value in numbers.items():
            if value is not None:
                self.reports[name] += health.t, value

    def counts(self, name: str) -> list[int]:
        """How many of a sensor's samples were fused and refused, over all starts of the filter."""
        last = self._counted.get(name, Status())
        counts: list[int] = np.add(self._earlier[name], (last.fused, last.refused)).tolist()
        return counts

    def listed(self, fact: str, *kinds: type) -> list[Any]:
        """The well-formed entries of a list in dataset.yaml, each of which starts with a time. It is put on the run's clock."""
        entries = self.facts.get(fact)
        return [
            [each - self._source.zero if kind is float else each for each, kind in zip(entry, kinds, strict=True)]
            for entry in (entries if isinstance(entries, list) else ())
            if isinstance(entry, list) and [float if type(each) is int else type(each) for each in entry] == list(kinds)
        ]

    def reported(self, name: str) -> tuple[Array, Array]:
        t, values = np.reshape(self.reports[name], (-1, 2)).T
        return t, values

    def spans(self, flags: np.ndarray) -> list[tuple[float, float]]:
        """When a flag of the states held. A gap in the IMU's samples ends a span."""
        broken = np.diff(self.t) > 1
        starts = np.flatnonzero(flags & np.r_[True, ~flags[:-1] | broken])
        ends = np.flatnonzero(flags & np.r_[~flags[1:] | broken, True])
        return list(zip(self.t[starts].tolist(), self.t[ends].tolist(), strict=True))
