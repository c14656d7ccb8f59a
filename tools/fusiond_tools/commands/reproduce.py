import argparse
import importlib
from pathlib import Path

from fusiond.files import make_folder, write_whole
from fusiond.progress import track

EXPERIMENTS = ("park", "helix", "ladder")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS, help="default: all three")
    parser.add_argument(
        "--out", type=Path, default=Path("out"), metavar="FOLDER", help="for the figures (default: %(default)s)"
    )
    parser.add_argument("--quick", action="store_true", help="one seed and slower sensors")


def run(options: argparse.Namespace) -> int:
    from fusiond_tools.plots import png

    make_folder(options.out)
    for name in track(options.only, "simulating"):
        outcome = importlib.import_module(f"fusiond_tools.papers.{name}").reproduce(options.quick)
        with write_whole(options.out / f"{name}.png") as stream:
            stream.write(png(outcome.drawing))
        print(outcome.title, *(f"  {what:56}{value:10.3f}" for what, value in outcome.figures.items()), sep="\n")
        print(*(f"  {note}" for note in outcome.notes), f"  figure: {options.out / name}.png\n", sep="\n", flush=True)
    return 0
