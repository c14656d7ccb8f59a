"""Asks an autopilot for its sensors' messages, each at the best rate that it will give."""

from dataclasses import dataclass
from math import inf
from typing import Any

from pymavlink.dialects.v20 import common as names

ANSWER_S = 0.5  # an answer does not say which message it is about, so only one request is open at a time
CHECK_S = 3.0  # a request can be lost, a reboot forgets it, and a ground station can overrule it
KEPT_SHARE = 0.5  # of the rate that was asked for: with less, it is asked for again
ARDUPILOT_IMU_HZ = (100, 40, 25)  # it denies over 0.8 of its loop's rate, which is 50 Hz on Rover and Plane
PX4_IMU_HZ = 200  # the usual IMU_INTEG_RATE
REFUSALS = (names.MAV_RESULT_DENIED, names.MAV_RESULT_UNSUPPORTED, names.MAV_RESULT_FAILED)


@dataclass
class Stream:
    rates: list[float]  # Hz: those that have not been refused, the best first
    headroom: float = 1.0  # how many times the expected rate is asked for
    asked_at: float = -inf
    checked_at: float = -inf
    count: int = 0  # since then

    def due(self, now: float) -> bool:
        if not self.rates or now - self.checked_at < CHECK_S:
            return False
        rate, self.checked_at, self.count = self.count / (now - self.checked_at), now, 0
        return rate < KEPT_SHARE * self.rates[0]


class Streams:
    def __init__(self, px4: bool) -> None:
        # PX4 sends only its newest integral of the IMU, so any that is skipped lets the rotors' vibration alias.
        self._imu = Stream([PX4_IMU_HZ], headroom=2.0) if px4 else Stream(list(ARDUPILOT_IMU_HZ))
        self._streams = {"HIGHRES_IMU": self._imu, "GPS_RAW_INT": Stream([10]), "SYSTEM_TIME": Stream([1])}
        self._older = {} if px4 else {"RAW_IMU": Stream(list(ARDUPILOT_IMU_HZ)), "SCALED_PRESSURE": Stream([10])}
        self._open: Stream | None = None
        self._first_asked_at, self._has_highres = inf, False

    @property
    def imu_rate(self) -> float:
        """Hz, as expected of HIGHRES_IMU."""
        return self._imu.rates[0] if self._imu.rates else 0.0

    def set_imu_rate(self, rate: float) -> None:
        if rate != self.imu_rate:
            self._imu.rates, self._imu.checked_at = [rate], -inf

    def hear(self, kind: str) -> None:
        self._has_highres |= kind == "HIGHRES_IMU"
        if stream := self._streams.get(kind) or self._older.get(kind):
            stream.count += 1

    def answer(self, result: int) -> None:
        """A refusal is shown at the ground station, so what was refused is not asked for again."""
        if self._open and result in REFUSALS:
            self._open.rates, self._open.checked_at = self._open.rates[1:], -inf
        self._open = None

    def ask(self, mav: Any, now: float) -> None:
        if self._open and now - self._open.asked_at < ANSWER_S:
            return
        older = not self._imu.rates or (not self._has_highres and now - self._first_asked_at > CHECK_S)
        for kind, stream in (self._streams | (self._older if older else {})).items():
            if stream.due(now):
                mav.command_long_send(
                    mav.srcSystem, names.MAV_COMP_ID_AUTOPILOT1, names.MAV_CMD_SET_MESSAGE_INTERVAL, 0,
                    getattr(names, f"MAVLINK_MSG_ID_{kind}"), 1e6 / (stream.rates[0] * stream.headroom), *[0] * 5,
                )  # fmt: skip
                self._open, stream.asked_at, self._first_asked_at = stream, now, min(self._first_asked_at, now)
                return
