"""The hypotheses, and the schedule on which events are tried on them."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from math import expm1, inf, log, nextafter, pi
from typing import NamedTuple

import numpy as np

from fusiond.filter.kernel.estimate import Diverged
from fusiond.filter.kernel.stack import Stack
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import Rows
from fusiond.filter.pool import reduction
from fusiond.filter.pool.hypothesis import Hypothesis, Occurrence
from fusiond.filter.pool.measurement import Measurement
from fusiond.filter.pool.reduction import HEADINGS
from fusiond.filter.rotation import Array

FIRST_TRIAL_S = 5.0  # of the first generation
REDUCTION_PERIOD_S = 0.35  # and that of the periodic trials
SURPRISE_TRIAL_S = 2.5  # an event that is tried on a surprise has this long, which covers two slow fixes
SURPRISE_PERIOD_S = 0.35  # while surprises go on, an event is tried again this often
SURPRISE_ONSET_S = 1.0  # an event that a surprise shows may have happened at any time within this
PATIENCE = 8.0  # nats: a child that loses more is refuted. Its event did not happen then, and will be tried again.
SURPRISE_PATIENCE = 2.0  # likewise, for one that was to explain a surprise
REST = 2  # the onset of a fault is tried in one period of this many, which halves the pool and delays little
SECOND_FAULT_NATS = 2.3  # the levels are for one fault at a time, so a second that nothing has shown is doubted
HEARD_S = 2.5  # an event is tried only while a channel that could show it has been heard within this time
CROWDED = 100  # hypotheses: more are reduced at once, which bounds the cost of a tick
PARENT_NATS = 7.0  # behind the leader: the child of a less likely hypothesis could not matter, unless its fault ends
PUBLISHED_NATS = 1.0  # another hypothesis is published once it leads by this, so that equals do not take turns
FADED = 1e-3  # of its rate: an event is then no longer tried
REMEMBERED_EVENTS = 32  # so that memory stays bounded, however long it runs
GOLDEN_RATIO = (5**0.5 - 1) / 2  # spreads the events' first trials evenly over their periods


class Birth(NamedTuple):
    parent: int
    event: Event
    log_odds: float  # against its parent
    trial_s: float
    patience: float  # nats that it may lose on trial


class Candidate(NamedTuple):
    row: int
    family: Hashable
    behind: float  # nats


def _log_prior(event: Event, seconds: float) -> float:
    """That it happens within this time."""
    return log(-expm1(-event.rate * event.fading() * seconds) + 1e-30)


class Pool:
    def __init__(self, stack: Stack, tail_sigmas: float) -> None:
        self.stack, self.hypotheses = stack, [Hypothesis()]
        self.tail_sigmas, self.remembered = tail_sigmas, REMEMBERED_EVENTS
        self.published = self.hypotheses[0]
        self._due: dict[Event, float] = {}  # when each is next tried
        self._surprised_at: dict[Event, float] = {}
        self._heard_at: dict[Hashable, float] = {}
        self._reduced_at = stack.t
        self._dynamics: dict[frozenset[Mode], Array] = {}
        self._variables = 0  # how many the stack had when those were worked out

    @property
    def events(self) -> Collection[Event]:
        return self._due.keys()

    def in_mode(self, mode: Mode) -> list[bool]:
        return [mode in each.modes for each in self.hypotheses]

    def declare(self, events: Iterable[Event]) -> None:
        """Those that may have happened before the start make a first generation."""
        if not (events := [each for each in events if each not in self._due]):
            return
        plain = [index for index, each in enumerate(self.hypotheses) if not each.history] or [self.stack.leader]
        births: list[Birth] = []
        for event in events:
            self._due[event] = self.stack.t + event.period * (1 - len(self._due) * GOLDEN_RATIO % 1)
            births += [
                Birth(each, event, log(event.initially), FIRST_TRIAL_S, inf) for each in plain if event.initially
            ]
        self._dynamics.clear()
        self._branch(births, self.stack.t)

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
        if self._variables != len(self.stack.variables):
            self._variables, self._dynamics = len(self.stack.variables), {}
        dynamics = np.array([self._dynamics_of(each.modes) for each in self.hypotheses]) * dt
        self.stack.diagonal[:] += dynamics[:, 1:]
        self.stack.log_weights -= dynamics[:, 0]

    def _dynamics_of(self, modes: frozenset[Mode]) -> Array:
        """The rate at which any event befalls a hypothesis in these modes, and then its states' walks."""
        known = self._dynamics.get(modes)
        if known is None:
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
            measurement = Measurement(stack, rows, self.tail_sigmas)
            self._heard_at |= dict.fromkeys(measurement.heard, stack.t)
            if births := self._on_surprise(measurement.surprising()):
                before = stack.values
                parents = self._branch(births, stack.t)
                measurement.inherit(parents, stack.values - before[parents])
            measurement.apply()
        if not np.isfinite(stack.log_weights).all():
            raise Diverged("its weights are no longer valid")
        if stack.t - self._reduced_at > REDUCTION_PERIOD_S or len(stack) > CROWDED:
            self._reduced_at = stack.t
            self._reduce()
            self._branch(self._on_schedule(), nextafter(stack.t, inf))
        if stack.log_weights.max() > stack.log_weights[self.hypotheses.index(self.published)] + PUBLISHED_NATS:
            self.published = self.hypotheses[stack.leader]

    def _on_surprise(self, surprising: set[Hashable]) -> list[Birth]:
        """Tried before the update, so that the blame does not depend on which event's turn came first."""
        if not surprising:
            return []
        t, births, candidates = self.stack.t, list[Birth](), self._candidates()
        for event in self.events:
            elapsed = t - self._surprised_at.get(event, -inf)
            if (
                event.linear
                and elapsed > SURPRISE_PERIOD_S
                and not surprising.isdisjoint(event.seen_in)
                and event.fading() > FADED
            ):
                self._surprised_at[event], log_odds = t, _log_prior(event, min(elapsed, SURPRISE_ONSET_S))
                births += [
                    Birth(each, event, log_odds, SURPRISE_TRIAL_S, SURPRISE_PATIENCE)
                    for each in self._parents(event, candidates, inf if event.ends else PARENT_NATS)
                ]
        return births

    def _on_schedule(self) -> list[Birth]:
        """An event that has many parents is tried less often, so that doubt costs no more."""
        t, births, candidates = self.stack.t, list[Birth](), self._candidates()
        for event, due in self._due.items():
            if t > due:
                heard = any(t - self._heard_at.get(each, -inf) < HEARD_S for each in event.seen_in)
                parents = self._parents(event, candidates, PARENT_NATS) if heard and event.fading() > FADED else []
                period = event.period * max(len(parents), 1)
                self._due[event] = max(due + period * (1 if event.needs or event.ends else REST), t)
                for each in parents:
                    second = (
                        event.starts and event.starts.subject and self.hypotheses[each].faulty - {event.starts.subject}
                    )
                    log_odds = _log_prior(event, period) - SECOND_FAULT_NATS * bool(second)
                    births.append(Birth(each, event, log_odds, event.period, PATIENCE))
        return births

    def _candidates(self) -> list[Candidate]:
        """The likeliest first."""
        weights, families = self.stack.log_weights, reduction.families(self.stack, self.hypotheses)
        behind = (weights.max() - weights).tolist()
        return [
            Candidate(index, families[index], behind[index]) for index in np.argsort(-weights, kind="stable").tolist()
        ]

    def _parents(self, event: Event, candidates: list[Candidate], furthest: float) -> list[int]:
        """In each family, the likeliest that it can befall. Otherwise, a family would die of another's good luck."""
        parents: dict[Hashable, int] = {}
        for row, family, behind in candidates:
            if behind > furthest:
                break
            if event.can_befall(self.hypotheses[row].modes):
                parents.setdefault(family, row)
        return list(parents.values())[: 2 * HEADINGS]

    def _branch(self, births: Sequence[Birth], t: float) -> list[int]:
        """It returns, for each hypothesis, the one that it was or that it came from."""
        stack, count = self.stack, len(self.hypotheses)
        parents = [*range(count), *(each.parent for each in births)]
        leading = stack.log_weights.max().item()
        if births:
            stack.take(parents)
        for index, (parent, event, log_odds, trial_s, patience) in enumerate(births, count):
            event.befall(stack, index)
            stack.log_weights[index] += log_odds
            refuted_at = stack.log_weights.item(index) - leading - patience
            self.hypotheses.append(
                self.hypotheses[parent].child(Occurrence(t, event), trial_s, refuted_at, self.remembered)
            )
        return parents

    def _reduce(self) -> None:
        stack = self.stack
        kept = reduction.survivors(stack, self.hypotheses)
        stack.take(kept)
        stack.symmetrise()
        self.hypotheses = [self.hypotheses[index] for index in kept]
        if self.published not in self.hypotheses:
            self.published = self.hypotheses[0]


class Single(Pool):
    """A pool of one, which tries no event, since it follows a history that is already known."""

    def __init__(self, stack: Stack, tail_sigmas: float) -> None:
        super().__init__(stack, tail_sigmas)
        self.declared: set[str] = set()  # the events whose states exist, by their descriptions

    def declare(self, events: Iterable[Event]) -> None:
        self.declared.update(each.description for each in events)

    def impose(self, event: Event) -> None:
        event.befall(self.stack, 0)
        self.published = self.hypotheses[0] = Hypothesis(event.after(self.published.modes))
