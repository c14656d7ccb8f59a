import argparse
import os
import time
from contextlib import suppress
from pathlib import Path

import yaml

from fusiond.files import make_folder, write_whole
from fusiond.messages import DEFAULT_ENDPOINT
from fusiond.progress import track
from fusiond_tools.options import POSE_ENDPOINT, SENSOR_ENDPOINT, WHEEL_ENDPOINT
from fusiond_tools.sim import Bench, load_scenario, sensors
from fusiond_tools.sim.facts import facts_of_scenario


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        type=os.path.expanduser,
        default="rover",
        help="a scenario file, a built-in one (demo, rover, uav), or a folder of tables",
    )
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="write the scenario as tables, and do not play it")
    parser.add_argument(
        "--dir", type=Path, help="where the ports and a matching bench.yaml go (default: a temporary folder)"
    )
    parser.add_argument("--pose-endpoint", default=POSE_ENDPOINT, metavar="ENDPOINT", help="default: %(default)s")
    parser.add_argument("--wheel-endpoint", default=WHEEL_ENDPOINT, metavar="ENDPOINT", help="default: %(default)s")
    parser.add_argument(
        "--sensor-endpoint", default=SENSOR_ENDPOINT, metavar="ENDPOINT", help="of named sources (default: %(default)s)"
    )
    parser.add_argument("--no-ports", action="store_true", help="send the IMU and the fixes there too")


def run(options: argparse.Namespace) -> int:
    if options.write:
        scenario = load_scenario(options.source)
        sensors.generate(scenario).write(options.write)
        with write_whole(options.write / "dataset.yaml") as stream:
            stream.write(yaml.safe_dump(facts_of_scenario(scenario), default_flow_style=None).encode())
        print(f"wrote {scenario.duration:g} s to {options.write}")
        return 0
    if options.dir:
        make_folder(options.dir)
    endpoints = {
        "vslam": options.pose_endpoint,
        "wheel": options.wheel_endpoint,
        "sources": options.sensor_endpoint,
        "publish": DEFAULT_ENDPOINT,
    }
    with suppress(KeyboardInterrupt), Bench(options.source, options.dir, endpoints, not options.no_ports) as bench:
        path = bench.write_config()
        ports = f"VN-100: {bench.imu_port}\nGNSS:   {bench.gnss_port}\n" * (not options.no_ports)
        print(f"{ports}Run:    fusiond run --config {path}", flush=True)
        start = bench.time()
        for second in track(range(1, round(bench.end - start) + 1), "playing"):
            time.sleep(max(start + second - bench.time(), 0.0))
    return 0
