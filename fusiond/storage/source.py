"""The one way to open stored data, so that `replay`, `report`, `calibrate` and `export` all see the same run."""

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import msgspec

from fusiond import config
from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.inputs import Inputs
from fusiond.loop import FilterLoop, Item
from fusiond.messages import Event, State
from fusiond.progress import track
from fusiond.storage import folder, runs
from fusiond.storage.calibration import setup_of
from fusiond.storage.recording import Recording
from fusiond.text import printable


class Source:
    def __init__(
        self, path: Path, config_file: Path | None = None, run: str | None = None, estimator: str | None = None
    ) -> None:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        self.path = path
        self.zero = 0.0  # the stored time from which the samples' times count
        self.t = 0.0  # the stored time of the newest sample
        self.recording: Recording | None = None
        self._folder: folder.Folder | None = None
        self.inputs = Inputs()  # the decoders of a recording that is being read
        self._count = 0
        self._said: set[str] = set()
        given = config.load(config_file) if config_file else None
        if path.is_dir() and (folder.find(path, "imu") or not runs.runs_in(path)):
            if run:
                raise InputError(f"--run chooses among recordings, and {path} holds none")
            self._folder = folder.Folder(path)
            files, self._notes = self._folder.files, self._folder.notes
        else:
            chosen, self._notes = runs.choose(path, run)
            self.recording, files = Recording(chosen.parts), chosen.parts
        self.files = [*files, *([config_file] if config_file else [])]
        if given and (path / folder.FACTS).exists():
            self._notes.append(f"{folder.FACTS} is not used, since --config is given")
        self.config = given or self._own_config()
        if estimator:
            self.config = msgspec.structs.replace(self.config, estimator=estimator)

    @classmethod
    def open(cls, options: argparse.Namespace) -> "Source":
        """From the flags of `cli.add_source`. Says at once what it found."""
        source = cls(options.path, options.config, options.run, getattr(options, "estimator", None))
        source.tell()
        return source

    def _own_config(self) -> Config:
        if self.recording:
            if not self.recording.config:
                raise InputError(
                    f"{self.files[0]} was not recorded by fusiond, or its configuration is damaged; if so, give --config"
                )
            return self.recording.config
        settings = folder.settings(self.path)
        try:
            parsed = config.parse(settings)
        except InputError as error:
            raise InputError(f"{self.path / folder.FACTS}: {error}") from error
        self._notes.append(
            f"platform {parsed.platform}, "
            + (f"set up by {folder.FACTS}" if settings else "and every setting at its default")
        )
        self._notes += folder.unknown_facts(self.path)
        return parsed

    @property
    def losses(self) -> list[str]:
        """Of a recording, as far as it has been read."""
        return list(self.recording.losses) if self.recording else []

    def tell(self) -> None:
        """Prints what was used and what was left, as far as that has not been said."""
        for note in (*self._notes, *(f"warning: {loss}" for loss in self.losses)):
            if note not in self._said:
                self._said.add(note)
                print(printable(note), file=sys.stderr)

    def items(self, doing: str) -> Iterable[Item]:
        """What the loop is given. `doing` labels the progress."""
        if self.recording:
            return track(self._recorded(self.recording), doing, self.recording.share_read)
        assert self._folder
        total = self._folder.count
        return track(self._tabled(self._folder), doing, lambda: self._count / total)

    def _recorded(self, recording: Recording) -> Iterator[Item]:
        inputs = self.inputs = Inputs()
        for read in recording.inputs():
            for item in inputs.decode(*read):
                self.t = item.t
                yield item
        self.tell()

    def _tabled(self, tables: folder.Folder) -> Iterator[Item]:
        """In whole microseconds from the start, tables give the same bits on any clock."""
        for self._count, sample in enumerate(tables.samples()):
            self.t = sample.t
            if not self._count:
                self.zero = sample.t
            sample.t = round((sample.t - self.zero) * 1e6) / 1e6
            yield sample

    def loop(self, publish: Callable[[State | Event], None]) -> FilterLoop:
        """A recording's calibration corrects its own configuration, and goes with no other."""
        stored = self.recording
        same = stored and stored.config and setup_of(stored.config) == setup_of(self.config)
        return FilterLoop(self.config, publish, stored.calibration if stored and same else None)
