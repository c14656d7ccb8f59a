import argparse
from pathlib import Path

from fusiond.errors import InputError
from fusiond.storage.runs import runs_in
from fusiond.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.epilog = "replay, report, calibrate and export take one of them with --run."


def run(options: argparse.Namespace) -> int:
    runs = runs_in(options.folder)
    if not runs:
        raise InputError(f"{options.folder} holds no recordings")
    width = max(len("run"), *(len(each.name) for each in runs))
    print(f"{'run':<{width}}  {'started':<23}  files  megabytes")
    for each in runs:
        size = sum(part.stat().st_size for part in each.parts) / 1e6
        remark = "  no IMU samples" if each.is_empty() else ""
        print(printable(f"{each.name:<{width}}  {each.started or '':<23}  {len(each.parts):5}  {size:9.1f}{remark}"))
    return 0
