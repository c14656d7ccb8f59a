"""Pressure altitude, with a bias for the weather and a noise that follows gusts."""

from fusiond.config import Config
from fusiond.filter.core import Core
from fusiond.filter.earth import pressure_altitude
from fusiond.filter.rotation import norm
from fusiond.filter.state import Block, Prior, State
from fusiond.filter.trust import Trust
from fusiond.filter.update import Observation
from fusiond_drivers.samples import BaroSample

PRIORS = {Block.BARO_BIAS: Prior(0.0, walk=0.05)}  # m: weather, and a day that is not the standard atmosphere's
SIGMA = 0.7  # m: sensor noise and draughts
READINGS_ALIKE = 20.0  # a gust lasts a couple of seconds
NOISE_RANGE = (0.7, 10.0)
DYNAMIC_PRESSURE_WALK = 0.002  # m per root second for each (m/s)^2: moving air changes the pressure at the sensor
UNKNOWN_BIAS_SIGMA = 100.0  # m
PATIENCE_S = 5.0  # a longer disagreement is a new bias (a door, a window), not a gust


def height(state: State, pressure: float, variance: float) -> Observation:
    predicted = state.scalar(Block.BARO_BIAS) - state.motion[2][2]
    return Observation(
        residual=(pressure_altitude(pressure) - predicted,),
        jacobian={Block.POSITION: (0.0, 0.0, -1.0), Block.BARO_BIAS: (1.0,)},
        variance=variance,
    )


def find_bias(core: Core, pressure: float) -> None:
    core.restart(Block.BARO_BIAS, pressure_altitude(pressure) + core.state.motion[2][2], UNKNOWN_BIAS_SIGMA)
    core.fuse(height(core.state, pressure, SIGMA**2))


class Barometer:
    def __init__(self, config: Config) -> None:
        self.trust = Trust(config.gate, "m", NOISE_RANGE, most_alike=READINGS_ALIKE)
        self._last_t: float | None = None

    def fuse(self, core: Core, sample: BaroSample) -> None:
        if not core.navigating:
            self._last_t = None
            self.trust.status.refuse("waiting for a source of position or velocity")
            return
        if self._last_t is None or self.trust.failing_for(sample.t) > PATIENCE_S:
            find_bias(core, sample.pressure)
            self.trust.forgive()
        else:
            walk = DYNAMIC_PRESSURE_WALK * norm(core.state.motion[1]) ** 2
            core.loosen(Block.BARO_BIAS, walk**2 * (sample.t - self._last_t))
            self.trust.fuse(core, height(core.state, sample.pressure, SIGMA**2 * self.trust.noise[0]))
        self._last_t = sample.t
