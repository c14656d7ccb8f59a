"""Whether the daemon keeps up with its input. Short of processor, it would otherwise take old bytes for new."""

import time
from math import inf

from fusiond.inputs import BEHIND, HOPELESS, ON_TIME

LATE_S = 0.35  # a valid state must reach its subscriber within 0.5 s of its sample
PUNCTUAL_S = 0.05  # a timer that fires within this of its time shows that the loop was free to read
HOPELESS_S = 2.0  # a longer backlog is dropped: working it off would only let the next one grow
PROBATION_S = 1.0  # of keeping up, before states are valid again: one stall is seldom alone
SHORTEST_SUSPEND_S = 0.5  # less is only the time between the readings of two clocks


def time_asleep() -> float:
    """Since the boot. The monotonic clock stands still in a suspend. It is read last, so that a stall cannot add to this."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


class Pace:
    def __init__(self, now: float) -> None:
        self.backlog = 0.0  # s: the most that input has lately had to wait
        self._empty_at = now  # the IMU's port held nothing then
        self._late_at = self._kept_waiting_at = -inf
        self._asleep = max(time_asleep(), time_asleep())  # a stall spoils one reading at most

    def timer(self, due: float, now: float) -> None:
        if now - due < PUNCTUAL_S:
            self._empty_at = max(self._empty_at, due)

    def read(self, now: float) -> bytes:
        """Takes note that the IMU's port has been emptied, and says what is to be done with the bytes."""
        waited, self._empty_at = now - self._empty_at, now
        self.note(waited, now)
        return HOPELESS if waited > HOPELESS_S else BEHIND if self.behind(now) else ON_TIME

    def note(self, waited: float, now: float) -> None:
        """Of a timer, or of input, that had to wait for the daemon."""
        if waited > LATE_S:
            self._kept_waiting_at = now
            self.note_age(waited, now)

    def note_age(self, age: float, now: float) -> None:
        """Of a state. Its sample may have been old when it came."""
        if age > LATE_S:
            self.backlog, self._late_at = age, now

    def kept_waiting(self, now: float) -> bool:
        return now - self._kept_waiting_at < 2 * PROBATION_S  # what had waited is old for a while yet

    def suspended_for(self) -> float:
        """Since the last call; or zero."""
        if (slept := time_asleep() - self._asleep) < SHORTEST_SUSPEND_S:
            return 0.0
        self._asleep += slept
        return slept

    def behind(self, now: float) -> bool:
        return now - self._late_at < PROBATION_S
