"""What the drivers yield. Every `t` is in seconds on the host's monotonic clock; None means unknown.

`source` names the sensor, as `health` does.
"""

from typing import ClassVar

from msgspec import Struct

Triple = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]


class ImuSample(Struct, gc=False, tag="imu"):
    source: ClassVar[str] = "imu"
    t: float
    gyro: Triple  # rad/s
    accel: Triple  # specific force, m/s^2


class MagSample(Struct, gc=False, tag="mag"):
    source: ClassVar[str] = "mag"
    t: float
    field: Triple  # gauss


class BaroSample(Struct, gc=False, tag="baro"):
    source: ClassVar[str] = "baro"
    t: float
    pressure: float  # Pa


class GnssFix(Struct, gc=False, tag="gnss"):
    """One usable epoch. `t` is its arrival with the jitter removed: the receiver's latency is still in it."""

    source: ClassVar[str] = "gnss"
    t: float
    lat: float
    lon: float
    alt: float | None = None  # above mean sea level
    vn: float | None = None
    ve: float | None = None
    vd: float | None = None
    sigma_h: float | None = None  # m, an axis
    sigma_v: float | None = None
    sigma_speed: float | None = None
    hdop: float | None = None
    vdop: float | None = None
    sats: int | None = None
    quality: int = 1  # as in GGA: 1 plain, 2 differential, 3 PPS, 4 RTK fixed, 5 RTK float
    three_d: bool = True  # on a 2-D fix, `alt` is the receiver's guess
    cn0: float | None = None  # mean over the tracked satellites, dB-Hz
    ellipsoid_height: float | None = None
    time_of_day: float | None = None  # UTC seconds
    utc: float | None = None  # Unix seconds


class HeadingSample(Struct, gc=False, tag="heading"):
    """From the first antenna to the second. Its `t` is an arrival, as a fix's is."""

    source: ClassVar[str] = "heading"
    t: float
    heading: float  # rad, clockwise from true north
    sigma: float | None = None
    length: float | None = None  # m


class PoseSample(Struct, gc=False, tag="pose"):
    t: float
    position: Triple  # in the map's own scale
    attitude: Quaternion  # camera to map
    map: int | str = 0
    tracking: bool = True
    metric: bool = False
    source: str = "vslam"


class WheelSample(Struct, gc=False, tag="wheel"):
    source: ClassVar[str] = "wheel"
    t: float
    speed: float  # forward, signed


class RangeSample(Struct, gc=False, tag="range"):
    t: float
    source: str
    beacon: Triple  # m, in the site frame
    range: float
    sigma: float | None = None


class PositionSample(Struct, gc=False, tag="position"):
    t: float
    source: str
    position: Triple  # m, in the site frame
    sigma: float | None = None


class VelocitySample(Struct, gc=False, tag="velocity"):
    t: float
    source: str
    velocity: tuple[float | None, float | None, float | None]  # m/s, in the sensor's axes
    sigma: float | None = None


class AirspeedSample(Struct, gc=False, tag="airspeed"):
    t: float
    source: str
    speed: float  # m/s, true
    sigma: float | None = None


SourceSample = RangeSample | PositionSample | VelocitySample | AirspeedSample
AidSample = MagSample | BaroSample | GnssFix | HeadingSample | PoseSample | WheelSample | SourceSample
Sample = ImuSample | AidSample

SENSORS = ("imu", "mag", "baro", "gnss", "vslam", "wheel", "heading")  # those that need no entry under `sources`
