"""The smoother beside GTSAM, on the reference recordings' outages: a table and a picture for docs/accuracy.md.

python -m benchmarks.smoothers REFERENCE
"""

from fusiond.cli import pin_blas

pin_blas()

import sys  # noqa: E402
from collections.abc import Callable  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402
from functools import cache, partial  # noqa: E402
from importlib import import_module  # noqa: E402
from pathlib import Path  # noqa: E402
from typing import Any  # noqa: E402

import numpy as np  # noqa: E402
import yaml  # noqa: E402

import fusiond  # noqa: E402
from benchmarks.factor_graph import FactorGraph, Noise  # noqa: E402
from fusiond.filter.rotation import Array  # noqa: E402
from fusiond_tools import plots  # noqa: E402

SHARED = ("imu", "gnss", "wheel")  # the sensors that both get
FIXED_WINGS = ("umn_thor_fixedwing",)
# Those on which the search for its noise ends within minutes.
CASES = ("car/rtk_outages", "car/vn100_outages", "uav/outages", "uav/fixed_wing_outages", "walk/campus_outages")
FACTOR = 3.0  # between one noise and the next that is tried
DELAY_STEP_S = 0.05
LEAST_GAIN = 0.99
Point = tuple[int, ...]


def descend(error: Callable[[Point], float], axes: int) -> float:
    """The least error that steps along one axis at a time lead to, in two rounds."""
    best: Point = (0,) * axes
    for axis in [*range(axes)] * 2:
        for step in (1, -1):
            while abs(best[axis] + step) < 5:
                tried = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                if not error(tried) < LEAST_GAIN * error(best):
                    break
                best = tried
    return error(best)


def compare(reference: Path, case: dict[str, Any]) -> tuple[float, ...]:
    """The error of the filter, of the smoother, of the smoother with GTSAM's sensors, and of GTSAM."""
    sys.path.append(str(reference / "bench"))
    scorer, columns = import_module("score"), import_module("recording").COLUMNS
    tables, truth, config = scorer.prepare(case, reference / "recordings", 1)
    judge = partial(getattr(scorer.metrics, case["metric"]), truth=truth, spans=case["spans"])

    def ours(names: list[str], smooth: bool) -> dict[str, Array]:
        given = {name: dict(zip(columns[name].split(","), tables[name].T, strict=True)) for name in names}
        rows = fusiond.estimate(given, config, smooth)
        return {name: rows[name] for name in rows.dtype.names or ()}

    shared = [name for name in tables if name in SHARED]
    whole = ours(list(tables), smooth=True)
    alike = whole if shared == list(tables) else ours(shared, smooth=True)
    vehicle = {"rover": "car", "uav": "multirotor"}.get(config["platform"], "")
    graph = FactorGraph(tables, config["gnss"], whole, "" if case["recording"] in FIXED_WINGS else vehicle)

    @cache
    def theirs(point: Point) -> float:
        noise = Noise(*(usual * FACTOR**power for usual, power in zip(Noise(), point[1:], strict=True)))
        return float(judge(graph.solve(noise, DELAY_STEP_S * point[0])))

    return judge(ours(list(tables), smooth=False)), judge(whole), judge(alike), descend(theirs, 1 + len(Noise()))


def plot(names: list[str], errors: Array) -> None:
    made, (axes,) = plots.figure(height=4.2)
    labels = ("the filter", "the smoother", "the smoother, with GTSAM's sensors", "GTSAM, tuned in hindsight")
    for column, label, marker in zip(errors.T, labels, "|o+D", strict=True):
        axes.semilogx(column, names, marker, markersize=8, fillstyle="none", markeredgewidth=1.5, label=label)
    axes.set_xticks(ticks := (0.5, 1, 2, 5, 10), [f"{tick:g}" for tick in ticks])
    axes.set(xlabel="worst error of an outage (m, RMS over the outages)")
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    Path("docs/images/smoothers.png").write_bytes(plots.png(made))


def main(reference: Path) -> None:
    cases = yaml.safe_load((reference / "bench" / "cases.yaml").read_text())
    names, rows = list(CASES), []
    with ProcessPoolExecutor() as pool:
        for name, row in zip(names, pool.map(partial(compare, reference), map(cases.get, names)), strict=True):
            rows.append(row)
            print(f"| {name} | {' | '.join(f'{each:.3g}' for each in row)} |", flush=True)
    print(f"| Geometric mean | {' | '.join(f'{each:.3g}' for each in np.exp(np.log(rows).mean(axis=0)))} |")
    plot(names, np.array(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
