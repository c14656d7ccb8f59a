"""Watches the IMU itself: how much it shakes, whether it clips, and whether it lies still."""

from collections import deque
from math import hypot
from typing import NamedTuple

import numpy as np

from fusiond.config import Imu
from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.platforms import Tuning
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import Triple

GYRO, ACCEL = slice(0, 3), slice(3, 6)
SMOOTHING = 0.3  # a block: vibration follows the last few tenths of a second, as potholes and throttle need
STILL_BLOCKS = 8  # about 0.8 s: long enough to hold the rocking of a vehicle that moves
STILL_RATE_SPREAD = 0.012  # rad/s, peak to peak between blocks: above an idling engine, below a road
STILL_FORCE_SPREAD = 0.15  # m/s^2, likewise
JITTER_S = (1e-4, 1.2e-3)  # less does no harm, and more than a stamp's last millisecond may be a real unevenness
STEP_SMOOTHING = 0.02  # a sample: the usual step is that of about the last fifty
CLIP_SHARE = 0.98  # of the range: calibration moves the rails a little
LOWEST_RAIL = 1.9 * STANDARD_GRAVITY  # m/s^2: no accelerometer has under 2 g; a plateau above this is an unknown rail
CLIPPED_ACCEL_NOISE = 3.0  # m/s^2 per root hertz on a clipped axis: about what a clipped bump loses
BLOW_S = 0.04  # a crash lasts about this long, and no IMU follows it
BLOW_TURN = 0.2  # rad: likewise
CLIPPED_GYRO_NOISE = 1.0  # rad/s per root hertz


class Shake(NamedTuple):
    """What the IMU did over one step."""

    mean: list[float]
    variance: Array  # of one sample, an axis
    period: float  # s between samples
    still: bool


class Vibration:
    def __init__(self, tuning: Tuning, imu: Imu) -> None:
        self._tuning = tuning
        self._rails = CLIP_SHARE * np.repeat((imu.gyro_range, imu.accel_range), 3)
        self._lowest_rail = min(LOWEST_RAIL, CLIP_SHARE * imu.accel_range)
        self._floor = np.repeat((tuning.gyro_noise, tuning.accel_noise), 3) ** 2
        self._share = np.repeat((tuning.gyro_vibration_share, tuning.accel_vibration_share), 3) ** 2
        self._readings: list[float] = []
        self._carried = 0
        self._means: deque[list[float]] = deque(maxlen=STILL_BLOCKS)
        self.variance = np.zeros(6)  # of one sample, an axis
        self.period = self._step = 0.01  # s between samples: of the last block, and as is usual
        self.psd: Array = self._floor  # gyro, then accelerometer
        self.mean = [0.0] * 6  # of the last block
        self.still = False
        self.clipping = False
        self.gyro_clipping_s = 0.0  # how long the gyro has been at its limit, without a break

    def add(self, gyro: Triple, accel: Triple) -> None:
        self._readings += gyro + accel

    def shake(self) -> Shake:
        return Shake(self.mean, self.variance.copy(), self.period, self.still)

    def evenly(self, gyro: Triple, accel: Triple, dt: float) -> tuple[Triple, Triple]:
        """An IMU samples evenly, however its stamps jitter. Weighted by them, its vibration would no longer cancel."""
        jitter = dt - self._step
        self._step += min(max(jitter, -self._step), self._step) * STEP_SMOOTHING
        if not JITTER_S[0] < abs(jitter) < min(JITTER_S[1], dt / 2):
            return gyro, accel
        share = self._step / dt
        x, y, z, u, v, w = [mean + (each - mean) * share for each, mean in zip(gyro + accel, self.mean, strict=True)]
        return (x, y, z), (u, v, w)

    def interrupt(self) -> None:
        """Samples were lost: differences across the gap are not vibration."""
        self._readings, self._carried, self.still = [], 0, False
        self._means.clear()

    def close_block(self, duration: float) -> None:
        rows = np.array(self._readings).reshape(-1, 6)
        fresh = len(rows) - self._carried
        if fresh < 1:
            return
        self._readings, self._carried = self._readings[-12:], min(len(rows), 2)
        self.period = duration / fresh
        self.mean = (rows[-fresh:].sum(axis=0) / fresh).tolist()
        self._means.append(self.mean)
        steps = rows[1:] - rows[:-1]
        if len(rows) > 2:
            # Second differences leave smooth motion out. Those of white noise have six times its variance.
            bends = steps[1:] - steps[:-1]
            self.variance += SMOOTHING * ((bends * bends).sum(axis=0) / (6 * len(bends)) - self.variance)
        self.psd = self._floor + self._share * self.variance * self.period
        self.psd[GYRO] += (self._tuning.gyro_rate_noise * hypot(*self.mean[GYRO])) ** 2
        manoeuvre = hypot(*self.mean[ACCEL]) - STANDARD_GRAVITY
        self.psd[ACCEL] += (self._tuning.accel_manoeuvre_noise * manoeuvre) ** 2
        if (blow := hypot(*np.abs(rows[-fresh:, ACCEL]).max(axis=0).tolist())) > self._tuning.hardest_blow:
            self.psd += np.repeat((BLOW_TURN**2, (BLOW_S * blow) ** 2), 3) / duration
        gyro_clips = self._allow_for_clipping(np.abs(rows), steps)
        self.gyro_clipping_s = self.gyro_clipping_s + duration if gyro_clips else 0.0
        self.still = len(self._means) == STILL_BLOCKS and all(
            max(axis) - min(axis) < (STILL_RATE_SPREAD if index < 3 else STILL_FORCE_SPREAD)
            for index, axis in enumerate(zip(*self._means, strict=True))
        )

    def _allow_for_clipping(self, sizes: Array, steps: Array) -> bool:
        """Whether the gyro is among the axes that clip."""
        self.clipping = False
        peaks = sizes.max(axis=0)
        if max(peaks[ACCEL].tolist()) < self._lowest_rail and max(peaks[GYRO].tolist()) < self._rails[0]:
            return False
        plateau = (steps == 0) & (sizes[1:] >= np.maximum(peaks, LOWEST_RAIL))
        plateau[(steps == 0).all(axis=1)] = False  # a sample that the logger repeated
        clipped = (peaks >= self._rails) | plateau.any(axis=0)
        self.clipping = bool(clipped.any())
        self.psd += clipped * np.repeat((CLIPPED_GYRO_NOISE, CLIPPED_ACCEL_NOISE), 3) ** 2
        return bool(clipped[GYRO].any())
