"""The `fusiond` command."""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fusiond import __version__
from fusiond.errors import InputError
from fusiond.text import printable

ESTIMATORS = ("robust", "mjls", "hdff", "ekf26")
TOPICS = (
    "state", "health", "event", "imu", "fix", "pose", "wheel", "range", "position", "velocity", "airspeed", "source_pose",
)  # fmt: skip


def add_source(parser: argparse.ArgumentParser, also: str = "") -> None:
    """The flags for `storage.source.opened`."""
    parser.add_argument("path", type=Path, help=f"{also}a recording, a folder of recordings, or a folder of tables")
    parser.add_argument(
        "--run", metavar="NUMBER", help="of a folder of recordings (default: the newest that is not empty)"
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="default: the recording's own, or what the folder's dataset.yaml says",
    )


def add_smooth(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--smooth", action="store_true", help="estimate each state from the whole run, not only its past"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fusiond", description="A fault-tolerant navigation filter.")
    parser.add_argument("--version", action="version", version=f"fusiond {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, action, summary in (("run", _run, "run the daemon"), ("check", _check, "check a configuration file")):
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument("--config", type=Path, required=True, metavar="FILE")
        command.set_defaults(action=action)
    summary = "run the filter over stored data, as fast as it goes"
    replay = commands.add_parser("replay", help=summary, description=summary)
    add_source(replay, also="a log, ")
    replay.add_argument("--estimator", choices=ESTIMATORS, help="in place of the configuration's")
    replay.add_argument("--out", type=Path, required=True, metavar="FILE.csv", help="gets a row for every IMU sample")
    add_smooth(replay)
    replay.set_defaults(action=_replay)
    summary = "print the JSON Schema of the messages"
    schema = commands.add_parser("schema", help=summary, description=summary)
    schema.add_argument("topic", nargs="?", choices=TOPICS, help="or a kind of source; by default, all of them")
    schema.set_defaults(action=_schema)
    return parser


def _run(options: argparse.Namespace) -> int:
    # structlog would import rich, if the tools have installed it, for tracebacks: 40 ms and several megabytes.
    sys.modules.setdefault("rich", None)  # type: ignore[arg-type]
    from fusiond import config, daemon, logs

    settings = config.load(options.config)
    logs.configure(settings.log_level)
    daemon.run(settings)
    return 0


def _check(options: argparse.Namespace) -> int:
    from fusiond import config, port_check

    for remark in list(port_check.remarks(config.load(options.config))):
        print(printable(f"note: {remark}"), file=sys.stderr)
    print(f"{options.config}: ok")
    return 0


def _schema(options: argparse.Namespace) -> int:
    from fusiond import schema

    print(schema.as_text(options.topic))
    return 0


def _replay(options: argparse.Namespace) -> int:
    from fusiond import replay
    from fusiond.storage.source import opened

    gc.freeze()  # the modules just loaded need not be scanned over and over
    with opened(options.path, options.config, options.run, options.estimator) as source:
        source.tell()
        loop = replay.replay(source, options.out, options.smooth)
    print(*replay.account(loop), *(f"warning: {each}" for each in loop.warnings()), sep="\n", file=sys.stderr)
    return 0


def stop_signals() -> list[signal.Signals]:
    """A dropped terminal sends SIGHUP. Under nohup that is ignored, and stays so."""
    return [signal.SIGTERM, signal.SIGINT, *[signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)]


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """SIGTERM and SIGHUP end a command as Ctrl-C does, so that it cleans up. Unless it has dealt with them, they then kill it."""

    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    handlers = {number: signal.signal(number, stop) for number in stop_signals() if number != signal.SIGINT}
    try:
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    except BaseException:  # Python wraps the interrupt in another error if it comes while a class is being made
        if received:
            signal.raise_signal(received[0])
        raise


def pin_blas() -> None:
    """At these sizes threads only add latency, and could change the order of a sum. numpy reads this on import."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"


def run_command(parser: argparse.ArgumentParser, arguments: list[str] | None) -> int:
    """Runs the chosen subcommand. Bad input gives a message and exit status 2."""
    options = parser.parse_args(arguments)
    action: Callable[[argparse.Namespace], int] = options.action
    for name, value in vars(options).items():  # a shell leaves the ~ of --out=~/file alone
        if isinstance(value, Path):
            setattr(options, name, Path(os.path.expanduser(value)))
    try:
        with _stopping_cleanly():
            return action(options)
    except InputError as error:
        print(printable(f"{parser.prog}: {error}"), file=sys.stderr)
        return 2
    except MemoryError:
        print(f"{parser.prog}: {options.command}: there is not enough memory for input of this length", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        print(
            printable(f"{parser.prog}: {error.filename or options.command}: {error.strerror or error}"), file=sys.stderr
        )
        return 2


def main(arguments: list[str] | None = None) -> int:
    pin_blas()
    return run_command(_parser(), arguments)
