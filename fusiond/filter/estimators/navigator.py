"""One hypothesis of the default estimator: a filter with every aid, and the rules on which aid may act when."""

from math import inf

import numpy as np

from fusiond.config import Config
from fusiond.filter.aiding import barometer, drag, gravity, magnetometer, receiver, vision, wheel
from fusiond.filter.aiding.gyro_grade import GyroGrade
from fusiond.filter.aiding.standstill import Standstill
from fusiond.filter.core import Core, Diverged
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import norm
from fusiond.filter.state import Block, Layout, Prior
from fusiond.filter.trust import Status, Trust
from fusiond.filter.vibration import Vibration
from fusiond_drivers.samples import AidSample, BaroSample, GnssFix, MagSample, PoseSample, Quaternion

FIRST_TILT_SIGMA = 0.15  # rad: levelled while accelerating at 1.5 m/s^2
GYRO_BIAS_SIGMA = 0.05  # rad/s: 5 deg/s lies within two sigmas
ACCEL_BIAS_SIGMA = 0.25  # m/s^2: 5 % of gravity lies within two sigmas
SCALE_WALK = 3e-6  # per root second: warming up
GIVE_UP_TILT_SIGMA = 0.06  # rad: by then gravity is the better guide, and dead reckoning is worthless
GIVE_UP_UNAIDED_S = 10.0  # until then, a wide tilt sigma is only that of a fresh start
STEADY_FORCE_SHARE = 0.15  # of gravity
TOPPLED_SHARE = 0.5  # of gravity, in apparent fall: a tilt error of 60 deg, or a steeper bank than any descent holds
TOPPLED_S = 2.0  # no dive at just 1 g lasts this long
UNALIGNED_NOISE_S = 1.0  # with no heading, horizontal acceleration is noise that lasts about this long


def layout_for(config: Config) -> Layout:
    tuning = TUNINGS[config.platform]
    return Layout({
        Block.POSITION: Prior(0.0),
        Block.VELOCITY: Prior(tuning.velocity_spread),
        Block.ATTITUDE: Prior((FIRST_TILT_SIGMA, FIRST_TILT_SIGMA, 0.0)),
        Block.GYRO_BIAS: Prior(GYRO_BIAS_SIGMA, tuning.gyro_bias_walk),
        Block.ACCEL_BIAS: Prior(ACCEL_BIAS_SIGMA, tuning.accel_bias_walk),
        Block.GYRO_SCALE: Prior(tuning.gyro_scale_sigma, SCALE_WALK),
        Block.ACCEL_SCALE: Prior(tuning.accel_scale_sigma, SCALE_WALK),
        **receiver.PRIORS,
        **magnetometer.PRIORS,
        **barometer.PRIORS,
        **vision.PRIORS,
        **{"rover": wheel.PRIORS, "uav": drag.PRIORS, "handheld": {}}[config.platform],
    })  # fmt: skip


class Navigator:
    def __init__(self, config: Config, t: float, attitude: Quaternion) -> None:
        self._tuning = TUNINGS[config.platform]
        self.core = Core(layout_for(config), t, attitude, rotating_earth=True)
        self.gnss = receiver.Receiver(config)
        self.vision = vision.Vision(config, self._tuning.likely_speed)
        self.magnetometer = magnetometer.Magnetometer(config)
        self.barometer = barometer.Barometer(config)
        self.wheel = wheel.Wheel(config)
        self.drag = drag.Drag(config) if config.platform == "uav" else None
        self.gyro_grade = GyroGrade(self._tuning)
        self.standstill = Standstill()
        self.on_wheels = config.platform == "rover"
        self.constrained = self.on_wheels and config.nonholonomic
        self.heading_proven = False  # by motion under GNSS
        self._toppled_s = 0.0
        self.on_trial = False  # as one of a bank of headings

    @property
    def seen_moving_at(self) -> float:
        return max(self.gnss.motion.seen_moving_at, self.wheel.seen_moving_at, self.vision.seen_moving_at)

    @property
    def axes_related(self) -> bool:
        """Whether motion measured in body axes can be set against the estimate's velocity."""
        core = self.core
        return core.heading_known or self.on_trial or not self.gnss.position.status.in_use(core.state.t)

    def trusts(self) -> dict[str, Trust]:
        return {
            "gnss": self.gnss.position,
            "gnss_height": self.gnss.height,
            "gnss_velocity": self.gnss.velocity,
            "vslam": self.vision.position,
            "vslam_attitude": self.vision.attitude,
            "wheel": self.wheel.trust,
            "nonholonomic": self.wheel.constraint,
            "mag": self.magnetometer.trust,
            "baro": self.barometer.trust,
        }

    def statuses(self) -> dict[str, Status]:
        return {name: trust.status for name, trust in self.trusts().items()}

    def fuse(self, sample: AidSample) -> None:
        core = self.core
        if isinstance(sample, GnssFix):
            if core.navigating and not (self.heading_proven or self.on_trial or self.gnss.heard_lately(sample.t)):
                # The velocity so far is in axes that may be turned any way. Were it still tied to the other states,
                # the fix would bend those to make it fit.
                core.restart(
                    Block.VELOCITY, core.state.velocity, norm(core.state.motion[1]) + core.sigma(Block.VELOCITY)
                )
            self.gnss.fuse(core, sample)
        elif isinstance(sample, PoseSample):
            checked = self.heading_proven and self.gnss.position.status.in_use(sample.t)
            self.vision.fuse(core, sample, self.axes_related, checked)
        elif isinstance(sample, MagSample):
            if self.on_trial and not self.magnetometer.started:
                self.magnetometer.trust.status.refuse("waiting for motion to show the heading")
            else:
                self.magnetometer.fuse(core, sample, self.heading_proven)
        elif isinstance(sample, BaroSample):
            self.barometer.fuse(core, sample)
        elif not self.on_wheels:
            self.wheel.trust.status.refuse("is fused on a rover only")
        elif self.axes_related or abs(sample.speed) < wheel.MOVING_SPEED:
            self.wheel.fuse(core, sample, max(self.gnss.position.status.fused_at, self.vision.position.status.fused_at))
        else:
            self.wheel.seen_moving_at = sample.t
            self.wheel.trust.status.refuse("waiting for the heading")

    def _check_down(self, dt: float) -> None:
        """A body that feels 1 g is not falling. If the estimate says that it is, it has down in the wrong place."""
        state, gravity = self.core.state, self.core.gravity
        steady = abs(norm(state.mean_force) / gravity - 1) < STEADY_FORCE_SHARE
        toppled = steady and state.acceleration[2] > TOPPLED_SHARE * gravity
        self._toppled_s = self._toppled_s + dt if toppled else 0.0
        if self._toppled_s > TOPPLED_S:
            raise Diverged("gravity was not where it thought")

    def tick(self, vibration: Vibration, dt: float) -> None:
        core = self.core
        self._check_down(dt)
        self.gyro_grade.tick(core)
        self.vision.tick(core.state, dt)
        self.standstill.check(core, vibration, self.seen_moving_at, dt)
        if not core.navigating:
            gravity.hold_tilt(core, self._tuning, dt, self.standstill.active)
            if core.parked_sigma and not self.standstill.active:
                core.parked_sigma += self._tuning.likely_speed * dt
            return
        if not self.axes_related:
            noise = norm(core.state.acceleration[:2]) ** 2 * UNALIGNED_NOISE_S * dt
            core.loosen(Block.VELOCITY, (noise, noise, 0.0))
        elif self.constrained and not self.standstill.active:
            self.wheel.constrain(core)
        elif self.drag and self.heading_proven:
            self.drag.fuse(core, vibration.still, dt)
        aided_at = max(
            self.gnss.position.status.fused_at, self.vision.position.status.fused_at, self.wheel.trust.status.fused_at
        )
        if (
            core.state.t - aided_at > GIVE_UP_UNAIDED_S
            and aided_at > -inf
            and core.sigma(Block.ATTITUDE, slice(2)) > GIVE_UP_TILT_SIGMA
        ):
            core.navigating = False
            core.parked_position, core.parked_sigma = core.state.motion[2], core.sigma(Block.POSITION)
            core.restart(Block.VELOCITY, np.zeros(3), self._tuning.velocity_spread)
