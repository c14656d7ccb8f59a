"""Turns the configuration that a user ran by hand into the service's, and says what the unit must then allow."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from fusiond import config
from fusiond.errors import InputError
from fusiond.files import read_text
from fusiond.publisher import is_local
from fusiond_drivers.gnss.address import Address
from fusiond_drivers.gnss.caster import Caster, without_password
from fusiond_tools.service import network, ports
from fusiond_tools.service.quoting import unit_word

STATE = Path("/var/lib/fusiond")
SECRET_KEY = Path("/etc/fusiond/server.key_secret")
PASSWORD = Path("/etc/fusiond/caster.password")
SOCKETS = "ipc:///run/fusiond/"
HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # from the unit, by ProtectHome and PrivateTmp


def is_hidden(path: Path) -> bool:
    return not path.is_absolute() or any(each.is_relative_to(top) for top in HIDDEN for each in (path, path.resolve()))


@dataclass
class Adapted:
    text: str
    remarks: list[str] = field(default_factory=list)
    allowances: list[str] = field(default_factory=list)  # lines for the unit's drop-in
    rules: dict[str, str] = field(default_factory=dict)  # udev's, for each sensor whose adapter is plugged in
    folders: list[Path] = field(default_factory=list)  # outside its own, that the service writes to
    copies: dict[Path, Path] = field(default_factory=dict)  # for the service to own: where to, and from where
    password: str | None = None  # taken out of the text, which anyone may read

    def open(self, opening: network.Opening, purpose: str) -> None:
        self.allowances += opening.lines
        self.remarks += opening.remarks("the service", purpose)


def _name_ports(settings: config.Config, document: dict[str, Any], adapted: Adapted) -> None:
    given = {name: port for name, port in (("imu", settings.imu.port), ("gnss", settings.gnss.port)) if port}
    if address := Address.parse(given.get("gnss", "")):
        del given["gnss"]
        adapted.open(network.to_host(address.host, "gnss.port"), "the receiver")
    if not (settings.imu.port or settings.imu.endpoint):
        raise InputError("imu.port is not set, so the service would publish nothing; `fusionctl probe` finds it")
    adapted.rules = ports.rules(given)
    for name, port in given.items():
        if name in adapted.rules and re.fullmatch(r"/dev/tty(USB|ACM)\d+", port):
            document[name]["port"] = f"/dev/fusiond-{name}"
            adapted.remarks.append(f"{name}.port becomes /dev/fusiond-{name}, since {port} can change at a boot")
        elif is_hidden(Path(port)):
            raise InputError(f"{name}.port: the service cannot see {port}; name the device under /dev")
        elif not os.path.exists(port):
            adapted.remarks.append(f"{port} is not there now; the service will wait for it")
        if kind := ports.device_class(port):
            adapted.allowances.append(f"DeviceAllow=char-{kind} rw")


def _place_files(settings: config.Config, document: dict[str, Any], adapted: Adapted) -> None:
    for section, key, given, default in (
        (document.get("record"), "directory", settings.record.directory, STATE / "recordings"),
        (document, "calibration_file", settings.calibration_file, STATE / "calibration.json"),
    ):
        if not (section and given):
            continue
        path = Path(given)
        if is_hidden(path):
            del section[key]
            adapted.remarks.append(f"the service cannot see {path}, and uses {default} instead")
            if path.is_file():
                adapted.copies[default] = path
        elif not path.is_relative_to(STATE):
            folder = path if key == "directory" else path.parent
            adapted.folders.append(folder)
            adapted.allowances.append(f"ReadWritePaths={unit_word(key, f'-{folder}')}")
    if settings.publish.secret_key_file and Path(settings.publish.secret_key_file) != SECRET_KEY:
        adapted.copies[SECRET_KEY] = Path(settings.publish.secret_key_file)
        document["publish"]["secret_key_file"] = str(SECRET_KEY)


def _check_endpoints(settings: config.Config, adapted: Adapted) -> None:
    for sensor, endpoint in ({"publish": settings.publish.endpoint} | settings.endpoints()).items():
        name = settings.key_of(sensor)
        if endpoint.startswith("ipc://") and not endpoint.startswith(("ipc://@", SOCKETS)):
            if name == "publish" or is_hidden(Path(endpoint.removeprefix("ipc://"))):
                raise InputError(f"{name}.endpoint: the service cannot use {endpoint}; use {SOCKETS}{sensor}.sock")
        elif not is_local(endpoint):
            adapted.remarks.append(
                f"{name}.endpoint reaches beyond this machine, which the unit forbids until you add that network with "
                "`systemctl edit fusiond`, as in IPAddressAllow=192.168.1.0/24"
            )


def _reach_caster(gnss: config.Gnss, document: dict[str, Any], adapted: Adapted) -> None:
    if not gnss.corrections:
        return
    caster = Caster.parse(gnss.corrections)
    reach = network.to_caster if caster.mount else network.to_host
    adapted.open(reach(caster.host, "gnss.corrections"), f"corrections from {caster}")
    if caster.password or (gnss.password_file and Path(gnss.password_file) != PASSWORD):
        adapted.password = caster.password or read_text(Path(gnss.password_file or "")).rstrip("\r\n")
        document["gnss"] |= {"corrections": without_password(gnss.corrections), "password_file": str(PASSWORD)}


def adapt(path: Path) -> Adapted:
    settings, document = config.load(path), config.read_yaml(path)
    adapted = Adapted(read_text(path))
    _name_ports(settings, document, adapted)
    _place_files(settings, document, adapted)
    _check_endpoints(settings, adapted)
    _reach_caster(settings.gnss, document, adapted)
    if document != config.read_yaml(path):  # otherwise its comments are kept
        adapted.text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None)
    return adapted
