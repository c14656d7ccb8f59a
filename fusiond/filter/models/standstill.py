"""A vehicle that stands still neither moves nor turns, which shows the gyro's bias and stops all drift."""

from math import inf

from fusiond.config import Config
from fusiond.filter.alignment.course import SLOWEST_SPEED
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import ASSUMPTION_GATE, chi_square_gate
from fusiond.filter.kernel.state import Block
from fusiond.filter.kernel.steps import Correct, Steps
from fusiond.filter.kernel.vibration import GYRO, Shake
from fusiond.filter.models.gravity import no_motion, zero_rate
from fusiond.filter.models.model import Model, Scene
from fusiond.filter.rotation import norm
from fusiond.filter.status import RECENT_S

VELOCITY_SIGMA = 0.02  # m/s: rocking on the suspension
RATE_SIGMA = 0.001  # rad/s, beyond the measured noise
FASTEST_CREEP = 1.5  # m/s: above this estimated speed, a quiet IMU means a smooth cruise; a vaguer one cannot tell
SMOOTH_MEMORY_S = 300.0  # once it has cruised with a quiet IMU, it may do so again for about as long as one road lasts
LARGEST_ACCELERATION = 0.25  # m/s^2: above it, a quiet IMU means a smooth start


class Standstill(Model):
    def __init__(self, config: Config) -> None:
        self.monitors = {}
        self._cruised_at = self._barred_until = -inf
        self._cruise = 0.0  # m/s: its mean speed when it did

    def assume(self, scene: Scene, fault: Fault, until: float) -> Steps:
        if fault is FaultMode.SIDE_SLIP:
            self._cruised_at, self._barred_until, self._cruise = scene.core.state.t, until, 0.0
        return iter(())

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        core, state = scene.core, scene.core.state
        scene.resting = False
        if not shake.still or state.t < self._barred_until:
            return
        if core.navigating and core.sigma(Block.VELOCITY, slice(2)) > 2 * FASTEST_CREEP:
            return
        speed = norm(state.motion[1]) if core.navigating else 0.0
        if state.t - scene.moving_at < RECENT_S:
            if speed > max(2 * SLOWEST_SPEED, LARGEST_SIGMAS * core.sigma(Block.VELOCITY, slice(2))):
                self._cruised_at, self._cruise = (
                    state.t,
                    self._cruise + dt / (dt + RECENT_S) * (speed - self._cruise),
                )
            return
        smooth = state.t - self._cruised_at < SMOOTH_MEMORY_S
        if speed > min(max(2 * SLOWEST_SPEED, self._cruise / 2) if smooth else inf, FASTEST_CREEP):
            return
        noise = shake.variance[GYRO] * shake.period / dt + RATE_SIGMA**2
        observations = [zero_rate(state, shake.mean[GYRO], noise)]
        if core.navigating:
            tilt_doubt = 3 * core.gravity * core.sigma(Block.ATTITUDE, slice(2))
            if norm(state.acceleration[:2]) > LARGEST_ACCELERATION + tilt_doubt:
                return
            observations.append(no_motion(state, VELOCITY_SIGMA**2))
        innovation = core.innovation(*observations)
        if innovation.nis < chi_square_gate(ASSUMPTION_GATE, len(innovation.residual)):
            yield Correct(innovation)
            scene.resting = scene.rested = True
