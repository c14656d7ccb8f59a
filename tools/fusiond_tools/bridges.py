"""The state in the forms that autopilots and GPS consumers take. Neither passes on what is not valid."""

import os
import socket
import sys
import time
import tty
from collections.abc import Callable
from contextlib import ExitStack, suppress
from math import hypot, nan, sqrt
from pathlib import Path

import serial

from fusiond.filter.aiding.gnss import RANGE_ERROR_M
from fusiond.filter.rotation import inverse, rotate, to_matrix
from fusiond.messages import State
from fusiond_drivers.samples import GnssFix
from fusiond_tools.sentences import sentences

DEFAULT_BAUD = 115200
NOMINAL_SATELLITES = 12  # consumers refuse a fix with few, and the state has no count
_DIAGONAL = (0, 6, 11, 15, 18, 20)  # of a 6 by 6 matrix's upper triangle, row by row


def _covariance(variances: list[float]) -> list[float]:
    triangle = [0.0] * 21
    for place, variance in zip(_DIAGONAL, variances, strict=True):
        triangle[place] = variance
    return triangle


class MavlinkBridge:
    def __init__(self, target: str, frame: str, system_id: int) -> None:
        os.environ["MAVLINK20"] = "1"  # ODOMETRY exists only in version 2
        from pymavlink import mavutil

        if (
            not target.startswith(("udpout:", "udpin:", "tcp:", "tcpin:"))
            and not Path(target.partition(",")[0]).is_char_device()
        ):
            raise ValueError(f"{target} is not udpout:HOST:PORT, tcp:HOST:PORT or a serial device")
        self._names = names = mavutil.mavlink
        self._link = mavutil.mavlink_connection(
            target,
            baud=DEFAULT_BAUD,
            source_system=system_id,
            source_component=names.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY,
            autoreconnect=True,
        )
        self._frame = names.MAV_FRAME_LOCAL_FRD if frame == "frd" else names.MAV_FRAME_LOCAL_NED
        self._beat_at = 0.0
        self._resets, self._last = 0, (0, 0)

    def send(self, state: State | None) -> None:
        names, mav = self._names, self._link.mav
        self._link.recv(4096)  # a listening link learns its peer from what comes in
        if time.monotonic() - self._beat_at >= 1:
            self._beat_at = time.monotonic()
            mav.heartbeat_send(
                names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID, 0, 0, names.MAV_STATE_ACTIVE
            )
        if state is None:
            return
        seq, resets = self._last  # a daemon that restarts counts from zero, and that is a reset too
        self._resets += state.resets - resets if state.seq > seq else 1
        self._last = state.seq, state.resets
        valid = (
            state.valid.position
            and state.valid.attitude
            and (state.valid.heading or self._frame == names.MAV_FRAME_LOCAL_FRD)
        )
        if not (valid and state.position and state.velocity and state.attitude and state.angular_rate):
            return
        assert state.sigma_position and state.sigma_velocity and state.sigma_attitude
        in_body = (to_matrix(state.attitude).T ** 2).dot([sigma**2 for sigma in state.sigma_velocity]).tolist()
        mav.odometry_send(
            round(state.t * 1e6), self._frame, names.MAV_FRAME_BODY_FRD, *state.position, state.attitude,
            *rotate(inverse(state.attitude), state.velocity), *state.angular_rate,
            _covariance([sigma**2 for sigma in state.sigma_position + state.sigma_attitude]),
            _covariance([*in_body, nan, nan, nan]), self._resets % 256, names.MAV_ESTIMATOR_TYPE_VIO, 100,
        )  # fmt: skip

    def close(self) -> None:
        self._link.close()


def nmea(state: State | None) -> bytes:
    fix = None
    if state and state.valid.global_ and state.lat is not None and state.lon is not None and state.sigma_position:
        sigma = hypot(*state.sigma_position[:2]) / sqrt(2)
        fix = GnssFix(
            state.t, state.lat, state.lon, state.alt, sigma_h=max(sigma, 0.01), sigma_v=state.sigma_position[2]
        )
        fix.hdop, fix.sats = max(sigma / RANGE_ERROR_M[1], 0.5), NOMINAL_SATELLITES
        if state.valid.velocity and state.velocity:
            fix.vn, fix.ve, fix.vd = state.velocity
    made = sentences(fix, (state.utc if state else None) or time.time(), decimals=6, height_decimals=3)
    return b"".join(made.get(kind, b"") for kind in ("GGA", "RMC", "GST"))


class NmeaBridge:
    def __init__(self, target: str) -> None:
        self._resources = ExitStack()
        self._write = self._open(target)

    def _open(self, target: str) -> Callable[[bytes], object]:
        kind, _, rest = target.partition(":")
        if target == "-":
            return lambda data: os.write(sys.stdout.fileno(), data)
        if kind == "udp":
            host, _, port = rest.rpartition(":")
            sock = self._resources.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.connect((host, int(port)))
            return sock.send
        if kind == "pty":
            master, slave = os.openpty()
            tty.setraw(slave)
            os.set_blocking(master, False)
            if Path(rest).is_symlink():
                Path(rest).unlink()
            Path(rest).symlink_to(os.ttyname(slave))
            self._resources.callback(Path(rest).unlink, missing_ok=True)
            return lambda data: os.write(master, data)
        device, _, baud = target.partition(",")
        return self._resources.enter_context(serial.Serial(device, int(baud or DEFAULT_BAUD))).write

    def send(self, state: State | None) -> None:
        with suppress(BlockingIOError, ConnectionRefusedError):  # nobody is listening just now
            self._write(nmea(state))

    def close(self) -> None:
        self._resources.close()
