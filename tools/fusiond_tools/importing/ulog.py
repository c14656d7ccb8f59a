"""PX4's ULog."""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from pyulog import ULog

from fusiond.errors import InputError
from fusiond.filter.earth import pressure_at
from fusiond.filter.rotation import NO_ROTATION, Array
from fusiond_tools.importing.log import Choices, Log, compass_worth, gga_quality

Topic = dict[str, np.ndarray]

RECEIVERS = ("vehicle_gnss", "vehicle_gps_position", "sensor_gnss", "sensor_gps")  # the selected one first
FIX_FIELDS = {
    "lat": "latitude latitude_deg lat", "lon": "longitude longitude_deg lon", "alt": "altitude_msl altitude_msl_m alt",
    "vn": "vel_north vel_n_m_s", "ve": "vel_east vel_e_m_s", "vd": "vel_down vel_d_m_s", "sigma_h": "eph", "sigma_v": "epv",
    "hdop": "hdop", "sats": "satellites_used", "ellipsoid_height": "altitude_ellipsoid altitude_ellipsoid_m alt_ellipsoid",
}  # fmt: skip
OLD_UNITS = {"lat": 1e-7, "lon": 1e-7, "alt": 1e-3, "alt_ellipsoid": 1e-3}  # of a receiver, up to PX4 1.14
ARMED, WARNING = 2, ord("4")
MODES = {
    0: "manual", 1: "altitude", 2: "position", 3: "mission", 4: "hold", 5: "return", 10: "acro", 12: "descend",
    13: "termination", 14: "offboard", 15: "stabilised", 17: "take-off", 18: "land", 19: "follow", 20: "precision land", 21: "orbit",
}  # fmt: skip
TRIGGERS = ("camera_capture", "camera_trigger")  # the exposure, and failing that the command
TOPICS = [
    *RECEIVERS, "sensor_combined", "vehicle_status", "vehicle_magnetometer", "vehicle_air_data",
    "vehicle_attitude", "vehicle_global_position", "sensor_selection", "vehicle_visual_odometry", *TRIGGERS,
]  # fmt: skip
MEND = "Set SDLOG_PROFILE to include the default set, which logs sensor_combined at full rate."
ROVER, BOAT = 10, 11  # of MAV_TYPE
SAME_HEIGHT_M = 0.002  # both are given in millimetres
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


def _field(topic: Topic, names: str) -> np.ndarray:
    """By any of the names that it has had. An integer is in an older, finer unit."""
    for name in names.split():
        if (values := topic.get(name, topic.get(f"receiver.{name}"))) is not None:
            return values * OLD_UNITS[name] if values.dtype.kind == "i" and name in OLD_UNITS else values
    return np.full(len(topic["timestamp"]), np.nan)


def _place(topic: Topic) -> list[np.ndarray]:
    return [_field(topic, FIX_FIELDS[name]) for name in ("lat", "lon", "alt")]


def _has_fix(topic: Topic) -> np.ndarray:
    fixed: np.ndarray = np.isin(_field(topic, "fix_type"), (3, 4, 5, 6)) & np.isfinite(_place(topic)[0])
    return fixed


def _fixes(log: Log, topic: Topic) -> None:
    columns = {name: _field(topic, names) for name, names in FIX_FIELDS.items()}
    columns |= {
        name: np.where(_field(topic, "vel_ned_valid") == 0, np.nan, columns[name]) for name in ("vn", "ve", "vd")
    }
    columns |= {"quality": gga_quality(_field(topic, "fix_type")), "utc": _field(topic, "time_utc_usec") * 1e-6}
    height = columns["ellipsoid_height"]  # a DroneCAN receiver that lacks the separation gives one height for both
    columns["ellipsoid_height"] = np.where(
        (height == 0) | (abs(height - columns["alt"]) < SAME_HEIGHT_M), np.nan, height
    )
    log.set_fixes(topic["timestamp"] * 1e-6, _has_fix(topic), columns)


def _events(log: Log, ulog: ULog, status: Topic | None) -> None:
    if status:
        t = status["timestamp"] * 1e-6
        log.add_changes("arming", t, status["arming_state"] == ARMED, lambda armed: "armed" if armed else "disarmed")
        log.add_changes("mode", t, status["nav_state"], lambda mode: MODES.get(mode, f"mode {mode}"))
        log.add_changes("failsafe", t, status["failsafe"], lambda active: "failsafe" if active else None)
    log.events += [
        (each.timestamp * 1e-6, "warning", each.message.strip())
        for each in ulog.logged_messages
        if each.log_level <= WARNING
    ]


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
        raise InputError("it is too damaged to read (no sensor's samples are left)")
    log = Log(f"PX4 {ulog.get_version_info_str() or ''} ULog".replace("  ", " "), MEND)

    def instance(table: str, *names: str, worth: Callable[[Topic], float] = lambda _: 1.0) -> Topic | None:
        found = {
            str(each.multi_id): each.data for name in reversed(names) for each in ulog.data_list if each.name == name
        }
        topic: Topic | None = found.get(
            log.choose(table, sorted(found), choices, lambda name: worth(found[name])) or ""
        )
        return topic

    if topic := instance("imu", "sensor_combined"):
        _inertial(log, topic)
    with log.optional("gnss"):
        if topic := instance("gnss", *RECEIVERS, worth=lambda each: _has_fix(each).mean()):
            _fixes(log, topic)
    with log.optional("mag"):
        if topic := instance(
            "mag", "vehicle_magnetometer", worth=lambda each: compass_worth(*_axes(each, "magnetometer_ga"))
        ):
            log.tables["mag"] = [_seconds(topic), *_axes(topic, "magnetometer_ga")]
    with log.optional("baro"):
        if topic := instance("baro", "vehicle_air_data"):
            log.tables["baro"] = [_seconds(topic), topic["baro_pressure_pa"]]
    with log.optional("vslam"):
        if (topic := instance("vslam", "vehicle_visual_odometry")) and log.takes_poses(
            _field(topic, "quality"), choices
        ):
            _poses(log, topic, ulog.initial_parameters)
    with log.optional("reference"):
        if topic := instance("reference", "vehicle_attitude"):
            place = instance("place", "vehicle_global_position")
            places = np.column_stack((_seconds(place), *_place(place))) if place else None
            log.set_reference("PX4's own estimate", _seconds(topic), np.column_stack(_axes(topic, "q", 4)), places)
    with log.optional("triggers"):
        if topic := instance("triggers", *TRIGGERS):
            taken = _field(topic, "result") != 0
            log.set_triggers(topic["timestamp"][taken] * 1e-6, _field(topic, "seq")[taken])
    with log.optional("events"):
        _events(log, ulog, instance("status", "vehicle_status"))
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
