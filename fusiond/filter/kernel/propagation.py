"""How errors grow over one covariance step, which spans many IMU samples."""

import numpy as np

from fusiond.filter.kernel.state import ATTITUDE, POSITION, VELOCITY, Block, Layout
from fusiond.filter.rotation import IDENTITY, Array, Vector, skew


def transition(
    layout: Layout, body_to_ned: Array, rate: Vector, force: Vector, gained: Vector, travelled: Vector, dt: float
) -> Array:
    """The rows of the transition matrix for position, velocity and attitude, over `layout.inertial`.

    `body_to_ned`, `rate` and `force` are means over the step. `gained` and `travelled` are the first and second
    integrals of the specific force, in the world.
    """
    slices = layout.slices
    rows = np.eye(9, layout.inertial.stop)
    summed = body_to_ned * dt
    turning, pushing = np.zeros((2, 3, layout.inertial.stop))
    turning[:, slices[Block.GYRO_BIAS]] = pushing[:, slices[Block.ACCEL_BIAS]] = -summed
    if Block.GYRO_SCALE in slices:
        turning[:, slices[Block.GYRO_SCALE]] = summed * rate
        pushing[:, slices[Block.ACCEL_SCALE]] = summed * force
    if where := slices.get(Block.GYRO_SKEW):
        x, y, z = rate
        turning[:, where] = summed.dot(((y, z, 0, 0, 0, 0), (0, 0, x, z, 0, 0), (0, 0, 0, 0, x, y)))
    tilting = -skew(gained)
    pushing += tilting.dot(turning) * 0.5
    rows[ATTITUDE] += turning
    rows[VELOCITY] += pushing
    rows[POSITION] += pushing * (dt / 2)
    rows[VELOCITY, ATTITUDE] = tilting
    rows[POSITION, ATTITUDE] = -skew(travelled)
    rows[POSITION, VELOCITY] = IDENTITY * dt
    return rows


def add_imu_noise(covariance: Array, body_to_ned: Array, gyro_psd: Array, accel_psd: Array, dt: float) -> None:
    """White noise of the given power spectral densities, on each body axis."""
    covariance[ATTITUDE, ATTITUDE] += (body_to_ned * (gyro_psd * dt)).dot(body_to_ned.T)
    velocity = (body_to_ned * (accel_psd * dt)).dot(body_to_ned.T)
    coupling = velocity * (dt / 2)
    covariance[VELOCITY, VELOCITY] += velocity
    covariance[POSITION, VELOCITY] += coupling
    covariance[VELOCITY, POSITION] += coupling
    covariance[POSITION, POSITION] += velocity * (dt * dt / 3)
