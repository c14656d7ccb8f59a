"""Covariance matching: a calibration that keeps being corrected by more than its variance allows gets more variance.

So a gyro that warms, a tyre that slips and a latency that is far from its first guess are all followed alike. A knock or
vibration moves the IMU's biases too fast for that, so it is a fault mode. A hypothesis that assumes it excludes nothing. It
lets them wander fast from before the onset, and for as long as they are found to move.
"""

from collections.abc import Iterator
from functools import cache
from math import exp, inf

import numpy as np

from fusiond.config import Config
from fusiond.filter.integrity.bias_test import WINDOWS_S
from fusiond.filter.integrity.corrections import Corrections, Sums
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.inflation import MEMORY_S
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor
from fusiond.filter.integrity.protection import CLEAR, Rival
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import ATTITUDE, Block, Layout
from fusiond.filter.kernel.steps import Inflate, Spread, Steps
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.model import SLOW_PERIOD_S, Model, Scene
from fusiond.filter.rotation import Array, norm
from fusiond.filter.status import Status

# How fast each bias wanders while the fault sets in, in its unit per root second: a knock's 1 deg/s, and a twentieth of g.
WALKS: dict[Fault, dict[Block, float]] = {
    FaultMode.IMU: {Block.GYRO_BIAS: 0.007, Block.ACCEL_BIAS: 0.15},
    FaultMode.ACCELEROMETER: {Block.ACCEL_BIAS: 0.4},
}
# The most that the variance of each walk grows: with no fault, times the usual; and under one, in its unit squared a second.
CEILINGS = {Block.GYRO_BIAS: (400.0, 0.02**2), Block.ACCEL_BIAS: (1.0, 0.4**2)}
COLD_WALK = 3e-4  # rad/s per root second: a gyro that has just been switched on is taken to be warming
USUAL_MOVE = 2.5  # squared sigmas: a real IMU has errors that no state models, and they move its biases too
MATCHING_RATE = 0.1  # a look, for each squared sigma beyond that: a walk can double in two seconds, and halve in nine
SURPRISE_SIGMAS = 3.0  # of a setting's move; and the rest of its way is taken to be as many times that move
LEAST_MOVE = 0.2  # of a setting's first sigma: errors that no state models move it by less
# The settings that are matched, and the most sigma that one look adds to each: s, or a share.
SETTINGS = {
    **dict.fromkeys((Block.GNSS_LATENCY, Block.GNSS_VELOCITY_LAG, Block.LATENCY, Block.WHEEL_LATENCY), 0.5),
    **dict.fromkeys((Block.WHEEL_SCALE, Block.SCALE), 0.1),
    Block.GYRO_SCALE: 0.02,
}


@cache
def _bounds(layout: Layout) -> tuple[Array, Array]:
    """For every state: the square of the least move that counts, and the most sigma that it adds."""
    least, most = np.full((2, layout.size), inf)
    for block, sigma in SETTINGS.items():
        for where in map(layout.slices.__getitem__, layout.every[block]):
            least[where], most[where] = LEAST_MOVE**2 * layout.variance[where], sigma
    return least, most


class CovarianceMatching(Model):
    def __init__(self, config: Config) -> None:
        # The attitude's corrections are the gyro's innovations, against all other sensors together.
        self._gyro = InnovationMonitor((FaultMode.IMU,), config.gate, "rad", axes=3)
        self.monitors = {"gyro": self._gyro}
        self.assumed: dict[Fault, float] = {}  # and when each had set in
        self._walks = {Block.GYRO_BIAS: COLD_WALK**2, Block.ACCEL_BIAS: 0.0}  # variance a second, beyond the usual
        self._corrections = Corrections(SLOW_PERIOD_S, round(WINDOWS_S[-1] / SLOW_PERIOD_S) + 1)
        self._strayed = 0.0  # rad: the attitude's corrections while they were suspicious, fading

    def assume(self, scene: Scene, fault: Fault, until: float) -> Steps:
        for block, walk in WALKS.get(fault, {}).items():
            self.assumed[fault], self._walks[block] = until, max(self._walks[block], walk**2)
        if fault is FaultMode.IMU:
            self._gyro.bias_test.explain()
        return iter(())

    def alone(self, core: View) -> Iterator[tuple[str, Rival]]:
        """A gyro that drifts about the level axes may drift as much about the vertical, where nothing corrects it."""
        *others, roll, pitch, heading = core.sigmas()
        if self._strayed > heading:
            lag = self._strayed / 2  # of the tilt, behind its corrections
            yield "the gyro", Rival([0.0] * 9, (*others, roll + lag, pitch + lag, heading + self._strayed), CLEAR)

    def statuses(self, t: float) -> dict[str, Status]:
        return {}

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        core = scene.core
        if self._corrections.mark(core) and (spans := list(self._corrections.since_marks(core))[:-1]):
            sums, last = spans[0], spans[-1]
            sigmas = last.moved[ATTITUDE] / np.sqrt(last.variance[ATTITUDE] + 1e-18)
            self._gyro.bias_test.add(core.state.t, sigmas.tolist(), refused=False)
            suspicious = norm(sums.moved[ATTITUDE]) * (self._gyro.bias_test.episode > 0)
            self._strayed = max(self._strayed * exp(-SLOW_PERIOD_S / MEMORY_S), suspicious)
            self._match_walks(core, sums)
            least, most = _bounds(core.layout)
            dragged = sums.moved**2 > SURPRISE_SIGMAS**2 * sums.variance + least
            yield Spread(np.diag(np.minimum(SURPRISE_SIGMAS * abs(sums.moved), most))[dragged], 1.0)
        for block, walk in self._walks.items():
            if walk:
                yield Inflate(block, walk * dt)

    def _match_walks(self, core: View, sums: Sums) -> None:
        setting_in = core.state.t < max(self.assumed.values(), default=-inf)
        for block, (warmest, faultiest) in CEILINGS.items():
            where, walk = core.layout.slices[block], self._walks[block]
            usual = core.walk_variance.item(where.start)
            moved = float(np.mean(sums.moved[where] ** 2 / (sums.variance[where] + 1e-18)))
            growth = max(exp(MATCHING_RATE * (min(moved, 4 * USUAL_MOVE) - USUAL_MOVE)), setting_in)
            most = (warmest - 1) * usual
            if self.assumed and walk > most:  # a fault that goes on is paid for, or it would excuse any other
                most, self.cost = faultiest, self.cost + MATCHING_RATE * min(max(moved - 1, 0.0), 4 * USUAL_MOVE)
            self._walks[block] = min(max((walk + usual) * growth - usual, 0.0), most)
