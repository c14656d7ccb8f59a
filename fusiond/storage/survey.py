"""Tables, one a sensor. They are read through once on opening, so that all can be said before the work."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from operator import attrgetter
from statistics import median

from fusiond.errors import InputError
from fusiond.progress import track
from fusiond.storage import units
from fusiond.storage.gyro_unit import GyroUnit
from fusiond.storage.header import RIDERS
from fusiond.storage.tables import Row, Table, sample_maker
from fusiond_drivers.samples import Sample

ROWS_KEPT = 20_000  # spread over a table: enough for medians, and for the courses of three hours
OTHER_CLOCK_S = 1e6  # no two logs of one run start this far apart


@dataclass
class _Survey:
    count: int = 0
    end: float = -inf
    rows: list[Row] = field(default_factory=list)  # every `stride`th
    steps: list[float] = field(default_factory=list)  # from the row before each of those
    stride: int = 1

    def add(self, row: Row) -> None:
        if self.count % self.stride == 0:
            self.rows.append(row)
            self.steps.append(row[0] - self.end)
            if len(self.rows) == ROWS_KEPT:
                self.rows, self.steps, self.stride = self.rows[::2], self.steps[::2], 2 * self.stride
        self.count, self.end = self.count + 1, row[0]

    @property
    def start(self) -> float:
        return float(self.rows[0][0])


class Tables:
    def __init__(self, tables: dict[str, Table]) -> None:
        """They are in the order of `forms`, and there is one for the IMU."""
        imu = tables["imu"]
        riders = {name: rider for name in reversed(RIDERS) if name not in tables and (rider := imu.rider(name))}
        self.tables = {name: table for name, table in tables.items() if table is not imu} | riders | {"imu": imu}
        self.notes, self.warnings = list[str](), list[str]()
        self._gyro = GyroUnit()
        self._surveys = {name: self._survey(table) for name, table in reversed(list(self.tables.items()))}
        self.count = sum(survey.count for survey in self._surveys.values())
        self.start = min(survey.start for survey in self._surveys.values() if survey.count)
        self._check_clocks()
        self._check_gyro()

    def _survey(self, table: Table) -> _Survey:
        survey = _Survey()
        for row in track(table, f"checking {table.path.name}"):
            survey.add(row)
            if table.name == "imu":
                self._gyro.add(row)
        if table.is_rider:
            self._scale_rider(table, survey)
        elif survey.count:
            step = median([step for step in survey.steps if 0 < step < inf] or [0.0])
            if problem := units.impossible(table.form, survey.rows, step):
                raise InputError(f"{table.start}: {problem}")
        elif table.name == "imu":
            raise InputError("; ".join([f"{table.path}: there are no samples below the header", *table.warnings]))
        used = f"{survey.count} rows, t = {survey.start:.12g} to {survey.end:.12g}" if survey.count else "no rows"
        self.notes.append("; ".join([f"{table.path.name} ({table.name}): {used}", *table.remarks]))
        self.warnings += [f"{table.path.name}: {each}" for each in table.warnings]
        return survey

    def _scale_rider(self, rider: Table, survey: _Survey) -> None:
        """Its columns are only extras in the IMU's file, so their unit is no reason to refuse that."""
        size = units.usual_size(survey.rows, units.QUANTITIES[rider.name].columns)
        if not (unit := units.unit_of(rider.name, size)):
            self.warnings.append(f"{rider.path.name}: {units.about(rider.name, size, unit)}, so it is left out")
            del self.tables[rider.name]
        elif unit.factor != 1:
            rider.scale = unit.factor
            rider.remarks.append(f"{units.about(rider.name, size, unit)}; it is converted")

    def _check_clocks(self) -> None:
        imu = self._surveys["imu"]
        for name, survey in self._surveys.items():
            if name in self.tables and survey.count and (survey.end < imu.start or survey.start > imu.end):
                problem = (
                    f"{self.tables[name].path} runs from t = {survey.start:.12g} to {survey.end:.12g}, and the IMU from "
                    f"{imu.start:.12g} to {imu.end:.12g}: they do not overlap, and all tables need one clock"
                )
                if abs(survey.start - imu.start) > OTHER_CLOCK_S:
                    raise InputError(problem)
                self.warnings.append(problem)

    def _check_gyro(self) -> None:
        if verdict := self._gyro.verdict(self._surveys.get("gnss", _Survey()).rows):
            sure, evidence = verdict
            table = self.tables["imu"]
            if sure and not table.stated_units["gx"]:
                raise InputError(
                    f"{table.start}: {evidence}; it must be in rad/s, not deg/s, "
                    "unless the header says so, as in `gx [deg/s]`"
                )
            self.warnings.append(
                f"{table.path.name}: {evidence}; is it in deg/s? It is read as {table.stated_units['gx'] or 'rad/s'}"
            )

    def samples(self) -> Iterator[Sample]:
        """In order of arrival."""
        return heapq.merge(
            *(map(sample_maker(name, table.form), table) for name, table in self.tables.items()), key=attrgetter("t")
        )
