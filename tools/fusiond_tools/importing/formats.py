"""Tells a log by its first bytes, and opens it wherever a folder of tables would do."""

import argparse
import errno
import importlib
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import numpy as np

from fusiond.cli import add_source
from fusiond.config import Config, Platform
from fusiond.errors import InputError
from fusiond.files import writing_scratch
from fusiond.storage.source import Source
from fusiond.text import printable
from fusiond_tools.cli import missing_extra
from fusiond_tools.importing.wrappers import first_bytes, unwrapped

if TYPE_CHECKING:
    from fusiond_tools.importing.log import Log

READER_OF_START = {
    b"ULog\x01\x12\x35": "ulog",
    b"\xa3\x95": "dataflash",
    b"FMT, ": "dataflash",
    b"#ROSBAG V2.0": "bag",
    b"SQLite format 3": "bag",
}
CHOSEN = ("imu", "gnss", "mag", "baro", "wheel", "vslam", "reference")


def add_choices(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a ULog, a dataflash log or a ROS bag")
    group.add_argument("--platform", choices=get_args(Platform), help="default: what the log says")
    for table in CHOSEN:
        group.add_argument(f"--{table}", metavar="WHICH", help="an instance or a topic, or none")


def add_input(parser: argparse.ArgumentParser, also: str = "") -> None:
    add_source(parser, also=f"{also}a ULog, a dataflash log, a ROS bag, ")
    add_choices(parser)


def reader_of(path: Path) -> str | None:
    if path.is_dir():
        # A ROS 2 recorder that is killed leaves no metadata.
        parts = [each for each in path.iterdir() if each.suffix in (".mcap", ".db3", ".zstd")]
        return "bag" if (path / "metadata.yaml").exists() or any(map(reader_of, parts[:1])) else None
    if not path.is_file():
        return None
    start = first_bytes(path, 25)
    if start.startswith(b"\x89MCAP"):  # our own recordings are MCAP too, but name no profile
        return "bag" if start.endswith(b"ros2") else None
    return next((reader for magic, reader in READER_OF_START.items() if start.startswith(magic)), None)


def convert(path: Path, options: argparse.Namespace, folder: Path, temporary: bool = False) -> None:
    """Writes the folder, and says on stderr what it took and what was lost."""
    if not (reader := reader_of(path)):
        problem = "it is no PX4 ULog, ArduPilot dataflash log or ROS bag" if path.exists() else "no such file or folder"
        raise InputError(f"{path}: {problem}")
    try:
        module = importlib.import_module(f"fusiond_tools.importing.{reader}")
    except ModuleNotFoundError as error:
        raise InputError(f"{path}: {missing_extra(error)}") from error
    with np.errstate(all="ignore"):  # damage shows as NaN, and is counted
        try:
            with unwrapped(path, losses := list[str](), trim=reader != "bag") as plain:
                log: Log = module.read(plain, {table: getattr(options, table) for table in CHOSEN})
            log.losses[:0] = losses
        except Exception as error:  # a decoder of damaged bytes can raise anything, or seek to before the start
            if isinstance(error, InputError):
                raise InputError(f"{path}: {error}") from error
            if isinstance(error, OSError) and error.errno != errno.EINVAL:
                raise
            raise InputError(f"{path}: it is too damaged to read ({type(error).__name__}: {error})") from error
        if options.platform:
            log.facts["platform"] = options.platform
        with writing_scratch() if temporary else nullcontext():
            log.write(path, folder)
    for note in (
        f"{path.name}: {log.kind}, of a {log.facts['platform']}",
        *log.notes,
        *(f"warning: {each}" for each in log.losses),
    ):
        print(printable(note), file=sys.stderr)


@contextmanager
def imported(
    path: Path,
    config: Path | Config | None,
    run: str | None,
    estimator: str | None = None,
    choices: argparse.Namespace | None = None,
) -> Iterator[Source | None]:
    """A log as a source, or None if it is no log. `fusiond replay` finds this by its entry point."""
    if not reader_of(path):
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="fusiond-") as scratch:
        try:
            convert(path, choices or argparse.Namespace(platform=None, **dict.fromkeys(CHOSEN)), Path(scratch), True)
            source = Source(Path(scratch), config, run, estimator)
            source.files += [path, *(path.iterdir() if path.is_dir() else ())]
            yield source
        except InputError as error:
            raise InputError(
                re.sub(
                    rf"{re.escape(scratch)}(/(\w+)\.csv(, line \d+( on)?)?)?",
                    lambda found: f"{path}" + f", {found[2]}" * bool(found[2]),
                    str(error),
                )
            ) from error


@contextmanager
def opened(options: argparse.Namespace) -> Iterator[Source]:
    """From the flags of `add_input`. Says at once what it found."""
    with imported(options.path, options.config, options.run, choices=options) as source:
        if not source:
            if given := [name for name in ("platform", *CHOSEN) if getattr(options, name)]:
                raise InputError(
                    f"--{given[0]} is for a ULog, a dataflash log or a ROS bag, and {options.path} is none"
                )
            source = Source(options.path, options.config, options.run)
            source.tell()
        yield source
