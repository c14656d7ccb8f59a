"""The bounded priority queue of aids, and the horizon at which it releases them."""

import heapq
from collections import Counter
from collections.abc import Callable
from math import inf

from fusiond.config import LONGEST_LATENCY_S
from fusiond_drivers.samples import AidSample

CAPACITY = 1024  # aids: after thinning they come at under 100 a second, so this holds the longest IMU gap
LONGEST_DELAY_S = LONGEST_LATENCY_S + 0.3
MARGIN_S = 0.02  # beyond the slowest source's lateness, for its jitter
SHRINK_RATE = 0.01  # s/s: the horizon closes in slowly once a slow source has gone or sped up
TOLERANCE_S = 0.02  # a sample this little behind the filter is still fused, at the filter's time
FIX_TOLERANCE_S = 0.3  # a fix can be later still, since its model carries the state back to it


class EventQueue:
    def __init__(self, first_lateness: float, drop: Callable[[AidSample, str], object]) -> None:
        """`drop` is told of each sample that is lost, and why."""
        self._drop, self._latest = drop, -inf
        self._heap: list[tuple[float, int, AidSample]] = []
        self._arrivals = 0  # breaks ties, so that equal times keep their order of arrival
        self._lateness, self._lateness_t = first_lateness, -inf
        self.released_to = -inf

    def __len__(self) -> int:
        return len(self._heap)

    def delay(self, now: float) -> float:
        """How far the horizon lies behind the newest IMU sample."""
        if self._lateness_t == -inf:
            self._lateness_t = now
        return max(self._lateness - SHRINK_RATE * (now - self._lateness_t), 0.0) + MARGIN_S

    def push(self, t: float, sample: AidSample, now: float, tolerance: float = TOLERANCE_S) -> None:
        """Queues a sample measured at `t`."""
        if now > -inf and self.delay(now) - MARGIN_S < now - t < LONGEST_DELAY_S:
            self._lateness, self._lateness_t = now - t, now
        if t < self.released_to - tolerance:
            self._drop(sample, "came too late")
            return
        self._arrivals += 1
        self._latest = max(self._latest, t)
        heapq.heappush(self._heap, (t, self._arrivals, sample))
        if len(self._heap) > CAPACITY:  # a source that floods loses its own samples, and no other's
            ((largest, _),) = Counter(each.source for _, _, each in self._heap).most_common(1)
            self._remove([min(each for each in self._heap if each[2].source == largest)], "the queue was full")

    def drop_future(self, now: float) -> None:
        """`now` is the time of an IMU sample that has come after all that is queued."""
        if self._latest > now + LONGEST_DELAY_S:
            future = [each for each in self._heap if each[0] > now + LONGEST_DELAY_S]
            self._remove(future, "stamped ahead of the IMU")
            self._latest = now

    def _remove(self, entries: list[tuple[float, int, AidSample]], reason: str) -> None:
        for entry in entries:
            self._heap.remove(entry)
            self._drop(entry[2], reason)
        heapq.heapify(self._heap)

    def pop(self, until: float) -> tuple[float, AidSample] | None:
        if self._heap and self._heap[0][0] <= until:
            t, _, sample = heapq.heappop(self._heap)
            return t, sample
        self.released_to = until
        return None
