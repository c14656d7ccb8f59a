"""The mechanisation: the one place where IMU samples become motion. Plain floats, as it runs on every sample."""

from collections.abc import Sequence
from math import cos, hypot, sin
from typing import NamedTuple

from fusiond.filter.rotation import NO_ROTATION, ZERO, inverse, multiply, rotate
from fusiond_drivers.samples import Quaternion, Triple

Motion = tuple[Quaternion, Triple, Triple]  # attitude, velocity, position
AT_REST: Motion = (NO_ROTATION, ZERO, ZERO)


class ImuModel(NamedTuple):
    """A true value is `(reading - bias) * gain`."""

    gyro_bias: Triple = ZERO
    gyro_gain: Triple = (1.0, 1.0, 1.0)
    accel_bias: Triple = ZERO
    accel_gain: Triple = (1.0, 1.0, 1.0)
    gyro_skew: Sequence[float] = ()  # the gain's six cross terms, if it has any

    def correct(self, gyro: Triple, accel: Triple) -> tuple[Triple, Triple]:
        (gx, gy, gz), (kx, ky, kz), (ax, ay, az), (lx, ly, lz), skew = self
        x, y, z = gyro[0] - gx, gyro[1] - gy, gyro[2] - gz
        force = (accel[0] - ax) * lx, (accel[1] - ay) * ly, (accel[2] - az) * lz
        if not skew:
            return (x * kx, y * ky, z * kz), force
        xy, xz, yx, yz, zx, zy = skew
        return (x * kx + y * xy + z * xz, y * ky + x * yx + z * yz, z * kz + x * zx + y * zy), force


def step(motion: Motion, rate: Triple, force: Triple, gravity: float, dt: float) -> Motion:
    """Holds a body rate and a specific force for `dt`. The force acts at the attitude half-way through."""
    attitude, (vn, ve, vd), (north, east, down) = motion
    x, y, z = rate
    speed = hypot(x, y, z)
    k = sin(speed * dt / 4) / speed if speed else 0.0
    half_turn = (cos(speed * dt / 4), k * x, k * y, k * z)
    midway = multiply(attitude, half_turn)
    an, ae, ad = rotate(midway, force)
    dn, de, dd = an * dt, ae * dt, (ad + gravity) * dt
    return (
        multiply(midway, half_turn),
        (vn + dn, ve + de, vd + dd),
        (north + (vn + dn / 2) * dt, east + (ve + de / 2) * dt, down + (vd + dd / 2) * dt),
    )


def carry(motion: Motion, start: Motion, end: Motion, gravity: float, dt: float) -> Motion:
    """Applies to `motion` the samples that took a weightless integration from `start` to `end`, in constant time."""
    attitude, (vn, ve, vd), (north, east, down) = motion
    start_attitude, (vx, vy, vz), (px, py, pz) = start
    end_attitude, (ux, uy, uz), (qx, qy, qz) = end
    to_world = multiply(attitude, inverse(start_attitude))
    dvn, dve, dvd = rotate(to_world, (ux - vx, uy - vy, uz - vz))
    dn, de, dd = rotate(to_world, (qx - px - vx * dt, qy - py - vy * dt, qz - pz - vz * dt))
    return (
        multiply(to_world, end_attitude),
        (vn + dvn, ve + dve, vd + dvd + gravity * dt),
        (north + vn * dt + dn, east + ve * dt + de, down + (vd + gravity * dt / 2) * dt + dd),
    )
