"""Finds the factor of a wheel whose sign or unit is wrong. It disagrees by a steady one, and has hardly ever agreed."""

from math import sqrt

TELLING_S = (2.0, 30.0)  # the factor must outlast the time for which the old one held, within these: a slip ends sooner
STEADY_SHARE = 0.15  # of the speed: what the factor may leave unexplained


class WheelGain:
    def __init__(self) -> None:
        self.value = 1.0
        self.changes = 0  # more than one, and no factor fits
        self._held_s = 0.0
        self._sums = (0.0, 0.0, 0.0, 0.0)  # of time, and of the speeds' three products

    def agreed(self, dt: float) -> None:
        self._held_s, self._sums = self._held_s + dt, (0.0, 0.0, 0.0, 0.0)

    def disagreed(self, reported: float, true: float, dt: float) -> bool:
        """Whether it has taken a new factor."""
        seconds, ours, both, theirs = self._sums
        self._sums = seconds, ours, both, theirs = (
            seconds + dt, ours + true * true, both + true * reported, theirs + reported * reported
        )  # fmt: skip
        if seconds < min(max(self._held_s, TELLING_S[0]), TELLING_S[1]):
            return False
        self._sums = (0.0, 0.0, 0.0, 0.0)
        if sqrt(max(1 - both * both / (ours * theirs), 0.0)) > STEADY_SHARE:
            return False
        self.value, self._held_s, self.changes = both / ours, 0.0, self.changes + 1
        return True
