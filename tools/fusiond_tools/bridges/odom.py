"""REP 105's `odom` frame. It drifts but never jumps, so each correction of the estimate goes into `map` instead."""

from math import inf
from typing import NamedTuple

import numpy as np

from fusiond.filter.rotation import NO_ROTATION, ZERO, in_ros_axes, inverse, multiply, rotate, triple
from fusiond.messages import State
from fusiond_drivers.samples import Quaternion, Triple


class Pose(NamedTuple):
    """In ROS's axes."""

    position: Triple
    attitude: Quaternion


def enu(vector: Triple) -> Triple:
    return vector[1], vector[0], -vector[2]


def flu(vector: Triple) -> Triple:
    return vector[0], -vector[1], -vector[2]


class Odom:
    def __init__(self) -> None:
        self.sigma = 0.0  # m: how far it may have drifted
        self._turn = NO_ROTATION  # from the estimate's world to its own
        self._position, self._t = ZERO, inf

    def follow(self, state: State) -> Pose | None:
        """The body in `odom`, which is the state's odometry."""
        if not (state.valid.velocity and state.odometry and state.attitude and state.sigma_velocity):
            return None
        self.sigma += max(state.sigma_velocity) * max(state.t - self._t, 0.0)
        self._t, self._position = state.t, state.odometry.position
        self._turn = multiply(state.odometry.attitude, inverse(state.attitude))
        return Pose(enu(self._position), in_ros_axes(state.odometry.attitude))

    def in_map(self, position: Triple) -> Pose:
        """Where `odom` lies in `map`, if the body that was last followed is at this north, east and down."""
        w, x, y, z = inverse(self._turn)
        return Pose(
            enu(triple(np.subtract(position, rotate(inverse(self._turn), self._position)))), (w, *enu((x, y, z)))
        )
