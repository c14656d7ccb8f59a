"""A scenario: a path, the sensors' true errors, and scripted faults. docs/simulator.md describes each key."""

import datetime
from math import inf, isfinite
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from fusiond import config
from fusiond.config import Platform, Positive, Section
from fusiond.errors import InputError
from fusiond_drivers.samples import SENSORS, Quaternion, Triple

BUILT_IN = Path(__file__).with_name("scenarios")
MOST_SAMPLES = 5_000_000  # of one sensor: 14 hours at 100 Hz, which take 3 GB to make
ZERO = (0.0, 0.0, 0.0)
Sigma = Annotated[float, Meta(ge=0)]


class Leg(Section, frozen=True):
    """The motion eases to these values at the leg's start, and then holds them."""

    seconds: Positive
    speed: float = 0.0  # m/s forward
    turn_rate: float = 0.0  # rad/s, to the right
    climb: float = 0.0  # m/s
    sideways: float = 0.0  # m/s, to the right


class Imu(Section, frozen=True):
    rate: Positive = 100.0
    rotation: Quaternion = (1.0, 0.0, 0.0, 0.0)
    gyro_bias: Triple = (0.004, -0.003, 0.002)
    gyro_bias_walk: Sigma = 0.0  # rad/s per root second
    accel_bias: Triple = (0.03, -0.04, 0.05)
    gyro_scale: Triple = ZERO
    accel_scale: Triple = ZERO
    gyro_noise: Sigma = 0.001  # a sample, as measured on a VN-100
    accel_noise: Sigma = 0.016
    vibration: Sigma = 0.1  # m/s^2 a sample, while moving
    tone: Sigma = 0.0  # m/s^2: the amplitude of a rotor's hum, on every axis
    tone_frequency: Positive = 100.0  # Hz
    baud: int = 115200
    uart: Literal[1, 2] = 1
    serial_number: str = "0100000001"


class Mag(Section, frozen=True):
    enabled: bool = True
    hard_iron: Triple = ZERO
    soft_iron: Triple = (1.0, 1.0, 1.0)  # the gain of each axis
    noise: Sigma = 0.002


class Baro(Section, frozen=True):
    enabled: bool = True
    noise: Sigma = 6.0  # Pa


class Gnss(Section, frozen=True):
    enabled: bool = True
    kind: Literal["mtk", "ublox8", "ublox9", "f9p"] = "mtk"
    rate: Positive = 10.0
    baud: int = 9600
    latency: Sigma = 0.1
    lever_arm: Triple = ZERO
    sigma: Sigma = 1.5  # m an axis, and twice that in height
    correlation_time: Positive = 60.0
    noise: Sigma = 0.3  # m, white
    velocity_noise: Sigma = 0.1
    velocity: bool = True
    baseline: Triple | None = None  # to a second antenna
    heading_noise: Sigma = 0.004
    dynamic_model: int = 0  # what a u-blox has stored, by its own numbers: 2 is stationary
    static_hold: Sigma = 0.0  # m/s: a u-blox's stored speed, under which it freezes its position


class Vslam(Section, frozen=True):
    enabled: bool = True
    rate: Positive = 10.0
    latency: Sigma = 0.08
    lever_arm: Triple = ZERO
    rotation: Quaternion = (0.5, 0.5, 0.5, 0.5)
    scale: Positive = 4.0  # m a map unit
    scale_drift: Sigma = 0.002  # per root metre
    rotation_drift: Sigma = 2e-4  # rad per root metre
    noise: Sigma = 0.01  # m
    attitude_noise: Sigma = 0.001


class Wheel(Section, frozen=True):
    enabled: bool = True
    rate: Positive = 20.0
    lever_arm: Triple = ZERO
    scale: Positive = 1.02
    noise: Sigma = 0.03


class Source(Section, frozen=True):
    kind: config.Kind
    rate: Positive = 10.0  # of each beacon, for ranges
    latency: Sigma = 0.0  # by which its stamps are late
    lever_arm: Triple = ZERO
    rotation: Quaternion | None = None
    noise: Sigma = 0.05  # in its own unit
    states_sigma: bool = True
    scale: Positive = 1.0  # of a velocity or an airspeed; and for poses, m a map unit
    reach: Positive = inf  # m from a beacon, or for positions, from the origin
    beacons: tuple[Triple, ...] = ()
    offsets: tuple[float, ...] = ()  # m, for each beacon
    axes: Annotated[str, Meta(pattern="^x?y?z?$", min_length=1)] = "xyz"  # that a velocity has

    def __post_init__(self) -> None:
        if bool(self.beacons) != (self.kind == "range") or len(self.offsets) not in (0, len(self.beacons)):
            raise ValueError("a source of ranges, and no other, has beacons, and no offsets or one for each")


Kind = Literal[
    "outage", "offset", "drift", "scale", "value", "stuck", "new_map", "unplug", "reboot", "noise", "clump", "clock_step"
]  # fmt: skip
LINK_FAULTS = ("unplug", "reboot", "noise", "clump", "clock_step")


class Fault(Section, frozen=True):
    sensor: str
    kind: Kind
    start: float = 0.0
    end: float = inf
    size: float | tuple[float, ...] = 0.0
    beacon: Annotated[int, Meta(ge=0)] | None = None  # the one of a source that it acts on

    def __post_init__(self) -> None:
        sensors = {"new_map": ["vslam"], "clock_step": ["imu", "gnss", "vslam", "wheel"]}.get(self.kind)
        sensors = [self.sensor] if sensors and self.sensor not in SENSORS else sensors
        sensors = sensors or (["imu", "gnss"] if self.kind in LINK_FAULTS else [self.sensor])
        if self.sensor not in sensors:
            raise ValueError(f"a {self.kind} fault is for {' or '.join(sensors)}")
        if self.end < self.start:
            raise ValueError("a fault cannot end before it starts")

    @property
    def amount(self) -> float:
        return self.size[0] if isinstance(self.size, tuple) else self.size


class Scenario(Section, frozen=True):
    platform: Platform = "rover"
    seed: Annotated[int, Meta(ge=0)] = 1
    origin: Triple = (47.0, 8.0, 450.0)
    date: datetime.date = datetime.date(2026, 6, 1)
    heading: float = 0.5
    path: Annotated[tuple[Leg, ...], Meta(min_length=1)] = (Leg(60.0),)
    repeat: Annotated[int, Meta(ge=1)] = 1
    imu: Imu = Imu()
    mag: Mag = Mag()
    baro: Baro = Baro()
    gnss: Gnss = Gnss()
    vslam: Vslam = Vslam()
    wheel: Wheel = Wheel()
    faults: tuple[Fault, ...] = ()
    sources: dict[str, Source] = field(default_factory=dict)
    wind: tuple[float, float] = (0.0, 0.0)  # m/s towards north and east, which only an airspeed feels

    def __post_init__(self) -> None:
        if not isfinite(self.duration) or self.duration < 1:
            raise ValueError("the path must last at least a second, and not for ever")
        fastest = max(self.imu.rate, self.gnss.rate, self.vslam.rate, self.wheel.rate)
        fastest = max([fastest, *(each.rate * max(len(each.beacons), 1) for each in self.sources.values())])
        for fault in self.faults:
            if fault.sensor not in (names := (*SENSORS, *self.sources)):
                raise ValueError(f"a fault's sensor is one of {', '.join(names)}")
        if max(self.duration * fastest, self.repeat * len(self.path)) > MOST_SAMPLES:
            raise ValueError(
                f"{self.duration:g} s at {fastest:g} Hz are over {MOST_SAMPLES:,} samples; shorten the path"
            )

    @property
    def duration(self) -> float:
        return self.repeat * sum(leg.seconds for leg in self.path)


def load_scenario(source: str | Path | dict[str, Any]) -> Scenario:
    """From a YAML file, the name of a built-in scenario, or a dictionary."""
    if isinstance(source, dict):
        return config.convert(source, Scenario)
    path = Path(source) if Path(source).exists() else BUILT_IN / f"{source}.yaml"
    if not path.exists():
        names = ", ".join(sorted(each.stem for each in BUILT_IN.glob("*.yaml")))
        raise InputError(f"{source} is no file, folder or built-in scenario ({names})")
    document = config.read_yaml(path)
    try:
        return config.convert(document, Scenario)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
