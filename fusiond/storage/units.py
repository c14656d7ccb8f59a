"""Tells a quantity's unit from its size. Tables, logs, bridges and files of times all ask here."""

from collections.abc import Iterable, Sequence
from math import hypot
from statistics import median
from typing import NamedTuple

from fusiond.filter.earth import STANDARD_GRAVITY

LARGEST_SECONDS = 1e11  # a Unix time in any finer unit is beyond this
SLOWEST_IMU_STEP_S = 0.9  # a longer one was counted in milliseconds, or finer


class Quantity(NamedTuple):
    columns: slice  # of its table
    words: str
    units: dict[str, float]  # what a value in each is multiplied by; ours is the first
    usual: tuple[float, float]  # in our unit. Another is assumed only if it gives such a size,
    bearable: tuple[float, float]  # and neither ours nor the stated one gives even this, as an uncalibrated sensor may


QUANTITIES = {
    "imu": Quantity(
        slice(4, 7), "specific force", {"m/s^2": 1.0, "g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1e3}, (6, 25), (3, 100)
    ),
    "mag": Quantity(
        slice(1, 4),
        "field",
        {"gauss": 1.0, "tesla": 1e4, "microtesla": 1e-2, "milligauss": 1e-3, "nanotesla": 1e-5, "microgauss": 1e-6},
        (0.15, 1.0),
        (0.005, 8.0),
    ),
    "baro": Quantity(slice(1, 2), "pressure", {"Pa": 1.0, "hPa": 1e2, "kPa": 1e3, "bar": 1e5}, (3e4, 1.1e5), (2e3, 1.2e5)),
    "utc": Quantity(
        slice(0, 1),
        "time",
        {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9},
        (1e9, 1e10),
        (0, LARGEST_SECONDS),
    ),
}  # fmt: skip


class Unit(NamedTuple):
    name: str
    factor: float  # to ours


def unit_of(quantity: str, size: float, stated: str | None = None) -> Unit | None:
    """None if that size fits no unit. The `stated` unit is tried first, and then ours."""
    _, _, units, usual, bearable = QUANTITIES[quantity]
    for name in filter(None, (stated, next(iter(units)))):
        if not size or bearable[0] < size * units[name] < bearable[1]:
            return Unit(name, units[name])
    return next((Unit(name, factor) for name, factor in units.items() if usual[0] < size * factor < usual[1]), None)


def usual_size(rows: Iterable[Sequence[float]], columns: slice) -> float:
    """Zeros, which a sensor that is off gives, do not count."""
    return median([size for row in rows if (size := hypot(*row[columns])) > 0] or [0.0])


def about(quantity: str, size: float, unit: Unit | None) -> str:
    verdict = f"can only be in {unit.name}" if unit else "fits no unit"
    return f"the {QUANTITIES[quantity].words} is about {size:.4g}, which {verdict}"


def impossible(form: str, rows: Sequence[Sequence[float]], step: float) -> str | None:
    """Why a table is not in our units. `rows` are spread over it, and `step` is its usual one in time."""
    if abs(rows[0][0]) > LARGEST_SECONDS or (form == "imu" and step >= SLOWEST_IMU_STEP_S):
        return (
            f"t starts at {rows[0][0]:g} in steps of {step:g}; it must be in seconds, not milli-, micro- or nanoseconds"
        )
    if form == "gnss" and (usual_size(rows, slice(1, 2)) > 90 or usual_size(rows, slice(2, 3)) > 180):
        return "lat and lon must be in decimal degrees, in that order"
    if not (quantity := QUANTITIES.get(form)):
        return None
    size = usual_size(rows, quantity.columns)
    unit = unit_of(form, size) if size or form != "imu" else None
    if unit and unit.factor == 1:
        return None
    ours = next(iter(quantity.units)) + " with gravity in it" * (form == "imu")
    other = f", not in {unit.name}, unless the header says so" if unit else ""
    return f"{about(form, size, unit)}; it must be in {ours}{other}"
