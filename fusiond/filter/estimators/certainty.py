"""How sure the published state is: its sigmas, its protection levels, and which quantities count as known."""

from collections.abc import Sequence
from math import hypot, pi, sqrt
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.kernel.estimate import Estimate, North, Phase
from fusiond.filter.kernel.stack import ATTITUDE, POSITION, VELOCITY
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.pool.protection import LEVEL_SIGMAS, Alternative, protection_level
from fusiond.filter.rotation import ZERO, Array
from fusiond.messages import Covariance, HeadingSource, Protection, Valid
from fusiond_drivers.samples import Triple

VALID_TILT = 0.09  # rad: beyond a sigma of 5 deg, a controller should not act on it
VALID_VELOCITY = 1.5  # m/s, horizontal; likewise
UNKNOWN_HEADING_SIGMA = pi / sqrt(3)  # that of a uniform angle
UNKNOWN_SPEED_SIGMA = 30.0  # m/s: any vehicle's speed lies within a few
SLOWEST_FIX_S = 1.0  # every receiver solves once a second

SOURCES: dict[North, HeadingSource] = {North.COMPASS: "compass", North.ANTENNAS: "antennas", North.ALIGNED: "motion"}


def principal_variances(north: float, east: float, shared: float) -> tuple[float, float]:
    """Along the major and the minor axis of an ellipse."""
    mean, half = (north + east) / 2, hypot((north - east) / 2, shared)
    return mean + half, abs(mean - half)


class Certainty(NamedTuple):
    position: Triple | None
    velocity: Triple | None
    attitude: Triple
    protection: Protection
    valid: Valid
    heading_source: HeadingSource | None
    covariance: Covariance | None = None


def _carried(own: Estimate, others: Sequence[Alternative], lever_arm: Triple) -> tuple[Array, list[Alternative]]:
    """The covariance and the alternatives, at the end of a lever arm."""
    body_to_ned, change = rotation.to_matrix(own.motion[0]), np.eye(9)
    arm, swing = body_to_ned.dot(lever_arm), body_to_ned.dot(rotation.cross(own.rate, lever_arm))
    change[:6, ATTITUDE.where] = np.vstack((rotation.skew(-arm), rotation.skew(-swing)))

    def moved(other: Alternative) -> Alternative:
        turn = rotation.to_matrix(rotation.from_rotvec((0.0, 0.0, other.apart[8]))) - rotation.IDENTITY
        apart = np.add(other.apart, (*turn.dot(arm), *turn.dot(swing), *ZERO))
        return Alternative(apart.tolist(), np.sqrt(np.square(change).dot(np.square(other.sigmas))).tolist(), other.odds)

    return change.dot(own.covariance).dot(change.T), [moved(each) for each in others]


def _in_full(covariance: Array, block: slice, sigmas: Triple) -> list[float]:
    """What the published sigmas have beyond the filter's own is taken as independent."""
    full = covariance[block, block].copy()
    shrunk = np.minimum(np.divide(sigmas, np.sqrt(np.abs(full.diagonal())) + 1e-12), 1.0)
    full *= np.outer(shrunk, shrunk)
    np.fill_diagonal(full, np.square(sigmas))
    entries: list[float] = ((full + full.T) / 2).ravel().tolist()
    return entries


def certainty(
    own: Estimate, others: Sequence[Alternative], ahead: float, config: Config, zero_elsewhere: bool
) -> Certainty:
    """For the output's point, `ahead` seconds past the filter's own time.

    `zero_elsewhere` says that the zero of the published position was settled before this filter started.
    """
    covariance = own.covariance
    if any(config.output.lever_arm):
        covariance, others = _carried(own, others, config.output.lever_arm)
    sure = _certainty(own, covariance, others, ahead, config)
    if zero_elsewhere and not own.frame.placed:  # it knows how far it has come, but not how far from the origin
        valid = replace(sure.valid, position=False, height=False)
        sure = sure._replace(position=None, valid=valid, protection=Protection(heading=sure.protection.heading))
    if not config.publish.covariance:
        return sure
    return sure._replace(covariance=Covariance(
        sure.position and _in_full(covariance, POSITION.where, sure.position),
        sure.velocity and _in_full(covariance, VELOCITY.where, sure.velocity),
        _in_full(covariance, ATTITUDE.where, sure.attitude),
    ))  # fmt: skip


def _own_sigmas(own: Estimate, covariance: Array, ahead: float, config: Config) -> list[float]:
    """With what the filter's covariance does not hold: the time ahead, and whatever it does not estimate yet."""
    north, east, down, vn, ve, vd, roll, pitch, yaw = np.sqrt(abs(covariance.diagonal())).tolist()
    if own.north is North.UNKNOWN:
        arm = rotation.triple(np.subtract(config.gnss.lever_arm, config.output.lever_arm))  # which may point any way
        reach = hypot(*rotation.rotate(own.motion[0], arm)[:2]) * own.frame.placed
        north, east, yaw = hypot(north, reach), hypot(east, reach), UNKNOWN_HEADING_SIGMA
    slip = own.frame.gravity * ahead
    vn, ve = hypot(vn, slip * pitch), hypot(ve, slip * roll)
    north, east, down = hypot(north, vn * ahead), hypot(east, ve * ahead), hypot(down, vd * ahead)
    if own.frame.phase is Phase.HEIGHT:
        north = east = own.frame.parked_sigma or UNPLACED_SIGMA
        vn = ve = UNKNOWN_SPEED_SIGMA
    elif own.frame.phase is Phase.ATTITUDE:
        north = east = down = own.frame.parked_sigma
    return [north, east, down, vn, ve, vd, roll, pitch, yaw]


def _certainty(
    own: Estimate, covariance: Array, others: Sequence[Alternative], ahead: float, config: Config
) -> Certainty:
    sigmas, limits, navigating = (
        _own_sigmas(own, covariance, ahead, config),
        config.limits,
        own.frame.phase is Phase.NAVIGATING,
    )
    tilt = max(sigmas[6:8])  # with down in doubt, as in a crash, so is the height that the IMU adds
    major = sqrt(max(principal_variances(sigmas[0] ** 2, sigmas[1] ** 2, covariance.item(0, 1) * navigating)))
    mixtures = [[(1.0, 0.0, sigma)] for sigma in (major, sigmas[2], sigmas[8])]
    squares = [sigma * sigma for sigma in sigmas]
    for apart, theirs, odds in others:
        mixtures[0].append((odds, hypot(*apart[:2]) + ahead * hypot(*apart[3:5]), max(theirs[:2])))
        mixtures[1].append((odds, abs(apart[2]) + ahead * abs(apart[5]), theirs[2]))
        mixtures[2].append((odds, abs(apart[8]), theirs[8]))
        squares = [total + odds * (far**2 + sigma**2) for total, far, sigma in zip(squares, apart, theirs, strict=True)]
    horizontal, vertical, heading = map(protection_level, mixtures)
    weight = 1 + sum(each.odds for each in others)
    north, east, down, vn, ve, vd, roll, pitch, yaw = (sqrt(total / weight) for total in squares)
    level = max(roll, pitch) < VALID_TILT
    oriented = level and own.north not in (North.UNKNOWN, North.ALIGNING) and heading < limits.heading
    source = SOURCES.get(own.north)
    if own.frame.phase is Phase.ATTITUDE:
        parked = (north, east, down) if own.frame.parked_sigma else None
        protection = Protection(None, None, min(heading, pi))
        return Certainty(parked, None, (roll, pitch, yaw), protection, Valid(level, oriented), source)
    # With a vague velocity, the position must stay within its limit until a slow fix comes.
    vague = hypot(vn, ve) >= VALID_VELOCITY
    placed = navigating and horizontal + vague * LEVEL_SIGMAS * max(vn, ve) * SLOWEST_FIX_S < limits.horizontal
    valid = Valid(
        level,
        oriented,
        level and not vague,
        placed,
        placed and own.frame.plane is not None,
        tilt < VALID_TILT and vertical < limits.vertical,
    )
    return Certainty(
        (north, east, down),
        (vn, ve, vd),
        (roll, pitch, yaw),
        Protection(horizontal if navigating else None, vertical, min(heading, pi)),
        valid,
        source,
    )
