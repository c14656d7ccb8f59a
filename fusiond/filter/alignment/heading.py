"""The one owner of what a filter's heading rests on. Sensors offer north, the search reports, and this decides."""

from typing import NamedTuple

from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.steps import Announce, Turn

# What each source's word may replace. Motion has the last, and nothing interrupts its search but a calibrated compass.
_OUTRANKS = {
    North.COMPASS: (North.UNKNOWN, North.COMPASS, North.ALIGNING),
    North.ANTENNAS: (North.UNKNOWN, North.COMPASS),
    North.ALIGNING: tuple(North),
    North.ALIGNED: tuple(North),
}


def wanted(north: North, source: North) -> bool:
    return north in _OUTRANKS[source]


class Offer(NamedTuple):
    """A source says that the heading must turn by `angle`. With no `reason`, the step is not announced."""

    source: North
    angle: float = 0.0
    sigma: float = 0.0
    reason: str | None = None
    velocity_known: bool = False  # from fixes, so that it does not turn with the body

    def apply(self, core: Core) -> None:
        if wanted(core.north, self.source):
            core.north = self.source
            if self.sigma:
                Turn(self.angle, self.sigma, not self.velocity_known).apply(core)
            if self.reason:
                Announce("heading", (self.angle,), self.reason).apply(core)


class Withdraw(NamedTuple):
    """A source takes its word back."""

    source: North

    def apply(self, core: Core) -> None:
        if core.north is self.source:
            core.north = North.UNKNOWN
