"""Converts a log's values where their size shows one unit and no other, and leaves out a sensor that fits none."""

from math import inf, pi

import numpy as np

from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.storage.units import GyroUnit

# For a table: its columns, what they are, the range of their usual size in our unit, and the factors from other units.
KNOWN = {
    "imu": (slice(4, 7), "acceleration", (6.0, 25.0), {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1e3}),
    "mag": (
        slice(1, 4),
        "field",
        (0.15, 1.0),
        {"tesla": 1e4, "microtesla": 1e-2, "milligauss": 1e-3, "nanotesla": 1e-5, "microgauss": 1e-6},
    ),
    "baro": (slice(1, 2), "pressure", (3e4, 1.1e5), {"hPa": 1e2, "kPa": 1e3, "bar": 1e5}),
}
BEARABLE = {"imu": (0.0, inf), "mag": (0.02, 8.0), "baro": (2e3, 1.2e5)}  # uncalibrated, or very high; an IMU is vital
BRISK_RATE = 1.0  # rad/s: a gyro in deg/s reads more than this for much of any run
MOST_GYRO_ROWS = 100_000


def _size(columns: list[np.ndarray]) -> float:
    stride = len(columns[0]) // 10_000 + 1
    sizes = np.linalg.norm([each[::stride] for each in columns], axis=0)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


def mend(name: str, columns: list[np.ndarray], notes: list[str], losses: list[str]) -> list[np.ndarray] | None:
    """The columns in our units, or None."""
    if name not in KNOWN or not (size := _size(columns[KNOWN[name][0]])):
        return columns
    where, what, (low, high), factors = KNOWN[name]
    for unit, factor in factors.items():
        if low < size * factor < high and not low / 3 < size < 3 * high:
            notes.append(f"{name}: the {what} is about {size:.4g}, which can only be in {unit}; it is converted")
            return [*columns[: where.start], *(each * factor for each in columns[where]), *columns[where.stop :]]
    if BEARABLE[name][0] < size < BEARABLE[name][1]:
        return columns
    losses.append(f"{name}: the {what} is about {size:.4g}, which fits no unit, so it is left out.")
    return None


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
