"""What a ROS NavSatFix says of its own accuracy, for bags and for the bridge."""

from math import sqrt
from typing import Any, NamedTuple

from fusiond.filter.models.fixes import RANGE_ERROR_M, VERTICAL_RATIO

SBAS, GBAS = 1, 2  # of its status
UNKNOWN, APPROXIMATED = 0, 1  # of its covariance's type
# Drivers give the status GBAS to RTK, fixed or float, and some to a plain differential fix. Only the sigma tells which.
LARGEST_FIXED_M, LARGEST_FLOAT_M = 0.1, 1.0


class Accuracy(NamedTuple):
    quality: int  # GGA's
    sigma_h: float | None
    sigma_v: float | None


def accuracy(fix: Any) -> Accuracy:
    stated, status = fix.position_covariance_type, fix.status.status
    east, north, up = (float(each) if stated != UNKNOWN and each > 0 else 0.0 for each in fix.position_covariance[::4])
    sigma_h, sigma_v = sqrt((east + north) / 2), sqrt(up)
    quality = 2 if status in (SBAS, GBAS) else 1
    if status == GBAS and sigma_h:
        quality = 4 if sigma_h < LARGEST_FIXED_M else 5 if sigma_h < LARGEST_FLOAT_M else 2
    elif stated == APPROXIMATED:  # from the HDOP, at as little as 0.1 m a unit
        least = RANGE_ERROR_M[quality]
        sigma_h, sigma_v = max(sigma_h, least), max(sigma_v, VERTICAL_RATIO * least)
    return Accuracy(quality, sigma_h or None, sigma_v or None)
