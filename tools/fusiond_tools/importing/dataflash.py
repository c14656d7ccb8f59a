"""ArduPilot's dataflash log, binary or as text."""

import io
import re
from array import array
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink import DFReader

from fusiond.filter.rotation import NO_ROTATION, Array
from fusiond_drivers.gnss.gps_time import week_to_utc
from fusiond_tools import attitudes
from fusiond_tools.dataset import displaced, metres_between
from fusiond_tools.importing.log import Choices, Log, compass_worth, gga_quality, liveliness, nearest_rows

MAGIC = b"\xa3\x95"
MEND = "Set the IMU bit of LOG_BITMASK (128), and for a better rate the fast IMU bit (262144)."
ESTIMATES = ("XKF1", "NKF1", "EKF1", "ATT")  # the newest filter first
STATUS_OF = {"XKF1": "XKF4", "NKF1": "NKF4"}
ATTITUDE_GOOD = 1  # of such a status's flags
TRIGGERS = ("CAM", "TRIG")  # with feedback from the shutter, CAM is the exposure and TRIG the command
FIELDS = {
    "IMU": "GyrX GyrY GyrZ AccX AccY AccZ",
    "MAG": "MagX MagY MagZ",
    "BARO": "Press",
    "GPS": "Status Lat Lng Alt Spd GCrs VZ HDop NSats GWk GMS",
    "GPA": "HAcc VAcc VV",
    "UBX3": "hAcc vAcc VV",
    "WENC": "Dist0 Dist1",
    "VISP": "CTimeMS PX PY PZ R/Roll P/Pitch Y/Yaw Rst/RstCnt/ResetCnt Ign Q",  # its fields have been renamed
    "POS": "Lat Lng Alt",
    **dict.fromkeys(ESTIMATES, "Roll Pitch Yaw PN PE PD"),
    **dict.fromkeys(STATUS_OF.values(), "SS"),
    **dict.fromkeys(TRIGGERS, "Img"),
}
# Before the instance was a field, it was in the name.
NUMBERED = {f"{name[:3]}{k + 1}": (name, k) for name in ("IMU", "MAG", "BARO", "GPS", "GPA") for k in (1, 2)}
USUAL_LATENCY_S, UBLOX_LATENCY_S = (
    0.2,
    0.12,
)  # what ArduPilot takes for a delay that is not set: from a u-blox 7 on, less
ARMING = {10: "armed", 11: "disarmed"}
FAILSAFES = {
    5: "radio",
    6: "battery",
    7: "GPS",
    8: "ground station",
    9: "fence",
    17: "EKF",
    23: "terrain",
    29: "vibration",
}
TROUBLE = re.compile("(?i)fail|error|glitch|variance|crash|unhealthy|anomaly|lost|loss|prearm|lane switch")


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
        self.firmware, self.skipped, self._t = "", 0, 0.0
        self.events: list[tuple[float, str, str]] = []
        self.modern: set[int] = set()  # the receivers, from 1, that are a u-blox 7 or later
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
                if message.get_type() in ("MSG", "MODE", "EV", "ARM", "ERR"):
                    with suppress(AttributeError, TypeError):
                        self._note(message, reader.flightmode)
        self.parameters: dict[str, float] = reader.params
        self.unread = reader.data_len - end if binary else 0
        reader.close()

    def _take(self, message: Any) -> None:
        name = message.get_type()
        if name == "MSG" and not self.firmware and message.Message.startswith(("Ardu", "APM:")):
            self.firmware = message.Message.partition(" (")[0]
        name, instance = NUMBERED.get(name, (name, 0))
        if name in FIELDS:
            of_filter = name in ESTIMATES or name in STATUS_OF.values()
            instance = getattr(message, "C" if of_filter else "Instance" if name == "UBX3" else "I", instance)
            row = [_field(message, field) for field in FIELDS[name].split()]
            if name == "GPS" and hasattr(message, "Week"):
                row[-2:] = message.Week, getattr(message, "TimeMS", nan)
            t = _seconds(message)
            self._t = t if t == t else self._t
            self._values[name, instance].extend((self._t if name in TRIGGERS else t, *row))  # an old CAM has no time

    def _note(self, message: Any, mode: str) -> None:
        """An old log's events have no time of their own."""
        name, t = message.get_type(), _seconds(message)
        t = t if t == t else self._t
        if name == "MODE":
            self._event(t, "mode", str(mode).lower())
        elif name == "ARM" or (name == "EV" and message.Id in ARMING):
            self._event(t, "arming", ARMING[11 - bool(message.ArmState) if name == "ARM" else message.Id])
        elif name == "ERR" and message.ECode and message.Subsys in FAILSAFES:
            self.events.append((t, "failsafe", f"{FAILSAFES[message.Subsys]} failsafe"))
        elif name == "ERR" and message.ECode:
            self.events.append((t, "warning", f"error {message.ECode} of subsystem {message.Subsys}"))
        elif name == "MSG" and TROUBLE.search(message.Message):
            self.events.append((t, "warning", message.Message))
        elif (
            name == "MSG"
            and (found := re.search(r"u-blox (\d) HW: ([0-9A-Fa-f]{4})", message.Message))
            and int(found[2], 16) >= 7
        ):
            self.modern.add(int(found[1]))

    def _event(self, t: float, kind: str, words: str) -> None:
        if next((said for _, its, said in reversed(self.events) if its == kind), None) != words:
            self.events.append((t, kind, words))

    def worth(self, name: str, instance: str) -> float:
        """The seconds for which a receiver has a fix, or another sensor lives."""
        rows = self.rows(name, instance)
        halves = [rows[:, 1:4], rows[:, 4:]] if name == "IMU" else [rows[:, 1:]]
        share = np.mean(rows[:, 1] >= 3) if name == "GPS" else min(liveliness(*each.T) for each in halves)
        if name == "MAG":
            share = compass_worth(*rows[:, 1:].T / 1000)
        return float(share * np.median(np.diff(rows[:, 0])) * len(rows))

    def instances(self, name: str) -> list[str]:
        """A lone message of another instance is damage."""
        return sorted(str(k) for each, k in self._values if each == name and len(self.rows(name, k)) > 1)

    def rows(self, name: str, instance: str | int = 0) -> Array:
        values = self._values.get((name, int(instance)), array("d"))
        return np.frombuffer(values).reshape(-1, 1 + len(FIELDS[name].split()))


def _fixes(log: Log, contents: _Contents, instance: str) -> None:
    rows = contents.rows("GPS", instance)
    t, status, lat, lon, alt, speed, course, vd, hdop, sats, week, of_week = rows.T
    sigma_h, sigma_v, has_climb = accuracy = np.full((3, len(t)), nan)
    if len(stated := max(contents.rows("GPA", instance), contents.rows("UBX3", instance), key=len)) > 1:
        nearest = nearest_rows(stated[:, 0], t)
        accuracy[:] = np.where(abs(stated[nearest, 0] - t) < 1, stated[nearest, 1:].T, nan)
    log.set_fixes(t, status >= 3, {
        "lat": lat, "lon": lon, "alt": alt, "vn": speed * np.cos(np.radians(course)), "ve": speed * np.sin(np.radians(course)),
        "vd": np.where(has_climb == 0, nan, vd), "sigma_h": np.where(sigma_h > 0, sigma_h, nan),
        "sigma_v": np.where(sigma_v > 0, sigma_v, nan), "hdop": hdop, "sats": sats, "quality": gga_quality(status),
        "utc": np.vectorize(week_to_utc)(week, of_week / 1000),
    })  # fmt: skip
    number, get = int(instance) + 1, contents.parameters.get
    delay = get(f"GPS{number}_DELAY_MS") or get("GPS_DELAY_MS2" if number > 1 else "GPS_DELAY_MS")
    log.facts["gnss_latency"] = (
        delay / 1000 if delay else UBLOX_LATENCY_S if number in contents.modern else USUAL_LATENCY_S
    )
    log.facts["gnss_lever_arm"] = [
        round(get(f"GPS{number}_POS_{axis}", get(f"GPS_POS{number}_{axis}", 0.0)) - get(f"INS_POS1_{axis}", 0.0), 3)
        for axis in "XYZ"
    ]


def _poses(log: Log, contents: _Contents) -> None:
    """They are the body's own attitude, at the camera's place."""
    rows, get = contents.rows("VISP"), contents.parameters.get
    if (ignored := rows[:, 9] > 0).any():
        log.notes.append(f"vslam: {ignored.sum()} poses that ArduPilot ignored are left out")
        rows = rows[~ignored]
    logged, sampled = rows[:, 0], rows[:, 1] / 1000
    attitude = attitudes.from_euler(*np.radians(rows[:, 5:8]).T)
    arm = [get(f"VISO_POS_{axis}", 0.0) - get(f"INS_POS1_{axis}", 0.0) for axis in "XYZ"]
    t = np.where(abs(sampled - logged) < 1, sampled, logged)
    log.set_poses(t, np.column_stack((rows[:, 2:5], attitude)), np.nan_to_num(rows[:, 8]), NO_ROTATION, arm)
    log.facts |= {"camera_metric": True, "camera_latency": get("VISO_DELAY_MS", 0.0) / 1000}


def _reference(log: Log, contents: _Contents, name: str) -> None:
    rows, get = contents.rows(name), contents.parameters.get
    if name in STATUS_OF and len(status := contents.rows(STATUS_OF[name])) > 1:
        flags = np.nan_to_num(status[nearest_rows(status[:, 0], rows[:, 0]), 1], nan=ATTITUDE_GOOD).astype(int)
        if (unaligned := flags & ATTITUDE_GOOD == 0).any():
            log.notes.append(f"reference: {unaligned.sum()} rows from before {name} had aligned are left out")
            rows = rows[~unaligned]
    trim = get("AHRS_TRIM_X", 0.0), get("AHRS_TRIM_Y", 0.0), 0.0  # the angles have it taken out, and the IMU has not
    attitude = attitudes.from_euler(*(np.radians(rows[:, 1:4]) + trim).T)
    places = contents.rows("POS")
    if not len(places) and len(log.tables.get("gnss", [()])[0]) and len(rows) and np.isfinite(rows[:, 4]).all():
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
        if instance := log.choose(table, contents.instances(name), choices, partial(contents.worth, name)):
            t, *values = contents.rows(name, instance).T
            log.tables[table] = [t, *(values if unit == 1 else [unit * each for each in values])]
    with log.optional("gnss"):
        if instance := log.choose("gnss", contents.instances("GPS"), choices, partial(contents.worth, "GPS")):
            _fixes(log, contents, instance)
    with log.optional("wheel"):
        if log.choose("wheel", contents.instances("WENC"), choices):
            t, *sides = contents.rows("WENC").T
            distance = np.mean([each for each in sides if each.any()] or sides, axis=0)
            log.tables["wheel"] = [(t[1:] + t[:-1]) / 2, np.diff(distance) / np.diff(t)]
    with log.optional("vslam"):
        if log.choose("vslam", contents.instances("VISP"), choices) and log.takes_poses(
            contents.rows("VISP")[:, 10], choices
        ):
            _poses(log, contents)
    with log.optional("reference"):
        if estimate := log.choose(
            "reference", [name for name in ESTIMATES if "0" in contents.instances(name)], choices
        ):
            _reference(log, contents, estimate)
    log.set_triggers(*next((rows for name in TRIGGERS if len(rows := contents.rows(name))), np.empty((0, 2))).T)
    log.events = contents.events
    if contents.parameters.get("LOG_DISARMED") and all(kind != "arming" for _, kind, _ in log.events):
        log.events.append((0.0, "arming", "disarmed"))
    if contents.skipped:
        log.losses.append(f"{contents.skipped:,} bytes are damaged; what lies around them was read.")
    if contents.unread:
        log.losses.append(f"The file ends in {contents.unread:,} bytes that are no whole message.")
    return log
