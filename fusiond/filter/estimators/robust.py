"""The default estimator. Its rule: adding a sensor, however faulty, never makes the estimate worse."""

from math import exp, inf

import numpy as np

from fusiond.filter.estimators.base import Estimator
from fusiond.filter.estimators.headings import HeadingBank
from fusiond.filter.estimators.navigator import Navigator
from fusiond.filter.state import SIZES, Block
from fusiond.filter.trust import Status
from fusiond_drivers.samples import AidSample, GnssFix, Quaternion, Triple

MODE_SOURCES = ("gnss", "vslam", "wheel", "mag", "baro")
MOVING_S = 1.5  # since a sensor last saw motion; covers 1 Hz fixes
TRIAL_AT_REST_S = 5.0  # a bank learns nothing at rest, and costs eight filters
LONGEST_TRIAL_S = 60.0  # on a straight, steady course it learns nothing either
TRIAL_PAUSE_S = 5.0
LEARNED_SHARE = 0.5  # a block is saved once its sigma is under this share of its prior; a warm start has that sigma
UNPROVEN_SIGMA = 0.5  # rad: a heading this uncertain has to be found again


class Robust(Estimator):
    # The blocks worth keeping for the next start.
    CALIBRATED = (
        Block.GYRO_BIAS, Block.ACCEL_BIAS, Block.GYRO_SCALE, Block.ACCEL_SCALE, Block.GNSS_LATENCY,
        Block.GNSS_VELOCITY_LAG, Block.HARD_IRON, Block.MAG_LATENCY, Block.WHEEL_SCALE, Block.WHEEL_LATENCY,
        Block.MOUNTING, Block.CHASSIS, Block.CAMERA_ROTATION, Block.CAMERA_LATENCY,
    )  # fmt: skip

    def _start(self, t: float, attitude: Quaternion) -> None:
        navigator = Navigator(self.config, t, attitude)
        core = navigator.core
        for block in self.CALIBRATED:
            value = self._first_calibration.get(block.name.lower(), ())
            if block in core.layout.slices and len(value) == SIZES[block]:
                core.restart(block, value, np.multiply(core.layout.priors[block].sigma, LEARNED_SHARE))
        self._bank: HeadingBank | None = None
        self._trial_ended_at = -inf
        self._use([navigator])

    def _use(self, navigators: list[Navigator]) -> None:
        self._navigators = navigators
        self.cores = [navigator.core for navigator in navigators]

    def _integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        for navigator in self._navigators:
            core = navigator.core
            if search := navigator.vision.search:
                search.integrate(core, gyro, accel, until - core.state.t)
            core.integrate(gyro, accel, until)

    def _fuse(self, sample: AidSample) -> None:
        for navigator in self._navigators:
            navigator.magnetometer.date = self.date
            navigator.fuse(sample)
        if isinstance(sample, GnssFix):
            self._seek_heading()

    def _tick(self, dt: float) -> None:
        for navigator in self._navigators:
            navigator.tick(self.vibration, dt)
        if self._bank and not self._navigators[0].gnss.position.status.in_use(self._t):
            self._seek_heading()

    def _seek_heading(self) -> None:
        leader, t = self._navigators[0], self._t
        if bank := self._bank:
            proven = bank.judge()
            self._use(bank.members)
            if proven or t - leader.seen_moving_at > TRIAL_AT_REST_S or t - bank.started_at > LONGEST_TRIAL_S:
                self._use([bank.close(proven)])
                self._bank, self._trial_ended_at = None, t
            return
        if leader.gnss.lost:
            leader.wheel.constraint.doubt()  # a vehicle that slides is one cause
        if leader.gnss.lost or leader.core.sigma(Block.ATTITUDE, slice(2, 3)) > UNPROVEN_SIGMA:
            leader.gnss.lost = leader.heading_proven = False
        moving = t - leader.gnss.motion.seen_moving_at < MOVING_S or (
            not leader.axes_related and t - leader.seen_moving_at < MOVING_S
        )
        paused = leader.core.heading_known and t - self._trial_ended_at < TRIAL_PAUSE_S
        if not leader.heading_proven and moving and leader.gnss.motion.course and not paused:
            self._bank = HeadingBank(leader)
            self._bank.judge()
            self._use(self._bank.members)

    @property
    def mode(self) -> str:
        leader = self._navigators[0]
        statuses = leader.statuses()
        sources = [name for name in MODE_SOURCES if statuses[name].in_use(self._t)]
        if not leader.core.navigating:
            return "attitude+mag" if "mag" in sources else "attitude"
        return "+".join(sources if set(sources) - {"mag", "baro"} else ["inertial", *sources])

    def statuses(self) -> dict[str, Status]:
        return self._navigators[0].statuses() if self.cores else super().statuses()

    def transitions(self) -> dict[str, list[list[float]]]:
        trusts = self._navigators[0].trusts()
        return {name: trust.chain.transitions for name, trust in trusts.items() if trust.last}

    def gnss_latency(self) -> float:
        return self._navigators[0].gnss.latency(self.core.state) if self.cores else super().gnss_latency()

    def vision_scale(self) -> float | None:
        return exp(self.core.state.scalar(Block.MAP_LOG_SCALE)) if self._navigators[0].vision.scaled else None

    def calibration(self) -> dict[str, list[float]]:
        learned = super().calibration()
        if self.cores and not self._bank:
            core = self.core
            for block in self.CALIBRATED:
                where = core.layout.slices.get(block)
                if where and np.any(core.variances(block) < LEARNED_SHARE**2 * core.layout.variance[where]):
                    learned[block.name.lower()] = core.state[block].tolist()
        return learned
