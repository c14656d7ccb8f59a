"""Reads one CSV table of a sensor's samples. docs/recordings.md gives the format."""

import csv
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import chain, islice
from math import isfinite
from operator import itemgetter
from pathlib import Path
from types import GenericAlias
from typing import Any

import msgspec

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.storage import header
from fusiond.storage.cells import Ambiguous, is_comment
from fusiond.storage.header import FORMS, Header
from fusiond_drivers.samples import (
    AirspeedSample,
    BaroSample,
    GnssFix,
    HeadingSample,
    ImuSample,
    MagSample,
    PoseSample,
    PositionSample,
    RangeSample,
    Sample,
    VelocitySample,
    WheelSample,
)

Row = Sequence[Any]  # floats; None in an optional column that is empty

BACKWARD_STEP_S = 1.0  # a smaller step back is a logger's jitter, and only costs that sample
BLOCK_LINES = 500  # a comment or an odd cell slows only its own block
RECENT_LINES = 20  # with which the last is compared

SAMPLE_OF_ROW: dict[str, Callable[[Row], Sample]] = {  # on equal times, the IMU goes last and so sees the others
    "gnss": lambda r: GnssFix(
        r[0],
        r[1],
        r[2],
        r[3],
        r[4],
        r[5],
        r[6],
        r[7],
        r[8],
        hdop=r[9],
        sats=None if r[10] is None else int(r[10]),
        quality=1 if r[11] is None else int(r[11]),
        utc=r[12],
        ellipsoid_height=r[13],
    ),
    "vslam": lambda r: PoseSample(r[0], (r[1], r[2], r[3]), (r[4], r[5], r[6], r[7]), int(r[8] or 0)),
    "heading": lambda r: HeadingSample(r[0], r[1], r[2]),
    "wheel": lambda r: WheelSample(r[0], r[1]),
    "baro": lambda r: BaroSample(r[0], r[1]),
    "mag": lambda r: MagSample(r[0], (r[1], r[2], r[3])),
    "imu": lambda r: ImuSample(r[0], (r[1], r[2], r[3]), (r[4], r[5], r[6])),
}


SOURCE_OF_ROW: dict[str, Callable[[str, Row], Sample]] = {
    "range": lambda name, r: RangeSample(r[0], name, (r[1], r[2], r[3]), r[4], r[5]),
    "position": lambda name, r: PositionSample(r[0], name, (r[1], r[2], r[3]), r[4]),
    "velocity": lambda name, r: VelocitySample(r[0], name, (r[1], r[2], r[3]), r[4]),
    "airspeed": lambda name, r: AirspeedSample(r[0], name, r[1], r[2]),
    "pose": lambda name, r: PoseSample(r[0], (r[1], r[2], r[3]), (r[4], r[5], r[6], r[7]), int(r[8] or 0), source=name),
}


def forms(kinds: Mapping[str, str]) -> dict[str, str]:
    """The form of each table, in the order in which samples of one time are taken. `kinds` are of the named sources."""
    return {**kinds, **{name: name for name in SAMPLE_OF_ROW}}


def sample_maker(name: str, form: str) -> Callable[[Row], Sample]:
    return SAMPLE_OF_ROW.get(form) or partial(SOURCE_OF_ROW[form], name)


def _to_the_last_whole(block: list[str], before: list[str], head: Header, warnings: list[str]) -> list[str]:
    """A cut leaves no line end, but so do some editors. A last cell that is shorter than any of late shows a cut."""
    if block[-1].endswith("\n") or not block[-1].strip():
        return block
    *others, last = (
        (each.count(head.delimiter), len(each.rpartition(head.delimiter)[2].strip()))
        for each in (before + block)[-RECENT_LINES - 1 :]
    )
    timed = head.names[-1] == "t"  # a whole second is short, and a time that is cut is out of order
    if others and not timed and last[0] == min(others)[0] and last < min(others):
        warnings.append("the file is cut inside its last number, so that row is left out")
        return block[:-1]
    head.remarks.append("its last line has no end, so the file may be cut there")
    return block


@cache
def _decoder(needed: tuple[bool, ...]) -> Callable[[str], list[Row]]:
    row = GenericAlias(tuple, tuple(float if each else float | None for each in needed))
    return msgspec.json.Decoder(GenericAlias(list, row)).decode


def _plain_rows(block: list[str], head: Header, places: list[int | None], required: int) -> list[Row] | None:
    """Lines of plain numbers and empty cells are JSON but for their brackets, and that is read ten times as fast."""
    text = "".join(block).removesuffix("\n")
    if head.delimiter != "," and "," in text:  # decimal commas
        return None
    text = text.replace(head.delimiter, ",").replace("\n", ",],[") + ",]]"  # each row gains an empty cell
    text = f"[[{text}".replace(",,", ",null,").replace(",,", ",null,").replace("[,", "[null,").replace(",]", ",null]")
    try:
        rows = _decoder(tuple(place in places[:required] for place in range(len(head.names) + 1)))(text)
    except msgspec.DecodeError:
        return None
    pick = itemgetter(*(-1 if place is None else place for place in places))
    return list(map(pick, rows)) if len(rows) == len(block) else None


class Table:
    """Its rows have the values in the order of COLUMNS, and in our units."""

    def __init__(self, path: Path, name: str, form: str | None = None) -> None:
        self.path, self.name, self.form = path, name, form or name
        self.first_line = 0  # of the samples
        self.stated_units: dict[str, str] = {}
        self.remarks: list[str] = []  # what the last whole reading renamed or converted
        self.warnings: list[str] = []  # and what it left out
        self.riding: list[str] = []  # those of its columns that another table reads
        self.is_rider = False  # in the IMU's file, where most rows may have nothing of it
        self.scale = 1.0  # of a rider's values, once their size has shown their unit
        self._required, optional = (names.split() for names in FORMS[self.form])
        self._wanted = self._required + optional

    @property
    def start(self) -> str:
        """Where its samples begin, for a message."""
        return f"{self.path}, line {self.first_line} on"

    def _header(self, optional: Sequence[str]) -> Header:
        return header.read(self.path, read_lines(self.path), self._required, optional)

    def _sibling(self, name: str) -> "Table":
        return Table(self.path, name)

    def rider(self, name: str) -> "Table | None":
        """The table of that name, if this one has its columns too."""
        columns = FORMS[name][0].split()[1:]
        head = self._header(columns)
        if not set(columns) <= set(head.names):
            return None
        self.riding += [head.titles[head.names.index(each)] for each in columns]
        rider = self._sibling(name)
        rider.is_rider = True
        return rider

    def _numbered_rows(self, lines: Iterator[str], head: Header, skipped: Counter[str]) -> Iterator[tuple[int, Row]]:
        """In the file's own units."""
        columns = self._wanted + ["nanoseconds"] * ("nanoseconds" in head.names)
        places = [head.names.index(column) if column in head.names else None for column in columns]
        number, before, started = head.line, list[str](), False
        while block := list(islice(lines, BLOCK_LINES)):
            before = block = _to_the_last_whole(block, before, head, self.warnings)
            if rows := _plain_rows(block, head, places, len(self._required)):
                yield from enumerate(rows, number + 1)
                number, started = number + len(block), True
                continue
            reader = csv.reader(chain(block, lines), delimiter=head.delimiter, skipinitialspace=True)
            try:
                while reader.line_num < len(block):  # a quoted cell can run on beyond it
                    cells = next(reader)
                    if started or not head.take_units(cells):
                        at = number + reader.line_num
                        if row := self._untidy_row(at, cells, head, places, skipped):
                            started = True
                            yield at, row
            except csv.Error as error:
                raise InputError(f"{self.path}, line {number + reader.line_num}: {error}") from error
            number += reader.line_num

    def _factors(self, head: Header) -> list[float]:
        self.stated_units = dict(zip(head.names, head.units, strict=True))
        return [head.factor(self.path, name) * (self.scale if name != "t" else 1.0) for name in self._wanted]

    def _sum_up(self, head: Header, skipped: Counter[str]) -> None:
        self.remarks = head.remarks
        if self.is_rider:  # the IMU's table has said all that there is to say of the file
            self.warnings = []
            return
        self.warnings += [f"{count} row{'s' * (count > 1)} left out: {why}" for why, count in skipped.items()]
        used = {*self._wanted, *self.riding, "nanoseconds"}
        if others := [name or "(no name)" for name in head.names if name not in used]:
            self.warnings.append(
                f"ignored the columns {', '.join(others)}; those that are read are {','.join(self._wanted)}"
            )

    def __iter__(self) -> Iterator[Row]:
        lines, self.warnings = read_lines(self.path), []
        head = header.read(self.path, lines, self._required, self._wanted[len(self._required) :])
        last_t, converts, split_seconds = float("-inf"), False, "nanoseconds" in head.names
        factors: list[float] | None = None
        skipped: Counter[str] = Counter()
        for number, row in self._numbered_rows(lines, head, skipped):
            if factors is None:
                self.first_line, factors = number, self._factors(head)
                converts = set(factors) != {1}
            if split_seconds:
                row = [row[0] + (row[-1] or 0.0) * 1e-9, *row[1:-1]]
            if converts:
                row = [value and value * factor for value, factor in zip(row, factors, strict=True)]
            if row[0] < last_t - BACKWARD_STEP_S:
                raise InputError(
                    f"{self.path}, line {number}: t steps back from {last_t:g} to {row[0]:g}; sort the rows by t"
                )
            last_t = row[0]
            yield row
        self._sum_up(head, skipped)

    def _untidy_row(
        self, number: int, cells: list[str], head: Header, places: list[int | None], skipped: Counter[str]
    ) -> list[Any] | None:
        where, names, required = f"{self.path}, line {number}", head.names, len(self._required)
        cells = [cell.strip() for cell in cells]
        if not any(cells):
            return None
        if is_comment(cells[0]):
            skipped["a comment"] += 1
            return None
        if any(cells[len(names) :]):
            hint = "; with decimal commas, separate the columns by semicolons" if head.delimiter == "," else ""
            raise InputError(f"{where}: {len(cells)} values under {len(names)} columns{hint}")
        if len(cells) <= max(place or 0 for place in places[:required]) and not self.is_rider:
            raise InputError(f"{where}: only {len(cells)} values under {len(names)} columns; is the file cut short?")
        row: list[float | None] = []
        for index, place in enumerate(places):
            cell = cells[place] if place is not None and place < len(cells) else ""
            try:
                value = head.value(place or 0, cell)
            except ValueError as error:
                why = error if isinstance(error, Ambiguous) else "is not a plain number"
                raise InputError(f"{where}: {names[place or 0]} is {cell!r:.40}, which {why}") from None
            # An infinite measurement goes on, for the filter's intake to refuse and count.
            row.append(value if value is None or isfinite(value) or 0 < index < required else None)
        if row[0] is None:
            raise InputError(f"{where}: t is missing")
        if None in row[:required]:
            skipped[f"no {self._required[row.index(None)]}"] += 1
            return None
        return row
