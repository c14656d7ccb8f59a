"""Joins the bank of hypotheses to the loop."""

from math import inf

import numpy as np

from fusiond.filter.alignment.camera_check import CameraCheck
from fusiond.filter.alignment.installation import Installation
from fusiond.filter.estimators.base import Estimator
from fusiond.filter.estimators.calibrated import CALIBRATED
from fusiond.filter.integrity.bank import Bank
from fusiond.filter.integrity.doubts import doubts
from fusiond.filter.integrity.hypothesis import Hypothesis
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.integrity.protection import Estimate, Rival
from fusiond.filter.integrity.separation import Separation
from fusiond.filter.kernel.increment import Increment
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LEARNED_SHARE, SIZES
from fusiond.filter.kernel.steps import Reset
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.models.model import SLOW_PERIOD_S
from fusiond.filter.rotation import Array, norm
from fusiond.filter.status import Advice, Status
from fusiond_drivers.samples import AidSample, PoseSample, Quaternion, Triple


class Robust(Estimator):
    TAKES_SOURCES = True

    def _warm(self, navigator: Navigator) -> None:
        core = navigator.core
        for name, block in CALIBRATED.items():
            value = self._first_calibration.get(name, ())
            if block in core.layout.slices and len(value) == SIZES[block]:
                Reset(block, value, np.multiply(core.layout.priors[block].sigma, LEARNED_SHARE)).apply(core)

    def _navigator(self, t: float, attitude: Quaternion) -> Navigator:
        navigator = Navigator(self.config, t, attitude, norm(self.vibration.mean[ACCEL]))
        self._warm(navigator)
        return navigator

    def _start(self, t: float, attitude: Quaternion) -> None:
        navigator = self._navigator(t, attitude)
        self.bank = Bank(navigator, on_wheels=self.config.platform == "rover" and self.config.nonholonomic)
        self.cores = [navigator.core]
        self.installation = Installation(self.config)
        self._increment = Increment(t)
        self._watched_at = t
        self._taken_at: dict[str, float] = {}
        self._rivals: list[Rival] = []
        self._separation = Separation()
        self._monitors: list[tuple[str, Rival]] = []
        self._alone: list[tuple[str, Rival]] = []
        self._cameras: dict[str, CameraCheck] = {}  # each from its first pose

    @property
    def leader(self) -> Navigator:
        return self.bank.leader.navigator

    def _integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        if self._increment.add(gyro, accel, until):
            self._catch_up()

    def _catch_up(self) -> None:
        if self._increment.end > self._increment.start:
            reading = self._increment.take()
            for camera in self._cameras.values():
                camera.feel(self.core, *reading, bridged=self._gap_psd is not None)
            self.bank.record(Navigator.integrate, *reading)

    def _use_noise(self, psd: Array) -> None:
        self._catch_up()
        self.bank.record(Navigator.set_noise, psd)

    def _fuse(self, sample: AidSample) -> None:
        name = sample.source
        if not (model := self.leader.takers.get(name)):
            self._statuses[name].refuse("is fused on a rover only", "off")
        elif abs(sample.t - self._taken_at.get(name, -inf)) >= model.PERIOD_S:
            self._taken_at[name] = sample.t
            self._catch_up()
            if isinstance(sample, PoseSample) and (reason := self._check_camera(sample)):
                self.bank.record(Navigator.leave_camera_out, name, reason, self._cameras[name].compared)
            else:
                self.bank.record(Navigator.fuse, sample, self.date)

    def _check_camera(self, pose: PoseSample) -> str | None:
        name = pose.source
        if not (camera := self._cameras.get(name)):
            camera = self._cameras[name] = CameraCheck(self.config.camera(name), self.config.key_of(name))
        if found := camera.add(pose, self.leader):
            self.bank.record(Navigator.align_camera, name, found, camera.least_scale(self.core))
        return camera.refusal if pose.tracking else None

    def _step(self, dt: float) -> None:
        self.bank.record(Navigator.tick, self.vibration.shake(), dt)
        self._separation.follow(self.leader, dt)

    def deliberate(self, hurried: bool) -> None:
        if not self.cores:
            return
        bank, old = self.bank, self.bank.leader
        self._catch_up()
        if bank.shed() if hurried else bank.work():
            if bank.leader is not old:
                self._separation.drop_since(max(old.forked_at, bank.leader.forked_at))
            if (dt := self._t - self._watched_at) > SLOW_PERIOD_S:
                self.installation.watch(self.leader, dt)
                self._monitors = [each for each in self._separation.look(self.leader) if each[1].matters]
                self._watched_at = self._t
            self._alone = [each for each in self.leader.alone() if each[1].matters]
            self._rivals = [*map(self._rival, bank.covered), *self.slow_rivals()]
            self.revision += 1
        self.cores = [self.leader.core]

    def _rival(self, hypothesis: Hypothesis) -> Rival:
        sigmas, gnss = hypothesis.estimate.sigmas, hypothesis.navigator.gnss
        if hypothesis.tried_at > self._t and gnss.position.heard(self._t) and not gnss.position.excluded:
            # It has just moved to the fixes. Its own sigma is wide only so that the next fix can place it.
            sigmas = [*(min(sigma, gnss.sigmas.horizontal) for sigma in sigmas[:2]), *sigmas[2:]]
        return Rival(hypothesis.estimate.minus(self.bank.leader.estimate), sigmas, self.bank.odds_against(hypothesis))

    @property
    def busy(self) -> bool:
        return bool(self.cores) and self.bank.busy

    def estimate(self) -> Estimate:
        return self.leader.estimate()

    def rivals(self) -> list[Rival]:
        return self._rivals

    def slow_rivals(self) -> list[Rival]:
        """Those that no filter of the bank stands for."""
        return [rival for _, rival in self._monitors + self._alone]

    def doubts(self) -> list[str]:
        return list(doubts(self.bank, self._monitors, self._alone)) if self.cores else []

    def advice(self) -> list[Advice]:
        return [
            *self.installation.advice(self.leader),
            *(each for camera in self._cameras.values() for each in camera.advice()),
        ]

    def wheel_scale(self) -> float:
        return self.installation.wheel_scale(self.leader) or super().wheel_scale()

    @property
    def mode(self) -> str:
        return self._mode_by_sources(self.leader.core.navigating)

    def statuses(self) -> dict[str, Status]:
        statuses = dict(self._statuses)
        for model in self.leader.models if self.cores else ():
            statuses |= model.statuses(self._t)
        return statuses

    def transitions(self) -> dict[str, list[list[float]]]:
        return {
            name: monitor.chain.transitions
            for name, monitor in self.leader.monitors.items()
            if monitor.status.innovation is not None
        }

    def gnss_latency(self) -> float:
        return self.leader.gnss.latency(self.core.state) if self.cores else super().gnss_latency()

    def vision_scale(self) -> float | None:
        return self.scale("vslam")

    def offsets(self, name: str) -> dict[str, list[float]]:
        return self.leader.takers[name].offsets(self.core)

    def scale(self, name: str) -> float | None:
        return self.leader.takers[name].learned_scale(self.core)

    def calibration(self) -> dict[str, list[float]]:
        learned = super().calibration()
        if self.cores and self.bank.settled and self.core.north is not North.ALIGNING:
            core = self.core
            for name, block in CALIBRATED.items():
                where = core.layout.slices.get(block)
                if where and np.any(core.variances(block) < LEARNED_SHARE**2 * core.layout.variance[where]):
                    learned[name] = core.state[block].tolist()
        return learned
