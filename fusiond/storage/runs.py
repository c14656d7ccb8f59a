"""The runs in a folder of recordings: which there are, and which one to take."""

from pathlib import Path
from typing import NamedTuple

from fusiond.errors import InputError
from fusiond.inputs import Inputs
from fusiond.storage.recorder import FILE_NAME
from fusiond.storage.recording import Recording
from fusiond_drivers.samples import ImuSample


class Run(NamedTuple):
    name: str  # its number, or the name of a file that was renamed
    parts: list[Path]

    @property
    def started(self) -> str | None:
        """By the vehicle's clock, which may have been wrong."""
        if not FILE_NAME.fullmatch(self.parts[0].name):
            return None
        at = self.parts[0].name.split("-")[2]
        return f"{at[:4]}-{at[4:6]}-{at[6:8]} {at[9:11]}:{at[11:13]}:{at[13:15]} UTC"

    def __str__(self) -> str:
        return f"run {self.name}" + (f", started {self.started}" if self.started else "")

    def is_empty(self) -> bool:
        """As after a start with the IMU unplugged."""
        inputs = Inputs()
        try:
            return not any(
                isinstance(sample, ImuSample)
                for read in Recording(self.parts).inputs()
                for sample in inputs.decode(*read)
            )
        except InputError:
            return not any(part.stat().st_size for part in self.parts)  # otherwise it has an error to show


def runs_in(folder: Path) -> list[Run]:
    """The oldest first."""
    found: dict[tuple[int, str], list[tuple[int, Path]]] = {}
    for path in folder.iterdir():
        if name := FILE_NAME.fullmatch(path.name):
            found.setdefault((int(name[1]), path.name.rpartition("-")[0]), []).append((int(name[2]), path))
        elif path.suffix == ".mcap":
            found[-1, path.name] = [(0, path)]
    runs = []
    for (number, stem), numbered in sorted(found.items()):
        parts = [path for _, path in sorted(numbered) if path.is_file()]
        if parts:
            runs.append(
                Run(stem if number < 0 else str(number), [each for each in parts if each.stat().st_size] or parts)
            )
    return runs


def choose(path: Path, wanted: str | None = None) -> tuple[Run, list[str]]:
    """A file stands for its whole run, and a folder for its newest run with IMU samples. Also says which it took."""
    if not path.is_dir():
        if wanted:
            raise InputError(f"--run chooses among a folder's runs, and {path} is a file")
        siblings = runs_in(path.parent) if FILE_NAME.fullmatch(path.name) else []
        stem = path.name.rpartition("-")[0]
        return next((run for run in siblings if run.parts[0].name.startswith(stem)), Run(path.name, [path])), []
    runs, notes = runs_in(path), list[str]()
    for run in reversed(runs):
        if wanted and run.name != (wanted.lstrip("0") if wanted.isdigit() else wanted):
            continue
        if wanted or not run.is_empty():
            hint = (
                f"; `fusionctl runs {path}` lists all {len(runs)}, and --run picks one"
                if runs[1:] and not wanted
                else ""
            )
            return run, [*notes, f"took {run}{hint}"]
        notes.append(f"passed over {run}: it has no IMU samples")
    if wanted:
        raise InputError(f"{path} has no run {wanted}; it has {', '.join(run.name for run in runs) or 'none'}")
    raise InputError(f"{path}: no run has any IMU samples; was the IMU connected?")
