"""Sensor tables in memory, with the columns of `fusiond.storage.header`. NaN is an empty cell."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path

import numpy as np

from fusiond.errors import InputError
from fusiond.files import make_folder, write_whole
from fusiond.filter.earth import metres_per_degree
from fusiond.filter.rotation import Array
from fusiond.storage import tables
from fusiond.storage.folder import Folder, files, find
from fusiond.storage.header import COLUMNS
from fusiond_drivers.samples import Sample

ROWS_AT_ONCE = 10_000


def columns(name: str) -> list[str]:
    return " ".join(COLUMNS[name]).split()


def read_table(path: Path, name: str) -> Array:
    return np.array(list(tables.Table(path, name)), dtype=float).reshape(-1, len(columns(name)))


def read_truth(folder: Path) -> Array | None:
    """An autopilot's own estimate stands in where there is no truth."""
    path = (find(folder, "truth") or find(folder, "reference")) if folder.is_dir() else None
    return read_table(path, "truth") if path else None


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


@dataclass
class Dataset:
    tables: dict[str, Array]
    lost: dict[str, np.ndarray] = field(init=False)  # the rows that an outage has taken

    def __post_init__(self) -> None:
        self.lost = {name: np.zeros(len(table), dtype=bool) for name, table in self.tables.items()}

    @classmethod
    def read(cls, folder: Path) -> "Dataset":
        found = {name: read_table(table.path, name) for name, table in Folder(folder).tables.items()}
        truth = read_truth(folder)
        return cls(
            {name: table for name, table in (found | ({} if truth is None else {"truth": truth})).items() if len(table)}
        )

    def _rows(self, name: str) -> Iterator[list[float]]:
        table, lost = self.tables[name], self.lost[name]
        for start in range(0, len(table), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            yield from table[part][~lost[part]].tolist()

    def samples(self) -> Iterator[Sample]:
        def stream(name: str) -> Iterator[Sample]:
            make, required = tables.SAMPLE_OF_ROW[name], len(COLUMNS[name][0].split())
            for row in self._rows(name):
                yield make(row[:required] + [value if value == value else None for value in row[required:]])

        return heapq.merge(*(stream(name) for name in tables.SAMPLE_OF_ROW if name in self.tables), key=attrgetter("t"))

    def write(self, folder: Path) -> None:
        if folder.exists() and (not folder.is_dir() or files(folder)):
            raise InputError(f"{folder} already holds data; name a new folder")
        make_folder(folder)
        for name in self.tables:
            form = ",".join(["%.12g"] * len(columns(name))) + "\n"
            with write_whole(folder / f"{name}.csv") as stream:
                stream.write((",".join(columns(name)) + "\n").encode())
                stream.writelines((form % tuple(row)).replace("nan", "").encode() for row in self._rows(name))
