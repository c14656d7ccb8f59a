"""The IMU's biases as a fault mode: a knock steps the gyro's, warmth moves it, and vibration shifts the accelerometer's.

A hypothesis that assumes such a fault excludes nothing. It lets the biases wander fast from before the onset, and then
ever more slowly, since what has moved once is likely to move again.
"""

from math import exp

from fusiond.config import Config
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.kernel.state import Block
from fusiond.filter.kernel.steps import Inflate, Steps
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.model import Model, Scene

# How fast each bias wanders while the fault sets in, in its unit per root second: a knock's 1 deg/s, and a twentieth of g.
WALKS: dict[Fault, dict[Block, float]] = {
    FaultMode.IMU: {Block.GYRO_BIAS: 0.007, Block.ACCEL_BIAS: 0.15},
    FaultMode.ACCELEROMETER: {Block.ACCEL_BIAS: 0.4},
}
SETTLING_S = 4.0  # the variance's rate falls by e in this time, and so is back among the usual in about a minute


class ImuBiases(Model):
    def __init__(self, config: Config) -> None:
        self.monitors = {}
        self.assumed: dict[Fault, float] = {}  # and when each had set in

    def assume(self, scene: Scene, fault: Fault, until: float) -> Steps:
        if fault in WALKS:
            self.assumed[fault] = until
        return iter(())

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        t = scene.core.state.t
        self.assumed = {fault: since for fault, since in self.assumed.items() if t - since < 15 * SETTLING_S}
        for fault, since in self.assumed.items():
            for block, walk in WALKS[fault].items():
                yield Inflate(block, walk**2 * dt * exp(min(since - t, 0.0) / SETTLING_S))
