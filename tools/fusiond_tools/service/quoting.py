"""A user's text as one word of a unit file, in which it must stay text."""

from fusiond.errors import InputError


def unit_word(key: str, text: str) -> str:
    """`key` is the setting or the flag that it came from."""
    if not text.isprintable():
        raise InputError(f"{key}: a unit file cannot hold a line break or any other control character")
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%"))
