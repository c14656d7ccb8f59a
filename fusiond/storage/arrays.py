"""Tables that are in memory: dictionaries of columns, structured arrays or data frames."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from fusiond.errors import InputError
from fusiond.storage import header
from fusiond.storage.header import Header
from fusiond.storage.survey import Tables
from fusiond.storage.tables import BACKWARD_STEP_S, Row, Table, forms
from fusiond.text import nearest, quoted

ROWS_AT_ONCE = 10_000
COARSEST_TIME_S = 1e-3  # a tenth of the period of a usual IMU
NO_INPUT = ("truth", "reference")


class ArrayTable(Table):
    def __init__(self, name: str, form: str, columns: Any) -> None:
        super().__init__(Path(name), name, form)
        try:
            self._keys = list(columns.dtype.names if isinstance(columns, np.ndarray) else columns.keys())
        except (AttributeError, TypeError):
            raise InputError(
                f"{name}: a table needs columns with names ({','.join(self._wanted)}), as a dictionary, "
                "a structured array or a data frame has"
            ) from None
        self._given = columns
        named = dict(zip(self._header(self._wanted).names, self._keys, strict=True))
        if missing := [each for each in self._required if each not in named]:
            has = ", ".join(map(str, self._keys))
            raise InputError(f"{name}: it lacks {', '.join(missing)}; its columns are {has}")
        self._columns = {
            each: self._numbers(each, columns[named[each]]) for each in (*self._wanted, "nanoseconds") if each in named
        }
        t = self._columns["t"]
        if uneven := [each for each, values in self._columns.items() if values.shape != (t.size,)]:
            raise InputError(
                f"{name}: {uneven[0]} has the shape {self._columns[uneven[0]].shape}, and t has {t.size} rows"
            )
        t = self._columns["t"] = t + 1e-9 * self._columns.pop("nanoseconds", 0.0)
        if not np.isfinite(t).all():
            raise InputError(f"{name}, row {np.isfinite(t).argmin()}: t is missing")
        if len(back := np.flatnonzero(np.diff(t) < -BACKWARD_STEP_S)):
            raise InputError(f"{name}, row {back[0] + 1}: t steps back; sort the rows by t")

    def _header(self, optional: Sequence[str]) -> Header:
        return header.of_cells([str(key) for key in self._keys], [*self._required, *optional])

    def _sibling(self, name: str) -> Table:
        return ArrayTable(name, name, self._given)

    def _numbers(self, column: str, values: Any) -> np.ndarray:
        try:
            given = np.asarray(values)
            if given.dtype.kind in "mMc":
                raise TypeError("times are plain seconds")
            numbers = np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name}: {column} does not hold plain numbers ({error})") from None
        if column in ("t", "utc") and given.dtype.kind == "f" and given.size:
            step = np.spacing(np.nan_to_num(abs(given)).max())
            if given.dtype.itemsize < 8 and step > COARSEST_TIME_S:
                raise InputError(
                    f"{self.name}: {column} is {given.dtype}, which rounds it to {step:.3g} s; use float64"
                )
        return numbers

    @property
    def start(self) -> str:
        return self.name

    def __iter__(self) -> Iterator[Row]:
        """As in a file, a row with no value in a column that it needs is left out."""
        count, required, head = len(self._columns["t"]), len(self._required), self._header(self._wanted)
        columns = [self._columns.get(each, np.broadcast_to(np.nan, count)) for each in self._wanted]
        factors, skipped, self.warnings = self._factors(head), Counter[str](), []
        for start in range(0, count, ROWS_AT_ONCE):
            rows = np.column_stack([each[start : start + ROWS_AT_ONCE] for each in columns]) * factors
            unknown = np.isnan(rows[:, :required])
            lacking = unknown.any(axis=1)
            skipped.update(f"no {self._required[place]}" for place in unknown[lacking].argmax(axis=1))
            for row in rows[~lacking].tolist():
                yield row[:required] + [value if isfinite(value) else None for value in row[required:]]
        self._sum_up(head, skipped)


def form_of(name: object, known: Mapping[str, str]) -> str:
    if not (isinstance(name, str) and name in known):
        near = nearest(name, known)
        hint = f"did you mean {near}?" if near else f"there are {', '.join(known)}, and those named under `sources`"
        raise InputError(f"there is no table {quoted(name)}; {hint}")
    return known[name]


def tables_of(data: Mapping[str, Any], kinds: Mapping[str, str]) -> Tables:
    known = forms(kinds)
    given = {name: form_of(name, known) for name in data if name not in NO_INPUT}
    if "imu" not in given:
        raise InputError("there is no table imu, which every estimate needs")
    return Tables({name: ArrayTable(name, given[name], data[name]) for name in known if name in given})
