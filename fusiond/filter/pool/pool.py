"""The hypotheses, and the schedule on which events are tried on them."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from math import expm1, inf, log, pi
from typing import NamedTuple

import numpy as np

from fusiond.filter.kernel.core import Diverged
from fusiond.filter.kernel.stacked import batch
from fusiond.filter.kernel.stacked.stack import Stack
from fusiond.filter.pool import reduction
from fusiond.filter.pool.hypothesis import Hypothesis
from fusiond.filter.pool.measurement import Measurement
from fusiond.filter.pool.reduction import HEADINGS
from fusiond.filter.rotation import Array
from fusiond.filter.sensors.event import Event, Mode
from fusiond.filter.sensors.model import Rows

FIRST_TRIAL_S = 5.0  # of the first generation
REDUCTION_PERIOD_S = 0.45  # and that of the periodic trials
SURPRISE_TRIAL_S = 2.5  # an event that is tried on a surprise has this long, which covers two slow fixes
SURPRISE_PERIOD_S = 0.45  # while surprises go on, an event is tried again this often
SURPRISE_ONSET_S = 1.0  # an event that a surprise shows may have happened at any time within this
HEARD_S = 2.5  # an event is tried only while a channel that could show it has been heard within this time
CROWDED = 100  # hypotheses: more are reduced at once, which bounds the cost of a tick
PARENT_NATS = 7.0  # behind the leader: the child of a less likely hypothesis could not matter
PUBLISHED_NATS = 1.0  # another hypothesis is published once it leads by this, so that equals do not take turns
GOLDEN_RATIO = (5**0.5 - 1) / 2  # spreads the events' first trials evenly over their periods


class Birth(NamedTuple):
    parent: int
    event: Event
    log_odds: float  # against its parent
    trial_s: float


def _log_prior(event: Event, seconds: float) -> float:
    """That it happens within this time."""
    return log(-expm1(-event.rate * seconds))


class Pool:
    def __init__(self, stack: Stack) -> None:
        self.stack, self.hypotheses = stack, [Hypothesis()]
        self.published = self.hypotheses[0]
        self._due: dict[Event, float] = {}  # when each is next tried
        self._surprised_at: dict[Event, float] = {}
        self._heard_at: dict[Hashable, float] = {}
        self._reduced_at = stack.t
        self._dynamics: dict[frozenset[Mode], Array] = {}

    @property
    def events(self) -> Collection[Event]:
        return self._due.keys()

    def declare(self, events: Iterable[Event]) -> None:
        """Those that may have happened before the start make a first generation."""
        if not (events := [each for each in events if each not in self._due]):
            return
        plain = [index for index, each in enumerate(self.hypotheses) if not each.history] or [self.stack.leader]
        births: list[Birth] = []
        for event in events:
            self._due[event] = self.stack.t + event.period * (1 - len(self._due) * GOLDEN_RATIO % 1)
            births += [Birth(each, event, log(event.initially), FIRST_TRIAL_S) for each in plain if event.initially]
        self._dynamics.clear()
        self._branch(births)

    def spread_headings(self) -> None:
        """North has come to mean something, and the body may point any way from it."""
        stack, count = self.stack, len(self.hypotheses)
        stack.take(list(range(count)) * HEADINGS)
        stack.turn(np.repeat(np.arange(HEADINGS) * (2 * pi / HEADINGS), count), pi / HEADINGS)
        stack.oriented = True
        self.hypotheses += [Hypothesis(each.modes, each.history) for each in self.hypotheses * (HEADINGS - 1)]
        for each in self.hypotheses:
            each.on_trial_until = stack.t + FIRST_TRIAL_S

    def age(self, dt: float) -> None:
        """States walk as their modes have it, and each hypothesis pays for the events that did not happen."""
        dynamics = np.array([self._dynamics_of(each.modes) for each in self.hypotheses]) * dt
        self.stack.diagonal[:] += dynamics[:, 1:]
        self.stack.log_weights -= dynamics[:, 0]

    def _dynamics_of(self, modes: frozenset[Mode]) -> Array:
        """The rate at which any event befalls a hypothesis in these modes, and then its states' walks."""
        known = self._dynamics.get(modes)
        if known is None or len(known) <= len(self.stack.walk_variance):
            walks = self.stack.walk_variance.copy()
            for mode in sorted(modes, key=lambda each: each.description):  # a set's order would change the last bit
                for variable, walk in mode.walks.items():
                    walks[variable.where] += np.square(walk)
            rate = sum(event.rate for event in self.events if event.can_befall(modes))
            known = self._dynamics[modes] = np.append(rate, walks)
        return known

    def update(self, rows: Sequence[Rows]) -> None:
        stack = self.stack
        if rows:
            measurement = Measurement(stack, rows)
            self._heard_at |= dict.fromkeys(measurement.heard, stack.t)
            if births := self._on_surprise(measurement.surprising()):
                before = stack.values
                parents = self._branch(births)
                measurement.inherit(parents, stack.values - before[parents])
            measurement.apply()
        if not np.isfinite(stack.log_weights).all():
            raise Diverged("its weights are no longer valid")
        if stack.t - self._reduced_at > REDUCTION_PERIOD_S or len(stack) > CROWDED:
            self._reduced_at = stack.t
            self._reduce()
            self._branch(self._on_schedule())
        if stack.log_weights.max() > stack.log_weights[self.hypotheses.index(self.published)] + PUBLISHED_NATS:
            self.published = self.hypotheses[stack.leader]

    def _on_surprise(self, surprising: set[Hashable]) -> list[Birth]:
        """Tried before the update, so that the blame does not depend on which event's turn came first."""
        if not surprising:
            return []
        t, births, candidates = self.stack.t, list[Birth](), self._candidates()
        for event in self.events:
            elapsed = t - self._surprised_at.get(event, -inf)
            if event.linear and elapsed > SURPRISE_PERIOD_S and not surprising.isdisjoint(event.seen_in):
                self._surprised_at[event], log_odds = t, _log_prior(event, min(elapsed, SURPRISE_ONSET_S))
                births += [Birth(each, event, log_odds, SURPRISE_TRIAL_S) for each in self._parents(event, candidates)]
        return births

    def _on_schedule(self) -> list[Birth]:
        """An event that has many parents is tried less often, so that doubt costs no more."""
        t, births, candidates = self.stack.t, list[Birth](), self._candidates()
        for event, due in self._due.items():
            if t > due:
                heard = any(t - self._heard_at.get(each, -inf) < HEARD_S for each in event.seen_in)
                parents = self._parents(event, candidates) if heard else []
                period = event.period * max(len(parents), 1)
                self._due[event] = max(due + period, t)
                births += [Birth(each, event, _log_prior(event, period), event.period) for each in parents]
        return births

    def _candidates(self) -> list[tuple[int, Hashable]]:
        """Those that are likely enough to be parents, the likeliest first, each with its family."""
        weights, families = self.stack.log_weights, reduction.families(self.stack, self.hypotheses)
        likely = np.argsort(-weights, kind="stable")[: np.sum(weights > weights.max() - PARENT_NATS)]
        return [(index, families[index]) for index in likely.tolist()]

    def _parents(self, event: Event, candidates: list[tuple[int, Hashable]]) -> list[int]:
        """In each family, the likeliest that it can befall. Otherwise, a family would die of another's good luck."""
        parents: dict[Hashable, int] = {}
        for index, family in candidates:
            if event.can_befall(self.hypotheses[index].modes):
                parents.setdefault(family, index)
        return list(parents.values())[:HEADINGS]

    def _branch(self, births: Sequence[Birth]) -> list[int]:
        """It returns, for each hypothesis, the one that it was or that it came from."""
        stack, count = self.stack, len(self.hypotheses)
        parents = [*range(count), *(each.parent for each in births)]
        if births:
            stack.take(parents)
        for index, (parent, event, log_odds, trial_s) in enumerate(births, count):
            event.befall(stack, index)
            stack.log_weights[index] += log_odds
            self.hypotheses.append(self.hypotheses[parent].child(event, stack.t, trial_s))
        return parents

    def _reduce(self) -> None:
        stack = self.stack
        kept = reduction.survivors(stack, self.hypotheses)
        stack.take(kept)
        stack.covariance += batch.transposed(stack.covariance)  # rounding wears the symmetry away
        stack.covariance /= 2
        self.hypotheses = [self.hypotheses[index] for index in kept]
        if self.published not in self.hypotheses:
            self.published = self.hypotheses[0]
