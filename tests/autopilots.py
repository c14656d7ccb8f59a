"""PX4 and ArduPilot, as far as their sources say what they do with external odometry."""

import socket
import time
from math import asin, atan2, cos, degrees, hypot, radians, sin

from pymavlink.dialects.v20 import common

SYSTEM, BOOT_CLOCK_S = 7, 1234.0  # not the default system, and not the host's clock


class Autopilot:
    KIND, KEEPS_ITS_PEER = None, False

    def __init__(self, origin=None, armed=False):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(0.02)
        self.target = f"udpout:127.0.0.1:{self.socket.getsockname()[1]}"
        self.mav = common.MAVLink(self, SYSTEM, common.MAV_COMP_ID_AUTOPILOT1)
        self.origin, self.armed, self.poses, self.offsets, self.moves = origin, armed, [], [], 0
        self._peer, self._beat_at, self._born = None, 0.0, time.monotonic() - BOOT_CLOCK_S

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
            try:
                data, sender = self.socket.recvfrom(4096)
            except TimeoutError:
                continue
            self._peer = self._peer if self._peer and self.KEEPS_ITS_PEER else sender
            for message in self.mav.parse_buffer(data):
                self._take(message)

    def _take(self, message):
        kind, ours = message.get_type(), getattr(message, "target_system", None) == SYSTEM
        if kind == "TIMESYNC" and message.tc1 > 0 and self.boot_time() - message.ts1 * 1e-9 < 0.01:
            self.offsets.append((message.ts1 * 1e-9 + self.boot_time()) / 2 - message.tc1 * 1e-9)
        elif kind == "SET_GPS_GLOBAL_ORIGIN" and ours and self.takes_origin():
            self.origin, self.moves = (message.latitude, message.longitude, message.altitude), self.moves + 1
        elif kind == "COMMAND_LONG" and ours and (message.command, message.param1) == (512, 49) and self.origin:
            self.mav.gps_global_origin_send(*self.origin)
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
