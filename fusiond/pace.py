"""Whether the daemon keeps up with its input. Short of processor, it would otherwise take old bytes for new."""

from math import inf

from fusiond.inputs import BEHIND, HOPELESS, ON_TIME

LATE_S = 0.35  # a valid state must reach its subscriber within 0.5 s of its sample
PUNCTUAL_S = 0.05  # a timer that fires within this of its time shows that the loop was free to read
HOPELESS_S = 2.0  # a longer backlog is dropped: working it off would only let the next one grow
PROBATION_S = 1.0  # of keeping up, before states are valid again: one stall is seldom alone


class Pace:
    def __init__(self, now: float) -> None:
        self.backlog = 0.0  # s: the most that input has lately had to wait
        self._empty_at = now  # the IMU's port held nothing then
        self._late_at = -inf

    def timer(self, due: float, now: float) -> None:
        if now - due < PUNCTUAL_S:
            self._empty_at = max(self._empty_at, due)

    def read(self, now: float) -> bytes:
        """Takes note that the IMU's port has been emptied, and says what is to be done with the bytes."""
        waited, self._empty_at = now - self._empty_at, now
        self.note(waited, now)
        return HOPELESS if waited > HOPELESS_S else BEHIND if self.behind(now) else ON_TIME

    def note(self, age: float, now: float) -> None:
        if age > LATE_S:
            self.backlog, self._late_at = age, now

    def behind(self, now: float) -> bool:
        return now - self._late_at < PROBATION_S
