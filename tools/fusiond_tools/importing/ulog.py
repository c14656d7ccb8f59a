"""PX4's ULog."""

import io
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from pyulog import ULog

from fusiond.errors import InputError
from fusiond.filter.earth import pressure_at
from fusiond.filter.rotation import NO_ROTATION, Array
from fusiond_tools.importing.log import Choices, Log, gga_quality

Topic = dict[str, np.ndarray]

TOPICS = [
    "sensor_combined", "vehicle_gps_position", "sensor_gps", "vehicle_magnetometer", "vehicle_air_data",
    "vehicle_attitude", "vehicle_global_position", "sensor_selection", "vehicle_visual_odometry",
]  # fmt: skip
MEND = "Set SDLOG_PROFILE to include the default set, which logs sensor_combined at full rate."
ROVER, BOAT = 10, 11  # of MAV_TYPE
QUIETLY_LOST_SHARE = 0.01  # of the IMU's samples: every logger drops a few


class _Reader(ULog):  # type: ignore[misc]
    def _check_packet_corruption(self, header: object) -> bool:
        """pyulog steps back by the size that a bad message claims. At the file's end it had not gone that far, and loops."""
        return bool(super()._check_packet_corruption(header) and self._file_handle.peek(1))


def _seconds(topic: Topic) -> Array:
    """When it was measured, where the topic says."""
    sampled = topic.get("timestamp_sample")
    seconds: Array = (topic["timestamp"] if sampled is None or not sampled.all() else sampled) * 1e-6
    return seconds


def _axes(topic: Topic, name: str, count: int = 3) -> list[np.ndarray]:
    return [topic[f"{name}[{axis}]"] for axis in range(count)]


def _place(topic: Topic) -> list[np.ndarray]:
    if "latitude_deg" in topic:
        return [topic["latitude_deg"], topic["longitude_deg"], topic["altitude_msl_m"]]
    whole = topic["lat"].dtype.kind == "i"  # a receiver's, up to PX4 1.14
    return [topic[name] * (unit if whole else 1.0) for name, unit in (("lat", 1e-7), ("lon", 1e-7), ("alt", 1e-3))]


def _fixes(log: Log, topic: Topic) -> None:
    topic = {name: values[topic["fix_type"] >= 3] for name, values in topic.items()}
    unknown = np.full(len(topic["timestamp"]), np.nan)
    velocity = [np.where(topic.get("vel_ned_valid", 1), topic[f"vel_{axis}_m_s"], np.nan) for axis in "ned"]
    quality = [topic.get(name, unknown) for name in ("eph", "epv", "hdop", "satellites_used")]
    log.tables["gnss"] = [
        topic["timestamp"] * 1e-6,
        *_place(topic),
        *velocity,
        *quality,
        gga_quality(topic["fix_type"]),
    ]
    if len(unknown):
        log.set_date(float(np.median(topic.get("time_utc_usec", unknown))) * 1e-6)
    else:
        log.notes.append("gnss: the receiver never had a fix")


def _combined(topic: Topic, sensor: str, columns: list[np.ndarray]) -> list[np.ndarray]:
    """An old log repeats the slow sensors in every IMU sample."""
    t = _seconds(topic) + topic.get(f"{sensor}_timestamp_relative", 0) * 1e-6
    fresh = np.r_[True, np.any([np.diff(each) != 0 for each in columns], axis=0)] & (abs(t - _seconds(topic)) < 1)
    return [t[fresh], *(each[fresh] for each in columns)]


def _inertial(log: Log, topic: Topic) -> None:
    t = _seconds(topic)
    gyro = _axes(topic, "gyro_rad" if "gyro_rad[0]" in topic else "gyro_rad_s")
    log.tables["imu"] = [t, *gyro, *_axes(topic, "accelerometer_m_s2")]
    if len(t) > 1 and (period := np.median(steps := np.diff(t))) > 0:
        missing = np.round(steps[(steps > 1.5 * period) & (steps < 100)] / period - 1).sum()
        if missing > QUIETLY_LOST_SHARE * len(t):
            log.losses.append(f"The logger dropped {missing / (missing + len(t)):.0%} of the IMU's samples.")
    if "magnetometer_ga[0]" in topic:
        log.tables["mag"] = _combined(topic, "magnetometer", _axes(topic, "magnetometer_ga"))
    if "baro_alt_meter" in topic:
        t, height = _combined(topic, "baro", [topic["baro_alt_meter"]])
        log.tables["baro"] = [t, np.array([pressure_at(min(each, 4e4)) for each in height.tolist()])]


def _poses(log: Log, topic: Topic, parameters: dict[str, float]) -> None:
    """They are the body's own attitude, at the camera's place. A new frame is a new map, as a reset is."""
    position = _axes(topic, "position") if "position[0]" in topic else [topic[axis] for axis in "xyz"]
    t = _seconds(topic)
    resets = topic.get("reset_counter", 0 * t) + 256.0 * topic.get("pose_frame", topic.get("local_frame", 0))
    arm = [parameters.get(f"EKF2_EV_POS_{axis}", 0.0) - parameters.get(f"EKF2_IMU_POS_{axis}", 0.0) for axis in "XYZ"]
    log.set_poses(t, np.column_stack((*position, *_axes(topic, "q", 4))), resets, NO_ROTATION, arm)
    log.facts |= {"camera_metric": True, "camera_latency": round(parameters.get("EKF2_EV_DELAY", 0.0) / 1000, 3)}


def read(path: Path, choices: Choices) -> Log:
    with redirect_stdout(io.StringIO()):
        ulog = _Reader(str(path), TOPICS)
    if ulog.file_corruption and not ulog.data_list:
        raise InputError(f"{path}: it is too damaged to read (no sensor's samples are left)")
    log = Log(f"PX4 {ulog.get_version_info_str() or ''} ULog".replace("  ", " "), MEND)

    def instance(table: str, *names: str) -> Topic | None:
        found = {
            str(each.multi_id): each.data for name in reversed(names) for each in ulog.data_list if each.name == name
        }
        topic: Topic | None = found.get(log.choose(table, sorted(found), choices) or "")
        return topic

    if topic := instance("imu", "sensor_combined"):
        _inertial(log, topic)
    if topic := instance("gnss", "vehicle_gps_position", "sensor_gps"):
        _fixes(log, topic)
    if topic := instance("mag", "vehicle_magnetometer"):
        log.tables["mag"] = [_seconds(topic), *_axes(topic, "magnetometer_ga")]
    if topic := instance("baro", "vehicle_air_data"):
        log.tables["baro"] = [_seconds(topic), topic["baro_pressure_pa"]]
    if topic := instance("vslam", "vehicle_visual_odometry"):
        _poses(log, topic, ulog.initial_parameters)
    if topic := instance("reference", "vehicle_attitude"):
        place = instance("place", "vehicle_global_position")
        places = np.column_stack((_seconds(place), *_place(place))) if place else None
        log.set_reference("PX4's own estimate", _seconds(topic), np.column_stack(_axes(topic, "q", 4)), places)
    if (topic := instance("selection", "sensor_selection")) and len(set(topic.get("gyro_device_id", ()))) > 1:
        log.notes.append("imu: the autopilot switched to another IMU during the log, so its biases step")
    _facts(log, ulog.initial_parameters)
    if ulog.file_corruption:
        log.losses.append("The file is corrupt in places; what lies around them was read.")
    if ulog.dropouts:
        lost = sum(each.duration for each in ulog.dropouts) / 1000
        log.losses.append(f"The logger fell behind {len(ulog.dropouts)} times, and lost {lost:.1f} s in all.")
    if not _ends_whole(path):
        log.losses.append("The file is cut short; all before the cut was read.")
    return log


def _ends_whole(path: Path) -> bool:
    """Whether some chain of messages ends at the last byte. pyulog stops at a cut without a word."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 2**16, 0))
        tail = stream.read()
    ends = {len(tail): 0}  # for each offset, how many whole messages lead from it to the end
    for start in range(len(tail) - 3, -1, -1):
        end = start + 3 + int.from_bytes(tail[start : start + 2], "little")
        if tail[start + 2] in b"ACDFILMOPQRS" and end in ends:
            ends[start] = ends[end] + 1
    return max(ends.values()) >= 5


def _facts(log: Log, parameters: dict[str, float]) -> None:
    kind = parameters.get("MAV_TYPE")
    log.facts["platform"] = "rover" if kind in (ROVER, BOAT) else "uav"
    if kind == BOAT:
        log.facts["nonholonomic"] = False
    log.facts["gnss_lever_arm"] = [
        round(
            parameters.get(f"SENS_GPS0_OFF{axis}", parameters.get(f"EKF2_GPS_POS_{axis}", 0.0))
            - parameters.get(f"EKF2_IMU_POS_{axis}", 0.0),
            3,
        )
        for axis in "XYZ"
    ]
    if delay := parameters.get("SENS_GPS0_DELAY", parameters.get("EKF2_GPS_DELAY")):
        log.facts["gnss_latency"] = round(delay / 1000, 3)
