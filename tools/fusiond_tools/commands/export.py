import argparse
import datetime
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from fusiond.cli import add_source
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.storage.source import Source
from fusiond_tools.options import positive
from fusiond_tools.trace import Trace

MAP_HZ = 5.0
BREAK_S = 2.0  # a track is not drawn across a longer time without a valid position


def configure(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="its ending gives the format: .tum, .gpx or .kml"
    )
    parser.add_argument("--format", choices=("tum", "gpx", "kml"), help="for a file with another ending")
    parser.add_argument(
        "--rate", type=positive, metavar="HZ", help=f"default: every state for TUM, and {MAP_HZ:g} for maps"
    )


def _tum(trace: Trace, rows: np.ndarray, zero: float) -> bytes:
    """Time, north, east, down, and the quaternion with w last."""
    table = np.column_stack((trace.t + zero, trace.position, trace.attitude[:, 1:], trace.attitude[:, 0]))[rows]
    return "".join(" ".join(map(repr, row)) + "\n" for row in table.tolist()).encode()


def _segments(trace: Trace, rows: np.ndarray, rate: float) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(np.diff(trace.t[rows]) > BREAK_S + 1 / rate) + 1)


def _gpx(trace: Trace, segments: list[np.ndarray], name: str) -> Element:
    root = Element("gpx", version="1.1", creator="fusiond", xmlns="http://www.topografix.com/GPX/1/1")
    path = SubElement(root, "trk")
    SubElement(path, "name").text = name
    for rows in segments:
        segment = SubElement(path, "trkseg")
        for (lat, lon, alt), utc in zip(trace.place[rows], trace.utc[rows], strict=True):
            point = SubElement(segment, "trkpt", lat=f"{lat:.8f}", lon=f"{lon:.8f}")
            SubElement(point, "ele").text = f"{alt:.2f}"
            if np.isfinite(utc):
                when = datetime.datetime.fromtimestamp(utc, datetime.UTC).isoformat(timespec="milliseconds")
                SubElement(point, "time").text = when.replace("+00:00", "Z")
    return root


def _kml(trace: Trace, segments: list[np.ndarray], name: str, flying: bool) -> Element:
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    mark = SubElement(root, "Placemark")
    SubElement(mark, "name").text = name
    lines = SubElement(mark, "MultiGeometry")
    for rows in segments:
        line = SubElement(lines, "LineString")
        SubElement(line, "altitudeMode").text = "absolute" if flying else "clampToGround"
        SubElement(line, "coordinates").text = " ".join(
            f"{lon:.8f},{lat:.8f},{alt:.2f}" for lat, lon, alt in trace.place[rows]
        )
    return root


def run(options: argparse.Namespace) -> int:
    form = options.format or options.out.suffix.lower().removeprefix(".")
    if form not in ("tum", "gpx", "kml"):
        raise InputError(f"{options.out}: end the name in .tum, .gpx or .kml, or give --format")
    source = Source.open(options)
    with write_whole(options.out, source.files) as stream:
        trace = Trace(source.items("replaying"), source.loop)
        rows = np.flatnonzero(trace.valid[:, 3 if form == "tum" else 4])
        if not len(rows):
            raise InputError(
                f"{options.path}: the estimate never had a valid {'position' if form == 'tum' else 'place on the globe'}"
            )
        rate = options.rate or (None if form == "tum" else MAP_HZ)
        rows = rows[np.unique(np.floor(trace.t[rows] * rate) if rate else trace.t[rows], return_index=True)[1]]
        if form == "tum":
            stream.write(_tum(trace, rows, source.zero))
        else:
            segments, name = (
                _segments(trace, rows, rate or MAP_HZ),
                "".join(filter(str.isprintable, options.path.resolve().name)),
            )
            root = (
                _gpx(trace, segments, name)
                if form == "gpx"
                else _kml(trace, segments, name, source.config.platform == "uav")
            )
            ElementTree.indent(root)
            stream.write(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
    print(f"wrote {len(rows)} points to {options.out}")
    return 0
