"""A folder of tables, and what its dataset.yaml says of the vehicle."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fusiond.config import read_yaml
from fusiond.errors import InputError
from fusiond.storage.header import COLUMNS
from fusiond.storage.survey import Tables
from fusiond.storage.tables import Table, forms
from fusiond.text import nearest, quoted

OTHER_NAMES = {"gnss": "gps", "mag": "magnetometer", "baro": "barometer"}
TABLE_ENDINGS = (".csv", ".csv.gz")
LOOKALIKE_ENDINGS = (*TABLE_ENDINGS, ".tsv", ".txt", ".xlsx", ".xls", ".ods")
FACTS = "dataset.yaml"
TRIGGERS = "triggers.csv"  # a log's own record of its camera's
_IMU = re.compile(r"(?i)(?<![a-z])imu(?![a-z])")
KEY_OF_FACT = {
    "platform": "platform", "date": "date", "imu_rotation": "imu.rotation", "gnss_lever_arm": "gnss.lever_arm",
    "camera_lever_arm": "vslam.lever_arm", "camera_to_body": "vslam.rotation", "wheel_lever_arm": "wheel.lever_arm",
    "gnss_baseline": "gnss.baseline", "gnss_latency": "gnss.latency", "nonholonomic": "nonholonomic",
    "camera_latency": "vslam.latency", "camera_metric": "vslam.metric", "origin": "origin", "sources": "sources",
}  # fmt: skip
TAG = "tag_lever_arm"  # of beacons.csv, which needs no entry under `sources`
DESCRIPTIONS = (
    "name",
    "source",
    "credit",
    "licence",
    "kind",
    "reference",
    "notes",
    "losses",
    "utc_at_zero",
    "no_fix",
    "events",
)  # facts that set nothing


def find(folder: Path, name: str, pattern: str = "{}") -> Path | None:
    """`pattern` is how the folder's tables are named."""
    for stem in (pattern.replace("{}", each).lower() for each in (name, OTHER_NAMES.get(name, name))):
        found = sorted(path for path in folder.iterdir() if path.name.lower() in [stem + end for end in TABLE_ENDINGS])
        if len(found) > 1:
            raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are there; keep one")
        if found:
            return found[0]
    return None


def is_table(path: Path) -> bool:
    return path.name.lower().endswith(TABLE_ENDINGS) and path.is_file()


def naming(folder: Path) -> str | None:
    """How its tables are named, if it has any. Beside town_imu.csv, the fixes are in town_gnss.csv or town_gps.csv."""
    if find(folder, "imu"):
        return "{}"
    found = sorted(path for path in folder.iterdir() if is_table(path) and _IMU.search(path.name))
    if len(found) > 1:
        raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are there; name the one to read")
    return _pattern(found[0]) if found else None


def _pattern(imu: Path) -> str:
    return _IMU.sub("{}", imu.name[: imu.name.lower().rindex(".csv")], count=1)


def files(folder: Path) -> list[Path]:
    return [path for name in COLUMNS if (path := find(folder, name))]


def read_facts(folder: Path) -> dict[str, Any]:
    facts = read_yaml(folder / FACTS) if (folder / FACTS).exists() else None
    if not isinstance(facts, dict | None):
        raise InputError(f"{folder / FACTS} must hold `key: value` pairs")
    return facts or {}


def unknown_facts(folder: Path) -> Iterator[str]:
    for key in read_facts(folder):
        if key not in (*KEY_OF_FACT, *DESCRIPTIONS, TAG):
            near = nearest(key, KEY_OF_FACT) or nearest(key, DESCRIPTIONS)
            yield f"{FACTS}: the key {quoted(key)} is ignored" + (f"; did you mean {near}?" if near else "")


def settings(folder: Path) -> dict[str, Any]:
    """What the folder's dataset.yaml says of its vehicle, as a configuration."""
    facts = read_facts(folder)
    found: dict[str, Any] = {}
    for fact, key in KEY_OF_FACT.items():
        if fact in facts:
            section, _, inner = key.rpartition(".")
            (found.setdefault(section, {}) if section else found)[inner] = facts[fact]
    if "sources" not in found and folder.is_dir() and find(folder, "beacons"):
        found["sources"] = {"beacons": {"kind": "range", "lever_arm": facts.get(TAG, [0, 0, 0])}}
    return found


class Folder(Tables):
    def __init__(self, path: Path, kinds: Mapping[str, str] | None = None) -> None:
        """`path` is the folder, or the IMU's table in it. `kinds` are those of the named sources."""
        wanted, imu = forms(kinds or {}), path if is_table(path) else None
        path, pattern = (imu.parent, _pattern(imu)) if imu else (path, naming(path) or "{}")
        pattern = pattern if "{}" in pattern else "{}"
        found = {name: imu if imu and name == "imu" else find(path, name, pattern) for name in wanted}
        tables = {name: Table(file, name, wanted[name]) for name, file in found.items() if file}
        self.files = [*files(path), *(table.path for table in tables.values()), path / FACTS]
        strays = sorted(
            each.name
            for each in path.iterdir()
            if each.name.lower().endswith(LOOKALIKE_ENDINGS) and each not in self.files and each.name != TRIGGERS
        )
        if "imu" not in tables:
            seen = f", only {', '.join(strays)}" if strays else ""
            raise InputError(f"{path}: there is no recording, and no imu.csv or imu.csv.gz{seen}")
        super().__init__(tables)
        self.warnings += [f"there is no {name}.csv for that source" for name in kinds or () if name not in tables]
        if strays:
            names = ", ".join(pattern.replace("{}", name) + ".csv" for name in wanted)
            self.warnings.append(f"ignored {', '.join(strays)}: the tables are {names}")
