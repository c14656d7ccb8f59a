"""Logging: readable on a terminal, JSON otherwise, with repeats held back."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO, cast

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from fusiond.text import printable

REPEAT_WINDOW_S = 30.0
REPEATS_SHOWN = 5  # of one message in a window
REMEMBERED = 256  # distinct messages


class RepeatLimiter:
    """Drops a message that keeps coming, and says on its next showing how many were dropped."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._seen: dict[str, tuple[float, int]] = {}

    def __call__(self, logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
        key, now = str(event.get("event")), self._clock()
        since, count = self._seen.pop(key, (now, 0))
        if now - since > REPEAT_WINDOW_S:
            if count > REPEATS_SHOWN:
                event["repeats_dropped"] = count - REPEATS_SHOWN
            since, count = now, 0
        self._seen[key] = since, count + 1
        if len(self._seen) > REMEMBERED:
            del self._seen[next(iter(self._seen))]
        if count >= REPEATS_SHOWN:
            raise structlog.DropEvent
        return event


class _Stderr:
    """A terminal that has gone must not take the daemon with it."""

    def write(self, text: str) -> None:
        with suppress(OSError):
            sys.stderr.write(text)

    def flush(self) -> None:
        with suppress(OSError):
            sys.stderr.flush()


def _printable(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    return {key: printable(value) if isinstance(value, str) else value for key, value in event.items()}


def configure(level: str = "info") -> None:
    processors: list[Processor] = [RepeatLimiter(), structlog.processors.add_log_level]
    if sys.stderr.isatty():
        processors += [
            _printable,
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(),
        ]
    else:
        processors += [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    structlog.configure(
        processors,
        wrapper_class=structlog.make_filtering_bound_logger(level.upper()),
        logger_factory=lambda *_: structlog.PrintLogger(cast(TextIO, _Stderr())),
    )
