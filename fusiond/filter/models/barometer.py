"""The barometer, with a bias for the weather and a noise that follows gusts."""

from collections.abc import Iterator
from typing import ClassVar

from fusiond.config import Config
from fusiond.filter.earth import pressure_altitude
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.inflation import LARGEST_SLIPS
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.integrity.protection import Rival
from fusiond.filter.integrity.sub_solution import ANY_M, Axis, sub_solution
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import Phase
from fusiond.filter.kernel.state import Block, Prior, State
from fusiond.filter.kernel.steps import Enter, Fuse, Inflate, Reset, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.gnss.measurement import UNKNOWN_POSITION_SIGMA
from fusiond.filter.models.gravity import park
from fusiond.filter.models.model import THINNED_S, Model, Scene
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import norm
from fusiond.filter.status import RECENT_S
from fusiond_drivers.samples import BaroSample

SIGMA = 0.7  # m: sensor noise and draughts
DYNAMIC_PRESSURE_WALK = 0.002  # m per root second for each (m/s)^2: a twenty-fifth of the dynamic pressure, as height
WEATHER_WALK = 0.05  # m per root second: the weather, and a day unlike the standard atmosphere
LONGEST_GUST_S = 10.0  # a steady disagreement that lasts longer is a new bias: a door, or a window


def height(state: State, pressure: float, variance: float) -> Observation:
    predicted = state.scalar(Block.BARO_BIAS) - state.motion[2][2]
    return Observation(
        residual=(pressure_altitude(pressure) - predicted,),
        jacobian={Block.POSITION: (0.0, 0.0, -1.0), Block.BARO_BIAS: (1.0,)},
        variance=variance,
    )


def find_bias(core: View, pressure: float) -> Steps:
    yield Reset(Block.BARO_BIAS, pressure_altitude(pressure) + core.state.motion[2][2], UNKNOWN_POSITION_SIGMA)
    yield Fuse(height(core.state, pressure, SIGMA**2))


class Barometer(Model):
    name = "baro"
    PERIOD_S = THINNED_S
    PRIORS: ClassVar = {Block.BARO_BIAS: Prior(0.0, walk=WEATHER_WALK)}

    def __init__(self, config: Config) -> None:
        self._monitor = InnovationMonitor((FaultMode.BARO,), config.gate, "m", smooth=True)
        self.monitors = {"baro": self._monitor}
        self._last_t: float | None = None
        self._phase, self._tuning = Phase.ATTITUDE, TUNINGS[config.platform]
        self._steady_miss = self._steady_since = 0.0
        self._only_height = False  # no fix gives one

    def observe(self, scene: Scene, sample: BaroSample) -> Steps:
        core, monitor = scene.core, self._monitor
        self._only_height = core.state.t - scene.height_at > RECENT_S
        if core.phase is Phase.ATTITUDE:
            yield Enter(Phase.HEIGHT)
            self._last_t = None
        if core.phase is not self._phase:  # the position has started again, and lost its tie to the bias
            self._phase, self._last_t = core.phase, None
        if not monitor.excluded or abs(monitor.miss[0] - self._steady_miss) > LARGEST_SIGMAS * SIGMA:
            self._steady_miss, self._steady_since = monitor.miss[0], sample.t
        if self._last_t is None or sample.t - self._steady_since > LONGEST_GUST_S:
            yield from find_bias(core, sample.pressure)
            monitor.readmit()
        else:
            walk = DYNAMIC_PRESSURE_WALK * norm(core.state.motion[1][:2]) ** 2
            yield Inflate(Block.BARO_BIAS, walk**2 * (sample.t - self._last_t))
            yield Update(monitor, height(core.state, sample.pressure, SIGMA**2 * monitor.noise[0]))
        self._last_t = sample.t

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        if scene.core.phase is Phase.HEIGHT and scene.core.state.t - (self._last_t or 0.0) > LONGEST_GUST_S / 2:
            yield from park(self._tuning)

    def runs_away(self, core: View) -> bool:
        """No draught keeps changing the pressure that fast, while an accelerometer's bias does just that to a height."""
        return self._only_height and self._monitor.parting_speed(core.state.t) > LARGEST_SLIPS[1]

    def alone(self, core: View) -> Iterator[tuple[str, Rival]]:
        if self.runs_away(core) and self._monitor.disputes(core.state.t):
            yield "the barometer", sub_solution(core, down=Axis(-self._monitor.miss[0], SIGMA, ANY_M))

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        return self._monitor.surprise() if self._only_height or not self._monitor.excluded else None

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        core, monitor = scene.core, self._monitor
        slip = monitor.parting_speed(core.state.t)
        if self.runs_away(core):  # at a steady acceleration, so that was half of its speed by now
            slip *= 2
            bias = min(slip / max(monitor.failing_for(core.state.t), 1.0), core.gravity / 2)
            yield Inflate(Block.ACCEL_BIAS, (core.state.body_to_ned[2] * bias) ** 2)
        yield from scene.inflation.in_height(core, monitor.miss[0], slip)
