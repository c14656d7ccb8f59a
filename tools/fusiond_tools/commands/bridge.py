import argparse
import time
from contextlib import ExitStack, closing, suppress

from fusiond.errors import InputError
from fusiond.messages import State
from fusiond_tools.bridges import MavlinkBridge, NmeaBridge
from fusiond_tools.options import add_subscription, positive, stop_on_sigterm, subscribe

SILENT_S = 0.5  # without a state for this long, the outputs say that there is no fix


def configure(parser: argparse.ArgumentParser) -> None:
    add_subscription(parser)
    parser.add_argument(
        "--mavlink", metavar="TARGET", help="send ODOMETRY to udpout:HOST:PORT, tcp:HOST:PORT or DEVICE,BAUD"
    )
    parser.add_argument("--mavlink-rate", type=positive, default=30.0, metavar="HZ", help="default: %(default)s")
    parser.add_argument(
        "--frame",
        choices=("frd", "ned"),
        default="frd",
        help="ArduPilot takes only frd; with ned, PX4 takes the heading as true (default: %(default)s)",
    )
    parser.add_argument(
        "--system-id",
        type=int,
        choices=range(1, 256),
        default=1,
        metavar="N",
        help="the vehicle's (default: %(default)s)",
    )
    parser.add_argument(
        "--nmea", metavar="TARGET", help="send GGA, RMC and GST to - (stdout), udp:HOST:PORT, pty:LINK or DEVICE,BAUD"
    )
    parser.add_argument("--nmea-rate", type=positive, default=10.0, metavar="HZ", help="default: %(default)s")


def run(options: argparse.Namespace) -> int:
    if not (options.mavlink or options.nmea):
        raise InputError("give --mavlink TARGET, --nmea TARGET or both")
    stop_on_sigterm()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        periods: dict[MavlinkBridge | NmeaBridge, float] = {}
        try:
            if options.mavlink:
                periods[
                    stack.enter_context(closing(MavlinkBridge(options.mavlink, options.frame, options.system_id)))
                ] = 1 / options.mavlink_rate
            if options.nmea:
                periods[stack.enter_context(closing(NmeaBridge(options.nmea)))] = 1 / options.nmea_rate
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(f"cannot open the output: {error}") from error
        states = stack.enter_context(subscribe(options, State, latest=True))
        due = dict.fromkeys(periods, 0.0)
        while True:
            state, now = states.receive(SILENT_S), time.monotonic()
            for bridge, period in periods.items():
                if now >= due[bridge]:
                    due[bridge] = max(due[bridge] + period, now + period / 2)
                    bridge.send(state)
    return 0
