"""Decodes the messages that come over ZeroMQ, and puts them on the host's clock."""

from collections import Counter
from math import inf

import msgspec
from msgspec import Struct

from fusiond_drivers.clock import Batches, DeviceClock
from fusiond_drivers.samples import (
    AirspeedSample,
    BaroSample,
    GnssFix,
    HeadingSample,
    ImuSample,
    MagSample,
    PoseSample,
    PositionSample,
    Quaternion,
    RangeSample,
    Sample,
    Triple,
    VelocitySample,
    WheelSample,
)

LONGEST_MESSAGE = 4096  # bytes: ten times a pose
OLDEST_S = 1.5  # a measurement sent later than this is of no more use
LARGEST_TIME_S = 1e11  # beyond it, the unit is not seconds
STEP_BACK_AFTER = 3  # messages in a row with earlier times mean a stepped clock; fewer are stale
ROUND_S = 0.25  # the ranges of one round may come in any order
LONGEST_IMU_DELAY_S = 0.1  # an IMU whose every sample seems later than this has a clock of its own
LINK_JITTER_S = 0.02  # by which one topic of a sender can come sooner than another ever does
SENSOR_OF_TOPIC = {"pose": "vslam", "fix": "gnss"}  # any other has its topic's name


class PoseMessage(Struct):
    t: float
    sent: float | None = None
    tracking: bool = True
    map: int | str | None = 0
    position: Triple | None = None
    attitude: Quaternion | None = None
    metric: bool | None = False

    def samples(self, t: float, source: str) -> list[Sample]:
        if self.tracking and not (self.position and self.attitude):
            raise ValueError("tracking without a pose")
        position, attitude = self.position or (0.0, 0.0, 0.0), self.attitude or (1.0, 0.0, 0.0, 0.0)
        return [PoseSample(t, position, attitude, self.map or 0, self.tracking, bool(self.metric), source)]


class SourcePoseMessage(PoseMessage):
    """A named source may also give its pose as the columns of its table."""

    x: float | None = None
    y: float | None = None
    z: float | None = None
    qw: float | None = None
    qx: float | None = None
    qy: float | None = None
    qz: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        self.position = self.position or msgspec.convert((self.x, self.y, self.z), Triple) if self.tracking else None
        self.attitude = (
            self.attitude or msgspec.convert((self.qw, self.qx, self.qy, self.qz), Quaternion)
            if self.tracking
            else None
        )
        return super().samples(t, source)


class WheelMessage(Struct):
    t: float
    speed: float
    sent: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        return [WheelSample(t, self.speed)]


class ImuMessage(Struct):
    t: float
    gyro: Triple
    accel: Triple
    mag: Triple | None = None
    pressure: float | None = None
    sent: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        samples: list[Sample] = [ImuSample(t, self.gyro, self.accel)]
        if self.mag is not None:
            samples.append(MagSample(t, self.mag))
        if self.pressure is not None:
            samples.append(BaroSample(t, self.pressure))
        return samples


class FixMessage(Struct):
    t: float
    lat: float
    lon: float
    alt: float | None = None
    velocity: tuple[float | None, float | None, float | None] | None = None
    sigma_h: float | None = None
    sigma_v: float | None = None
    quality: int | None = None
    utc: float | None = None
    sent: float | None = None
    hdop: float | None = None
    sats: int | None = None
    ellipsoid_height: float | None = None
    heading: float | None = None
    sigma_heading: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        vn, ve, vd = self.velocity or (None, None, None)
        fix = GnssFix(t, self.lat, self.lon, self.alt, vn, ve, vd, self.sigma_h, self.sigma_v, utc=self.utc)
        fix.hdop, fix.sats, fix.ellipsoid_height = self.hdop, self.sats, self.ellipsoid_height
        fix.quality = 1 if self.quality is None else self.quality
        return [fix] if self.heading is None else [fix, HeadingSample(t, self.heading, self.sigma_heading)]


class RangeMessage(Struct):
    t: float
    north: float
    east: float
    down: float
    range: float
    sigma: float | None = None
    sent: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        return [RangeSample(t, source, (self.north, self.east, self.down), self.range, self.sigma)]


class PositionMessage(Struct):
    t: float
    north: float
    east: float
    down: float
    sigma: float | None = None
    sent: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        return [PositionSample(t, source, (self.north, self.east, self.down), self.sigma)]


class VelocityMessage(Struct):
    t: float
    vx: float | None = None
    vy: float | None = None
    vz: float | None = None
    sigma: float | None = None
    sent: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        return [VelocitySample(t, source, (self.vx, self.vy, self.vz), self.sigma)]


class AirspeedMessage(Struct):
    t: float
    speed: float
    sigma: float | None = None
    sent: float | None = None

    def samples(self, t: float, source: str) -> list[Sample]:
        return [AirspeedSample(t, source, self.speed, self.sigma)]


Message = (
    PoseMessage
    | WheelMessage
    | ImuMessage
    | FixMessage
    | RangeMessage
    | PositionMessage
    | VelocityMessage
    | AirspeedMessage
)
TOPICS: dict[str, type[Message]] = {"imu": ImuMessage, "fix": FixMessage, "pose": PoseMessage, "wheel": WheelMessage}
KINDS: dict[str, type[Message]] = {
    "range": RangeMessage,
    "position": PositionMessage,
    "velocity": VelocityMessage,
    "airspeed": AirspeedMessage,
    "pose": SourcePoseMessage,
}
_TOPIC_OF = {kind: topic for topic, kind in TOPICS.items()}


def encode(message: Message, topic: str | None = None) -> bytes:
    """A named source's topic is its name."""
    return f"{topic or _TOPIC_OF[type(message)]} ".encode() + msgspec.json.encode(message)


class StreamDecoder:
    def __init__(self, topic: str, kind: str | None = None, imu_clock: DeviceClock | None = None) -> None:
        """A named source has a `kind`. `imu_clock` is that of the IMU's sender, which may send this topic too."""
        self._imu_clock = imu_clock or DeviceClock()
        self._batches = Batches() if topic == "imu" else None
        self.source = SENSOR_OF_TOPIC.get(topic, topic)
        self.drops: Counter[str] = Counter()
        self.clock = DeviceClock()
        self._prefix = f"{topic} ".encode()
        self._decode = msgspec.json.Decoder(KINDS[kind] if kind else TOPICS[topic]).decode
        self._disorder = ROUND_S if kind == "range" else 0.0
        self._newest, self._last, self._earlier, self._shift = -inf, -inf, 0, 0.0

    def feed(self, data: bytes, arrival: float) -> list[Sample]:
        try:
            if len(data) > LONGEST_MESSAGE:
                raise ValueError("too long")
            if not data.startswith(self._prefix):
                raise ValueError("malformed")
            message = self._decode(data[len(self._prefix) :])
            return message.samples(self._host_time(message.t, message.sent, arrival), self.source)
        except (msgspec.MsgspecError, UnicodeError, RecursionError):
            self.drops["malformed"] += 1
        except ValueError as fault:
            self.drops[str(fault)] += 1
        return []

    def _host_time(self, t: float, sent: float | None, arrival: float) -> float:
        t = self._batches.spread(t) if self._batches else t
        age = 0.0 if sent is None else sent - t
        if abs(t) > LARGEST_TIME_S:
            raise ValueError("time is not in seconds")
        if not -0.01 < age < OLDEST_S:
            raise ValueError("stale" if age > 0 else "sent before it was measured")
        if 0 <= self._newest - t < self._disorder:
            return t + self._shift
        if t <= self._newest:
            self._earlier = self._earlier + 1 if t > self._last else 1
            self._last = t
            if self._earlier < STEP_BACK_AFTER:
                raise ValueError("stale")
        self._newest, self._last, self._earlier = t, t, 0
        mapped = self.clock.to_host(t + age, arrival) - max(age, 0.0)
        if sent is None and 0 <= arrival - t < OLDEST_S:
            mapped = self._near_the_hosts_clock(t, arrival, mapped)
        self._shift = mapped - t
        return mapped

    def _near_the_hosts_clock(self, t: float, arrival: float, mapped: float) -> float:
        """Such a stamp is on the host's monotonic clock, or on that of a second board which booted with the host.

        Only the IMU can tell which, since no IMU is late for long.
        """
        if self.source == "imu":
            return t if self.clock.offset < LONGEST_IMU_DELAY_S and self.clock.rate.wrong_rate is None else mapped
        offset = self._imu_clock.offset
        return min(t + offset, arrival) if LONGEST_IMU_DELAY_S < offset < arrival - t + LINK_JITTER_S else t
