"""Reads a track: a table such as `replay` and `export` write, a TUM file, GPX, RTKLIB's .pos, or a log."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from math import nan, pi
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fusiond.config import Gnss
from fusiond.errors import InputError
from fusiond.files import read_bytes, read_lines
from fusiond.filter.rotation import Array
from fusiond.messages import VERSION, Protection, State, Valid
from fusiond.replay import as_array
from fusiond.storage import cells, header
from fusiond.storage.folder import find, read_facts
from fusiond.storage.tables import Table
from fusiond_drivers.gnss import gps_time
from fusiond_tools import attitudes
from fusiond_tools.dataset import columns, read_table
from fusiond_tools.importing import formats
from fusiond_tools.times import to_utc

Columns = dict[str, Array]  # by replay's names, with `sea_level_height` where the format prescribes that datum
FLAGS = ("attitude", "heading", "velocity", "position", "global", "height")  # in the order of Valid's
EULER = ("roll", "pitch", "yaw")


def _named(names: str, rows: Any) -> Columns:
    return dict(zip(names.split(), np.array(rows, dtype=float).reshape(-1, len(names.split())).T, strict=True))


def _header(path: Path) -> header.Header | None:
    with suppress(InputError):
        return header.read(path, read_lines(path), ["t"], columns("track")[1:])
    return None


def _tum(path: Path) -> Columns | None:
    rows: list[list[float]] = []
    for number, line in enumerate(read_lines(path), 1):
        words = line.partition("#")[0].split()
        try:
            rows += [[float(each) for each in words]] * bool(words)
        except ValueError:
            words = [""]
        if len(words) not in (0, 8):
            if len(rows) <= 1:
                return None
            raise InputError(f"{path}, line {number}: a TUM line is eight numbers: t x y z qx qy qz qw")
    return _named("t north east down qx qy qz qw", rows) if rows else None


def _gpx(path: Path) -> Columns:
    rows = []
    try:
        with read_bytes(path) as stream:
            for _, point in ElementTree.iterparse(stream):
                if point.tag.rpartition("}")[2] == "trkpt" and (when := point.findtext("{*}time")):
                    height = point.findtext("{*}ele") or nan
                    rows.append((cells.instant(when.strip()), point.attrib["lat"], point.attrib["lon"], height))
                    point.clear()
        table = _named("t lat lon alt", rows)
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(f"{path}: it is not sound GPX, after {len(rows)} points: {error}") from None
    if not rows:
        raise InputError(f"{path}: none of its track's points has a time")
    return table | {"sea_level_height": table["alt"]}


def _pos(path: Path, preamble: list[str]) -> Columns:
    """Its times are GPS time and its heights the ellipsoid's, unless the preamble says otherwise."""
    title = preamble[-1] if preamble else "GPST latitude(deg)"
    if "latitude(deg)" not in title:
        raise InputError(
            f"{path}: have RTKLIB write latitude and longitude in degrees (out-solformat=llh, out-degform=deg)"
        )
    rows, as_utc = [], to_utc(title)
    for number, line in enumerate(read_lines(path), 1):
        if (words := re.split(r"[\s,;]+", line.strip())) != [""] and not line.startswith("%"):
            try:
                day, clock, lat, lon, height = words[:5]
                dated = ":" in clock
                t = cells.instant(f"{day} {clock}") if dated else gps_time.of_week(float(day), float(clock))
                rows.append((as_utc(t), float(lat), float(lon), float(height)))
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: it is not a time, a latitude, a longitude and a height"
                ) from None
    if any("/geodetic" in line for line in preamble):
        table = _named("t lat lon alt", rows)
        return table | {"sea_level_height": table["alt"]}
    return _named("t lat lon ellipsoid_height", rows)


def _table(path: Path, notes: list[str]) -> Columns:
    table = dict(zip(columns("track"), read_table(path, "track").T, strict=True))
    angles, head = np.column_stack([table.pop(name) for name in EULER]), _header(path)
    if head and np.isfinite(angles).all(axis=1).any() and np.isnan(table["qw"]).all():
        stated = head.units[head.names.index("yaw")] or "sigma_heading" in head.titles  # as `export` writes
        if stated or np.nanmax(abs(angles)) > 2 * pi:
            table |= _named("qw qx qy qz", attitudes.from_euler(*np.radians(angles).T))
        else:
            notes.append(
                f"The angles of {path.name} could be in degrees or radians, and are left out; write `yaw [rad]`."
            )
    return table


def _folder(folder: Path, name: Path, notes: list[str]) -> Columns:
    """Its truth or its reference, with UTC if its fixes or its facts give that."""
    if not (path := find(folder, "truth") or find(folder, "reference")):
        lacking = "truth.csv or reference.csv" if folder == name else "estimate of its own to compare with"
        raise InputError(f"{name} has no {lacking}")
    table, facts = _table(path, notes), read_facts(folder)
    offset = facts.get("utc_at_zero")
    if fixes := find(folder, "gnss"):
        rows = read_table(fixes, "gnss")
        if np.isfinite(late := rows[:, columns("gnss").index("utc")] - rows[:, 0]).any():
            offset = np.nanmedian(late) + facts.get("gnss_latency", Gnss().latency)
    return table | {"utc": table["t"] + offset} if isinstance(offset, int | float) else table


def _file(path: Path, notes: list[str]) -> Columns:
    start = list(islice(read_lines(path), header.WITHIN_LINES))
    if any("<gpx" in line for line in start):
        return _gpx(path)
    preamble = [line for line in start if line.startswith("%")]
    if path.suffix.lower() == ".pos" or (preamble and re.match(r"%\s+(GPST|UTC|JST)\b", preamble[-1])):
        return _pos(path, preamble)
    tabular = (head := _header(path)) and {"lat", "north"} & {*head.names}
    return (None if tabular else _tum(path)) or _table(path, notes)


def read(path: Path, notes: list[str], is_estimate: bool) -> Columns:
    """A log gives fusiond's estimate of it, or as the reference, the vehicle's own."""
    with formats.imported(path, None, None) as source:
        if source and is_estimate:
            rows, _ = as_array(source)
            table = {name: rows[name] for name in rows.dtype.names or ()}
        else:
            table = (
                _folder(source.path if source else path, path, notes) if source or path.is_dir() else _file(path, notes)
            )
    kept = np.unique(table["t"], return_index=True)[1]
    if len(kept) < 2:
        raise InputError(f"{path} has fewer than two rows")
    return {name: values[kept] for name, values in table.items() if np.isfinite(values).any()}


def is_replayed(path: Path) -> bool:
    """Whether `fusiond replay` wrote it."""
    head = _header(path) if path.is_file() and not formats.reader_of(path) else None
    return bool(head and {f"valid_{flag}" for flag in FLAGS} <= {*head.names})


def replayed_states(path: Path) -> Iterator[State]:
    names = columns("track")
    for row in Table(path, "track"):
        cell: dict[str, Any] = dict(zip(names, row, strict=True))

        def vector(names: str, cell: dict[str, Any] = cell) -> Any:
            return None if None in (values := tuple(cell[name] for name in names.split())) else values

        state = State(VERSION, 0, cell["t"], cell["utc"], cell["lat"], cell["lon"], cell["alt"])
        state.position, state.velocity = vector("north east down"), vector("vn ve vd")
        state.attitude, state.sigma_position = vector("qw qx qy qz"), vector("sigma_north sigma_east sigma_down")
        state.sigma_attitude = vector("sigma_roll sigma_pitch sigma_yaw")
        state.valid = Valid(*(cell[f"valid_{flag}"] == 1 for flag in FLAGS))
        state.protection = Protection(cell["protection_horizontal"], cell["protection_vertical"])
        state.ellipsoid_height = cell["ellipsoid_height"]
        if (state.valid.position and not (state.position and state.attitude)) or (
            state.valid.global_ and not vector("lat lon")
        ):
            raise InputError(f"{path}: at t = {state.t:g} it calls a position valid, and has none")
        yield state
