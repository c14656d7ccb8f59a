"""What all sensors that fix the vehicle's place have in common."""

import numpy as np

from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block
from fusiond.filter.kernel.steps import Reset, Steps
from fusiond.filter.models.gnss.latency import without_latency
from fusiond.filter.models.model import Scene
from fusiond.filter.rotation import Array, norm


def unaligned(core: View) -> Array:
    """With no heading, the fixes accelerate in other axes than the IMU does, which must not pass for its errors."""
    kept, slices, down = without_latency(core.layout).copy(), core.layout.slices, core.state.body_to_ned[2]
    kept[slices[Block.ACCEL_BIAS], slices[Block.ACCEL_BIAS]] = np.outer(down, down)
    kept[slices[Block.ACCEL_SCALE]] = 0.0
    return kept


def detach_velocity(scene: Scene) -> Steps:
    """As fixes stop or resume. The motion so far may be in axes that are turned any way, and would bend the other states."""
    core = scene.core
    if not scene.under_fixes and core.north in (North.UNKNOWN, North.COMPASS):
        yield Reset(Block.VELOCITY, core.state.velocity, norm(core.state.motion[1]) + core.sigma(Block.VELOCITY))
