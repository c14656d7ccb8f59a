"""Text that came from a user, a file or a device, on its way back to a person."""

import difflib
import re
from collections.abc import Iterable

NEAR = 0.65  # of difflib's ratio: a slip of two letters in a word of six


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(each if each.isprintable() else "?" for each in text)


def quoted(value: object) -> str:
    """For an error. Only a plain word is repeated, since anything else may be a password in the wrong place."""
    return repr(value) if re.fullmatch(r"[\w ./+-]{0,60}", str(value)) else "its value"


def nearest(word: object, names: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(str(word).lower(), list(names), n=1, cutoff=NEAR)), None)
