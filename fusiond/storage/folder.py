"""A folder of tables, one a sensor. It is read through once on opening, so that all can be said before the work."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from operator import attrgetter
from pathlib import Path
from statistics import median
from typing import Any

from fusiond.config import read_yaml
from fusiond.errors import InputError
from fusiond.progress import track
from fusiond.storage import units
from fusiond.storage.header import COLUMNS
from fusiond.storage.tables import SAMPLE_OF_ROW, Row, Table
from fusiond.text import nearest, quoted
from fusiond_drivers.samples import Sample

OTHER_NAMES = {"gnss": "gps", "mag": "magnetometer", "baro": "barometer"}
TABLE_ENDINGS = (".csv", ".csv.gz")
LOOKALIKE_ENDINGS = (*TABLE_ENDINGS, ".tsv", ".txt", ".xlsx", ".xls", ".ods")
FACTS = "dataset.yaml"
KEY_OF_FACT = {
    "platform": "platform", "date": "date", "imu_rotation": "imu.rotation", "gnss_lever_arm": "gnss.lever_arm",
    "camera_lever_arm": "vslam.lever_arm", "camera_to_body": "vslam.rotation", "wheel_lever_arm": "wheel.lever_arm",
    "gnss_baseline": "gnss.baseline", "gnss_latency": "gnss.latency", "nonholonomic": "nonholonomic",
    "camera_latency": "vslam.latency", "camera_metric": "vslam.metric",
}  # fmt: skip
DESCRIPTIONS = ("name", "source", "credit", "licence", "kind", "reference", "notes", "losses")  # facts that set nothing
ROWS_KEPT = 20_000  # spread over a table: enough for medians, and for the courses of three hours
OTHER_CLOCK_S = 1e6  # no two logs of one run start this far apart


def find(folder: Path, name: str) -> Path | None:
    for stem in (name, OTHER_NAMES.get(name, name)):
        found = sorted(path for path in folder.iterdir() if path.name.lower() in [stem + end for end in TABLE_ENDINGS])
        if len(found) > 1:
            raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are there; keep one")
        if found:
            return found[0]
    return None


def files(folder: Path) -> list[Path]:
    return [path for name in COLUMNS if (path := find(folder, name))]


def read_facts(folder: Path) -> dict[str, Any]:
    facts = read_yaml(folder / FACTS) if (folder / FACTS).exists() else None
    if not isinstance(facts, dict | None):
        raise InputError(f"{folder / FACTS} must hold `key: value` pairs")
    return facts or {}


def unknown_facts(folder: Path) -> Iterator[str]:
    for key in read_facts(folder):
        if key not in KEY_OF_FACT and key not in DESCRIPTIONS:
            near = nearest(key, KEY_OF_FACT) or nearest(key, DESCRIPTIONS)
            yield f"warning: {FACTS}: the key {quoted(key)} is ignored" + (f"; did you mean {near}?" if near else "")


def settings(folder: Path) -> dict[str, Any]:
    """What the folder's dataset.yaml says of its vehicle, as a configuration."""
    facts = read_facts(folder)
    found: dict[str, Any] = {}
    for fact, key in KEY_OF_FACT.items():
        if fact in facts:
            section, _, inner = key.rpartition(".")
            (found.setdefault(section, {}) if section else found)[inner] = facts[fact]
    return found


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


class Folder:
    def __init__(self, path: Path) -> None:
        self.tables = {name: Table(found, name) for name in SAMPLE_OF_ROW if (found := find(path, name))}
        self.files = [*files(path), path / FACTS]
        self.notes: list[str] = []
        strays = sorted(
            each.name
            for each in path.iterdir()
            if each.name.lower().endswith(LOOKALIKE_ENDINGS) and each not in self.files
        )
        if "imu" not in self.tables:
            seen = f", only {', '.join(strays)}" if strays else ""
            raise InputError(f"{path}: there is no recording, and no imu.csv or imu.csv.gz{seen}")
        self._gyro = units.GyroUnit()
        self._surveys = {name: self._survey(table) for name, table in reversed(self.tables.items())}
        self.count = sum(survey.count for survey in self._surveys.values())
        self._check_clocks()
        self._check_gyro()
        if strays:
            self.notes.append(
                f"ignored {', '.join(strays)}: the tables are {', '.join(f'{name}.csv' for name in SAMPLE_OF_ROW)}"
            )

    def _survey(self, table: Table) -> _Survey:
        survey = _Survey()
        for row in track(table, f"checking {table.path.name}"):
            survey.add(row)
            if table.name == "imu":
                self._gyro.add(row)
        if survey.count:
            step = median([step for step in survey.steps if 0 < step < inf] or [0.0])
            if problem := units.impossible(table.name, survey.rows, step):
                raise InputError(f"{table.path}, line {table.first_line} on: {problem}")
        elif table.name == "imu":
            raise InputError("; ".join([f"{table.path}: there are no samples below the header", *table.remarks]))
        used = f"{survey.count} rows, t = {survey.start:.12g} to {survey.end:.12g}" if survey.count else "no rows"
        self.notes.append("; ".join([f"{table.path.name} ({table.name}): {used}", *table.remarks]))
        return survey

    def _check_clocks(self) -> None:
        imu = self._surveys["imu"]
        for name, survey in self._surveys.items():
            if survey.count and (survey.end < imu.start or survey.start > imu.end):
                problem = (
                    f"{self.tables[name].path} runs from t = {survey.start:.12g} to {survey.end:.12g}, and the IMU from "
                    f"{imu.start:.12g} to {imu.end:.12g}: they do not overlap, and all tables need one clock"
                )
                if abs(survey.start - imu.start) > OTHER_CLOCK_S:
                    raise InputError(problem)
                self.notes.append(f"warning: {problem}")

    def _check_gyro(self) -> None:
        if verdict := self._gyro.verdict(self._surveys.get("gnss", _Survey()).rows):
            sure, evidence = verdict
            table = self.tables["imu"]
            if sure and not table.stated_units["gx"]:
                raise InputError(
                    f"{table.path}, line {table.first_line} on: {evidence}; it must be in rad/s, not deg/s, "
                    "unless the header says so, as in `gx [deg/s]`"
                )
            self.notes.append(
                f"warning: {table.path.name}: {evidence}; is it in deg/s? It is read as {table.stated_units['gx'] or 'rad/s'}"
            )

    def samples(self) -> Iterator[Sample]:
        """In order of arrival."""
        return heapq.merge(
            *(map(SAMPLE_OF_ROW[name], table) for name, table in self.tables.items()), key=attrgetter("t")
        )
