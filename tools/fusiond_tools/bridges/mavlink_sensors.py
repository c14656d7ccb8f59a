"""An autopilot's own sensors, as the daemon's `imu` and `fix` messages. Nothing that it has fused is taken."""

import time
from collections import deque
from math import cos, hypot, inf, radians, sin
from typing import Any

from pymavlink.dialects.v20 import common as names

from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.messages import State
from fusiond_drivers import streams
from fusiond_drivers.samples import Triple
from fusiond_drivers.streams import FixMessage, ImuMessage
from fusiond_tools.bridges.nmea import NOMINAL_SATELLITES
from fusiond_tools.sim.publishers import bind

IMU_KINDS = ("RAW_IMU", "SCALED_IMU", "HIGHRES_IMU")  # once a later one has come, the earlier are left out
RATES_HZ = {"HIGHRES_IMU": 100, "GPS_RAW_INT": 10}
OLDER_RATES_HZ = {"RAW_IMU": 100, "SCALED_PRESSURE": 10}  # of an ArduPilot that has no HIGHRES_IMU
QUALITIES = {3: 1, 4: 2, 5: 5, 6: 4, 8: 2}  # from MAVLink's kinds of fix to GGA's
UNKNOWN = 65535
MAG_UPDATED, PRESSURE_UPDATED = 0b111 << 6, 1 << 9
ASK_S = 3.0  # a request can be lost, and a reboot forgets it
ECHO_DEGREES, ECHO_M = 2e-7, 0.02  # what NMEA and MAVLink round away
ECHO_S = 10.0  # after an echo in motion, which no receiver gives by chance, all fixes are taken for echoes this long


class MavlinkSensors:
    def __init__(self, endpoint: str) -> None:
        self._socket = bind(endpoint)
        self._rank, self._imu_at, self._asked_at, self._fix_at, self._echo_at = -1, -inf, -inf, -inf, -inf
        self._pressure: float | None = None
        self._fix_stamp: object = None
        self._field: Triple | None = None
        self._states: deque[State] = deque(maxlen=200)

    def __str__(self) -> str:
        now = time.monotonic()
        imu = f"taking {IMU_KINDS[self._rank]}" if now - self._imu_at < ASK_S else "no IMU yet"
        fixes = "taking fixes" if now - self._fix_at < ASK_S else "no fixes yet"
        return f"{imu}, " + ("its fixes are our own NMEA, and are left out" if now - self._echo_at < ECHO_S else fixes)

    def ask(self, mav: Any) -> None:
        if (now := time.monotonic()) - self._asked_at > ASK_S:
            older = self._asked_at > -inf and self._rank < IMU_KINDS.index("HIGHRES_IMU")
            self._asked_at = now
            for kind, rate in (RATES_HZ | (OLDER_RATES_HZ if older else {})).items():
                mav.command_long_send(
                    mav.srcSystem, names.MAV_COMP_ID_AUTOPILOT1, names.MAV_CMD_SET_MESSAGE_INTERVAL, 0,
                    getattr(names, f"MAVLINK_MSG_ID_{kind}"), 1e6 / rate, *[0] * 5,
                )  # fmt: skip

    def remember(self, state: State) -> None:
        if state.lat is not None:
            self._states.append(state)

    def take(self, message: Any) -> None:
        """A message of the autopilot itself."""
        kind = message.get_type()
        if kind in IMU_KINDS and not getattr(message, "id", 0):
            self._imu(message, IMU_KINDS.index(kind))
        elif kind == "SCALED_PRESSURE":
            self._pressure = 100 * message.press_abs
        elif (
            kind == "GPS_RAW_INT"
            and message.fix_type in QUALITIES
            and (stamp := (message.time_usec, message.lat, message.lon)) != self._fix_stamp
        ):
            self._fix_stamp = stamp
            self._fix(message)

    def _imu(self, m: Any, rank: int) -> None:
        now = time.monotonic()
        if rank < self._rank and now - self._imu_at < ASK_S:
            return
        self._rank, self._imu_at, precise = rank, now, m.get_type() == "HIGHRES_IMU"
        unit, force = (1.0, 1.0) if precise else (1e-3, 1e-3 * STANDARD_GRAVITY)
        t = m.time_usec * 1e-6 if hasattr(m, "time_usec") else m.time_boot_ms * 1e-3
        field: Triple = m.xmag * unit, m.ymag * unit, m.zmag * unit
        fresh = any(field) and field != self._field and (not precise or m.fields_updated & MAG_UPDATED)
        if precise and m.fields_updated & PRESSURE_UPDATED and m.abs_pressure:
            self._pressure = m.abs_pressure * (100 if m.abs_pressure < 2000 else 1)  # hPa, but from some firmware, Pa
        gyro, accel = (m.xgyro * unit, m.ygyro * unit, m.zgyro * unit), (m.xacc * force, m.yacc * force, m.zacc * force)
        # With `sent`, its uptime is never taken for this computer's, which began at nearly the same moment.
        self._socket.send(streams.encode(ImuMessage(t, gyro, accel, field if fresh else None, self._pressure, sent=t)))
        self._field, self._pressure = field if fresh else self._field, None

    def _fix(self, m: Any) -> None:
        now, lat, lon, alt = time.monotonic(), m.lat / 1e7, m.lon / 1e7, m.alt / 1e3
        if QUALITIES[m.fix_type] == 1 and m.satellites_visible == NOMINAL_SATELLITES:
            for each in self._states:
                near = hypot((each.lat or 0) - lat, (each.lon or 0) - lon) < ECHO_DEGREES
                if near and abs((each.alt or 0) - alt) < ECHO_M:
                    self._echo_at = now if hypot(*(each.velocity or ())) > 0.5 else self._echo_at
                    return
        if now - self._echo_at < ECHO_S:
            return
        fix = FixMessage(now, lat, lon, alt, None, m.h_acc / 1e3 or None, m.v_acc / 1e3 or None, QUALITIES[m.fix_type])
        if UNKNOWN not in (m.vel, m.cog):
            fix.velocity = m.vel / 100 * cos(radians(m.cog / 100)), m.vel / 100 * sin(radians(m.cog / 100)), None
        fix.utc = m.time_usec * 1e-6 if m.time_usec > 1e15 else None
        fix.sent, self._fix_at = now, now
        self._socket.send(streams.encode(fix))

    def close(self) -> None:
        self._socket.close()
