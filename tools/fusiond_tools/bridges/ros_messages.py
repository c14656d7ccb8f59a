"""The state as ROS 2 messages, by REP 103 and 145."""

from math import nan
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix, NavSatStatus

from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.rotation import Array, in_ros_axes, inverse, rotate, to_matrix, triple
from fusiond.messages import Health, State
from fusiond_drivers.samples import Triple
from fusiond_tools.bridges.odom import Pose, enu, flu


def _put(target: Any, values: tuple[float, ...]) -> None:
    for name, value in zip("wxyz"[-len(values) :], values, strict=True):
        setattr(target, name, float(value))


def _diagonal(*sigmas: float) -> Array:
    return np.diag(np.square(sigmas)).ravel()


def odometry(state: State, pose: Pose, sigmas: Triple, child: str) -> Any:
    assert state.attitude and state.velocity and state.angular_rate and state.sigma_velocity and state.sigma_attitude
    message = Odometry(child_frame_id=child)
    _put(message.pose.pose.position, pose.position)
    _put(message.pose.pose.orientation, pose.attitude)
    _put(message.twist.twist.linear, flu(rotate(inverse(state.attitude), state.velocity)))
    _put(message.twist.twist.angular, flu(state.angular_rate))
    in_body = np.sqrt((to_matrix(state.attitude).T ** 2).dot(np.square(state.sigma_velocity)))
    message.pose.covariance = _diagonal(*enu(sigmas), *enu(state.sigma_attitude))
    message.twist.covariance = _diagonal(*in_body, 0.0, 0.0, 0.0)
    return message


def transform(pose: Pose, child: str) -> Any:
    message = TransformStamped(child_frame_id=child)
    _put(message.transform.translation, pose.position)
    _put(message.transform.rotation, pose.attitude)
    return message


def imu(state: State) -> Any:
    assert state.attitude and state.angular_rate and state.acceleration and state.sigma_attitude
    message = Imu(orientation_covariance=_diagonal(*enu(state.sigma_attitude)))
    _put(message.orientation, in_ros_axes(state.attitude))
    _put(message.angular_velocity, flu(state.angular_rate))
    gravity = rotate(inverse(state.attitude), (0.0, 0.0, STANDARD_GRAVITY))
    _put(message.linear_acceleration, flu(triple(np.subtract(state.acceleration, gravity))))
    return message


def fix(state: State | None, health: Health | None) -> Any:
    """Its altitude is above the ellipsoid, and unknown until a receiver has said where that lies."""
    message = NavSatFix(latitude=nan, longitude=nan, altitude=nan)
    message.status.status = NavSatStatus.STATUS_NO_FIX
    if state and state.valid.global_ and state.sigma_position and state.alt is not None:
        corrected = health and health.fix_type.startswith("rtk")
        message.status.status = NavSatStatus.STATUS_GBAS_FIX if corrected else NavSatStatus.STATUS_FIX
        message.latitude, message.longitude = state.lat, state.lon
        if state.valid.height and state.ellipsoid_height is not None:
            message.altitude = state.ellipsoid_height
        message.position_covariance = _diagonal(*enu(state.sigma_position))
        message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN
    return message


def diagnostics(health: Health | None) -> Any:
    def status(name: str, level: bytes, words: str, **values: object) -> Any:
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        return DiagnosticStatus(
            name=f"fusiond: {name}", hardware_id="fusiond", level=level, message=words, values=pairs
        )

    levels = DiagnosticStatus
    if not health:
        return DiagnosticArray(status=[status("estimate", levels.STALE, "the daemon is silent")])
    troubles = health.doubts + health.warnings
    level = (
        levels.ERROR
        if not health.valid.attitude
        else levels.WARN
        if troubles or not health.valid.position
        else levels.OK
    )
    return DiagnosticArray(status=[
        status("estimate", level, "; ".join([health.mode, *troubles]), valid=health.valid, fix_type=health.fix_type),
        *(
            status(name, levels.WARN if each.reason else levels.OK, each.reason or "in use", rate=f"{each.rate:.1f}", drops=each.drops)
            for name, each in health.sensors.items() if each.status != "unconfigured"
        ),
    ])  # fmt: skip
