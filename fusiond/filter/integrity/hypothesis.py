"""A navigator that follows the journal at its own pace, and keeps snapshots from which others can start."""

import pickle
from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from fusiond.filter.integrity.navigator import Navigator
from fusiond_drivers.samples import GnssFix

SNAPSHOT_PERIOD_S = 1.5
COPY_WORK = 3  # updates: what it costs to copy a navigator
SNAPSHOTS = 9  # twelve seconds: twice the longest window in which a fault can hide


class Entry:
    """One thing that happened. The journal is a chain of them, so what no cursor can reach is freed by itself."""

    __slots__ = ("action", "arguments", "next")

    def __init__(self, action: Callable[..., object], *arguments: Any) -> None:
        self.action, self.arguments = action, arguments
        self.next: Entry | None = None


class Snapshot(NamedTuple):
    t: float
    navigator: bytes  # pickled: ten times quicker than a deep copy
    cursor: Entry


class Hypothesis:
    def __init__(self, navigator: Navigator, cursor: Entry) -> None:
        self.navigator, self.cursor = navigator, cursor  # the cursor is the last entry that it has taken
        self.answered: dict[str, float] = {}  # for each monitor, how much of its episode has been forked on
        self.forked_at = navigator.core.state.t
        self.had_a_chance = False  # one that is outweighed by its prior alone says nothing against a sensor
        self.tried_at = -inf  # it may lead from then on
        self._snapshots: deque[Snapshot] = deque(maxlen=SNAPSHOTS)
        self._saved_at = -inf
        self.take_stock()

    def take_stock(self) -> None:
        """Hypotheses are compared as they stood at one tick, wherever each has got to since."""
        self.cost, self.estimate = self.navigator.cost, self.navigator.estimate()

    def step(self) -> int:
        """Takes the next entry, and says how much work that was, in updates."""
        entry = self.cursor.next
        assert entry
        self.cursor = entry
        entry.action(self.navigator, *entry.arguments)
        if entry.action is not Navigator.tick:
            return 2 if isinstance(entry.arguments[0], GnssFix) else int(entry.action is Navigator.fuse)
        self.take_stock()
        if self.estimate.t - self._saved_at >= SNAPSHOT_PERIOD_S:
            self.save()
            return 1 + COPY_WORK
        return 1

    def save(self) -> None:
        self._saved_at = self.navigator.core.state.t
        self._snapshots.append(Snapshot(self._saved_at, pickle.dumps(self.navigator), self.cursor))

    def forget(self) -> None:
        """It has changed by more than the journal says, so nothing may start from before now."""
        self._snapshots.clear()
        self.save()

    def snapshot(self, before: float) -> Snapshot:
        """As it was before that time, or as near as it remembers."""
        return next((each for each in reversed(self._snapshots) if each.t <= before), self._snapshots[0])

    @classmethod
    def resume(cls, snapshot: Snapshot) -> "Hypothesis":
        """It takes its own first snapshot at its first tick, by when it differs."""
        return cls(pickle.loads(snapshot.navigator), snapshot.cursor)
