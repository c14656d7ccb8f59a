"""GNSS latency and wheel scale, which the filter learns by itself."""

from collections.abc import Sequence

from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter.state import Block
from fusiond.progress import track
from fusiond_drivers.samples import Sample
from fusiond_tools.calibration.finding import CannotTell, Finding, rounded
from fusiond_tools.trace import Trace

PASSES = 4
SETTLED_S = 0.03
WORST_LATENCY_SIGMA = 0.05  # s
WORST_WHEEL_SIGMA = 0.005


def settled_trace(samples: Sequence[Sample], config: Config) -> Trace:
    """Replays until the latency that it starts from is the one that it ends with, so the first guess leaves no bias."""
    for number in range(1, PASSES + 1):
        trace = Trace.of(track(samples, f"replaying, pass {number}"), config)
        latency = trace.loop.estimator.gnss_latency()
        if abs(latency - config.gnss.latency) < SETTLED_S:
            break
        config = replace(config, gnss=replace(config.gnss, latency=latency))
    return trace


def latency(trace: Trace) -> Finding:
    estimator = trace.loop.estimator
    if not estimator.cores or (sigma := estimator.core.sigma(Block.GNSS_LATENCY)) > WORST_LATENCY_SIGMA:
        raise CannotTell("latency shows only when the velocity changes; speed up, brake and turn under GNSS")
    return Finding({"latency": rounded(estimator.gnss_latency(), 3)}, f"sigma {sigma:.3f} s")


def wheel_scale(trace: Trace) -> Finding:
    estimator = trace.loop.estimator
    if trace.loop.config.platform != "rover":
        raise CannotTell("a wheel is fused on a rover only")
    if not estimator.cores or (sigma := estimator.core.sigma(Block.WHEEL_SCALE)) > WORST_WHEEL_SIGMA:
        raise CannotTell("it did not travel far enough under GNSS; drive 100 m or more")
    scale = trace.loop.config.wheel.scale * (1 + estimator.core.state.scalar(Block.WHEEL_SCALE))
    return Finding({"scale": rounded(scale, 4)}, f"sigma {sigma:.4f}")
