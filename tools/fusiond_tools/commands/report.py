import argparse
from pathlib import Path

from fusiond.cli import add_source
from fusiond.storage.source import Source
from fusiond_tools.dataset import read_truth


def configure(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("report.html"), metavar="FILE.html", help="default: %(default)s"
    )


def run(options: argparse.Namespace) -> int:
    from fusiond_tools.report import page

    source = Source.open(options)
    page.write(source, read_truth(options.path), options.path.resolve().name, options.out)
    print(f"wrote {options.out}")
    return 0
