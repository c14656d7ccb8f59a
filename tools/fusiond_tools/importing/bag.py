"""A ROS 1 or ROS 2 bag. Its bodies are forward-left-up, and its world is east-north-up."""

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.importing import bag_files
from fusiond_tools.importing.frames import Frames, felt_mounting, felt_pose_axes
from fusiond_tools.importing.log import Choices, Log

MEND = "Record a sensor_msgs/Imu topic, with gravity left in its acceleration, at 25 Hz or more."
MOST_TRANSFORMS = 2000  # messages of /tf: a fixed joint has been published by then
OTHER_CLOCK_S = 2.0  # stamps that lie this far from the IMU's, for the same time of recording, are on another clock
SAME_EPOCH_S = 0.05
GAUSS_A_TESLA = 1e4
ENU_TO_NED = (0.0, sqrt(0.5), sqrt(0.5), 0.0)
ESTIMATED = re.compile("filter|ekf|fused|local_position|global_position/(global|local)")
NO_WHEEL = re.compile("gps|gnss|truth")
VISUAL = re.compile("slam|vio|vins|lio|loam|visual|vision|camera|zed|t265|orb|svo|rtabmap|laser|lidar")
NO_POSE = re.compile("truth|goal|setpoint|initial|target|detect|marker|tag")
FIX_VELOCITY = re.compile("/(vel|fix_velocity|gps_vel)$")


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _wxyz(q: Any) -> tuple[float, float, float, float]:
    return q.w, q.x, q.y, q.z


def _pose(pose: Any) -> tuple[float, ...]:
    return *_xyz(pose.position), *_wxyz(pose.orientation)


def _fix(message: Any) -> tuple[float, ...]:
    east, north, up = (message.position_covariance[::4] if message.position_covariance_type else np.zeros(3)).tolist()
    sigmas = (sqrt(variance) if variance > 0 else nan for variance in ((east + north) / 2, up))
    return message.status.status, message.latitude, message.longitude, message.altitude, *sigmas


ROW_OF: dict[str, Callable[[Any], tuple[float, ...]]] = {
    "Imu": lambda m: (*_xyz(m.angular_velocity), *_xyz(m.linear_acceleration)),
    "NavSatFix": _fix,
    "MagneticField": lambda m: _xyz(m.magnetic_field),
    "FluidPressure": lambda m: (m.fluid_pressure,),
    "Odometry": lambda m: (m.twist.twist.linear.x, *_pose(m.pose.pose)),
    "PoseStamped": lambda m: _pose(m.pose),
    "PoseWithCovarianceStamped": lambda m: _pose(m.pose.pose),
    "TwistStamped": lambda m: _xyz(m.twist.linear),
    "TwistWithCovarianceStamped": lambda m: _xyz(m.twist.twist.linear),
}


@dataclass
class _Topic:
    kind: str
    frame: str
    width: int
    child: str = ""  # the frame whose pose it gives, where the message says
    values: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def rows(self) -> Array:
        """The stamp, the time of recording, and the values."""
        return np.frombuffer(self.values).reshape(-1, self.width)


class _Bag:
    def __init__(self, path: Path, choices: Choices) -> None:
        self.log, self.frames, self._choices = Log("ROS bag", MEND), Frames(), choices
        self.topics: dict[str, _Topic] = {}
        self._transforms, self._offset = 0, 0.0
        for name, kind, t, message in bag_files.messages(path, self._wanted, self.log.losses):
            if kind not in ROW_OF:
                self._transforms += 1
                self.frames.add(message)
                continue
            row, header = ROW_OF[kind](message), message.header
            if name not in self.topics:
                self.topics[name] = _Topic(kind, header.frame_id, len(row) + 2, getattr(message, "child_frame_id", ""))
            self.topics[name].values.extend((header.stamp.sec + header.stamp.nanosec * 1e-9, t, *row))

    def _wanted(self, topic: str, kind: str) -> bool:
        if kind in ("TFMessage", "tfMessage"):
            return topic.endswith("static") or self._transforms < MOST_TRANSFORMS
        return kind in ROW_OF

    def choose(self, table: str, kinds: str, likely: Callable[[str], object] = bool) -> _Topic | None:
        """By default the fastest of the likely ones."""
        names = [name for name, topic in self.topics.items() if topic.kind in kinds.split()]
        names = [name for name in names if likely(name) or name == self._choices.get(table)]
        names.sort(key=lambda name: -len(self.topics[name].rows))
        return self.topics.get(self.log.choose(table, names, self._choices) or "")

    def set_clock(self, imu: _Topic) -> None:
        stamps, recorded = imu.rows[:, :2].T
        self._offset = float(np.median(recorded - stamps)) if np.ptp(stamps) else 0.0
        self.log.set_date(float(recorded[0]))

    def times(self, topic: _Topic) -> Array:
        stamps, recorded = topic.rows[:, :2].T
        if np.ptp(stamps) and abs(np.median(recorded - stamps) - self._offset) < OTHER_CLOCK_S:
            return np.asarray(stamps)
        self.log.notes.append(
            f"a {topic.kind} topic has no stamps on the IMU's clock, so its times of recording are used"
        )
        return np.asarray(recorded - self._offset)

    def fixes(self, topic: _Topic) -> None:
        usable = topic.rows[:, 2] >= 0
        t, (lat, lon, alt, *sigmas) = self.times(topic)[usable], topic.rows[usable, 3:].T
        velocity, unknown = np.full((len(t), 3), nan), np.full(len(t), nan)
        twist = self.choose("velocity", "TwistStamped TwistWithCovarianceStamped", FIX_VELOCITY.search)
        if twist and len(when := self.times(twist)) > 1:
            nearest = np.searchsorted((when[1:] + when[:-1]) / 2, t)
            same = abs(when[nearest] - t) < SAME_EPOCH_S
            velocity[same] = attitudes.rotate(ENU_TO_NED, twist.rows[nearest[same], 2:])
            if not twist.rows[:, 4].any():  # an NMEA driver has no rate of climb, and says zero
                velocity[:, 2] = nan
        self.log.tables["gnss"] = [t, lat, lon, alt, *velocity.T, *sigmas, unknown, unknown, unknown]
        self.log.notes.append("gnss: ROS has heights above the ellipsoid, and they are left so")

    def inertial(self, imu: _Topic) -> tuple[Array, Array]:
        """Its mounting and its place."""
        t, gyro, accel = self.times(imu), imu.rows[:, 2:5], imu.rows[:, 5:]
        if not (mounting := self.frames.mounting(imu.frame)):
            tables = self.log.tables
            speeds = np.column_stack(tables["wheel"]) if "wheel" in tables else None
            mounting = felt_mounting(t, gyro, accel, speeds), np.zeros(3)
            turn = rotation.in_degrees(rotation.from_matrix(mounting[0]))
            self.log.notes.append(
                f"imu: no TF ties {imu.frame} to base_link; going by what it felt, it was turned by {turn}"
            )
        for values in (gyro, accel):
            values[:] = values @ mounting[0].T
        self.log.tables["imu"] = [t, *gyro.T, *accel.T]
        return mounting

    def poses(self, imu_place: Array) -> None:
        """ROS has no counter of resets, so the filter has to find a new map itself."""
        topic = self.choose(
            "vslam",
            "Odometry PoseStamped PoseWithCovarianceStamped",
            lambda name: VISUAL.search(name) and not (NO_POSE.search(name) or ESTIMATED.search(name)),
        )
        if not topic:
            return
        t, poses = self.times(topic), topic.rows[:, -7:]
        if not (mounting := self.frames.mounting(topic.child)):
            mounting = felt_pose_axes(t, poses[:, 3:], self.log.tables["imu"]), imu_place
            turn = rotation.in_degrees(rotation.from_matrix(mounting[0]))
            self.log.notes.append(
                f"vslam: no TF ties the poses to base_link; going by their turns, their rotation is {turn}"
            )
        self.log.set_poses(t, poses, 0 * t, rotation.from_matrix(mounting[0]), mounting[1] - imu_place)

    def reference(self) -> None:
        if odometry := self.choose("reference", "Odometry", ESTIMATED.search):
            attitude = np.column_stack(rotation.in_ros_axes(tuple(odometry.rows[:, -4:].T)))
            fixes = self.choose("place", "NavSatFix", ESTIMATED.search)
            places = np.column_stack((self.times(fixes), fixes.rows[:, 3:6])) if fixes else None
            self.log.set_reference("the robot's own estimate", self.times(odometry), attitude, places)


def read(path: Path, choices: Choices) -> Log:
    bag = _Bag(path, choices)
    log = bag.log
    log.facts["platform"] = "uav" if any("mavros" in name for name in bag.topics) else "rover"
    if imu := bag.choose("imu", "Imu"):
        bag.set_clock(imu)
    if wheel := bag.choose(
        "wheel", "Odometry", lambda name: not (ESTIMATED.search(name) or VISUAL.search(name) or NO_WHEEL.search(name))
    ):
        log.tables["wheel"] = [bag.times(wheel), wheel.rows[:, 2]]
    if fixes := bag.choose("gnss", "NavSatFix", lambda name: not ESTIMATED.search(name)):
        bag.fixes(fixes)
    if not imu:
        return log
    turn, place = bag.inertial(imu)
    log.facts["wheel_lever_arm"] = (np.round(-place, 3) + 0.0).tolist()
    if fixes and (antenna := bag.frames.mounting(fixes.frame)):
        log.facts["gnss_lever_arm"] = (np.round(antenna[1] - place, 3) + 0.0).tolist()
    if mag := bag.choose("mag", "MagneticField"):
        field_turn, _ = bag.frames.mounting(mag.frame) or (turn, place)
        in_tesla = np.median(np.linalg.norm(mag.rows[:, 2:], axis=1)) < 0.01  # some drivers publish gauss
        log.tables["mag"] = [bag.times(mag), *(field_turn @ mag.rows[:, 2:].T * (GAUSS_A_TESLA if in_tesla else 1.0))]
    if baro := bag.choose("baro", "FluidPressure", lambda name: "diff" not in name):
        log.tables["baro"] = [bag.times(baro), baro.rows[:, 2]]
    bag.poses(place)
    bag.reference()
    return log
