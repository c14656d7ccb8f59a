"""The velocity over the ground as the receiver alone shows it, which is where a search for the heading starts."""

from collections import deque
from math import hypot, inf
from typing import NamedTuple

MOVING_SPEED = 0.5  # m/s: more than a receiver at rest reports
MOVING_SIGMAS = 3.0
SHORTEST_SPAN_S, LONGEST_SPAN_S = 0.95, 3.0  # of positions: enough to rise above their noise, and still recent


class Course(NamedTuple):
    north: float
    east: float
    sigma: float


class CourseTracker:
    def __init__(self) -> None:
        self.course: Course | None = None
        self.seen_moving_at = -inf
        self._track: deque[tuple[float, float, float]] = deque()

    def report(self, t: float, course: Course | None) -> None:
        self.course = course
        if course and hypot(course.north, course.east) > max(MOVING_SPEED, MOVING_SIGMAS * course.sigma):
            self.seen_moving_at = t

    def derive(self, t: float, north: float, east: float, noise: float) -> None:
        """For a receiver that gives no velocity. `noise` is that of a difference of positions."""
        track, course = self._track, None
        track.append((t, north, east))
        while t - track[0][0] > LONGEST_SPAN_S:
            track.popleft()
        for then, then_north, then_east in reversed(track):
            if (span := t - then) > SHORTEST_SPAN_S:
                course = Course((north - then_north) / span, (east - then_east) / span, noise / span)
                if hypot(north - then_north, east - then_east) > MOVING_SIGMAS * noise:
                    break
        self.report(t, course)
