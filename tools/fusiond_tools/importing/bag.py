"""A ROS 1 or ROS 2 bag. Its bodies are forward-left-up, and its world is east-north-up."""

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from fusiond.errors import InputError
from fusiond.filter import rotation
from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.rotation import Array
from fusiond.storage import units
from fusiond_tools import attitudes, navsat
from fusiond_tools.importing import bag_files
from fusiond_tools.importing import stamps as stamping
from fusiond_tools.importing.frames import Frames, felt_mounting, felt_pose_axes
from fusiond_tools.importing.log import Choices, Log, liveliness, nearest_rows

MEND = "Record a sensor_msgs/Imu topic, with gravity left in its acceleration, at 25 Hz or more."
MOST_TRANSFORMS = 2000  # messages of /tf: a fixed joint has been published by then
OTHER_CLOCK_S = 2.0  # stamps that lie this far from the IMU's, for the same time of recording, are on another clock
GYRO, ACCEL = slice(2, 5), slice(5, 8)
FORCE_SAMPLES = 10  # averaged, so that vibration does not add to the force's size
GRAVITY_TOLERANCE = 0.3  # of gravity: the force on any vehicle is this near it for most of a run
LEAST_WITH_GRAVITY = 0.25  # of the run: with less, the driver has taken gravity out
STANDING_M = 0.5  # the pose of a robot that stands wanders less
SAME_EPOCH_S = 0.05
WARNING_LEVELS = {4, 8, 16, 30, 40, 50}  # of /rosout: ROS 1's, and ROS 2's
ENU_TO_NED = (0.0, sqrt(0.5), sqrt(0.5), 0.0)
OURS = re.compile("(^|/)fusiond/")
ESTIMATED = re.compile(
    "filter|ekf|ukf|fused|combined|local_position|global_position/(global|local)|odom(etry)?[/_](local|global|map)"
)
WHEELS = re.compile("wheel|encoder|diff_?drive|ackermann|controller|vesc|^/?odom$")
NO_WHEEL = re.compile("gps|gnss|truth")
VISUAL = re.compile(
    "slam|vio|vins|lio|loam|visual|vision|camera|zed|t265|orb|svo|rtabmap|laser|lidar|kiss|icp|rf2o|scan"
)
NO_POSE = re.compile("truth|goal|setpoint|initial|target|detect|marker|tag")
FIX_VELOCITY = re.compile("/(vel|fix_velocity|gps_vel)$")


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _measured(vector: Any, covariance: Any) -> tuple[float, float, float]:
    """Some drivers mark a vector as not measured and fill it all the same."""
    return (nan, nan, nan) if covariance[0] == -1 and not any(_xyz(vector)) else _xyz(vector)


def _wxyz(q: Any) -> tuple[float, float, float, float]:
    return q.w, q.x, q.y, q.z


def _pose(pose: Any) -> tuple[float, ...]:
    return *_xyz(pose.position), *_wxyz(pose.orientation)


def _fix(message: Any) -> tuple[float, ...]:
    stated = (each or nan for each in navsat.accuracy(message))
    return message.status.status, message.latitude, message.longitude, message.altitude, *stated


ROW_OF: dict[str, Callable[[Any], tuple[float, ...]]] = {
    "Imu": lambda m: (
        *_measured(m.angular_velocity, m.angular_velocity_covariance),
        *_measured(m.linear_acceleration, m.linear_acceleration_covariance),
    ),
    "NavSatFix": _fix,
    "MagneticField": lambda m: _xyz(m.magnetic_field),
    "FluidPressure": lambda m: (m.fluid_pressure,),
    "Odometry": lambda m: (m.twist.twist.linear.x, m.twist.twist.linear.y, *_pose(m.pose.pose)),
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

    @property
    def worth(self) -> float:
        """From 0 to 1: whether a receiver has fixes, an IMU both its halves and gravity, and another sensor any life."""
        if self.kind == "NavSatFix":
            return float(np.mean((self.rows[:, 2] >= 0) & np.isfinite(self.rows[:, 3])))
        if self.kind == "Imu":
            return min(liveliness(*self.rows[:, GYRO].T), self.worth_of_force)
        return liveliness(*self.rows[:, 2:].T)

    @property
    def worth_of_force(self) -> float:
        return liveliness(*self.rows[:, ACCEL].T) * self.has_gravity

    @property
    def has_gravity(self) -> bool:
        """In any unit. Without it, the force's size is not steady."""
        force = self.rows[:, ACCEL]
        means = np.add.reduceat(force, starts := np.arange(0, len(force), FORCE_SAMPLES))
        sizes = np.linalg.norm(means, axis=1) / np.diff(starts, append=len(force))
        return any(
            np.mean(abs(sizes * factor / STANDARD_GRAVITY - 1) < GRAVITY_TOLERANCE) > LEAST_WITH_GRAVITY
            for factor in units.QUANTITIES["imu"].units.values()
        )

    def worth_as_wheel(self, name: str) -> float:
        """Other odometry leaves the twist at zero, or is named for something else."""
        return bool(np.nan_to_num(self.rows[:, 2:4]).any()) * (1.0 if WHEELS.search(name) else 0.4)


class _Bag:
    def __init__(self, path: Path, choices: Choices) -> None:
        self.log, self.frames, self._choices = Log("ROS bag", MEND), Frames(), choices
        self.topics: dict[str, _Topic] = {}
        self._transforms, self._offset, self._said = 0, 0.0, dict[str, str]()
        for name, kind, t, message in bag_files.messages(path, self._wanted, self.log.losses):
            if kind in ("Log", "State"):
                self._note(kind, t, message)
                continue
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
        return kind in ROW_OF or (kind, topic.rpartition("/")[2]) == ("Log", "rosout") or topic.endswith("mavros/state")

    def _note(self, kind: str, t: float, message: Any) -> None:
        if kind == "Log":
            said = {"warning": f"{message.name}: {message.msg}"} if message.level in WARNING_LEVELS else {}
        else:
            said = {"arming": "armed" if message.armed else "disarmed", "mode": message.mode.lower()}
        self.log.events += [(t, what, words) for what, words in said.items() if self._said.get(what) != words]
        self._said |= said

    def choose(self, table: str, kinds: str, likely: Callable[[str], object] = bool) -> _Topic | None:
        """By default the fastest of the likely ones that have something in them. Our own output is no sensor."""
        names = [name for name, topic in self.topics.items() if topic.kind in kinds.split()]
        names = [name for name in names if (likely(name) and not OURS.search(name)) or name == self._choices.get(table)]
        names.sort(key=lambda name: -len(self.topics[name].rows))

        def worth(name: str) -> float:
            return self.topics[name].worth_as_wheel(name) if table == "wheel" else self.topics[name].worth

        return self.topics.get(self.log.choose(table, names, self._choices, worth) or "")

    def imu(self) -> _Topic | None:
        """Some drivers put the gyro and the accelerometer on a topic each."""
        imu = self.choose("imu", "Imu")
        if not imu or imu.worth:
            return imu
        imus = {name: each for name, each in self.topics.items() if each.kind == "Imu" and not OURS.search(name)}
        halves = (
            [name for name, each in imus.items() if liveliness(*each.rows[:, GYRO].T)],
            [name for name, each in imus.items() if each.worth_of_force],
        )
        if not all(halves):
            if np.isnan(imu.rows[:, 2:]).all(axis=0).any():
                raise InputError(
                    f"no Imu topic of the bag has a {'gyro' if halves[1] else 'linear acceleration'}. {MEND}"
                )
            if not imu.has_gravity:
                raise InputError(f"no Imu topic of the bag has gravity in its acceleration. {MEND}")
            return imu
        names = halves[0][0], max(halves[1], key=lambda name: len({*name.split("/")} & {*halves[0][0].split("/")}))
        gyro, accel = (self.topics[name] for name in names)
        self.set_clock(gyro)
        # The force is taken through its integral, so that a faster accelerometer is averaged and not sampled.
        t, (when, first) = self.times(gyro), np.unique(self.times(accel), return_index=True)
        summed = np.cumsum(np.nan_to_num(accel.rows[first, ACCEL]) * np.diff(when, prepend=when[0])[:, None], axis=0)
        spans = np.diff(t.clip(when[0], when[-1]), prepend=nan)[:, None]
        force = np.diff(attitudes.interpolate(t, when, summed), axis=0, prepend=nan) / spans
        turn, other = (self.frames.mounting(each.frame) for each in (gyro, accel))
        gyro.rows[:, ACCEL] = force @ other[0].T @ turn[0] if turn and other else force
        self.log.notes.append(f"imu: joined the gyro of {names[0]} and the accelerometer of {names[1]}")
        return gyro

    def set_clock(self, imu: _Topic) -> None:
        stamps, recorded = imu.rows[:, :2].T
        self._offset = stamping.usual_delay(stamps, recorded) if np.ptp(stamps) else 0.0
        self.log.set_date(float(recorded[0]))
        self.log.is_utc = "date" in self.log.facts and abs(self._offset) < OTHER_CLOCK_S

    def times(self, topic: _Topic) -> Array:
        stamps, recorded = topic.rows[:, :2].T
        if np.ptp(stamps) and abs(stamping.usual_delay(stamps, recorded) - self._offset) < OTHER_CLOCK_S:
            times, moved = stamping.steadied(stamps, recorded)
            note = (
                f"{moved} stamps of a {topic.kind} topic step or stop, and are placed by their times of recording"
                * bool(moved)
            )
        else:
            times = recorded - self._offset
            note = f"a {topic.kind} topic has no stamps on the IMU's clock, so its times of recording are used"
        self.log.notes += [note] * (bool(note) and note not in self.log.notes)
        return times

    def finish(self) -> None:
        self.log.events = [(t - self._offset, kind, words) for t, kind, words in self.log.events]

    def wheel(self, topic: _Topic) -> None:
        """Some drivers give the twist along the axes of `odom`. In the right axes, a wheeled robot does not move sideways."""
        twist = topic.rows[:, 2] + 1j * topic.rows[:, 3]
        if not np.nan_to_num(twist).any() and np.ptp(topic.rows[:, 4:6], axis=0).max() > STANDING_M:
            self.log.notes.append("wheel: left out, since its twist stays zero while its pose travels")
            return
        turned = twist * np.exp(-1j * attitudes.to_euler(topic.rows[:, -4:])[:, 2])
        if np.nansum(turned.imag**2) < np.nansum(twist.imag**2) / 10:
            twist = turned
            self.log.notes.append(
                "wheel: its twist is along the axes of its parent frame, and is turned into the robot's"
            )
        self.log.tables["wheel"] = [self.times(topic), twist.real]

    def fixes(self, topic: _Topic) -> None:
        t, (status, lat, lon, alt, quality, sigma_h, sigma_v) = self.times(topic), topic.rows[:, 2:].T
        columns = {"lat": lat, "lon": lon, "alt": alt, "sigma_h": sigma_h, "sigma_v": sigma_v, "ellipsoid_height": alt}
        columns["quality"] = quality
        twist = self.choose("velocity", "TwistStamped TwistWithCovarianceStamped", FIX_VELOCITY.search)
        if twist and len(when := self.times(twist)) > 1:
            nearest = nearest_rows(when, t)
            velocity = attitudes.rotate(ENU_TO_NED, twist.rows[nearest, 2:])
            velocity[abs(when[nearest] - t) >= SAME_EPOCH_S] = nan
            # An NMEA driver has no rate of climb, and says zero.
            columns |= dict(zip(("vn", "ve", "vd")[: 2 + twist.rows[:, 4].any()], velocity.T, strict=False))
        self.log.set_fixes(t, (status >= 0) & np.isfinite(lat + lon), columns)
        self.log.notes.append(
            "gnss: ROS has heights above the ellipsoid, and they stay so unless gnss.geoid_separation is set"
        )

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
    if imu := bag.imu():
        bag.set_clock(imu)
    with log.optional("wheel"):
        if wheel := bag.choose(
            "wheel",
            "Odometry",
            lambda name: not (ESTIMATED.search(name) or VISUAL.search(name) or NO_WHEEL.search(name)),
        ):
            bag.wheel(wheel)
    fixes = bag.choose("gnss", "NavSatFix", lambda name: not ESTIMATED.search(name))
    with log.optional("gnss"):
        if fixes:
            bag.fixes(fixes)
    if not imu:
        return log
    turn, place = bag.inertial(imu)
    log.facts["wheel_lever_arm"] = (np.round(-place, 3) + 0.0).tolist()
    if fixes and (antenna := bag.frames.mounting(fixes.frame)):
        log.facts["gnss_lever_arm"] = (np.round(antenna[1] - place, 3) + 0.0).tolist()
    if mag := bag.choose("mag", "MagneticField"):
        field_turn, _ = bag.frames.mounting(mag.frame) or (turn, place)
        log.tables["mag"], log.stated_units["mag"] = [bag.times(mag), *(field_turn @ mag.rows[:, 2:].T)], "tesla"
    if baro := bag.choose("baro", "FluidPressure", lambda name: "diff" not in name):
        log.tables["baro"] = [bag.times(baro), baro.rows[:, 2]]
    with log.optional("vslam"):
        bag.poses(place)
    with log.optional("reference"):
        bag.reference()
    bag.finish()
    return log
