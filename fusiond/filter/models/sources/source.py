"""What every named source has: its mounting, its delay, its fault mode and its noise."""

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.integrity.fault_modes import FaultMode, SourceFault
from fusiond.filter.integrity.innovation_monitor import QUIETEST, InnovationMonitor
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, Key, Own, Prior
from fusiond.filter.models.model import Model
from fusiond.filter.platforms import TUNINGS

LATENCY = Prior(0.1, walk=2e-4)  # s: a driver that stamps a sample as it arrives
NOISE_RANGE = 30.0  # either way: how far a sensor that states no sigma may prove to be from the usual of its kind
LEARNING_RATE = 0.05  # a sample: so wide a range is crossed in ten seconds


class Source(Model):
    SIGMA: float  # of the usual sensor of this kind

    def __init__(self, config: Config, name: str) -> None:
        section = config.sources[name]
        self.name, self.monitors, self._gate, self._tuning = name, {}, config.gate, TUNINGS[config.platform]
        self._lever_arm = section.lever_arm
        self._sensor_to_body = rotation.to_matrix(rotation.normalised(section.rotation or rotation.NO_ROTATION))
        self._latency = self._own(Block.LATENCY)

    def _own(self, block: Block) -> Key:
        return Own(block, self.name)

    def _watch(self, name: str, like: FaultMode, unit: str, axes: int = 1) -> InnovationMonitor:
        faults = (SourceFault(name, like),)
        self.monitors[name] = InnovationMonitor(
            faults, self._gate, unit, axes, 1 / NOISE_RANGE, NOISE_RANGE, LEARNING_RATE, smooth=True
        )
        return self.monitors[name]

    def _variances(self, monitor: InnovationMonitor, stated: float | None) -> list[float]:
        """A sensor is taken to be little better than it says, and any amount worse."""
        if stated:
            monitor.noise = [max(factor, QUIETEST**2) for factor in monitor.noise]
        return [(stated or self.SIGMA) ** 2 * factor for factor in monitor.noise]

    def learned_scale(self, core: View) -> float | None:
        return 1 + core.state.scalar(self._own(Block.SCALE)) if Block.SCALE in self.PRIORS else None

    def _lag(self, core: View, t: float) -> float:
        """How long before the filter's time a sample with this stamp was measured."""
        return core.state.t - t + core.state.scalar(self._latency)
