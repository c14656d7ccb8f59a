"""A place from ranges alone, with no first guess: for a start, and for when the estimate is lost."""

from typing import NamedTuple

import numpy as np

from fusiond.filter.rotation import Array, norm

FEWEST_BEACONS = 3
ITERATIONS = 12  # Gauss-Newton has converged by then from anywhere in the beacons' midst


class Solution(NamedTuple):
    place: Array
    sigma: float  # m, along its worst axis; at most the beacons' distance


def plane_of(beacons: Array) -> tuple[Array, Array]:
    """The centre and the normal of the plane that they lie nearest. The normal points down."""
    centre = beacons.mean(axis=0)
    normal = np.linalg.eigh((beacons - centre).T.dot(beacons - centre))[1][:, 0]
    return centre, normal * np.copysign(1.0, normal[2])


def _descend(beacons: Array, ranges: Array, place: Array) -> tuple[Array, Array, Array]:
    for _ in range(ITERATIONS):
        distances = np.linalg.norm(place - beacons, axis=1) + 1e-9
        lines = (place - beacons) / distances[:, None]
        normal = lines.T.dot(lines)
        place = place + np.linalg.solve(normal + 0.02 * np.eye(3), lines.T.dot(ranges - distances))
    return place, ranges - np.linalg.norm(place - beacons, axis=1), normal


def solve(beacons: Array, ranges: Array, sigma: float) -> Solution | None:
    """Beacons in one plane fit two mirrored places. They are mostly mounted high, so a tie goes to the lower.

    While the ranges do not agree, the one that reads longest is left out, as a blocked one does.
    """
    while len(ranges) >= FEWEST_BEACONS:
        centre, normal = plane_of(beacons)
        reach = float(np.median(ranges))
        below, above = (_descend(beacons, ranges, centre + side * reach / 3 * normal) for side in (1, -1))
        place, misses, information = above if norm(above[1]) ** 2 < norm(below[1]) ** 2 - sigma**2 else below
        if norm(misses) < 2 * sigma * len(ranges) ** 0.5:
            return Solution(
                place, sigma / (abs(np.linalg.eigvalsh(information)[0]) + (sigma / (reach + sigma)) ** 2) ** 0.5
            )
        if len(ranges) <= FEWEST_BEACONS + 1:  # three fit any place
            break
        beacons, ranges = np.delete(beacons, misses.argmax(), axis=0), np.delete(ranges, misses.argmax())
    return None
