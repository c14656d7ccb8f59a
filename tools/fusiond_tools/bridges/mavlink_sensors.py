"""An autopilot's own sensors, as the daemon's `imu` and `fix` messages. Nothing that it has fused is taken."""

import struct
import time
from collections import deque
from math import cos, hypot, inf, radians, sin, sqrt
from typing import Any

from pymavlink.dialects.v20 import common as names

from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.rotation import triple
from fusiond.loop import EARLIEST_UTC
from fusiond.messages import State
from fusiond.storage.units import unit_of
from fusiond_drivers import streams
from fusiond_drivers.samples import Triple
from fusiond_drivers.streams import OLDEST_S, FixMessage, ImuMessage
from fusiond_drivers.subscription import FASTEST_IMU_HZ
from fusiond_tools.bridges.mavlink_streams import CHECK_S, Streams
from fusiond_tools.bridges.nmea import NOMINAL_SATELLITES
from fusiond_tools.sim.publishers import bind

IMU_KINDS = ("RAW_IMU", "SCALED_IMU", "HIGHRES_IMU")  # once a later one has come, the earlier are left out
QUALITIES = {3: 1, 4: 2, 5: 5, 6: 4, 8: 2}  # from MAVLink's kinds of fix to GGA's
PX4_DEAD_RECKONING = 8  # which is PPP to MAVLink, and to ArduPilot
UNKNOWN, UNKNOWN_COUNT = 65535, 255
MAG_UPDATED, PRESSURE_UPDATED = 0b111 << 6, 1 << 9
RATE_PARAMETER = "IMU_INTEG_RATE"  # PX4's
STAMPS_KEPT = 200
SKIPPED_SHARE = 0.1  # of PX4's samples: its rate is only near the parameter's
CLIMB_S = 0.5  # over which the fixes' height shows a climb above its own noise
LARGEST_SPEED_ERROR = 0.1  # m/s: about a receiver's own
ECHO_DEGREES, ECHO_M = 2e-7, 0.02  # what NMEA and MAVLink round away
ECHO_S = 10.0  # after an echo in motion, which no receiver gives by chance, all fixes are taken for echoes this long


def _scaled(quantity: str, stated: str, *values: float) -> list[float]:
    """Firmware has had the field in microgauss, and the pressure in pascals. What fits no unit goes on, to be counted."""
    unit = unit_of(quantity, hypot(*values), stated)
    return [each * (unit.factor if unit else 1.0) for each in values]


class MavlinkSensors:
    def __init__(self, endpoint: str) -> None:
        self._socket = bind(endpoint)
        self._rank, self._imu_at, self._fix_at, self._echo_at = -1, -inf, -inf, -inf
        self._pressure: float | None = None
        self._fix_stamp: object = None
        self._field: Triple | None = None
        self._states: deque[State] = deque(maxlen=200)
        self._heights: deque[tuple[float, float]] = deque(maxlen=50)  # of the last fixes, with their times
        self.begin(px4=False)

    def begin(self, px4: bool) -> None:
        """With an autopilot that is new, or has rebooted."""
        self._px4, self._streams = px4, Streams(px4)
        self._rate_asked_at = -inf  # or inf, once it is known
        self._stamps: deque[float] = deque(maxlen=STAMPS_KEPT)  # of the IMU, on the autopilot's clock
        self._utc_at_boot: float | None = None

    def __str__(self) -> str:
        now = time.monotonic()
        imu = f"taking {IMU_KINDS[self._rank]}" if now - self._imu_at < CHECK_S else "no IMU yet"
        fixes = "taking fixes" if now - self._fix_at < CHECK_S else "no fixes yet"
        fixes = "its fixes are our own NMEA, and are left out" if now - self._echo_at < ECHO_S else fixes
        skipping = "; warning: PX4 skips IMU samples, so vibration aliases; raise the baud and MAV_1_RATE"
        return f"{imu}, {fixes}" + skipping * self._skips()

    def _skips(self) -> bool:
        if not self._px4 or len(self._stamps) < STAMPS_KEPT:
            return False
        return (1 - SKIPPED_SHARE) * (self._stamps[-1] - self._stamps[0]) * self._streams.imu_rate > STAMPS_KEPT - 1

    def ask(self, mav: Any) -> None:
        self._streams.ask(mav, now := time.monotonic())
        if self._px4 and now - self._rate_asked_at > CHECK_S:
            self._rate_asked_at = now
            mav.param_request_read_send(mav.srcSystem, names.MAV_COMP_ID_AUTOPILOT1, RATE_PARAMETER.encode(), -1)

    def remember(self, state: State) -> None:
        if state.lat is not None:
            self._states.append(state)

    def take(self, message: Any) -> None:
        """A message of the autopilot itself."""
        self._streams.hear(kind := message.get_type())
        if kind in IMU_KINDS and not getattr(message, "id", 0):
            self._imu(message, IMU_KINDS.index(kind))
        elif kind == "SCALED_PRESSURE":
            self._pressure = 100 * message.press_abs
        elif kind == "GPS_RAW_INT" and (stamp := (message.time_usec, message.lat, message.lon)) != self._fix_stamp:
            self._fix_stamp = stamp
            self._fix(message)
        elif kind == "SYSTEM_TIME" and message.time_unix_usec * 1e-6 > EARLIEST_UTC:
            self._utc_at_boot = message.time_unix_usec * 1e-6 - message.time_boot_ms * 1e-3
        elif kind == "COMMAND_ACK" and message.command == names.MAV_CMD_SET_MESSAGE_INTERVAL:
            if message.target_component in (0, names.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY):
                self._streams.answer(message.result)
        elif kind == "PARAM_VALUE" and self._px4 and message.param_id == RATE_PARAMETER:
            (rate,) = struct.unpack("<i", struct.pack("<f", message.param_value))  # PX4 sends an integer's bytes
            self._rate_asked_at = inf
            if 0 < rate <= FASTEST_IMU_HZ:
                self._streams.set_imu_rate(rate)

    def _imu(self, m: Any, rank: int) -> None:
        now = time.monotonic()
        if rank < self._rank and now - self._imu_at < CHECK_S:
            return
        self._rank, self._imu_at, precise = rank, now, m.get_type() == "HIGHRES_IMU"
        unit, force = (1.0, 1.0) if precise else (1e-3, 1e-3 * STANDARD_GRAVITY)
        t = m.time_usec * 1e-6 if hasattr(m, "time_usec") else m.time_boot_ms * 1e-3
        self._stamps.append(t)
        field = triple(_scaled("mag", "gauss" if precise else "milligauss", m.xmag, m.ymag, m.zmag))
        fresh = any(field) and field != self._field and (not precise or m.fields_updated & MAG_UPDATED)
        if precise and m.fields_updated & PRESSURE_UPDATED and m.abs_pressure:
            (self._pressure,) = _scaled("baro", "hPa", m.abs_pressure)
        gyro, accel = (m.xgyro * unit, m.ygyro * unit, m.zgyro * unit), (m.xacc * force, m.yacc * force, m.zacc * force)
        # With `sent`, its uptime is never taken for this computer's, which began at nearly the same moment.
        self._socket.send(streams.encode(ImuMessage(t, gyro, accel, field if fresh else None, self._pressure, sent=t)))
        self._field, self._pressure = field if fresh else self._field, None

    def _is_echo(self, fix: FixMessage, now: float) -> bool:
        if fix.quality == 1 and fix.sats == NOMINAL_SATELLITES:
            for each in self._states:
                near = hypot((each.lat or 0) - fix.lat, (each.lon or 0) - fix.lon) < ECHO_DEGREES
                if near and abs((each.alt or 0) - (fix.alt or 0)) < ECHO_M:
                    self._echo_at = now if hypot(*(each.velocity or ())) > 0.5 else self._echo_at
                    return True
        return now - self._echo_at < ECHO_S

    def _time(self, fix: FixMessage, stamp: float, now: float) -> None:
        """The autopilot repeats its last fix on a clock of its own, so a fix's arrival says little of its time."""
        uptime = self._stamps[-1] + now - self._imu_at if self._stamps else inf
        if stamp > EARLIEST_UTC:
            fix.t = fix.sent = fix.utc = stamp
        elif abs(uptime - stamp) < OLDEST_S:
            fix.t, fix.sent = stamp, max(uptime, stamp)
            fix.utc = self._utc_at_boot and self._utc_at_boot + stamp

    def _is_level(self, speed: float, alt: float, now: float) -> bool:
        """From a DroneCAN receiver, PX4's speed includes the rate of climb."""
        then, before = next((each for each in reversed(self._heights) if now - each[0] > CLIMB_S), (-inf, alt))
        self._heights.append((now, alt))
        velocity = self._states[-1].velocity if self._states else None
        climb = max(abs(alt - before) / (now - then), abs(velocity[2]) if velocity else 0.0)
        return not self._px4 or speed - sqrt(max(speed**2 - climb**2, 0.0)) < LARGEST_SPEED_ERROR

    def _fix(self, m: Any) -> None:
        if m.fix_type not in QUALITIES or (self._px4 and m.fix_type == PX4_DEAD_RECKONING):
            return
        now = time.monotonic()
        fix = FixMessage(now, m.lat / 1e7, m.lon / 1e7, m.alt / 1e3, quality=QUALITIES[m.fix_type], sent=now)
        fix.sigma_h, fix.sigma_v = m.h_acc / 1e3 or None, m.v_acc / 1e3 or None
        fix.hdop = None if m.eph in (0, UNKNOWN) else m.eph / 100
        fix.sats = None if m.satellites_visible == UNKNOWN_COUNT else m.satellites_visible
        if self._is_echo(fix, now):
            return
        self._time(fix, m.time_usec * 1e-6, now)
        fix.ellipsoid_height = None if m.alt_ellipsoid in (0, m.alt) else m.alt_ellipsoid / 1e3
        if self._is_level(m.vel / 100, m.alt / 1e3, fix.t) and UNKNOWN not in (m.vel, m.cog):
            fix.velocity = m.vel / 100 * cos(radians(m.cog / 100)), m.vel / 100 * sin(radians(m.cog / 100)), None
        if m.yaw not in (0, UNKNOWN):  # north is 36000
            fix.heading = radians(m.yaw / 100)
        self._fix_at = now
        self._socket.send(streams.encode(fix))

    def close(self) -> None:
        self._socket.close()
