"""REP 105's `odom` frame. It drifts but never jumps, so each correction of the estimate goes into `map` instead."""

from math import atan2, inf
from typing import NamedTuple

import numpy as np

from fusiond.filter.rotation import NO_ROTATION, ZERO, from_euler, in_ros_axes, inverse, multiply, rotate, triple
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
        self._position, self._attitude, self._t = ZERO, NO_ROTATION, inf  # of the body that was last followed
        self._seq, self._restarted = 0, False
        self._carried: tuple[Quaternion, Triple] = NO_ROTATION, ZERO  # from the daemon's odometry to its own

    def follow(self, state: State) -> Pose | None:
        """The body in `odom`, which is the state's odometry, carried on through a restart of the daemon."""
        self._restarted |= state.seq < self._seq and self._t < inf
        self._seq = state.seq
        if not (state.valid.velocity and state.odometry and state.attitude and state.sigma_velocity):
            return None
        self.sigma += max(state.sigma_velocity) * max(state.t - self._t, 0.0)
        position, attitude = state.odometry.position, state.odometry.attitude
        if self._restarted:  # the daemon's odometry has begun again at zero
            w, _, _, z = multiply(self._attitude, inverse(attitude))
            turn = from_euler(0.0, 0.0, 2 * atan2(z, w))
            self._carried, self._restarted = (turn, triple(np.subtract(self._position, rotate(turn, position)))), False
        turn, shift = self._carried
        self._t, self._position = state.t, triple(np.add(shift, rotate(turn, position)))
        self._attitude = multiply(turn, attitude)
        self._turn = multiply(self._attitude, inverse(state.attitude))
        return Pose(enu(self._position), in_ros_axes(self._attitude))

    def in_map(self, position: Triple) -> Pose:
        """Where `odom` lies in `map`, if the body that was last followed is at this north, east and down."""
        w, x, y, z = inverse(self._turn)
        return Pose(
            enu(triple(np.subtract(position, rotate(inverse(self._turn), self._position)))), (w, *enu((x, y, z)))
        )
