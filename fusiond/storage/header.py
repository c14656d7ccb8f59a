"""A table's header: which columns it has, under which of their usual names, and in which units."""

import csv
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import pi
from pathlib import Path

from fusiond.errors import InputError
from fusiond.storage import cells as reading
from fusiond.storage.names import read_titles

COLUMNS = {  # those that must be there, and those that may
    "imu": ("t gx gy gz ax ay az", ""),
    "mag": ("t mx my mz", ""),
    "baro": ("t pressure", ""),
    "gnss": ("t lat lon", "alt vn ve vd sigma_h sigma_v hdop sats quality utc ellipsoid_height"),
    "heading": ("t heading", "sigma"),
    "wheel": ("t speed", ""),
    "vslam": ("t x y z qw qx qy qz", "map"),
    "truth": ("t", "lat lon alt qw qx qy qz"),
    "reference": ("t", "lat lon alt qw qx qy qz"),
}
FORMS = COLUMNS | {  # and those of each kind of source
    "range": ("t north east down range", "sigma"),
    "position": ("t north east down", "sigma"),
    "velocity": ("t", "vx vy vz sigma"),
    "airspeed": ("t speed", "sigma"),
    "pose": COLUMNS["vslam"],
    # Any estimate or truth, to compare with another.
    "track": (
        "t",
        "lat lon alt north east down qw qx qy qz sigma_north sigma_east utc valid_position valid_heading valid_height "
        "protection_horizontal protection_vertical protection_heading ellipsoid_height roll pitch yaw "
        "vn ve vd sigma_down sigma_roll sigma_pitch sigma_yaw valid_attitude valid_velocity valid_global",
    ),
}
RIDERS = ("mag", "baro")  # tables whose columns may be in the IMU's, as a VN-100 gives them
UNITS = {  # for each group of columns, what a value in each unit is multiplied by; ours is the first
    "t utc": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "utc": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "gx gy gz": {"rad/s": 1.0, "rad/sec": 1.0, "deg/s": pi / 180, "deg/sec": pi / 180, "dps": pi / 180},
    "ax ay az": {"m/s2": 1.0, "m/s/s": 1.0, "g": 9.80665},
    "mx my mz": {"gauss": 1.0, "g": 1.0, "mg": 1e-3, "mgauss": 1e-3, "ut": 1e-2, "nt": 1e-5, "t": 1e4},
    "pressure": {"pa": 1.0, "hpa": 100.0, "mbar": 100.0, "kpa": 1e3},
    "heading": {"rad": 1.0, "deg": pi / 180, "degrees": pi / 180},
    "lat lon roll pitch yaw": {"deg": 1.0, "degrees": 1.0, "rad": 180 / pi},
    "alt sigma_h sigma_v north east down range ellipsoid_height": {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048},
    "vn ve vd vx vy vz speed": {"m/s": 1.0, "cm/s": 1e-2, "mm/s": 1e-3, "km/h": 1 / 3.6, "knots": 1852 / 3600},
}
_UNITS_OF = {column: units for columns, units in UNITS.items() for column in columns.split()}
_UNITS_OF["sigma"] = _UNITS_OF["heading"] | _UNITS_OF["range"] | _UNITS_OF["speed"]
_SPELLINGS = str.maketrans({"\xb5": "u", "\u03bc": "u", "\xb2": "2", "\xb0": "deg"} | dict.fromkeys(' ^*[]()"'))
DELIMITERS = ",;\t|"
WITHIN_LINES = 40  # RTKLIB's preamble has up to 30


@dataclass
class Header:
    line: int
    delimiter: str
    names: list[str]  # of every column of the file, in our words where we know them
    units: list[str]
    titles: list[str]  # as the file has them, in lower case
    remarks: list[str] = field(default_factory=list)

    def take_units(self, cells: list[str]) -> bool:
        """Whether this is a row of units, which then count."""
        if _spelled(cells[self.names.index("t")] if len(cells) == len(self.names) else "") not in (
            *_UNITS_OF["t"],
            "-",
        ):
            return False
        self.units = cells
        return True

    def value(self, place: int, cell: str) -> float | None:
        """In the column's own unit. None if it is unknown, and ValueError if it cannot be read."""
        if ":" in cell and self.names[place] in ("t", "utc"):
            return reading.instant(cell)
        return reading.number(cell, self.delimiter)

    def factor(self, path: Path, column: str) -> float:
        known = _UNITS_OF.get(column)
        stated = self.units[self.names.index(column)].strip() if column in self.names else ""
        if not known or _spelled(stated) in ("", "-"):
            return 1.0
        if _spelled(stated) not in known:
            raise InputError(f"{path}: {column} is in {stated!r:.40}; known units are {', '.join(known)}")
        if (factor := known[_spelled(stated)]) != 1:
            self.remarks.append(f"{column} is converted from {stated}")
        return factor


def _spelled(unit: str) -> str:
    return unit.strip().lower().translate(_SPELLINGS)


def split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line.strip("\r\n")], delimiter=delimiter, skipinitialspace=True))]


def of_cells(cells: Sequence[str], wanted: Collection[str], line: int = 0, delimiter: str = ",") -> Header:
    titles, names, units = read_titles(cells, wanted)
    renamed = [f"{old} is read as {new}" for old, new in zip(titles, names, strict=True) if old != new]
    return Header(line, delimiter, names, units, titles, renamed)


def read(path: Path, lines: Iterator[str], required: Sequence[str], optional: Sequence[str] = ()) -> Header:
    """Titles and blank lines above it are passed over."""
    nearest, wanted = list[str](), [*required, *optional]
    for number, line in enumerate(islice(lines, WITHIN_LINES), 1):
        # With the commonest delimiter first, since by another, a whole line can pass for the one column that is needed.
        for delimiter in sorted(DELIMITERS, key=line.count, reverse=True):
            head = of_cells(split(line, delimiter), wanted, number, delimiter)
            if set(required) <= set(head.names):
                if repeated := [name for name in wanted if head.names.count(name) > 1]:
                    raise InputError(f"{path}, line {number}: the column {repeated[0]} is there twice")
                return head
            nearest = max(nearest, [name for name in required if name in head.names], key=len)
    missing = ", ".join(name for name in required if name not in nearest)
    raise InputError(f"{path}, line 1: no header with the columns {','.join(required)}; missing: {missing}")
