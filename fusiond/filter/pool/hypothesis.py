"""What a hypothesis is beside its states: the events that it supposes, and the modes that they have left it in."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

from fusiond.filter.models.event import Event, Mode


class Occurrence(NamedTuple):
    t: float  # it comes before the first update at or after this time
    event: Event


@dataclass(eq=False)
class Hypothesis:
    modes: frozenset[Mode] = frozenset()
    history: tuple[Occurrence, ...] = ()
    on_trial_until: float = -inf  # it is not merged until then, and is pruned only when far outweighed
    refuted_at: float = -inf  # its trial ends early if its log weight, against the leader's, falls to this

    @property
    def last_event(self) -> Event | None:
        return self.history[-1].event if self.history else None

    @property
    def first_generation(self) -> bool:
        """Whether its last event is one that had happened before the start. Such a one is never tried again."""
        return bool(self.history and self.history[-1].event.initially and not self.history[-1].event.rate)

    @cached_property
    def faulty(self) -> frozenset[str]:
        """The sensors that it has at fault."""
        return frozenset(mode.faulty for mode in self.modes if mode.faulty)

    def child(self, occurrence: Occurrence, trial_s: float, refuted_at: float, remembered: int) -> "Hypothesis":
        history = (*self.history[-remembered:], occurrence)
        return Hypothesis(occurrence.event.after(self.modes), history, occurrence.t + trial_s, refuted_at)
