"""Sensor tables in memory, with the columns of `fusiond.storage.header`. NaN is an empty cell."""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from fusiond import config
from fusiond.errors import InputError, WriteError
from fusiond.files import make_folder, read_lines, write_whole
from fusiond.filter.earth import metres_per_degree
from fusiond.filter.rotation import Array
from fusiond.storage import tables
from fusiond.storage.folder import Folder, files, find, read_facts, settings
from fusiond.storage.header import FORMS
from fusiond_drivers.samples import Sample

ROWS_AT_ONCE = 10_000


def columns(name: str) -> list[str]:
    """Of a table, or of a kind of source."""
    return " ".join(FORMS[name]).split()


def read_table(path: Path, name: str, stride: int = 1) -> Array:
    return np.fromiter(islice(tables.Table(path, name), 0, None, stride), np.dtype((float, len(columns(name)))))


class Reference(NamedTuple):
    rows: Array
    name: str = "the truth"
    true: bool = True


def read_reference(folder: Path, most: float = inf) -> Reference | None:
    """The truth, or failing that the vehicle's own estimate. It is thinned evenly to `most` rows."""
    truth = find(folder, "truth") if folder.is_dir() else None
    if not (path := truth or (find(folder, "reference") if folder.is_dir() else None)):
        return None
    stride = 1 if most == inf else int(sum(1 for _ in read_lines(path)) // most) + 1
    rows = read_table(path, "truth", stride)
    return (
        Reference(rows) if truth else Reference(rows, str(read_facts(folder).get("reference", "the reference")), False)
    )


def metres_between(places: Array, reference: Array) -> Array:
    """North, east and down from rows of `reference` to rows of `places`, both latitude, longitude and altitude."""
    step = places - reference
    step[..., 1] = (step[..., 1] + 180) % 360 - 180
    lat = np.atleast_2d(reference)[:, 0]
    middle = float(np.nanmedian(lat))
    north, east = metres_per_degree(middle, 0.0)
    step *= (north, east, -1.0)
    step[..., 1] *= np.cos(np.radians(reference[..., 0])) / np.cos(np.radians(middle))
    return step


def displaced(places: Array, north_east_down: Array) -> Array:
    middle = float(np.nanmedian(places[:, 0]))
    north, east = metres_per_degree(middle, 0.0)
    step = north_east_down / (north, east, -1.0) + np.zeros_like(places)
    step[:, 1] *= np.cos(np.radians(middle)) / np.cos(np.radians(places[:, 0]))
    moved: Array = places + step
    moved[:, 1] = (moved[:, 1] + 180) % 360 - 180
    return moved


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yields a scratch folder, whose files appear in `folder` only once all of them are written."""
    if folder.exists() and (not folder.is_dir() or files(folder)):
        raise InputError(f"{folder} already holds data; name a new folder")
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    with TemporaryDirectory(prefix=".partial-", dir=existing) as scratch:
        try:
            yield Path(scratch)
        except WriteError as error:
            raise WriteError(folder, error.why) from error
        make_folder(folder)
        for file in Path(scratch).iterdir():
            file.replace(folder / file.name)


def write_table(
    folder: Path, name: str, rows: Iterable[list[float]], width: int | None = None, kind: str | None = None
) -> None:
    names = columns(kind or name)[:width]
    form = ",".join({"utc": "%.3f", "t": "%.15g"}.get(each, "%.12g") for each in names) + "\n"
    with write_whole(folder / f"{name}.csv") as stream:
        stream.write((",".join(names) + "\n").encode())
        stream.writelines((form % tuple(row)).replace("nan", "").encode() for row in rows)


@dataclass
class Dataset:
    tables: dict[str, Array]
    kinds: Mapping[str, str] = field(default_factory=dict)  # of the named sources
    lost: dict[str, np.ndarray] = field(init=False)  # the rows that an outage has taken

    def __post_init__(self) -> None:
        self.lost = {name: np.zeros(len(table), dtype=bool) for name, table in self.tables.items()}

    @classmethod
    def read(cls, folder: Path) -> "Dataset":
        kinds = config.parse(settings(folder)).kinds()
        found = {name: read_table(table.path, table.form) for name, table in Folder(folder, kinds).tables.items()}
        reference = read_reference(folder)
        return cls(
            {
                name: table
                for name, table in (found | ({"truth": reference.rows} if reference else {})).items()
                if len(table)
            },
            kinds,
        )

    def _rows(self, name: str) -> Iterator[list[float]]:
        table, lost = self.tables[name], self.lost[name]
        for start in range(0, len(table), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            yield from table[part][~lost[part]].tolist()

    def samples(self) -> Iterator[Sample]:
        def stream(name: str, form: str) -> Iterator[Sample]:
            make, required = tables.sample_maker(name, form), len(FORMS[form][0].split())
            absent = [None] * (len(columns(form)) - self.tables[name].shape[1])
            for row in self._rows(name):
                yield make(row[:required] + [value if value == value else None for value in row[required:]] + absent)

        return heapq.merge(
            *(stream(name, form) for name, form in tables.forms(self.kinds).items() if name in self.tables),
            key=attrgetter("t"),
        )

    def write(self, folder: Path) -> None:
        with new_folder(folder) as scratch:
            for name in self.tables:
                write_table(scratch, name, self._rows(name), self.tables[name].shape[1], kind=self.kinds.get(name))
