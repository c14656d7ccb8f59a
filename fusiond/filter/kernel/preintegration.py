"""Sums the IMU's samples between two ticks. It is done once, and every hypothesis takes the sum."""

import datetime
from collections import deque
from typing import NamedTuple

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.strapdown import AT_REST, ImuModel, Motion
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.rotation import ZERO, Array
from fusiond_drivers.samples import AidSample, Triple

RATE_SAMPLES = 3  # are averaged for the present rate: fewer leave the vibration in, and more lag behind a pivot


class Mark(NamedTuple):
    """A moment within a tick, at which a sensor measured."""

    t: float
    motion: Motion  # weightless, since the tick began
    rates: tuple[Triple, ...]  # rad/s, body axes: the last few


class Increment(NamedTuple):
    """What the IMU felt over a span, in the body's axes at its start."""

    dt: float
    turn: Array  # from the body's axes at the end
    velocity: Array
    travel: Array


class Moment(NamedTuple):
    """A mark, as seen from the end of its tick."""

    t: float
    rate: Array
    since: Increment


Turn = tuple[Triple, float, float]  # a rate, how long it held, and when that ended


class Tick(NamedTuple):
    """All that a filter is given for one step."""

    felt: Increment
    reference: Array  # the IMU's errors that were taken out of that
    psd: Array  # the IMU's noise: gyro, then accelerometer
    shake: Shake
    date: datetime.date | None
    now: Moment
    turns: list[Turn]  # empty across a gap in the IMU's samples
    aids: list[tuple[AidSample, Moment]]


NO_INCREMENT = Increment(0.0, rotation.IDENTITY, np.zeros(3), np.zeros(3))


class Preintegrator:
    def __init__(self, t: float) -> None:
        self._rates = deque([ZERO], maxlen=RATE_SAMPLES)
        self.t = t
        self.restart(ImuModel())

    def restart(self, model: ImuModel) -> None:
        self.model, self.motion = model, AT_REST
        self.start, self.turns = self.mark(), list[Turn]()

    def add(self, gyro: Triple, accel: Triple, until: float) -> None:
        rate, force = self.model.correct(gyro, accel)
        self.turns.append((rate, until - self.t, until))
        self.motion, self.t = strapdown.step(self.motion, rate, force, 0.0, until - self.t), until
        self._rates.append(rate)

    def mark(self) -> Mark:
        return Mark(self.t, self.motion, tuple(self._rates))

    def moment(self, mark: Mark) -> Moment:
        rate = np.array([sum(axis) / len(axis) for axis in zip(*mark.rates, strict=True)])
        return Moment(mark.t, rate, self.since(mark) if mark.t < self.t else NO_INCREMENT)

    def since(self, mark: Mark) -> Increment:
        dt, (attitude, velocity, travel) = self.t - mark.t, self.motion
        attitude, velocity, travel = strapdown.carry(AT_REST, mark.motion, (attitude, velocity, travel), 0.0, dt)
        return Increment(dt, rotation.to_matrix(attitude), np.array(velocity), np.array(travel))
