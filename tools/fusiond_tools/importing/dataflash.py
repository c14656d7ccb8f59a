"""ArduPilot's dataflash log, binary or as text."""

import io
from array import array
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink import DFReader

from fusiond.filter.rotation import NO_ROTATION, Array
from fusiond_tools import attitudes
from fusiond_tools.dataset import displaced, metres_between
from fusiond_tools.importing.log import Choices, Log, gga_quality

MAGIC = b"\xa3\x95"
MEND = "Set the IMU bit of LOG_BITMASK (128), and for a better rate the fast IMU bit (262144)."
ESTIMATES = ("XKF1", "NKF1", "EKF1", "ATT")  # the newest filter first
FIELDS = {
    "IMU": "GyrX GyrY GyrZ AccX AccY AccZ",
    "MAG": "MagX MagY MagZ",
    "BARO": "Press",
    "GPS": "Status Lat Lng Alt Spd GCrs VZ HDop NSats GWk GMS",
    "GPA": "HAcc VAcc",
    "UBX3": "hAcc vAcc",
    "WENC": "Dist0 Dist1",
    "VISP": "CTimeMS PX PY PZ R/Roll P/Pitch Y/Yaw Rst/RstCnt/ResetCnt",  # its fields have been renamed
    "POS": "Lat Lng Alt",
    **dict.fromkeys(ESTIMATES, "Roll Pitch Yaw PN PE PD"),
}
# Before the instance was a field, it was in the name.
NUMBERED = {f"{name[:3]}{k + 1}": (name, k) for name in ("IMU", "MAG", "BARO", "GPS", "GPA") for k in (1, 2)}
GPS_EPOCH, WEEK_S = 315964800, 604800
USUAL_LATENCY_S = 0.2  # what ArduPilot takes for a receiver whose delay is not set


class _Binary(DFReader.DFReader_binary):  # type: ignore[misc]
    """Without the index, which takes more memory than the file has and ends at the first damage."""

    def init_arrays(self, progress_callback: object = None) -> None:
        self.name_to_id: dict[str, int] = {}

    init_arrays_fast = init_arrays

    def init_clock(self) -> None:
        """The messages' own boot times serve."""


def _seconds(message: Any) -> float:
    if hasattr(message, "TimeUS"):
        return float(message.TimeUS) * 1e-6
    # In an old GPS message, TimeMS is the time of week.
    return float(getattr(message, "T" if hasattr(message, "Week") else "TimeMS", nan)) * 1e-3


def _field(message: Any, names: str) -> float:
    name, _, older = names.partition("/")
    value: float = getattr(message, name, nan)
    return _field(message, older) if older and value != value else value


class _Contents:
    def __init__(self, path: Path) -> None:
        self.firmware, self.skipped = "", 0
        self._values: defaultdict[tuple[str, int], array[float]] = defaultdict(lambda: array("d"))
        with path.open("rb") as stream:
            binary = stream.read(2) == MAGIC
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            reader = _Binary(str(path)) if binary else DFReader.DFReader_text(str(path))
            end = 0
            while (message := reader.recv_msg()) is not None:
                if binary:
                    self.skipped, end = self.skipped + reader.offset - message.fmt.len - end, reader.offset
                self._take(message)
        self.parameters: dict[str, float] = reader.params
        self.unread = reader.data_len - end if binary else 0
        reader.close()

    def _take(self, message: Any) -> None:
        name = message.get_type()
        if name == "MSG" and not self.firmware and message.Message.startswith(("Ardu", "APM:")):
            self.firmware = message.Message.partition(" (")[0]
        name, instance = NUMBERED.get(name, (name, 0))
        if name in FIELDS:
            instance = getattr(message, "C" if name in ESTIMATES else "Instance" if name == "UBX3" else "I", instance)
            row = [_field(message, field) for field in FIELDS[name].split()]
            if name == "GPS" and hasattr(message, "Week"):
                row[-2:] = message.Week, getattr(message, "TimeMS", nan)
            self._values[name, instance].extend((_seconds(message), *row))

    def instances(self, name: str) -> list[str]:
        """A lone message of another instance is damage."""
        return sorted(str(k) for each, k in self._values if each == name and len(self.rows(name, k)) > 1)

    def rows(self, name: str, instance: str | int = 0) -> Array:
        values = self._values.get((name, int(instance)), array("d"))
        return np.frombuffer(values).reshape(-1, 1 + len(FIELDS[name].split()))


def _fixes(log: Log, contents: _Contents, instance: str) -> None:
    rows = contents.rows("GPS", instance)
    t, status, lat, lon, alt, speed, course, vd, hdop, sats, week, of_week = rows[rows[:, 1] >= 3].T
    if not len(t):
        log.notes.append("gnss: the receiver never had a fix")
        return
    sigmas = np.full((len(t), 2), nan)
    if len(stated := max(contents.rows("GPA", instance), contents.rows("UBX3", instance), key=len)) > 1:
        nearest = np.searchsorted((stated[1:, 0] + stated[:-1, 0]) / 2, t)
        known = (abs(stated[nearest, :1] - t[:, None]) < 1) & (stated[nearest, 1:] > 0)
        sigmas[known] = stated[nearest, 1:][known]
    north, east = speed * np.cos(np.radians(course)), speed * np.sin(np.radians(course))
    log.tables["gnss"] = [t, lat, lon, alt, north, east, vd, *sigmas.T, hdop, sats, gga_quality(status)]
    log.set_date(GPS_EPOCH + float(np.median(week * WEEK_S + of_week / 1000)))
    number, get = int(instance) + 1, contents.parameters.get
    delay = get(f"GPS{number}_DELAY_MS") or get("GPS_DELAY_MS2" if number > 1 else "GPS_DELAY_MS")
    log.facts["gnss_latency"] = delay / 1000 if delay else USUAL_LATENCY_S
    log.facts["gnss_lever_arm"] = [
        round(get(f"GPS{number}_POS_{axis}", get(f"GPS_POS{number}_{axis}", 0.0)) - get(f"INS_POS1_{axis}", 0.0), 3)
        for axis in "XYZ"
    ]


def _poses(log: Log, contents: _Contents) -> None:
    """They are the body's own attitude, at the camera's place."""
    rows, get = contents.rows("VISP"), contents.parameters.get
    logged, sampled = rows[:, 0], rows[:, 1] / 1000
    attitude = attitudes.from_euler(*np.radians(rows[:, 5:8]).T)
    arm = [get(f"VISO_POS_{axis}", 0.0) - get(f"INS_POS1_{axis}", 0.0) for axis in "XYZ"]
    t = np.where(abs(sampled - logged) < 1, sampled, logged)
    log.set_poses(t, np.column_stack((rows[:, 2:5], attitude)), np.nan_to_num(rows[:, 8]), NO_ROTATION, arm)
    log.facts |= {"camera_metric": True, "camera_latency": get("VISO_DELAY_MS", 0.0) / 1000}


def _reference(log: Log, contents: _Contents, name: str) -> None:
    rows, get = contents.rows(name), contents.parameters.get
    trim = get("AHRS_TRIM_X", 0.0), get("AHRS_TRIM_Y", 0.0), 0.0  # the angles have it taken out, and the IMU has not
    attitude = attitudes.from_euler(*(np.radians(rows[:, 1:4]) + trim).T)
    places = contents.rows("POS")
    if not len(places) and "gnss" in log.tables and np.isfinite(rows[:, 4]).all():
        # An old log gives metres from an origin that it does not state.
        t, *fixes = log.tables["gnss"][:4]
        first = np.median(fixes, axis=1)
        origin = np.median(
            metres_between(np.column_stack(fixes), first) - attitudes.interpolate(t, rows[:, 0], rows[:, 4:]), axis=0
        )
        places = np.column_stack((rows[:, 0], displaced(np.tile(first, (len(rows), 1)), rows[:, 4:] + origin)))
    log.set_reference(f"ArduPilot's own estimate ({name})", rows[:, 0], attitude, places)


def read(path: Path, choices: Choices) -> Log:
    contents = _Contents(path)
    log = Log(f"{contents.firmware or 'ArduPilot'} dataflash log", MEND)
    on_ground = "Rover" in contents.firmware or "CRUISE_THROTTLE" in contents.parameters
    log.facts["platform"] = "rover" if on_ground else "uav"
    if on_ground and contents.parameters.get("FRAME_CLASS") == 2:  # a boat
        log.facts["nonholonomic"] = False
    for table, name, unit in (("imu", "IMU", 1.0), ("mag", "MAG", 1e-3), ("baro", "BARO", 1.0)):
        if instance := log.choose(table, contents.instances(name), choices):
            t, *values = contents.rows(name, instance).T
            log.tables[table] = [t, *(values if unit == 1 else [unit * each for each in values])]
    if instance := log.choose("gnss", contents.instances("GPS"), choices):
        _fixes(log, contents, instance)
    if log.choose("wheel", contents.instances("WENC"), choices):
        t, *sides = contents.rows("WENC").T
        distance = np.mean([each for each in sides if each.any()] or sides, axis=0)
        log.tables["wheel"] = [(t[1:] + t[:-1]) / 2, np.diff(distance) / np.diff(t)]
    if log.choose("vslam", contents.instances("VISP"), choices):
        _poses(log, contents)
    if estimate := log.choose("reference", [name for name in ESTIMATES if "0" in contents.instances(name)], choices):
        _reference(log, contents, estimate)
    if contents.skipped:
        log.losses.append(f"{contents.skipped:,} bytes are damaged; what lies around them was read.")
    if contents.unread:
        log.losses.append(f"The file ends in {contents.unread:,} bytes that are no whole message.")
    return log
