"""Santana, Borges and Ishihara: a helix, with the magnetometer faulty at random for a third of the time."""

import numpy as np

from fusiond.filter.estimators.hdff import Hdff
from fusiond_tools.dataset import Dataset
from fusiond_tools.papers.experiment import Outcome, run
from fusiond_tools.plots import figure, thin
from fusiond_tools.sim import load_scenario, sensors

TRUE_TRANSITIONS = ((0.95, 0.05), (0.10, 0.90))  # a step, at 10 Hz: faulty a third of the time
FAULTS_FROM_S = 20.0
STRAY_SIGMA = 0.3  # gauss


class PlainEkf(Hdff):
    """The healthy mode alone."""

    def _fault_probability(self, log_odds: float) -> float:
        return 0.0


def _add_faults(dataset: Dataset) -> None:
    """Half of the spells are a loose plug, which reads zero, and half are interference."""
    rng, faulty, stray = np.random.default_rng(1), False, None
    for row in dataset.tables["mag"]:
        if not faulty:
            stray = rng.normal(0, STRAY_SIGMA, 3) if rng.random() < 0.5 else None
        faulty = bool(row[0] > FAULTS_FROM_S and rng.random() < TRUE_TRANSITIONS[faulty][1])
        if faulty:
            row[1:] = 0.0 if stray is None else stray + rng.normal(0, STRAY_SIGMA / 3, 3)


def reproduce(quick: bool) -> Outcome:
    rate = 20 if quick else 100
    helix = load_scenario({
        "platform": "uav",
        "imu": {"rate": rate},
        "gnss": {"kind": "ublox8", "rate": 5},
        "vslam": {"enabled": False},
        "path": [{"seconds": 5}, {"seconds": 295 if quick else 595, "speed": 5, "turn_rate": 0.15, "climb": 0.5}],
    })  # fmt: skip
    tables = sensors.generate(helix).tables
    dataset = Dataset(tables | {"mag": tables["mag"][:: rate // 10].copy()})
    traces = {"EKF, no faults": run(helix, dataset, "hdff", PlainEkf)}
    _add_faults(dataset)
    traces |= {
        "EKF": run(helix, dataset, "hdff", PlainEkf),
        "hdff": run(helix, dataset, "hdff"),
        "robust": run(helix, dataset, "robust"),
    }
    made, (upper, lower) = figure(2, height=2.6, same_x=True)
    figures = {}
    for name, trace in traces.items():
        error = np.degrees(np.linalg.norm(trace.attitude_error(tables["truth"]), axis=1))
        figures[f"{name}, worst attitude error (deg)"] = float(np.nanmax(error[trace.between(FAULTS_FROM_S)]))
        upper.semilogy(thin(trace.t), thin(error), linewidth=1, label=name)
    upper.set(ylabel="attitude error (deg)", title="The helix", ylim=(0.02, 400))
    upper.legend(ncols=4, loc="upper center")
    reports = [health for health in traces["hdff"].health if health.transitions]
    for row, name in enumerate(("healthy to faulty", "faulty to healthy")):
        learned, true = [health.transitions["mag"][row][1 - row] for health in reports], TRUE_TRANSITIONS[row][1 - row]
        (line,) = lower.plot([health.t for health in reports], learned, label=f"{name} (dashed: true)")
        lower.axhline(true, linestyle="--", color=line.get_color(), linewidth=1)
        figures[f"learned {name} (true {true:g})"] = learned[-1]
    lower.set(xlabel="time (s)", ylabel="transition probability")
    lower.legend()
    return Outcome("hdff: the helix", figures, [], made)
