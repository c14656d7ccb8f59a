"""Rotations. Quaternions are Hamilton `w, x, y, z` tuples: at this size, plain floats beat numpy."""

from collections.abc import Sequence
from math import asin, atan2, copysign, cos, degrees, hypot, pi, sin, sqrt

import numpy as np
from numpy.typing import NDArray

from fusiond_drivers.samples import Quaternion, Triple

Array = NDArray[np.float64]
Vector = Array | Sequence[float]

IDENTITY = np.eye(3)
NO_ROTATION: Quaternion = (1.0, 0.0, 0.0, 0.0)
ZERO: Triple = (0.0, 0.0, 0.0)


def triple(vector: Vector) -> Triple:
    x, y, z = vector.tolist() if isinstance(vector, np.ndarray) else vector
    return x, y, z


def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    aw, ax, ay, az = a
    bw, bx, by, bz = b
    return (
        aw * bw - ax * bx - ay * by - az * bz,
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
    )


def inverse(q: Quaternion) -> Quaternion:
    return q[0], -q[1], -q[2], -q[3]


def normalised(q: Quaternion) -> Quaternion:
    w, x, y, z = q
    norm = hypot(w, x, y, z)
    return w / norm, x / norm, y / norm, z / norm


def rotate(q: Quaternion, vector: Triple) -> Triple:
    w, x, y, z = q
    a, b, c = vector
    tx, ty, tz = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return a + w * tx + y * tz - z * ty, b + w * ty + z * tx - x * tz, c + w * tz + x * ty - y * tx


def from_rotvec(vector: Vector) -> Quaternion:
    x, y, z = vector.tolist() if isinstance(vector, np.ndarray) else vector
    angle = hypot(x, y, z)
    k = sin(angle / 2) / angle if angle else 0.5
    return cos(angle / 2), k * x, k * y, k * z


def to_rotvec(q: Quaternion) -> Triple:
    w, x, y, z = q
    sine = hypot(x, y, z)
    k = 2 * atan2(sine, abs(w)) / sine if sine else 2.0
    if w < 0:
        k = -k
    return k * x, k * y, k * z


def turned(q: Quaternion, rotvec: Vector) -> Quaternion:
    """`q` after a further rotation about world axes."""
    return normalised(multiply(from_rotvec(rotvec), q))


def difference(a: Quaternion, b: Quaternion) -> Triple:
    """The world rotation vector that turns `b` into `a`."""
    return to_rotvec(multiply(a, inverse(b)))


def to_matrix(q: Quaternion) -> Array:
    w, x, y, z = q
    return np.array((
        1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y),
        2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x),
        2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y),
    )).reshape(3, 3)  # fmt: skip


def from_matrix(m: Array) -> Quaternion:
    # Each row is the quaternion times one of its components; the largest is the best conditioned.
    rows = (
        (1 + m[0, 0] + m[1, 1] + m[2, 2], m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]),
        (m[2, 1] - m[1, 2], 1 + m[0, 0] - m[1, 1] - m[2, 2], m[0, 1] + m[1, 0], m[0, 2] + m[2, 0]),
        (m[0, 2] - m[2, 0], m[0, 1] + m[1, 0], 1 - m[0, 0] + m[1, 1] - m[2, 2], m[1, 2] + m[2, 1]),
        (m[1, 0] - m[0, 1], m[0, 2] + m[2, 0], m[1, 2] + m[2, 1], 1 - m[0, 0] - m[1, 1] + m[2, 2]),
    )
    w, x, y, z = map(float, rows[max(range(4), key=lambda i: rows[i][i])])
    return normalised((w, x, y, z) if w >= 0 else (-w, -x, -y, -z))


def from_euler(roll: float, pitch: float, yaw: float) -> Quaternion:
    return multiply(from_rotvec((0, 0, yaw)), multiply(from_rotvec((0, pitch, 0)), from_rotvec((roll, 0, 0))))


def to_euler(q: Quaternion) -> Triple:
    """Roll, pitch and yaw."""
    w, x, y, z = q
    return (
        atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)),
        asin(max(-1.0, min(1.0, 2 * (w * y - x * z)))),
        atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)),
    )


def in_degrees(q: Quaternion) -> str:
    """As a configuration has it, to a degree."""
    roll, pitch, yaw = to_euler(q)
    if cos(pitch) < 0.02:  # roll and yaw are then one turn, which the y axis shows
        ahead, right, _ = rotate(q, (0.0, 1.0, 0.0))
        roll, pitch, yaw = 0.0, copysign(pi / 2, pitch), atan2(-ahead, right)
    return "{{roll: {}, pitch: {}, yaw: {}}}".format(*(round(degrees(angle)) for angle in (roll, pitch, yaw)))


def in_ros_axes(q: Quaternion) -> Quaternion:
    """Between forward-right-down in north-east-down and forward-left-up in east-north-up, either way."""
    w, x, y, z = q
    return (w + z) / sqrt(2), (x + y) / sqrt(2), (x - y) / sqrt(2), (w - z) / sqrt(2)


def level(specific_force: Vector) -> Quaternion:
    """The attitude with no yaw at which an accelerometer at rest reads this."""
    x, y, z = triple(specific_force)
    return from_euler(atan2(-y, -z), atan2(x, sqrt(y * y + z * z)), 0.0)


def skew(vector: Vector) -> Array:
    """`skew(a) @ b` is the cross product of `a` and `b`."""
    x, y, z = vector.tolist() if isinstance(vector, np.ndarray) else vector
    return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)


def cross(a: Vector, b: Vector) -> Triple:
    (ax, ay, az), (bx, by, bz) = triple(a), triple(b)
    return ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx


def norm(vector: Vector) -> float:
    return hypot(*(vector.tolist() if isinstance(vector, np.ndarray) else vector))


def wrap(angle: float) -> float:
    return (angle + pi) % (2 * pi) - pi
