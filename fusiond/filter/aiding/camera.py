"""The models of a camera's pose in a SLAM map of unknown rotation and scale."""

from math import exp

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.core import Core
from fusiond.filter.rotation import IDENTITY, Array, Vector, inverse, multiply, rotate, skew, triple
from fusiond.filter.state import Block, State
from fusiond.filter.update import Observation
from fusiond_drivers.samples import PoseSample, Quaternion, Triple

UNKNOWN_ROTATION_SIGMA = 1.0  # rad


def camera_to_ned(state: State, camera_to_body: Quaternion) -> Quaternion:
    """The camera's attitude at the moment of its exposure."""
    correction = state[Block.CAMERA_ROTATION] - np.multiply(state.rate, state.scalar(Block.CAMERA_LATENCY))
    return multiply(multiply(state.attitude, rotation.from_rotvec(correction)), camera_to_body)


def camera_attitude(
    state: State, camera_to_map: Quaternion, camera_to_body: Quaternion, variance: float
) -> Observation:
    return Observation(
        residual=rotation.difference(multiply(state.map_to_ned, camera_to_map), camera_to_ned(state, camera_to_body)),
        jacobian={
            Block.ATTITUDE: IDENTITY,
            Block.MAP_ROTATION: -IDENTITY,
            Block.CAMERA_ROTATION: state.body_to_ned,
            Block.CAMERA_LATENCY: -state.body_to_ned.dot(state.rate),
        },
        variance=variance,
    )


def camera_in_ned(state: State, lever_arm: Triple) -> Array:
    behind = state.velocity * state.scalar(Block.CAMERA_LATENCY)
    position: Array = state.body_to_ned.dot(lever_arm) + state.motion[2] - behind
    return position


def camera_position(
    state: State, from_anchor: Vector, anchor: Vector, lever_arm: Triple, variance: Vector | float
) -> Observation:
    """`from_anchor` is in the map's axes and units, and `anchor` in the world's.

    The Jacobians are taken at the predicted displacement. At the measured one, noise would shrink the scale.
    """
    predicted = camera_in_ned(state, lever_arm) - anchor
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


def tie_map_rotation(core: Core, pose: PoseSample, camera_to_body: Quaternion, variance: float) -> None:
    core.restart(Block.MAP_ROTATION, 0.0, UNKNOWN_ROTATION_SIGMA)
    core.state.map_to_ned = multiply(camera_to_ned(core.state, camera_to_body), inverse(pose.attitude))
    core.fuse(camera_attitude(core.state, pose.attitude, camera_to_body, variance))
