import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import radians
from pathlib import Path
from typing import NamedTuple

import msgspec

from fusiond import config, replay
from fusiond.cli import add_smooth
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.filter.rotation import from_euler
from fusiond.messages import State
from fusiond.storage.folder import TRIGGERS
from fusiond.storage.source import Source
from fusiond.text import printable
from fusiond_tools import times, track_files
from fusiond_tools.importing import formats
from fusiond_tools.options import finite, positive
from fusiond_tools.tracks import (
    Csv,
    CsvAtTimes,
    Datum,
    GeoJson,
    Gpx,
    Kml,
    KmlPoints,
    OpenDroneMap,
    Style,
    Track,
    Tum,
    iso,
)
from fusiond_tools.triggers import Sampler

MAP_HZ = 5.0
WRITERS: dict[str, type[Track]] = {
    "csv": Csv, "geojson": GeoJson, "gpx": Gpx, "kml": Kml, "tum": Tum, "odm": OpenDroneMap,
}  # fmt: skip
AT_TIMES: dict[type[Track], type[Track]] = {Csv: CsvAtTimes, Kml: KmlPoints}
ENDINGS = ".csv, .geojson, .gpx, .kml, .tum, or geo.txt for OpenDroneMap"
NEED_THE_RUN = ("smooth", "lever_arm", "rotation", "config", "run", *formats.CHOSEN)  # flags that an estimate is past


class _Run(NamedTuple):
    play: Callable[[Callable[[float, State], None]], object]  # gives each state, with its time on the run's clock
    files: list[Path]
    flying: bool
    triggers: Path | None  # the log's own


def configure(parser: argparse.ArgumentParser) -> None:
    formats.add_input(parser, also="replay's CSV, ")
    add_smooth(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=f"its ending gives the format: {ENDINGS}"
    )
    parser.add_argument("--format", choices=WRITERS, help="for a file with another ending")
    when = parser.add_mutually_exclusive_group()
    when.add_argument(
        "--rate", type=positive, metavar="HZ", help=f"default: every state for CSV and TUM, and {MAP_HZ:g} for maps"
    )
    when.add_argument(
        "--at", type=Path, metavar="FILE", help="only at its times, one a line: UTC, or the log's seconds"
    )
    when.add_argument("--triggers", action="store_true", help="only at the camera's triggers that the log itself has")
    parser.add_argument(
        "--lever-arm", type=finite, nargs=3, metavar=("X", "Y", "Z"), help="m from the IMU: forward, right, down"
    )
    parser.add_argument(
        "--rotation",
        type=finite,
        nargs=3,
        metavar=("ROLL", "PITCH", "YAW"),
        help="of the axes, in degrees from the body's",
    )
    parser.add_argument(
        "--ellipsoidal", action="store_true", help="in a CSV or geo.txt, heights above the WGS 84 ellipsoid"
    )
    parser.add_argument(
        "--geoid-separation",
        type=finite,
        metavar="M",
        help="the sea's height above the ellipsoid, if the fixes lack it",
    )


def _aim(source: Source, options: argparse.Namespace) -> None:
    settings = msgspec.to_builtins(source.config)
    if options.lever_arm:
        settings["output"]["lever_arm"] = options.lever_arm
    if options.rotation:
        settings["output"]["rotation"] = from_euler(*map(radians, options.rotation))
    source.config = config.parse(settings)


@contextmanager
def _opened(options: argparse.Namespace) -> Iterator[_Run]:
    if not track_files.is_replayed(options.path):
        with formats.opened(options) as source:
            _aim(source, options)
            own = source.path / TRIGGERS
            yield _Run(
                lambda take: replay.run(source, take, options.smooth),
                source.files,
                source.config.platform == "uav",
                own if own.is_file() else None,
            )
        return
    if given := [name for name in NEED_THE_RUN if getattr(options, name)]:
        raise InputError(
            f"--{given[0].replace('_', '-')} needs the run itself, and {options.path} is an estimate of it"
        )

    def play(take: Callable[[float, State], None]) -> None:
        for state in track_files.replayed_states(options.path):
            take(state.t, state)

    yield _Run(play, [options.path], options.platform == "uav", None)


def _writer(options: argparse.Namespace) -> type[Track]:
    name = options.out.name.lower()
    form = options.format or ("odm" if name.endswith("geo.txt") else name.rpartition(".")[2])
    if not (writer := WRITERS.get(form)):
        raise InputError(f"{options.out}: end the name in one of {ENDINGS}, or give --format")
    if options.ellipsoidal and writer.DATUM is Datum.SEA_LEVEL:
        raise InputError(f"--ellipsoidal: the heights of {form.upper()} are above {Datum.SEA_LEVEL.value}")
    if options.at or options.triggers:
        return AT_TIMES.get(writer, writer)
    if writer is OpenDroneMap:
        raise InputError("geo.txt lists photos; give their times and names with --at FILE")
    return writer


def _never_placed(options: argparse.Namespace, track: Track, sampler: Sampler | None) -> InputError:
    words = f"{options.path}: the estimate never had a valid {track.NEEDS}"
    if not sampler:
        return InputError(words)
    words += f" at the times of {options.at or 'its triggers'}, which are read as "
    if not sampler.span:
        return InputError(words + "UTC, and the run has no UTC; give seconds of the log")
    if sampler.in_utc:
        return InputError(words + "UTC; it runs from {} to {}".format(*map(iso, sampler.span)))
    return InputError(words + "seconds of the log; it runs from {:.1f} to {:.1f} s".format(*sampler.span))


def run(options: argparse.Namespace) -> int:
    writer, notes = _writer(options), list[str]()
    wanted = times.read(options.at, notes) if options.at else []
    with _opened(options) as run, write_whole(options.out, [*run.files, *filter(None, [options.at])]) as stream:
        if options.triggers:
            if not run.triggers:
                raise InputError(f"{options.path} has no triggers of its own; give their times with --at FILE")
            wanted = times.read(run.triggers, notes)
        sampler, placed, zero = Sampler(wanted) if wanted else None, 0, 0.0
        rate = options.rate or (MAP_HZ if writer.DATUM and not sampler else None)
        datum = writer.DATUM or (Datum.ELLIPSOID if options.ellipsoidal else None)
        track = writer(stream, Style(options.path.resolve().name, rate, run.flying, datum, options.geoid_separation))

        def take(t: float, state: State) -> None:
            nonlocal placed, zero
            zero = t - state.t
            for each, label in sampler.add(t, state) if sampler else [(state, "")]:
                placed += track.placed(each)
                track.add(each, zero, label)

        run.play(take)
        for each, label in sampler.rest() if sampler else ():
            track.add(each, zero, label)
        if not placed:
            raise _never_placed(options, track, sampler)
        if datum and track.without_datum:
            lacking = f"the fixes give no height above {datum.value}"
            if options.ellipsoidal and track.without_datum >= placed:
                raise InputError(f"{options.path}: {lacking}; give --geoid-separation")
            notes.append(f"{lacking}, so {track.without_datum} points have none; give --geoid-separation")
        track.finish()
    if placed < len(wanted):
        notes.append(f"{len(wanted) - placed} of the {len(wanted)} times have no valid position")
    for note in notes:
        print(printable(f"warning: {note}"), file=sys.stderr)
    print(f"wrote {track.points} points to {options.out}")
    return 0
