"""Decodes the `pose` and `wheel` messages, and puts them on the host's clock."""

from collections import Counter
from math import inf
from typing import Literal

import msgspec
from msgspec import Struct

from fusiond_drivers.clock import DeviceClock
from fusiond_drivers.samples import PoseSample, Quaternion, Sample, Triple, WheelSample

Topic = Literal["pose", "wheel"]
LONGEST_MESSAGE = 4096  # bytes: ten times a pose
OLDEST_S = 1.5  # a measurement sent later than this is of no more use
LARGEST_TIME_S = 1e11  # beyond it, the unit is not seconds
STEP_BACK_AFTER = 3  # messages in a row with earlier times mean a stepped clock; fewer are stale


class PoseMessage(Struct):
    t: float
    sent: float | None = None
    tracking: bool = True
    map: int | str | None = 0
    position: Triple | None = None
    attitude: Quaternion | None = None
    metric: bool | None = False


class WheelMessage(Struct):
    t: float
    speed: float
    sent: float | None = None


def encode(message: PoseMessage | WheelMessage) -> bytes:
    return (b"pose " if isinstance(message, PoseMessage) else b"wheel ") + msgspec.json.encode(message)


class StreamDecoder:
    def __init__(self, topic: Topic) -> None:
        self.drops: Counter[str] = Counter()
        self.clock = DeviceClock()
        self._prefix = f"{topic} ".encode()
        self._decode = (
            msgspec.json.Decoder(PoseMessage) if topic == "pose" else msgspec.json.Decoder(WheelMessage)
        ).decode
        self._newest, self._last, self._earlier = -inf, -inf, 0

    def feed(self, data: bytes, arrival: float) -> list[Sample]:
        try:
            return [self._sample(data, arrival)]
        except (msgspec.MsgspecError, UnicodeError, RecursionError):
            self.drops["malformed"] += 1
        except ValueError as fault:
            self.drops[str(fault)] += 1
        return []

    def _sample(self, data: bytes, arrival: float) -> Sample:
        if len(data) > LONGEST_MESSAGE:
            raise ValueError("too long")
        if not data.startswith(self._prefix):
            raise ValueError("malformed")
        message = self._decode(data[len(self._prefix) :])
        if isinstance(message, WheelMessage):
            return WheelSample(self._host_time(message.t, message.sent, arrival), message.speed)
        if message.tracking and not (message.position and message.attitude):
            raise ValueError("tracking without a pose")
        return PoseSample(
            self._host_time(message.t, message.sent, arrival),
            message.position or (0.0, 0.0, 0.0),
            message.attitude or (1.0, 0.0, 0.0, 0.0),
            message.map or 0,
            message.tracking,
            bool(message.metric),
        )

    def _host_time(self, t: float, sent: float | None, arrival: float) -> float:
        age = 0.0 if sent is None else sent - t
        if abs(t) > LARGEST_TIME_S:
            raise ValueError("time is not in seconds")
        if not -0.01 < age < OLDEST_S:
            raise ValueError("stale" if age > 0 else "sent before it was measured")
        if t <= self._newest:
            self._earlier = self._earlier + 1 if t > self._last else 1
            self._last = t
            if self._earlier < STEP_BACK_AFTER:
                raise ValueError("stale")
        self._newest, self._last, self._earlier = t, t, 0
        mapped = self.clock.to_host(t + age, arrival) - max(age, 0.0)
        # Without `sent`, the delay is unknown, unless the sender plainly shares the host's monotonic clock.
        return t if sent is None and 0 <= arrival - t < OLDEST_S else mapped
