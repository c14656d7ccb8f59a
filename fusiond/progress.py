"""A progress line on a terminal's stderr, and nothing elsewhere."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import TypeVar

T = TypeVar("T")

REDRAW_S = 0.2  # gentle on a slow SSH link
BAR_WIDTH = 20
CLEAR_LINE = "\r\x1b[K"


def track(items: Iterable[T], description: str, share: Callable[[], float] | None = None) -> Iterable[T]:
    """`share` says how much is done, from 0 to 1. Without it, that is found from the length, if there is one."""
    return _shown(items, description, share) if sys.stderr.isatty() else items


def _shown(items: Iterable[T], description: str, share: Callable[[], float] | None) -> Iterator[T]:
    total, due = len(items) if isinstance(items, Sized) else 0, 0.0
    try:
        for count, item in enumerate(items):
            if (now := time.monotonic()) > due:
                due, done = now + REDRAW_S, min(share(), 1.0) if share else count / total if total else None
                bar = f"{count:,}" if done is None else f"[{'#' * round(BAR_WIDTH * done):<{BAR_WIDTH}}] {done:.0%}"
                print(f"{CLEAR_LINE}{description} {bar}", end="\r", file=sys.stderr, flush=True)
            yield item
    finally:
        print(CLEAR_LINE, end="", file=sys.stderr, flush=True)
