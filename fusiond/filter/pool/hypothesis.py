"""What a hypothesis is beside its states: the events that it supposes, and the modes that they have left it in."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

from fusiond.filter.sensors.event import Event, Mode

REMEMBERED_EVENTS = 32  # so that memory stays bounded, however long it runs


class Occurrence(NamedTuple):
    t: float
    event: Event


@dataclass(eq=False)
class Hypothesis:
    modes: frozenset[Mode] = frozenset()
    history: tuple[Occurrence, ...] = ()
    on_trial_until: float = -inf  # it is not merged until then, and is pruned only when far outweighed

    @cached_property
    def faulty(self) -> frozenset[str]:
        """The sensors that it has at fault."""
        return frozenset(mode.faulty for mode in self.modes if mode.faulty)

    def child(self, event: Event, t: float, trial_s: float) -> "Hypothesis":
        history = (*self.history[1 - REMEMBERED_EVENTS :], Occurrence(t, event))
        return Hypothesis(event.after(self.modes), history, t + trial_s)
