"""What `health` says of a sensor, and of a setting."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from fusiond.messages import SensorStatus, Setting

RECENT_S = 2.5  # a source counts as in use this long after it was fused; covers a missed 1 Hz fix
CLEAR_SIGMAS = 4.0  # users are told of a difference only when it is this many sigmas


class Advice(NamedTuple):
    key: str
    value: Setting
    words: str


@dataclass
class Status:
    fused: int = 0
    refused: int = 0
    innovation: float | None = None  # the last squared normalised innovation, an axis: about 1 when all is well
    fault_probability: float | None = None
    reason: str | None = None  # why the last sample was not fused
    refusal: str | None = None  # why the last refused one was
    fused_at: float = -inf
    code: SensorStatus = "refused"  # what kind of reason it has, for programs

    def accept(self, t: float) -> None:
        self.fused, self.fused_at, self.reason = self.fused + 1, t, None

    def refuse(self, reason: str, code: SensorStatus = "refused") -> None:
        self.refused, self.reason, self.refusal, self.code = self.refused + 1, reason, reason, code

    def in_use(self, t: float) -> bool:
        return t - self.fused_at < RECENT_S
