"""A bridge's flags, as the drop-in of its unit."""

import argparse
import re
import shlex
from pathlib import Path
from typing import NamedTuple

from fusiond.config import Config
from fusiond.errors import InputError
from fusiond_tools.bridges import links
from fusiond_tools.commands import bridge
from fusiond_tools.service import network, ports
from fusiond_tools.service.quoting import unit_word
from fusiond_tools.service.settings import is_hidden

KINDS = ("mavlink", "nmea", "ros2")


class DropIn(NamedTuple):
    kind: str  # the unit's instance
    text: str
    remarks: list[str]


def _opening(target: str) -> network.Opening:
    links.check(target)
    if (host := links.host_of(target)) is None:
        return network.Opening()
    return network.from_peers(host) if target.startswith(("udpin", "tcpin")) else network.to_host(host, "--bridge")


def _devices(kind: str, target: str) -> list[str]:
    if links.host_of(target) is not None:
        return []
    if device := links.device_of(target):
        if is_hidden(Path(device[0])):
            raise InputError(f"--bridge: the service cannot see {device[0]}; name the device under /dev")
        return [f"DeviceAllow=char-{name} rw"] if (name := ports.device_class(device[0])) else []
    if not target.startswith(f"pty:/run/fusiond-{kind}/"):
        raise InputError(f"--bridge: the service cannot use {target}; use pty:/run/fusiond-{kind}/port")
    return []


def drop_in(flags: str, config: Config, ros_setup: Path | None) -> DropIn:
    if not re.fullmatch(r"[^\"'\\\\\n]+", flags):
        raise InputError(f"--bridge {flags}: give plain flags, with no quotes inside")
    parser = argparse.ArgumentParser(prog="fusionctl install --bridge")
    bridge.configure(parser)
    given = shlex.split(flags)
    options = parser.parse_args(given)
    if len(kinds := [kind for kind in KINDS if getattr(options, kind)]) != 1:
        raise InputError("each --bridge takes one of --mavlink, --nmea and --ros2")
    (kind,), known = kinds, [f"--endpoint={re.sub(r'//([*]|0[.]0[.]0[.]0):', '//127.0.0.1:', config.publish.endpoint)}"]
    if config.publish.secret_key_file and not (options.server_key or options.key_file):
        raise InputError("--bridge: the daemon publishes under CURVE, so give --server-key and --key-file too")
    for name, endpoint in (("wheel", config.wheel.endpoint), ("pose", config.vslam.endpoint)):
        if getattr(options, f"{name}_topic"):
            if not endpoint:
                raise InputError(
                    f"--{name}-topic: set {'vslam' if name == 'pose' else name}.endpoint, or the daemon will not listen"
                )
            known.append(f"--{name}-endpoint={endpoint}")
    for flag, name in (("sensors", "imu"), ("imu_topic", "imu"), ("fix_topic", "gnss")):
        if getattr(options, flag):
            if not (endpoint := config.section(name).endpoint):
                raise InputError(f"--{flag.replace('_', '-')}: set {name}.endpoint, or the daemon will not listen")
            known.append(f"--sensor-endpoint={endpoint}")
    lines = ["Environment=" + unit_word("--bridge", f"FLAGS={' '.join(known + given)}")]
    if kind != "ros2":
        opening = _opening(getattr(options, kind))
        lines += _devices(kind, getattr(options, kind))
    elif ros_setup and not is_hidden(ros_setup):
        lines += ["Environment=" + unit_word("--ros-setup", f"SETUP={ros_setup}")]
        opening = network.ROS if options.ros2_network else network.Opening()
    else:
        raise InputError("--bridge=--ros2 needs --ros-setup, such as /opt/ros/jazzy/setup.sh, outside any home folder")
    text = "\n".join(["[Service]", *lines, *opening.lines, ""])
    return DropIn(kind, text, opening.remarks(f"the {kind} bridge", "its peers"))
