"""States at given times, such as a camera's triggers."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from fusiond.filter import rotation
from fusiond.loop import EARLIEST_UTC
from fusiond.messages import VERSION, State, Valid
from fusiond_tools.times import Trigger

LONGEST_STEP_S = 0.25  # a state is not interpolated across more
INTERPOLATED = ("t", "utc", "lat", "lon", "alt", "ellipsoid_height", "position", "velocity")


def _between(a: State, b: State, share: float) -> State:
    def mixed(name: str) -> Any:
        x, y = getattr(a, name), getattr(b, name)
        if x is None or y is None:
            return None
        step = (y - x + 180) % 360 - 180 if name == "lon" else np.subtract(y, x)
        value = np.add(x, share * step).tolist()
        return tuple(value) if isinstance(value, list) else value

    state = replace(b, **{name: mixed(name) for name in INTERPOLATED})
    if a.attitude and b.attitude:
        state.attitude = rotation.turned(a.attitude, np.multiply(rotation.difference(b.attitude, a.attitude), share))
    state.valid = Valid(*(x and y for x, y in zip(astuple(a.valid), astuple(b.valid), strict=True)))
    return state


class Sampler:
    """Takes every state in turn. A time with no states around it gets one in which nothing is valid."""

    def __init__(self, triggers: list[Trigger]) -> None:
        self.in_utc, self._waiting = triggers[0].time > EARLIEST_UTC, deque(triggers)
        self.span: tuple[float, float] | None = None  # of the run so far, on the triggers' clock
        self._last: tuple[float, State] | None = None

    def _blank(self, t: float) -> tuple[State, str]:
        time, label = self._waiting.popleft()
        return State(VERSION, 0, t, time if self.in_utc else None), label

    def add(self, stored_t: float, state: State) -> Iterator[tuple[State, str]]:
        if (now := state.utc if self.in_utc else stored_t) is None:
            return
        then, before = self._last or (now, state)
        while self._waiting and (time := self._waiting[0].time) <= now:
            if then <= time and now - then < LONGEST_STEP_S:
                yield _between(before, state, (time - then) / (now - then or 1.0)), self._waiting.popleft().label
            else:
                yield self._blank(state.t + time - now)
        self._last, self.span = (now, state), (self.span[0] if self.span else now, now)

    def rest(self) -> Iterator[tuple[State, str]]:
        while self._waiting and self._last:
            yield self._blank(self._last[1].t + self._waiting[0].time - self._last[0])
