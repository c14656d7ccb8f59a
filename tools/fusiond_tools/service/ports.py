"""What udev and the unit need to know of the sensors' ports."""

import os
import re
import stat
import subprocess
from contextlib import suppress
from pathlib import Path

MAKE = ("ID_VENDOR_ID", "ID_MODEL_ID", "ID_USB_INTERFACE_NUM")
ALLOWED = ("ttyUSB", "ttyACM", "ttyAMA", "ttyTHS", "ttyS")  # by the unit itself
GUESSES = {  # by maker, for a sensor that is not plugged in: the VN-100's FTDI cable; a u-blox, or a CP210x
    "imu": ['ATTRS{idVendor}=="0403"'],
    "gnss": ['ATTRS{idVendor}=="1546"', 'ATTRS{idVendor}=="10c4"'],
}


def _properties(port: str) -> dict[str, str]:
    asked = subprocess.run(["udevadm", "info", "--query=property", f"--name={port}"], capture_output=True, text=True)
    return dict(re.findall(r"^(\w+)=([\w.:#+=@/-]+)$", asked.stdout, re.MULTILINE))


def rule(name: str, match: str) -> str:
    return f'SUBSYSTEM=="tty", {match}, SYMLINK+="fusiond-{name}", GROUP="dialout", ENV{{ID_MM_DEVICE_IGNORE}}="1"\n'


def rules(ports: dict[str, str]) -> dict[str, str]:
    """By serial number. Cheap adapters have none, or all the same one, and go by the socket that they are in."""
    found = {name: facts for name, port in ports.items() if (facts := _properties(port)).keys() >= {*MAKE, "ID_PATH"}}
    identities = [tuple(facts.get(key) for key in (*MAKE, "ID_SERIAL_SHORT")) for facts in found.values()]
    made = {}
    for (name, facts), identity in zip(found.items(), identities, strict=True):
        keys = (*MAKE, "ID_SERIAL_SHORT" if identity[-1] and identities.count(identity) == 1 else "ID_PATH")
        made[name] = rule(name, ", ".join(f'ENV{{{key}}}=="{facts[key]}"' for key in keys))
    return made


def is_anothers(name: str, rule: str, known: dict[str, str]) -> bool:
    """Whether the rule is for an adapter that is known as another sensor's."""
    return any(rule.replace(f"fusiond-{name}", f"fusiond-{other}") == known[other] for other in known.keys() - {name})


def guessed_rule(name: str) -> str:
    return "".join(rule(name, match) for match in GUESSES[name])


def device_class(port: str) -> str | None:
    """The kernel's name for a kind of port that the unit does not yet allow."""
    with suppress(OSError):
        status = os.stat(port)
        names = re.findall(
            rf"^ *{os.major(status.st_rdev)} (\S+)$",
            Path("/proc/devices").read_text().partition("Block")[0],
            re.MULTILINE,
        )
        if stat.S_ISCHR(status.st_mode) and names and not set(names) & set(ALLOWED):
            return str(names[-1])
    return None
