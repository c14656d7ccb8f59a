"""Maps a device's own time onto the host's monotonic clock."""

from collections import deque
from itertools import pairwise
from math import inf
from statistics import median

CRYSTAL_DRIFT = 1e-4  # s/s: two ordinary crystals differ by less
FASTEST_SLEW = 0.02  # s/s: follows a poor oscillator without distorting the spacing of samples
WINDOW_S = 1.5  # some sample in this long arrives without delay
STEP_S = 0.1  # when none comes within this of the envelope, the device's clock has slipped
CADENCE_SAMPLES = 200
CADENCE_PULL = 0.05  # of each sample's lateness: how fast the count of a lost sample is made up
LONGEST_CLUMP_S = 0.07  # USB adapters hold bytes for up to 50 ms
LEAP_S = 4.0  # a device that finds this much more time gone than the host does was not heard meanwhile
RATE_WINDOW_S = 0.25  # the least delay of each such window is compared with that of the one before
RATE_SPANS = (3, 8, 24)  # in windows: a gross error of rate shows within a second, and one of 3 % within six
LARGEST_DRIFT_S = 0.15  # over a span: more than the least delay of any link wanders
LARGEST_RATE_ERROR = 0.03  # s/s: beyond FASTEST_SLEW, the spacing of the samples is no longer the device's
SAME_READ_S = 2.5e-4  # stamps that are closer than this were made at one read; no IMU that is taken is so fast
BATCHES_KEPT = 8  # for the period: enough to average out one sample more or less in a batch
BATCH_PULL = 0.2  # of the lag behind the stamps, made up in each batch
BATCH_GAP = 3.0  # times the usual span of a batch: a longer one holds a gap


class RateCheck:
    """Whether a device's clock keeps real time. A step or a stall moves the delay once, and a wrong rate all the time."""

    def __init__(self) -> None:
        self.wrong_rate: float | None = None  # the device's seconds in one of the host's, unless that is about 1
        self._windows: deque[tuple[float, float]] = deque(maxlen=RATE_SPANS[-1] + 1)  # its start, and its least offset
        self._start, self._least = -inf, inf

    def add(self, offset: float, arrival: float) -> None:
        if arrival - self._start > RATE_WINDOW_S:
            if self._least < inf:
                self._windows.append((self._start, self._least))
                self.wrong_rate = self._judge()
            self._start, self._least = arrival, inf
        if offset < self._least:
            self._least = offset

    def _judge(self) -> float | None:
        steps = [(after[0] - before[0], after[1] - before[1]) for before, after in pairwise(self._windows)]
        for span in (each for each in RATE_SPANS if each <= len(steps)):
            drifts = sorted(drift for _, drift in steps[-span:])
            steady = max(drifts[span // 4], -drifts[-1 - span // 4])  # three windows in four drift this far, one way
            if steady * span > LARGEST_DRIFT_S:
                window = median(seconds for seconds, _ in steps[-span:])
                if steady / window > LARGEST_RATE_ERROR:
                    return 1 - median(drifts) / window
        return None


class DeviceClock:
    """A sample can arrive late but never early, so the true offset is the lower envelope of arrival less device time."""

    def __init__(self) -> None:
        self.offset = inf
        self.rate = RateCheck()
        self.leap = 0.0  # s by which the newest stamp is ahead of the host's time; it may be one bad stamp
        self.lost = 0.0  # s of the leaps that the next stamp bore out, until the reader clears it
        self._device_t = -inf
        self._slew = CRYSTAL_DRIFT
        self._window_start, self._least_delay = -inf, inf

    def to_host(self, device_t: float, arrival: float) -> float:
        """Never later than `arrival`, and never earlier than the last result."""
        elapsed, self._device_t = device_t - self._device_t, device_t
        seen = arrival - device_t
        self.rate.add(seen, arrival)
        if self.leap and elapsed >= 0:
            self.lost += self.leap
        self.leap = self.offset - seen if LEAP_S < min(self.offset - seen, elapsed) < inf else 0.0
        # A window ends between reads, since only the last sample of a backlog shows the clock.
        if arrival - self._window_start > WINDOW_S:
            delay = self._least_delay
            if delay > STEP_S:
                self.offset += delay
            self._slew = CRYSTAL_DRIFT if delay > STEP_S else min(CRYSTAL_DRIFT + delay / WINDOW_S / 2, FASTEST_SLEW)
            self._window_start, self._least_delay = arrival, inf
        followed = elapsed >= 0 and self.rate.wrong_rate is None
        self.offset = min(self.offset + self._slew * elapsed, seen) if followed else seen
        self._least_delay = min(self._least_delay, seen - self.offset)
        return min(device_t + self.offset, arrival)


class Cadence:
    """For a device that sends no time: its samples are evenly spaced, however they arrive."""

    def __init__(self) -> None:
        self._arrivals: deque[float] = deque(maxlen=CADENCE_SAMPLES)
        self._t = -inf

    def to_host(self, arrival: float) -> float:
        arrivals = self._arrivals
        period = (arrival - arrivals[0]) / len(arrivals) if arrivals else 0.0
        late = arrival - (self._t + period)
        if late > LONGEST_CLUMP_S + period:
            arrivals.clear()
            self._t = arrival
        else:
            self._t = min(arrival, self._t + period + CADENCE_PULL * late)
        arrivals.append(arrival)
        return self._t


class Batches:
    """Spreads samples that a logger took from a FIFO, and stamped alike, over the time since its last read.

    It goes by the batches before, so that no sample has to wait for the next.
    """

    def __init__(self) -> None:
        self._recent: deque[tuple[float, int]] = deque(maxlen=BATCHES_KEPT)  # each one's span in seconds, and its count
        self._stamp = self._t = -inf
        self._span, self._count, self._period = inf, 0, inf

    def spread(self, stamp: float) -> float:
        """The stamp itself, unless samples have lately come in batches."""
        step = stamp - self._stamp
        if step < 0:
            return stamp
        if step >= SAME_READ_S:
            if self._count > 1 or self._recent:
                self._plan(stamp, step)
            self._span, self._count = 0.0, 0
        self._stamp, self._span, self._count = stamp, self._span + step, self._count + 1
        self._t = min(self._t + self._period, stamp) if self._recent else stamp
        return self._t

    def _plan(self, stamp: float, step: float) -> None:
        """Takes note of the batch that has ended, and sets the spacing of the one that begins."""
        recent = self._recent
        if self._span < (BATCH_GAP * max(recent)[0] if recent else inf):
            recent.append((self._span, self._count))
        span, count = sum(span for span, _ in recent), sum(count for _, count in recent)
        if count == len(recent):
            recent.clear()
            return
        self._period = (span + BATCH_PULL * (self._stamp - self._t) * len(recent)) / count
        if step > 2 * max(recent)[0]:  # a read is missing
            self._t = stamp - span / len(recent)
