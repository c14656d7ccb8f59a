"""What a GNSS fix states of itself: its quality, its noise, and which parts it has."""

from typing import NamedTuple

from fusiond_drivers.samples import GnssFix, Triple

RANGE_ERROR_M = {1: 1.5, 2: 1.0, 3: 1.5, 4: 0.02, 5: 0.4}  # an axis at a DOP of 1, by GGA quality
UNSTATED_HDOP = 1.0
VERTICAL_RATIO = 2.0  # all satellites lie above, so height is about twice as uncertain
LEAST_SIGMA_M = 0.02  # an antenna's phase centre and a taped lever arm are no better
# Beyond these a fix is too likely to be wrong by more than it says.
FEWEST_SATELLITES = 4
WORST_HDOP = 10.0
WORST_SIGMA_M = 50.0


class Sigmas(NamedTuple):
    horizontal: float
    vertical: float


def sigmas(fix: GnssFix) -> Sigmas:
    range_error = RANGE_ERROR_M.get(fix.quality, RANGE_ERROR_M[1])
    horizontal = max(fix.sigma_h or range_error * (fix.hdop or UNSTATED_HDOP), LEAST_SIGMA_M)
    vertical = fix.sigma_v or (range_error * fix.vdop if fix.vdop and not fix.sigma_h else VERTICAL_RATIO * horizontal)
    return Sigmas(horizontal, max(vertical, LEAST_SIGMA_M))


def poor_quality(fix: GnssFix) -> str | None:
    if fix.sats and fix.sats < FEWEST_SATELLITES:
        return f"has only {fix.sats} satellites"
    if fix.hdop and fix.hdop > WORST_HDOP:
        return f"has an HDOP of {fix.hdop:.1f}"
    if fix.sigma_h and fix.sigma_h > WORST_SIGMA_M:
        return f"states a sigma of {fix.sigma_h:.0f} m"
    return None


def has_height(fix: GnssFix) -> bool:
    return fix.alt is not None and fix.three_d


def velocity(fix: GnssFix) -> Triple | None:
    return None if fix.vn is None or fix.ve is None else (fix.vn, fix.ve, fix.vd or 0.0)
