"""An estimate against a truth or a reference: its errors, its time offset, and how often its bounds held."""

from collections.abc import Callable
from functools import partial
from itertools import permutations, product
from math import radians
from typing import Any, NamedTuple

import numpy as np

from fusiond.errors import InputError
from fusiond.filter import rotation
from fusiond.filter.models.hand_eye import wahba
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import Quaternion
from fusiond_tools import attitudes
from fusiond_tools.dataset import metres_between
from fusiond_tools.trace import ELLIPSE_99, rms
from fusiond_tools.track_files import Columns

LONGEST_STEP_S = 0.5  # the estimate is not interpolated across more
OFFSETS_S = np.arange(-1.0, 1.001, 0.02)
MOST_SEARCHED = 3000  # of the reference's rows, for the offset
CLEAR_GAIN = 0.97  # an offset that lessens the error by less is not shown by the data
FEWEST_FITTED = 3  # positions
UPRIGHT_SHARE = (
    1e-6  # of the track's spread: a pull to the vertical, which decides only the roll about a straight track
)
OTHER_AXES_ANGLE = radians(20)  # attitudes that differ by more for half the run may be of bodies with other axes,
OTHER_AXES_GAIN = 3.0  # and are, if other axes bring them this many times nearer
PLACE, LOCAL, ATTITUDE = "lat lon alt", "north east down", "qw qx qy qz"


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
    ours: Array  # the estimate's attitudes, in the reference's world
    theirs: Array
    fitted: str  # which can be less than was asked for

    @property
    def turn(self) -> Array:
        """Quaternions, in the world."""
        return attitudes.multiply(self.ours, attitudes.inverse(self.theirs))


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
    level, whole = np.isfinite(a + b)[:, :2].all(axis=1), np.isfinite(a + b).all(axis=1)
    if align == "none" or level.sum() < FEWEST_FITTED:
        return Errors(a - b, ours, theirs, "none")
    flat = whole.sum() < FEWEST_FITTED  # with no heights, only a turn about the vertical can be fitted
    rows, align = (level, "yaw") if flat else (whole, align)
    unknown_height = np.where(np.isfinite(a + b)[:, 2:] & (not flat), 0.0, (0.0, 0.0, np.nan))
    a[:, 2], b[:, 2] = np.nan_to_num(a[:, 2]), np.nan_to_num(b[:, 2])
    a, b = a - a[rows].mean(axis=0), b - b[rows].mean(axis=0)
    profile = b[rows].T @ a[rows]
    profile[2, 2] += UPRIGHT_SHARE * np.linalg.norm(profile)
    yaw = rotation.from_euler(0, 0, float(np.arctan2(profile[1, 0] - profile[0, 1], profile[0, 0] + profile[1, 1])))
    fit = rotation.from_matrix(wahba(profile)) if align == "rigid" else yaw
    return Errors(attitudes.rotate(fit, a) - b + unknown_height, attitudes.multiply(fit, ours), theirs, align)


def _in_our_axes(reference: Columns, found: Errors, notes: list[str]) -> Columns:
    """With its attitudes turned, if they are plainly of a body whose axes lie otherwise, as a ROS robot's do."""
    known = np.isfinite(found.ours + found.theirs).all(axis=1)
    if not known.any():
        return reference
    ours, theirs = (each[known][:: known.sum() // MOST_SEARCHED + 1] for each in (found.ours, found.theirs))
    ways: dict[str, Callable[[Array], Array]] = {"it is in ROS's axes, east-north-up and forward-left-up": _from_ros}
    for order, signs in product(permutations(rotation.IDENTITY), product((1, -1), repeat=3)):
        matrix = np.multiply(order, signs)
        if np.linalg.det(matrix) > 0 and matrix[2, 2] < 1:  # a turn about the vertical is an error of the heading
            turn = rotation.from_matrix(matrix)
            ways[f"its body's axes are turned from ours by {rotation.in_degrees(turn)}"] = partial(_turned, turn)
    apart = {words: np.median(attitudes.angle_between(ours, way(theirs))) for words, way in ways.items()}
    best = min(apart, key=apart.__getitem__)
    if np.median(attitudes.angle_between(ours, theirs)) < max(OTHER_AXES_ANGLE, OTHER_AXES_GAIN * apart[best]):
        return reference
    notes.append(f"The reference's attitude fits only if {best}. That is taken out.")
    turned = ways[best](np.column_stack([reference[name] for name in ATTITUDE.split()]))
    return reference | dict(zip(ATTITUDE.split(), turned.T, strict=True))


def _from_ros(attitude: Array) -> Array:
    return np.column_stack(rotation.in_ros_axes(tuple(attitude.T)))  # which is its own inverse


def _turned(body: Quaternion, attitude: Array) -> Array:
    return attitudes.multiply(attitude, rotation.inverse(body))


def _in_one_datum(estimate: Columns, reference: Columns, notes: list[str]) -> tuple[Columns, Columns]:
    def with_alt(table: Columns, name: str) -> Columns:
        return table | {"alt": table.get(name, np.nan * table["t"])}

    tables = estimate, reference
    if all("ellipsoid_height" in each for each in tables):
        return with_alt(estimate, "ellipsoid_height"), with_alt(reference, "ellipsoid_height")
    for one, other in permutations(tables):
        if "ellipsoid_height" in one and "alt" in other:
            knows_no_sea = (one["ellipsoid_height"] == one.get("alt")).any() and "sea_level_height" in other
            if knows_no_sea or "alt" not in one:
                notes.append(
                    "One has heights above the ellipsoid and the other above the sea, so they are not compared."
                )
                return with_alt(estimate, ""), with_alt(reference, "")
    return tables


def _local(table: Columns, t: Array) -> Array:
    if "north" in table or "lat" not in table:
        return _at(table, LOCAL, t)
    return metres_between(_at(table, PLACE, t), np.array((np.nanmedian(table["lat"]), np.nanmedian(table["lon"]), 0.0)))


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


def _on_one_clock(estimate: Columns, reference: Columns, offset: float) -> tuple[Columns, Columns]:
    def by_utc(table: Columns) -> Columns:
        return table | {"t": table["t"] + np.nanmedian(table["utc"] - table["t"])} if "utc" in table else table

    for a, b in ((estimate, reference), (by_utc(estimate), by_utc(reference))):
        if a["t"][0] - offset < b["t"][-1] and b["t"][0] < a["t"][-1] - offset:
            return a | {"t": a["t"] - offset}, b
    spans = (f"{each['t'][0]:.12g} to {each['t'][-1]:.12g}" for each in (estimate, reference))
    raise InputError(f"the estimate runs from t = {next(spans)}, and the reference from {next(spans)}; give --offset")


def compare(
    estimate: Columns, reference: Columns, align: str | None, offset: float, notes: list[str]
) -> dict[str, Any]:
    """Metres, degrees and seconds. What the estimate calls invalid is left out, and its share is given."""
    estimate, reference = _in_one_datum(*_on_one_clock(estimate, reference, offset), notes)
    align = align or ("none" if "lat" in estimate and "lat" in reference else "rigid")
    t = reference["t"][(reference["t"] >= estimate["t"][0]) & (reference["t"] <= estimate["t"][-1])]
    reference = _in_our_axes(reference, _errors(estimate, reference, t, 0.0, align), notes)
    found = _errors(estimate, reference, t, 0.0, align)
    position, (w, x, y, z) = found.position, found.turn.T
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
        "alignment": found.fitted,
        "time_offset": _time_offset(estimate, reference, align),
        "errors": {name: _figures(each) for name, each in errors.items()},
        "valid": valid,
        "inside_protection": inside,
        "inside_ellipse": _share(nees, np.full(len(t), ELLIPSE_99)),
        "notes": notes,
    }
