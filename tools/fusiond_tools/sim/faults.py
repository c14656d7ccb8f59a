"""Faults in what a sensor measures. They edit its table; faults of a link or a device are played by the devices."""

import numpy as np

from fusiond.errors import InputError
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.dataset import Dataset, displaced
from fusiond_tools.sim.scenario import Fault

MEASURED = {  # the columns that faults act on
    "imu": slice(1, 7),
    **dict.fromkeys(("mag", "gnss", "vslam", "position", "velocity", "pose"), slice(1, 4)),
    **dict.fromkeys(("baro", "wheel", "heading", "airspeed"), slice(1, 2)),
    "range": slice(4, 5),
}


def apply(dataset: Dataset, fault: Fault) -> None:
    if fault.sensor not in dataset.tables:
        raise InputError(f"there is no {fault.sensor} for the {fault.kind} fault to act on")
    table, form = dataset.tables[fault.sensor], dataset.kinds.get(fault.sensor, fault.sensor)
    width = MEASURED[form].stop - MEASURED[form].start
    if np.size(fault.size) not in (1, width):
        raise InputError(f"the size of a {fault.sensor} fault is one number, or {width}")
    if fault.kind == "new_map" and form not in ("vslam", "pose"):
        raise InputError("a new_map fault is for poses")
    start, end = np.searchsorted(table[:, 0], (fault.start, fault.end))
    rows = np.arange(start, end)
    if fault.beacon is not None:
        beacons = list(dict.fromkeys(map(tuple, table[:, 1:4].tolist()))) if form == "range" else []
        if fault.beacon >= len(beacons):
            raise InputError(
                f"{fault.sensor} has no beacon {fault.beacon}; they count from 0, in the order first heard"
            )
        rows = rows[(table[rows, 1:4] == beacons[fault.beacon]).all(axis=1)]
    values = table[rows, MEASURED[form]]
    if fault.kind in ("outage", "new_map"):
        dataset.lost[fault.sensor][rows] = True
        if fault.kind == "new_map":
            _restart_map(table[end:], fault.amount or 1.0)
    elif not len(values):
        return
    elif fault.kind in ("offset", "drift"):
        elapsed = table[rows, :1] - fault.start if fault.kind == "drift" else np.ones((len(values), 1))
        step = elapsed * np.broadcast_to(fault.size, width)
        values[:] = displaced(values, step) if fault.sensor == "gnss" else values + step
    elif fault.kind == "scale":
        pivot = values[0].copy() if form in ("vslam", "pose", "gnss") else 0.0
        values[:] = pivot + (values - pivot) * fault.size
    else:
        values[:] = values[0] if fault.kind == "stuck" else fault.size
    table[rows, MEASURED[form]] = values


def _restart_map(poses: Array, scale: float) -> None:
    if len(poses):
        undo = attitudes.inverse(poses[0, 4:8])
        poses[:, 1:4] = attitudes.rotate(undo, poses[:, 1:4] - poses[0, 1:4]) * scale
        poses[:, 4:8] = attitudes.multiply(undo, poses[:, 4:8])
        poses[:, 8] += 1
