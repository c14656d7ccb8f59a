"""Faults as data. A fault is a state that is zero, with no variance, until an event opens it."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from math import inf

import numpy as np

from fusiond.filter.kernel import batch
from fusiond.filter.kernel.stack import ATTITUDE, Sigma, Stack, Variable
from fusiond.filter.models.directions import Directions

LEVEL, HEIGHT = np.array((1.0, 1.0, 0.0)), np.array((0.0, 0.0, 1.0))  # which axes an event touches


@dataclass(eq=False)
class Mode:
    """A condition that lasts from one event until another."""

    description: str
    faulty: str | None = None  # the sensor that is then at fault, by its name in `health`
    walks: Mapping[Variable, Sigma] = field(default_factory=dict)  # per root second, beyond the usual
    concerns: str | None = None  # a sensor that is still in use, or an assumption, of which this is a lesser fault

    @property
    def subject(self) -> str | None:
        """What it raises a doubt about. Most modes are no fault, and raise none."""
        return self.faulty or self.concerns


@dataclass(frozen=True, eq=False)
class Event:
    """A jump of a Markov-jump system."""

    description: str
    rate: float = 0.0  # 1/s
    period: float = inf  # s between trials of it, beside those before a surprising update
    seen_in: Collection[Hashable] = ()  # the channels that can show it, or the quantities that they measure
    initially: float = 0.0  # the probability that it had happened before the start
    always: bool = False  # whether, once it is found, it is taken to have been so from the start
    voids: str | None = None  # a sensor whose samples until then were all false, which hindsight leaves out
    fading: Callable[[], float] = lambda: 1.0  # a factor on the rate: some faults show early or never
    starts: Mode | None = None
    ends: Collection[Mode] = ()  # it can befall only a hypothesis that is in one of these,
    needs: Collection[Mode] = ()  # or if they are given, of these
    # What it does to the states, in this order.
    absorbs: Mapping[Variable, Variable] = field(default_factory=dict)  # a fault's state into the estimate
    clears: Mapping[Variable, Sigma] = field(default_factory=dict)  # 1 for each axis that returns to zero
    turns: float = 0.0  # rad: the body, about the vertical
    moves: Mapping[Variable, Sigma] = field(default_factory=dict)  # by known amounts
    steps: Mapping[Variable, Sigma] = field(default_factory=dict)  # by unknown amounts with these sigmas
    spreads: Directions | None = None  # likewise, for states that are off together

    @property
    def linear(self) -> bool:
        """Whether rows that were made for a hypothesis serve for it after this event too."""
        return not (self.turns or self.moves)

    def can_befall(self, modes: frozenset[Mode]) -> bool:
        if (needed := self.needs or self.ends) and modes.isdisjoint(needed):
            return False
        # A sensor that is offset can jump again, but one whose error walks already cannot begin to.
        return not (self.starts and self.starts.walks and self.starts in modes)

    def after(self, modes: frozenset[Mode]) -> frozenset[Mode]:
        return modes.difference(self.ends).union([self.starts] if self.starts else ())

    def befall(self, stack: Stack, index: int) -> None:
        which = slice(index, index + 1)
        for fault, estimate in self.absorbs.items():
            for follower, gain in stack.followers[estimate].items():
                stack.accumulate(follower, fault, gain * self.clears[fault], which)
        for variable, axes in self.clears.items():
            stack.fade(variable, np.subtract(1.0, axes), 0.0, which)
        if self.turns:
            for variable, matrices in stack.rotations.items():
                matrices[index] = batch.from_rotvec(HEIGHT * self.turns) @ matrices[index]
                stack.fade(variable, 0.0, 0.0, which)  # what tied its error to the others held for the old heading
                stack.diagonal[index, variable.where] = np.square(self.steps[ATTITUDE]) * (variable is not ATTITUDE)
        for variable, amount in self.moves.items():
            stack.values[index, variable.where] += amount
        for variable, sigma in self.steps.items():
            stack.diagonal[index, variable.where] += np.square(sigma)
        if self.spreads:
            along = self.spreads(stack, index)
            stack.covariance[index] += along.T @ along
