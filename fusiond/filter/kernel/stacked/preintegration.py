"""Sums the IMU's samples between two ticks. It is done once, and every hypothesis takes the sum."""

from collections import deque
from typing import NamedTuple

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.strapdown import AT_REST, ImuModel, Motion
from fusiond.filter.rotation import ZERO, Array
from fusiond_drivers.samples import Triple

RATE_SAMPLES = 3  # are averaged for the present rate: fewer leave the vibration in, and more lag behind a pivot


class Mark(NamedTuple):
    """A moment within a tick, at which a sensor measured."""

    t: float
    motion: Motion  # weightless, since the tick began
    rate: Array  # rad/s, body axes


class Increment(NamedTuple):
    """What the IMU felt over a span, in the body's axes at its start."""

    dt: float
    turn: Array  # from the body's axes at the end
    velocity: Array
    travel: Array


class Preintegrator:
    def __init__(self, t: float) -> None:
        self._rates = deque([ZERO], maxlen=RATE_SAMPLES)
        self.t = t
        self.restart(ImuModel())

    def restart(self, model: ImuModel) -> None:
        self._model, self.motion = model, AT_REST
        self.start = self.mark()

    def add(self, gyro: Triple, accel: Triple, until: float) -> None:
        rate, force = self._model.correct(gyro, accel)
        self.motion, self.t = strapdown.step(self.motion, rate, force, 0.0, until - self.t), until
        self._rates.append(rate)

    def mark(self) -> Mark:
        return Mark(self.t, self.motion, np.array([sum(axis) / len(axis) for axis in zip(*self._rates, strict=True)]))

    def since(self, mark: Mark) -> Increment:
        dt, (attitude, velocity, travel) = self.t - mark.t, self.motion
        attitude, velocity, travel = strapdown.carry(AT_REST, mark.motion, (attitude, velocity, travel), 0.0, dt)
        return Increment(dt, rotation.to_matrix(attitude), np.array(velocity), np.array(travel))
