"""Keeps the `valid` flags from flickering. One falls at once, and rises again only after it has held for a while."""

from math import inf

from msgspec.structs import astuple

from fusiond.messages import Valid

HOLD_S = 2.0  # longer than a new hypothesis is on trial, and than a fix takes to come round


class Flags:
    def __init__(self) -> None:
        self._failed_at: dict[int, float] = {}  # for each that has ever been true, which it may be at once

    def steadied(self, valid: Valid, t: float) -> Valid:
        flags, failed_at = astuple(valid), self._failed_at
        for index, flag in enumerate(flags):
            if flag:
                failed_at.setdefault(index, -inf)
            elif index in failed_at:
                failed_at[index] = t
        return Valid(*(t - failed_at.get(index, t) > HOLD_S for index in range(len(flags))))
