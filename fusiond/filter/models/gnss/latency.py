"""How well a sample's time is known, and how a latency that is far from its first guess is found quickly all the same."""

from math import copysign, sqrt

from fusiond.config import LONGEST_LATENCY_S
from fusiond.filter.integrity.bias_test import WINDOWS_S
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Key, Layout, holding
from fusiond.filter.kernel.steps import Inflate, Reset, Steps
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import GnssFix

TIMING_JITTER_S = 0.003  # of a time stamp
SMOOTHING_JITTER_S = 0.05  # a receiver smooths its velocity and its heading by a lag that varies
SURPRISE_SIGMAS = 3.0  # and the rest of the way is taken to be as many times what it has just moved


def without_latency(layout: Layout) -> Array:
    return holding(layout, Block.GNSS_LATENCY, Block.GNSS_VELOCITY_LAG)


def shows_latency(core: View, fix: GnssFix) -> bool:
    """While the velocity may be far off, any error along the track passes for a latency, and the two feed each other."""
    return core.heading_known and (core.north is not North.ALIGNING or fix.vn is not None)


class LatencyWatch:
    """An estimate moves by about the variance that it loses. One that moves further had too narrow a prior."""

    def __init__(self, block: Key) -> None:
        self._block = block
        self._mark: tuple[float, float, float] | None = None  # a time, and the estimate and its variance then

    def check(self, core: View) -> Steps:
        t, value = core.state.t, core.state.scalar(self._block)
        (variance,) = core.variances(self._block)
        if self._mark and t - self._mark[0] < WINDOWS_S[-1]:
            move = abs(value - self._mark[1])
            if move < max(SMOOTHING_JITTER_S, SURPRISE_SIGMAS * sqrt(max(self._mark[2] - variance, 0.0))):
                return
            yield Inflate(self._block, (SURPRISE_SIGMAS * move) ** 2)
            variance += (SURPRISE_SIGMAS * move) ** 2
        self._mark = t, value, variance


class FixLatency:
    def __init__(self) -> None:
        self._watches = LatencyWatch(Block.GNSS_LATENCY), LatencyWatch(Block.GNSS_VELOCITY_LAG)

    def check(self, core: View, fix: GnssFix) -> Steps:
        if abs(late := core.state.scalar(Block.GNSS_LATENCY)) > LONGEST_LATENCY_S:  # it would excuse any velocity
            yield Reset(
                Block.GNSS_LATENCY, copysign(LONGEST_LATENCY_S, late), core.layout.priors[Block.GNSS_LATENCY].sigma
            )
        if shows_latency(core, fix):
            for watch in self._watches:
                yield from watch.check(core)
