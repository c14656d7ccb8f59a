"""Tables that are in memory: dictionaries of columns, structured arrays or data frames."""

from collections.abc import Iterator, Mapping
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from fusiond.errors import InputError
from fusiond.storage.header import OTHER_NAMES
from fusiond.storage.survey import Tables
from fusiond.storage.tables import BACKWARD_STEP_S, Row, Table, forms
from fusiond.text import nearest, quoted

ROWS_AT_ONCE = 10_000
NO_INPUT = ("truth", "reference")


class ArrayTable(Table):
    def __init__(self, name: str, form: str, columns: Any) -> None:
        super().__init__(Path(name), name, form)
        try:
            given = list(columns.dtype.names if isinstance(columns, np.ndarray) else columns.keys())
        except (AttributeError, TypeError):
            raise InputError(
                f"{name}: a table needs columns with names ({','.join(self._wanted)}), as a dictionary, "
                "a structured array or a data frame has"
            ) from None
        named = {OTHER_NAMES.get(str(key).lower(), str(key).lower()): key for key in given}
        if missing := [each for each in self._required if each not in named]:
            raise InputError(f"{name}: it lacks {', '.join(missing)}; its columns are {', '.join(map(str, given))}")
        self._columns = {each: self._numbers(each, columns[named[each]]) for each in self._wanted if each in named}
        t = self._columns["t"]
        if uneven := [each for each, values in self._columns.items() if values.shape != (t.size,)]:
            raise InputError(
                f"{name}: {uneven[0]} has the shape {self._columns[uneven[0]].shape}, and t has {t.size} rows"
            )
        if not np.isfinite(t).all():
            raise InputError(f"{name}, row {np.isfinite(t).argmin()}: t is missing")
        if len(back := np.flatnonzero(np.diff(t) < -BACKWARD_STEP_S)):
            raise InputError(f"{name}, row {back[0] + 1}: t steps back; sort the rows by t")
        self.stated_units = dict.fromkeys(self._wanted, "")
        if others := [str(named[each]) for each in named if each not in self._wanted]:
            self.remarks.append(f"warning: ignored the columns {', '.join(others)}")

    def _numbers(self, column: str, values: Any) -> np.ndarray:
        try:
            if np.asarray(values).dtype.kind in "mMc":
                raise TypeError("times are plain seconds")
            return np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name}: {column} does not hold plain numbers ({error})") from None

    @property
    def start(self) -> str:
        return self.name

    def __iter__(self) -> Iterator[Row]:
        """As in a file, a row with no value in a column that it needs is left out."""
        count, required = len(self._columns["t"]), len(self._required)
        columns = [self._columns.get(each, np.broadcast_to(np.nan, count)) for each in self._wanted]
        for start in range(0, count, ROWS_AT_ONCE):
            rows = np.column_stack([each[start : start + ROWS_AT_ONCE] for each in columns])
            for row in rows[~np.isnan(rows[:, :required]).any(axis=1)].tolist():
                yield row[:required] + [value if isfinite(value) else None for value in row[required:]]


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
