"""Where a ROS robot's sensors are mounted: by TF, or failing that, by what the IMU felt."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.rotation import IDENTITY, Array
from fusiond_tools import attitudes

FLU_TO_FRD = np.diag((1.0, -1.0, -1.0))
OPTICAL_TO_FRD = IDENTITY[[2, 0, 1]]
BASES = ("base_link", "base_footprint")
SMOOTHING_S = 1.0  # over this long, a wheel's or a receiver's change of speed stands above its noise


class Frames:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Array, Array]] = {}

    def add(self, message: Any) -> None:
        for each in message.transforms:
            q, shift = each.transform.rotation, each.transform.translation
            turn = rotation.to_matrix((q.w, q.x, q.y, q.z))
            parent = each.header.frame_id.strip("/"), turn, np.array((shift.x, shift.y, shift.z))
            self._parents.setdefault(each.child_frame_id.strip("/"), parent)

    def mounting(self, frame: str) -> tuple[Array, Array] | None:
        """From a frame's axes to forward-right-down, and its place from the robot's base in those."""
        frame, turn, place = frame.strip("/"), IDENTITY, np.zeros(3)
        for _ in range(len(self._parents) + 1):
            if frame.endswith(BASES):
                return FLU_TO_FRD @ turn, FLU_TO_FRD @ place
            if frame not in self._parents:
                break
            frame, step, shift = self._parents[frame]
            turn, place = step @ turn, step @ place + shift
        return None


def felt_mounting(t: Array, gyro: Array, accel: Array, speeds: Array | None) -> Array:
    """ROS's own axes if z is up. Otherwise, of the four ways round that have gravity right, that which feels `speeds`."""
    mean = np.nanmedian(accel, axis=0)
    axis = int(np.abs(mean).argmax())
    if axis == 2 and mean[2] > 0:
        return FLU_TO_FRD
    down = -np.sign(mean[axis]) * IDENTITY[axis]
    forwards = [sign * IDENTITY[other] for other in range(3) if other != axis for sign in (1, -1)]
    ways = [np.array((forward, np.cross(down, forward), down)) for forward in forwards]
    if speeds is None or len(speeds) < 2:
        return ways[0]
    edges = np.arange(t[0], t[-1], SMOOTHING_S)
    felt, turned = (
        np.diff([np.interp(edges, t, np.nancumsum(each * np.gradient(t))) for each in values.T]).T
        for values in (accel - mean, gyro @ down[:, None])
    )
    speed = np.interp(edges, speeds[:, 0], speeds[:, 1])
    expected = np.column_stack((np.diff(speed), turned[:, 0] * (speed[1:] + speed[:-1]) / 2))
    return max(ways, key=lambda way: float(np.sum(felt @ way[:2].T * expected)))


def felt_pose_axes(t: Array, attitude: Array, imu: Sequence[np.ndarray]) -> Array:
    """Of a body's axes and a camera's, those in which the poses turn as the gyro does."""
    step = max(len(t) // max(int(np.ptp(t) / SMOOTHING_S), 1), 1)
    t, attitude = t[::step], attitude[::step]
    seen = attitudes.to_rotvec(attitudes.multiply(attitudes.inverse(attitude[:-1]), attitude[1:]))
    felt = np.diff([np.interp(t, imu[0], np.cumsum(axis * np.gradient(imu[0]))) for axis in imu[1:4]]).T
    return max((FLU_TO_FRD, OPTICAL_TO_FRD), key=lambda axes: float(np.nansum(seen @ axes.T * felt)))
