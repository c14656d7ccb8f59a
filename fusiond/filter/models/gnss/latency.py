"""How well a sample's time is known, and when a fix can show its latency."""

from math import copysign

from fusiond.config import LONGEST_LATENCY_S
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Layout, holding
from fusiond.filter.kernel.steps import Reset, Steps
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import GnssFix

TIMING_JITTER_S = 0.003  # of a time stamp
SMOOTHING_JITTER_S = 0.05  # a receiver smooths its velocity and its heading by a lag that varies


def without_latency(layout: Layout) -> Array:
    return holding(layout, Block.GNSS_LATENCY, Block.GNSS_VELOCITY_LAG)


def shows_latency(core: View, fix: GnssFix) -> bool:
    """While the velocity may be far off, any error along the track passes for a latency, and the two feed each other."""
    return core.heading_known and (core.north is not North.ALIGNING or fix.vn is not None)


def bound_latency(core: View) -> Steps:
    """Any longer one would excuse any velocity."""
    if abs(late := core.state.scalar(Block.GNSS_LATENCY)) > LONGEST_LATENCY_S:
        yield Reset(Block.GNSS_LATENCY, copysign(LONGEST_LATENCY_S, late), core.layout.priors[Block.GNSS_LATENCY].sigma)
