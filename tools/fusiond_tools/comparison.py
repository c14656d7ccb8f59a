"""An estimate against a truth or a reference: its errors, its time offset, and how often its bounds held."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fusiond.errors import InputError
from fusiond.files import read_lines
from fusiond.filter import rotation
from fusiond.filter.alignment.hand_eye import wahba
from fusiond.filter.rotation import Array
from fusiond.storage.folder import find
from fusiond_tools import attitudes
from fusiond_tools.dataset import columns, metres_between, read_table
from fusiond_tools.trace import ELLIPSE_99, rms

LONGEST_STEP_S = 0.5  # the estimate is not interpolated across more
OFFSETS_S = np.arange(-1.0, 1.001, 0.02)
MOST_SEARCHED = 3000  # of the reference's rows, for the offset
CLEAR_GAIN = 0.97  # an offset that lessens the error by less is not shown by the data
PLACE, LOCAL, ATTITUDE = "lat lon alt", "north east down", "qw qx qy qz"

Columns = dict[str, Array]


def _tum(path: Path) -> Columns | None:
    rows: list[list[float]] = []
    for number, line in enumerate(read_lines(path), 1):
        if (
            (cells := line.partition("#")[0].split())
            and not rows
            and (len(cells) != 8 or "," in line or cells[0].isalpha())
        ):
            return None
        try:
            rows += [[float(each) for each in cells]] * bool(cells)
        except ValueError:
            cells = [""]
        if len(cells) not in (0, 8):
            raise InputError(f"{path}, line {number}: a TUM line is eight numbers: t x y z qx qy qz qw")
    return dict(zip(["t", *LOCAL.split(), "qx", "qy", "qz", "qw"], np.array(rows).T, strict=True)) if rows else None


def read(path: Path) -> Columns:
    """A TUM file, a table with any of replay's columns, or a folder with a truth.csv or a reference.csv."""
    if path.is_dir():
        if not (found := find(path, "truth") or find(path, "reference")):
            raise InputError(f"{path} has no truth.csv or reference.csv")
        path = found
    table = _tum(path) or dict(zip(columns("track"), read_table(path, "track").T, strict=True))
    rows = np.unique(table["t"], return_index=True)[1]
    if len(rows) < 2:
        raise InputError(f"{path} has fewer than two rows")
    return {name: values[rows] for name, values in table.items() if np.isfinite(values).any()}


def _at(table: Columns, names: str, t: Array) -> Array:
    """NaN where the table has none of these near."""
    values = np.column_stack([table.get(name, np.nan * table["t"]) for name in names.split()])
    known = np.isfinite(values[:, :2]).all(axis=1)
    when, values = table["t"][known], values[known]
    if len(when) < 2:
        return np.full((len(t), values.shape[1]), np.nan)
    if names == PLACE:
        values[:, 1] = np.unwrap(values[:, 1], period=360)
    found = (attitudes.interpolate_attitude if names == ATTITUDE else attitudes.interpolate)(t, when, values)
    after = when.searchsorted(t).clip(1, len(when) - 1)
    longest = max(LONGEST_STEP_S, 2.5 * float(np.median(np.diff(when))))
    found[(t < when[0]) | (t > when[-1]) | ((when[after] - when[after - 1] > longest) & (when[after] != t))] = np.nan
    return found


class Errors(NamedTuple):
    position: Array  # north, east and down; or for TUM, along the reference's axes
    turn: Array  # quaternions, in the world


def _errors(estimate: Columns, reference: Columns, t: Array, offset: float, align: str) -> Errors:
    ours, theirs = _at(estimate, ATTITUDE, t + offset), _at(reference, ATTITUDE, t)
    if "lat" in estimate and "lat" in reference:
        centre = np.nanmedian(_at(reference, PLACE, reference["t"])[:, :2], axis=0)
        a, b = (
            metres_between(each, np.array((*centre, 0.0)))
            for each in (_at(estimate, PLACE, t + offset), _at(reference, PLACE, t))
        )
    else:
        a, b = _local(estimate, t + offset), _local(reference, t)
    if align != "none" and (both := np.isfinite(a + b).all(axis=1)).sum() > 2:
        a, b = a - a[both].mean(axis=0), b - b[both].mean(axis=0)
        profile = b[both].T @ a[both]
        yaw = rotation.from_euler(0, 0, float(np.arctan2(profile[1, 0] - profile[0, 1], profile[0, 0] + profile[1, 1])))
        fit = rotation.from_matrix(wahba(profile)) if align == "rigid" else yaw
        a, ours = attitudes.rotate(fit, a), attitudes.multiply(fit, ours)
    return Errors(a - b, attitudes.multiply(ours, attitudes.inverse(theirs)))


def _local(table: Columns, t: Array) -> Array:
    if "north" in table or "lat" not in table:
        return _at(table, LOCAL, t)
    return metres_between(_at(table, PLACE, t), np.nanmedian(_at(table, PLACE, table["t"]), axis=0))


def _time_offset(estimate: Columns, reference: Columns, align: str) -> float | None:
    """By how much the estimate's stamps are later than the reference's, if the motion shows it."""
    t = reference["t"][:: len(reference["t"]) // MOST_SEARCHED + 1]
    found = [_errors(estimate, reference, t, offset, align) for offset in OFFSETS_S]
    squares = np.array([np.sum(each.position[:, :2] ** 2, axis=1) for each in found])
    if not np.isfinite(squares).any():
        squares = np.array([np.sum(each.turn[:, 1:] ** 2, axis=1) for each in found])
    if not (common := np.isfinite(squares).all(axis=0)).any():
        return None
    costs = squares[:, common].mean(axis=1)
    if not 0 < (best := int(costs.argmin())) < len(costs) - 1 or costs[best] > CLEAR_GAIN * min(costs[0], costs[-1]):
        return None
    early, middle, late = costs[best - 1 : best + 2]
    return float(OFFSETS_S[best] + np.diff(OFFSETS_S)[0] * (early - late) / (2 * (early + late - 2 * middle)))


def _figures(errors: Array) -> dict[str, float] | None:
    known = abs(errors[np.isfinite(errors)])
    if not len(known):
        return None
    return {
        "rms": rms(known),
        "median": float(np.median(known)),
        "p95": float(np.percentile(known, 95)),
        "max": float(known.max()),
    }


def _share(errors: Array, bounds: Array) -> float | None:
    known = np.isfinite(errors + bounds)
    return float(np.mean(abs(errors[known]) <= bounds[known])) if known.any() else None


def _on_one_clock(estimate: Columns, reference: Columns) -> tuple[Columns, Columns]:
    def by_utc(table: Columns) -> Columns:
        return table | {"t": table["t"] + np.nanmedian(table["utc"] - table["t"])} if "utc" in table else table

    for a, b in ((estimate, reference), (by_utc(estimate), by_utc(reference))):
        if a["t"][0] < b["t"][-1] and b["t"][0] < a["t"][-1]:
            return a, b
    spans = (f"{each['t'][0]:.12g} to {each['t'][-1]:.12g}" for each in (estimate, reference))
    raise InputError(f"the estimate runs from t = {next(spans)}, and the reference from {next(spans)}; give --offset")


def compare(estimate: Columns, reference: Columns, align: str | None, offset: float) -> dict[str, Any]:
    """Metres, degrees and seconds. What the estimate calls invalid is left out, and its share is given."""
    estimate, reference = _on_one_clock(estimate | {"t": estimate["t"] - offset}, reference)
    align = align or ("none" if "lat" in estimate and "lat" in reference else "rigid")
    t = reference["t"][(reference["t"] >= estimate["t"][0]) & (reference["t"] <= estimate["t"][-1])]
    position, turn = _errors(estimate, reference, t, 0.0, align)
    w, x, y, z = turn.T
    errors = {
        "horizontal": np.hypot(*position[:, :2].T),
        "vertical": position[:, 2],
        "heading": np.degrees(2 * np.arctan2(abs(z), abs(w))),
        "tilt": np.degrees(2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))),
    }
    if not any(np.isfinite(each).any() for each in errors.values()):
        raise InputError("the two have neither a position nor an attitude at any one time")
    valid, inside = {}, {}
    for name, flag in (("horizontal", "valid_position"), ("vertical", "valid_height"), ("heading", "valid_heading")):
        if flag in estimate:
            held = _at(estimate, flag, t)[:, 0] == 1
            valid[name], errors[name] = float(held.mean()), np.where(held, errors[name], np.nan)
        level = _at(estimate, f"protection_{name}", t)[:, 0]
        inside[name] = _share(errors[name], np.degrees(level) if name == "heading" else level)
    sigmas = _at(estimate, "sigma_north sigma_east", t)
    nees = np.sum((position[:, :2] / sigmas) ** 2, axis=1) + 0 * errors["horizontal"]
    return {
        "seconds": float(np.ptp(t)),
        "rows": len(t),
        "alignment": align,
        "time_offset": _time_offset(estimate, reference, align),
        "errors": {name: _figures(each) for name, each in errors.items()},
        "valid": valid,
        "inside_protection": inside,
        "inside_ellipse": _share(nees, np.full(len(t), ELLIPSE_99)),
    }
