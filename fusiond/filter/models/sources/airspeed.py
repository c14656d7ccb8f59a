"""True airspeed. Under fixes it shows the wind, and without them, the wind and it give the speed."""

from typing import ClassVar

from fusiond.config import Config
from fusiond.filter.integrity.fault_modes import FaultMode
from fusiond.filter.integrity.innovation_monitor import Update
from fusiond.filter.kernel.state import Block, Own, Prior, State
from fusiond.filter.kernel.steps import Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models.air import Air
from fusiond.filter.models.model import Scene
from fusiond.filter.models.sources.source import LATENCY, Source
from fusiond.filter.rotation import cross, norm, skew
from fusiond_drivers.samples import AirspeedSample, Triple

SLOWEST = 5.0  # m/s: under it, a pitot tube reads its own offset, and the air may come from any side


def true_airspeed(
    state: State, measured: float, lever_arm: Triple, lag: float, variance: float, name: str
) -> Observation:
    scale, latency = Own(Block.SCALE, name), Own(Block.LATENCY, name)
    swing = state.body_to_ned.dot(cross(state.mean_rate, lever_arm))
    through_air = state.velocity + swing - [lag * each for each in state.acceleration]
    through_air[:2] -= state[Block.WIND]
    speed, gain = norm(through_air) + 1e-9, 1 + state.scalar(scale)
    along = through_air * (gain / speed)
    return Observation(
        residual=(measured - gain * speed,),
        jacobian={
            Block.VELOCITY: along,
            Block.ATTITUDE: along.dot(skew(-swing)),
            Block.WIND: -along[:2],
            scale: (speed,),
            latency: (-along.dot(state.acceleration),),
        },
        variance=variance,
    )


class Airspeed(Source):
    SIGMA = 1.0  # m/s: gusts
    PRIORS: ClassVar = {
        Block.LATENCY: LATENCY,
        Block.SCALE: Prior(0.1, walk=3e-4),  # the tube's place on the airframe, and the air's density
        Block.WIND: Air.PRIORS[Block.WIND],
    }

    def __init__(self, config: Config, name: str) -> None:
        super().__init__(config, name)
        self._monitor = self._watch(name, FaultMode.WHEEL, "m/s")

    def observe(self, scene: Scene, sample: AirspeedSample) -> Steps:
        core, monitor = scene.core, self._monitor
        if sample.speed < SLOWEST:
            monitor.status.refuse(f"reads under {SLOWEST:g} m/s, where it says little")
        elif not (core.navigating and core.heading_known):
            monitor.status.refuse("waiting for the velocity and the heading", "waiting")
        else:
            (variance,), lag = self._variances(monitor, sample.sigma), self._lag(core, sample.t)
            yield Update(monitor, true_airspeed(core.state, sample.speed, self._lever_arm, lag, variance, self.name))
