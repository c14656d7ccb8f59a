"""A progress bar on a terminal's stderr, and nothing elsewhere."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def track(items: Iterable[T], description: str) -> Iterable[T]:
    if not sys.stderr.isatty():
        return items
    try:
        from rich import progress
        from rich.console import Console
    except ModuleNotFoundError:  # the work itself needs no extras
        return items
    return progress.track(items, description, console=Console(stderr=True), transient=True)
