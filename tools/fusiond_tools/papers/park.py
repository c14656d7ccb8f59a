"""Inoue, Guizilini, Terra and Ramos: a walk round a park, on which the SLAM starts late, drifts, and closes its loop."""

from itertools import groupby

import numpy as np

from fusiond.filter.estimators.mjls import Mjls
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.dataset import Dataset, metres_between
from fusiond_tools.papers.experiment import Outcome, run
from fusiond_tools.plots import draw_modes, figure, thin
from fusiond_tools.sim import Scenario, load_scenario, sensors
from fusiond_tools.trace import Trace, rms

TRACKING_S, DRIFT_S, LOOP_CLOSURE_S = 70.0, 205.0, 295.0  # the paper's modes change at 70, 160, 230 and 295 s
LASTING_S = 5.0  # a briefer mode is one of the paper's "small jumps"


class AlwaysFuse(Mjls):
    def uses(self, source: str) -> bool:
        return True


def scenario(seed: int, imu_rate: float) -> Scenario:
    return load_scenario({
        "platform": "handheld",
        "seed": seed,
        "imu": {"rate": imu_rate},
        "gnss": {"sigma": 2.0, "correlation_time": 30},
        "vslam": {"scale_drift": 0.001},
        "path": [{"seconds": 34, "speed": 1.4}, {"seconds": 11, "speed": 1.4, "turn_rate": 0.143}],
        "repeat": 8,
        "faults": [
            {"sensor": "vslam", "kind": "new_map", "end": TRACKING_S},
            {"sensor": "vslam", "kind": "drift", "start": DRIFT_S, "end": LOOP_CLOSURE_S, "size": [0.12, 0, 0]},
        ],
    })  # fmt: skip


def lasting_modes(trace: Trace) -> list[str]:
    return [mode for mode, _ in groupby(mode for start, end, mode in trace.modes() if end - start > LASTING_S)]


def _alone(walk: Scenario, dataset: Dataset) -> dict[str, tuple[Array, Array]]:
    """Times and errors of each sensor by itself. The SLAM is granted its true first pose and scale."""
    truth, fixes, poses = (
        dataset.tables["truth"],
        dataset.tables["gnss"],
        dataset.tables["vslam"][~dataset.lost["vslam"]],
    )
    measured = fixes[:, 0] - walk.gnss.latency
    gps = metres_between(fixes[:, 1:4], attitudes.interpolate(measured, truth[:, 0], truth[:, 1:4]))
    places = attitudes.interpolate(poses[:, 0], truth[:, 0], truth[:, 1:4])
    first = attitudes.multiply(
        attitudes.interpolate_attitude(poses[0, 0], truth[:, 0], truth[:, 4:]), walk.vslam.rotation
    )
    slam = attitudes.rotate(first, poses[:, 1:4]) * walk.vslam.scale - metres_between(places, places[0])
    return {"GPS alone": (measured, np.hypot(*gps[:, :2].T)), "SLAM alone": (poses[:, 0], np.hypot(*slam[:, :2].T))}


def reproduce(quick: bool) -> Outcome:
    runs = []
    for seed in (1,) if quick else range(1, 6):
        walk = scenario(seed, 25 if quick else 100)
        dataset = sensors.generate(walk)
        traces = {
            "always fusing": run(walk, dataset, "mjls", AlwaysFuse),
            "mjls": run(walk, dataset, "mjls"),
            "robust": run(walk, dataset, "robust"),
        }
        errors = {name: (trace.t, trace.horizontal_error(dataset.tables["truth"])) for name, trace in traces.items()}
        runs.append((traces["mjls"], _alone(walk, dataset) | errors))
    made, (upper, lower) = figure(2, height=2.6, same_x=True)
    trace, errors = runs[0]
    for name, (t, error) in errors.items():
        upper.plot(thin(t), thin(error), linewidth=1, label=name)
    upper.set(ylabel="horizontal error (m)", title="The park walk")
    upper.legend()
    draw_modes(lower, trace)
    figures = {
        f"{name}, horizontal RMS (m)": float(
            np.mean([rms(each[name][1][each[name][0] > TRACKING_S]) for _, each in runs])
        )
        for name in errors
    }
    return Outcome(
        "mjls: the park walk", figures, ["modes: " + " > ".join(lasting_modes(trace)) for trace, _ in runs], made
    )
