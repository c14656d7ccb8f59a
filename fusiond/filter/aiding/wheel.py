"""A wheeled vehicle: its speed, and that it slides neither sideways nor up (the non-holonomic constraint)."""

from math import hypot, inf

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.aiding.gravity import start_navigating
from fusiond.filter.core import Core
from fusiond.filter.rotation import Array, Vector, cross, skew
from fusiond.filter.state import Block, Prior, State
from fusiond.filter.trust import Trust
from fusiond.filter.update import Observation
from fusiond_drivers.samples import Triple, WheelSample

LEVEL_AXES = np.eye(2)
PRIORS = {
    Block.WHEEL_SCALE: Prior(0.05, walk=5e-5),  # a tyre's radius is known to a few percent, and changes as it warms
    Block.WHEEL_LATENCY: Prior(0.05),  # s: a vehicle bus filters and delays
    Block.MOUNTING: Prior(0.1, walk=5e-5),  # rad: an IMU mounted by eye; load shifts it
    Block.CHASSIS: Prior((1.0, 0.005, 0.005)),  # a car's length; cars slip and squat by about 0.3 deg for each m/s^2
    Block.SLIP: Prior.gauss_markov((0.002, 0.002), 8.0),  # rad, s: camber, crosswind and the grade of a street
}
SPEED_SIGMA = 0.05  # m/s: encoder steps
SLIP_PER_ACCELERATION = 0.003  # of the speed, for each m/s^2: tyres creep under load
SPEED_NOISE_RANGE = (0.6, 6.0)
SIDEWAYS_SIGMA = 0.1  # m/s at 10 Hz: body roll and camber, widened since they last longer than a sample
VERTICAL_SIGMA = 0.35  # m/s: the suspension
SLIDE_PER_RATE = 0.3  # m/s for each rad/s of turning: tyre scrub, and the IMU's height above the roll axis
CONSTRAINT_NOISE_RANGE = (0.7, 10.0)
MOVING_SPEED = 0.05  # m/s: more than a stopped wheel reports
START_VELOCITY_SIGMA = 0.5  # m/s, and the same share of the speed again: wide, as the first update narrows it
PATIENCE_S = 5.0  # wheels spin for less than this; after it, with no other source, the estimate is at fault


def _vehicle_velocity(state: State, lever_arm: Triple) -> tuple[Array, dict[Block, Array]]:
    """The velocity of the wheels' point in the vehicle's axes, and its Jacobian."""
    pitch, yaw = state[Block.MOUNTING].tolist()
    body_to_vehicle = rotation.to_matrix(rotation.from_rotvec((0.0, -pitch, -yaw)))
    ned_to_vehicle = body_to_vehicle.dot(state.body_to_ned.T)
    velocity = ned_to_vehicle.dot(state.motion[1])
    jacobian = {Block.VELOCITY: ned_to_vehicle, Block.ATTITUDE: ned_to_vehicle.dot(skew(state.motion[1]))}
    if any(lever_arm):
        velocity += body_to_vehicle.dot(cross(state.mean_rate, lever_arm))
    jacobian[Block.MOUNTING] = skew(velocity)[:, 1:]
    return velocity, jacobian


def wheel_speed(state: State, speed: float, lever_arm: Triple, variance: float) -> Observation:
    velocity, jacobian = _vehicle_velocity(state, lever_arm)
    gain = 1 + state.scalar(Block.WHEEL_SCALE)
    acceleration = float(state.body_to_ned[:, 0].dot(state.acceleration))
    forward = float(velocity[0]) - acceleration * state.scalar(Block.WHEEL_LATENCY)
    return Observation(
        residual=(speed - gain * forward,),
        jacobian={
            **{block: gain * rows[:1] for block, rows in jacobian.items()},
            Block.WHEEL_SCALE: (forward,),
            Block.WHEEL_LATENCY: (-gain * acceleration,),
        },
        variance=variance,
    )


def no_sliding(state: State, lever_arm: Triple, variance: Vector | float) -> Observation:
    velocity, jacobian = _vehicle_velocity(state, lever_arm)
    forward = float(velocity[0])
    along, across, _ = np.dot(state.acceleration, state.body_to_ned).tolist()
    chassis = np.array(((state.mean_rate[2], abs(forward) * across, 0.0), (0.0, 0.0, forward * along)))
    return Observation(
        residual=-(velocity[1:] + chassis.dot(state[Block.CHASSIS]) - forward * state[Block.SLIP]),
        jacobian={
            **{block: rows[1:] for block, rows in jacobian.items()},
            Block.CHASSIS: chassis,
            Block.SLIP: LEVEL_AXES * -forward,
        },
        variance=variance,
    )


class Wheel:
    def __init__(self, config: Config) -> None:
        self.trust = Trust(config.gate, "m/s", SPEED_NOISE_RANGE)
        self.constraint = Trust(config.gate, "m/s", CONSTRAINT_NOISE_RANGE, axes=2)
        self.seen_moving_at = -inf
        self._lever_arm = config.wheel.lever_arm

    def fuse(self, core: Core, sample: WheelSample, vouched_at: float) -> None:
        """`vouched_at` is when another sensor last bore the estimate out."""
        state = core.state
        if abs(sample.speed) > MOVING_SPEED:
            self.seen_moving_at = sample.t
        # A wheel that reads zero while the vehicle moves is more likely unplugged than right.
        # So is one that disagreed while another sensor could say who was right.
        alone = self.trust.failing_for(sample.t) < sample.t - vouched_at
        overdue = alone and sample.speed != 0 and self.trust.failing_for(sample.t) > PATIENCE_S
        if overdue or not core.navigating:
            velocity = state.body_to_ned[:, 0] * sample.speed
            if overdue:
                core.announce("velocity", velocity - state.velocity, "the wheel disagreed for too long")
            start_navigating(core, velocity, START_VELOCITY_SIGMA * (1 + abs(sample.speed)))
            self.trust.forgive()
        slip = SLIP_PER_ACCELERATION * sample.speed * hypot(*state.acceleration[:2])
        variance = SPEED_SIGMA**2 * self.trust.noise[0] + slip**2
        self.trust.fuse(core, wheel_speed(state, sample.speed, self._lever_arm, variance))

    def constrain(self, core: Core) -> None:
        roll_rate, pitch_rate, yaw_rate = core.state.rate
        sideways, vertical = self.constraint.noise
        variance = (
            sideways * (SIDEWAYS_SIGMA**2 + SLIDE_PER_RATE**2 * (yaw_rate**2 + roll_rate**2)),
            vertical * (VERTICAL_SIGMA**2 + SLIDE_PER_RATE**2 * pitch_rate**2),
        )
        self.constraint.fuse(core, no_sliding(core.state, self._lever_arm, variance))
