"""A fault-tolerant navigation filter. docs/python.md names the public Python API."""

from typing import TYPE_CHECKING

from fusiond.errors import InputError

if TYPE_CHECKING:
    from fusiond.api import Filter, estimate

__version__ = "0.5.0"
__all__ = ["Filter", "InputError", "estimate"]


def __getattr__(name: str) -> object:
    """The filter and numpy are loaded only when asked for, so that a subscriber starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'fusiond' has no attribute {name!r}")
    from fusiond import api

    return getattr(api, name)
