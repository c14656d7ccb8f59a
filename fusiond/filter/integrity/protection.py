"""How sure the published state is: its sigmas, its protection levels, and which quantities count as known."""

from collections.abc import Sequence
from math import atan2, exp, hypot, log, pi, sqrt
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.kernel.core import Core, View
from fusiond.filter.kernel.phase import North, Phase
from fusiond.filter.kernel.state import ATTITUDE, NAVIGATION, POSITION, VELOCITY
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.models.gnss.measurement import UNKNOWN_POSITION_SIGMA
from fusiond.filter.rotation import ZERO, Array
from fusiond.messages import Covariance, HeadingSource, Protection, Valid
from fusiond_drivers.samples import Quaternion, Triple

VALID_TILT = 0.09  # rad: beyond a sigma of 5 deg, a controller should not act on it
VALID_VELOCITY = 1.5  # m/s, horizontal; likewise
UNKNOWN_HEADING_SIGMA = pi / sqrt(3)  # that of a uniform angle
UNKNOWN_SPEED_SIGMA = 30.0  # m/s: any vehicle's speed lies within a few
INTEGRITY_RISK = 1e-4  # that an error is beyond its level, at any one moment
OVERBOUND = 1.17  # real errors have longer tails than a Gaussian of their own sigma, but not than one this much wider
LEVEL_SIGMAS = OVERBOUND * sqrt(-2 * log(INTEGRITY_RISK))  # the level of one Gaussian
SLOWEST_FIX_S = 1.0  # every receiver solves once a second
CLEAR = 3.0  # nats: twenty to one. These are the odds against one sensor's lone word, and a likelier fault is told.
RIVAL_SIGMAS = 3.0  # a rival's distance counts as this many of the published sigmas


SOURCES: dict[North, HeadingSource] = {North.COMPASS: "compass", North.ANTENNAS: "antennas", North.ALIGNED: "motion"}


class Estimate(NamedTuple):
    """What a filter held at one time."""

    t: float
    motion: Motion
    sigmas: list[float]  # of position, velocity and attitude
    weighed: bool = False  # whether its rivals' costs are true log odds, so that the sigmas can be moments

    @classmethod
    def of(cls, core: View, least_heading_sigma: float = 0.0) -> "Estimate":
        *sigmas, heading = core.sigmas()
        return cls(core.state.t, core.state.motion, [*sigmas, max(heading, least_heading_sigma)])

    def minus(self, other: "Estimate") -> list[float]:
        (q, v, p), (r, w, s) = self.motion, other.motion
        return [a - b for a, b in zip(p + v, s + w, strict=True)] + list(_apart(q, r))

    def as_of(self, then: "Estimate", now: Core) -> "Estimate":
        """Carried back to the time of `then`, by the way that the filter `now` has come since."""
        (q, v, p), (r, w, s), (r0, w0, s0) = self.motion, now.state.motion, then.motion
        back = [a - b + c for a, b, c in zip(v + p, w + s, w0 + s0, strict=True)]
        attitude = rotation.multiply(rotation.multiply(q, rotation.inverse(r)), r0)
        return Estimate(then.t, (attitude, rotation.triple(back[:3]), rotation.triple(back[3:])), self.sigmas)


def _apart(a: Quaternion, b: Quaternion) -> Triple:
    """Tilt and heading, which a rotation vector would mix when the headings are far apart."""
    w, x, y, z = rotation.multiply(a, rotation.inverse(b))
    tilt = 2 * atan2(hypot(x, y), hypot(w, z))
    return tilt, tilt, rotation.wrap(2 * atan2(z, w))


class Rival(NamedTuple):
    """Another estimate that may be the right one."""

    apart: Sequence[float]
    sigmas: Sequence[float]
    cost: float = 0.0  # nats: the logarithm of the odds against it

    @property
    def matters(self) -> bool:
        return self.cost < -log(INTEGRITY_RISK)


def principal_variances(north: float, east: float, shared: float) -> tuple[float, float]:
    """Along the major and the minor axis of an ellipse."""
    mean, half = (north + east) / 2, hypot((north - east) / 2, shared)
    return mean + half, abs(mean - half)


def protection_level(mixture: Sequence[tuple[float, float, float]]) -> float:
    """The bound that a mixture of weights, distances and sigmas exceeds with the integrity risk.

    `exp(-k^2 / 2)` bounds the chance of lying `k` sigmas out: on a line, and in any ellipse with that major axis.
    """
    allowed = INTEGRITY_RISK * sum(weight for weight, _, _ in mixture)

    def reach(risk: float) -> float:
        return max(far + OVERBOUND * sigma * sqrt(2 * log(w / risk)) for w, far, sigma in mixture if w > risk)

    low, high = reach(allowed), reach(allowed / len(mixture))  # with all the risk for each, and with an equal share
    while high - low > high / 100:
        middle = (low + high) / 2
        risk = sum(
            w * exp(-((max(middle - far, 0.0) / (OVERBOUND * sigma + 1e-9)) ** 2) / 2) for w, far, sigma in mixture
        )
        low, high = (middle, high) if risk > allowed else (low, middle)
    return high


class Certainty(NamedTuple):
    position: Triple | None
    velocity: Triple | None
    attitude: Triple
    protection: Protection
    valid: Valid
    heading_source: HeadingSource | None
    covariance: Covariance | None = None


def _carried(
    core: Core, own: Estimate, rivals: Sequence[Rival], lever_arm: Triple
) -> tuple[Array, list[float], list[Rival]]:
    """The covariance of position, velocity and attitude, their sigmas and the rivals, at the end of a lever arm."""
    state, change = core.state, np.eye(9)
    arm, swing = state.body_to_ned.dot(lever_arm), state.body_to_ned.dot(rotation.cross(state.mean_rate, lever_arm))
    change[:6, ATTITUDE] = np.vstack((rotation.skew(-arm), rotation.skew(-swing)))
    covariance = core.covariance[NAVIGATION, NAVIGATION]
    covariance = change.dot(covariance + np.diag(np.square(own.sigmas) - covariance.diagonal())).dot(change.T)

    def moved(rival: Rival) -> Rival:
        turn = rotation.to_matrix(rotation.from_rotvec((0.0, 0.0, rival.apart[8]))) - rotation.IDENTITY
        apart = np.add(rival.apart, (*turn.dot(arm), *turn.dot(swing), *ZERO))
        return Rival(apart.tolist(), np.sqrt(np.square(change).dot(np.square(rival.sigmas))).tolist(), rival.cost)

    return covariance, np.sqrt(np.abs(covariance.diagonal())).tolist(), [moved(each) for each in rivals]


def _in_full(covariance: Array, block: slice, sigmas: Triple) -> list[float]:
    """What the published sigmas have beyond the filter's own is taken as independent."""
    full = covariance[block, block].copy()
    shrunk = np.minimum(np.divide(sigmas, np.sqrt(np.abs(full.diagonal())) + 1e-12), 1.0)
    full *= np.outer(shrunk, shrunk)
    np.fill_diagonal(full, np.square(sigmas))
    entries: list[float] = ((full + full.T) / 2).ravel().tolist()
    return entries


def certainty(
    core: Core, own: Estimate, rivals: Sequence[Rival], ahead: float, config: Config, zero_elsewhere: bool
) -> Certainty:
    """For the output's point, `ahead` seconds past the filter's own time.

    `zero_elsewhere` says that the zero of the published position was settled before this filter started.
    """
    covariance, sigmas = core.covariance, own.sigmas
    if any(config.output.lever_arm):
        covariance, sigmas, rivals = _carried(core, own, rivals, config.output.lever_arm)
    sure = _certainty(core, sigmas, covariance.item(0, 1), rivals, ahead, config, own.weighed)
    if zero_elsewhere and not core.placed:  # it knows how far it has come, but not how far from the origin
        valid = replace(sure.valid, position=False, height=False)
        sure = sure._replace(position=None, valid=valid, protection=Protection(heading=sure.protection.heading))
    if not config.publish.covariance:
        return sure
    return sure._replace(covariance=Covariance(
        sure.position and _in_full(covariance, POSITION, sure.position),
        sure.velocity and _in_full(covariance, VELOCITY, sure.velocity),
        _in_full(covariance, ATTITUDE, sure.attitude),
    ))  # fmt: skip


def _certainty(
    core: Core, own: list[float], shared: float, rivals: Sequence[Rival], ahead: float, config: Config, weighed: bool
) -> Certainty:
    """`shared` is the covariance of north and east."""
    (north, east, down, vn, ve, vd, roll, pitch, yaw), limits = own, config.limits
    if not core.heading_known:
        arm = rotation.triple(np.subtract(core.antenna, config.output.lever_arm))  # which may point any way
        reach = hypot(*rotation.rotate(core.state.attitude, arm)[:2])
        north, east, yaw = hypot(north, reach), hypot(east, reach), UNKNOWN_HEADING_SIGMA
    slip = core.gravity * ahead
    vn, ve = hypot(vn, slip * pitch), hypot(ve, slip * roll)
    north, east, down = hypot(north, vn * ahead), hypot(east, ve * ahead), hypot(down, vd * ahead)
    if core.phase is Phase.HEIGHT:
        north = east = core.parked_sigma or UNKNOWN_POSITION_SIGMA
        vn = ve = UNKNOWN_SPEED_SIGMA
    elif core.phase is Phase.ATTITUDE:
        north = east = down = core.parked_sigma
    sigmas = [north, east, down, vn, ve, vd, roll, pitch, yaw]
    tilt = max(roll, pitch)  # with down in doubt, as in a crash, so is all that the IMU adds
    major = sqrt(max(principal_variances(north**2, east**2, shared * core.navigating)))
    mixtures = [[(1.0, 0.0, sigma)] for sigma in (major, down, yaw)]
    for apart, theirs, cost in rivals:
        weight = exp(-cost if weighed else -max(cost, 0.0))
        mixtures[0].append((weight, hypot(*apart[:2]) + ahead * hypot(*apart[3:5]), max(theirs[:2])))
        mixtures[1].append((weight, abs(apart[2]) + ahead * abs(apart[5]), theirs[2]))
        mixtures[2].append((weight, abs(apart[8]), theirs[8]))
        share = weight / sum(each[0] for each in mixtures[0])
        sigmas = [
            sqrt(ours**2 + share * (far**2 + sigma**2 - ours**2))
            if weighed
            else max(ours, hypot(far / RIVAL_SIGMAS, sigma * RIVAL_SIGMAS / 5))
            for ours, far, sigma in zip(sigmas, apart, theirs, strict=True)
        ]
    horizontal, vertical, heading = map(protection_level, mixtures)
    north, east, down, vn, ve, vd, roll, pitch, yaw = sigmas
    level = max(roll, pitch) < VALID_TILT
    oriented = level and core.heading_known and heading < limits.heading
    source = SOURCES.get(core.north)
    if core.phase is Phase.ATTITUDE:
        parked = (north, east, down) if core.parked_sigma else None
        protection = Protection(None, None, min(heading, pi))
        return Certainty(parked, None, (roll, pitch, yaw), protection, Valid(level, oriented), source)
    placed = (weighed or tilt < 2 * VALID_TILT) and core.navigating and horizontal < limits.horizontal
    if weighed and hypot(vn, ve) > VALID_VELOCITY:  # with so vague a velocity, it must last until a slow fix comes
        placed = placed and horizontal + LEVEL_SIGMAS * max(vn, ve) * SLOWEST_FIX_S < limits.horizontal
    valid = Valid(
        level,
        oriented,
        level and hypot(vn, ve) < VALID_VELOCITY,
        placed,
        placed and core.plane is not None,
        tilt < VALID_TILT and vertical < limits.vertical,
    )
    return Certainty(
        (north, east, down),
        (vn, ve, vd),
        (roll, pitch, yaw),
        Protection(horizontal if core.navigating else None, vertical, min(heading, pi)),
        valid,
        source,
    )
