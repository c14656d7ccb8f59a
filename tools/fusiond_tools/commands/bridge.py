import argparse
import time
from contextlib import ExitStack, closing, suppress
from math import inf

import structlog

from fusiond import logs
from fusiond.client import Subscriber
from fusiond.errors import InputError
from fusiond.messages import Health, State
from fusiond.notify import notify
from fusiond_tools.bridges.bridge import Bridge
from fusiond_tools.bridges.links import FORMS
from fusiond_tools.bridges.nmea import NmeaBridge
from fusiond_tools.options import (
    POSE_ENDPOINT,
    SENSOR_ENDPOINT,
    WHEEL_ENDPOINT,
    add_subscription,
    positive,
    subscribe,
)

log = structlog.get_logger()

SILENT_S = 0.5  # without a state for this long, the outputs say that there is no fix
HEALTH_LASTS_S = 3.0
POLL_S = 0.004  # PX4 discards a TIMESYNC answer that takes 10 ms
COUNT_S = 2.0
REPEAT_S = 60.0  # a status that has not changed is logged this often


def configure(parser: argparse.ArgumentParser) -> None:
    add_subscription(parser)
    parser.epilog = f"A TARGET is {FORMS} (stdout)."
    group = parser.add_argument_group("MAVLink")
    group.add_argument("--mavlink", metavar="TARGET", help="send ODOMETRY to PX4 or ArduPilot")
    group.add_argument(
        "--mavlink-rate",
        type=positive,
        default=30.0,
        metavar="HZ",
        help="default: %(default)s, or what the line carries",
    )
    group.add_argument(
        "--frame", choices=("auto", "frd", "ned"), default="auto", help="default: what the autopilot needs"
    )
    group.add_argument("--system-id", type=int, choices=range(1, 256), metavar="N", help="default: the autopilot's")
    group.add_argument("--sensors", action="store_true", help="take the autopilot's IMU, compass, barometer and GNSS")
    group.add_argument(
        "--odometry",
        action=argparse.BooleanOptionalAction,
        help="with --sensors: whether to send ODOMETRY and an origin all the same (default: no)",
    )
    group = parser.add_argument_group("NMEA")
    group.add_argument("--nmea", metavar="TARGET", help="send GGA, RMC and GST")
    group.add_argument("--nmea-rate", type=positive, default=10.0, metavar="HZ", help="default: %(default)s")
    group = parser.add_argument_group("ROS 2")
    group.add_argument("--ros2", action="store_true", help="publish Odometry, NavSatFix, Imu, diagnostics and TF")
    group.add_argument("--ros2-rate", type=positive, default=50.0, metavar="HZ", help="default: %(default)s")
    group.add_argument(
        "--base-frame",
        default="base_link",
        metavar="NAME",
        help="of the body, at the daemon's `output` (default: %(default)s)",
    )
    group.add_argument(
        "--ros2-network", action="store_true", help="let other machines' nodes in; by default, only this machine's"
    )
    group.add_argument("--no-tf", action="store_true", help="leave the transforms to another node")
    group.add_argument(
        "--wheel-topic", metavar="TOPIC", help="take the wheel's speed from this Odometry or stamped Twist"
    )
    group.add_argument("--pose-topic", metavar="TOPIC", help="take a SLAM's poses from this Odometry or stamped Pose")
    group.add_argument("--pose-optical", action="store_true", help="those are of a frame whose z, not x, looks forward")
    group.add_argument("--imu-topic", metavar="TOPIC", help="take the IMU from this Imu")
    group.add_argument(
        "--mag-topic", metavar="TOPIC", help="and its compass from this MagneticField, in the IMU's axes"
    )
    group.add_argument("--fix-topic", metavar="TOPIC", help="take the fixes from this NavSatFix")
    group.add_argument(
        "--ros-args",
        nargs=argparse.REMAINDER,
        default=[],
        help="all that follows goes to ROS, as in -p use_sim_time:=true",
    )
    parser.add_argument(
        "--sensor-endpoint",
        default=SENSOR_ENDPOINT,
        metavar="ENDPOINT",
        help="the daemon's imu.endpoint and gnss.endpoint (default: %(default)s)",
    )
    for name, key, endpoint in (("wheel", "wheel", WHEEL_ENDPOINT), ("pose", "vslam", POSE_ENDPOINT)):
        group.add_argument(
            f"--{name}-endpoint",
            default=endpoint,
            metavar="ENDPOINT",
            help=f"the daemon's {key}.endpoint (default: %(default)s)",
        )


def _open(options: argparse.Namespace, stack: ExitStack) -> list[Bridge]:
    bridges: list[Bridge] = []

    def add(bridge: Bridge) -> None:
        bridges.append(stack.enter_context(closing(bridge)))

    if options.mavlink:
        from fusiond_tools.bridges.mavlink import MavlinkBridge
        from fusiond_tools.bridges.mavlink_sensors import MavlinkSensors

        sensors = stack.enter_context(closing(MavlinkSensors(options.sensor_endpoint))) if options.sensors else None
        add(
            MavlinkBridge(
                options.mavlink,
                options.mavlink_rate,
                options.frame,
                options.system_id,
                sensors,
                bool(options.odometry or not sensors),
            )
        )
    if options.nmea:
        add(NmeaBridge(options.nmea, options.nmea_rate))
    if options.ros2:
        try:
            from fusiond_tools.bridges.ros2 import Ros2Bridge
        except ImportError as error:
            raise InputError(
                f"--ros2 needs your ROS 2 for this version of Python ({error}); source its setup.sh"
            ) from error
        add(Ros2Bridge(options))
    return bridges


class _Status:
    """Says what each bridge is connected to and how much it sends, whenever either changes."""

    def __init__(self, bridges: list[Bridge], endpoint: str) -> None:
        self._bridges, self._endpoint = bridges, endpoint
        self._counts = [0] * len(bridges)
        self._counted_at, self._said_at = time.monotonic(), -inf
        self._said: object = None

    def update(self, now: float, heard: bool) -> None:
        if (seconds := now - self._counted_at) < COUNT_S:
            return
        rates = [(each.sent - count) / seconds for each, count in zip(self._bridges, self._counts, strict=True)]
        self._counts, self._counted_at = [each.sent for each in self._bridges], now
        parts = [
            f"{each.name}: {each.peer}, {rate:.0f} valid states a second"
            for each, rate in zip(self._bridges, rates, strict=True)
        ]
        words = "; ".join(parts + [f"nothing comes from {self._endpoint}"] * (not heard))
        notify(f"STATUS={words}")
        gist = (
            heard,
            [each.peer for each in self._bridges],
            [round(2 * rate / each.rate) for each, rate in zip(self._bridges, rates, strict=True)],
        )
        if gist != self._said or now > self._said_at + REPEAT_S:
            self._said, self._said_at = gist, now
            log.info(words)


def _serve(bridges: list[Bridge], states: Subscriber[State], reports: Subscriber[Health], status: _Status) -> None:
    due, heard_at, reported_at = dict.fromkeys(bridges, 0.0), time.monotonic(), -inf
    patience = POLL_S if any(each.name == "mavlink" for each in bridges) else SILENT_S / 10
    while True:
        state, health, now = states.receive(patience), reports.receive(0), time.monotonic()
        heard_at, reported_at = now if state else heard_at, now if health else reported_at
        silent = now - heard_at > SILENT_S
        for bridge in bridges:
            bridge.health = health or (bridge.health if now - reported_at < HEALTH_LASTS_S else None)
            if state:
                bridge.see(state)
            bridge.listen()
            if now >= due[bridge] and (state or silent):
                due[bridge] = max(due[bridge] + 1 / bridge.rate, now + 0.5 / bridge.rate)
                bridge.send(state)
        status.update(now, not silent)


def run(options: argparse.Namespace) -> int:
    if not (options.mavlink or options.nmea or options.ros2):
        raise InputError("give --mavlink TARGET, --nmea TARGET or --ros2")
    if (options.wheel_topic or options.pose_topic or options.imu_topic or options.fix_topic) and not options.ros2:
        raise InputError("--imu-topic, --fix-topic, --wheel-topic and --pose-topic go with --ros2")
    if (options.sensors and not options.mavlink) or (options.odometry is False and not options.sensors):
        raise InputError("--sensors goes with --mavlink, and --no-odometry with --sensors")
    if options.mag_topic and not options.imu_topic:
        raise InputError("--mag-topic goes with --imu-topic")
    logs.configure()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        bridges = _open(options, stack)
        states = stack.enter_context(subscribe(options, State, latest=True))
        reports = stack.enter_context(subscribe(options, Health, latest=True))
        _serve(bridges, states, reports, _Status(bridges, options.endpoint))
    return 0
