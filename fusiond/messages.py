"""The published messages. docs/messages.md describes each field; None is `null`, and means unknown."""

from typing import Literal

import msgspec
from msgspec import Struct, field

from fusiond_drivers.samples import Quaternion, Triple

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5600"

HeadingSource = Literal["compass", "antennas", "motion"]
FixType = Literal["none", "2d", "3d", "differential", "rtk_float", "rtk_fixed"]
SensorStatus = Literal["ok", "unconfigured", "off", "link", "dropped", "silent", "waiting", "refused", "disagrees"]
ResetCause = Literal["correction", "imu_gap", "suspend", "divergence", "defect", "calibration", "site_frame"]
Datum = Literal["mean sea level", "ellipsoid"]
Setting = bool | float | list[float]


class Valid(Struct, frozen=True, gc=False):
    attitude: bool = False
    heading: bool = False
    velocity: bool = False
    position: bool = False
    global_: bool = field(default=False, name="global")
    height: bool = False


class Protection(Struct, frozen=True, gc=False):
    horizontal: float | None = None
    vertical: float | None = None
    heading: float | None = None


class Odometry(Struct, gc=False):
    position: Triple
    attitude: Quaternion


class Covariance(Struct, frozen=True, gc=False):
    """Each is a 3 by 3 matrix in north, east and down, row by row."""

    position: list[float] | None
    velocity: list[float] | None
    attitude: list[float]


class State(Struct, gc=False):
    version: int
    seq: int
    t: float
    utc: float | None = None
    lat: float | None = None
    lon: float | None = None
    alt: float | None = None
    position: Triple | None = None
    velocity: Triple | None = None
    attitude: Quaternion | None = None
    angular_rate: Triple | None = None
    acceleration: Triple | None = None
    sigma_position: Triple | None = None
    sigma_velocity: Triple | None = None
    sigma_attitude: Triple | None = None
    mode: str = "initialising"
    valid: Valid = Valid()
    resets: int = 0
    protection: Protection = Protection()
    heading_source: HeadingSource | None = None
    odometry: Odometry | None = None
    covariance: Covariance | None = None
    ellipsoid_height: float | None = None


class SensorHealth(Struct):
    rate: float = 0.0
    age: float | None = None
    received: int = 0
    drops: int = 0
    drop_reasons: dict[str, int] = {}
    fused: int = 0
    refused: int = 0
    innovation: float | None = None
    fault_probability: float | None = None
    reason: str | None = None
    device: str | None = None
    clock_skew: float | None = None
    status: SensorStatus = "ok"


class Origin(Struct):
    lat: float
    lon: float
    alt: float
    datum: Datum = "mean sea level"
    source: Literal["configuration", "first fix"] = "first fix"


class Corrections(Struct):
    source: str
    age: float | None = None
    frames: int = 0
    dropped: int = 0
    skipped_bytes: int = 0
    reason: str | None = None


class Health(Struct):
    version: int
    t: float
    estimator: str
    mode: str
    valid: Valid
    sensors: dict[str, SensorHealth]
    origin: Origin | None = None
    biases: dict[str, list[float]] = {}
    scales: dict[str, list[float]] = {}
    latencies: dict[str, float] = {}
    transitions: dict[str, list[list[float]]] = {}
    vibration: float | None = None
    queue_depth: int = 0
    loop_time: float | None = None
    loop_time_max: float | None = None
    recorder: str | None = None
    backlog: float | None = None
    warnings: list[str] = []
    doubts: list[str] = []
    advice: dict[str, Setting] = {}
    fix_type: FixType = "none"
    geoid_separation: float | None = None
    corrections: Corrections | None = None
    name: str | None = None
    run: str | None = None
    unknown_topics: dict[str, int] = {}


class Event(Struct):
    version: int
    t: float
    kind: Literal["mode", "reset"]
    mode: str
    previous: str | None = None
    quantity: str | None = None
    step: list[float] | None = None
    reason: str | None = None
    resets: int = 0
    origin: Origin | None = None
    cause: ResetCause | None = None


Message = State | Health | Event
TOPICS: dict[str, type[Message]] = {"state": State, "health": Health, "event": Event}
_PREFIXES = {kind: f"{topic} ".encode() for topic, kind in TOPICS.items()}
_encode = msgspec.json.Encoder().encode


def encode(message: Message) -> bytes:
    """One frame: the topic, a space, a JSON object."""
    return _PREFIXES[type(message)] + _encode(message)


def decode(frame: bytes) -> Message:
    topic, _, body = frame.partition(b" ")
    message: Message = msgspec.json.decode(body, type=TOPICS[topic.decode()])
    return message
