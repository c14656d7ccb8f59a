"""Gravity as a reference for tilt, for when nothing observes velocity."""

import numpy as np

from fusiond.filter.kernel.core import Diverged, View
from fusiond.filter.kernel.phase import Phase
from fusiond.filter.kernel.state import ATTITUDE, Block, State
from fusiond.filter.kernel.steps import Correct, Enter, Inflate, Redefine, Reset, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.platforms import Tuning
from fusiond.filter.rotation import IDENTITY, ZERO, Array, Vector, norm, skew

VELOCITY_MEMORY_S = 20.0  # the mean velocity is forgotten over about this time, so that a steady cruise is no error
STILL_SHARE = 0.03  # of the velocity's spread that is left when the IMU lies still
LOST_SIGMAS = 20.0  # no manoeuvre strains the claim this far
LOST_ACCELERATION = 5.0  # m/s^2: a tilt error of 30 deg, too large to linearise; downwards, more than any descent holds
START_VELOCITY_SIGMA = 0.5  # m/s about a first measured velocity: wide, as the next update narrows it
START_TILT_SIGMA = 0.03  # rad: what steady acceleration may have hidden in the tilt before navigation starts


def gravity_direction(state: State, accel: Vector, gravity: float, variance: float) -> Observation:
    """The accelerometer of a body that does not accelerate."""
    ned_to_body, up = state.body_to_ned.T, (0.0, 0.0, -gravity)
    return Observation(
        residual=accel - (ned_to_body.dot(up) + state[Block.ACCEL_BIAS]),
        jacobian={Block.ATTITUDE: ned_to_body.dot(skew(up)), Block.ACCEL_BIAS: IDENTITY},
        variance=variance,
    )


def zero_velocity(state: State, variance: float) -> Observation:
    return Observation(residual=-state.velocity, jacobian={Block.VELOCITY: IDENTITY}, variance=variance)


def zero_rate(state: State, gyro: Vector, variance: Vector | float) -> Observation:
    return Observation(residual=gyro - state[Block.GYRO_BIAS], jacobian={Block.GYRO_BIAS: IDENTITY}, variance=variance)


def _by_heading(velocity: Vector) -> Array:
    """How a velocity that turns with the heading depends on the attitude."""
    return skew(velocity) * (0.0, 0.0, -1.0)


def no_motion(state: State, variance: float) -> Observation:
    """Zero velocity is the same on every heading, so it may not seem to show one (an observability constraint)."""
    observation = zero_velocity(state, variance)
    return observation._replace(jacobian={**observation.jacobian, Block.ATTITUDE: -_by_heading(state.velocity)})


def _tilt_only(core: View) -> Array:
    """The velocity that is called noise comes from the very forces by which the accelerometer would be judged."""
    kept, slices = np.zeros(core.layout.size), core.layout.slices
    kept[: ATTITUDE.stop - 1] = kept[slices[Block.GYRO_BIAS]] = kept[slices[Block.GYRO_SCALE]] = 1.0
    kept[slices.get(Block.GYRO_SKEW, slice(0))] = 1.0
    return np.diag(kept)


def hold_tilt(core: View, tuning: Tuning, dt: float, still: bool, calm: bool) -> Steps:
    """Velocity stays bounded, so acceleration averages to nothing: a far safer claim than that it is nothing now."""
    yield Inflate(Block.VELOCITY, (tuning.velocity_spread / VELOCITY_MEMORY_S) ** 2 * dt)
    spread = tuning.velocity_spread * (STILL_SHARE if still else 1.0)
    unobserved = slice(2 if core.phase is Phase.HEIGHT else 3)
    innovation = core.innovation(no_motion(core.state, spread**2 / dt), rows=unobserved)
    if innovation.nis < LOST_SIGMAS**2:
        yield Correct(innovation, only=None if calm else _tilt_only(core))
    elif norm(core.state.acceleration) < LOST_ACCELERATION:  # it has come to rest after a long, fast run
        yield Reset(Block.VELOCITY, 0.0, tuning.velocity_spread)
    else:
        raise Diverged("gravity was not where it thought")


def park(tuning: Tuning) -> Steps:
    """Nothing observes velocity any more."""
    yield Enter(Phase.ATTITUDE)
    yield Reset(Block.VELOCITY, ZERO, tuning.velocity_spread)


def start_navigating(core: View, velocity: Vector, sigma: Vector | float) -> Steps:
    """A sensor has measured velocity, which replaces the stand-in that `hold_tilt` kept."""
    yield Reset(Block.VELOCITY, velocity, sigma)
    if not core.navigating:
        yield Enter(Phase.NAVIGATING)
        yield Inflate(Block.ATTITUDE, np.square((START_TILT_SIGMA, START_TILT_SIGMA, 0.0)))


def start_from_own_speed(core: View, velocity: Vector, sigma: Vector | float) -> Steps:
    """Likewise, where it was measured in the body's axes. It is then turned as far as the heading is."""
    yield from start_navigating(core, velocity, sigma)
    yield Redefine(Block.VELOCITY, velocity, {Block.VELOCITY: IDENTITY, Block.ATTITUDE: _by_heading(velocity)})
