"""What one cell of a table says: a number, or a date and time, as people and their programs write them."""

import datetime
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
DATE_FORMS = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y:%m:%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%Y", "%m/%d/%Y",
    "%d/%m/%y", "%m/%d/%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d %Y", "%B %d %Y",
)  # fmt: skip
DATE = r"\d{1,4}[-/:.]\d\d?[-/:.]\d{1,4}|\d\d?[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s?([AaPp])[Mm]\b)?(?: ?(?:Z|UTC|GMT)\b)?(?: ?([+-]\d\d):?(\d\d)\b)?"
_INSTANT = re.compile(rf"({DATE})(?:T|,?\s+){CLOCK}")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.' ])\d{3}(?:(?:\1\d{3})+|(?=[.,]))(?:(?!\1)[.,]\d+)?")


class Ambiguous(ValueError):
    """The text says what the cell could mean, and how to write it instead."""


def is_comment(text: str) -> bool:
    """A spreadsheet's errors, such as #N/A and #VALUE!, begin as a comment does."""
    return text.startswith("#") and not re.match(r"(?i)#(n/a\b|[a-z/0]+[!?])", text)


def number(cell: str, delimiter: str) -> float | None:
    """None if it is unknown, and ValueError if it is no number."""
    if cell.lower() in UNKNOWN:
        return None
    with suppress(ValueError):
        return float(cell)
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    elif delimiter == "," and _THOUSANDS.fullmatch(cell):
        raise Ambiguous("has a decimal comma or a thousands separator; write it with a decimal point")
    return float(cell.replace(",", "."))


@lru_cache(maxsize=16)
def _midnight(text: str) -> float:
    days = set()
    for form in DATE_FORMS:
        with suppress(ValueError):
            days.add(datetime.datetime.strptime(text.replace(",", ""), form).replace(tzinfo=datetime.UTC))
    if len(days) > 1:
        raise Ambiguous("could have the day or the month first; write the date as 2026-06-01")
    if not days:
        raise ValueError(text)
    return days.pop().timestamp()


def instant(cell: str) -> float:
    """A date and a time as Unix seconds, or ValueError. With no zone, they are taken for UTC."""
    if "T" in cell:
        with suppress(ValueError):
            when = datetime.datetime.fromisoformat(cell)
            return when.replace(tzinfo=when.tzinfo or datetime.UTC).timestamp()
    if not (parts := _INSTANT.fullmatch(cell)):
        raise ValueError(cell)
    date, hour, minute, second, half, zone_hours, zone_minutes = parts.groups("")
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    seconds = float(second.replace(",", ".") or 0)
    if not (hours < 24 and int(minute) < 60 and seconds < 61):
        raise ValueError(cell)
    ahead = int(zone_hours) * 60 + int(zone_hours[0] + zone_minutes) if zone_hours else 0
    return _midnight(date) + (hours * 60 + int(minute) - ahead) * 60 + seconds
