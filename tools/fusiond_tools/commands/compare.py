import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fusiond.text import printable
from fusiond_tools import comparison, track_files
from fusiond_tools.options import finite

FITS = {
    "none": "Nothing was fitted.",
    "yaw": "A shift and a turn about the vertical were fitted.",
    "rigid": "A shift and a rotation were fitted, so the axes are the reference's.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "estimate",
        type=Path,
        help="a table such as `replay` or `export` writes, a TUM, GPX or .pos file, or a log to filter",
    )
    parser.add_argument(
        "reference",
        type=Path,
        help="likewise; a folder gives its truth.csv or reference.csv, and a log the vehicle's own estimate",
    )
    parser.add_argument(
        "--align", choices=FITS, help="what is fitted first (default: none on the globe, and else rigid)"
    )
    parser.add_argument(
        "--offset", type=finite, default=0.0, metavar="S", help="by which the estimate's stamps are late"
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _lines(found: dict[str, Any]) -> Iterator[str]:
    yield f"Compared at {found['rows']} times of the reference, over {found['seconds']:.0f} s. {FITS[found['alignment']]}\n"
    yield f"{'':16}{'RMS':>9}{'median':>9}{'95 %':>9}{'largest':>9}{'valid':>9}  inside the protection level"
    for name, figures in found["errors"].items():
        if figures:
            label = f"{name} ({'deg' if name in ('heading', 'tilt') else 'm'})"
            shares = f"{_share(found['valid'].get(name)):>9}  {_share(found['inside_protection'].get(name))}"
            yield f"{label:16}{''.join(f'{each:9.3f}' for each in figures.values())}{shares}"
    if found["inside_ellipse"] is not None:
        yield f"\n{_share(found['inside_ellipse'])} of the horizontal errors lie inside the stated 99 % ellipse."
    if (offset := found["time_offset"]) is None:
        yield "No time offset was found within ±1 s."
    else:
        yield f"The two fit best with the estimate's stamps {abs(offset):.3f} s {'late' if offset > 0 else 'early'}; --offset takes that out."
    yield from map(printable, found["notes"])


def run(options: argparse.Namespace) -> int:
    notes: list[str] = []
    estimate = track_files.read(options.estimate, notes, is_estimate=True)
    reference = track_files.read(options.reference, notes, is_estimate=False)
    found = comparison.compare(estimate, reference, options.align, options.offset, notes)
    print(json.dumps(found, indent=2) if options.json else "\n".join(_lines(found)))
    return 0
