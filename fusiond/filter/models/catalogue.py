"""The models of the default estimator, in the order in which they run."""

from fusiond.filter.models.air import Air
from fusiond.filter.models.antennas import Antennas
from fusiond.filter.models.barometer import Barometer
from fusiond.filter.models.camera.vision import Vision
from fusiond.filter.models.gnss.receiver import Receiver
from fusiond.filter.models.gyro_grade import GyroGrade
from fusiond.filter.models.imu_biases import ImuBiases
from fusiond.filter.models.magnetometer import Magnetometer
from fusiond.filter.models.model import Model
from fusiond.filter.models.nonholonomic import NonHolonomic
from fusiond.filter.models.standstill import Standstill
from fusiond.filter.models.wheel import Wheel

MODELS: tuple[type[Model], ...] = (
    Receiver,
    GyroGrade,
    ImuBiases,
    Vision,
    Wheel,
    Antennas,
    Magnetometer,
    Barometer,
    Standstill,
    NonHolonomic,
    Air,
)
