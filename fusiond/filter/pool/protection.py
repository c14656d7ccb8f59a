"""The bound on a mixture's error, at the integrity risk."""

from collections.abc import Sequence
from math import exp, log, sqrt
from typing import NamedTuple

INTEGRITY_RISK = 1e-4  # that an error is beyond its level, at any one moment
OVERBOUND = 1.17  # real errors have longer tails than a Gaussian of their own sigma, but not than one this much wider
LEVEL_SIGMAS = OVERBOUND * sqrt(-2 * log(INTEGRITY_RISK))  # the level of one Gaussian


class Alternative(NamedTuple):
    """Another hypothesis, in position, velocity and attitude."""

    apart: Sequence[float]  # from the published one
    sigmas: Sequence[float]
    odds: float  # its weight over the published one's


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
