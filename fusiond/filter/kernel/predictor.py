"""Carries the filter's state from its horizon to the newest IMU sample, in constant time.

Samples are also integrated into a weightless track that no correction touches. The stretch of that track between the
horizon and now is what the IMU has felt since, whatever the filter has meanwhile decided about its own state.
"""

from collections import deque
from math import dist

from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.strapdown import AT_REST, ImuModel, Motion
from fusiond.filter.rotation import ZERO
from fusiond_drivers.samples import ImuSample

RETRACK_S = 60.0  # the weightless track falls for ever; restarting it keeps its numbers small
RETRACK_GYRO_BIAS = 0.002  # rad/s: a larger change would show in the output, so the waiting samples are redone
RETRACK_ACCEL_BIAS = 0.1  # m/s^2


class Predictor:
    def __init__(self) -> None:
        self._waiting: deque[tuple[ImuSample, Motion]] = deque()  # the samples that the filter has yet to take
        self._model = ImuModel()
        self._head = self._horizon = AT_REST
        self._head_t = self._horizon_t = self._track_t = 0.0
        self._anchor: tuple[Motion, Motion, float, float] | None = None
        self.rate = self.force = ZERO  # of the newest sample, corrected

    def __len__(self) -> int:
        return len(self._waiting)

    def push(self, sample: ImuSample, dt: float) -> Motion | None:
        """The motion at this sample, once the filter has given a state."""
        self.rate, self.force = self._model.correct(sample.gyro, sample.accel)
        self._head, self._head_t = strapdown.step(self._head, self.rate, self.force, 0.0, dt), sample.t
        self._waiting.append((sample, self._head))
        return self.motion()

    def motion(self) -> Motion | None:
        if self._anchor is None:
            return None
        motion, track, t, gravity = self._anchor
        return strapdown.carry(motion, track, self._head, gravity, self._head_t - t)

    def release(self, horizon: float) -> ImuSample | None:
        """The oldest waiting sample, if it lies behind the horizon."""
        if not self._waiting or self._waiting[0][0].t > horizon:
            return None
        sample, self._horizon = self._waiting.popleft()
        self._horizon_t = sample.t
        return sample

    def correct(self, motion: Motion, model: ImuModel, gravity: float) -> None:
        """Takes the filter's state at the last released sample."""
        stale = (
            self._horizon_t - self._track_t > RETRACK_S
            or dist(model.gyro_bias, self._model.gyro_bias) > RETRACK_GYRO_BIAS
            or dist(model.accel_bias, self._model.accel_bias) > RETRACK_ACCEL_BIAS
        )
        self._model = model
        if stale:
            waiting, self._waiting, self._anchor = self._waiting, deque(), None
            self._head = self._horizon = AT_REST
            self._head_t = self._track_t = self._horizon_t
            for sample, _ in waiting:
                self.push(sample, sample.t - self._head_t)
        self._anchor = motion, self._horizon, self._horizon_t, gravity
