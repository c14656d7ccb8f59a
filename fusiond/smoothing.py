"""Smooths a stored run: a first pass with the pool, a second along its winner, and then a state for every IMU sample."""

import struct
from collections.abc import Callable, Iterator
from itertools import pairwise
from math import inf, nan
from typing import BinaryIO, NamedTuple

from msgspec.structs import astuple

from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.files import scratch_file
from fusiond.filter import rotation
from fusiond.filter.estimators.certainty import Certainty, certainty
from fusiond.filter.kernel.estimate import Estimate
from fusiond.filter.models.event import Mode
from fusiond.filter.pool.protection import Alternative
from fusiond.filter.rotation import NO_ROTATION, ZERO
from fusiond.filter.smoother.between import Moved, Reading, between, onwards
from fusiond.filter.smoother.first_pass import FirstPass
from fusiond.filter.smoother.knots import KnotFile
from fusiond.filter.smoother.second_pass import SecondPass
from fusiond.loop import LONGEST_IMU_GAP_S, SLOWEST_IMU_HZ, FilterLoop, Item, Suspended
from fusiond.messages import Event, Protection, State, Valid
from fusiond.output import Output
from fusiond.progress import track
from fusiond.storage.source import Source
from fusiond_drivers.samples import ImuSample, Triple

LARGEST_BEND_M = 1.0  # between two knots: more is a jump of the estimate that hindsight could not take out
LEAD_S = 0.5  # before a filter's first knot, while it found its tilt
_ROW = struct.Struct("10dH")

Take = Callable[[float, State], object]


class _Row(NamedTuple):
    stored_t: float
    utc: float | None
    separation: float | None
    mode: str
    reading: Reading


class _Rows:
    """Each IMU sample, with what the first pass said of it, on the disk."""

    def __init__(self, stream: BinaryIO, config: Config) -> None:
        self.count = 0
        self._stream, self._modes = stream, dict[str, int]()
        self._mounting = rotation.normalised(config.imu.rotation)
        self._utc_offset = nan  # the first that was known, which serves for the rows before it
        self._separation: float | None = None  # likewise

    def add(self, stored_t: float, sample: ImuSample, state: State, separation: float | None) -> None:
        mode = self._modes.setdefault(state.mode, len(self._modes))
        known = state.utc or nan, nan if separation is None else separation
        self._stream.write(_ROW.pack(stored_t, *known, sample.t, *sample.gyro, *sample.accel, mode))
        self.count += 1
        if self._separation is None:
            self._separation = separation
        if state.utc and self._utc_offset != self._utc_offset:
            self._utc_offset = state.utc - sample.t

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[_Row]:
        modes, turn = list(self._modes), self._mounting
        self._stream.seek(0)
        while block := self._stream.read(_ROW.size * 4096):
            for stored_t, utc, separation, t, gx, gy, gz, ax, ay, az, mode in _ROW.iter_unpack(block):
                gyro, accel = (gx, gy, gz), (ax, ay, az)
                if turn != NO_ROTATION:
                    gyro, accel = rotation.rotate(turn, gyro), rotation.rotate(turn, accel)
                utc = utc if utc == utc else t + self._utc_offset
                separation = separation if separation == separation else self._separation
                yield _Row(stored_t, utc if utc == utc else None, separation, modes[mode], Reading(t, gyro, accel))


class _Writer:
    def __init__(self, loop: FilterLoop, rows: Iterator[_Row], take: Take) -> None:
        self._config, self._rows, self._take = loop.config, rows, take
        self._output = Output(loop.config)
        self._output.origin = loop.origin_plane
        self._next = next(rows, None)
        self._resets, self._t = 0, inf
        self._too_slow = loop.imu_slower_than(SLOWEST_IMU_HZ)

    def _until(self, t: float) -> Iterator[_Row]:
        while (row := self._next) and (row.reading.t <= t or row.mode == "no_imu"):
            self._next = next(self._rows, None)
            yield row

    def blanks(self, until: float) -> None:
        for row in self._until(until):
            mode = "no_imu" if row.mode == "no_imu" else "initialising"
            self._take(row.stored_t, self._output.blank(row.reading.t, row.utc, mode, self._resets))

    def _certainty(self, knot: Estimate, unsettled: list[tuple[float, Alternative]]) -> Certainty:
        sigmas = (abs(knot.covariance.diagonal()) ** 0.5).tolist()
        others = [each._replace(sigmas=sigmas) for since, each in unsettled if since <= knot.t]
        sure = certainty(knot, others, 0.0, self._config, self._output.zero_elsewhere)
        return sure._replace(valid=Valid()) if self._too_slow else sure

    def _write(self, knot: Estimate, sure: Certainty, rows: list[_Row], moved: list[Moved]) -> None:
        output, motions = self._output, iter(moved)
        output.frame, output.sure = (
            knot.frame._replace(plane=knot.frame.plane if sure.position and knot.frame.placed else None),
            sure,
        )
        for stored_t, utc, separation, mode, (t, _, _) in rows:
            output.separation = separation
            if mode == "no_imu":
                self._take(stored_t, output.blank(t, None, mode, self._resets))
            else:
                dt, self._t = max(t - self._t, 0.0), t
                self._take(stored_t, output.state(t, dt, utc, mode, self._resets, *next(motions)))

    def segment(self, knots: list[Estimate], unsettled: list[tuple[float, Alternative]], end: float) -> None:
        """One filter's life, up to `end`."""
        self.blanks(knots[0].t - LEAD_S)
        self._resets += self._t < inf
        self._t = inf  # what happened since the last filter's end is unknown, and the odometry must not guess it
        self._output.restart()
        sure, rows = self._certainty(knots[0], unsettled), list(self._until(knots[0].t))
        self._write(knots[0], sure, rows, list(onwards(knots[0], _sound(rows)[::-1]))[::-1])
        for first, second in pairwise(knots):
            before, sure, rows = sure, self._certainty(second, unsettled), list(self._until(second.t))
            readings = _sound(rows)
            if rows and second.t > first.t:
                after = (
                    self._next.reading
                    if self._next and self._next.mode != "no_imu"
                    else (readings or [Reading(0, ZERO, ZERO)])[-1]
                )
                moved, bend = between(first, second, readings, after)
                self._resets += bend > LARGEST_BEND_M
                self._write(first, _worse(before, sure, bend * (bend > LARGEST_BEND_M)), rows, moved)
        rows = list(self._until(end))  # a filter that diverged has no knot at its end
        self._write(knots[-1], sure._replace(valid=Valid()), rows, list(onwards(knots[-1], _sound(rows))))


def _sound(rows: list[_Row]) -> list[Reading]:
    return [row.reading for row in rows if row.mode != "no_imu"]


def _worse(a: Certainty, b: Certainty, jump: float) -> Certainty:
    """Of two knots, for the time between them."""

    def larger(x: Triple | None, y: Triple | None, least: float = 0.0) -> Triple | None:
        return x and y and (max(x[0], y[0], least), max(x[1], y[1], least), max(x[2], y[2], least))

    levels = zip(astuple(a.protection), astuple(b.protection), (jump, jump, 0.0), strict=True)
    return Certainty(
        larger(a.position, b.position, jump / 2),
        larger(a.velocity, b.velocity),
        larger(a.attitude, b.attitude) or a.attitude,
        Protection(*(None if None in (x, y) else max(x, y) + more for x, y, more in levels)),
        Valid(*(x and y for x, y in zip(astuple(a.valid), astuple(b.valid), strict=True))),
        a.heading_source,
    )


def run(source: Source, take: Take, note: Callable[[float, frozenset[Mode]], object] = lambda *_: None) -> FilterLoop:
    """`take` gets each IMU sample's stored time and its state, and `note` each knot's time and the modes that held there."""
    if source.config.estimator != "robust":
        raise InputError(f"the smoother uses the models of robust, and the estimator is {source.config.estimator}")
    passes = list[tuple[float, FirstPass]]()
    with scratch_file() as tick_stream, scratch_file() as knot_stream, scratch_file() as row_stream:
        file, rows = KnotFile(knot_stream), _Rows(row_stream, source.config)
        item: Item = ImuSample(-inf, ZERO, ZERO)

        def create(config: Config, calibration: dict[str, list[float]]) -> FirstPass:
            passes.append((item.t, FirstPass(config, calibration, tick_stream)))
            return passes[-1][1]

        def publish(message: State | Event) -> None:
            if isinstance(message, State) and isinstance(item, ImuSample):
                rows.add(source.t, item, message, loop.geoid_separation)

        loop = source.loop(publish, create)
        for item in source.items("filtering"):
            if isinstance(item, Suspended) or (isinstance(item, ImuSample) and item.t - loop.now > LONGEST_IMU_GAP_S):
                loop.finish()
            loop.push(item)
        if not rows.count:
            raise InputError(f"{source.path} holds no IMU samples")
        loop.finish()
        writer = _Writer(loop, iter(track(rows, "smoothing")), take)
        for (_, first), end in zip(passes, [*(t - 1e-9 for t, _ in passes[1:]), inf], strict=True):
            if first.running:
                knots = SecondPass(first, file).smoothed()
                writer.segment([each.estimate for each in knots], first.unsettled(), end)
                for estimate, modes in knots:
                    note(estimate.t, modes)
        writer.blanks(inf)
    return loop
