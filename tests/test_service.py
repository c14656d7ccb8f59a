import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNITS = Path(__file__).parents[1] / "systemd"
pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")


@pytest.mark.parametrize("name", ["fusiond.service", "fusiond-orbslam.service"])
def test_a_unit_verifies_cleanly(name, tmp_path):
    """The check needs the program to exist, so the unit is pointed at this environment's."""
    (tmp_path / name).write_text(
        (UNITS / name).read_text().replace("/opt/fusiond/bin", str(Path(sys.executable).parent))
    )
    done = subprocess.run(["systemd-analyze", "verify", tmp_path / name], capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_daemons_unit_is_hardened():
    done = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", UNITS / "fusiond.service"], capture_output=True, text=True
    )
    assert float(re.search(r"exposure level for fusiond.service: ([\d.]+)", done.stdout)[1]) <= 2.5
