"""The models of a camera's pose in a SLAM map of unknown rotation and scale."""

from math import exp

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, State
from fusiond.filter.kernel.steps import Inflate, Steps, TurnMap
from fusiond.filter.kernel.update import Observation
from fusiond.filter.rotation import IDENTITY, Array, Vector, inverse, multiply, rotate, skew, triple
from fusiond_drivers.samples import PoseSample, Quaternion, Triple


def mounted(state: State, camera_to_body: Quaternion) -> Quaternion:
    """The configured rotation, with what has been learned of its error."""
    return multiply(rotation.from_rotvec(state[Block.CAMERA_ROTATION]), camera_to_body)


def camera_to_ned(state: State, camera_to_body: Quaternion, lag: float = 0.0) -> Quaternion:
    """The camera's attitude at the moment of its exposure. `lag` is how long before the state's time it was stamped."""
    since = rotation.from_rotvec(np.multiply(state.rate, -lag - state.scalar(Block.CAMERA_LATENCY)))
    return multiply(multiply(state.attitude, since), mounted(state, camera_to_body))


def camera_attitude(
    state: State, camera_to_map: Quaternion, camera_to_body: Quaternion, variance: float, lag: float = 0.0
) -> Observation:
    half = skew(state[Block.CAMERA_ROTATION] / 2)
    return Observation(
        residual=rotation.difference(
            multiply(state.map_to_ned, camera_to_map), camera_to_ned(state, camera_to_body, lag)
        ),
        jacobian={
            Block.ATTITUDE: IDENTITY,
            Block.MAP_ROTATION: -IDENTITY,
            Block.CAMERA_ROTATION: state.body_to_ned.dot(IDENTITY + half + half.dot(half) * (2 / 3)),
            Block.CAMERA_LATENCY: -state.body_to_ned.dot(state.rate),
        },
        variance=variance,
    )


def camera_in_ned(state: State, lever_arm: Triple, lag: float = 0.0) -> Array:
    behind = state.velocity * (lag + state.scalar(Block.CAMERA_LATENCY))
    position: Array = state.body_to_ned.dot(lever_arm) + state.motion[2] - behind
    return position


def camera_position(
    state: State, from_anchor: Vector, anchor: Vector, lever_arm: Triple, variance: Vector | float, lag: float = 0.0
) -> Observation:
    """`from_anchor` is in the map's axes and units, and `anchor` in the world's.

    The Jacobians are taken at the predicted displacement. At the measured one, noise would shrink the scale.
    """
    predicted = camera_in_ned(state, lever_arm, lag) - anchor
    measured = np.multiply(rotate(state.map_to_ned, triple(from_anchor)), exp(state.scalar(Block.MAP_LOG_SCALE)))
    return Observation(
        residual=measured - predicted,
        jacobian={
            Block.POSITION: IDENTITY,
            Block.ATTITUDE: skew(-state.body_to_ned.dot(lever_arm)),
            Block.MAP_ANCHOR: -IDENTITY,
            Block.MAP_ROTATION: skew(predicted),
            Block.MAP_LOG_SCALE: -predicted,
            Block.CAMERA_LATENCY: -state.velocity,
        },
        variance=variance,
    )


def tie_map_rotation(
    core: View, pose: PoseSample, camera_to_body: Quaternion, variance: float, lag: float = 0.0
) -> Steps:
    """The map is turned as this pose says, and so is as wrong as the camera's attitude is."""
    state = core.state
    map_to_ned = multiply(camera_to_ned(state, camera_to_body, lag), inverse(pose.attitude))
    jacobian = camera_attitude(state, pose.attitude, camera_to_body, variance, lag).jacobian
    yield TurnMap(map_to_ned, {**jacobian, Block.MAP_ROTATION: 0 * IDENTITY})
    yield Inflate(Block.MAP_ROTATION, variance)
