import argparse
import os
import sys
import tempfile
from importlib.util import find_spec
from math import degrees
from pathlib import Path

import numpy as np

from fusiond.client import Event, State, Subscriber
from fusiond.progress import CLEAR_LINE
from fusiond.storage.source import Source
from fusiond_tools.dataset import Reference
from fusiond_tools.sim import Bench, Fault
from fusiond_tools.trace import rms

SETTLING_S = 8.0  # errors are measured from here on
STORIES = {
    ("mag", "offset"): "a magnet passes",
    ("gnss", "outage"): "GNSS drops out",
    ("vslam", "new_map"): "the SLAM loses tracking",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scenario",
        type=os.path.expanduser,
        default="demo",
        help="a scenario file, or a built-in one (default: %(default)s)",
    )
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write a report; needs the tools extra")


def _story(fault: Fault) -> str:
    return STORIES.get((fault.sensor, fault.kind), f"{fault.sensor} {fault.kind}")


def _say(t: float, text: str) -> None:
    print(f"{CLEAR_LINE if sys.stdout.isatty() else ''}{t:5.1f} s  {text}", flush=True)


def _follow(bench: Bench, messages: Subscriber[State | Event]) -> list[tuple[float, float | None, float | None]]:
    """Narrates the run. Returns the time, the horizontal error and the attitude error of each state."""
    notes = sorted(
        [(fault.start, f"fault: {_story(fault)}") for fault in bench.scenario.faults]
        + [(fault.end, f"ended: {_story(fault)}") for fault in bench.scenario.faults]
    )
    errors: list[tuple[float, float | None, float | None]] = []
    shown, live = 0.0, sys.stdout.isatty()
    while (t := bench.time()) < bench.end:
        while notes and notes[0][0] <= t:
            _say(*notes.pop(0))
        message = messages.receive(0.2)
        if isinstance(message, Event):
            _say(t, f"mode:  {message.mode}" if message.kind == "mode" else f"reset: {message.reason}")
        elif isinstance(message, State):
            error = bench.error(message)
            errors.append((t, error.horizontal, error.attitude))
            if t - shown > (0.2 if live else 10.0) and error.horizontal is not None:
                shown, bar = t, "#" * round(20 * t / bench.end)
                line = f"{t:5.1f} s  [{bar:<20}] error {error.horizontal:.2f} m"
                print(CLEAR_LINE + line if live else line, end="" if live else "\n", flush=True)
    return errors


def _summarise(bench: Bench, errors: np.ndarray) -> None:
    print(f"{CLEAR_LINE if sys.stdout.isatty() else ''}\n{len(errors)} states. Errors against the simulator's truth:")
    print(f"  {'':28}{'horizontal RMS':>15}{'worst':>10}{'attitude RMS':>15}")
    spans = [
        (f"from {SETTLING_S:g} s on", SETTLING_S, bench.end),
        *((_story(f), f.start, f.end) for f in bench.scenario.faults),
    ]
    for name, start, end in spans:
        rows = errors[(start <= errors[:, 0]) & (errors[:, 0] < end) & np.isfinite(errors[:, 1])]
        if len(rows):
            print(f"  {name:28}{rms(rows[:, 1]):13.2f} m{rows[:, 1].max():8.2f} m{degrees(rms(rows[:, 2])):11.2f} deg")


def run(options: argparse.Namespace) -> int:
    if options.report and not find_spec("plotly"):
        raise ModuleNotFoundError(name="plotly")
    with tempfile.TemporaryDirectory(prefix="fusiond-") as scratch:
        recordings = Path(scratch, "recordings")
        with (
            Bench(options.scenario, Path(scratch)) as bench,
            bench.daemon(record={"directory": str(recordings)}) as daemon,
            Subscriber[State | Event](State, Event, endpoint=bench.endpoint) as messages,
        ):
            print(f"fusiond is reading simulated sensors over serial ports for {bench.end:.0f} s.", flush=True)
            errors = np.array(_follow(bench, messages), dtype=float)
            if daemon.poll() is not None or not len(errors):
                print(
                    "The daemon gave no estimate. Its log:\n" + Path(scratch, "fusiond.log").read_text(),
                    file=sys.stderr,
                )
                return 1
        _summarise(bench, errors)
        if options.report:
            from fusiond_tools.report import page

            truth = bench.truth()
            page.write(Source(recordings), None if truth is None else Reference(truth), "fusiond demo", options.report)
            print(f"Report: {options.report}")
    return 0
