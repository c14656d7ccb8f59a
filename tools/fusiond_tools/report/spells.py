"""For each sensor, when it was believed, when it was refused, and when it gave nothing."""

from collections import Counter, deque
from dataclasses import dataclass, field
from enum import Enum
from math import inf
from statistics import median

from fusiond.filter.status import Status
from fusiond.messages import SensorHealth, SensorStatus

LEAST_PATIENCE_S = 1.2
PATIENCE_PERIODS = 3.5  # so that a sensor whose every other sample is fused counts as believed


class Standing(Enum):
    BELIEVED = "believed"
    WAITING = "waiting"  # through no fault of its own
    REFUSED = "refused"
    NO_FIX = "no fix"
    SILENT = "no data"


@dataclass
class Spell:
    standing: Standing
    start: float
    end: float
    reasons: dict[SensorStatus, Counter[str]] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return self.end - self.start

    def commonest(self) -> tuple[SensorStatus, str]:
        status = max(self.reasons, key=lambda each: self.reasons[each].total())
        return status, self.reasons[status].most_common(1)[0][0]


class History:
    def __init__(self) -> None:
        self.spells: list[Spell] = []
        self._heard_at, self._resumed_at, self._fused_at = -inf, -inf, -inf
        self._steps: deque[float] = deque(maxlen=9)

    @property
    def _patience(self) -> float:
        return max(LEAST_PATIENCE_S, PATIENCE_PERIODS * median(self._steps or [0.0]))

    def hear(self, t: float) -> None:
        if t - self._heard_at > LEAST_PATIENCE_S:
            self._resumed_at = t
        if self._heard_at > -inf:
            self._steps.append(t - self._heard_at)
        self._heard_at = t

    def judge(self, t: float, behind: float, sensor: SensorHealth, status: Status | None, talking: bool) -> None:
        """Once a second. The filter runs `behind` by some seconds; `talking` is a receiver that sends but has no fix."""
        if self._heard_at == -inf:
            return
        self._fused_at = max(self._fused_at, status.fused_at if status else -inf)
        reason, since = sensor.reason or "", t
        if t - self._heard_at > self._patience:
            standing, since = Standing.NO_FIX if talking else Standing.SILENT, self._heard_at
        elif t - behind - self._fused_at < self._patience:
            standing, since = Standing.BELIEVED, max(self._resumed_at, t - 1)
        elif t - behind - self._resumed_at < self._patience and not (status and status.reason):
            return  # it has only just come back, and the filter has yet to reach it
        else:
            blameless = sensor.status in ("waiting", "off")
            standing, since = Standing.WAITING if blameless else Standing.REFUSED, max(self._fused_at, self._resumed_at)
        last = self.spells[-1] if self.spells else None
        if last and last.standing is standing and t - last.end < 2 * self._patience + behind:
            last.end = t
        else:
            if last and t - last.end < 2 * self._patience + behind:
                since = last.end = since if since > last.start else last.end
            else:
                since = max(since, t - 1)  # the IMU has been away, or this is the first
            self.spells.append(Spell(standing, since, t))
        self.spells[-1].reasons.setdefault(sensor.status, Counter())[reason] += 1
