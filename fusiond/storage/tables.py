"""Reads one CSV table of a sensor's samples. docs/recordings.md gives the format."""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import isfinite
from operator import itemgetter
from pathlib import Path
from typing import Any

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.storage import header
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
UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "null", "none"}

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
        quality=int(r[11] or 1),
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


def _to_the_last_whole(lines: Iterator[str], head: Header) -> Iterator[str]:
    """A cut leaves no line end, but so do some editors. A last cell that is shorter than any of late shows a cut."""
    recent: deque[str] = deque(maxlen=20)
    for line in lines:
        if not line.endswith("\n") and line.strip():
            *others, last = (
                (each.count(head.delimiter), len(each.rpartition(head.delimiter)[2].strip()))
                for each in (*recent, line)
            )
            timed = head.names[-1] == "t"  # a whole second is short, and a time that is cut is out of order
            if others and not timed and last[0] == min(others)[0] and last < min(others):
                head.remarks.append("warning: the file is cut inside its last number, so that row is left out")
                return
            head.remarks.append("its last line has no end, so the file may be cut there")
        recent.append(line)
        yield line


class Table:
    """Its rows have the values in the order of COLUMNS, and in our units."""

    def __init__(self, path: Path, name: str, form: str | None = None) -> None:
        self.path, self.name, self.form = path, name, form or name
        self.first_line = 0  # of the samples
        self.stated_units: dict[str, str] = {}
        self.remarks: list[str] = []  # what the last whole reading renamed, converted or left out
        self._required, optional = (names.split() for names in FORMS[self.form])
        self._wanted = self._required + optional

    @property
    def start(self) -> str:
        """Where its samples begin, for a message."""
        return f"{self.path}, line {self.first_line} on"

    def __iter__(self) -> Iterator[Row]:
        lines = read_lines(self.path)
        head = header.read(self.path, lines, self._required)
        places = [head.names.index(column) if column in head.names else None for column in self._wanted]
        pick = itemgetter(*places) if None not in places else None
        reader = csv.reader(_to_the_last_whole(lines, head), delimiter=head.delimiter, skipinitialspace=True)
        last_t = float("-inf")
        factors: list[tuple[int, float]] | None = None
        skipped: Counter[str] = Counter()
        try:
            for cells in reader:
                if factors is None and head.take_units(cells):
                    continue
                try:
                    row: list[Any] | None = (
                        list(map(float, pick(cells))) if pick and len(cells) == len(head.names) else None
                    )
                except ValueError:
                    row = None
                if row is None or not isfinite(sum(row)):
                    row = self._untidy_row(head.line + reader.line_num, cells, head, places, skipped)
                    if row is None:
                        continue
                if factors is None:
                    self.stated_units = dict(zip(head.names, head.units, strict=True))
                    self.first_line = head.line + reader.line_num
                    factors = [
                        (at, k) for at, name in enumerate(self._wanted) if (k := head.factor(self.path, name)) != 1
                    ]
                for at, factor in factors:
                    row[at] = row[at] and row[at] * factor
                if row[0] < last_t - BACKWARD_STEP_S:
                    raise InputError(
                        f"{self.path}, line {head.line + reader.line_num}: t steps back from {last_t:g} to {row[0]:g}; "
                        "sort the rows by t"
                    )
                last_t = row[0]
                yield row
        except csv.Error as error:
            raise InputError(f"{self.path}, line {head.line + reader.line_num}: {error}") from error
        self.remarks = head.remarks + [
            f"{count} row{'s' * (count > 1)} left out: {why}" for why, count in skipped.items()
        ]
        if others := [name or "(no name)" for name in head.names if name not in self._wanted]:
            self.remarks.append(
                f"ignored the columns {', '.join(others)}; those that are read are {','.join(self._wanted)}"
            )

    def _untidy_row(
        self, number: int, cells: list[str], head: Header, places: list[int | None], skipped: Counter[str]
    ) -> list[Any] | None:
        where, names, required = f"{self.path}, line {number}", head.names, len(self._required)
        cells = [cell.strip() for cell in cells]
        if not any(cells):
            return None
        if cells[0].startswith("#") and cells[0].lower() not in UNKNOWN:
            skipped["a comment"] += 1
            return None
        if any(cells[len(names) :]):
            hint = "; with decimal commas, separate the columns by semicolons" if head.delimiter == "," else ""
            raise InputError(f"{where}: {len(cells)} values under {len(names)} columns{hint}")
        if len(cells) <= max(place or 0 for place in places[:required]):
            raise InputError(f"{where}: only {len(cells)} values under {len(names)} columns; is the file cut short?")
        row: list[float | None] = []
        for index, place in enumerate(places):
            cell = cells[place] if place is not None and place < len(cells) else ""
            try:
                if head.delimiter == "," and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
                    raise ValueError  # a thousand times this, or a decimal comma?
                value = None if cell.lower() in UNKNOWN else float(cell.replace(",", ".").replace("\u2212", "-"))
            except ValueError:
                raise InputError(f"{where}: {names[place or 0]} is {cell!r:.40}, which is not a plain number") from None
            # An infinite measurement goes on, for the filter's intake to refuse and count.
            row.append(value if value is None or isfinite(value) or 0 < index < required else None)
        if row[0] is None:
            raise InputError(f"{where}: t is missing")
        if None in row[:required]:
            skipped[f"no {self._required[row.index(None)]}"] += 1
            return None
        return row
