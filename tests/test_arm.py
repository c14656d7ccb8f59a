"""The built wheel under an emulated aarch64 Python: Debian's own, unpacked into a folder. Nothing on the host changes."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from drives import STREETS, scenario
from fusiond.cli import main
from fusiond.client import Health, State
from fusiond_tools.sim import Bench, sensors
from live import CRUISE, attach

pytestmark = pytest.mark.arm
ROOT = Path(__file__).parents[1]
CACHE = ROOT / "out" / "arm"
PLATFORMS = [f"--platform=manylinux{each}_aarch64" for each in ("2014", "_2_17", "_2_26", "_2_28", "_2_34")]


def debian():
    """It is made once, and kept."""
    if not (CACHE / "made").exists():
        shutil.rmtree(CACHE, ignore_errors=True)
        for folder in ("lists/partial", "archives/partial"):
            (CACHE / folder).mkdir(parents=True)
        (CACHE / "status").touch()
        apt = ["apt-get", "-qq", "-oAPT::Architecture=arm64", "-oAPT::Architectures=arm64", "-oDebug::NoLocking=1"]
        apt += [f"-oDir::State={CACHE}", f"-oDir::State::status={CACHE}/status", f"-oDir::Cache={CACHE}"]
        apt += ["-oAPT::Sandbox::User=root"]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "install", "-dy", "--no-install-recommends", "python3", "libstdc++6"], check=True)
        for package in CACHE.glob("archives/*.deb"):
            subprocess.run(["dpkg-deb", "-x", package, CACHE / "root"], check=True)
        (CACHE / "made").touch()
    return CACHE / "root"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """A script that stands for that Python, and sees the wheel and its dependencies alone."""
    root, folder, pip = debian(), tmp_path_factory.mktemp("arm"), [sys.executable, "-m", "pip", "--quiet"]
    version = min(root.glob("usr/bin/python3.*[0-9]")).name.removeprefix("python")
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    wanted = ["--only-binary=:all:", f"--python-version={version}", *PLATFORMS, *folder.glob("*.whl")]
    subprocess.run([*pip, "install", "--target", folder / "site", *wanted], check=True)
    (script := folder / "python").write_text(
        f"#!/bin/sh\ncd {folder}\nexport PYTHONHOME={root}/usr PYTHONPATH={folder}/site\n"
        f'exec qemu-aarch64-static -L {root} {root}/usr/bin/python{version} -S "$@"\n'
    )
    script.chmod(0o755)
    code = "import fusiond.daemon, platform; print(platform.machine(), fusiond.__file__)"
    assert subprocess.check_output([script, "-c", code], text=True).startswith(f"aarch64 {folder}/site")
    assert {each.name for each in (folder / "site/fusiond_tools/service/files").iterdir()} == {
        each.name for each in (ROOT / "systemd").iterdir()
    }
    return script


def test_a_replay_agrees_with_this_machines(python, tmp_path):
    sensors.generate(scenario("gnss mag baro vslam wheel", path=STREETS[:4])).write(tmp_path / "tables")
    assert main(["replay", str(tmp_path / "tables"), "--out", str(tmp_path / "here.csv")]) == 0
    subprocess.run([python, "-m", "fusiond", "replay", tmp_path / "tables", "--out", tmp_path / "arm.csv"], check=True)
    here, arm = (np.genfromtxt(tmp_path / name, delimiter=",", names=True) for name in ("here.csv", "arm.csv"))
    assert here["valid_global"][-1] == here["valid_heading"][-1] == 1
    print(f"\n{here['t'][-1]:.0f} s differ by {np.nanmax(abs(here['north'] - arm['north'])):.1g} m at most")
    for column in here.dtype.names:
        np.testing.assert_allclose(arm[column], here[column], rtol=0, atol=1e-4, err_msg=column)


def test_the_daemon_reads_simulated_ports_and_records(python, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(python))
    with (
        Bench({"path": CRUISE, "gnss": {"rate": 2}}) as bench,
        attach(bench, imu={"rate": 25}, gnss={"rate": 2}, record={"directory": str(tmp_path)}) as r,
    ):
        r.wait(Health, lambda health: health.sensors["gnss"].received and health.recorder == "recording")
        r.wait(State, lambda state: state.valid.global_ and bench.error(state).horizontal < 6)
        r.good_state()
        assert "qemu-aarch64" in Path(f"/proc/{r.process.pid}/cmdline").read_text()
    assert r.process.returncode == 0
