"""The models, by the sensor or the kind of source that each takes."""

from fusiond.config import Config
from fusiond.filter.models.air import Air
from fusiond.filter.models.antennas import Antennas
from fusiond.filter.models.barometer import Barometer
from fusiond.filter.models.camera import Camera
from fusiond.filter.models.chassis import NonHolonomic, Wheel
from fusiond.filter.models.compass import Compass
from fusiond.filter.models.gnss import Gnss
from fusiond.filter.models.gyro_grade import GyroGrade
from fusiond.filter.models.model import Model
from fusiond.filter.models.ranges import Ranges
from fusiond.filter.models.sources import Airspeed, Position, Velocity
from fusiond.filter.models.standstill import Standstill
from fusiond.filter.models.unaided import Unaided

_SENSORS: dict[str, type[Model]] = {
    "gnss": Gnss,
    "vslam": Camera,
    "wheel": Wheel,
    "heading": Antennas,
    "mag": Compass,
    "baro": Barometer,
}
_SOURCES: dict[str, type[Model]] = {
    "range": Ranges,
    "position": Position,
    "velocity": Velocity,
    "airspeed": Airspeed,
    "pose": Camera,
}


def model_of(config: Config, name: str) -> type[Model]:
    return _SOURCES[config.sources[name].kind] if name in config.sources else _SENSORS[name]


def assumptions(config: Config) -> dict[str, type[Model]]:
    """The models that need no sensor but the IMU, in the order in which they run."""
    every: dict[str, type[Model]] = {"gyro": GyroGrade, "standstill": Standstill, "gravity": Unaided, "air": Air}
    every |= {"nonholonomic": NonHolonomic} if config.nonholonomic else {}
    return {name: kind for name, kind in every.items() if config.platform in kind.PLATFORMS}
