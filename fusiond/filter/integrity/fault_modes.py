"""The ways in which a sensor, an assumption or a setting can fail."""

from enum import Enum
from typing import NamedTuple


class FaultMode(Enum):
    """The values are their names in `health`."""

    GNSS = "GNSS"
    DOPPLER = "GNSS velocity"
    HEIGHT = "GNSS height"
    WHEEL = "the wheel"
    SIDE_SLIP = "the assumption of no side slip"  # it slides, or creeps while it seems to stand
    DRAG = "rotor drag"
    VISION = "vision"
    COMPASS = "the magnetometer"
    BEARING = "the heading of the two antennas"
    BARO = "the barometer"
    ANTENNA = "gnss.lever_arm"
    IMU = "the IMU's bias"
    ACCELEROMETER = "the accelerometer's bias"
    BEACON = "a beacon"

    @property
    def like(self) -> "FaultMode":
        return self


class SourceFault(NamedTuple):
    """Of a named source, or of one of its beacons. It is weighed as the built-in sensor that it is `like`."""

    value: str
    like: FaultMode


Fault = FaultMode | SourceFault
OF_FIXES = (FaultMode.GNSS, FaultMode.DOPPLER, FaultMode.HEIGHT)  # nothing else can stand in for these sensors
OF_PLACES = (FaultMode.GNSS, FaultMode.DOPPLER, FaultMode.BEACON)  # a reset to these moves the vehicle on the map

# Who else may be at fault when one disagrees with the estimate, having first led the estimate astray.
_MOTION = (FaultMode.WHEEL, FaultMode.SIDE_SLIP, FaultMode.DRAG, FaultMode.VISION, FaultMode.COMPASS, FaultMode.BEARING)
RIVALS: dict[FaultMode, tuple[FaultMode, ...]] = {
    FaultMode.GNSS: (*_MOTION, FaultMode.DOPPLER, FaultMode.ANTENNA, FaultMode.IMU),
    FaultMode.DOPPLER: (*_MOTION, FaultMode.GNSS, FaultMode.ANTENNA, FaultMode.IMU),
    FaultMode.BEACON: (*_MOTION, FaultMode.GNSS, FaultMode.IMU),
    FaultMode.HEIGHT: (FaultMode.BARO, FaultMode.ACCELEROMETER),
    FaultMode.BARO: (FaultMode.HEIGHT, FaultMode.ACCELEROMETER),
    FaultMode.BEARING: (FaultMode.COMPASS, FaultMode.IMU),
    FaultMode.VISION: (FaultMode.IMU,),
    FaultMode.WHEEL: (FaultMode.GNSS, FaultMode.SIDE_SLIP, FaultMode.IMU),
    FaultMode.SIDE_SLIP: (FaultMode.GNSS, FaultMode.ANTENNA, FaultMode.IMU, FaultMode.ACCELEROMETER),
}
