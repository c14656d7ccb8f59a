"""The raw sensors of a run, in body axes, kept as far as the report draws them."""

from array import array
from collections import defaultdict, deque
from math import inf, nan
from statistics import median
from typing import NamedTuple

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.earth import pressure_altitude
from fusiond.filter.estimators.base import GAP_PERIODS
from fusiond.filter.rotation import Array
from fusiond.intake import PRESSURE_RANGE
from fusiond.loop import STEPS_KEPT, Item
from fusiond_drivers.samples import BaroSample, GnssFix, ImuSample, MagSample, PoseSample, WheelSample
from fusiond_tools.report.envelope import BLOCK_ROWS, Blocks, Envelope

SLOW_PERIOD_S = 0.19  # of the compass and the poses, which are drawn only to compare with
TILT_S = 0.4  # of the accelerometer, averaged: enough to take the vibration out
SHOCK = 70.0  # m/s^2: no manoeuvre pulls 7 g, and no vibration that a filter can bear reaches it
SHOCK_S = 5.0  # blows this close together are one event
GAP_S = 0.1  # a longer step is a gap, if it is also several periods long
FIX_COLUMNS = ("t", "lat", "lon", "alt", "vn", "ve", "sigma_h", "sats", "quality")


class Shock(NamedTuple):
    t: float
    force: float  # m/s^2


def _thinned(rows: "array[float]", t: float, value: float) -> None:
    if not rows or t - rows[-2] > SLOW_PERIOD_S:
        rows.extend((t, value))


class Signals:
    def __init__(self, config: Config) -> None:
        self.lines: defaultdict[str, Envelope] = defaultdict(Envelope)
        self.shocks: list[Shock] = []
        self.gaps: list[tuple[float, float]] = []  # in the IMU's samples
        self.start, self.end = inf, -inf
        self._steps: deque[float] = deque(maxlen=STEPS_KEPT)
        self._config, self._mounting = config, rotation.to_matrix(rotation.normalised(config.imu.rotation))
        self._imu = Blocks(4, self._take_imu)
        self._baro = Blocks(2, lambda rows: self.lines["baro"].add(*rows.T))
        self._wheel = Blocks(2, lambda rows: self.lines["wheel"].add(*rows.T))
        self._fixes, self._fields, self._poses = array("d"), array("d"), array("d")
        self._heights, self._speeds = array("d"), array("d")
        self._map: tuple[int | str, int] = 0, 0  # its name, and its number
        self._power, self._periods = np.zeros((BLOCK_ROWS // 2 + 1, 3)), array("d")

    def add(self, item: Item) -> None:
        t = item.t
        if isinstance(item, ImuSample):
            if self.start < inf:
                if (step := t - self.end) > GAP_S and self._steps and step > GAP_PERIODS * median(self._steps):
                    self.gaps.append((self.end, t))
                self._steps.append(step)
            self.start, self.end = min(self.start, t), max(self.end, t)
            self._imu.add(t, *item.accel)
        elif isinstance(item, BaroSample) and PRESSURE_RANGE[0] < item.pressure < PRESSURE_RANGE[1]:
            self._baro.add(t, height := pressure_altitude(item.pressure))
            _thinned(self._heights, t, height)
        elif isinstance(item, WheelSample):
            self._wheel.add(t, abs(item.speed / self._config.wheel.scale))
            _thinned(self._speeds, t, item.speed)
        elif isinstance(item, GnssFix):
            self._fixes.extend(nan if (value := getattr(item, name)) is None else value for name in FIX_COLUMNS)
        elif isinstance(item, MagSample) and (not self._fields or t - self._fields[-4] > SLOW_PERIOD_S):
            self._fields.extend((t, *item.field))
        elif isinstance(item, PoseSample) and item.tracking and item.source == "vslam":
            self._map = item.map, self._map[1] + (item.map != self._map[0])
            if not self._poses or t - self._poses[-5] > SLOW_PERIOD_S:
                self._poses.extend((t, *item.position, self._map[1]))

    def finish(self) -> None:
        for blocks in (self._imu, self._baro, self._wheel):
            blocks.flush()

    def _take_imu(self, rows: Array) -> None:
        rows = rows[np.linalg.norm(rows[:, 1:], axis=1) < 2 * self._config.imu.accel_range]
        t, force = rows[:, 0], rows[:, 1:] @ self._mounting.T
        sizes = np.linalg.norm(force, axis=1)
        self.lines["force"].add(t, sizes)
        for when, size in zip(t[sizes > SHOCK].tolist(), sizes[sizes > SHOCK].tolist(), strict=True):
            if self.shocks and when - self.shocks[-1].t < SHOCK_S:
                self.shocks[-1] = Shock(self.shocks[-1].t, max(size, self.shocks[-1].force))
            else:
                self.shocks.append(Shock(when, size))
        starts = np.flatnonzero(np.diff(np.floor((t - t[:1]) / TILT_S), prepend=-1))
        when, x, y, z = np.add.reduceat(np.column_stack((t, force)), starts).T / np.diff(starts, append=len(t))
        self.lines["roll"].add(when, np.degrees(np.arctan2(-y, -z)))
        self.lines["pitch"].add(when, np.degrees(np.arctan2(x, np.hypot(y, z))))
        if len(t) == BLOCK_ROWS and 0 < np.ptp(t) < 1.25 * BLOCK_ROWS * np.median(np.diff(t)):
            window = np.hanning(BLOCK_ROWS)[:, None]
            self._power += abs(np.fft.rfft((force - force.mean(axis=0)) * window, axis=0)) ** 2 / np.sum(window**2)
            self._periods.append(np.ptp(t) / (BLOCK_ROWS - 1))

    def spectrum(self) -> tuple[Array, Array] | None:
        """Hertz, and each axis's amplitude density by Welch's method."""
        if not self._periods:
            return None
        period = float(np.median(self._periods))
        return np.arange(1, len(self._power)) / (BLOCK_ROWS * period), np.sqrt(
            2 * period * self._power[1:] / len(self._periods)
        )

    @property
    def fixes(self) -> dict[str, Array]:
        return dict(zip(FIX_COLUMNS, np.frombuffer(self._fixes).reshape(-1, len(FIX_COLUMNS)).T, strict=True))

    @property
    def fields(self) -> tuple[Array, Array]:
        rows, mag = np.frombuffer(self._fields).reshape(-1, 4), self._config.mag
        rows = rows[rows[:, 1:].any(axis=1)]
        return rows[:, 0], (rows[:, 1:] - mag.hard_iron) @ (self._mounting @ mag.soft_iron).T

    @property
    def heights(self) -> Array:
        return np.frombuffer(self._heights).reshape(-1, 2).T

    @property
    def speeds(self) -> Array:
        return np.frombuffer(self._speeds).reshape(-1, 2).T

    @property
    def poses(self) -> Array:
        """Time, position and the map's number."""
        return np.frombuffer(self._poses).reshape(-1, 5)
