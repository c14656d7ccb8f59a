"""The models of the default estimator, in the order in which they run."""

from fusiond.config import Kind
from fusiond.filter.kernel.state import Block, Key, Prior, own
from fusiond.filter.models.air import Air
from fusiond.filter.models.antennas import Antennas
from fusiond.filter.models.barometer import Barometer
from fusiond.filter.models.camera.vision import Vision
from fusiond.filter.models.covariance_matching import CovarianceMatching
from fusiond.filter.models.gnss.receiver import Receiver
from fusiond.filter.models.gyro_grade import GyroGrade
from fusiond.filter.models.magnetometer import Magnetometer
from fusiond.filter.models.model import Model
from fusiond.filter.models.nonholonomic import NonHolonomic
from fusiond.filter.models.sources.airspeed import Airspeed
from fusiond.filter.models.sources.position import Position
from fusiond.filter.models.sources.ranges import Ranges
from fusiond.filter.models.sources.source import Source
from fusiond.filter.models.sources.velocity import Velocity
from fusiond.filter.models.standstill import Standstill
from fusiond.filter.models.wheel import Wheel

MODELS: tuple[type[Model], ...] = (
    Receiver,
    GyroGrade,
    CovarianceMatching,
    Vision,
    Wheel,
    Antennas,
    Magnetometer,
    Barometer,
    Standstill,
    NonHolonomic,
    Air,
)
SOURCES: dict[Kind, type[Source | Vision]] = {
    "range": Ranges,
    "position": Position,
    "velocity": Velocity,
    "airspeed": Airspeed,
    "pose": Vision,
}


def priors_of(name: str, kind: Kind) -> dict[Key, Prior]:
    """Of a named source. There is one wind for all."""
    return {block if block is Block.WIND else own(block, name): prior for block, prior in SOURCES[kind].PRIORS.items()}
