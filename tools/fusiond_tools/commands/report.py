import argparse
from pathlib import Path

from fusiond.cli import add_smooth
from fusiond_tools.dataset import read_reference
from fusiond_tools.importing import formats

MOST_ROWS = 150_000  # of a reference: ten a second for four hours


def configure(parser: argparse.ArgumentParser) -> None:
    formats.add_input(parser)
    add_smooth(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("report.html"), metavar="FILE.html", help="default: %(default)s"
    )


def run(options: argparse.Namespace) -> int:
    from fusiond_tools.report import page

    with formats.opened(options) as source:
        page.write(
            source, read_reference(source.path, MOST_ROWS), options.path.resolve().name, options.out, options.smooth
        )
    print(f"wrote {options.out}")
    return 0
