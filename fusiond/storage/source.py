"""The one way to open stored data, so that `replay`, `report`, `calibrate` and `export` all see the same run."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import msgspec

from fusiond import config
from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.filter.estimators import choice
from fusiond.inputs import Inputs
from fusiond.intake import LATEST_UTC
from fusiond.loop import EARLIEST_UTC, Create, FilterLoop, Item
from fusiond.messages import Event, State
from fusiond.progress import track
from fusiond.storage import folder, runs
from fusiond.storage.arrays import tables_of
from fusiond.storage.calibration import setup_of
from fusiond.storage.recording import Recording
from fusiond.storage.survey import Tables
from fusiond.text import printable
from fusiond_drivers.clock import Batches
from fusiond_drivers.samples import ImuSample, Sample


class Clock:
    """In whole microseconds from the first sample, tables give the same bits on any clock."""

    def __init__(self) -> None:
        self.zero: float | None = None
        self._batches = Batches()

    def move(self, sample: Sample) -> float:
        """Puts a sample on this clock, and gives its time on the table's."""
        stored = sample.t
        if self.zero is None:
            self.zero = stored
        stamp = round((stored - self.zero) * 1e6) / 1e6
        sample.t = self._batches.spread(stamp) if isinstance(sample, ImuSample) else stamp
        return stored if sample.t == stamp else round(stored + sample.t - stamp, 6)


def _has_tables(path: Path) -> bool:
    return bool(folder.naming(path)) if path.is_dir() else folder.is_table(path)


class Source:
    def __init__(
        self,
        path: Path | Mapping[str, Any],
        config_file: Path | Config | None = None,
        run: str | None = None,
        estimator: str | None = None,
    ) -> None:
        """In place of a path, it takes tables in memory, and a configuration that has been read."""
        self.path = path if isinstance(path, Path) else Path("the tables")
        self.t = 0.0  # the stored time of the newest sample
        self.recording: Recording | None = None
        self.files: list[Path] = [config_file] if isinstance(config_file, Path) else []
        self.notes: list[str] = []  # what was used
        self._warnings: list[str] = []
        self.facts: dict[str, Any] = {}  # of a folder's dataset.yaml
        self.inputs = Inputs()  # the decoders of a recording that is being read
        self._tables: Tables | None = None
        self._clock, self._count = Clock(), 0
        self._said: set[str] = set()
        if isinstance(path, Path) and not path.exists():
            raise InputError(f"{path}: no such file or folder")
        given = config.load(config_file) if isinstance(config_file, Path) else config_file
        if isinstance(path, Path) and not (_has_tables(path) or (path.is_dir() and not runs.runs_in(path))):
            chosen, self.notes = runs.choose(path, run)
            self.recording = Recording(chosen.parts)
            self.files[:0] = chosen.parts
            self.config = given or self._recorded_config(self.recording)
        elif run:
            raise InputError(f"--run chooses among recordings, and {self.path} holds none")
        elif isinstance(path, Path):
            self.path = path if path.is_dir() else path.parent
            self.config, self.facts = given or self._described_config(), folder.read_facts(self.path)
            self._tables = opened = folder.Folder(path, self.config.kinds())
            self.files[:0], self.notes[:0], self._warnings[:0] = opened.files, opened.notes, opened.warnings
            if given and (self.path / folder.FACTS).exists():
                self.notes.append(f"{folder.FACTS} is not used, since --config is given")
        else:
            self.config = given or Config()
            self._tables = tables_of(path, self.config.kinds())
            self.notes, self._warnings = self._tables.notes, self._tables.warnings
        if estimator:
            self.config = msgspec.structs.replace(self.config, estimator=estimator)

    @property
    def zero(self) -> float:
        """The stored time from which the samples' times count."""
        return self._clock.zero or 0.0

    def _recorded_config(self, recording: Recording) -> Config:
        if not recording.config:
            raise InputError(
                f"{self.files[0]} was not recorded by fusiond, or its configuration is damaged; if so, give --config"
            )
        return recording.config

    def _described_config(self) -> Config:
        settings = folder.settings(self.path)
        try:
            parsed = config.parse(settings)
        except InputError as error:
            raise InputError(f"{self.path / folder.FACTS}: {error}") from error
        self.notes.append(
            f"platform {parsed.platform}, "
            + (f"set up by {folder.FACTS}" if settings else "and every setting at its default")
        )
        self._warnings += folder.unknown_facts(self.path)
        return parsed

    @property
    def losses(self) -> list[str]:
        """Of a recording, as far as it has been read."""
        return list(self.recording.losses) if self.recording else []

    @property
    def import_losses(self) -> list[str]:
        """Of the log that its tables were made from."""
        lost = self.facts.get("losses")
        return [str(each) for each in lost] if isinstance(lost, list) else []

    @property
    def warnings(self) -> list[str]:
        """What was ignored or lost, so far."""
        return [*self._warnings, *self.losses]

    def tell(self) -> None:
        """Prints what was used and what was left, as far as that has not been said."""
        for note in (*self.notes, *(f"warning: {loss}" for loss in self.warnings)):
            if note not in self._said:
                self._said.add(note)
                print(printable(note), file=sys.stderr)

    def items(self, doing: str) -> Iterable[Item]:
        """What the loop is given. `doing` labels the progress."""
        if self.recording:
            return track(self._recorded(self.recording), doing, self.recording.share_read)
        assert self._tables
        total = self._tables.count
        return track(self._tabled(self._tables), doing, lambda: self._count / total)

    def _recorded(self, recording: Recording) -> Iterator[Item]:
        stored = recording.config or self.config  # what it heard, whatever is now to be made of that
        inputs = self.inputs = Inputs(msgspec.structs.replace(stored, sources=self.config.sources | stored.sources))
        for read in recording.inputs():
            for item in inputs.decode(*read):
                self.t = item.t
                yield item
        self.tell()

    def _tabled(self, tables: Tables) -> Iterator[Item]:
        self._clock = Clock()
        for self._count, sample in enumerate(tables.samples()):
            self.t = self._clock.move(sample)
            yield sample

    def loop(self, publish: Callable[[State | Event], None], create: Create = choice.create) -> FilterLoop:
        """A recording's calibration corrects its own configuration, and goes with no other."""
        stored = self.recording
        same = stored and stored.config and setup_of(stored.config) == setup_of(self.config)
        loop = FilterLoop(self.config, publish, stored.calibration if stored and same else None, create)
        if self._tables:  # until a fix says better
            stated = self.facts.get("utc_at_zero")
            offset = self._tables.start + (stated if isinstance(stated, int | float) else 0.0)
            loop.utc_offset = offset if EARLIEST_UTC < offset < LATEST_UTC else None
        return loop


@contextmanager
def opened(
    path: Path, config_file: Path | Config | None = None, run: str | None = None, estimator: str | None = None
) -> Iterator[Source]:
    """Also of a log, which an installed importer turns into tables."""
    with ExitStack() as stack:
        for importer in () if _has_tables(path) else entry_points(group="fusiond.importers"):
            if source := stack.enter_context(importer.load()(path, config_file, run, estimator)):
                yield source
                return
        yield Source(path, config_file, run, estimator)
