"""The models of a camera's pose in a SLAM map of unknown rotation and scale."""

from math import exp
from typing import NamedTuple

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, Key, State, own
from fusiond.filter.kernel.steps import Inflate, Steps, TurnMap
from fusiond.filter.kernel.update import Observation
from fusiond.filter.rotation import IDENTITY, Array, Vector, inverse, multiply, rotate, skew, triple
from fusiond_drivers.samples import PoseSample, Quaternion, Triple


class Keys(NamedTuple):
    """The blocks of one camera."""

    anchor: Key
    rotation: Key
    bend: Key
    log_scale: Key
    mounting: Key
    latency: Key

    @classmethod
    def of(cls, name: str) -> "Keys":
        of_map = Block.MAP_ANCHOR, Block.MAP_ROTATION, Block.MAP_BEND, Block.MAP_LOG_SCALE
        return cls(*(own(block, name) for block in (*of_map, Block.ROTATION, Block.LATENCY)))


BUILT_IN = Keys.of("vslam")


def mounted(state: State, camera_to_body: Quaternion, keys: Keys = BUILT_IN) -> Quaternion:
    """The configured rotation, with what has been learned of its error."""
    return multiply(rotation.from_rotvec(state[keys.mounting]), camera_to_body)


def camera_to_ned(state: State, camera_to_body: Quaternion, lag: float = 0.0, keys: Keys = BUILT_IN) -> Quaternion:
    """The camera's attitude at the moment of its exposure. `lag` is how long before the state's time it was stamped."""
    since = rotation.from_rotvec(np.multiply(state.rate, -lag - state.scalar(keys.latency)))
    return multiply(multiply(state.attitude, since), mounted(state, camera_to_body, keys))


def camera_attitude(
    state: State,
    camera_to_map: Quaternion,
    camera_to_body: Quaternion,
    variance: float,
    lag: float = 0.0,
    keys: Keys = BUILT_IN,
) -> Observation:
    half = skew(state[keys.mounting] / 2)
    return Observation(
        residual=rotation.difference(
            multiply(state.maps_to_ned[keys.rotation], camera_to_map), camera_to_ned(state, camera_to_body, lag, keys)
        ),
        jacobian={
            Block.ATTITUDE: IDENTITY,
            keys.rotation: -IDENTITY,
            keys.mounting: state.body_to_ned.dot(IDENTITY + half + half.dot(half) * (2 / 3)),
            keys.latency: -state.body_to_ned.dot(state.rate),
        },
        variance=variance,
    )


def camera_in_ned(state: State, lever_arm: Triple, lag: float = 0.0, keys: Keys = BUILT_IN) -> Array:
    behind = state.velocity * (lag + state.scalar(keys.latency))
    position: Array = state.body_to_ned.dot(lever_arm) + state.motion[2] - behind
    return position


def camera_position(
    state: State,
    from_anchor: Vector,
    anchor: Vector,
    lever_arm: Triple,
    variance: Vector | float,
    lag: float = 0.0,
    keys: Keys = BUILT_IN,
) -> Observation:
    """`from_anchor` is in the map's axes and units, and `anchor` in the world's.

    The Jacobians are taken at the predicted displacement. At the measured one, noise would shrink the scale.
    """
    predicted = camera_in_ned(state, lever_arm, lag, keys) - anchor
    measured = np.multiply(
        rotate(state.maps_to_ned[keys.rotation], triple(from_anchor)), exp(state.scalar(keys.log_scale))
    )
    return Observation(
        residual=measured - predicted,
        jacobian={
            Block.POSITION: IDENTITY,
            Block.ATTITUDE: skew(-state.body_to_ned.dot(lever_arm)),
            keys.anchor: -IDENTITY,
            keys.rotation: skew(predicted),
            keys.log_scale: -predicted,
            keys.latency: -state.velocity,
        },
        variance=variance,
    )


def tie_map_rotation(
    core: View, pose: PoseSample, camera_to_body: Quaternion, variance: float, lag: float = 0.0, keys: Keys = BUILT_IN
) -> Steps:
    """The map is turned as this pose says, and so is as wrong as the camera's attitude is."""
    state = core.state
    map_to_ned = multiply(camera_to_ned(state, camera_to_body, lag, keys), inverse(pose.attitude))
    jacobian = camera_attitude(state, pose.attitude, camera_to_body, variance, lag, keys).jacobian
    yield TurnMap(keys.rotation, map_to_ned, {**jacobian, keys.rotation: 0 * IDENTITY})
    yield Inflate(keys.rotation, variance)
