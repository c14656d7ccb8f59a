"""Stands between the drivers and the filter: refuses impossible samples, turns the rest into body axes, thins fast aids."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from math import hypot, inf, isfinite, pi

import numpy as np
from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.rotation import NO_ROTATION, rotate, triple
from fusiond.stuck import StuckDetector
from fusiond_drivers.gnss.quality import QUALITIES, FixCheck
from fusiond_drivers.samples import (
    SENSORS,
    AidSample,
    AirspeedSample,
    BaroSample,
    GnssFix,
    HeadingSample,
    ImuSample,
    MagSample,
    PoseSample,
    PositionSample,
    RangeSample,
    Sample,
    SourceSample,
    WheelSample,
)

AID_PERIOD_S = 0.092  # magnetometer, barometer and wheel are fused at about 10 Hz: their errors last longer than that
SHORTEST_PERIOD_S = 0.015  # of fixes and poses; a faster source is flooding
RANGE_MARGIN = 2.0  # three saturated axes stay under this many times one axis's range
STRONGEST_FIELD = 10.0  # gauss: four times a VN-100's range
PRESSURE_RANGE = (1e3, 1.2e5)  # Pa: from 31 km up to a deep mine
FASTEST_SPEED = 600.0  # m/s: beyond what civil receivers report
ALTITUDE_RANGE = (-2e3, 6e4)  # m
BASELINE_TOLERANCE = 0.15  # of its length: a wrong integer shows there too
LARGEST_MAP = 1e7  # map units
LARGEST_SITE_M = 1e5  # a flat frame is of no use further out
LATEST_UTC = 1e10  # s: beyond it, the unit is not seconds
MOST_BEACONS = (
    24  # of one source at once: twice what the filter uses, and few enough for the queue to hold their ranges
)
BEACON_SILENT_S = 2.5  # after which another may take its place; covers a missed round at 1 Hz
STUCK_S = 0.3  # a noisy sensor never repeats itself for this long
STUCK_BARO_S = 5.0  # a barometer that is read faster than it measures can, for a while


@dataclass
class Tally:
    received: int = 0
    last_t: float = -inf
    drops: Counter[str] = field(default_factory=Counter)
    last_drop: str | None = None  # None once a sample has passed again


class _Mean:
    """Averages a fast scalar down to the rate at which it is fused."""

    def __init__(self) -> None:
        self._emitted = -inf
        self._pending: list[tuple[float, float]] = []

    def add(self, t: float, value: float) -> tuple[float, float] | None:
        if self._pending and abs(t - self._pending[0][0]) > 2 * AID_PERIOD_S:
            self._pending.clear()
        self._pending.append((t, value))
        if abs(t - self._emitted) < AID_PERIOD_S:
            return None
        times, values = zip(*self._pending, strict=True)
        self._emitted, self._pending = t, []
        return sum(times) / len(times), sum(values) / len(values)


def _fix_fault(fix: GnssFix) -> str | None:
    if not (abs(fix.lat) <= 90 and abs(fix.lon) <= 180) or (fix.lat == 0 and fix.lon == 0):
        return "impossible position"
    if not all(ALTITUDE_RANGE[0] < (each or 0.0) < ALTITUDE_RANGE[1] for each in (fix.alt, fix.ellipsoid_height)):
        return "impossible altitude"
    if not hypot(fix.vn or 0.0, fix.ve or 0.0, fix.vd or 0.0) < FASTEST_SPEED:
        return "impossible velocity"
    if not all(0 <= (value or 0.0) < 1e7 for value in (fix.sigma_h, fix.sigma_v, fix.sigma_speed, fix.hdop, fix.vdop)):
        return "impossible accuracy"
    return None if abs(fix.utc or 0.0) < LATEST_UTC else "impossible UTC"


def _source_fault(sample: SourceSample) -> str | None:
    if not 0 <= (sample.sigma or 0.0) < LARGEST_SITE_M:
        return "impossible accuracy"
    if isinstance(sample, RangeSample):
        possible = hypot(*sample.beacon) < LARGEST_SITE_M and 0 < sample.range < LARGEST_SITE_M
    elif isinstance(sample, PositionSample):
        possible = hypot(*sample.position) < LARGEST_SITE_M
    elif isinstance(sample, AirspeedSample):
        possible = abs(sample.speed) < FASTEST_SPEED
    elif axes := [each for each in sample.velocity if each is not None]:
        possible = hypot(*axes) < FASTEST_SPEED
    else:
        return "it measures no axis"
    return None if possible else "impossible value"


class Intake:
    def __init__(self, config: Config) -> None:
        self.tallies = defaultdict(Tally, {name: Tally() for name in (*SENSORS, *config.sources)})
        self.last_fix: GnssFix | None = None
        self.above_ellipsoid = False  # whether the fixes have only that height, and so `alt` is it too
        self.wrong_clock_rate: float | None = None  # of the IMU
        self._fix_check = FixCheck()
        self._config, self._kinds = config, config.kinds()
        self._mounting = rotation.normalised(config.imu.rotation)
        self._largest_rate, self._largest_force = (
            RANGE_MARGIN * config.imu.gyro_range,
            RANGE_MARGIN * config.imu.accel_range,
        )
        self._mag_matrix = rotation.to_matrix(self._mounting).dot(config.mag.soft_iron)
        self._gyro, self._accel, self._mag = (StuckDetector(STUCK_S) for _ in range(3))
        self._baro = StuckDetector(STUCK_BARO_S)
        self._pressure, self._speed = _Mean(), _Mean()
        self._passed_at = dict.fromkeys(self.tallies, -inf)
        self._thinned_at: defaultdict[str, dict[tuple[float, ...], float]] = defaultdict(dict)

    def drop(self, sample: Sample, reason: str, lasting: bool = True) -> None:
        """A reason that is not `lasting` leaves the sensor's other samples in use."""
        tally = self.tallies[sample.source]
        tally.drops[reason] += 1
        tally.last_drop = reason if lasting else None

    def imu(self, sample: ImuSample) -> ImuSample | None:
        tally, gyro, accel = self.tallies["imu"], sample.gyro, sample.accel
        tally.received += 1
        # A comparison with NaN is false, so these refuse it too.
        if not (hypot(*gyro) < self._largest_rate and hypot(*accel) < self._largest_force):
            self.drop(sample, "impossible value")
        elif not tally.last_t <= sample.t < inf:
            self.drop(sample, "time ran backwards")
        elif self.wrong_clock_rate is not None:
            self.drop(sample, "its clock does not keep real time")
        elif self._gyro.stuck(sample.t, gyro) | self._accel.stuck(sample.t, accel):
            self.drop(sample, "stuck at one value")
        else:
            tally.last_t, tally.last_drop = sample.t, None
            if self._mounting == NO_ROTATION:
                return sample
            return ImuSample(sample.t, rotate(self._mounting, gyro), rotate(self._mounting, accel))
        return None

    def aid(self, sample: AidSample) -> AidSample | None:
        """The sample to queue, if there is one yet."""
        name = sample.source
        tally = self.tallies[name]
        tally.received += 1
        if reason := self._fault(sample):
            self.drop(sample, reason)
            return None
        tally.last_t, tally.last_drop = sample.t, None
        config = self._config
        if source := config.sources.get(name):
            if not source.enabled:
                return None
            if not isinstance(sample, PoseSample):
                return self._thinned(replace(sample, t=sample.t - source.latency))
        if isinstance(sample, GnssFix):
            sample = self.last_fix = self._in_our_terms(sample)
        if isinstance(sample, BaroSample):
            mean = self._pressure.add(sample.t, sample.pressure)
            return BaroSample(*mean) if mean and config.baro.enabled else None
        if isinstance(sample, WheelSample):
            mean = self._speed.add(sample.t, sample.speed / config.wheel.scale)
            return WheelSample(*mean) if mean else None
        if isinstance(sample, MagSample):
            # Thinned, not averaged: a mean over a turn, or across the edge of a fault, is no field at all.
            if abs(sample.t - self._passed_at[name]) < AID_PERIOD_S or not config.mag.enabled:
                return None
            if any(sample.field):  # a loose plug's zero stays zero
                sample = MagSample(
                    sample.t, triple(self._mag_matrix.dot(np.subtract(sample.field, config.mag.hard_iron)))
                )
        elif 0 <= sample.t - self._passed_at[name] < SHORTEST_PERIOD_S:
            if isinstance(sample, GnssFix):
                self.drop(sample, f"came within {1000 * SHORTEST_PERIOD_S:.0f} ms of the last", lasting=False)
            return None
        self._passed_at[name] = sample.t
        if isinstance(sample, PoseSample):
            attitude = rotation.normalised(sample.attitude) if sample.tracking else NO_ROTATION
            return replace(sample, t=sample.t - config.section(name).latency, attitude=attitude)
        return sample

    def _thinned(self, sample: AidSample) -> AidSample | None:
        """A named source is fused at about 10 Hz, and so is each beacon."""
        key = tuple(round(each, 1) for each in sample.beacon) if isinstance(sample, RangeSample) else ()
        passed_at = self._thinned_at[sample.source]
        if 0 <= sample.t - passed_at.get(key, -inf) < AID_PERIOD_S:
            return None
        if key not in passed_at and len(passed_at) == MOST_BEACONS:
            longest_silent = max(passed_at, key=lambda each: abs(sample.t - passed_at[each]))
            if abs(sample.t - passed_at[longest_silent]) < BEACON_SILENT_S:
                self.drop(sample, f"over {MOST_BEACONS} beacons are heard at once", lasting=False)
                return None
            del passed_at[longest_silent]
        passed_at[key] = sample.t
        return sample

    def _in_our_terms(self, fix: GnssFix) -> GnssFix:
        """With one of our qualities, and with the height that the filter is to follow as its `alt`."""
        fix = replace(fix, quality=QUALITIES.get(fix.quality, fix.quality))
        separation = self._config.gnss.geoid_separation
        if fix.ellipsoid_height is not None and fix.alt in (None, fix.ellipsoid_height):  # it knows no sea level
            self.above_ellipsoid = fix.alt is None and separation is None
            fix.alt = fix.ellipsoid_height - (separation or 0.0)
        elif fix.ellipsoid_height is None and fix.alt is not None and separation is not None:
            fix.ellipsoid_height = fix.alt + separation
        return fix

    def _fault(self, sample: AidSample) -> str | None:
        if not isfinite(sample.t):
            return "impossible time"
        if sample.source not in SENSORS and self._kinds.get(sample.source) != sample.__struct_config__.tag:
            return "the configuration has no such source"
        if isinstance(sample, MagSample):
            possible = hypot(*sample.field) < STRONGEST_FIELD
            if possible and any(sample.field) and self._mag.stuck(sample.t, sample.field):
                return "stuck at one value"
        elif isinstance(sample, BaroSample):
            possible = PRESSURE_RANGE[0] < sample.pressure < PRESSURE_RANGE[1]
            if possible and self._baro.stuck(sample.t, (sample.pressure,)):
                return "stuck at one value"
        elif isinstance(sample, WheelSample):
            possible = abs(sample.speed) < FASTEST_SPEED
        elif isinstance(sample, HeadingSample):
            if not (baseline := self._config.gnss.baseline):
                return "gnss.baseline is not set"
            if sample.length and abs(sample.length / hypot(*baseline) - 1) > BASELINE_TOLERANCE:
                return "its baseline is not as long as gnss.baseline"
            possible = abs(sample.heading) <= 2 * pi and 0 <= (sample.sigma or 0.0) < pi
        elif isinstance(sample, PoseSample):
            possible = not sample.tracking or (
                hypot(*sample.position) < LARGEST_MAP and 0.9 < hypot(*sample.attitude) < 1.1
            )
        elif isinstance(sample, GnssFix):
            return self._fix_check.refusal(sample.t, sample.quality, sample.sats) or _fix_fault(sample)
        else:
            return _source_fault(sample)
        return None if possible else "impossible value"
