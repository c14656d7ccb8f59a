"""Tells a sensor that has frozen from one that is quiet. A noisy one never repeats itself for long; a coarse one may."""

from collections import deque

import numpy as np

FEWEST_REPEATS = 20  # a slow sensor may repeat itself a few times
CHANGES_KEPT = 40  # enough to show the resolution
LAST_CHANGES = 12  # those that show the noise just before it stopped changing
NOISY_REVERSALS = 0.3  # of the changes: noise reverses at two in three, and smooth motion hardly ever
NOISY_STEP = 1.2  # RMS, in units of the resolution: a value that only flips between two neighbours gives 1


class StuckDetector:
    def __init__(self, patience: float) -> None:
        """`patience` is in seconds."""
        self._patience = patience
        self._changes: deque[tuple[float, ...]] = deque(maxlen=CHANGES_KEPT)
        self._value: tuple[float, ...] = ()
        self._since, self._repeats, self._noisy = 0.0, 0, False

    def stuck(self, t: float, value: tuple[float, ...]) -> bool:
        if value != self._value:
            self._changes.append(value)
            self._value, self._since, self._repeats = value, t, 0
            return False
        self._repeats += 1
        if self._repeats == FEWEST_REPEATS:
            self._noisy = self._was_noisy()
        return self._repeats > FEWEST_REPEATS and self._noisy and t - self._since > self._patience

    def _was_noisy(self) -> bool:
        """Whether any axis had noise that its resolution could not hide."""
        if len(self._changes) <= LAST_CHANGES:
            return False
        steps = np.diff(self._changes, axis=0)
        resolution = abs(steps[steps != 0]).min()
        reverses = (steps[1:] * steps[:-1] < 0).mean(axis=0) > NOISY_REVERSALS
        large = np.sqrt(np.square(steps[-LAST_CHANGES:]).mean(axis=0)) > NOISY_STEP * resolution
        return bool((reverses & large).any())
