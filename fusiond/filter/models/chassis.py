"""A wheeled vehicle slides neither sideways nor up, and a wheel measures its speed along the third axis."""

from collections.abc import Iterator
from math import exp, hypot, pi

import numpy as np

from fusiond.filter.kernel import batch
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, VELOCITY, Variable
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import USUAL_TICK_S, Channel, Context, Model, Quantity, Rows
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.rotation import IDENTITY, Array, level, to_matrix
from fusiond_drivers.samples import WheelSample

MOUNTING_SIGMA = 0.1  # rad: an IMU mounted by eye
UPRIGHT = 0.7  # the cosine of the steepest slope on which a vehicle starts; beyond it, the IMU lies on its side
SIDEWAYS_SIGMA = 0.07  # m/s: body roll and camber, widened since they last longer than a sample
SIDEWAYS_SHARE = 0.0085  # of the speed, likewise
VERTICAL_SIGMA = 0.25  # m/s: the suspension
SLIDE_PER_RATE = 0.21  # m/s for each rad/s of turning: tyre scrub and sway
BUMP_NOISE = 0.025  # m/s^2 per root hertz, upwards: what the accelerometer loses of a road's jolts
CAMBER_SIGMA, CAMBER_S = 0.002, 8.0  # rad, s: how far the path strays from the axis by camber, crosswind and grade
EARLY_M = 25.0  # a mistake of installation shows within about this much travel
GRADE, GRADE_S = 0.05, 20.0  # the sigma of the slope under a vehicle that feels level, and how long it lasts
CORRELATED_SAMPLES = 30.0  # an error of the heading, and one of the velocity, last for about this many
REVERSING_RATE = 0.3  # 1/s: a spell in reverse ends after some seconds, so most travel is forwards
CRAWL = 0.3  # m/s: anything slower is not clearly travel either way
SPEED_SIGMA = 0.05  # m/s: encoder steps
SLIP_PER_ACCELERATION = 0.003  # of the speed, for each m/s^2: tyres creep under load
SCRUB_PER_RATE = 0.1  # m/s for each rad/s: in a turn, the wheels' mean speed is not the axle's


class OnWheels(Model):
    """What the constraint and the wheel share: the vehicle's axes, as the body has them."""

    PLATFORMS = ("rover",)

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._mounting = self.stack.add("mounting", (MOUNTING_SIGMA,) * 2, 5e-5)  # rad of pitch and yaw; load shifts it
        self._lever_arm = np.array(context.config.wheel.lever_arm)
        down = self.stack.attitude[self.stack.leader, 2]
        self._rough_axes = IDENTITY if down[2] > UPRIGHT else to_matrix(level(-down))

    def _early(self) -> float:
        return exp(-self.context.travelled / EARLY_M)

    def axes(self) -> Array:
        """From the body's axes to the vehicle's."""
        mounting = self.stack[self._mounting]
        (cp, cy), (sp, sy) = np.cos(mounting).T, np.sin(mounting).T
        axes = np.array(((cp * cy, cp * sy, -sp), (-sy, cy, 0 * sp), (sp * cy, sp * sy, cp)))
        return np.asarray(axes.transpose(2, 0, 1) @ self._rough_axes)

    def _vehicle_velocity(self, then: Instant, axes: Array) -> tuple[Array, dict[Variable, Array | float]]:
        velocity, jacobian = then.body_velocity(self._lever_arm, axes)
        across = batch.skew(velocity)
        by_yaw = batch.times(across, axes @ self._rough_axes[2])
        return velocity, jacobian | {self._mounting: np.stack((across[:, :, 1], by_yaw), -1)}


class NonHolonomic(OnWheels):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._channel = self.stack, Channel(name, Quantity.VELOCITY, (1.0, 4.0), constraint=True)
        self._ground = Channel("level_ground", None)
        # m to the axle that does not slide; rad of slip and of squat for each m/s^2, about 0.3 deg in a car
        self._chassis = stack.add("chassis", (1.0, 0.005, 0.005))
        self._roll_axis = stack.add("roll_axis", (1.0,))  # m: the IMU's height above it
        self._camber = stack.add("camber", (CAMBER_SIGMA,) * 2)  # rad
        self._slide = stack.add("slide", (0.0, 0.0))  # m/s, sideways and down
        self._crab, crab_rate = stack.add("crab", (0.0,)), stack.add("crab_rate", (0.0,))  # rad, rad/s
        stack.integrals.append((self._crab, crab_rate))
        sliding = Mode("the vehicle slides", walks={self._slide: 0.4}, concerns=name)
        crabbing = Mode("the vehicle crabs", walks={crab_rate: 0.01}, concerns=name)
        seen_in = (self._channel,)
        self.events = [
            Event("the vehicle began to slide", 1e-4, seen_in=seen_in, starts=sliding, steps={self._slide: 0.3}),
            Event("the vehicle began to crab", 1e-4, 3.0, seen_in, starts=crabbing,
                  steps={self._crab: 0.03, crab_rate: 0.02}),
            Event("the tyres gripped again", 0.1, 1.0, seen_in, ends=[sliding, crabbing],
                  clears={self._slide: 1.0, self._crab: 1.0, crab_rate: 1.0}),
            *(Event("the IMU is mounted across the vehicle", initially=1e-3, moves={self._mounting: (0.0, angle)})
              for angle in (pi / 2, -pi / 2)),
            Event("the IMU is mounted askew", 1e-4, 5.0, seen_in, always=True, fading=self._early, steps={self._mounting: 0.3}),
        ]  # fmt: skip

    def tick(self, dt: float) -> None:
        kept = exp(-dt / CAMBER_S)
        self.stack.fade(self._camber, kept, CAMBER_SIGMA**2 * (1 - kept**2))
        self.stack.variance(VELOCITY)[:, 2] += BUMP_NOISE**2 * dt

    def assume(self, now: Instant, dt: float) -> Iterator[Rows]:
        stack = self.stack
        if not stack.navigating:
            return
        axes = self.axes()
        velocity, jacobian = self._vehicle_velocity(now, axes)
        forward = velocity[:, :1]
        if "wheel_scale" not in stack.variables:
            stack.log_weights -= REVERSING_RATE * dt * (-forward[:, 0] / CRAWL).clip(0.0, 1.0)
        roll_rate, pitch_rate, yaw_rate = (axes @ now.rate).T
        along, across, _ = batch.times(axes @ batch.transposed(stack.attitude), stack.acceleration).T
        chassis, sway, crab = np.zeros((len(stack), 2, 3)), np.zeros((len(stack), 2, 1)), np.zeros((len(stack), 2, 1))
        chassis[:, 0, 0], chassis[:, 0, 1], chassis[:, 1, 2] = (
            yaw_rate,
            abs(forward[:, 0]) * across,
            forward[:, 0] * along,
        )
        sway[:, 0, 0], crab[:, 0] = -roll_rate, -forward
        linear = {
            self._chassis: chassis,
            self._roll_axis: sway,
            self._crab: crab,
            self._camber: IDENTITY[:2, :2] * -forward[:, :, None],
            self._slide: -IDENTITY[:2, :2],
        }
        leader = stack.leader
        sideways = (SIDEWAYS_SHARE * forward.item(leader)) ** 2 + SIDEWAYS_SIGMA**2
        sideways += SLIDE_PER_RATE**2 * (yaw_rate[leader] ** 2 + roll_rate[leader] ** 2)
        yield Rows(
            self._channel,
            -velocity[:, 1:] - sum(batch.times(part, stack[variable]) for variable, part in linear.items()),
            {variable: np.asarray(part)[:, 1:] for variable, part in jacobian.items()} | linear,
            np.array((sideways, VERTICAL_SIGMA**2 + (SLIDE_PER_RATE * pitch_rate[leader]) ** 2)) * (USUAL_TICK_S / dt),
            CORRELATED_SAMPLES * stack.variance(ATTITUDE)[:, ::-2] * stack.variance(VELOCITY)[:, :2].sum(1)[:, None],
        )
        # A slow vehicle would otherwise take a receiver's wandering height for a pitched mounting, and climb for ever.
        slope = hypot(
            GRADE, 2 * axes[leader, 0] @ stack.attitude[leader, 2]
        )  # a nose that points up may be on any hill
        variance = (slope * hypot(forward.item(leader), VERTICAL_SIGMA)) ** 2 * GRADE_S / dt
        yield Rows(self._ground, -stack[VELOCITY][:, 2:], {VELOCITY: IDENTITY[2:]}, variance)


class Wheel(OnWheels):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._channel = self.stack, Channel(name, Quantity.VELOCITY, (1.0, 10.0))
        self._scale = stack.add("wheel_scale", (0.05,), 5e-5)  # gain - 1: a tyre's radius, which grows as it warms
        self._latency = stack.add("wheel_latency", (0.05,))  # s: a vehicle bus filters and delays
        self._spin, self._slip = stack.add("wheel_spin", (0.0,)), stack.add("wheel_slip", (0.0,))  # m/s, and a gain
        spinning = Mode("the wheel spins, or is stuck", name, {self._spin: 0.7})
        slipping = Mode("the wheel slips by a share of its speed", name)
        stack.followers[self._scale], seen_in = {self._scale: np.eye(1)}, (self._channel,)
        self.events = [
            Event("the wheel began to spin, or stuck", 1e-3, seen_in=seen_in, starts=spinning, steps={self._spin: 2.0}),
            Event("the wheel began to slip", 3e-4, 5.0, seen_in, starts=slipping,
                  fading=lambda: 1 - self._early(), steps={self._slip: 0.5}),
            Event("the wheel gripped again", 0.05, 1.0, seen_in, ends=[spinning, slipping],
                  clears={self._spin: 1.0, self._slip: 1.0}),
            Event("the wheel's slip is its scale", 5e-3, 5.0, seen_in, ends=[slipping], absorbs={self._slip: self._scale},
                  clears={self._slip: 1.0}),
            Event("the wheel has the wrong unit or sign", 3e-3, seen_in=(self._channel, Quantity.POSITION, Quantity.VELOCITY), always=True,
                  fading=self._early, steps={self._scale: 2.0}),
        ]  # fmt: skip

    def prepare(self, sample: WheelSample, then: Instant) -> None:
        velocity = self._rough_axes[0] * sample.speed
        start_navigating(self.stack, velocity, 0.5 * (1 + abs(sample.speed)), in_body_axes=True)

    def measure(self, sample: WheelSample, then: Instant) -> Iterator[Rows]:
        stack, axes = self.stack, self.axes()
        velocity, jacobian = self._vehicle_velocity(then, axes)
        acceleration = batch.times(axes[:, :1] @ batch.transposed(stack.attitude), stack.acceleration)
        forward = velocity[:, :1] - acceleration * stack[self._latency]
        gain = 1 + stack[self._scale] + stack[self._slip]
        creep = SLIP_PER_ACCELERATION * sample.speed * batch.length(stack.acceleration[stack.leader, :2])
        level_variance = stack.variance(VELOCITY)[:, :2].sum(1, keepdims=True)
        heading_variance = stack.variance(ATTITUDE)[:, 2:]
        yield Rows(
            self._channel,
            sample.speed - gain * forward - stack[self._spin],
            {
                **{variable: gain[:, None] * np.asarray(part)[:, :1] for variable, part in jacobian.items()},
                self._scale: forward[:, None],
                self._slip: forward[:, None],
                self._latency: (-gain * acceleration)[:, None],
                self._spin: 1.0,
            },
            SPEED_SIGMA**2 + creep**2 + (SCRUB_PER_RATE * then.rate @ self._rough_axes[2]) ** 2,
            level_variance * (heading_variance + stack.variance(self._scale)),
        )
