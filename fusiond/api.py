"""The filter from Python: a whole run at once, or a sample at a time. docs/python.md has examples."""

import os
import warnings
from collections.abc import Mapping
from math import inf, isfinite, nan
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from fusiond import config as configuration
from fusiond import replay
from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.health import HealthReporter
from fusiond.loop import LONGEST_IMU_GAP_S, FilterLoop
from fusiond.messages import VERSION, Event, Health, State
from fusiond.storage.arrays import form_of
from fusiond.storage.header import FORMS
from fusiond.storage.source import Clock, Source, opened
from fusiond.storage.tables import forms, sample_maker
from fusiond_drivers.samples import ImuSample, Sample

PathLike = str | os.PathLike[str]
Settings = PathLike | Mapping[str, Any] | None


def _plain(value: Any) -> Any:
    """As YAML would have given it."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _config(config: Settings) -> Config | None:
    if isinstance(config, str | os.PathLike):
        return configuration.load(Path(config).expanduser())
    if not isinstance(config, Mapping | None):
        raise InputError(f"config is a path or a mapping, not a {type(config).__name__}")
    return None if config is None else configuration.parse(_plain(config))


def estimate(source: PathLike | Mapping[str, Any], config: Settings = None, smooth: bool = False) -> np.ndarray:
    """A structured array with the columns of `fusiond replay`, a row for every IMU sample. NaN is unknown.

    `source` is a path, or a mapping from a table's name to its columns by name. With `smooth`, each row is estimated
    from the whole run. Bad input raises InputError, and what was left out is told as a warning.
    """
    if isinstance(source, Mapping):
        return _rows(Source(source, _config(config)), smooth)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source is a path, or a mapping such as {{'imu': table}}, not a {type(source).__name__}")
    with opened(Path(source).expanduser(), _config(config)) as stored:
        return _rows(stored, smooth)


def _rows(source: Source, smooth: bool) -> np.ndarray:
    rows, loop = replay.as_array(source, smooth)
    for words in (*source.import_losses, *source.warnings, *replay.troubles(loop)):
        warnings.warn(words, stacklevel=3)
    return rows


class Filter:
    """Takes samples in the order of their arrival, with the names and columns of the tables."""

    def __init__(self, config: Settings = None) -> None:
        settings = _config(config) or Config()
        self.state: State | None = None  # the newest
        self._events: list[Event] = []
        self._forms, self._clock = forms(settings.kinds()), Clock()
        self._loop = FilterLoop(settings, self._take)
        self._health, self._now = HealthReporter(self._loop), 0.0
        self._imu_t = inf  # the stamp of the last IMU sample that was passed on
        self._after_gap: ImuSample | None = None

    def _take(self, message: State | Event) -> None:
        message.t += self._clock.zero or 0.0
        if isinstance(message, State):
            self.state = message
        else:
            self._events.append(message)

    def push(self, table: str, /, **columns: float | None) -> State | None:
        """An IMU sample returns its state. An impossible value is dropped and counted, as in the daemon."""
        form = form_of(table, self._forms)
        required, optional = (names.split() for names in FORMS[form])
        if columns.keys() - {*required, *optional} or any(columns.get(name) is None for name in required):
            may = f", and may have {', '.join(optional)}" * bool(optional)
            raise InputError(
                f"{table} needs {', '.join(required)}{may}; it was given {', '.join(columns) or 'nothing'}"
            )
        try:
            row = [nan if (value := columns.get(name)) is None else float(value) for name in required + optional]
        except (TypeError, ValueError) as error:
            raise InputError(f"{table}: each column is one plain number ({error})") from None
        if not isfinite(row[0]):
            raise InputError(f"{table}: t is {row[0]}")
        known = [value if isfinite(value) else None for value in row[len(required) :]]
        sample = sample_maker(table, form)([*row[: len(required)], *known])
        if isinstance(sample, ImuSample):
            return self._push_imu(sample)
        self._pass_on(sample)
        return None

    def _pass_on(self, sample: Sample) -> None:
        self._clock.move(sample)
        self._now = sample.t
        self._loop.push(sample)

    def _push_imu(self, sample: ImuSample) -> State | None:
        """A long gap restarts the filter, so a sample after one waits for the next to show that its stamp was right."""
        held, self._after_gap, t = self._after_gap, None, sample.t
        if held and t >= held.t:
            self._pass_on(held)
        elif held:
            self._loop.intake.drop(held, "stamped ahead of the next")
        if t - self._imu_t > LONGEST_IMU_GAP_S and not (held and t >= held.t) and self.state:
            self._after_gap, last = sample, self.state
            self.state = State(VERSION, last.seq, t, resets=last.resets, odometry=last.odometry)
        else:
            self._imu_t = t
            self._pass_on(sample)
        return self.state

    def health(self) -> Health:
        """Its rates are those since the last call."""
        return replace(self._health.report(self._now), t=self._now + (self._clock.zero or 0.0))

    def events(self) -> list[Event]:
        """Those since the last call."""
        events, self._events = self._events, []
        return events
