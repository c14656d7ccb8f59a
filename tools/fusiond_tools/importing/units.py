"""Converts a log's values to our units, and leaves out a sensor whose values fit none."""

from math import pi

import numpy as np

from fusiond.storage import units
from fusiond.storage.gyro_unit import GyroUnit

BRISK_RATE = 1.0  # rad/s: a gyro in deg/s reads more than this for much of any run
MOST_GYRO_ROWS = 100_000
MOST_SIZED_ROWS = 10_000


def mend(
    name: str, columns: list[np.ndarray], stated: str | None, notes: list[str], losses: list[str]
) -> list[np.ndarray] | None:
    """The columns in our units, or None. `stated` is the unit that the log's format prescribes, if that is not ours."""
    if not (quantity := units.QUANTITIES.get(name)):
        return columns
    stride, where = len(columns[0]) // MOST_SIZED_ROWS + 1, quantity.columns
    size = units.usual_size(np.column_stack([each[::stride] for each in columns]).tolist(), where)
    if not (unit := units.unit_of(name, size, stated)):
        if name == "imu":  # there is no run without it, so it is kept for the owner to look at
            return columns
        losses.append(f"{name}: {units.about(name, size, unit)}, so it is left out.")
        return None
    if unit.name != (stated or next(iter(quantity.units))):
        notes.append(f"{name}: {units.about(name, size, unit)}; it is converted")
    if unit.factor == 1:
        return columns
    return [*columns[: where.start], *(each * unit.factor for each in columns[where]), *columns[where.stop :]]


def mend_gyro(imu: list[np.ndarray], fixes: list[np.ndarray] | None, notes: list[str]) -> list[np.ndarray]:
    if np.nanpercentile(np.abs([each[::10] for each in imu[1:4]]).max(axis=0), 90) < BRISK_RATE:
        return imu
    unit = GyroUnit()
    for row in np.column_stack([each[:MOST_GYRO_ROWS] for each in imu]).tolist():
        unit.add(row)
    places = np.column_stack(fixes[:3]) if fixes else np.empty((0, 3))
    if (verdict := unit.verdict(places[np.isfinite(places).all(axis=1)].tolist())) and verdict[0]:
        notes.append(f"imu: {verdict[1]}, so it can only be in deg/s; it is converted")
        return [imu[0], *(each * (pi / 180) for each in imu[1:4]), *imu[4:]]
    return imu
