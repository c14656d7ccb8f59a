"""Two antennas give the heading at rest. They can fail too: by a wrong integer, or by a baseline that is set wrong."""

from math import atan2, hypot

from fusiond.config import Config
from fusiond.filter.alignment.heading import Offer, wanted
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, State
from fusiond.filter.kernel.steps import Steps, Turn
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models.gnss.latency import SMOOTHING_JITTER_S
from fusiond.filter.models.model import THINNED_S, Model, Scene
from fusiond.filter.rotation import ZERO, norm, wrap
from fusiond_drivers.samples import HeadingSample, Triple

ACROSS_SIGMA_M = 0.008  # of the second antenna's place: carrier noise and reflections
MOUNTING_SIGMA = 0.01  # rad: a baseline measured by tape, which no number of samples averages out


def bearing(state: State, measured: float, baseline: Triple, variance: float) -> Observation:
    north, east, down = state.body_to_ned.dot(baseline).tolist()
    steepness = down / (north * north + east * east)
    return Observation(
        residual=(wrap(measured - atan2(east, north)),),
        jacobian={Block.ATTITUDE: (-north * steepness, -east * steepness, 1.0)},
        variance=variance,
    )


class Antennas(Model):
    name = "heading"
    PERIOD_S = THINNED_S

    def __init__(self, config: Config) -> None:
        self.monitor = InnovationMonitor((FaultMode.BEARING,), config.gate, "rad", quietest=1.0, smooth=True)
        self.monitors = {"heading": self.monitor}
        self._baseline = config.gnss.baseline or ZERO

    def observe(self, scene: Scene, sample: HeadingSample) -> Steps:
        core, monitor = scene.core, self.monitor
        level = hypot(*core.state.body_to_ned.dot(self._baseline)[:2])
        if level < norm(self._baseline) / 2:
            monitor.status.refuse("its baseline is too steep to have a bearing")
            return
        if core.north is North.ALIGNING:
            monitor.status.refuse("waiting for motion to show the heading", "waiting")
            return
        sigma = hypot(
            max(sample.sigma or 0.0, ACROSS_SIGMA_M / level), MOUNTING_SIGMA, SMOOTHING_JITTER_S * norm(core.state.rate)
        )
        if wanted(core.north, North.ANTENNAS):
            (angle,) = bearing(core.state, sample.heading, self._baseline, 0.0).residual
            yield Offer(North.ANTENNAS, angle, 1.0, "the two antennas gave true north", velocity_known=True)
            scene.let_go = True
        yield Update(monitor, bearing(core.state, sample.heading, self._baseline, sigma**2 * monitor.noise[0]))

    def other_heading(self, core: View) -> float:
        return self.monitor.miss[0] * self.monitor.disputes(core.state.t) * (core.north is not North.ALIGNED)

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        return self.monitor.surprise() if scene.core.north is North.ANTENNAS else None  # motion has the last word

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        yield Turn(self.monitor.miss[0], abs(self.monitor.miss[0]))
        scene.let_go = True
