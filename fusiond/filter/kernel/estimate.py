"""What an estimator gives the loop."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fusiond.filter.earth import TangentPlane
from fusiond.filter.kernel.strapdown import ImuModel, Motion
from fusiond.filter.rotation import ZERO, Array
from fusiond_drivers.samples import Triple

FAILURES = (ArithmeticError, ValueError, np.linalg.LinAlgError)  # what a filter that has diverged raises


class Diverged(ArithmeticError):
    """The estimate is beyond what updates can mend, and the filter must start again. The text says why."""


class Phase(Enum):
    ATTITUDE = auto()  # nothing observes velocity, so it and the position mean nothing
    HEIGHT = auto()  # a barometer observes their vertical parts
    NAVIGATING = auto()


class North(Enum):
    UNKNOWN = auto()  # it is where the body first pointed
    COMPASS = auto()  # it rests on the magnetometer alone
    ANTENNAS = auto()  # or on the line between two antennas
    ALIGNING = auto()  # it is one of several that motion has yet to tell apart
    VAGUE = auto()  # a compass or two antennas bear on it, but only weakly
    ALIGNED = auto()  # by motion under a sensor of position


UNSETTLED = (North.ALIGNING, North.VAGUE)


class Frame(NamedTuple):
    """What a filter's motion means."""

    phase: Phase = Phase.ATTITUDE
    parked: Triple = ZERO  # while it does not navigate: where it last did,
    parked_sigma: float = 0.0  # and how far from there it may be
    placed: bool = False  # whether the position is tied to the globe, or to a site
    plane: TangentPlane | None = None
    gravity: float = 0.0


class Estimate(NamedTuple):
    """One filter at one time."""

    t: float
    motion: Motion
    covariance: Array  # of position, velocity and attitude
    imu_model: ImuModel
    rate: Triple  # rad/s, body axes
    frame: Frame
    north: North


class Notice(NamedTuple):
    """A step in the estimate that is not motion."""

    quantity: str
    step: list[float]
    reason: str
