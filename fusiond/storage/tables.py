"""Reads a folder of CSV tables, one a sensor, as samples in order of arrival. docs/recordings.md gives the format."""

import csv
import heapq
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from math import isfinite
from operator import attrgetter, itemgetter
from pathlib import Path

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.storage import units
from fusiond.storage.units import Row
from fusiond_drivers.samples import BaroSample, GnssFix, ImuSample, MagSample, PoseSample, Sample, WheelSample

COLUMNS = {  # those that must be there, and those that may
    "imu": ("t gx gy gz ax ay az", ""),
    "mag": ("t mx my mz", ""),
    "baro": ("t pressure", ""),
    "gnss": ("t lat lon", "alt vn ve vd sigma_h sigma_v hdop sats"),
    "wheel": ("t speed", ""),
    "vslam": ("t x y z qw qx qy qz", "map"),
    "truth": ("t", "lat lon alt qw qx qy qz"),
    "reference": ("t", "lat lon alt qw qx qy qz"),
}
HEADER_WITHIN_LINES = 20
BACKWARD_STEP_S = 1.0  # a smaller step back is a logger's jitter, and only costs that sample
UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "null", "none"}

SAMPLE_OF_ROW: dict[str, Callable[[Row], Sample]] = {  # on equal times, the IMU goes last and so sees the others
    "gnss": lambda r: GnssFix(
        r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], hdop=r[9], sats=None if r[10] is None else int(r[10])
    ),
    "vslam": lambda r: PoseSample(r[0], (r[1], r[2], r[3]), (r[4], r[5], r[6], r[7]), int(r[8] or 0)),
    "wheel": lambda r: WheelSample(r[0], r[1]),
    "baro": lambda r: BaroSample(r[0], r[1]),
    "mag": lambda r: MagSample(r[0], (r[1], r[2], r[3])),
    "imu": lambda r: ImuSample(r[0], (r[1], r[2], r[3]), (r[4], r[5], r[6])),
}


def find(folder: Path, name: str) -> Path | None:
    found = sorted(path for path in folder.iterdir() if path.name.lower() in (f"{name}.csv", f"{name}.csv.gz"))
    if len(found) > 1:
        raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are there; keep one")
    return found[0] if found else None


def files(folder: Path) -> list[Path]:
    return [path for name in COLUMNS if (path := find(folder, name))]


def samples(folder: Path) -> Iterator[Sample]:
    if not find(folder, "imu"):
        raise InputError(f"{folder}: there is no imu.csv or imu.csv.gz")
    streams, starts = [], {}
    for name, make in SAMPLE_OF_ROW.items():
        if path := find(folder, name):
            table = rows(path, name)
            table = units.gyro_in_radians(path, table) if name == "imu" else table
            head = list(islice(table, units.BLOCK_ROWS))
            if head:
                units.check(path, name, head)
                starts[path] = head[0][1][0]
            elif name == "imu":
                raise InputError(f"{path}: there are no samples below the header")
            streams.append(map(make, map(itemgetter(1), chain(head, table))))
    if max(starts.values()) - min(starts.values()) > 1e6:
        early, late = min(starts, key=starts.__getitem__), max(starts, key=starts.__getitem__)
        raise InputError(
            f"{late} starts at t = {starts[late]:g} but {early.name} at {starts[early]:g}; all tables need one clock"
        )
    return heapq.merge(*streams, key=attrgetter("t"))


def _header(path: Path, lines: Iterator[str], required: list[str]) -> tuple[int, str, list[str]]:
    """The header's line number, the delimiter and the column names. Titles and blank lines above it are passed over."""
    nearest: list[str] = []
    for number, line in enumerate(islice(lines, HEADER_WITHIN_LINES), 1):
        for delimiter in ",;\t|":
            names = [name.strip(' \t\xa0"\ufeff#').lower() for name in line.rstrip("\r\n").split(delimiter)]
            if set(required) <= set(names):
                if repeated := [name for name in names if name and names.count(name) > 1]:
                    raise InputError(f"{path}, line {number}: the column {repeated[0]} is there twice")
                return number, delimiter, names
            nearest = max(nearest, [name for name in required if name in names], key=len)
    missing = ", ".join(name for name in required if name not in nearest)
    raise InputError(f"{path}, line 1: no header with the columns {','.join(required)}; missing: {missing}")


def rows(path: Path, name: str) -> Iterator[tuple[int, Row]]:
    """Line numbers, and values in the order of COLUMNS. A row that lacks a required value is no sample."""
    required, optional = (names.split() for names in COLUMNS[name])
    lines = read_lines(path)
    header_line, delimiter, names = _header(path, lines, required)
    wanted = required + optional
    places = [names.index(column) if column in names else None for column in wanted]
    pick = itemgetter(*places) if None not in places else None
    reader, last_t = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), float("-inf")
    try:
        for cells in reader:
            number = header_line + reader.line_num
            try:
                row: Row | None = list(map(float, pick(cells))) if pick and len(cells) == len(names) else None
            except ValueError:
                row = None
            if row is None or not isfinite(sum(row)):
                row = _untidy_row(f"{path}, line {number}", cells, names, places, len(required), delimiter)
                if row is None:
                    continue
            if row[0] < last_t - BACKWARD_STEP_S:
                raise InputError(
                    f"{path}, line {number}: t steps back from {last_t:g} to {row[0]:g}; sort the rows by t"
                )
            last_t = row[0]
            yield number, row
    except csv.Error as error:
        raise InputError(f"{path}, line {header_line + reader.line_num}: {error}") from error


def _untidy_row(
    where: str, cells: list[str], names: list[str], places: list[int | None], required: int, delimiter: str
) -> Row | None:
    cells = [cell.strip() for cell in cells]
    if not any(cells) or cells[0].startswith("#"):
        return None
    if any(cells[len(names) :]):
        hint = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
        raise InputError(f"{where}: {len(cells)} values under {len(names)} columns{hint}")
    if len(cells) <= max(place or 0 for place in places[:required]):
        raise InputError(f"{where}: only {len(cells)} values under {len(names)} columns; is the file cut short?")
    row: list[float | None] = []
    for index, place in enumerate(places):
        cell = cells[place] if place is not None and place < len(cells) else ""
        try:
            if delimiter == "," and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
                raise ValueError  # a thousand times this, or a decimal comma?
            value = None if cell.lower() in UNKNOWN else float(cell.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            raise InputError(f"{where}: {names[place or 0]} is {cell!r:.40}, which is not a plain number") from None
        # An infinite measurement goes on, for the filter's intake to refuse and count.
        row.append(value if value is None or isfinite(value) or 0 < index < required else None)
    if row[0] is None:
        raise InputError(f"{where}: t is missing")
    return None if None in row[:required] else row
