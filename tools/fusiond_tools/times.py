"""Reads a file of times, such as a camera's triggers. Its text, header, units, numbers and dates are read as a table's are.

Unlike a table it may have no header, so the time may have to be told from the other numbers on its line.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.loop import EARLIEST_UTC
from fusiond.storage import cells, header, units
from fusiond.storage.header import Header
from fusiond_drivers.gnss import gps_time

MOST_LINES = 200_000  # two photos a second for a day
JAPAN_AHEAD_S = 9 * 3600  # RTKLIB's third time system
SEPARATORS = ' \t\xa0,;|"\r\n'
_NUMBER = r"[-+\u2212]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SPACED_THOUSANDS = r"\d{1,3}(?:[ \xa0\u202f]\d{3}){3,}"  # of a Unix time; fewer groups may be columns
_WEEK_IN_BRACKETS = r"(?P<of_week>\d+\.\d+)[\s,]+\[(?P<week>\d{4})]"  # DJI's
_COMMA_BETWEEN_DIGITS = re.compile(r"(?<!\S)([\d:T-]*\d),(\d+)Z?(?!\S)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]")  # which XML cannot hold, and a terminal would obey
_ENDING = re.compile(r"\.[A-Za-z]\w{1,3}\b")  # of a file's name
_ADVICE = "put a header such as `time,name` above the columns"


class Trigger(NamedTuple):
    time: float  # Unix seconds, or the log's own
    label: str


class _Field(NamedTuple):
    """A number or a date, among the words of a line."""

    value: float
    dated: bool
    start: int
    end: int


class _Line(NamedTuple):
    number: int
    text: str
    fields: list[_Field]

    def without(self, *fields: _Field) -> str:
        cuts = [0, *sorted(edge for each in fields for edge in (each.start, each.end)), len(self.text)]
        parts = (self.text[start:end].strip(SEPARATORS) for start, end in zip(cuts[::2], cuts[1::2], strict=True))
        return " ".join(filter(None, parts)).replace('""', '"')

    @property
    def lead(self) -> str:
        """What comes just before its first number: nothing, a space or a delimiter."""
        before = self.text[: self.fields[0].start].rstrip('"')
        return before.rstrip(" ")[-1:] if before.rstrip(" ")[-1:] in ",;|\t" else " "


def to_utc(title: str) -> Callable[[float], float]:
    """For the dates under that header."""
    if re.search(r"(?i)\bGPS[ _]?T(ime)?\b", title):
        return gps_time.to_utc
    return lambda seconds: seconds - JAPAN_AHEAD_S * bool(re.search(r"\bJST\b", title))


def _counts(values: Sequence[float]) -> bool:
    return all(each.is_integer() for each in values) and all(b - a == 1 for a, b in pairwise(values))


def _rises(values: Sequence[float]) -> bool:
    return all(b > a for a, b in pairwise(values))


class _File:
    def __init__(self, path: Path) -> None:
        self._path = path
        numbered = list(islice(enumerate(read_lines(path), 1), MOST_LINES + 1))
        if len(numbered) > MOST_LINES:
            raise InputError(f"{path}: it has over {MOST_LINES:,} lines")
        texts = {number: text.strip() for number, text in numbered if text.strip(SEPARATORS)}
        self._head = self._header(texts)
        below = {number: text for number, text in texts.items() if number > (self._head.line if self._head else 0)}
        below = {number: text for number, text in below.items() if not (cells.is_comment(text) or text[0] == "%")}
        self._decimal_comma = self._has_decimal_commas(below)
        comma = "," * self._decimal_comma
        clock = cells.CLOCK if comma else cells.CLOCK.replace("[.,]", "[.]")
        self._in_weeks = any(re.match(r"%\s*GPST\b", text) for text in texts.values())
        self._token = re.compile(
            rf"""(?<![^\s,;|"])(?:(?P<date>{cells.DATE})[T\s,;|"]+(?P<clock>{clock})|(?P<compact>\d{{8}}T[\d.]+Z?)"""
            rf"""|{_WEEK_IN_BRACKETS}|(?<=")-?\d[\d.,]*(?=")|-?\d[\d.'{comma}]*[.{comma}]\d+"""
            rf"""|{_SPACED_THOUSANDS}(?:[.{comma}]\d+)?|{_NUMBER})(?![^\s,;|"])"""
        )
        lines = [_Line(number, text, self._fields(number, text)) for number, text in below.items()]
        self.lines = self._without_titles(lines)
        first = self.lines[0].number
        self._title = next((text for number, text in reversed(texts.items()) if number < first), "")
        self.passed_over = [line.number for line in lines if line.number < first and not self._head]

    def _refuse(self, number: int, why: str) -> InputError:
        return InputError(f"{self._path}, line {number}: {why}")

    def _header(self, texts: dict[int, str]) -> Header | None:
        with suppress(InputError):
            return header.read(self._path, read_lines(self._path), ["t"], ["label"])
        for (number, text), (_, below) in pairwise(islice(texts.items(), header.WITHIN_LINES)):
            head = header.of_cells(text.lstrip("#%").split(), ["t", "label"], number, " ")
            if "t" in head.names and len(head.names) == len(below.split()):
                return head
        return None

    def _has_decimal_commas(self, texts: dict[int, str]) -> bool:
        data = {number: text for number, text in texts.items() if re.search(r"\d", text)}
        if self._head and len(self._head.names) > 1:
            return self._head.delimiter != ","
        if any(2 * sum(each in text for text in data.values()) > len(data) for each in ";\t|"):
            return True
        pairs = {number: found for number, text in data.items() if (found := _COMMA_BETWEEN_DIGITS.search(text))}
        if not pairs or any(
            text.count(",") > 1 or float(pairs[n][2]) > EARLIEST_UTC for n, text in data.items() if n in pairs
        ):
            return False
        bare = [found for number, found in pairs.items() if found[0] == data[number] and found[1].isdigit()]
        if bare and not self._head and any(
            test([float(each[part]) for each in bare]) for part, test in ((1, _counts), (2, _rises))
        ):  # fmt: skip
            raise self._refuse(
                next(iter(pairs)), f"{bare[0][0]} could be two columns, or have a decimal comma; put a header above it"
            )
        return True

    def _fields(self, number: int, text: str) -> list[_Field]:
        if self._in_weeks and (found := re.match(r"(\d{4})[\s,]+(\d+\.\d+)", text)):  # RTKLIB's other form of time
            return [_Field(gps_time.of_week(float(found[1]), float(found[2])), True, *found.span())]
        fields = []
        for found in self._token.finditer(text):
            try:
                if found["week"]:
                    value = gps_time.week_to_utc(float(found["week"]), float(found["of_week"]))
                elif found["date"] or found["compact"]:
                    value = cells.instant(found["compact"] or f"{found['date']} {found['clock']}")
                else:
                    value = cells.number(found[0], ";" if self._decimal_comma else ",") or 0.0
            except cells.Ambiguous as error:
                raise self._refuse(number, f"{found[0]} {error}") from None
            except ValueError:
                continue
            fields.append(_Field(value, bool(found["date"] or found["compact"]), *found.span()))
        return fields

    def _without_titles(self, lines: list[_Line]) -> list[_Line]:
        """A title may have a number in it too, but not where the times are."""
        if self._head and lines and self._head.take_units(header.split(lines[0].text, self._head.delimiter)):
            lines = lines[1:]
        leads = Counter(line.lead for line in reversed(lines) if line.fields)
        if lines and not self._head and leads:
            usual = leads.most_common(1)[0][0]
            first = next(place for place, line in enumerate(lines) if line.fields and line.lead == usual)
            endings = set(_ENDING.findall(lines[first].text))
            while first and endings & set(_ENDING.findall(lines[first - 1].text)):  # a photo, whose time is spoiled
                first -= 1
            lines = lines[first:]
        if not lines:
            raise InputError(f"{self._path} holds no times")
        return lines

    def _under_header(self, line: _Line) -> Trigger | None:
        if not (head := self._head) or len(row := header.split(line.text, head.delimiter)) > len(head.names):
            return None
        named = dict(zip(head.names, row, strict=False))
        with suppress(ValueError):
            if (value := head.value(head.names.index("t"), named.get("t", ""))) is not None:
                dated = ":" in named["t"]
                others = " ".join(cell for name, cell in named.items() if name != "t" and cell)
                time = to_utc(self._title)(value) if dated else value * head.factor(self._path, "t")
                return Trigger(time, named.get("label", others))
        return None

    def _counts_in_front(self) -> bool:
        """Whether the first number of each line is a running one, and the time is the second."""
        if any(len(line.fields) < 2 for line in self.lines):
            return False
        first, second, *others = zip(*([each.value for each in line.fields] for line in self.lines), strict=False)
        if not all(each.is_integer() for each in first):
            return False
        from_the_start = _counts(first) and first[0] <= 1
        if from_the_start or (_counts(first) and not all(each.is_integer() for each in second)):
            if _rises(second) and not any(_rises(each) and not _counts(each) for each in others):
                return True
        elif _counts(second):
            return False
        raise self._refuse(self.lines[0].number, f"more than one of its numbers could be the time; {_ADVICE}")

    def triggers(self) -> list[Trigger]:
        found, counted = [], None
        for line in self.lines:
            if trigger := self._under_header(line):
                found.append(trigger)
                continue
            in_front = not self._head or (self._head.names[0] == "t" and line.fields and not line.fields[0].start)
            if not line.fields or not (in_front or any(each.dated for each in line.fields)):
                lacking = "has no date" if re.search(r"\d:\d\d", line.text) else "is neither seconds nor a date"
                raise self._refuse(
                    line.number, f"{line.text!r:.60} {lacking}; write a time as 8.25, or as 2026-06-01T12:00:00.5Z"
                )
            if not (time := next((each for each in line.fields if each.dated), None) or _unix(line.fields)):
                counted = self._counts_in_front() if counted is None else counted
                time = line.fields[counted]
            first, scale = line.fields[0], self._head.factor(self._path, "t") if self._head else 1.0
            number = [first] * (first is not time and not first.start and first.value.is_integer())
            label = "" if line.text[time.end - 1] == "]" else line.without(time, *number)
            seconds = to_utc(self._title)(time.value) if time.dated else time.value * scale
            found.append(Trigger(seconds, label or line.text[: first.end] * bool(number)))
        return found

    def check(self, line: _Line, trigger: Trigger) -> None:
        if "\ufffd" in trigger.label:
            raise self._refuse(line.number, "its label is in no known encoding; save the file as UTF-8")
        if rounded := re.search(r"(?<![\w.])\d(?:[.,]\d{0,8})?[eE]\+?(09|9|1\d)\b", line.text):
            raise self._refuse(line.number, f"a spreadsheet has rounded the time to {rounded[0]}; show all its digits")


def _unix(fields: Sequence[_Field]) -> _Field | None:
    return next((each for each in fields if each.value > EARLIEST_UTC and units.unit_of("utc", each.value)), None)


def read(path: Path, notes: list[str]) -> list[Trigger]:
    """In order of time. One with no label gets its number in the file."""
    file, triggers = _File(path), list[Trigger]()
    for line, trigger in zip(file.lines, file.triggers(), strict=True):
        file.check(line, trigger)
        if not (unit := units.unit_of("utc", abs(trigger.time))):
            raise InputError(f"{path}, line {line.number}: {units.about('utc', trigger.time, unit)}")
        triggers.append(
            Trigger(trigger.time * unit.factor, _CONTROL.sub(" ", trigger.label).strip() or str(len(triggers) + 1))
        )
    if len({each.time > EARLIEST_UTC for each in triggers}) > 1:
        raise InputError(f"{path}: some times are UTC, and some are seconds of the log; use one kind")
    notes += [f"{path.name}: line {number} is taken for a title" for number in file.passed_over]
    return sorted(triggers)
