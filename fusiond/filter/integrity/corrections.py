"""What a filter's updates have done to it lately. It is the same test for every state, whichever sensor is the cause.

In a consistent filter the corrections are independent, and the variance of their sum is the variance that they took
from the state. A sum beyond that shows a state that is being dragged: by a sensor that drifts, or by a model that is
too sure of it.
"""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from fusiond.filter.kernel.core import View
from fusiond.filter.rotation import Array

STAGGER_S = 15.0  # between monitors: a fault spoils those that start after it, so one starts at most this long before
MONITORS = 6  # the oldest has then run for a minute and a half, after which a MEMS gyro says little


class Sums(NamedTuple):
    """Of each state's corrections, and of the variance that they took."""

    seconds: float
    moved: Array
    variance: Array


class Corrections:
    """Marks them at a steady pace, and keeps so many marks."""

    def __init__(self, period: float, count: int) -> None:
        self._period, self._marks, self._due = period, deque[Sums](maxlen=count), -inf

    def mark(self, core: View) -> bool:
        """Whether one was due."""
        if due := core.state.t >= self._due:
            self._marks.append(Sums(core.state.t, core.corrected.copy(), core.learned.copy()))
            self._due = core.state.t + self._period
        return due

    def forget(self, core: View) -> None:
        """The estimate may be far off, so it is given a period to settle."""
        self._marks.clear()
        self._due = core.state.t + self._period

    def since_marks(self, core: View) -> Iterator[Sums]:
        """From the oldest."""
        for t, corrected, learned in self._marks:
            yield Sums(core.state.t - t, core.corrected - corrected, abs(core.learned - learned))
