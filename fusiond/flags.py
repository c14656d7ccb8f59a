"""Keeps the `valid` flags from flickering. One falls at once, and rises again only after it has held for a while."""

from math import inf

from msgspec.structs import astuple

from fusiond.messages import Valid

HOLD_S = 2.0  # longer than a new hypothesis is on trial, and than a fix takes to come round


class Flags:
    def __init__(self) -> None:
        self._rises_at: dict[int, float] = {}  # for each that has ever been true, which it may be at once
        self._holds: dict[int, float] = {}

    def steadied(self, valid: Valid, t: float) -> Valid:
        flags, rises_at = astuple(valid), self._rises_at
        for index, flag in enumerate(flags):
            if flag:
                rises_at.setdefault(index, -inf)
            elif index in rises_at:
                if t > rises_at[index]:  # it falls now. If it had only just risen, that hold was too short.
                    self._holds[index] = HOLD_S * (2 if t - rises_at[index] < HOLD_S else 1)
                rises_at[index] = t + self._holds[index]
        return Valid(*(t > rises_at.get(index, t) for index in range(len(flags))))
