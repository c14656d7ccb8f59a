"""Reads a TUM or KITTI trajectory file as poses."""

from math import isfinite
from pathlib import Path

import numpy as np

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.filter import rotation
from fusiond_drivers.streams import PoseMessage

TUM_COLUMNS, KITTI_COLUMNS = 8, 12


def read(path: Path, fps: float) -> list[PoseMessage]:
    """KITTI's rows have no time, and are spaced by `fps`."""
    poses: list[PoseMessage] = []
    for number, line in enumerate(read_lines(path), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            v = [float(word) for word in words]
        except ValueError:
            v = []
        if len(v) not in (TUM_COLUMNS, KITTI_COLUMNS) or not isfinite(sum(v)):
            raise InputError(f"{path}, line {number}: expected TUM's 8 numbers (t x y z qx qy qz qw) or KITTI's 12")
        if len(v) == TUM_COLUMNS:
            pose = PoseMessage(v[0], position=(v[1], v[2], v[3]), attitude=(v[7], v[4], v[5], v[6]))
        else:
            matrix = np.reshape(v, (3, 4))
            pose = PoseMessage(
                len(poses) / fps, position=rotation.triple(matrix[:, 3]), attitude=rotation.from_matrix(matrix[:, :3])
            )
        if pose.t > 1e11 or (poses and pose.t < poses[-1].t):
            raise InputError(f"{path}, line {number}: times must be in seconds, and rise")
        poses.append(pose)
    if not poses:
        raise InputError(f"{path} holds no poses")
    return poses
