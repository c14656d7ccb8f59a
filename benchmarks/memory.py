"""`make memory`: the peak memory of each tool, and the report's size, on three simulated hours with every sensor."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

HOURS = 3
LAP = [{"seconds": 40, "speed": 8}, {"seconds": 20, "speed": 4, "turn_rate": 0.2}]
FUSIONCTL = [sys.executable, "-m", "fusiond_tools"]
OUTPUTS = {
    "report": "out.html",
    "replay --smooth": "smoothed.csv",
    "replay": "out.csv",
    "calibrate": "out.yaml",
    "export": "out.gpx",
}


def measure(command: str, folder: Path, out: Path) -> str:
    program = [sys.executable, "-m", "fusiond"] if command.startswith("replay") else FUSIONCTL
    arguments = [*program, *command.split(), str(folder), "--out", str(out)]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        return f"{command} failed"
    return f"{command}: {usage.ru_maxrss * 1024 / 1e6:.0f} MB in {usage.ru_utime + usage.ru_stime:.0f} s of CPU; it wrote {out.stat().st_size / 1e6:.1f} MB"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        scenario, folder = Path(scratch, "long.yaml"), Path(scratch, "tables")
        scenario.write_text(yaml.safe_dump({"path": LAP, "repeat": 60 * HOURS}))
        subprocess.run([*FUSIONCTL, "sim", scenario, "--write", folder], check=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for line in pool.map(lambda command: measure(command, folder, Path(scratch, OUTPUTS[command])), OUTPUTS):
                print(line, flush=True)


if __name__ == "__main__":
    main()
