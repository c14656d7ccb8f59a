"""The `fusionctl` command."""

import argparse
import importlib
import re
import shlex
import sys
from importlib.metadata import requires

from fusiond import __version__
from fusiond.cli import pin_blas, run_command

COMMANDS = {
    "demo": "run the daemon against the simulator for a minute, through three faults",
    "probe": "find the sensors, and write a configuration",
    "install": "set the daemon up as a service, upgrade it, or undo that",
    "watch": "show a running daemon's state and health",
    "import": "turn a PX4 ULog, an ArduPilot log or a ROS bag into a folder of tables",
    "calibrate": "find calibration values in a recording",
    "report": "describe a recording or a log in one HTML page",
    "export": "write the track of a recording or a log as CSV, GeoJSON, GPX, KML, TUM or geo.txt",
    "compare": "measure an estimate against a truth or a reference",
    "runs": "list the runs in a folder of recordings",
    "bridge": "pass the state on as MAVLink, NMEA or ROS 2 topics",
    "sim": "present simulated sensors on serial ports, or write them as tables",
    "decode": "turn a device's raw bytes into JSON lines",
    "orbslam": "turn a camera into the pose stream",
    "reproduce": "repeat the experiments of the three papers",
    "keygen": "make a CURVE key pair",
}
EXTRA_OF = {
    "rich": "tools",
    "matplotlib": "tools",
    "pymavlink": "tools",
    "plotly": "tools",
    "pyulog": "tools",
    "rosbags": "tools",
    "cv2": "camera",
}


def missing_extra(error: ModuleNotFoundError) -> str:
    """How to install it. Any other missing module is a defect."""
    if not (extra := EXTRA_OF.get((error.name or "").partition(".")[0])):
        raise error
    needs = " ".join(
        shlex.quote(each.partition(";")[0].strip())
        for each in requires("fusiond") or ()
        if re.search(rf"extra == .{extra}.", each)
    )
    return f"this needs the {extra} extra; run: {sys.executable} -m pip install {needs}"


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    pin_blas()
    parser = argparse.ArgumentParser(prog="fusionctl", description="Tools for fusiond.")
    parser.add_argument("--version", action="version", version=f"fusionctl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
            if arguments[:1] == [name]:  # the others may need extras that are not installed
                module = importlib.import_module(f"fusiond_tools.commands.{name}")
                module.configure(command)
                command.set_defaults(action=module.run)
        return run_command(parser, arguments)
    except ModuleNotFoundError as error:
        print(f"fusionctl: {missing_extra(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:  # while the command was being loaded
        return 130
