"""While nothing measures the velocity, gravity holds the tilt: velocity stays bounded, so acceleration averages out."""

from collections.abc import Iterator

import numpy as np

from fusiond.filter.kernel.batch import skew
from fusiond.filter.kernel.estimate import Phase
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, POSITION, VELOCITY, Jacobian, Sigma, Stack
from fusiond.filter.models.event import HEIGHT, LEVEL
from fusiond.filter.models.model import Channel, Context, Model, Rows
from fusiond.filter.rotation import IDENTITY, Array, norm, triple

VELOCITY_MEMORY_S = 20.0  # the mean velocity is forgotten over about this time, so that a steady cruise is no error
RESTING_SHARE = 0.03  # of the velocity's spread that is left when the IMU lies still
HIDDEN_TILT_SIGMA = 0.03  # rad: what steady acceleration may have hidden in the tilt before navigation starts
CALM_ACCELERATION, AGITATION_S = 1.0, 1.0  # m/s^2, as a mean over this many seconds: a body that is carried gently
GIVE_UP_TILT_SIGMA = 0.06  # rad: by then gravity is the better guide, and dead reckoning is worthless
GIVE_UP_UNAIDED_S = 10.0  # until then, a wide tilt sigma is only that of a fresh start


def zero_velocity(stack: Stack) -> tuple[Array, Jacobian]:
    """A residual and its Jacobian. Zero is the same on every heading, so it must not seem to show one."""
    return -stack[VELOCITY], {VELOCITY: IDENTITY, ATTITUDE: skew(stack[VELOCITY]) * HEIGHT}


def start_navigating(stack: Stack, velocity: Sigma, sigma: Sigma, in_body_axes: bool = False) -> None:
    """A sensor has measured the velocity, which replaces the stand-in that held the tilt."""
    if stack.navigating:
        return
    stack.reset(VELOCITY, stack.attitude @ np.asarray(velocity) if in_body_axes else velocity, sigma)
    if in_body_axes:
        stack.transform(VELOCITY, {VELOCITY: IDENTITY, ATTITUDE: -skew(stack[VELOCITY])})
    stack.variance(ATTITUDE)[:] += LEVEL * HIDDEN_TILT_SIGMA**2
    stack.phase = Phase.NAVIGATING


class Unaided(Model):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._channel, self._agitation = Channel(name, None), 0.0
        self.stack.reset(VELOCITY, 0.0, self.tuning.velocity_spread)

    def tick(self, dt: float) -> None:
        stack, context, tuning = self.stack, self.context, self.tuning
        if stack.navigating:
            tilt_variance = stack.variance(ATTITUDE)[stack.leader, :2].max()
            if stack.t - context.aided_at < GIVE_UP_UNAIDED_S or tilt_variance < GIVE_UP_TILT_SIGMA**2:
                return
            stack.parked = triple(stack[POSITION][stack.leader])
            stack.parked_sigma = float(stack.variance(POSITION)[stack.leader].max()) ** 0.5
            stack.reset(VELOCITY, 0.0, tuning.velocity_spread)
            stack.phase = Phase.ATTITUDE
        if stack.parked_sigma and not context.resting:
            stack.parked_sigma += tuning.likely_speed * dt
        # The velocity that is called noise comes from the very forces by which the accelerometer would be judged.
        self._agitation += (norm(stack.acceleration[stack.leader]) - self._agitation) * min(dt / AGITATION_S, 1.0)
        if self._agitation > CALM_ACCELERATION:
            for errors in (stack.variables["accel_bias"], stack.variables["accel_scale"]):
                value, sigma = stack[errors].copy(), np.sqrt(stack.variance(errors))
                stack.reset(errors, value, sigma)
        # The stand-in for the velocity must not move the position.
        held = LEVEL if stack.phase is Phase.HEIGHT else np.ones(3)
        stack.fade(POSITION, 1 - held, held * stack.parked_sigma**2)
        stack[POSITION][:] += held * stack.parked
        stack.variance(VELOCITY)[:] += held * ((tuning.velocity_spread / VELOCITY_MEMORY_S) ** 2 * dt)

    def assume(self, now: Instant, dt: float) -> Iterator[Rows]:
        if not self.stack.navigating:
            spread = self.tuning.velocity_spread * (RESTING_SHARE if self.context.resting else 1.0)
            rows = Rows(self._channel, *zero_velocity(self.stack), np.full(3, spread**2 / dt))
            yield rows.only(slice(2), self._channel) if self.stack.phase is Phase.HEIGHT else rows
