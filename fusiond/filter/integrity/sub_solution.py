"""What a solution from fewer sensors says of the main filter: how likely it is to be astray, and if so, by how much."""

from math import hypot, log, sqrt
from typing import NamedTuple

from fusiond.filter.integrity.protection import Rival
from fusiond.filter.kernel.core import View

ANY_M = 100.0  # the sigma of a fault's size, where nothing bounds it
SLOW_FAULT_COST = 11.5  # nats, or one in 100,000: that the main filter is astray while its innovations look healthy


class Axis(NamedTuple):
    apart: float = 0.0  # the sub-solution less the main filter
    sigma: float = 0.0  # of that, while all is well
    size: float = 0.0  # the sigma of a fault's effect, before any evidence

    def weighed(self, floor: float) -> tuple[float, float, float]:
        """The logarithm of the Bayes factor for a fault, and the mean and sigma of its effect. All is Gaussian.

        `floor` is the main filter's own sigma. Half of that variance is taken as not shared.
        """
        apart, sigma, size = self
        healthy = sigma * sigma + floor * floor / 2 + 1e-12
        share = size * size / (size * size + healthy)
        return (share * apart * apart / healthy + log(1 - share + 1e-12)) / 2, share * apart, sqrt(share) * sigma


NOWHERE = Axis()


def sub_solution(
    core: View,
    along: Axis = NOWHERE,
    across: Axis = NOWHERE,
    down: Axis = NOWHERE,
    heading: Axis = NOWHERE,
    way: complex = 1 + 0j,
) -> Rival:
    """`way` is the direction of `along`, north + i east."""
    north, east, low, *others, yaw = core.sigmas()
    ours = max(north, east), max(north, east), low, yaw
    evidence, apart, gained = zip(*map(Axis.weighed, (along, across, down, heading), ours), strict=True)
    level, flat = complex(*apart[:2]) * way, hypot(ours[0], max(gained[:2]))
    return Rival(
        (level.real, level.imag, apart[2], *[0.0] * 5, apart[3]),
        (flat, flat, hypot(low, gained[2]), *others, hypot(yaw, gained[3])),
        max(SLOW_FAULT_COST - sum(evidence), 0.0),
    )
