"""The default estimator, which also keeps each tick, every event, and what it finds of the run's start."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf, pi
from typing import BinaryIO

import numpy as np

from fusiond.config import Config
from fusiond.filter.estimators.base import Start
from fusiond.filter.estimators.robust import Robust
from fusiond.filter.kernel import batch
from fusiond.filter.kernel.estimate import UNSETTLED, North
from fusiond.filter.kernel.preintegration import Tick
from fusiond.filter.kernel.stack import LINEAR_TURN, POSITION, VELOCITY
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.pool.hypothesis import Occurrence
from fusiond.filter.pool.protection import INTEGRITY_RISK, Alternative
from fusiond.filter.pool.reduction import HEADINGS
from fusiond.filter.rotation import Array, norm

BRIDGED_S = 10.0  # the IMU alone can reach this far back from the first aid, and ahead from the heading's alignment
HELD_S = 120.0  # a heading that motion has not checked is taken after this long; the gyro's bias wanders meanwhile
ACCELERATION = 2.0  # m/s^2: what the velocity may have done before the first aid
SEEDED = ("gyro_bias", "accel_bias", "gnss_latency", "gnss_velocity_lag", "wheel_scale")  # no event moves these


@dataclass
class Seed:
    """With it, the second pass is linearised about the truth from its first sample."""

    t: float = inf  # when its heading was taken
    turn: float = 0.0  # rad: from the levelled attitude to the true one
    turn_sigma: float = 0.0
    calibration: dict[str, list[float]] = field(default_factory=dict)
    velocity: tuple[Array, float] | None = None  # with its sigma
    position: tuple[Array, Array] | None = None  # likewise


class FirstPass(Robust):
    def __init__(self, config: Config, calibration: dict[str, list[float]], stream: BinaryIO) -> None:
        """`stream` is a file, since three hours of ticks would not fit the memory."""
        super().__init__(config, calibration)
        self.seed = Seed()
        self._file, self._offset, self._count = stream, stream.seek(0, 2), 0
        self._known_at = self._aligned_at = inf
        # Summed over time: the heading's corrections, down in the body's axes, and the bias that was taken out about it.
        self._corrected, self._down, self._removed = 0.0, np.zeros(3), 0.0

    def start(self, start: Start) -> None:
        super().start(start)
        self.started, self.pool.remembered = start, 10**6

    def ticks(self) -> Iterator[Tick]:
        self._file.seek(self._offset)
        return (pickle.load(self._file) for _ in range(self._count))

    def _update(self, tick: Tick) -> None:
        predicted = self.stack.attitude[self.index].copy()
        super()._update(tick)
        pickle.dump(tick, self._file)
        self._count += 1
        if tick.now.t < min(self._aligned_at + BRIDGED_S, self._known_at + HELD_S):
            self._note_heading(tick, predicted)
        if self.stack.navigating and not self.seed.position:
            self._note_motion(tick.now.t - self.started.t)

    def _note_heading(self, tick: Tick, predicted: Array) -> None:
        seed, t = self.seed, tick.now.t
        self._corrected += batch.tilt_and_heading(self.stack.attitude[self.index] @ predicted.T).item(2)
        self._down += predicted[2] * tick.felt.dt
        self._removed += float(predicted[2] @ tick.reference[:3]) * tick.felt.dt
        self._known_at = inf if self.north in (North.UNKNOWN, *UNSETTLED) else min(self._known_at, t)
        self._aligned_at = min(self._aligned_at, t) if self.north is North.ALIGNED else inf
        seed.t, seed.turn = t, self._corrected + float(self._down @ self.value("gyro_bias")) - self._removed
        seed.turn_sigma = min(max(self.mixture.heading_sigma(), LINEAR_TURN / 2), pi / HEADINGS)
        seed.calibration = {name: self.value(name) for name in SEEDED}

    def _note_motion(self, wait: float) -> None:
        stack, seed = self.stack, self.seed
        velocity, position = stack[VELOCITY][self.index].copy(), stack[POSITION][self.index].copy()
        if wait < BRIDGED_S:  # until it is placed, the velocity is of an unknown heading
            sigma = 3 * self.sigma("velocity") + ACCELERATION * wait + norm(velocity) * (not stack.placed)
            seed.velocity = min(
                seed.velocity or (velocity, inf), (velocity * stack.placed, sigma), key=lambda each: each[1]
            )
        if stack.placed and seed.velocity:
            travel = (norm(seed.velocity[0]) + seed.velocity[1]) * wait
            sigmas = 3 * self.mixture.sigmas[self.index, POSITION.where] + min(travel, UNPLACED_SIGMA + norm(position))
            seed.position = position, np.maximum(sigmas, (0.0, 0.0, UNPLACED_SIGMA * (not stack.height_placed)))

    @property
    def history(self) -> tuple[Occurrence, ...]:
        """The winner's, as of the last tick that ended well."""
        return self.mixture.hypotheses[self.mixture.index].history

    def unsettled(self) -> list[tuple[float, Alternative]]:
        """The hypotheses that hindsight has not ruled out, each with the time when it parted from the winner."""
        mixture, history, found = self.mixture, self.history, []
        for index in np.flatnonzero(mixture.weights > INTEGRITY_RISK).tolist():
            if index != mixture.index:
                differing = set(history) ^ set(mixture.hypotheses[index].history)
                turned = abs(mixture.apart[index, -1]) > LINEAR_TURN and not any(event.turns for _, event in differing)
                odds = float(mixture.weights[index] / mixture.weights[mixture.index])
                since = -inf if turned else min((t for t, _ in differing), default=-inf)
                found.append((since, Alternative(mixture.apart[index].tolist(), (), odds)))
        return found
