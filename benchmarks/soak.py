"""`make soak`: `fusiond replay` over ten hours and 500 km with random faults. It needs 3 GB of temporary disk."""

import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.speed import cpu_seconds, megabytes
from fusiond_tools.attitudes import angle_between
from fusiond_tools.dataset import metres_between
from fusiond_tools.sim import Scenario, load_scenario, sensors
from fusiond_tools.trace import ELLIPSE_99, rms

HOURS = 10
LAP = [
    {"seconds": 120, "speed": 17}, {"seconds": 15, "speed": 9, "turn_rate": 0.07}, {"seconds": 60, "speed": 17},
    {"seconds": 15, "speed": 9, "turn_rate": -0.07}, {"seconds": 70, "speed": 17}, {"seconds": 20},
]  # fmt: skip
FAULTS = [  # sensor, kind, longest duration, size
    ("gnss", "outage", 60, 0), ("gnss", "offset", 15, [25, -10, 0]), ("mag", "offset", 30, [0.2, 0.1, 0]),
    ("vslam", "new_map", 10, 1), ("wheel", "scale", 4, 1.5), ("imu", "outage", 2, 0), ("baro", "offset", 5, 100),
]  # fmt: skip


def drive() -> Scenario:
    rng, faults = np.random.default_rng(1), []
    for start in np.cumsum(rng.uniform(30, 150, HOURS * 40)).tolist():
        sensor, kind, longest, size = FAULTS[rng.integers(len(FAULTS))]
        faults.append(
            {"sensor": sensor, "kind": kind, "start": start, "end": start + rng.uniform(0.2, 1) * longest, "size": size}
        )
    return load_scenario({"path": LAP, "repeat": HOURS * 12, "imu": {"gyro_bias_walk": 1e-5}, "faults": faults})


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        dataset = sensors.generate(drive())
        truth = dataset.tables.pop("truth")
        dataset.write(Path(scratch, "drive"))
        command = [sys.executable, "-m", "fusiond", "replay", f"{scratch}/drive", "--out", "/dev/stdout"]
        print("hour  km out  CPU s     MB  RMS m  worst m  attitude deg  in ellipse  resets")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as replay:
            assert replay.stdout
            names, cpu = replay.stdout.readline().strip().split(","), 0.0
            for hour in range(1, HOURS + 1):
                lines = list(islice(replay.stdout, 0, 355_000, 50))
                before, cpu, memory = cpu, cpu_seconds(replay.pid), megabytes(replay.pid)
                rows = np.genfromtxt(lines, delimiter=",")
                rows = rows[rows[:, 0] > 30]
                true = truth[np.round(rows[:, 0] * 100).astype(int)]
                error = metres_between(rows[:, 1:4], true[:, 1:4])[:, :2]
                distance, sigma = np.hypot(*error.T), rows[:, names.index("sigma_north") :][:, :2]
                print(
                    f"{hour:4}{np.hypot(*rows[-1, 4:6]) / 1e3:8.0f}{cpu - before:7.1f}{memory:7.1f}{rms(distance):7.2f}{np.nanmax(distance):9.1f}"
                    f"{np.degrees(rms(angle_between(rows[:, 10:14], true[:, 4:]))):14.2f}"
                    f"{np.mean(((error / sigma) ** 2).sum(axis=1) < ELLIPSE_99):12.1%}{rows[-1, names.index('resets')]:8.0f}",
                    flush=True,
                )
            replay.stdout.read()


if __name__ == "__main__":
    main()
