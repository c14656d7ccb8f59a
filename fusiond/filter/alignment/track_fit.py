"""The turn and scale that lay a camera's track onto the fixes', from their shapes alone.

With places as complex numbers, `fix = shift + gain * track` is linear in both unknowns. So unlike a filter that must
be linearised about a heading, it needs no first guess, however slow the travel and however poor the fixes. It is
generalised least squares: each fix is differenced with the last, so as to whiten their Gauss-Markov error.
"""

from math import exp, inf, sqrt
from typing import NamedTuple

PERIOD_S = 0.95  # between fixes: over less, their white noise would hide what their slow error does


class Fix(NamedTuple):
    t: float
    place: complex  # m, north + i east
    sigma: float  # m an axis: of its slow error,
    lasts: float  # s: which lasts this long,
    jitter: float  # m: and of its white noise


class Gain(NamedTuple):
    value: complex  # its size is in metres a map unit, and its phase turns the track's axes into the world's
    sigma: float  # an axis


class TrackFit:
    def __init__(self) -> None:
        self._last: tuple[Fix, complex] | None = None
        self._zero = 0j, 0j  # the first place and the first point of the track, which keep the sums small
        self._sums = 0.0, 0j, 0j, 0.0, 0j, 0.0  # of the products of the shift's, the gain's and the fixes' columns
        self._count = 0

    def add(self, fix: Fix, track: complex) -> None:
        if self._last is None:
            self._zero = fix.place, track
        before, tracked = self._last or (fix._replace(t=-inf), track)
        if fix.t - before.t < PERIOD_S:
            return
        fading = exp((before.t - fix.t) / fix.lasts)
        kept = fading * min(fix.sigma / before.sigma, before.sigma / fix.sigma) ** 2  # another sigma, another error
        weight = 1 / (fix.sigma**2 - (kept * before.sigma) ** 2 + fix.jitter**2 + (kept * before.jitter) ** 2)
        one = 1 - kept
        x = track - kept * tracked - one * self._zero[1]
        y = fix.place - kept * before.place - one * self._zero[0]
        terms = one * one, one * x, one * y, abs(x) ** 2, x.conjugate() * y, abs(y) ** 2
        n, sx, sy, xx, xy, yy = (old + weight * new for old, new in zip(self._sums, terms, strict=True))
        self._sums = n.real, sx, sy, xx.real, xy, yy.real
        self._last, self._count = (fix, track), self._count + 1

    def gain(self) -> Gain | None:
        """Its sigma grows by as much as the fit is worse than the fixes' own."""
        n, sx, sy, xx, xy, yy = self._sums
        if self._count < 3 or (spread := xx - abs(sx) ** 2 / n) <= 0:
            return None
        value = (xy - sx.conjugate() * sy / n) / spread
        left = yy - abs(sy) ** 2 / n - abs(value) ** 2 * spread
        return Gain(value, sqrt(max(left / (2 * self._count - 4), 1.0) / spread))
