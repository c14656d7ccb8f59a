"""Runs the filter over samples, and keeps all that it published as arrays."""

from array import array
from collections.abc import Callable, Iterable
from math import inf, nan

import numpy as np

from fusiond.config import Config
from fusiond.filter.rotation import Array
from fusiond.health import HealthReporter
from fusiond.loop import FilterLoop, Item
from fusiond.messages import Event, Health, State
from fusiond_drivers.samples import ImuSample, Sample
from fusiond_tools import attitudes
from fusiond_tools.dataset import metres_between

_NOTHING = (nan, nan, nan)
_WIDTHS = (1, 1, 3, 3, 3, 4, 3, 3, 3, 3, 3, 6)
ELLIPSE_99 = 9.21  # chi-square with two degrees of freedom


class Track:
    """NaN is unknown. `valid` has the columns attitude, heading, velocity, position, global and height; `protection` its three."""

    def __init__(self, period: float = 0.0) -> None:
        self._period, self._due = period, -inf
        self._values = array("d")

    def close(self) -> None:
        """All states have been added."""
        rows = np.frombuffer(self._values).reshape(-1, sum(_WIDTHS))
        (t, utc, self.place, self.position, self.velocity, self.attitude, self.rate, self.sigma_position,
         self.sigma_velocity, self.sigma_attitude, self.protection, valid) = np.split(rows, np.cumsum(_WIDTHS[:-1]), axis=1)  # fmt: skip
        self.t: Array = t[:, 0]
        self.utc: Array = utc[:, 0]
        self.valid = valid > 0

    def add(self, message: State) -> None:
        if self._period and message.t < self._due:
            return
        self._due = message.t + self._period
        s, valid, levels = message, message.valid, message.protection
        place = _NOTHING if s.lat is None or s.lon is None or s.alt is None else (s.lat, s.lon, s.alt)
        self._values.extend((
            s.t, s.utc or nan, *place, *(s.position or _NOTHING), *(s.velocity or _NOTHING),
            *(s.attitude or (nan, *_NOTHING)), *(s.angular_rate or _NOTHING), *(s.sigma_position or _NOTHING),
            *(s.sigma_velocity or _NOTHING), *(s.sigma_attitude or _NOTHING),
            levels.horizontal or nan, levels.vertical or nan, levels.heading or nan,
            valid.attitude, valid.heading, valid.velocity, valid.position, valid.global_, valid.height,
        ))  # fmt: skip

    def between(self, start: float, end: float = inf) -> np.ndarray:
        return (start <= self.t) & (self.t < end)

    def position_error(self, truth: Array) -> Array:
        """North, east and down, for each state."""
        truth = truth[np.isfinite(truth[:, 1])]
        if len(truth) < 2:
            return np.full_like(self.place, nan)
        places = truth[:, 1:4].copy()
        places[:, 1] = np.unwrap(places[:, 1], period=360)
        return self._where_known(truth, metres_between(self.place, attitudes.interpolate(self.t, truth[:, 0], places)))

    def horizontal_error(self, truth: Array) -> Array:
        distances: Array = np.linalg.norm(self.position_error(truth)[:, :2], axis=1)
        return distances

    def attitude_error(self, truth: Array) -> Array:
        """A rotation vector in the world, for each state."""
        truth = truth[np.isfinite(truth[:, 4])]
        if len(truth) < 2:
            return np.full_like(self.place, nan)
        true = attitudes.interpolate_attitude(self.t, truth[:, 0], truth[:, 4:8])
        return self._where_known(truth, attitudes.to_rotvec(attitudes.multiply(self.attitude, attitudes.inverse(true))))

    def _where_known(self, truth: Array, errors: Array) -> Array:
        after = np.searchsorted(truth[:, 0], self.t).clip(1, len(truth) - 1)
        bridged = truth[after, 0] - truth[after - 1, 0] > 5 * np.median(np.diff(truth[:, 0]))
        errors[bridged | (self.t < truth[0, 0]) | (self.t > truth[-1, 0])] = nan
        return errors


class Trace(Track):
    def __init__(
        self,
        samples: Iterable[Item],
        make_loop: Callable[[Callable[[State | Event], None]], FilterLoop],
        period: float = 0.0,
        watch: Callable[[FilterLoop, Health], None] | None = None,
    ) -> None:
        """For a long run, `period` thins the states, and `watch` takes each report in place of `health`."""
        super().__init__(period)
        self.events: list[Event] = []
        self.health: list[Health] = []  # one a second
        self.loop = make_loop(self._take)
        reporter, due = HealthReporter(self.loop), -inf
        for sample in samples:
            self.loop.push(sample)
            if isinstance(sample, ImuSample) and sample.t >= due:
                if watch:
                    watch(self.loop, reporter.report(sample.t))
                else:
                    self.health.append(reporter.report(sample.t))
                due = sample.t + 1
        self.close()

    @classmethod
    def of(cls, samples: Iterable[Sample], config: Config) -> "Trace":
        return cls(samples, lambda publish: FilterLoop(config, publish))

    def _take(self, message: State | Event) -> None:
        if isinstance(message, Event):
            self.events.append(message)
        else:
            self.add(message)

    @property
    def resets(self) -> list[Event]:
        return [event for event in self.events if event.kind == "reset"]

    def modes(self) -> list[tuple[float, float, str]]:
        """When each mode began and ended."""
        changes = [
            (float(self.t[0]), "initialising"),
            *((event.t, event.mode) for event in self.events if event.kind == "mode"),
        ]
        ends = [t for t, _ in changes[1:]] + [float(self.t[-1])]
        return [(start, end, mode) for (start, mode), end in zip(changes, ends, strict=True)]


def rms(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else nan
