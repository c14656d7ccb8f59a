"""Carries every hypothesis over one tick, and back to the moment of a measurement within it."""

from math import hypot

import numpy as np

from fusiond.filter import earth, rotation
from fusiond.filter.kernel import batch
from fusiond.filter.kernel.batch import DOWN, skew, times, transposed
from fusiond.filter.kernel.preintegration import Increment, Moment
from fusiond.filter.kernel.stack import ATTITUDE, NAVIGATION, POSITION, VELOCITY, Stack, Variable
from fusiond.filter.kernel.strapdown import ImuModel
from fusiond.filter.kernel.vibration import ACCEL, GYRO
from fusiond.filter.rotation import IDENTITY, Array, triple

PLANE_RADIUS_M = 200.0  # within it, the globe's curvature distorts a position by under a centimetre
# The IMU's errors follow the navigation states in this order. A filter may stop before the last ones.
IMU_ERRORS = ("gyro_bias", "accel_bias", "gyro_scale", "accel_scale", "gyro_skew")


def imu_errors(stack: Stack) -> slice:
    return slice(
        NAVIGATION.stop, max(stack.variables[each].where.stop for each in IMU_ERRORS if each in stack.variables)
    )


def imu_model(errors: Array) -> ImuModel:
    values = errors.tolist()
    gains = [1 + each for each in values[6:12] or [0.0] * 6]
    return ImuModel(triple(values[:3]), triple(gains[:3]), triple(values[3:6]), triple(gains[3:]), values[12:])


def _sensitivity(rate: list[float], force: list[float]) -> Array:
    """How the corrected rate and force depend on the IMU's errors."""
    x, y, z = rate
    matrix = np.zeros((6, 18))
    matrix[:, :6], matrix[:, 6:12] = -np.eye(6), np.diag(rate + force)
    matrix[GYRO, 12:] = (y, z, 0, 0, 0, 0), (0, 0, x, z, 0, 0), (0, 0, 0, 0, x, y)
    return matrix


def predict(stack: Stack, felt: Increment, reference: Array, psd: Array) -> Array:
    """`reference` has the IMU's errors that were taken out of `felt`. It returns the navigation states' transition."""
    dt, count = felt.dt, NAVIGATION.stop + len(reference)
    angle = np.array(rotation.to_rotvec(rotation.from_matrix(felt.turn)))
    half_turn = rotation.to_matrix(rotation.from_rotvec(angle / 2))
    stack.mean_rate, stack.mean_force = angle / dt, felt.velocity @ half_turn / dt
    midway = stack.attitude @ half_turn
    sensitivity = _sensitivity(stack.mean_rate.tolist(), stack.mean_force.tolist())[:, : len(reference)] * dt

    gained = stack.attitude @ felt.velocity
    tilting, turning = -skew(gained), midway @ sensitivity[GYRO]
    pushing = midway @ sensitivity[ACCEL] + tilting @ turning / 2
    own = stack.values[:, NAVIGATION.stop : count] - reference
    pushed, fallen = times(pushing, own), DOWN * (stack.gravity * dt)
    travelled = stack.attitude @ felt.travel
    stack[POSITION][:] += (stack[VELOCITY] + (pushed + fallen) / 2) * dt + travelled
    stack.acceleration = (gained + pushed + fallen) / dt
    stack[VELOCITY][:] += stack.acceleration * dt
    stack.rotations[ATTITUDE] = batch.from_rotvec(times(turning, own)) @ stack.attitude @ felt.turn

    position, velocity, attitude = POSITION.where, VELOCITY.where, ATTITUDE.where
    rows = np.zeros((len(stack), NAVIGATION.stop, count))
    rows[:, :, NAVIGATION] = np.eye(NAVIGATION.stop)
    rows[:, position, velocity] = IDENTITY * dt
    rows[:, position, attitude], rows[:, velocity, attitude] = -skew(travelled), tilting
    rows[:, :, NAVIGATION.stop :] = np.concatenate((pushing * (dt / 2), pushing, turning), 1)
    covariance = stack.covariance
    moved = rows @ covariance[:, :count]
    moved[:, :, NAVIGATION] = moved[:, :, :count] @ transposed(rows)
    covariance[:, NAVIGATION], covariance[:, :, NAVIGATION] = moved, transposed(moved)
    covariance[:, attitude, attitude] += midway * (psd[GYRO] * dt) @ transposed(midway)
    covariance[:, velocity, velocity] += midway * (psd[ACCEL] * dt) @ transposed(midway)
    for total, rate in stack.integrals:
        where = slice(total.where.start, total.where.start + rate.size)
        stack.values[:, where] += stack[rate] * dt
        for index in np.flatnonzero(stack.variance(rate).any(1)).tolist():  # in most hypotheses, the fault is closed
            covariance[index, where] += covariance[index, rate.where] * dt
            covariance[index, :, where] += covariance[index, :, rate.where] * dt
    _follow_globe(stack, dt)
    return rows


def _follow_globe(stack: Stack, dt: float) -> None:
    if not (plane := stack.plane):
        return
    position, velocity = (rotation.triple(stack[each][stack.leader]) for each in (POSITION, VELOCITY))
    if hypot(position[0] - plane.position[0], position[1] - plane.position[1]) > PLANE_RADIUS_M:
        stack.use_plane(plane.moved_to(position))
    if not (stack.rotating_earth and stack.oriented):
        return
    spin, transport = np.array(earth.earth_rate(plane.lat)), earth.transport_rate(plane.lat, velocity)
    stack.rotations[ATTITUDE] = rotation.to_matrix(rotation.from_rotvec((spin + transport) * -dt)) @ stack.attitude
    stack[VELOCITY][:] += stack[VELOCITY] @ rotation.skew((2 * spin + transport) * dt)


class Instant:
    """Each hypothesis as it was when a sensor measured. Jacobians are with respect to the states as they are now."""

    def __init__(self, stack: Stack, moment: Moment) -> None:
        self.t, self.rate, since = moment
        self.since, self._age = since, since.dt
        self.attitude = stack.attitude @ since.turn.T
        self._weightless = stack[VELOCITY] - DOWN * (stack.gravity * since.dt)
        self.gained = self.attitude @ since.velocity  # by the specific force, since then
        self.velocity = self._weightless - self.gained
        mean_velocity = self.velocity + DOWN * (stack.gravity * since.dt / 2)
        self.position = stack[POSITION] - mean_velocity * since.dt - self.attitude @ since.travel

    def point(self, lever_arm: Array, lag: Array) -> tuple[Array, Array, dict[Variable, Array | float]]:
        """Where a point of the body was, `lag` seconds earlier still; its velocity; and the Jacobian of the first."""
        arm, swing = times(self.attitude, lever_arm), times(self.attitude, lever_arm @ skew(-self.rate))
        velocity = self.velocity + swing
        by_velocity = IDENTITY * -(lag[:, :, None] + self._age)
        by_attitude = skew(swing * lag - arm - self.gained * (lag + self._age / 2))
        place = self.position + arm - velocity * lag
        return place, velocity, {POSITION: IDENTITY, VELOCITY: by_velocity, ATTITUDE: by_attitude}

    def in_body(self, vector: Array) -> tuple[Array, Array]:
        """A vector of the world in the body's axes, and its Jacobian by the attitude."""
        ned_to_body = transposed(self.attitude)
        return times(ned_to_body, vector), ned_to_body @ skew(vector)

    def body_velocity(self, lever_arm: Array, body_to_sensor: Array) -> tuple[Array, dict[Variable, Array | float]]:
        """Of a point of the body, in a sensor's axes."""
        ned_to_sensor = body_to_sensor @ transposed(self.attitude)
        velocity = times(ned_to_sensor, self.velocity) + body_to_sensor @ rotation.cross(self.rate, lever_arm)
        return velocity, {VELOCITY: ned_to_sensor, ATTITUDE: ned_to_sensor @ skew(self._weightless)}
