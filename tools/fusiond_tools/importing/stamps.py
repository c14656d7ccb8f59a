"""A topic's stamps, set against the times at which it was recorded. Stamps step, stop, and fall back to other clocks."""

from itertools import pairwise

import numpy as np

from fusiond.filter.rotation import Array

STEP_S = 0.2  # more than a driver's jitter


def stretches(stamps: Array, recorded: Array) -> list[slice]:
    """Between the steps of the stamps. A recorder that stalls makes none, and nor does a sensor that pauses."""
    steps, usual = np.diff(stamps), float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0
    stepped = (abs(steps - np.diff(recorded)) > STEP_S) & (abs(steps - usual) > STEP_S)
    return [slice(*pair) for pair in pairwise([0, *(np.flatnonzero(stepped) + 1).tolist(), len(stamps)])]


def usual_delay(stamps: Array, recorded: Array) -> float:
    """From a stamp to its recording, in the longest stretch."""
    longest = max(stretches(stamps, recorded), key=lambda each: each.stop - each.start)
    return float(np.median((recorded - stamps)[longest]))


def steadied(stamps: Array, recorded: Array) -> tuple[Array, int]:
    """All on the clock of the longest stretch, and how many were not."""
    times, delay, moved = stamps.copy(), usual_delay(stamps, recorded), 0
    for part in stretches(stamps, recorded):
        late = recorded[part] - stamps[part] - delay
        stopped = np.ptp(stamps[part]) < np.ptp(recorded[part]) / 2 - STEP_S
        if stopped or abs(np.median(late)) > STEP_S:
            times[part] += late if stopped else np.median(late)
            moved += len(late)
    return times, moved
