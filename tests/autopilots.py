"""PX4 and ArduPilot, as far as their sources and a simulated flight say what they do with odometry and with requests."""

import socket
import struct
import time
from math import asin, atan2, cos, degrees, hypot, pi, radians, sin

from pymavlink.dialects.v20 import common

SYSTEM, BOOT_CLOCK_S = 7, 1234.0  # not the default system, and not the host's clock


class Autopilot:
    KIND, KEEPS_ITS_PEER = None, False
    FIELD = (0.2, 0.0, 0.4)  # gauss

    def __init__(self, origin=None, armed=False):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(0.02)
        self.target = f"udpout:127.0.0.1:{self.socket.getsockname()[1]}"
        self.mav = common.MAVLink(self, SYSTEM, common.MAV_COMP_ID_AUTOPILOT1)
        self.origin, self.armed, self.poses, self.offsets, self.moves = origin, armed, [], [], 0
        self._peer, self._beat_at, self._born = None, 0.0, time.monotonic() - BOOT_CLOCK_S
        self.intervals, self.denials, self._due = {}, 0, {}  # of the messages that it streams, by name

    def boot_time(self, monotonic=None):
        return (monotonic or time.monotonic()) - self._born

    def write(self, data):
        if self._peer:
            self.socket.sendto(data, self._peer)

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        self.run_until(lambda: time.monotonic() > end)

    def run_until(self, condition):
        deadline = time.monotonic() + 25
        while not condition():
            assert time.monotonic() < deadline, f"{len(self.poses)} poses; origin {self.origin}"
            if time.monotonic() > self._beat_at + 0.1:
                self._beat_at = time.monotonic()
                self.mav.heartbeat_send(common.MAV_TYPE_QUADROTOR, self.KIND, 128 * self.armed, 0, 0)
                self.mav.timesync_send(0, round(self.boot_time() * 1e9))
            self._stream()
            try:
                data, sender = self.socket.recvfrom(4096)
            except TimeoutError:
                continue
            self._peer = self._peer if self._peer and self.KEEPS_ITS_PEER else sender
            for message in self.mav.parse_buffer(data):
                self._take(message)

    def _stream(self):
        for name, interval in self.intervals.items():
            now = self.boot_time()
            while (due := self._due.setdefault(name, now)) <= now:
                self._due[name] += interval
                getattr(self, f"send_{name.lower()}", lambda _: None)(due)

    def grants(self, rate):
        return True

    def _set_interval(self, message):
        name, granted = common.mavlink_map[int(message.param1)].msgname, self.grants(1e6 / message.param2)
        if granted:
            self.intervals[name] = message.param2 * 1e-6
            self._due.pop(name, None)
        self.denials += not granted
        result = common.MAV_RESULT_ACCEPTED if granted else common.MAV_RESULT_DENIED
        self.mav.command_ack_send(message.command, result, 0, 0, message.get_srcSystem(), message.get_srcComponent())

    def _take(self, message):
        kind, ours = message.get_type(), getattr(message, "target_system", None) == SYSTEM
        if kind == "TIMESYNC" and message.tc1 > 0 and self.boot_time() - message.ts1 * 1e-9 < 0.01:
            self.offsets.append((message.ts1 * 1e-9 + self.boot_time()) / 2 - message.tc1 * 1e-9)
        elif kind == "SET_GPS_GLOBAL_ORIGIN" and ours and self.takes_origin():
            self.origin, self.moves = (message.latitude, message.longitude, message.altitude), self.moves + 1
        elif kind == "COMMAND_LONG" and ours and (message.command, message.param1) == (512, 49) and self.origin:
            self.mav.gps_global_origin_send(*self.origin)
        elif kind == "COMMAND_LONG" and ours and message.command == common.MAV_CMD_SET_MESSAGE_INTERVAL:
            self._set_interval(message)
        elif kind == "ODOMETRY" and self.takes(message):
            self.poses.append(message)
            self.fuse(message)

    def fuse(self, odometry):
        pass


class Px4(Autopilot):
    KIND, KEEPS_ITS_PEER = common.MAV_AUTOPILOT_PX4, True
    yaw_aligned, _fused_at = True, 0.0

    def fuse(self, odometry):
        """Only vision that starts, after a silence, decides anew whether its yaw is to north."""
        if odometry.time_usec * 1e-6 - self._fused_at > 1.0:
            self.yaw_aligned = odometry.frame_id == common.MAV_FRAME_LOCAL_NED
        self._fused_at = odometry.time_usec * 1e-6

    def place_of(self, pose):
        """The end of a great circle from its origin."""
        lat, arc, bearing = radians(self.origin[0] / 1e7), hypot(pose.x, pose.y) / 6371000, atan2(pose.y, pose.x)
        there = asin(sin(lat) * cos(arc) + cos(lat) * sin(arc) * cos(bearing))
        across = atan2(sin(bearing) * sin(arc) * cos(lat), cos(arc) - sin(lat) * sin(there))
        return degrees(there), self.origin[1] / 1e7 + degrees(across)

    def takes_origin(self):
        return True

    def takes(self, odometry):
        return odometry.estimator_type in (0, 1, 2, 3) and odometry.child_frame_id == common.MAV_FRAME_BODY_FRD


class ArduPilot(Autopilot):
    KIND = common.MAV_AUTOPILOT_ARDUPILOTMEGA

    def place_of(self, pose):
        lat, north, east = self.origin[0] / 1e7, pose.x / 111318.84502, pose.y / 111318.84502
        return lat + north, self.origin[1] / 1e7 + east / cos(radians(lat + north / 2))

    def takes_origin(self):
        return not self.origin

    def takes(self, odometry):
        return (odometry.frame_id, odometry.child_frame_id) == (common.MAV_FRAME_LOCAL_FRD, common.MAV_FRAME_BODY_FRD)


class ShakingPx4(Px4):
    """It climbs straight up, with rotors that shake it at 100 Hz. Each message has only its newest integral of the IMU."""

    CLIMB, SHAKE = 4.0, 5.0
    integrals_a_second, line_share, fix_type = 200, 1.0, 3
    _sent = None

    def _set_interval(self, message):
        message.param2 /= self.line_share
        super()._set_interval(message)

    def _take(self, message):
        super()._take(message)
        if message.get_type() == "PARAM_REQUEST_READ" and message.param_id == "IMU_INTEG_RATE":
            (as_float,) = struct.unpack("<f", struct.pack("<i", self.integrals_a_second))
            self.mav.param_value_send(b"IMU_INTEG_RATE", as_float, common.MAV_PARAM_TYPE_INT32, 1, 0)

    def send_highres_imu(self, now):
        if (number := int(now * self.integrals_a_second)) != self._sent:
            self._sent, t = number, number / self.integrals_a_second
            force = self.SHAKE * cos(2 * pi * 100 * t), 0, -9.8
            self.mav.highres_imu_send(round(t * 1e6), *force, 0, 0, 0, *self.FIELD, 95000, 0, 0, 20, 0x1FFF)

    def send_gps_raw_int(self, now):
        """As from a DroneCAN receiver, whose speed includes the climb."""
        alt = round((400 + self.CLIMB * (now - BOOT_CLOCK_S)) * 1e3)
        self.mav.gps_raw_int_send(
            round((1.78e9 + now) * 1e6), self.fix_type, 470_000_000, 80_000_000, alt, 250, 300, round(100 * self.CLIMB), 0, 5,
            alt + 48_000, 0, 0, 0, 0, 9000,
        )  # fmt: skip


class StockRover(ArduPilot):
    """Its loop runs at 50 Hz, and it sends RAW_IMU once a second unasked. Its HIGHRES_IMU has the field in microgauss."""

    FIX_PERIOD_S, UTC_AT_BOOT = 0.25, 1.78e9

    def __init__(self, has_highres=True):
        super().__init__()
        self.intervals["RAW_IMU"], self._has_highres = 1.0, has_highres

    def grants(self, rate):
        return rate <= 0.8 * 50

    def send_raw_imu(self, now):
        self.mav.raw_imu_send(round(now * 1e6), 0, 0, -1000, 0, 0, 0, *(round(1e3 * each) for each in self.FIELD))

    def send_highres_imu(self, now):
        field = (1e6 * each for each in self.FIELD)
        if self._has_highres:
            self.mav.highres_imu_send(round(now * 1e6), 0, 0, -9.8, 0, 0, 0, *field, 950, 0, 0, 20, 0xFFFF)

    def send_gps_raw_int(self, now):
        """Its last fix again, stamped with its uptime."""
        stamp = now // self.FIX_PERIOD_S * self.FIX_PERIOD_S
        self.mav.gps_raw_int_send(round(stamp * 1e6), 3, 470_000_000, 80_000_000, 400_000, 90, 150, 0, 0, 9, 400_000)

    def send_system_time(self, now):
        self.mav.system_time_send(round((self.UTC_AT_BOOT + now) * 1e6), round(now * 1e3))
