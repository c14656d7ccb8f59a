"""The way of travel as the receiver alone shows it, however slowly it is made. A search for the heading starts there."""

from bisect import bisect
from cmath import phase, rect
from math import exp, hypot, inf, sqrt
from operator import itemgetter, sub
from typing import NamedTuple

SPANS_S = (0.0, 0.95, 2.0, 4.0, 8.0, 14.0, 25.0, 45.0)  # the shortest that rises above the noise is the most recent
MOVING_SIGMAS = 3.5  # noise alone goes this far about once in 500 tries
MOST_POINTS = 24
RESTLESS_S = 8.0  # near the ground, a fix's error can change this fast, and a false course is hard to undo
LEAST_HALF = 0.15  # of the way: one that starts from rest makes a quarter in the first half of the time
SLOWEST_SPEED = 0.08  # m/s: under it, an antenna that sways, or a pose that jitters, seems to travel


class Course(NamedTuple):
    velocity: complex  # north + i east, as it would be now if it has turned with the body
    sigma: float  # m/s
    span: float  # s
    turn: float | None = None  # rad: how far the estimate's heading must turn, if a camera's track has shown that too


class CourseTracker:
    def __init__(self) -> None:
        self._track: list[tuple[float, ...]] = []  # time, place, summed velocity and facing; floats are quick to copy
        self._turned = 0.0
        self._start: complex | None = None
        self._reach = 0.0  # m: the farthest that it has been from the start

    def turn(self, angle: float) -> None:
        self._turned += angle

    def forget(self) -> None:
        self._track.clear()

    def add(self, t: float, place: complex, velocity: complex | None) -> None:
        track, self._start = self._track, place if self._start is None else self._start
        self._reach = max(self._reach, abs(place - self._start))
        if track and t - track[-1][0] > SPANS_S[3]:
            track.clear()
        then, *sums = track[-1] if track else (t, *[0.0] * 6)
        travelled = complex(*sums[2:4]) + (velocity or 0j) * (t - then)
        faced = complex(*sums[4:]) + rect(t - then, self._turned)
        track.append((t, place.real, place.imag, travelled.real, travelled.imag, faced.real, faced.imag))
        if len(track) > MOST_POINTS:  # the older, the sparser
            del track[
                min(
                    range(1, len(track) - 1),
                    key=lambda k: (track[k + 1][0] - track[k - 1][0]) / (t - track[k - 1][0] + 1e-6),
                )
            ]
        while t - track[min(1, len(track) - 1)][0] > SPANS_S[-1]:
            del track[0]

    def least_heading_sigma(self, sigma: float) -> float:
        """Places with this error show a direction no better than their distance allows, however many there are."""
        return 2 * sigma / hypot(self._reach, 4 * sigma)

    def course(
        self, longest: float, jitter: float, slow: float, lasts: float, velocity_sigma: float | None
    ) -> Course | None:
        """A fix has an error of `jitter` m, and one of `slow` m that `lasts` some seconds."""
        track = self._track
        for span in SPANS_S:
            if span > longest or (row := bisect(track, track[-1][0] - span - 1e-6, key=itemgetter(0)) - 1) < 0:
                break
            span, *parts = map(sub, track[-1], track[row])
            moved, travelled, faced = complex(*parts[:2]), complex(*parts[2:4]), complex(*parts[4:])
            sigma = sqrt(2 * jitter**2 + 2 * slow**2 * (1 - exp(-span / min(lasts, RESTLESS_S))))
            # A step in the fixes is no travel, so each half of the span must hold some of it.
            first_half = complex(
                *map(
                    sub,
                    track[bisect(track, track[-1][0] - span / 2 + 1e-6, key=itemgetter(0)) - 1][1:3],
                    track[row][1:3],
                )
            )
            steady = LEAST_HALF < (first_half / moved).real < 1 - LEAST_HALF if moved else False
            doppler = (velocity_sigma or inf) * sqrt(span * min(span, 1.0))
            if doppler < sigma:
                moved, sigma, steady = travelled, doppler, True
            else:  # nor are steps that come one after another, if the velocity knows nothing of them
                steady &= abs(moved - travelled) < abs(moved) / 2 + 2 * doppler
            if steady and abs(moved) > max(MOVING_SIGMAS * sigma, SLOWEST_SPEED * span) and abs(faced) > span / 2:
                return Course(moved / abs(faced) * rect(1, self._turned - phase(faced)), sigma / abs(faced), span)
        return None
