"""When fixes and the estimate disagree, one of them is wrong. This decides which, and for how long to hold out."""

from collections import deque
from enum import Enum, auto
from math import hypot, inf

from fusiond.filter.rotation import Array, norm

PATIENCE_AFTER_JUMP_S = 45.0  # fixes that leapt away from a good estimate: multipath or spoofing, which pass
PATIENCE_AFTER_CREEP_S = 10.0  # fixes that crept away, which may as well be the estimate creeping
CREEP_SIGMAS = 4.0  # of the fix's own: a disagreement that starts smaller has crept
PATIENCE_AFTER_DRIFT_S = 4.0  # fixes that lie about as far off as dead reckoning can have strayed
LEAST_PATIENCE_S = 2.0
OUTAGE_S = 3.0  # without a believed fix for longer, the estimate has been on its own
DRIFT_SPEED = 3.0  # m/s: how fast dead reckoning can stray beyond its own sigma, with a fault that it cannot see
DRIFT_SIGMAS = 6.0
RUNAWAY_S = 3.0  # a receiver's velocity is seldom wrong for longer
RUNAWAY_SPEED = 2.0  # m/s of disagreement, above which the estimate is lost and not merely displaced
RELAPSE_S = 8.0  # to be displaced again this soon is to be lost
LARGE_STEP_SIGMAS = 10.0  # of the fix's own: a step this large puts a new, unproven belief in the old one's place
RETURN_SHARE = 0.25  # of the last step: within it, the fixes are back where the estimate was before it gave in


class Verdict(Enum):
    HOLD = auto()
    DISPLACED = auto()  # the estimate's position is wrong
    LOST = auto()  # and so are its velocity and attitude


class Dispute:
    def __init__(self) -> None:
        self._agreed_at = self._believed_since = self._gave_in_at = -inf
        self._last_step: Array | None = None
        self._misses: deque[tuple[float, float, float]] = deque()
        self._deadline, self._leapt = inf, False

    def agree(self, t: float, miss: Array, fix_sigma: float) -> None:
        """A fix was believed, which lay `miss` from the estimate."""
        if self._agreed_at == -inf or norm(miss) > LARGE_STEP_SIGMAS * max(fix_sigma, 1.0):
            self._believed_since, self._last_step = t, miss
        self._agreed_at = t
        self._misses.clear()

    def disagree(self, t: float, miss: Array, sigma: float, fix_sigma: float, velocity_agrees: bool) -> Verdict:
        """`sigma` is the estimate's."""
        misses = self._misses
        if not misses or t - misses[-1][0] > OUTAGE_S:
            self._open(t, miss, sigma, fix_sigma)
        misses.append((t, miss[0], miss[1]))
        while len(misses) > 2 and t - misses[1][0] > RUNAWAY_S:
            misses.popleft()
        running_away = not velocity_agrees and self._running_away()
        if t >= self._deadline or (running_away and not self._leapt):
            again, self._gave_in_at = t - self._gave_in_at < RELAPSE_S and not self._returned(miss), t
            return Verdict.LOST if running_away or (again and not velocity_agrees) else Verdict.DISPLACED
        return Verdict.HOLD

    def _returned(self, miss: Array) -> bool:
        return self._last_step is not None and norm(miss + self._last_step) < RETURN_SHARE * norm(self._last_step)

    def _open(self, t: float, miss: Array, sigma: float, fix_sigma: float) -> None:
        self._misses.clear()
        alone = t - self._agreed_at
        self._leapt = norm(miss) > DRIFT_SIGMAS * sigma + DRIFT_SPEED * max(alone, OUTAGE_S)
        if self._returned(miss):
            patience = LEAST_PATIENCE_S
        elif alone > OUTAGE_S and not self._leapt:
            patience = PATIENCE_AFTER_DRIFT_S
        else:  # an estimate is only as good as the time for which the fixes bore it out
            longest = (
                PATIENCE_AFTER_CREEP_S if norm(miss) < CREEP_SIGMAS * max(fix_sigma, 1.0) else PATIENCE_AFTER_JUMP_S
            )
            patience = min(longest, max(self._agreed_at - self._believed_since, LEAST_PATIENCE_S))
        self._deadline = t + patience

    def _running_away(self) -> bool:
        """A lying receiver is mostly off by a steady amount. A lost estimate runs away from it."""
        misses = self._misses
        first, middle, last = misses[0], misses[len(misses) // 2], misses[-1]
        if last[0] - first[0] < RUNAWAY_S or len(misses) < 3:
            return False
        return all(
            hypot(b[1] - a[1], b[2] - a[2]) > RUNAWAY_SPEED * (b[0] - a[0])
            for a, b in ((first, middle), (middle, last))
        )
