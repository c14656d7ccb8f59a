"""What all estimators share: levelling, the ticks, and bridging gaps in the IMU's samples."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Hashable
from math import inf
from typing import NamedTuple

import numpy as np

from fusiond.config import Config, Platform
from fusiond.filter import rotation
from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.estimate import Diverged, Estimate, North, Notice
from fusiond.filter.kernel.prediction import imu_errors, imu_model, predict
from fusiond.filter.kernel.preintegration import Mark, Preintegrator, Tick
from fusiond.filter.kernel.stack import LINEAR_TURN, NAVIGATION, Stack
from fusiond.filter.kernel.vibration import ACCEL, GYRO, Shake, Vibration
from fusiond.filter.platforms import TUNINGS, Tuning
from fusiond.filter.pool.protection import Alternative
from fusiond.filter.rotation import Array, triple
from fusiond.filter.status import Advice, Status
from fusiond_drivers.samples import SENSORS, AidSample, ImuSample, Triple

BLOCK_S = 0.098  # the IMU's vibration is measured ten times a second, and a tick is one such block or more
EARLY_SHARE = 0.6  # a fix after this share of a tick ends it, so that it need not wait for the next
LEVELLING_S = 0.15  # of accelerometer readings give the first tilt; the filter does the rest
LEVELLING_FORCE = (0.3 * STANDARD_GRAVITY, 3 * STANDARD_GRAVITY)  # m/s^2: in free fall or a crash there is no down
LONGEST_GYRO_CLIPPING_S = 0.1  # at full scale that is half a turn, of which nothing is sure
LARGEST_CLIPPED_TURN = 1.0  # rad: nor does any Jacobian reach across what such a turn may hide
ROUNDING = 1e-6  # a variance can lie this far below zero in a sound filter
GAP_S = 0.12  # a longer step between samples is a gap, if it is also several periods long
GAP_PERIODS = 3.0


class Start(NamedTuple):
    t: float
    body_to_ned: Array  # levelled, and with any heading
    shake: Shake


class Estimator(ABC):
    """Takes IMU samples and aids in order of measurement time."""

    TAKES_SOURCES = False
    TICK_S = BLOCK_S
    # Once it is running.
    stack: Stack
    _felt: Preintegrator
    _imu_errors: slice
    _reference: Array

    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        self.config, self.tuning = config, self.tuning_for(config.platform)
        self.date: datetime.date | None = config.date
        self.vibration = Vibration(self.tuning, config.imu)
        self.running = False
        self.t = -inf  # up to which it has followed the IMU
        self.index = 0  # of the hypothesis that is published
        self.north = North.UNKNOWN
        self.revision = 0  # changes whenever the estimate does by more than integration
        self.notices: list[Notice] = []
        self.statuses = {name: Status() for name in (*SENSORS[1:], *config.sources)}
        self.first_calibration = calibration
        self._levelling: list[ImuSample] = []
        self._sample: ImuSample | None = None
        self._reading: tuple[Triple, Triple] = (rotation.ZERO, rotation.ZERO)
        self._gap_psd: Array | None = None
        self._tick_t = self._block_t = -inf
        self._block_s = BLOCK_S
        self._sums = np.zeros(12)  # over the tick: the noise, and the readings
        self._waiting: dict[Hashable, tuple[AidSample, Mark]] = {}
        # A tick that has ended, which aids of that moment may still join: its noise, and whether it had no gap.
        self._closed: tuple[Array, Shake, bool] | None = None

    @staticmethod
    def tuning_for(platform: Platform) -> Tuning:
        return TUNINGS[platform]

    @abstractmethod
    def start(self, start: Start) -> None:
        """Makes `stack`."""

    def _stream(self, sample: AidSample) -> Hashable | None:
        """A tick takes the newest sample of each stream, and none of None."""
        return len(self._waiting)

    @abstractmethod
    def _update(self, tick: Tick) -> None:
        """Runs after each prediction."""

    @property
    @abstractmethod
    def mode(self) -> str: ...

    # What is read of it

    def estimate(self) -> Estimate:
        stack, felt = self.stack, self._felt
        motion = strapdown.carry(
            stack.motion(self.index), strapdown.AT_REST, felt.motion, stack.gravity, felt.t - felt.start.t
        )
        covariance = stack.covariance[self.index, NAVIGATION, NAVIGATION]
        return Estimate(felt.t, motion, covariance, felt.model, triple(stack.mean_rate), stack.frame, self.north)

    def alternatives(self) -> list[Alternative]:
        return []

    def value(self, name: str) -> list[float]:
        """Of a variable, as it is published; empty if it has none of that name."""
        variable = self.stack.variables.get(name) if self.running else None
        return list(self.stack[variable][self.index].tolist()) if variable else []

    def scalar(self, name: str) -> float:
        return sum(self.value(name), 0.0)

    def sigma(self, name: str) -> float:
        """The largest among a variable's axes."""
        variable = self.stack.variables.get(name)
        return float(abs(self.stack.variance(variable)[self.index]).max() ** 0.5) if variable else inf

    def doubts(self) -> list[str]:
        return []

    def advice(self) -> list[Advice]:
        return []

    def transitions(self) -> dict[str, list[list[float]]]:
        return {}

    def wheel_scale(self) -> float:
        return self.config.wheel.scale * (1 + self.scalar("wheel_scale"))

    def gnss_latency(self) -> float:
        return self.config.gnss.latency

    def delay(self, name: str) -> float:
        """How much later than its stamp and the configuration say a pose, or a named source's sample, is found to be."""
        return self.scalar("camera_latency" if name == "vslam" else f"{name}.latency")

    def offsets(self, name: str) -> dict[str, list[float]]:
        """Of a named source."""
        return {}

    def scale(self, name: str) -> float | None:
        return None

    def calibration(self) -> dict[str, list[float]]:
        """What has been learned well enough to start from."""
        return dict(self.first_calibration)

    def diverged(self, error: Exception) -> bool:
        """Whether this error came of its numbers. Any other is a defect, which must not count against the calibration."""
        if isinstance(error, Diverged | OverflowError | np.linalg.LinAlgError):
            return True
        return self.running and not (np.isfinite(self.stack.values.sum()) and self.stack.diagonal.min() > -ROUNDING)

    # What it is given

    def fuse(self, sample: AidSample) -> None:
        if sample.source in self.config.sources and not self.TAKES_SOURCES:
            self._ignore(sample)
        elif (stream := self._stream(sample)) is not None:
            self._waiting[stream] = sample, self._felt.mark()

    def _ignore(self, sample: AidSample) -> None:
        self.statuses[sample.source].refuse(f"is not part of {self.config.estimator}")

    def advance(self, sample: ImuSample, until: float, early_tick: bool = False) -> None:
        """Follows the IMU up to `until`, which lies in the interval that ends at `sample`."""
        if sample is not self._sample:
            self._take(sample)
        if not self.running:
            return
        while self.t < until:
            if self._closed:
                self.settle()
            self.t = until if self._gap_psd is None else min(until, self.t + BLOCK_S)
            self._felt.add(*self._reading, self.t)
            if self.t - self._block_t >= self._block_s:
                self._close_block()
                if self.t - self._tick_t >= self.TICK_S or self._block_s < BLOCK_S or self._gap_psd is not None:
                    self.close_tick()
        if early_tick and self.t - self._tick_t > EARLY_SHARE * self.TICK_S:
            self.close_tick()

    def settle(self) -> None:
        """Runs the tick that has ended, if one has."""
        if not self._closed:
            return
        felt, (psd, shake, whole), self._closed = self._felt, self._closed, None
        aids, self._waiting = [(sample, felt.moment(mark)) for sample, mark in self._waiting.values()], {}
        now, turns = felt.moment(felt.mark()), felt.turns * whole
        self.run(Tick(felt.since(felt.start), self._reference, psd, shake, self.date, now, turns, aids))
        self._begin_tick()

    def run(self, tick: Tick) -> None:
        predict(self.stack, tick.felt, tick.reference, tick.psd)
        self.stack.t = tick.now.t
        self._update(tick)

    def _begin_tick(self) -> None:
        self._reference = self.stack.values[self.index, self._imu_errors].copy()
        self._felt.restart(imu_model(self._reference))
        self.revision += 1

    def _take(self, sample: ImuSample) -> None:
        previous, self._sample = self._sample, sample
        if not self.running or previous is None:
            self._level(sample)
            return
        dt = sample.t - previous.t
        gap = dt > GAP_S and dt > GAP_PERIODS * self.vibration.period
        if gap or self._gap_psd is not None:
            self.close_tick()
            self._gap_psd = None
            self.vibration.interrupt()
        if gap:
            # The best guess is the mean of both ends; a steady error of this size gives this much noise over the gap.
            before, after = np.array(self.vibration.mean), np.array(sample.gyro + sample.accel)
            guess = (before + after) / 2
            self._reading = triple(guess[GYRO]), triple(guess[ACCEL])
            spread = np.square(self.tuning.unseen_rate + self.tuning.unseen_force) * min(dt, 1.0)
            self._gap_psd = (spread + np.square(after - before) / 12) * dt
        else:
            self._reading = self.vibration.evenly(sample.gyro, sample.accel, dt)
            self.vibration.add(sample.gyro, sample.accel)

    def _level(self, sample: ImuSample) -> None:
        self._levelling.append(sample)
        self.vibration.add(sample.gyro, sample.accel)
        duration = sample.t - self._levelling[0].t
        if duration < LEVELLING_S:
            return
        force = np.mean([each.accel for each in self._levelling], axis=0)
        self._levelling.clear()
        self.vibration.close_block(duration)
        if LEVELLING_FORCE[0] < rotation.norm(force) < LEVELLING_FORCE[1] and not self.vibration.gyro_clipping_s:
            self.t = self._tick_t = self._block_t = sample.t
            self.start(Start(sample.t, rotation.to_matrix(rotation.level(force)), self.vibration.shake()))
            self.running, self._felt, self._imu_errors = True, Preintegrator(sample.t), imu_errors(self.stack)
            self._begin_tick()

    def _close_block(self) -> None:
        vibration, dt, self._block_t = self.vibration, self.t - self._block_t, self.t
        vibration.close_block(dt)
        turn = rotation.norm(vibration.mean[GYRO]) * vibration.gyro_clipping_s
        if vibration.gyro_clipping_s > LONGEST_GYRO_CLIPPING_S or turn > LARGEST_CLIPPED_TURN:
            raise Diverged("the gyro was saturated")
        self._sums += (
            np.append(vibration.psd if self._gap_psd is None else vibration.psd + self._gap_psd, vibration.mean) * dt
        )
        # A fast turn ends a tick early, so that its mean attitude stands for all of it.
        self._block_s = min(BLOCK_S, LINEAR_TURN / max(rotation.norm(vibration.mean[GYRO]), 1e-3))

    def close_tick(self) -> None:
        if self.t > self._block_t:
            self._close_block()
        if self.t > self._tick_t:
            means, self._sums, self._tick_t = self._sums / (self.t - self._tick_t), np.zeros(12), self.t
            self._closed = means[:6], self.vibration.shake()._replace(mean=means[6:].tolist()), self._gap_psd is None
