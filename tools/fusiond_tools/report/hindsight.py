"""What each sensor did: its readings against the smoothed track, which knows what came next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusiond.config import Config
from fusiond.filter.rotation import Array
from fusiond.filter.status import CLEAR_SIGMAS
from fusiond_tools import attitudes
from fusiond_tools.dataset import metres_between
from fusiond_tools.report.signals import Signals
from fusiond_tools.trace import Track

SHORTEST_S = 2.5  # a fault that is over sooner is an outlier
JOINED_S = 3.0  # two spans this close are one fault
ONSET_SHARE = 0.4  # of the bound: a fault that grows is dated from where it passed this
# Below these, an error is not worth a reader's time, however precise the sensor.
LEAST_FIX_M, LEAST_FIX_SPEED = 1.0, 1.5
LEAST_WHEEL_SPEED, LEAST_WHEEL_SHARE = 0.3, 0.1
LEAST_BARO_M, BARO_SHARE = 5.0, 0.1  # and of the climb: a day is not the standard atmosphere
LEAST_FIELD, LEAST_MOTOR_FIELD = 0.08, 0.05  # gauss
UNSTATED_SIGMA_M = 2.0
RUNNING_VIBRATION, RUNNING_SHARE = 0.5, 0.4  # m/s^2 RMS, and of its median: an aircraft's motors are under load
FEWEST_READINGS = 4


class Miss(NamedTuple):
    sensor: str
    words: str  # what was off, with `{}` for its size
    size: float
    start: float
    end: float


def _spans(sensor: str, words: str, t: Array, errors: Array, bounds: Array | float) -> Iterator[Miss]:
    ratios = np.nan_to_num(abs(errors) / bounds)
    rows = np.flatnonzero(ratios > ONSET_SHARE)
    for run in np.split(rows, np.flatnonzero(np.diff(t[rows]) > JOINED_S) + 1):
        beyond = run[ratios[run] > 1]
        if len(beyond) > 2 and len(beyond) * float(np.median(np.diff(t))) > SHORTEST_S:
            # From where it is clear of the healthy readings about it.
            inside = run[ratios[run] > max(ONSET_SHARE, min(1.0, float(np.median(ratios[beyond])) / 4))]
            yield Miss(
                sensor, words, float(np.percentile(abs(errors[beyond]), 95)), float(t[inside[0]]), float(t[inside[-1]])
            )


def _robust_fit(design: Array, values: Array, prior: Array, scale: float) -> Array:
    """Least squares with Cauchy weights. `prior` is the information that each coefficient is zero."""
    weights = np.ones(len(values))
    for _ in range(12):
        weighted = design * weights[:, None]
        fitted = np.asarray(np.linalg.solve(weighted.T @ design + np.diag(prior), weighted.T @ values), dtype=float)
        weights = 1 / (1 + np.sum((values - design @ fitted) ** 2, axis=1) / scale**2) ** 2
    return fitted


class Hindsight:
    def __init__(
        self,
        best: Track,
        signals: Signals,
        config: Config,
        latency: float,
        wheel_scale: float,
        vibration: tuple[Array, Array],
        arming: list[tuple[float, bool]],
    ) -> None:
        """`best` is at the IMU. `arming` has each change that the autopilot logged."""
        self._arming = arming
        self._best, self._signals, self._config = best, signals, config
        self._latency, self._wheel_scale, self._vibration = latency, wheel_scale, vibration
        self.motor_field = 0.0  # gauss
        self.heights_apart = 0.0  # m between the receiver's and the track's, with nothing to say which is right

    def _at(self, t: Array, values: Array, flag: int, attitude: bool = False) -> Array:
        """NaN where that flag of the track is not valid."""
        best = self._best
        known = best.valid[:, flag] & np.isfinite(values[:, 0])
        if known.sum() < 2:
            return np.full((len(t), values.shape[1]), np.nan)
        when = best.t[known]
        found = (attitudes.interpolate_attitude if attitude else attitudes.interpolate)(t, when, values[known])
        after = when.searchsorted(t).clip(1, len(when) - 1)
        found[(when[after] - when[after - 1] > 1) | (t < when[0]) | (t > when[-1])] = np.nan
        return found

    def _fixes(self) -> Iterator[Miss]:
        best, fixes = self._best, self._signals.fixes
        t = fixes["t"] - self._latency
        if not np.isfinite(place := self._at(t, best.place, 4)).any():
            return
        arm = np.nan_to_num(attitudes.rotate(self._at(t, best.attitude, 1, attitude=True), self._config.gnss.lever_arm))
        north, east, down = (
            metres_between(np.column_stack([fixes[name] for name in ("lat", "lon", "alt")]), place) - arm
        ).T
        stated = np.nan_to_num(fixes["sigma_h"], nan=UNSTATED_SIGMA_M)
        ours = self._at(t, best.sigma_position, 4)
        # The track's own sigma is mostly the fixes' usual error, which the two share.
        bound = LEAST_FIX_M + CLEAR_SIGMAS * np.maximum(stated, np.minimum(ours[:, 0], np.nanmedian(ours[:, 0])))
        level = list(_spans("gnss", "its fixes were up to {:.0f} m off", t, np.hypot(north, east), bound))
        yield from level
        down[~np.isfinite(self._at(t, best.place, 5)[:, 0])] = np.nan
        speed = np.hypot(*(np.column_stack((fixes["vn"], fixes["ve"])) - self._at(t, best.velocity, 2)[:, :2]).T)
        heights = list(_spans("gnss", "its height was up to {:.0f} m off", t, down, 2 * bound))
        if not len(self._signals.heights[0]):  # then only a step shows which of the receiver and the IMU is wrong
            stepped = t[1:][abs(np.diff(down)) > bound[1:]]
            shown = [each for each in heights if (abs(stepped[:, None] - (each.start, each.end)) < JOINED_S).any()]
            self.heights_apart = max((each.size for each in heights if each not in shown), default=0.0)
            heights = shown
        for miss in (
            *heights,
            *_spans("gnss", "its velocity was up to {:.1f} m/s off", t, speed, LEAST_FIX_SPEED + self._turning(t)),
        ):
            if not any(each.start < miss.end and miss.start < each.end for each in level):
                yield miss

    def _turning(self, t: Array) -> Array:
        """m/s: what the velocity does in the second for which a receiver may smooth it."""
        before, now = (self._at(t - lag, self._best.velocity, 2) for lag in (1.0, 0.0))
        change: Array = np.linalg.norm(now - before, axis=1)
        return change

    def _wheel(self) -> Iterator[Miss]:
        t, read = self._signals.speeds
        velocity = self._at(t, self._best.velocity, 2)
        swing = np.linalg.norm(np.cross(self._at(t, self._best.rate, 2), self._config.wheel.lever_arm), axis=1)
        true, sigma = np.linalg.norm(velocity, axis=1), self._at(t, self._best.sigma_velocity, 2)[:, 0]
        bound = LEAST_WHEEL_SPEED + LEAST_WHEEL_SHARE * true + CLEAR_SIGMAS * sigma + swing
        yield from _spans("wheel", "its speed was up to {:.1f} m/s off", t, abs(read / self._wheel_scale) - true, bound)

    def _barometer(self) -> Iterator[Miss]:
        t, read = self._signals.heights
        height, sigma = -self._at(t, self._best.position, 5)[:, 2], self._at(t, self._best.sigma_position, 5)[:, 2]
        if not (known := np.isfinite(height)).any():
            return
        # The weather moves it by metres an hour, so the usual offset is that of each ten minutes.
        offset, blocks = np.zeros(len(t)), np.floor((t - t[0]) / 600)
        for block in np.unique(blocks[known]):
            offset[blocks == block] = np.nanmedian((read - height)[blocks == block])
        bound = LEAST_BARO_M + BARO_SHARE * abs(height - np.nanmedian(height)) + 2 * sigma
        yield from _spans("baro", "its height was up to {:.0f} m off", t, read - height - offset, bound)

    def _may_fly(self, t: Array) -> np.ndarray:
        """An aircraft that is carried about shakes too, but it is not armed."""
        armed = np.full(len(t), self._config.platform == "uav")
        if self._arming:
            when, states = zip(*self._arming, strict=True)
            armed &= np.array([not states[0] and when[0] > t[0], *states])[np.searchsorted(when, t)]
        return armed

    def _compass(self) -> Iterator[Miss]:
        """Whatever its calibration, a reading is a linear function of one field in the world, and of the motors."""
        t, read = self._signals.fields
        attitude = self._at(t, self._best.attitude, 1, attitude=True)
        known = np.isfinite(attitude[:, 0] + read.sum(axis=1))
        t, read, attitude = t[known], read[known], attitude[known]
        if len(t) < 10 * FEWEST_READINGS:
            return
        seen = attitudes.rotate(attitudes.inverse(attitude), np.median(attitudes.rotate(attitude, read), axis=0))
        shaking = np.interp(t, *self._vibration)
        running = (shaking > max(RUNNING_VIBRATION, RUNNING_SHARE * np.median(shaking))) & self._may_fly(t)
        design = np.column_stack((seen, np.ones(len(t)), running))
        fitted = _robust_fit(design, read - seen, np.array((0.1, 0.1, 0.1, 1e-6, 1e-3)), LEAST_FIELD)
        if min(running.sum(), (~running).sum()) >= FEWEST_READINGS:
            self.motor_field = (
                float(np.linalg.norm(fitted[-1])) * (np.linalg.norm(fitted[-1]) > LEAST_MOTOR_FIELD).item()
            )
        errors = np.linalg.norm(read - seen - design @ fitted, axis=1)
        yield from _spans("mag", "its field was up to {:.2f} gauss off", t, errors, LEAST_FIELD)

    def misses(self) -> list[Miss]:
        return [*self._fixes(), *self._wheel(), *self._barometer(), *self._compass()]
