"""Maps a device's own time onto the host's monotonic clock."""

from collections import deque
from math import inf

CRYSTAL_DRIFT = 1e-4  # s/s: two ordinary crystals differ by less
FASTEST_SLEW = 0.02  # s/s: follows a poor oscillator without distorting the spacing of samples
WINDOW_S = 1.5  # some sample in this long arrives without delay
STEP_S = 0.1  # when none comes within this of the envelope, the device's clock has slipped
CADENCE_SAMPLES = 200
CADENCE_PULL = 0.05  # of each sample's lateness: how fast the count of a lost sample is made up
LONGEST_CLUMP_S = 0.07  # USB adapters hold bytes for up to 50 ms


class DeviceClock:
    """A sample can arrive late but never early, so the true offset is the lower envelope of arrival less device time."""

    def __init__(self) -> None:
        self.offset = inf
        self._device_t = -inf
        self._slew = CRYSTAL_DRIFT
        self._window_start, self._least_delay = -inf, inf

    def to_host(self, device_t: float, arrival: float) -> float:
        """Never later than `arrival`, and never earlier than the last result."""
        elapsed, self._device_t = device_t - self._device_t, device_t
        seen = arrival - device_t
        # A window ends between reads, since only the last sample of a backlog shows the clock.
        if arrival - self._window_start > WINDOW_S:
            delay = self._least_delay
            if delay > STEP_S:
                self.offset += delay
            self._slew = CRYSTAL_DRIFT if delay > STEP_S else min(CRYSTAL_DRIFT + delay / WINDOW_S / 2, FASTEST_SLEW)
            self._window_start, self._least_delay = arrival, inf
        self.offset = min(self.offset + self._slew * elapsed, seen) if elapsed >= 0 else seen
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
