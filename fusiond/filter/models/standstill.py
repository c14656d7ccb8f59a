"""A vehicle whose IMU is quiet neither moves nor turns, unless it cruises smoothly."""

from collections.abc import Iterator
from math import exp, inf

import numpy as np
from numpy.typing import NDArray

from fusiond.filter import earth
from fusiond.filter.kernel.batch import length
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, VELOCITY, Kind
from fusiond.filter.kernel.vibration import GYRO
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import Channel, Context, Model, Quantity, Rows
from fusiond.filter.models.unaided import zero_velocity
from fusiond.filter.rotation import IDENTITY, Array, norm
from fusiond.filter.status import CLEAR_SIGMAS, RECENT_S

ROCKING_SIGMA = 0.02  # m/s: on the suspension
RATE_SIGMA = 0.001  # rad/s, beyond the measured noise
FASTEST_CREEP = 1.5  # m/s: a hypothesis that is faster is not taken to stand,
VAGUEST_SPEED = 3.0  # m/s: nor is one whose sigma is wider
SMOOTH_START = 0.25  # m/s^2: nor is one that accelerates by more
PLAUSIBLE_SIGMAS = 3.5  # nor one for which rest lies further out
SLOWEST_CRUISE = 0.2  # m/s: anything slower cannot be told from rest
SMOOTH_MEMORY_S = 300.0  # about as long as one road lasts
VOID_VARIANCE = 1e6  # of a row that is to do nothing to a hypothesis


class Standstill(Model):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._channel, self._bias = Channel(name, None), self.stack.variables["gyro_bias"]
        self._cruise = self.stack.add("cruise", (0.0, 0.0, 0.0), kind=Kind.VECTOR)  # m/s while the IMU is quiet
        self._still_at = self._cruised_at = -inf
        self._speed = 0.0  # m/s: at which it has cruised
        seen_in = Quantity.POSITION, Quantity.VELOCITY
        cruising = Mode("the vehicle moves with a quiet IMU", walks={self._cruise: 1.0})
        self.events = [
            Event("the vehicle moved with a quiet IMU", 3e-3, 3.0, seen_in, starts=cruising,
                  fading=lambda: exp(self._still_at - self.stack.t),
                  steps={self._cruise: 1.0, VELOCITY: (0.3, 0.3, 0.0)}),
            Event("a quiet IMU means rest again", 3e-3, 5.0, seen_in, ends=[cruising], clears={self._cruise: 1.0}),
        ]  # fmt: skip

    def assume(self, now: Instant, dt: float) -> Iterator[Rows]:
        stack, shake = self.stack, self.context.shake
        self.context.resting = False
        if not shake.still:
            return
        self._still_at = stack.t
        rate = shake.mean[GYRO] - stack[self._bias]
        if stack.plane:
            rate -= np.array(earth.earth_rate(stack.plane.lat)) @ stack.attitude
        noise = shake.variance[GYRO] * shake.period / dt + RATE_SIGMA**2
        rests = _within(rate, stack.variance(self._bias) + noise)
        if stack.navigating:
            (residual, jacobian), variance = zero_velocity(stack), stack.variance(VELOCITY) + ROCKING_SIGMA**2
            tilt_doubt = PLAUSIBLE_SIGMAS * stack.gravity * np.sqrt(stack.variance(ATTITUDE)[:, :2].max(1))
            rests &= _within(residual, variance) & (variance[:, :2].max(1) < VAGUEST_SPEED**2)
            rests &= length(residual) < self._fastest(dt)
            rests &= length(stack.acceleration[:, :2]) < SMOOTH_START + tilt_doubt
        void = VOID_VARIANCE * ~rests[:, None]
        self.context.resting = bool(rests[stack.leader])
        yield Rows(self._channel, rate, {self._bias: IDENTITY}, noise + void)
        if stack.navigating:
            residual += stack[self._cruise]
            yield Rows(self._channel, residual, {**jacobian, self._cruise: -IDENTITY}, ROCKING_SIGMA**2 + void)

    def _fastest(self, dt: float) -> float:
        """A vehicle that has cruised with a quiet IMU may do so again, so near that speed it is not taken to stand."""
        stack = self.stack
        speed, sigma = norm(stack[VELOCITY][stack.leader]), stack.variance(VELOCITY)[stack.leader].max() ** 0.5
        if stack.t - self.context.aided_at < RECENT_S and speed > CLEAR_SIGMAS * sigma + SLOWEST_CRUISE:
            self._cruised_at, self._speed = stack.t, self._speed + (speed - self._speed) * dt / RECENT_S
        if stack.t - self._cruised_at > SMOOTH_MEMORY_S:
            return FASTEST_CREEP
        return float(
            min(max(self._speed / 2, SLOWEST_CRUISE), max(self._speed, 2 * SLOWEST_CRUISE) - 2 * sigma, FASTEST_CREEP)
        )


def _within(residual: Array, variance: Array) -> NDArray[np.bool_]:
    return np.asarray((np.square(residual) < PLAUSIBLE_SIGMAS**2 * variance).all(1))
