"""Whether a gyro is in rad/s or in deg/s, which its size alone cannot show."""

from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from math import atan2, cos, hypot, isfinite, pi, radians
from operator import itemgetter
from statistics import median

from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.kernel import strapdown
from fusiond.filter.rotation import wrap
from fusiond.storage.tables import Row

DEGREE = pi / 180
METRES_A_DEGREE = 111e3
WINDOW_S = 4.0  # long enough for accelerations to average out, and too short for a gyro's bias to matter
LONGEST_STEP_S = 0.25  # a window does not span a gap
LOST_SHARE = 0.06  # of the mean force: a gyro that loses this much has tumbled, which takes a bias of 17 deg/s
DOUBTFUL_SHARE = 0.1  # of the windows with any turning: a crash spoils fewer
SURE_SHARE = 0.3  # likewise: a fault of the gyro's is over sooner
WIDEST_GYRO_RANGE = 70.0  # rad/s: 4000 deg/s
FASTEST_SPIN = 7.0  # rad/s: hardly anything holds a turn a second
COURSE_SPEED = 1.0  # m/s: slower, a consumer receiver's course is noise
CLEAR_TURN = 0.3  # rad of course in a window
FEWEST_TURNS = 2  # one may be a jump of the fixes


def _mean_force(window: list[Row], unit: float) -> float:
    """In axes that the gyro holds still. With the right unit, that is gravity; with too large a one, it tumbles."""
    motion = strapdown.AT_REST
    for before, (t, gx, gy, gz, ax, ay, az) in pairwise(window):
        motion = strapdown.step(motion, (gx * unit, gy * unit, gz * unit), (ax, ay, az), 0.0, t - before[0])
    return hypot(*motion[1]) / float(window[-1][0] - window[0][0])


def _course(fixes: Sequence[Row], t: float) -> float | None:
    first, last = bisect(fixes, t - 1, key=itemgetter(0)) - 1, bisect(fixes, t + 1, key=itemgetter(0))
    if first < 0 or last >= len(fixes) or fixes[last][0] - fixes[first][0] > 2 * WINDOW_S:
        return None
    a, b = fixes[first], fixes[last]
    north, east = (b[1] - a[1]) * METRES_A_DEGREE, (b[2] - a[2]) * METRES_A_DEGREE * cos(radians(min(abs(a[1]), 90)))
    return atan2(east, north) if hypot(north, east) > COURSE_SPEED * (b[0] - a[0]) else None


class GyroUnit:
    """Whether a gyro is in rad/s or in deg/s: against gravity, and for turns about the vertical, against the fixes."""

    def __init__(self) -> None:
        self._window: list[Row] = []
        self._turns: list[tuple[float, float, float]] = []  # each window's start, end, and turn about the vertical
        self._spun_at: list[float] = []
        self._turning = self._tumbling = 0

    def add(self, row: Row) -> None:
        window = self._window
        if window and not 0 <= row[0] - window[-1][0] < LONGEST_STEP_S:
            self._close()
        if isfinite(hypot(*row[1:])):
            window.append(row)
            if row[0] - window[0][0] > WINDOW_S:
                self._close()

    def _close(self) -> None:
        window = self._window[:]
        self._window.clear()
        duration = window[-1][0] - window[0][0] if window else 0.0
        if duration < WINDOW_S / 4:
            return
        gx, gy, gz, ax, ay, az = (sum(column) / len(window) for column in list(zip(*window, strict=True))[1:])
        spin = -(gx * ax + gy * ay + gz * az) / (hypot(ax, ay, az) or 1.0)
        self._turns.append((window[0][0], window[-1][0], spin * duration))
        rates = [hypot(*row[1:4]) for row in window]
        if len(set(rates)) < len(window) / 10 or sum(rates) / len(window) * duration < LOST_SHARE**0.5:
            return  # stuck or saturated, which the filter deals with; or too still to tumble
        self._turning += 1
        if abs(spin) > FASTEST_SPIN:
            self._spun_at.append(window[0][0] + duration / 2)
        self._tumbling += median(rates) > WIDEST_GYRO_RANGE or (
            (kept := _mean_force(window, 1.0)) < (1 - LOST_SHARE) * STANDARD_GRAVITY
            and kept < (1 - LOST_SHARE) * _mean_force(window, DEGREE)
        )

    def verdict(self, fixes: Sequence[Row]) -> tuple[bool, str] | None:
        """If it seems to be in deg/s: whether that is sure, and the evidence."""
        self._close()
        windows = self._turning
        ratios = [
            turn / turned
            for start, end, turn in self._turns
            if (before := _course(fixes, start)) is not None
            and (after := _course(fixes, end)) is not None
            and abs(turned := wrap(after - before)) > CLEAR_TURN
        ]
        travelling = sum(_course(fixes, t) is not None for t in self._spun_at)
        if len(ratios) >= FEWEST_TURNS and (ratio := median(ratios)) > 0.3 / DEGREE:
            return True, f"the gyro turns {ratio:.0f} times as far as the fixes do"
        if self._tumbling > DOUBTFUL_SHARE * windows:
            sure = self._tumbling > max(SURE_SHARE * windows, 1)
            return (
                sure,
                f"the gyro shows far more turning than gravity does, in {self._tumbling} of {windows} spans of {WINDOW_S:g} s",
            )
        if len(self._spun_at) > DOUBTFUL_SHARE * windows:
            sure = travelling > max(SURE_SHARE * windows, 1)  # a turntable spins so, but goes nowhere
            return (
                sure,
                f"the gyro holds over a turn a second, in {len(self._spun_at)} of {windows} spans of {WINDOW_S:g} s",
            )
        return None
