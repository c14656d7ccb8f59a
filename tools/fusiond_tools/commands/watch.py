import argparse
import sys
import time
from contextlib import suppress

import msgspec

from fusiond.messages import TOPICS, Event, Health, State
from fusiond.text import printable
from fusiond_tools.options import add_subscription, positive, subscribe

FLAGS = ("attitude", "heading", "velocity", "position", "global")
REFRESH_S = 0.25  # gentle on a slow SSH link
EVENTS_SHOWN = 5
SILENT_S = 2.5


def configure(parser: argparse.ArgumentParser) -> None:
    add_subscription(parser)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--json",
        nargs="?",
        const="state",
        choices=list(TOPICS),
        help="print a topic, a message a line (default: state)",
    )
    mode.add_argument("--check", action="store_true", help="exit 0 if the estimate is valid, and 1 if not")
    parser.add_argument(
        "--require",
        nargs="+",
        choices=FLAGS,
        default=FLAGS[:4],
        metavar="FLAG",
        help=f"for --check: some of {', '.join(FLAGS)} (default: all but global)",
    )
    parser.add_argument(
        "--timeout", type=positive, default=3.0, metavar="S", help="how long --check waits (default: %(default)s)"
    )


def _check(options: argparse.Namespace) -> int:
    deadline, problem = time.monotonic() + options.timeout, f"no daemon publishes at {options.endpoint}"
    with subscribe(options, State, Health) as messages:
        while (left := deadline - time.monotonic()) > 0:
            if isinstance(message := messages.receive(left), State | Health):
                valid = msgspec.to_builtins(message.valid)
                if not (missing := [flag for flag in options.require if not valid[flag]]):
                    print(printable(f"valid: {message.mode}"))
                    return 0
                problem = f"not valid: {', '.join(missing)} (mode {message.mode})"
    print(printable(problem), file=sys.stderr)
    return 1


def _pipe(options: argparse.Namespace) -> None:
    with subscribe(options, TOPICS[options.json], latest=False) as messages:
        for message in messages:
            sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")
            sys.stdout.flush()


def _show(options: argparse.Namespace) -> None:
    from rich.live import Live

    from fusiond_tools import screen

    health: Health | None = None
    state: State | None = None
    events: list[Event] = []
    state_at = health_at = -SILENT_S
    with (
        subscribe(options, State, latest=True) as states,
        subscribe(options, Health, Event) as others,
        Live(auto_refresh=False) as live,
    ):
        while True:
            now = time.monotonic()
            if newest := states.receive(0):
                state, state_at = newest, now
            while message := others.receive(0):
                if isinstance(message, Health):
                    health, health_at = message, now
                elif isinstance(message, Event):
                    events = [*events, message][-EVENTS_SHOWN:]
            view = screen.render(
                options.endpoint,
                state if now - state_at < 1 else None,
                health if now - health_at < SILENT_S else None,
                events,
            )
            if live.console.is_terminal:
                live.update(view, refresh=True)
            else:
                live.console.print(view)
            time.sleep(REFRESH_S if live.console.is_terminal else 1.0)


def run(options: argparse.Namespace) -> int:
    if options.check:
        return _check(options)
    with suppress(KeyboardInterrupt):
        (_pipe if options.json else _show)(options)
    return 0
