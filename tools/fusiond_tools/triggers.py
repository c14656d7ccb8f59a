"""States at given times, such as a camera's triggers."""

import datetime
import re
from collections import deque
from collections.abc import Iterator
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple, replace

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.filter import rotation
from fusiond.loop import EARLIEST_UTC
from fusiond.messages import VERSION, State, Valid
from fusiond.text import printable, quoted

LONGEST_STEP_S = 0.25  # a state is not interpolated across more


class Trigger(NamedTuple):
    time: float
    label: str


def _seconds(text: str) -> float | None:
    try:
        return value if isfinite(value := float(text)) else None
    except ValueError:
        pass
    try:
        when = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return when.replace(tzinfo=when.tzinfo or datetime.UTC).timestamp()


def read(path: Path) -> list[Trigger]:
    """Each line starts with a time, and the rest is its label. The first may be a header."""
    triggers, header = list[Trigger](), True
    for number, line in enumerate(read_lines(path), 1):
        if not (line := line.strip()) or line.startswith("#"):
            continue
        cell, rest = re.fullmatch(r'"?(\d{4}-\d\d-\d\d \d[^\s,;"]*|[^\s,;"]*)"?[\s,;]*(.*)', line, re.DOTALL).groups()  # type: ignore[union-attr]
        if (time := _seconds(cell)) is not None:
            triggers.append(Trigger(time, printable(rest.strip('"')) or str(len(triggers) + 1)))
        elif not header:
            raise InputError(
                f"{path}, line {number}: {quoted(cell)} is neither seconds nor a time such as 2026-06-01T12:00:00.5Z"
            )
        header = False
    if not triggers:
        raise InputError(f"{path} holds no times")
    if len({each.time > EARLIEST_UTC for each in triggers}) > 1:
        raise InputError(f"{path}: some times are UTC, and some are seconds of the log; use one kind")
    return sorted(triggers)


def _between(a: State, b: State, share: float) -> State:
    def mixed(name: str) -> Any:
        x, y = getattr(a, name), getattr(b, name)
        if x is None or y is None:
            return None
        step = (y - x + 180) % 360 - 180 if name == "lon" else np.subtract(y, x)
        value = np.add(x, share * step).tolist()
        return tuple(value) if isinstance(value, list) else value

    state = replace(b, **{name: mixed(name) for name in ("t", "utc", "lat", "lon", "alt", "position", "velocity")})
    if a.attitude and b.attitude:
        state.attitude = rotation.turned(a.attitude, np.multiply(rotation.difference(b.attitude, a.attitude), share))
    state.valid = Valid(*(x and y for x, y in zip(astuple(a.valid), astuple(b.valid), strict=True)))
    return state


class Sampler:
    """Takes every state in turn. A time with no states around it gets one in which nothing is valid."""

    def __init__(self, triggers: list[Trigger]) -> None:
        self.in_utc, self._waiting = triggers[0].time > EARLIEST_UTC, deque(triggers)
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
        self._last = now, state

    def rest(self) -> Iterator[tuple[State, str]]:
        while self._waiting and self._last:
            yield self._blank(self._last[1].t + self._waiting[0].time - self._last[0])
