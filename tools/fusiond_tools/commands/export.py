import argparse
import sys
from math import radians
from pathlib import Path

import msgspec

from fusiond import config, replay
from fusiond.cli import add_smooth
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.filter.rotation import from_euler
from fusiond.messages import State
from fusiond.storage.source import Source
from fusiond_drivers.samples import GnssFix
from fusiond_tools import triggers
from fusiond_tools.importing import formats
from fusiond_tools.options import finite, positive
from fusiond_tools.tracks import Csv, CsvAtTimes, GeoJson, Gpx, Kml, Track, Tum

MAP_HZ = 5.0
WRITERS: dict[str, type[Track]] = {"csv": Csv, "geojson": GeoJson, "gpx": Gpx, "kml": Kml, "tum": Tum}
ENDINGS = ", ".join(f".{each}" for each in WRITERS)


def configure(parser: argparse.ArgumentParser) -> None:
    formats.add_input(parser)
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
    parser.add_argument("--ellipsoidal", action="store_true", help="heights above the WGS 84 ellipsoid, not the sea")
    parser.add_argument(
        "--geoid-separation", type=finite, metavar="M", help="for that, if the receiver does not give it"
    )


def _aim(source: Source, options: argparse.Namespace) -> None:
    settings = msgspec.to_builtins(source.config)
    if options.lever_arm:
        settings["output"]["lever_arm"] = options.lever_arm
    if options.rotation:
        settings["output"]["rotation"] = from_euler(*map(radians, options.rotation))
    source.config = config.parse(settings)


def _separation(source: Source, options: argparse.Namespace) -> float:
    """It changes by centimetres a kilometre, so the first serves for the run."""
    if options.geoid_separation is not None or not options.ellipsoidal:
        return float(options.geoid_separation or 0.0)
    for item in source.items("looking for the ellipsoid"):
        if isinstance(item, GnssFix) and item.alt is not None and item.ellipsoid_height is not None:
            return item.ellipsoid_height - item.alt
    raise InputError(f"{options.path}: no fix gives its height above the ellipsoid; give --geoid-separation")


def run(options: argparse.Namespace) -> int:
    form = options.format or options.out.suffix.lower().removeprefix(".")
    if form not in WRITERS:
        raise InputError(f"{options.out}: end the name in one of {ENDINGS}, or give --format")
    times = triggers.read(options.at) if options.at else []
    sampler, placed = triggers.Sampler(times) if times else None, 0
    writer = CsvAtTimes if sampler and form == "csv" else WRITERS[form]
    rate = options.rate or (MAP_HZ if writer.GLOBAL and not sampler else None)
    with (
        formats.opened(options) as source,
        write_whole(options.out, [*source.files, *filter(None, [options.at])]) as stream,
    ):
        _aim(source, options)
        separation = _separation(source, options)
        track = writer(stream, options.path.resolve().name, rate, flying=source.config.platform == "uav")

        def take(t: float, state: State) -> None:
            nonlocal placed
            state.alt = state.alt and state.alt + separation
            for each, label in sampler.add(t, state) if sampler else [(state, "")]:
                placed += Track.takes(track, each)
                track.add(each, source.zero, label)

        replay.run(source, take, options.smooth)
        for each, label in sampler.rest() if sampler else ():
            track.add(each, source.zero, label)
        if not placed:
            lacking = "place on the globe" if writer.GLOBAL else "position"
            at = (
                f" at the times of {options.at}, which are read as {'UTC' if sampler.in_utc else 'seconds of the log'}"
                if sampler
                else ""
            )
            raise InputError(f"{options.path}: the estimate never had a valid {lacking}{at}")
        track.finish()
    if placed < len(times):
        print(f"warning: {len(times) - placed} of the {len(times)} times have no valid position", file=sys.stderr)
    print(f"wrote {track.points} points to {options.out}")
    return 0
