"""`make bench`: latency, CPU, memory and start-up, each beside its yardstick in one run. Linux only."""

import gc
import json
import resource
import subprocess
import sys
import tempfile
import time
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fusiond import config
from fusiond.client import Health, State, Subscriber
from fusiond.filter import rotation
from fusiond.filter.rotation import Array
from fusiond.loop import FilterLoop
from fusiond_drivers.samples import Sample
from fusiond_tools.dataset import Dataset
from fusiond_tools.sim import Bench, load_scenario, sensors
from fusiond_tools.sim.facts import settings_for

ROUNDS, ROUND_S, SETTLE_S, HEADROOM_S = 2, 20, 10, 30
LAP = [{"seconds": 10, "speed": 8}, {"seconds": 10, "speed": 4, "turn_rate": 0.3}]
FAULTS = [
    ("mag", "offset", [0.2, 0.1, 0]),
    ("gnss", "offset", [25, -10, 0]),
    ("wheel", "scale", 1.5),
    ("gnss", "drift", [1, 1, 0]),
]
TROUBLED = {
    "path": LAP,
    "repeat": 8,
    "faults": [
        {"sensor": sensor, "kind": kind, "start": ROUND_S * k + 10, "end": ROUND_S * k + 18, "size": size}
        for k, (sensor, kind, size) in enumerate(FAULTS)
    ],
}


class Round(NamedTuple):
    latencies: Array
    cpu: float  # of one core
    megabytes: float


def cpu_seconds(pid: int) -> float:
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) * 1e-9


def megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def measure(bench: Bench, pid: int) -> Round:
    cpu, start = cpu_seconds(pid), time.monotonic()
    listener = [sys.executable, str(Path(__file__).with_name("listener.py")), bench.endpoint, str(ROUND_S)]
    came, stamped = np.array(json.loads(subprocess.check_output(listener, timeout=2 * ROUND_S))).T
    share = (cpu_seconds(pid) - cpu) / (time.monotonic() - start)
    written = np.array(list(bench.vn100.written_at))
    # A state's time is within a few milliseconds of its own packet's, however late it was published.
    own = written[np.minimum(written.searchsorted(stamped - 0.005), len(written) - 1)]
    return Round((came - own)[came > own], share, megabytes(pid))


def relayed(bench: Bench) -> Round:
    script = Path(__file__).with_name("relay.py")
    with subprocess.Popen([sys.executable, script, bench.imu_port, bench.gnss_port, bench.endpoint]) as relay:
        time.sleep(1)
        measured = measure(bench, relay.pid)
        relay.terminate()
    return measured


def compare(label: str, ours: list[Round], theirs: list[Round]) -> None:
    for name, share in (("median", 50), ("p99", 99)):
        a, b = (
            np.percentile(np.concatenate([each.latencies for each in side]), share) * 1e6 for side in (ours, theirs)
        )
        print(f"latency, {name}{label}: {a:.0f} us; relay {b:.0f} us; {a / b:.1f}x")
    a, b = (np.mean([each.cpu for each in side]) for side in (ours, theirs))
    print(f"CPU at 100 Hz{label}: {a:.1%}; relay {b:.1%}; {a / b:.1f}x")
    print(f"resident memory{label}: {max(each.megabytes for each in ours):.0f} MB", flush=True)


def live() -> None:
    ours: list[Round] = []
    recording: list[Round] = []
    theirs, starts = [], []
    with Bench({"path": LAP, "repeat": 20}) as bench:
        for rounds, box in [(ours, ""), (recording, str(bench.directory / "box"))] * ROUNDS:
            with Subscriber(State, endpoint=bench.endpoint) as states:
                launched = time.monotonic()
                with bench.daemon(record={"directory": box}) as daemon:
                    next(state for state in states if state.valid.attitude)
                    starts.append(time.monotonic() - launched)
                    states.close()
                    time.sleep(SETTLE_S)
                    rounds.append(measure(bench, daemon.pid))
            theirs.append(relayed(bench))
    compare("", ours, theirs)
    compare(", recording", recording, theirs)
    print(f"start to the first valid attitude: {max(starts):.2f} s", flush=True)


def in_doubt() -> None:
    """From the very start, so that the search for the heading is in it, and then through each fault."""
    with Bench(TROUBLED) as bench:
        with Subscriber(State, endpoint=bench.endpoint) as states, bench.daemon() as daemon:
            next(iter(states))
            states.close()
            ours = [measure(bench, daemon.pid) for _ in FAULTS]
        compare(", in doubt", ours, [relayed(bench) for _ in range(ROUNDS)])


def longest_read() -> None:
    """CPU time, which a live daemon cannot tell from time lost to others. Each read's least of three runs."""
    scenario = load_scenario(TROUBLED | {"repeat": len(FAULTS)})
    reads = [list(group) for _, group in groupby(sensors.generate(scenario).samples(), attrgetter("t"))]
    runs = [time_reads(config.parse(settings_for(scenario)), reads) for _ in range(3)]
    times = np.min(runs, axis=0) * 1e3
    print(f"the longest read, in doubt: {times.max():.1f} ms of CPU; {np.sum(times > 5)} of {len(times)} over 5 ms")


def time_reads(settings: config.Config, reads: list[list[Sample]]) -> list[float]:
    loop, times = FilterLoop(settings, lambda message: None), []
    gc.disable()  # as the daemon does
    for samples in reads:
        start = time.thread_time()
        for sample in samples:
            loop.push(sample)
        times.append(time.thread_time() - start)
    gc.enable()
    return times


def headroom() -> None:
    with (
        Bench({"path": LAP, "repeat": 3, "imu": {"rate": 800}}) as bench,
        bench.daemon(imu={"rate": 800, "baud": 921600}) as daemon,
        Subscriber[State | Health](State, Health, endpoint=bench.endpoint) as messages,
    ):
        next(each for each in messages if bench.time(each.t) > SETTLE_S)
        cpu, memory, seen = cpu_seconds(daemon.pid), megabytes(daemon.pid), []
        while bench.time() < SETTLE_S + HEADROOM_S:
            seen.append(messages.receive())
        share, growth = (cpu_seconds(daemon.pid) - cpu) / HEADROOM_S, megabytes(daemon.pid) - memory
    states = [each for each in seen if isinstance(each, State)]
    missing = round((states[-1].t - states[0].t) * 800) + 1 - len(states)
    drops = [each.sensors["imu"].drops for each in seen if isinstance(each, Health)]
    print(
        f"800 Hz: {len(states)} states, {missing} missing, {drops[-1] - drops[0]} dropped, CPU {share:.0%}, memory {growth:+.1f} MB",
        flush=True,
    )


def pyins_seconds(dataset: Dataset, attitude: list[float]) -> float:
    """The filter's run alone, after a short one for its JIT, and given its first attitude."""
    import pandas
    from pyins import filters, inertial_sensor, measurements, strapdown

    imu, fixes = dataset.tables["imu"], dataset.tables["gnss"]
    fixes = fixes[:: max(round(0.2 / np.median(np.diff(fixes[:, 0]))), 1)]  # it cannot take more than five a second
    readings = pandas.DataFrame(
        imu[:, 1:], imu[:, 0], [f"{kind}_{axis}" for kind in ("gyro", "accel") for axis in "xyz"]
    )
    table = pandas.DataFrame(np.nan_to_num(fixes[:, 1:7]), fixes[:, 0], ["lat", "lon", "alt", "VN", "VE", "VD"])
    roll, pitch, heading = np.degrees(rotation.to_euler((attitude[0], attitude[1], attitude[2], attitude[3])))
    first = pandas.Series({**table.iloc[0], "roll": roll, "pitch": pitch, "heading": heading}, name=imu[0, 0])
    for rows in (1000, len(readings)):
        start = time.process_time()
        filters.run_feedback_filter(
            first, 1, 1, 2, 10, strapdown.compute_increments_from_imu(readings.iloc[:rows], "rate"),
            inertial_sensor.EstimationModel(0.01, 1e-3, 1e-5), inertial_sensor.EstimationModel(0.2, 0.02, 1e-3),
            [measurements.Position(table, 0.5), measurements.NedVelocity(table, 0.2)],
        )  # fmt: skip
    return time.process_time() - start


def replay_seconds(folder: Path, out: Path) -> float:
    """The whole command, with its start-up and its files. The best of three."""
    runs = []
    for _ in range(3):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(
            [sys.executable, "-m", "fusiond", "replay", folder, "--out", out], check=True, capture_output=True
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        runs.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(runs)


def replay(drive: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        simulated, out = Path(scratch, "every-sensor"), Path(scratch, "out.csv")
        sensors.generate(load_scenario("rover")).write(simulated)
        for folder in [simulated] + [drive] * bool(drive):
            assert folder
            dataset = Dataset.read(folder)
            imu, ours = dataset.tables["imu"], replay_seconds(folder, out)
            rows = np.genfromtxt(out, delimiter=",", names=True)
            first = rows[rows["valid_heading"] == 1][0]
            theirs = pyins_seconds(dataset, [first[name] for name in ("qw", "qx", "qy", "qz")])
            print(
                f"replay of {folder.name}: {ours / len(imu) * 1e6:.0f} us a sample, {np.ptp(imu[:, 0]) / ours:.0f}x real time; "
                f"python-ins {theirs / len(imu) * 1e6:.0f} us; {theirs / ours:.1f}x faster",
                flush=True,
            )


if __name__ == "__main__":
    live()
    in_doubt()
    longest_read()
    headroom()
    replay(Path(sys.argv[1]) if sys.argv[1:] else None)
