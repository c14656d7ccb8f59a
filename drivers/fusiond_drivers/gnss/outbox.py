"""Correction frames on their way to the receiver. They wait while it is being found or configured."""

import time
from collections import deque
from math import inf
from typing import Protocol

MOST_FRAMES = 400  # some seconds of every constellation
STALE_S = 10.0  # a receiver has little use for older ones


class Line(Protocol):
    @property
    def baud(self) -> int: ...
    @property
    def has_room(self) -> bool: ...
    def send(self, data: bytes) -> None: ...


class Outbox:
    def __init__(self) -> None:
        self.line: Line | None = None  # while it is free for them
        self.sent = self.dropped = 0
        self.sent_at = -inf  # when the newest that was sent had arrived
        self._waiting: deque[tuple[float, bytes]] = deque()

    def add(self, frames: list[bytes]) -> None:
        now = time.monotonic()
        self._waiting.extend((now, frame) for frame in frames)
        self.flush()

    def flush(self) -> None:
        waiting, now = self._waiting, time.monotonic()
        while waiting and (len(waiting) > MOST_FRAMES or now - waiting[0][0] > STALE_S):
            waiting.popleft()
            self.dropped += 1
        while waiting and self.line and self.line.has_room:
            self.sent_at, frame = waiting.popleft()
            self.line.send(frame)
            self.sent += 1
