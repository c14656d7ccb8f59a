"""What all estimators share: levelling, the beat of the covariance, and bridging gaps in the IMU's samples."""

import datetime
from abc import ABC, abstractmethod
from math import inf

import numpy as np

from fusiond.config import Config, Platform
from fusiond.filter import rotation
from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.integrity.protection import Estimate, Rival
from fusiond.filter.kernel.core import Core, Diverged
from fusiond.filter.kernel.state import LINEAR_TURN, Block, own
from fusiond.filter.kernel.vibration import ACCEL, GYRO, Vibration
from fusiond.filter.platforms import TUNINGS, Tuning
from fusiond.filter.rotation import Array, triple
from fusiond.filter.status import Advice, Status
from fusiond_drivers.samples import SENSORS, AidSample, ImuSample, Quaternion, Triple

TICK_S = 0.098  # errors are propagated, and constraints applied, ten times a second
EARLY_TICK_S = 0.06  # a fix after this long takes the tick with it, so that one propagation serves both
LEVELLING_S = 0.15  # of accelerometer readings give the first tilt; the filter does the rest
LEVELLING_FORCE = (0.3 * STANDARD_GRAVITY, 3 * STANDARD_GRAVITY)  # m/s^2: in free fall or a crash there is no down
LONGEST_GYRO_CLIPPING_S = 0.1  # at full scale that is half a turn, of which nothing is sure
GAP_S = 0.12  # a longer step between samples is a gap, if it is also several periods long
GAP_PERIODS = 3.0
MODE_SOURCES = ("gnss", "vslam", "wheel", "mag", "baro")


class Estimator(ABC):
    """Takes IMU samples and aids in order of measurement time."""

    TAKES_SOURCES = False

    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        self.config, self.tuning = config, self.tuning_for(config.platform)
        self.date: datetime.date | None = config.date
        self.vibration = Vibration(self.tuning, config.imu)
        self.cores: list[Core] = []  # all that follow the IMU; the first is the one published
        self.revision = 0  # changes whenever the estimate does by more than integration
        self._first_calibration = calibration
        self._statuses = {name: Status() for name in (*SENSORS[1:], *config.sources)}
        self._levelling: list[ImuSample] = []
        self._sample: ImuSample | None = None
        self._reading: tuple[Triple, Triple] = (rotation.ZERO, rotation.ZERO)
        self._gap_psd: Array | None = None
        self._tick_t = self._t = -inf
        self.started = -inf, rotation.NO_ROTATION  # when, and at what attitude
        self._tick_s = TICK_S

    @staticmethod
    def tuning_for(platform: Platform) -> Tuning:
        return TUNINGS[platform]

    @abstractmethod
    def _start(self, t: float, attitude: Quaternion) -> None:
        """Fills `cores`."""

    @abstractmethod
    def _fuse(self, sample: AidSample) -> None: ...

    @abstractmethod
    def _step(self, dt: float) -> None:
        """Propagates the covariance, and does what is due at each tick."""

    @property
    @abstractmethod
    def mode(self) -> str: ...

    def _mode_by_sources(self, navigating: bool) -> str:
        statuses = self.statuses()
        sources = [name for name in (*MODE_SOURCES, *self.config.sources) if statuses[name].in_use(self._t)]
        if not navigating:
            return "attitude+mag" if "mag" in sources else "attitude"
        return "+".join(sources if set(sources) - {"mag", "baro"} else ["inertial", *sources])

    @property
    def core(self) -> Core:
        return self.cores[0]

    def deliberate(self, hurried: bool) -> None:  # noqa: B027
        """Runs after each run of samples, for work that is spread over several, and shed in a hurry."""

    @property
    def busy(self) -> bool:
        """Whether it has such work, and would rather have many short turns than a few long ones."""
        return False

    def estimate(self) -> Estimate:
        return Estimate.of(self.core)

    def rivals(self) -> list[Rival]:
        return []

    def doubts(self) -> list[str]:
        return []

    def advice(self) -> list[Advice]:
        return []

    def wheel_scale(self) -> float:
        return self.config.wheel.scale * (1 + self.core.state.scalar(Block.WHEEL_SCALE))

    def statuses(self) -> dict[str, Status]:
        return self._statuses

    def transitions(self) -> dict[str, list[list[float]]]:
        return {}

    def gnss_latency(self) -> float:
        return self.config.gnss.latency

    def delay(self, name: str) -> float:
        """How much later than its stamp and the configuration say a pose, or a named source's sample, is found to be."""
        return self.core.state.scalar(own(Block.LATENCY, name)) if self.cores else 0.0

    def vision_scale(self) -> float | None:
        return None

    def offsets(self, name: str) -> dict[str, list[float]]:
        """Of a named source."""
        return {}

    def scale(self, name: str) -> float | None:
        return None

    def calibration(self) -> dict[str, list[float]]:
        """What has been learned well enough to start from."""
        return dict(self._first_calibration)

    def fuse(self, sample: AidSample) -> None:
        if sample.source in self.config.sources and not self.TAKES_SOURCES:
            self._statuses[sample.source].refuse(f"is not part of {self.config.estimator}")
        elif self.cores:
            self._fuse(sample)
            self.revision += 1

    def advance(self, sample: ImuSample, until: float, early_tick: bool = False) -> None:
        """Follows the IMU up to `until`, which lies in the interval that ends at `sample`."""
        if sample is not self._sample:
            self._take(sample)
        if not self.cores:
            return
        while self._t < until:
            self._t = until if self._gap_psd is None else min(until, self._t + TICK_S)
            self._integrate(*self._reading, self._t)
            if self._t - self._tick_t >= self._tick_s:
                self._close_step()
        if early_tick and self._t - self._tick_t > EARLY_TICK_S:
            self._close_step()

    def _integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        for core in self.cores:
            core.integrate(gyro, accel, until)

    def _take(self, sample: ImuSample) -> None:
        previous, self._sample = self._sample, sample
        if not self.cores or previous is None:
            self._level(sample)
            return
        dt = sample.t - previous.t
        gap = dt > GAP_S and dt > GAP_PERIODS * self.vibration.period
        if gap or self._gap_psd is not None:
            self._close_step()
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
        if gap or dt > GAP_S:
            self._set_noise()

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
            self._t = self._tick_t = sample.t
            self.started = sample.t, rotation.level(force)
            self._start(*self.started)
            self._set_noise()
            self.revision += 1

    def _noise(self) -> Array:
        """The IMU's power spectral densities: gyro, then accelerometer."""
        return self.vibration.psd

    def _set_noise(self) -> None:
        self._use_noise(self._noise() if self._gap_psd is None else self._noise() + self._gap_psd)

    def _use_noise(self, psd: Array) -> None:
        for core in self.cores:
            core.gyro_psd, core.accel_psd = psd[GYRO], psd[ACCEL]

    def _close_step(self) -> None:
        dt, self._tick_t = self._t - self._tick_t, self._t
        if dt <= 0:
            return
        self.vibration.close_block(dt)
        if self.vibration.gyro_clipping_s > LONGEST_GYRO_CLIPPING_S:
            raise Diverged("the gyro was saturated")
        # A fast turn ends the step early, so that its mean attitude stands for all of it.
        self._tick_s = min(TICK_S, LINEAR_TURN / max(rotation.norm(self.vibration.mean[GYRO]), 1e-3))
        self._set_noise()
        self._step(dt)
        self.revision += 1
