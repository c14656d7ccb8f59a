"""Ben Afia, Escher, Macabiau and Roche: a car that gains one sensor at a time, and then loses GNSS for 250 s."""

import numpy as np
from msgspec.structs import replace

from fusiond_tools import attitudes
from fusiond_tools.dataset import metres_between
from fusiond_tools.papers.experiment import Outcome, run
from fusiond_tools.plots import figure, thin
from fusiond_tools.sim import Fault, Scenario, load_scenario, sensors
from fusiond_tools.trace import Trace, rms

MOVES_AT_S = 100.0  # the paper's car also stands for minutes, which fixes the origin that its map shares
OUTAGE = Fault("gnss", "outage", 210.0, 460.0)
REAL_SLAM_DRIFT = {"scale_drift": 0.005, "rotation_drift": 3e-4}  # about ORB-SLAM2's, with no loop to close
MULTIPATH_M = 15.0  # an axis; the paper's receiver is off by 32 m (one sigma) on its drive
SCALE = 4.0
SETTLED = 0.05  # of the true scale
RUNGS = {"INS": ("wheel", "vslam"), "INS + wheel": ("vslam",), "INS + wheel + vision": ()}


def scenario(seed: int, quick: bool) -> Scenario:
    """The paper's rates and vision noise, and a low-cost gyro. As in the paper, GPS is at its worst on the move."""
    offsets = np.random.default_rng(seed).normal(0, MULTIPATH_M, (9, 3)).tolist()
    starts = (MOVES_AT_S + 20 + 40 * k for k in range(len(offsets)))
    multipath = [
        {"sensor": "gnss", "kind": "offset", "start": t, "end": t + 10, "size": size}
        for t, size in zip(starts, offsets, strict=True)
    ]
    lap = [
        {"seconds": 25, "speed": 8}, {"seconds": 10, "speed": 5, "turn_rate": 0.16},
        {"seconds": 15, "speed": 9}, {"seconds": 10, "speed": 4, "turn_rate": -0.08},
    ]  # fmt: skip
    return load_scenario({
        "seed": seed,
        "imu": {"rate": 25 if quick else 100, "gyro_noise": 0.003 if quick else 0.006, "gyro_bias_walk": 5e-5, "gyro_scale": [0.002, -0.002, 0.003]},
        "mag": {"enabled": False},
        "baro": {"enabled": False},
        "gnss": {"rate": 1, "sigma": 2.5, "correlation_time": 10, "noise": 1.0, "velocity_noise": 0.3, "lever_arm": [-0.5, 0, -1]},
        "vslam": {"rate": 5 if quick else 25, "scale": SCALE, "scale_drift": 0.0003, "rotation_drift": 5e-5, "noise": 2.0, "attitude_noise": 0.0175, "lever_arm": [1, 0, -1]},
        "wheel": {"rate": 10, "lever_arm": [-1, 0, 0.5]},
        "path": [{"seconds": MOVES_AT_S}, *lap * 6],
        "faults": multipath,
    })  # fmt: skip


def _scales(trace: Trace) -> np.ndarray:
    return np.array([(health.t, health.scales.get("vslam", [np.nan])[0]) for health in trace.health])


def reproduce(quick: bool) -> Outcome:
    made, (first, second, third) = figure(3, height=2.2, same_x=True)
    results: dict[str, list[float]] = {}
    for seed in (1,) if quick else range(1, 6):
        drive = scenario(seed, quick)
        outage = replace(drive, faults=(*drive.faults, OUTAGE))
        dataset, cut = sensors.generate(drive), sensors.generate(outage)
        truth, fixes = dataset.tables["truth"], dataset.tables["gnss"]
        antenna = attitudes.rotate(
            attitudes.interpolate_attitude(fixes[:, 0], truth[:, 0], truth[:, 4:]), drive.gnss.lever_arm
        )
        gps = (
            metres_between(
                fixes[:, 1:4], attitudes.interpolate(fixes[:, 0] - drive.gnss.latency, truth[:, 0], truth[:, 1:4])
            )
            - antenna
        )
        errors = {"GPS": (fixes[:, 0], np.hypot(*gps[:, :2].T))}
        drifts = {}
        for name, without in RUNGS.items():
            trace, blind = (run(drive, each, "ekf26", without=without) for each in (dataset, cut))
            errors[f"GPS + {name}"], drifts[name] = (
                (trace.t, trace.horizontal_error(truth)),
                (blind.t, blind.horizontal_error(truth)),
            )
        blind = run(drive, sensors.generate(replace(outage, vslam=replace(drive.vslam, **REAL_SLAM_DRIFT))), "ekf26")
        drifts["the same, drifting SLAM"] = blind.t, blind.horizontal_error(truth)
        scales = _scales(trace)
        unsettled = scales[~(np.abs(scales[:, 1] / SCALE - 1) < SETTLED), 0]
        measured = {f"{name}, horizontal RMS (m)": rms(error[t > MOVES_AT_S]) for name, (t, error) in errors.items()}
        measured[f"scale within {SETTLED:.0%} for good, after moving (s)"] = unsettled[-1] + 1 - MOVES_AT_S
        measured |= {
            f"{name}, worst in 250 s without GNSS (m)": np.nanmax(error[(t > OUTAGE.start) & (t < OUTAGE.end)])
            for name, (t, error) in drifts.items()
        }
        for name, value in measured.items():
            results.setdefault(name, []).append(float(value))
        if seed == 1:
            for axes, curves in ((first, errors), (third, drifts)):
                for colour, (name, (t, error)) in enumerate(curves.items(), int(curves is drifts)):
                    axes.plot(thin(t), thin(error), linewidth=1, label=name, color=f"C{colour}")
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            second.plot(*scales.T, color="C3")
    first.set(ylabel="error (m)", title="The ladder")
    second.axhspan(SCALE * (1 - SETTLED), SCALE * (1 + SETTLED), alpha=0.15)
    second.set_ylabel("vision scale")
    third.set(ylabel="error, GNSS cut (m)", yscale="log", xlabel="time (s)", ylim=(0.5, None))
    return Outcome("ekf26: the ladder", {name: float(np.mean(values)) for name, values in results.items()}, [], made)
