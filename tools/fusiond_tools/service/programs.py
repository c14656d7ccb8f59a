"""Copies the running fusiond, with all that it needs, to where a service that cannot see home folders can run it."""

import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from fusiond.errors import InputError
from fusiond_tools.service.settings import is_hidden

_PACKAGED = Path(__file__).with_name("files")  # where the wheel has the checkout's systemd/
FILES = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "systemd"
OURS = ("fusiond", "fusiond_drivers", "fusiond_tools")
COMMANDS = {"fusiond": "fusiond.cli", "fusionctl": "fusiond_tools.cli"}
EXTRAS = ("tools", "camera", "orbslam3")  # taken along where they are installed


def check_python() -> None:
    python = Path(sys.executable).resolve()
    if is_hidden(python):
        raise InputError(
            f"this Python is {python}, which the service may not read; install the wheel in an environment made by the "
            "system's own, as with /usr/bin/python3 -m venv"
        )


def _distributions() -> Iterator[metadata.Distribution]:
    waiting, seen = ["fusiond", "pip"], set[str]()
    while waiting:
        name = re.sub(r"[-_.]+", "-", waiting.pop()).lower()
        if name in seen:
            continue
        seen.add(name)
        try:
            distribution = metadata.distribution(name)
        except metadata.PackageNotFoundError:
            continue  # an extra that is not installed, or what another platform needs
        yield distribution
        for need in distribution.requires or ():
            extra = re.search(r"extra *== *.([\w-]+)", need)
            if not extra or (name == "fusiond" and extra[1] in EXTRAS):
                waiting.append(re.split(r"[^\w.-]", need)[0])


def _entries() -> dict[str, Path]:
    """What has to be in site-packages, by name. Ours are found as imported, so that a checkout serves too."""
    entries = {name: Path(spec.origin).parent for name in OURS if (spec := find_spec(name)) and spec.origin}
    for distribution in _distributions():
        names = {file.parts[0] for file in distribution.files or ()}
        names |= set((distribution.read_text("top_level.txt") or "").split())
        for name in names - {"..", "__pycache__"}:
            path = Path(str(distribution.locate_file(name)))
            if path.exists() and not (name.endswith(".pth") and "fusiond" in name):
                entries.setdefault(name, path)
    return entries


def copy_to(target: Path) -> None:
    """Whatever else is installed there, such as a SLAM engine, stays."""
    for link in target.glob("bin/python*"):
        link.unlink()
    venv.EnvBuilder(symlinks=True).create(target)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(target)}))
    for name, source in _entries().items():
        stale = site.glob(f"{name.partition('-')[0]}-*.dist-info") if name.endswith(".dist-info") else [site / name]
        for old in list(stale):
            shutil.rmtree(old) if old.is_dir() else old.unlink(missing_ok=True)
        if source.is_dir():
            shutil.copytree(source, site / name)
        else:
            shutil.copy2(source, site / name)
    shutil.copytree(FILES, site / "fusiond_tools/service/files", dirs_exist_ok=True)
    for command, module in COMMANDS.items():
        script = target / "bin" / command
        script.write_text(f"#!{target}/bin/python -I\nimport sys\nfrom {module} import main\n\nsys.exit(main())\n")
        script.chmod(0o755)
    subprocess.run(["chmod", "-R", "go=rX", target], check=True)  # whatever the user's umask was
    # The service cannot write its own bytecode, and would compile at every start.
    subprocess.run([target / "bin" / "python", "-m", "compileall", "-qq", *(site / name for name in OURS)], check=False)
