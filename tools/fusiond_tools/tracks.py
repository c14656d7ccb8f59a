"""Writes a track as it is made, in the forms that other programs read. Only what is valid goes in."""

import csv
import datetime
import io
import json
from abc import ABC, abstractmethod
from enum import Enum
from math import degrees, floor, hypot, inf, sqrt
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import escape

from fusiond.errors import InputError
from fusiond.filter.rotation import to_euler
from fusiond.messages import State

BREAK_S = 2.0  # a track is not drawn across a longer time without a valid position
XML = "<?xml version='1.0' encoding='utf-8'?>\n"
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet computes a cell that begins so
FIELDS = (
    "t", "utc", "label", "lat", "lon", "alt", "north", "east", "down", "roll", "pitch", "heading", "vn", "ve", "vd",
    "sigma_north", "sigma_east", "sigma_down", "sigma_heading", "protection_horizontal", "protection_vertical",
    "ellipsoid_height",
)  # fmt: skip


class Datum(Enum):
    SEA_LEVEL = "mean sea level"
    ELLIPSOID = "the ellipsoid"


class Style(NamedTuple):
    name: str
    rate: float | None  # Hz
    flying: bool
    datum: Datum | None  # with none, heights are as the state has them
    separation: float | None  # m: of the geoid, in place of the receiver's


def iso(utc: float) -> str:
    return (
        datetime.datetime.fromtimestamp(round(utc, 3), datetime.UTC)
        .isoformat(timespec="milliseconds")
        .replace("+00:00", "Z")
    )


def _heights(state: State, separation: float | None) -> dict[Datum | None, float | None]:
    """Where the fixes know no sea level, a state's two heights are the same."""
    if not state.valid.height or state.alt is None:
        return {}
    alt, above_ellipsoid = state.alt, state.ellipsoid_height
    if separation is not None:
        alt -= separation * (alt == above_ellipsoid)
        return {None: alt, Datum.SEA_LEVEL: alt, Datum.ELLIPSOID: alt + separation}
    return {None: alt, Datum.SEA_LEVEL: None if alt == above_ellipsoid else alt, Datum.ELLIPSOID: above_ellipsoid}


class Point(NamedTuple):
    state: State
    t: float  # on the run's own clock
    label: str
    heights: dict[Datum | None, float | None]
    height: float | None  # in the track's datum
    begins: bool  # a stretch, after a time with no valid position

    def fields(self, alt: float | None) -> dict[str, float | str | None]:
        """Angles are in degrees. What is not valid is None."""
        state, valid, none = self.state, self.state.valid, (None, None, None)
        roll, pitch, yaw = map(degrees, to_euler(state.attitude or (1.0, 0.0, 0.0, 0.0)))
        north, east, down = state.position or none
        values = (
            self.t, iso(state.utc) if state.utc else None, self.label or None,
            *((state.lat, state.lon) if valid.global_ else none[:2]), alt,
            *((north, east) if valid.position else none[:2]), down if valid.height else None,
            *((roll, pitch) if valid.attitude else none[:2]), yaw % 360 if valid.heading else None,
            *(state.velocity if state.velocity and valid.velocity else none), *(state.sigma_position or none),
            degrees(state.sigma_attitude[2]) if state.sigma_attitude else None, state.protection.horizontal,
            state.protection.vertical, self.heights.get(Datum.ELLIPSOID),
        )  # fmt: skip
        decimals = {"t": 6, "lat": 9, "lon": 9}
        return {
            name: round(value, decimals.get(name, 4)) if isinstance(value, float) else value
            for name, value in zip(FIELDS, values, strict=True)
        }


class Track(ABC):
    HEAD = FOOT = ""
    NEEDS = "place on the globe"
    DATUM: Datum | None = None  # that the format prescribes

    def __init__(self, stream: BinaryIO, style: Style) -> None:
        self.points = 0
        self.without_datum = 0  # points whose valid height is not known in the track's datum
        self._stream, self._style, self._t = stream, style, -inf
        name = "".join(filter(str.isprintable, style.name))
        stream.write(
            self.HEAD.replace("NAME", escape(name) if self.HEAD.startswith(XML) else json.dumps(name)).encode()
        )

    @abstractmethod
    def _text(self, point: Point) -> str: ...

    def _last_text(self) -> str:
        return self.FOOT

    def placed(self, state: State) -> bool:
        return state.valid.global_

    def takes(self, state: State) -> bool:
        return self.placed(state)

    def add(self, state: State, zero: float, label: str = "") -> None:
        t, rate = state.t, self._style.rate
        if not self.takes(state) or t < self._t or (rate and self.points and floor(t * rate) == floor(self._t * rate)):
            return
        if t > self._t or label:
            heights = _heights(state, self._style.separation)
            height, begins = heights.get(self._style.datum), t - self._t > BREAK_S + 1 / (rate or inf)
            self._stream.write(self._text(Point(state, t + zero, label, heights, height, begins)).encode())
            self.points, self._t = self.points + 1, t
            self.without_datum += bool(heights) and height is None

    def finish(self) -> None:
        self._stream.write(self._last_text().encode())


class Tum(Track):
    NEEDS = "position and height"

    def placed(self, state: State) -> bool:
        return state.valid.position and state.valid.height

    def _text(self, point: Point) -> str:
        """Time, north, east, down, and the quaternion with w last."""
        position, attitude = point.state.position, point.state.attitude
        assert position and attitude
        return " ".join(map(repr, (point.t, *position, *attitude[1:], attitude[0]))) + "\n"


class Csv(Track):
    HEAD, NEEDS = ",".join(FIELDS) + "\n", "position"

    def placed(self, state: State) -> bool:
        return state.valid.position

    def _text(self, point: Point) -> str:
        fields = point.fields(point.height)
        if point.label.startswith(FORMULA_STARTS):
            fields["label"] = f"'{point.label}"
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(fields.values())
        return text.getvalue()


class CsvAtTimes(Csv):
    """A row for every time that was asked for, so that its rows are the other file's."""

    def takes(self, state: State) -> bool:
        return True


class Gpx(Track):
    HEAD = (
        XML
        + '<gpx version="1.1" creator="fusiond" xmlns="http://www.topografix.com/GPX/1/1">\n<trk><name>NAME</name>\n<trkseg>\n'
    )
    FOOT, DATUM = "</trkseg>\n</trk></gpx>\n", Datum.SEA_LEVEL

    def _text(self, point: Point) -> str:
        state, parting = point.state, "</trkseg>\n<trkseg>\n" * bool(point.begins and self.points)
        height = "" if point.height is None else f"<ele>{point.height:.2f}</ele>"
        when = f"<time>{iso(state.utc)}</time>" if state.utc else ""
        name = f"<name>{escape(point.label)}</name>" * bool(point.label)
        return f'{parting}<trkpt lat="{state.lat:.8f}" lon="{state.lon:.8f}">{height}{when}{name}</trkpt>\n'


class KmlPoints(Track):
    HEAD = XML + '<kml xmlns="http://www.opengis.net/kml/2.2">\n<Document><name>NAME</name>\n'
    FOOT, DATUM = "</Document></kml>\n", Datum.SEA_LEVEL

    def _mode(self, point: Point) -> str:
        mode = "absolute" if self._style.flying and point.height is not None else "clampToGround"
        return f"<altitudeMode>{mode}</altitudeMode>"

    @staticmethod
    def _coordinates(point: Point) -> str:
        return f"{point.state.lon:.8f},{point.state.lat:.8f}" + ("" if point.height is None else f",{point.height:.2f}")

    def _geometry(self, point: Point) -> str:
        return f"<Point>{self._mode(point)}<coordinates>{self._coordinates(point)}</coordinates></Point>"

    def _text(self, point: Point) -> str:
        return f"<Placemark><name>{escape(point.label)}</name>{self._geometry(point)}</Placemark>\n"


class Kml(KmlPoints):
    """A line needs two points, and all of them have a height or none has."""

    HEAD = XML + '<kml xmlns="http://www.opengis.net/kml/2.2">\n<Placemark><name>NAME</name><MultiGeometry>\n'
    FOOT = "</MultiGeometry></Placemark></kml>\n"
    _first: Point | None = None  # of the present stretch
    _in_line = False

    def _close(self) -> str:
        if self._in_line:
            return "</coordinates></LineString>\n"
        return self._geometry(self._first) + "\n" if self._first else ""

    def _text(self, point: Point) -> str:
        if not (first := self._first) or point.begins or (first.height is None) != (point.height is None):
            text, self._first, self._in_line = self._close(), point, False
            return text
        opening = "" if self._in_line else f"<LineString>{self._mode(first)}<coordinates>\n{self._coordinates(first)}\n"
        self._in_line = True
        return f"{opening}{self._coordinates(point)}\n"

    def _last_text(self) -> str:
        return self._close() + self.FOOT


class GeoJson(Track):
    """A point for each state, since a line can carry no times or sigmas."""

    HEAD, FOOT = '{"type": "FeatureCollection", "name": NAME, "features": [\n', "\n]}\n"
    DATUM = Datum.ELLIPSOID

    def _text(self, point: Point) -> str:
        properties = point.fields(point.heights.get(Datum.SEA_LEVEL))
        place = [each for name in ("lon", "lat", "ellipsoid_height") if (each := properties.pop(name)) is not None]
        feature = {"type": "Feature", "geometry": {"type": "Point", "coordinates": place}, "properties": properties}
        return ",\n" * bool(self.points) + json.dumps(feature)


class OpenDroneMap(Track):
    """Its geo.txt: a photo's name, its place, yaw, pitch and roll, and its accuracies. A line ends at what is not valid."""

    HEAD = "EPSG:4326\n"

    def _text(self, point: Point) -> str:
        if len(point.label.split()) != 1 or point.label.startswith("#"):
            raise InputError(f"geo.txt cannot hold the name {point.label!r}; rename that photo, with no space or #")
        fields, sigmas = point.fields(point.height), point.state.sigma_position
        values = [fields[name] for name in ("lon", "lat", "alt", "heading", "pitch", "roll")]
        values += [round(hypot(*sigmas[:2]) / sqrt(2), 4), round(sigmas[2], 4)] if sigmas else []
        known = values[: values.index(None)] if None in values else values
        return " ".join([point.label, *map(str, known)]) + "\n"
