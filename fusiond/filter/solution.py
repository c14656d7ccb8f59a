"""How sure the published state is: its sigmas, and which quantities count as known."""

from math import hypot, pi, sqrt
from typing import NamedTuple

from fusiond.filter.core import Core
from fusiond.filter.state import NAVIGATION
from fusiond.messages import Valid
from fusiond_drivers.samples import Triple

# Beyond these sigmas a controller should not act on a quantity.
VALID_TILT = 0.09  # rad: 5 deg
VALID_HEADING = 0.26  # rad: 15 deg
VALID_VELOCITY = 1.5  # m/s, horizontal
VALID_POSITION = 15.0  # m, horizontal: the width of a street
UNKNOWN_HEADING_SIGMA = pi / sqrt(3)  # that of a uniform angle


class Certainty(NamedTuple):
    position: Triple | None
    velocity: Triple | None
    attitude: Triple
    valid: Valid


def certainty(core: Core, ahead: float) -> Certainty:
    """For the state `ahead` seconds past the filter's own time."""
    variances = core.covariance.diagonal()[NAVIGATION].tolist()
    north, east, down, vn, ve, vd, roll, pitch, yaw = (sqrt(max(variance, 0.0)) for variance in variances)
    attitude = roll, pitch, yaw if core.heading_known else UNKNOWN_HEADING_SIGMA
    level = max(roll, pitch) < VALID_TILT
    heading = level and attitude[2] < VALID_HEADING
    if not core.navigating:
        parked = core.parked_sigma
        return Certainty((parked, parked, parked) if parked else None, None, attitude, Valid(level, heading))
    slip = core.gravity * ahead
    vn, ve = hypot(vn, slip * pitch), hypot(ve, slip * roll)
    position = hypot(north, vn * ahead), hypot(east, ve * ahead), hypot(down, vd * ahead)
    placed = hypot(*position[:2]) < VALID_POSITION
    valid = Valid(level, heading, hypot(vn, ve) < VALID_VELOCITY, placed, placed and core.chart is not None)
    return Certainty(position, (vn, ve, vd), attitude, valid)
