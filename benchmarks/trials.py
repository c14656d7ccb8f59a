"""The random trials of docs/accuracy.md, with how often the protection levels fail in them.

python -m benchmarks.trials REFERENCE FIRST_SEED LAST_SEED
"""

import sys
import tempfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from fusiond_tools.trace import rms

HEALTHY = ("car/any_start", "car/bare_fixes", "car/cheap_imu", "car/camera", "robot/real", "robot/consumer",
           "robot/bare_fixes", "robot/rtk", "robot/rtk_wheel", "uav/any_start", "uav/no_compass")  # fmt: skip
LEVELS = {"position": "horizontal", "height": "vertical", "heading": "heading"}


class Outcome(NamedTuple):
    label: str
    verdicts: dict[str, str]
    false: float  # the share of the time for which anything valid was false
    exceeded: list[float]  # likewise, for which each valid quantity lay beyond its level
    width: float  # the median horizontal level over the RMS error


def run(reference: Path, plan: dict[str, Any], job: tuple[str, int]) -> Outcome:
    """The scorer makes the trial and judges it. The levels get the same allowances as its verdicts."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(reference / "bench"))
    trials, verdicts = import_module("trials"), import_module("verdicts")
    (name, seed), data = job, reference / "recordings"
    with tempfile.TemporaryDirectory() as scratch:
        options = Namespace(data=data, keep=Path(scratch), fusiond=f"{sys.executable} -m fusiond")
        label, found, false = trials.trial(plan, options, job)
        estimate = trials.read_estimate(Path(scratch, name, str(seed), "estimate.csv"))
    recording, _, facts, _ = trials.prepare(plan, name, seed, data)
    ours, truth = verdicts._at_truth(estimate, recording["truth"])
    errors, kind = verdicts._errors(ours, truth), plan["kinds"][name]
    metres = facts["slack"][0] + kind.get("slack_m", 0)
    exceeded = []
    for (quantity, level), slack in zip(LEVELS.items(), (metres, 2 * metres, facts["slack"][1]), strict=True):
        error, _, valid = errors[quantity]
        bound = ours[f"protection_{level}"]
        if quantity == "heading":
            bound, valid = np.degrees(bound), valid & (truth[:, 0] > truth[0, 0] + kind.get("grace", 0))
        exceeded.append(float(np.mean(valid & (error - slack > bound))))
    width = float(np.nanmedian(ours["protection_horizontal"])) / rms(errors["position"][0])
    return Outcome(label, found, false, exceeded, width)


def main(reference: Path, first: int, last: int) -> None:
    plan = yaml.safe_load((reference / "bench" / "trials.yaml").read_text())
    jobs = [(name, seed) for name in plan["kinds"] for seed in range(first, last + 1)]
    outcomes = []
    with ProcessPoolExecutor() as pool:
        for (name, seed), each in zip(jobs, pool.map(partial(run, reference, plan), jobs), strict=True):
            outcomes.append(each)
            if each.verdicts or max(each.exceeded) > 0.01:
                beyond = ", ".join(f"{share:.0%}" for share in each.exceeded)
                print(f"{name} seed {seed} ({each.label}): {each.verdicts or 'sound'}; beyond {beyond}", flush=True)
    sound = sum(not each.verdicts for each in outcomes)
    print(f"{sound} of {len(jobs)} sound; valid but false {np.mean([each.false for each in outcomes]):.2%} of the time")
    for level, share in zip(LEVELS.values(), np.mean([each.exceeded for each in outcomes], axis=0), strict=True):
        print(f"beyond the {level} level {share:.3%} of the time")
    widths = [each.width for (name, _), each in zip(jobs, outcomes, strict=True) if name in HEALTHY]
    print(f"with healthy sensors, the horizontal level is {np.median(widths):.1f} times the RMS error")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]), int(sys.argv[3]))
