"""The steps of an installation, an upgrade and a removal. Making the plan changes nothing."""

import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fusiond import config as configuration
from fusiond.errors import InputError
from fusiond.files import make_folder, write_whole
from fusiond_tools.service import bridges, ports, programs, settings
from fusiond_tools.service.ledger import Ledger, digest
from fusiond_tools.service.programs import FILES

UNITS = ("fusiond.service", "fusiond-orbslam.service")
BRIDGE = "fusiond-bridge@{}.service"
BRIDGE_DROP_IN = f"etc/systemd/system/{BRIDGE}.d/install.conf"
USER = "fusiond"
CONFIG, LEDGER = "etc/fusiond/fusiond.yaml", "etc/fusiond/installed.json"
PROGRAMS, LINKS = "opt/fusiond", "usr/local/bin"
DROP_IN = "etc/systemd/system/fusiond.service.d/install.conf"
RULES = "etc/udev/rules.d/99-fusiond.rules"
PLAIN_FILES = {
    **{f"etc/systemd/system/{unit}": unit for unit in (*UNITS, BRIDGE.format(""))},
    "etc/sysusers.d/fusiond.conf": "sysusers.conf",
    "etc/modules-load.d/fusiond.conf": "modules-load.conf",
}


class Step(NamedTuple):
    words: str
    act: Callable[[], object] = lambda: None


def call(*command: str | Path, may_fail: bool = False) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode and not may_fail:
        raise InputError(f"{' '.join(map(str, command))} failed: {done.stderr.strip()}")


def _command(*command: str, may_fail: bool = False) -> Step:
    return Step("run " + " ".join(command), partial(call, *command, may_fail=may_fail))


def _write(path: Path, data: bytes) -> None:
    make_folder(path.parent)
    with write_whole(path) as stream:
        stream.write(data)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def _link(link: Path, target: Path) -> None:
    make_folder(link.parent)
    link.unlink(missing_ok=True)
    link.symlink_to(target)


def _hand_over(target: Path, data: bytes | None) -> None:
    """A file, or with no data a folder, for the service's own use."""
    make_folder(target if data is None else target.parent)
    if data is not None:
        target.touch(0o600)
        target.write_bytes(data)
    call("chown", f"{USER}:", target)


class Plan:
    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root
        self._ledger = Ledger.read(root / LEDGER)

    def _offer(self, name: str, text: str, force: bool = False) -> Iterator[Step]:
        path, data = self._root / name, text.encode()
        offered_before = self._ledger.files.get(str(path)) == digest(data)

        def write(where: Path) -> None:
            _write(where, data)
            self._ledger.files[str(path)] = digest(data)
            self._ledger.write(self._root / LEDGER)

        if path.exists() and path.read_bytes() == data:
            if not offered_before:
                yield Step(f"keep {path}, which is up to date", partial(write, path))
        elif not self._ledger.edited(path):
            yield Step(f"write {path}", partial(write, path))
        elif force:
            yield Step(f"move your edited {path} to {path.name}.old", partial(path.replace, _beside(path, ".old")))
            yield Step(f"write {path}", partial(write, path))
        elif offered_before:
            yield Step(f"keep {path}, which you have edited")
        else:
            yield Step(
                f"keep {path}, which you have edited, and write the new one as {path.name}.new (--force would use it)",
                partial(write, _beside(path, ".new")),
            )

    def _programs(self) -> Iterator[Step]:
        target = self._root / PROGRAMS
        if Path(sys.prefix).resolve() != target.resolve():
            programs.check_python()
            self._ledger.made_programs |= not target.exists()
            yield Step(
                f"copy fusiond and what it needs from {sys.prefix} to {target}", partial(programs.copy_to, target)
            )
        for command in programs.COMMANDS:
            link = self._root / LINKS / command
            if not link.exists():
                yield Step(f"link {link}", partial(_link, link, target / "bin" / command))

    def install(
        self, config: Path | None, force: bool, flags: Sequence[str] = (), ros_setup: Path | None = None
    ) -> Iterator[Step]:
        """With no `config`, it is an upgrade that keeps the installed one. `flags` are those of each bridge to enable."""
        installed = self._root / CONFIG
        if not (config or installed.exists()):
            raise InputError("give --config FILE; `fusionctl probe` writes one")
        adapted = settings.adapt(config or installed)
        made = (bridges.drop_in(each, configuration.load(config or installed), ros_setup) for each in flags)
        drop_ins = {each.kind: each for each in made}
        remarks = adapted.remarks + [remark for each in drop_ins.values() for remark in each.remarks]
        yield from (Step(f"note: {remark}") for remark in remarks)
        if (self._root / "etc/systemd/system" / UNITS[0]).exists():
            yield _command("systemctl", "stop", UNITS[0])
        yield from self._programs()
        for name, source in PLAIN_FILES.items():
            yield from self._offer(name, (FILES / source).read_text(), force)
        for sensor, rule in adapted.rules.items():
            if force or not ports.is_anothers(sensor, rule, self._ledger.rules):
                self._ledger.rules[sensor] = rule
            else:  # ttyUSB numbers change places, and the file may be from before that
                yield Step(f"keep the adapter of {sensor}.port, though that name now means the other sensor's")
        rules = [
            self._ledger.rules.get(name) or ports.guessed_rule(name) * (f"/dev/fusiond-{name}" in adapted.text)
            for name in ports.GUESSES
        ]
        yield from self._offer(RULES, (FILES / "99-fusiond.rules").read_text() + "".join(rules), force)
        lines = ["# What the configuration needs beyond the unit.", "[Service]", *dict.fromkeys(adapted.allowances), ""]
        yield from self._offer(DROP_IN, "\n".join(lines), force)
        if config:
            yield from self._offer(CONFIG, adapted.text, force)
        for kind, drop_in in drop_ins.items():
            yield from self._offer(BRIDGE_DROP_IN.format(kind), drop_in.text, force)
        yield _command("systemd-sysusers", "fusiond.conf")
        if config and adapted.password:
            secret = self._root / settings.PASSWORD.relative_to("/")
            yield Step(
                f"put the caster's password in {secret}, for the service alone",
                partial(_hand_over, secret, adapted.password.encode()),
            )
        for folder in adapted.folders:
            if not folder.exists():
                yield Step(f"make {folder} for the service", partial(_hand_over, folder, None))
            elif folder.owner() != USER:
                yield Step(f"note: {folder} is not the user {USER}'s, who must be able to write there")
        for target, original in adapted.copies.items():
            if force or not target.exists():
                yield Step(f"copy {original} to {target}", partial(_hand_over, target, original.read_bytes()))
            elif target.read_bytes() != original.read_bytes():
                yield Step(f"keep {target} (--force would replace it with {original})")
        yield _command("systemctl", "restart", "systemd-modules-load", may_fail=True)  # a board may lack a module
        yield _command("udevadm", "control", "--reload")
        yield _command(
            "udevadm", "trigger", "--action=add", "--subsystem-match=tty", "--subsystem-match=usb-serial", "--settle"
        )
        yield _command("systemctl", "daemon-reload")
        yield _command("systemctl", "try-restart", UNITS[1])
        yield _command("systemctl", "try-restart", BRIDGE.format("*"))
        yield _command("systemctl", "enable", "--now", UNITS[0], *map(BRIDGE.format, drop_ins))

    def undo(self) -> Iterator[Step]:
        if not self._ledger.files:
            raise InputError("nothing was installed by `fusionctl install`")
        yield _command("systemctl", "disable", "--now", *UNITS, may_fail=True)
        yield _command("systemctl", "disable", "--now", *map(BRIDGE.format, bridges.KINDS), may_fail=True)
        for path in map(Path, self._ledger.files):
            if self._ledger.edited(path):
                yield Step(f"keep {path}, which you have edited")
            elif path.exists() and path != self._root / CONFIG:
                yield Step(f"remove {path}", path.unlink)
        target = self._root / PROGRAMS
        if self._ledger.made_programs:
            for link in (self._root / LINKS / command for command in programs.COMMANDS):
                if link.is_symlink() and link.readlink().is_relative_to(target):
                    yield Step(f"remove {link}", link.unlink)
            yield Step(f"remove {target}", partial(shutil.rmtree, target, ignore_errors=True))
        kept = {name: each for name, each in self._ledger.files.items() if Path(name) == self._root / CONFIG}
        yield Step(
            f"keep {self._root / CONFIG}, the recordings in {settings.STATE}, and the user who owns them",
            partial(Ledger(kept).write, self._root / LEDGER),
        )
        yield _command("systemctl", "daemon-reload")
        yield _command("udevadm", "control", "--reload")
