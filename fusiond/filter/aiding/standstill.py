"""A vehicle that stands still neither moves nor turns, which shows the gyro's bias and stops all drift."""

from math import inf

from fusiond.filter.aiding.gravity import zero_velocity
from fusiond.filter.core import Core
from fusiond.filter.rotation import IDENTITY, Vector, norm
from fusiond.filter.state import Block, State
from fusiond.filter.trust import Status, chi_square_gate
from fusiond.filter.update import Observation
from fusiond.filter.vibration import GYRO, Vibration

VELOCITY_SIGMA = 0.02  # m/s: rocking on the suspension
RATE_SIGMA = 0.001  # rad/s, beyond the measured noise
FASTEST_CREEP = 1.5  # m/s: above this estimated speed, a quiet IMU means a smooth cruise
UNKNOWN_SPEED_SIGMA = 3.0  # m/s: an estimate this vague cannot tell a standstill from a cruise
SMOOTH_CREEP = 0.15  # m/s: the same, for a vehicle that has been seen to cruise with a quiet IMU
SMOOTH_MEMORY_S = 300.0  # for about as long as one road lasts
CRUISE_SIGMAS = 5.0
CREEP_SIGMAS = 3.0
LARGEST_ACCELERATION = 0.25  # m/s^2: above it, a quiet IMU means a smooth start
CONTRADICTION_S = 1.5  # how long another sensor's word that the vehicle moves holds; covers 1 Hz fixes
GATE = 0.99  # tighter than a sensor's, as a wrong standstill costs more than a missed one


def zero_rate(state: State, gyro: Vector, variance: Vector | float) -> Observation:
    return Observation(residual=gyro - state[Block.GYRO_BIAS], jacobian={Block.GYRO_BIAS: IDENTITY}, variance=variance)


class Standstill:
    def __init__(self) -> None:
        self.status = Status()
        self.active = False
        self._cruised_at = -inf

    def check(self, core: Core, vibration: Vibration, seen_moving_at: float, dt: float) -> None:
        state = core.state
        self.active = False
        if not vibration.still:
            return
        if core.navigating and core.sigma(Block.VELOCITY, slice(2)) > UNKNOWN_SPEED_SIGMA:
            return
        speed = norm(state.motion[1]) if core.navigating else 0.0
        if state.t - seen_moving_at < CONTRADICTION_S:
            if speed > max(SMOOTH_CREEP, CRUISE_SIGMAS * core.sigma(Block.VELOCITY, slice(2))):
                self._cruised_at = state.t
            return
        if speed > (SMOOTH_CREEP if state.t - self._cruised_at < SMOOTH_MEMORY_S else FASTEST_CREEP):
            return
        noise = vibration.variance[GYRO] * vibration.period / dt + RATE_SIGMA**2
        observations = [zero_rate(state, vibration.mean[GYRO], noise)]
        if core.navigating:
            tilt_doubt = CREEP_SIGMAS * core.gravity * core.sigma(Block.ATTITUDE, slice(2))
            if norm(state.acceleration[:2]) > LARGEST_ACCELERATION + tilt_doubt:
                return
            observations.append(zero_velocity(state, VELOCITY_SIGMA**2))
        innovation = core.innovation(*observations)
        if innovation.nis < chi_square_gate(GATE, len(innovation.residual)):
            core.apply(innovation)
            self.status.accept(state.t, innovation)
            self.active = True
