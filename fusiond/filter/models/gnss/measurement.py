"""What a GNSS fix says: its quality, its noise, and the models of its position and velocity."""

from typing import NamedTuple

import numpy as np

from fusiond.filter.earth import TangentPlane
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, State
from fusiond.filter.kernel.steps import Shift, Steps, TieToGlobe
from fusiond.filter.kernel.update import Observation
from fusiond.filter.rotation import IDENTITY, Array, Vector, cross, skew, triple
from fusiond_drivers.samples import GnssFix, Triple

HORIZONTAL, VERTICAL, ALL = slice(0, 2), slice(2, 3), slice(0, 3)
RANGE_ERROR_M = {1: 1.5, 2: 1.0, 3: 1.5, 4: 0.02, 5: 0.4}  # an axis at a DOP of 1, by GGA quality
UNSTATED_HDOP = 1.0
VERTICAL_RATIO = 2.0  # all satellites lie above, so height is about twice as uncertain
LEAST_SIGMA_M = 0.02  # an antenna's phase centre and a taped lever arm are no better
UNKNOWN_POSITION_SIGMA = 300.0  # m: wide enough for a fix to overrule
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


def fix_position(state: State, plane: TangentPlane, fix: GnssFix) -> Array:
    north, east, down = plane.to_position(fix.lat, fix.lon, fix.alt or 0.0)
    return np.array((north, east, down if has_height(fix) else state.motion[2][2]))


def fix_velocity(fix: GnssFix) -> tuple[Triple, slice] | None:
    """The velocity, and which of its axes were measured."""
    if fix.vn is None or fix.ve is None:
        return None
    return (fix.vn, fix.ve, fix.vd or 0.0), HORIZONTAL if fix.vd is None else ALL


def _arm(state: State, configured: Triple) -> Triple:
    x, y, z = state[Block.LEVER_ARM].tolist()
    return configured[0] + x, configured[1] + y, configured[2] + z


def antenna_position(
    state: State, fix_ned: Vector, lever_arm: Triple, lag: float, variance: Vector | float
) -> Observation:
    """`lag` is how long before the state's time the fix was measured, by the configured latency alone."""
    lag += state.scalar(Block.GNSS_LATENCY)
    arm_ned, velocity = state.body_to_ned.dot(_arm(state, lever_arm)), state.velocity
    return Observation(
        residual=fix_ned - (arm_ned + state.motion[2] - velocity * lag + state[Block.GNSS_ERROR]),
        jacobian={
            Block.POSITION: IDENTITY,
            Block.VELOCITY: IDENTITY * -lag,
            Block.ATTITUDE: skew(-arm_ned),
            Block.LEVER_ARM: state.body_to_ned,
            Block.GNSS_ERROR: IDENTITY,
            Block.GNSS_LATENCY: -velocity,
        },
        variance=variance,
    )


def antenna_velocity(
    state: State,
    velocity: Vector,
    lever_arm: Triple,
    lag: float,
    variance: Vector | float,
    acceleration: Vector | None = None,
) -> Observation:
    """For a long lag, `acceleration` is the mean over it."""
    lag += state.scalar(Block.GNSS_LATENCY) + state.scalar(Block.GNSS_VELOCITY_LAG)
    swing, slowing = (
        state.body_to_ned.dot(cross(state.mean_rate, _arm(state, lever_arm))),
        -np.array(state.acceleration if acceleration is None else acceleration),
    )
    return Observation(
        residual=velocity - (swing + state.motion[1] + slowing * lag),
        jacobian={
            Block.VELOCITY: IDENTITY,
            Block.ATTITUDE: skew(-swing),
            Block.LEVER_ARM: state.body_to_ned.dot(skew(state.mean_rate)),
            Block.GNSS_LATENCY: slowing,
            Block.GNSS_VELOCITY_LAG: slowing,
        },
        variance=variance,
    )


def tie(core: View, fix: GnssFix, lever_arm: Triple) -> Steps:
    """Puts the filter on the globe at its first fix."""
    antenna = core.state.position + core.state.body_to_ned.dot(lever_arm)
    yield TieToGlobe(fix.lat, fix.lon, fix.alt or 0.0, triple(antenna))
    yield Shift((0.0, 0.0, 0.0), UNKNOWN_POSITION_SIGMA)
