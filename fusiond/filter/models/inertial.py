"""The IMU's errors, and what can befall it."""

from math import acos, pi

from fusiond.filter.kernel.estimate import Diverged
from fusiond.filter.kernel.prediction import IMU_ERRORS
from fusiond.filter.kernel.stack import ATTITUDE, POSITION, VELOCITY, Sigma, Variable
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.models.directions import turned
from fusiond.filter.models.event import LEVEL, Event, Mode
from fusiond.filter.models.model import Context, Model, Quantity
from fusiond.filter.rotation import norm
from fusiond.filter.status import RECENT_S

FIRST_TILT_SIGMA = 0.15  # rad: levelled while accelerating at 1.5 m/s^2
GYRO_BIAS_SIGMA = 0.04  # rad/s: 5 deg/s lies within about two sigmas
ACCEL_BIAS_SIGMA = 0.2  # m/s^2: 5 % of gravity lies within two and a half sigmas
STEADY_FORCE_SHARE = 0.15  # of gravity: a specific force this near to it may be all gravity
TOPPLED_S = 2.0  # no dive holds such a force over 60 degrees from the vertical for this long
SCALE_WALK = 3e-6  # per root second: warming up
OTHER_HEADINGS = (pi / 2, pi, -pi / 2)  # rad: with the present one, each heading is near enough to one of them
# m, m/s and rad: how far off a filter is that has gone astray.
LOST: dict[Variable, Sigma] = {POSITION: 3.0, VELOCITY: 1.5, ATTITUDE: (0.1, 0.1, 0.5)}


class Inertial(Model):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, tuning = self.stack, self.tuning
        priors = [
            ((GYRO_BIAS_SIGMA,) * 3, 0.0),  # GyroGrade makes it walk
            ((ACCEL_BIAS_SIGMA,) * 3, tuning.accel_bias_walk),
            ((tuning.gyro_scale_sigma,) * 3, SCALE_WALK),
            (tuning.accel_scale_sigma, SCALE_WALK),
            *[((tuning.gyro_skew_sigma,) * 6, 0.0)] * bool(tuning.gyro_skew_sigma),
        ]
        gyro, accel, scale, *_ = (stack.add(each, *prior) for each, prior in zip(IMU_ERRORS, priors, strict=False))
        self._toppled_s = 0.0

        # The further from 1 g the force was, the less it pointed up.
        force = norm(context.shake.mean[ACCEL]) / stack.gravity
        stack.reset(ATTITUDE, 0.0, LEVEL * (FIRST_TILT_SIGMA**2 + acos(min(force, 1 / force)) ** 2 / 2) ** 0.5)

        often = 30.0 if context.config.platform == "uav" else 1.0  # rotors shake an IMU far harder than wheels do
        motion, anything = (Quantity.POSITION, Quantity.VELOCITY), tuple(Quantity)
        warming = Mode("the gyro's bias drifts", walks={gyro: 4e-4}, concerns=name)
        failing = Mode("the gyro's bias runs away", walks={gyro: 2.5e-3}, concerns=name)
        creeping = Mode("the accelerometer's bias drifts", walks={accel: 0.04}, concerns=name)
        shaken = Mode(
            "the IMU is shaken beyond what it can follow", walks={VELOCITY: 0.4, ATTITUDE: 0.01}, concerns=name
        )
        rough = Mode("the accelerometer is noisier than its vibration says", walks={VELOCITY: 0.15, ATTITUDE: 0.003})
        self.events = [
            Event("the accelerometer became noisy", 1e-4 * often, 8.0, motion, starts=rough),
            Event("the accelerometer became quiet", 1e-2, 8.0, motion, ends=[rough]),
            Event("the gyro's bias stepped", 1e-5, 3.0, anything, steps={gyro: 0.03}),
            Event("the gyro's bias stepped in yaw", 1e-5, 3.0, anything, steps={gyro: (0.0, 0.0, 0.03)}),
            Event("the gyro's scale is wrong", 1e-5, 10.0, anything, steps={scale: 0.03, ATTITUDE: (0, 0, 0.05)}),
            Event("the gyro's bias began to drift", 1e-4, 10.0, anything, starts=warming, steps={gyro: 1e-3}),
            Event("the gyro's bias settled", 1e-2, 10.0, anything, ends=[warming, failing]),
            Event("the gyro's bias began to run away", 2e-2, 8.0, anything, starts=failing, needs=[warming],
                  steps={gyro: 5e-3}),
            Event("the accelerometer's bias stepped", 1e-5 * often, 5.0, (*motion, Quantity.HEIGHT),
                  steps={accel: (0.3, 0.3, 1.5), VELOCITY: (0, 0, 0.5)}),
            Event("the accelerometer's bias began to drift", 1e-5, 8.0, motion, starts=creeping, steps={accel: 0.05}),
            Event("the accelerometer's bias settled", 1e-2, 10.0, motion, ends=[creeping]),
            Event("the IMU missed a jolt", 3e-5 * often, 3.0, anything,
                  steps={VELOCITY: 0.5, ATTITUDE: 0.02}),
            Event("the IMU began to be shaken", 2e-5 * often, 5.0, motion, starts=shaken, steps={VELOCITY: 0.2}),
            Event("the IMU's shaking ended", 5e-2, 3.0, motion, ends=[shaken]),
            Event("the heading had drifted", 1e-5, 8.0, (Quantity.POSITION,), spreads=turned(0.4)),
            Event("the gyro misread a turn", 3e-6, seen_in=anything, steps={VELOCITY: 1.0, ATTITUDE: (0.3, 0.3, 0.6)}),
            Event("the estimate went astray", 1e-7, seen_in=anything,
                  steps=LOST | {POSITION: 30.0, VELOCITY: 3.0, gyro: 0.01}),
            *(Event("the heading was lost", 1e-7, 9.0, (Quantity.POSITION,), turns=angle, steps=LOST | {gyro: 0.005})
              for angle in OTHER_HEADINGS),
        ]  # fmt: skip

    def tick(self, dt: float) -> None:
        stack, leader = self.stack, self.stack.leader
        force = norm(stack.mean_force)
        steady = abs(force / stack.gravity - 1) < STEADY_FORCE_SHARE
        askew = stack.gravity - stack.acceleration.item(leader, 2) < force / 2
        self._toppled_s = self._toppled_s + dt if steady and askew else max(self._toppled_s - dt, 0.0)
        if self._toppled_s > TOPPLED_S:
            raise Diverged("gravity was not where it thought")
        if stack.t - self.context.placed_at < RECENT_S:
            speed, sigma = norm(stack[VELOCITY][leader, :2]), stack.variance(VELOCITY)[leader, :2].max() ** 0.5
            self.context.travelled += max(speed - 2 * sigma, 0.0) * dt
