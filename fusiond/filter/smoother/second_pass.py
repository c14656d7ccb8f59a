"""One filter along the events of the hypothesis that won the first pass, so that a fault is out from its start."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from fusiond.filter.estimators.robust import Robust, Taken
from fusiond.filter.kernel.estimate import FAILURES
from fusiond.filter.kernel.preintegration import Tick
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.pool.hypothesis import Occurrence
from fusiond.filter.pool.pool import Pool, Single
from fusiond.filter.rotation import ZERO, triple
from fusiond.filter.smoother.first_pass import FirstPass
from fusiond.filter.smoother.knots import Knot, KnotFile

KNOT_PERIOD_S = 0.97  # the IMU carries the track from one to the next, to millimetres


class Cue(NamedTuple):
    happened_at: float
    found_at: float
    event: Event


def in_hindsight(history: Iterable[Occurrence], seeded_at: float) -> Iterator[Cue]:
    """Before `seeded_at`, no event turns the heading, since the seed has that."""
    started: dict[Mode | None, float] = {}
    for t, event in history:
        when = t
        if event.absorbs:  # the fault that it ends never was one
            when = max(started.get(mode, -inf) for mode in event.ends)
        of_installation = event.initially or event.always or (event.turns and event.moves and t < seeded_at)
        started[event.starts] = when = -inf if of_installation else when
        yield Cue(when, t, replace(event, turns=0.0) if t < seeded_at else event)


class SecondPass(Robust):
    def __init__(self, first: FirstPass, file: KnotFile) -> None:
        seed = first.seed
        super().__init__(
            first.config, first.first_calibration | {name: each for name, each in seed.calibration.items() if each}
        )
        self._first, self._file = first, file
        self._void_until = {event.voids: t for t, event in first.history if event.voids}
        kept = (each for each in first.history if not each.event.voids)
        self._script = deque(sorted(in_hindsight(kept, seed.t), key=lambda each: each.happened_at))
        self.start(first.started)
        self.running, self.context.aided_at = True, first.started.t
        stack = self.stack
        if first.stack.oriented:
            stack.turn(np.array([seed.turn]), seed.turn_sigma)
            stack.oriented = True
        if plane := first.stack.plane:
            stack.use_plane(plane.moved_to(triple(seed.position[0]) if seed.position else ZERO))
        if seed.velocity:
            start_navigating(stack, *seed.velocity)
        if seed.position:
            position, sigmas = seed.position
            stack.shift(position, sigmas + UNPLACED_SIGMA * bool(self._void_until))
            stack.placed, stack.height_placed = True, first.stack.height_placed

    def _new_pool(self, tail_sigmas: float) -> Pool:
        self._file.attach(self.stack, self._first.stack)
        self._single = Single(self.stack, tail_sigmas)
        return self._single

    def _prepare(self, tick: Tick) -> list[Taken]:
        aids = [each for each in tick.aids if tick.now.t >= self._void_until.get(each[0].source, -inf)]
        taken, now, due = super()._prepare(tick._replace(aids=aids)), tick.now.t, []
        while self._script and self._script[0].happened_at <= now:
            due.append(self._script.popleft())
        for cue in due:
            if cue.event.description in self._single.declared or cue.found_at <= now:
                self._single.impose(cue.event)
            else:  # its sensor has yet to speak
                self._script.appendleft(cue)
        return taken

    def smoothed(self) -> list[Knot]:
        """In order of time. If this filter diverges, they end there."""
        stack, knot_at = self.stack, self.stack.t
        self._file.add(self.pool.published.modes)
        try:
            for tick in self._first.ticks():
                self.run(tick)
                if stack.t - knot_at > KNOT_PERIOD_S or stack.t == self._first.stack.t:
                    self._file.add(self.pool.published.modes)
                    knot_at = stack.t
        except FAILURES as error:
            if not self.diverged(error):
                raise
        return list(self._file.backwards(self._first.north))[::-1]
