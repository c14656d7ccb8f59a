"""Refuses tables whose values can only be in other units. Medians keep a few bad samples from deciding."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from math import hypot
from pathlib import Path
from statistics import median
from typing import Any

from fusiond.errors import InputError

Row = Sequence[Any]  # floats; None in an optional column that is empty

BLOCK_ROWS = 200
WIDEST_GYRO_RANGE = 70.0  # rad/s: 4000 deg/s
IMPOSSIBLE_TILTING = 0.6  # rad/s, held while gravity stays put; a banked turn shows less, and pulls more than 1 g
IMPOSSIBLE_SPIN = 7.0  # rad/s, held with no centripetal force
STEADY_FORCE = 1.5  # m/s^2 of wander, and of excess over 1 g
SHORTEST_BLOCK_S = 0.5


def check(path: Path, name: str, head: list[tuple[int, Row]]) -> None:
    table = [row for _, row in head]

    def size(columns: slice) -> float:
        return median(hypot(*row[columns]) for row in table)

    step = median([b[0] - a[0] for a, b in pairwise(table) if b[0] != a[0]] or [0.0])
    problem = None
    if abs(table[0][0]) > 1e11 or (name == "imu" and step >= 0.9):
        problem = f"t starts at {table[0][0]:g} in steps of {step:g}; it must be in seconds, not milli-, micro- or nanoseconds"
    elif name == "imu" and not 3 < (force := size(slice(4, 7))) < 100:
        problem = (
            f"the specific force is about {force:.3g}; it must be in m/s^2 with gravity in it (9.8 at rest), not in g"
        )
    elif name == "mag" and (strength := size(slice(1, 4))) and not 0.005 < strength < 8:
        problem = f"the field is about {strength:.3g}; it must be in gauss (about 0.5), not microtesla or tesla"
    elif name == "baro" and 0 < (pressure := size(slice(1, 2))) < 2000:
        problem = f"the pressure is about {pressure:.4g}; it must be in pascals (about 101325), not hPa or kPa"
    elif name == "gnss" and (size(slice(1, 2)) > 90 or size(slice(2, 3)) > 180):
        problem = "lat and lon must be in decimal degrees, in that order"
    if problem:
        raise InputError(f"{path}, line {head[0][0]}: {problem}")


def gyro_in_radians(path: Path, rows: Iterator[tuple[int, Row]]) -> Iterator[tuple[int, Row]]:
    """Passes the rows on. A gyro in degrees may not show until the vehicle first turns, so all of them are watched."""
    while block := list(islice(rows, BLOCK_ROWS)):
        if hypot(*block[len(block) // 2][1][1:4]) > IMPOSSIBLE_TILTING and _turns_too_much([row for _, row in block]):
            raise InputError(
                f"{path}, line {block[0][0]}: the gyro shows far more turning than the accelerometer does; "
                "it must be in rad/s, not deg/s"
            )
        yield from block


def _turns_too_much(table: list[Row]) -> bool:
    if len({row[1] for row in table}) < len(table) / 10:
        return False  # stuck or saturated, which the filter deals with
    if median(hypot(*row[1:4]) for row in table) > WIDEST_GYRO_RANGE:
        return True
    gx, gy, gz, x, y, z = (median(row[axis] for row in table) for axis in range(1, 7))
    force, wander = hypot(x, y, z), median(hypot(row[4] - x, row[5] - y, row[6] - z) for row in table)
    if not (
        wander < STEADY_FORCE and abs(force - 9.8) < STEADY_FORCE and table[-1][0] - table[0][0] > SHORTEST_BLOCK_S
    ):
        return False
    tilting = hypot(gy * z - gz * y, gz * x - gx * z, gx * y - gy * x) / force
    return tilting > IMPOSSIBLE_TILTING or hypot(gx, gy, gz) > IMPOSSIBLE_SPIN
