"""The motion between two knots: the IMU's from the first, bent so as to end at the second."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.estimate import Estimate
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.rotation import ZERO, norm, triple
from fusiond_drivers.samples import Triple


class Reading(NamedTuple):
    """It holds over the time that ends at `t`."""

    t: float
    gyro: Triple
    accel: Triple


Moved = tuple[Motion, Triple, Triple]  # with the corrected rate and specific force


def onwards(knot: Estimate, readings: Sequence[Reading]) -> Iterator[Moved]:
    """By the IMU alone. Readings before the knot are given in reverse order."""
    t, motion, gravity = knot.t, knot.motion, knot.frame.gravity
    for reading in readings:
        rate, force = knot.imu_model.correct(reading.gyro, reading.accel)
        motion, t = strapdown.step(motion, rate, force, gravity, reading.t - t), reading.t
        yield motion, rate, force


def between(
    first: Estimate, second: Estimate, readings: Sequence[Reading], after: Reading
) -> tuple[list[Moved], float]:
    """`after` covers the rest of the way. Also gives the metres that the velocity does not explain."""
    start, span = first.t, second.t - first.t
    *moved, (end, _, _) = onwards(first, [*readings, after._replace(t=second.t)])
    x, y, z = rotation.difference(second.motion[0], end[0])
    same = first.frame.phase is second.frame.phase
    slip = np.subtract(second.motion[1], end[1]) * same
    (dvn, dve, dvd), step = (
        triple(slip),
        triple(np.subtract(second.motion[2], end[2]) - slip * span / 2) if same else ZERO,
    )
    bent = []
    for reading, ((attitude, (vn, ve, vd), (north, east, down)), rate, force) in zip(readings, moved, strict=True):
        share = (reading.t - start) / span
        area = share * share * span / 2
        motion = (
            rotation.turned(attitude, (x * share, y * share, z * share)),
            (vn + dvn * share, ve + dve * share, vd + dvd * share),
            (
                north + step[0] * share + dvn * area,
                east + step[1] * share + dve * area,
                down + step[2] * share + dvd * area,
            ),
        )
        bent.append((motion, rate, force))
    return bent, norm(step)
