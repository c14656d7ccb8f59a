"""Writes a track as it is made, in the forms that other programs read. Only valid positions go in."""

import csv
import datetime
import io
import json
from abc import ABC, abstractmethod
from math import degrees, floor, inf
from typing import BinaryIO
from xml.sax.saxutils import escape

from fusiond.filter.rotation import to_euler
from fusiond.messages import State

BREAK_S = 2.0  # a track is not drawn across a longer time without a valid position
XML = "<?xml version='1.0' encoding='utf-8'?>\n"
FIELDS = [
    "t",
    "utc",
    "label",
    "lat",
    "lon",
    "alt",
    "north",
    "east",
    "down",
    "roll",
    "pitch",
    "heading",
    "vn",
    "ve",
    "vd",
    "sigma_north",
    "sigma_east",
    "sigma_down",
    "sigma_heading",
    "protection_horizontal",
    "protection_vertical",
]


def iso(utc: float) -> str:
    return (
        datetime.datetime.fromtimestamp(round(utc, 3), datetime.UTC)
        .isoformat(timespec="milliseconds")
        .replace("+00:00", "Z")
    )


def fields(state: State, t: float, label: str) -> dict[str, float | str | None]:
    """Angles are in degrees. What is not valid is None."""
    valid, none = state.valid, (None, None, None)
    roll, pitch, yaw = map(degrees, to_euler(state.attitude or (1.0, 0.0, 0.0, 0.0)))
    north, east, down = state.position or none
    values = (
        t, iso(state.utc) if state.utc else None, label or None,
        *((state.lat, state.lon) if valid.global_ else none[:2]), state.alt if valid.height else None,
        *((north, east) if valid.position else none[:2]), down if valid.height else None,
        *((roll, pitch) if valid.attitude else none[:2]), yaw % 360 if valid.heading else None,
        *(state.velocity if state.velocity and valid.velocity else none), *(state.sigma_position or none),
        degrees(state.sigma_attitude[2]) if state.sigma_attitude else None, state.protection.horizontal,
        state.protection.vertical,
    )  # fmt: skip
    decimals = {"t": 6, "lat": 9, "lon": 9}
    return {
        name: round(value, decimals.get(name, 4)) if isinstance(value, float) else value
        for name, value in zip(FIELDS, values, strict=True)
    }


class Track(ABC):
    # The text around the whole, around each unbroken stretch, and between two of them or two points.
    HEAD = FOOT = OPEN = CLOSE = COMMA = ""
    GLOBAL = True

    def __init__(self, stream: BinaryIO, name: str, rate: float | None, flying: bool) -> None:
        self.points = 0
        self._stream, self._rate, self._t = stream, rate, -inf
        self._open = self.OPEN.replace("MODE", "absolute" if flying else "clampToGround")
        name = "".join(filter(str.isprintable, name))
        stream.write(
            self.HEAD.replace("NAME", escape(name) if self.HEAD.startswith(XML) else json.dumps(name)).encode()
        )

    @abstractmethod
    def _point(self, state: State, t: float, label: str) -> str: ...

    def takes(self, state: State) -> bool:
        return state.valid.global_ if self.GLOBAL else state.valid.position

    def add(self, state: State, zero: float, label: str = "") -> None:
        t, rate = state.t, self._rate
        if not self.takes(state) or t < self._t or (rate and self.points and floor(t * rate) == floor(self._t * rate)):
            return
        if t > self._t or label:
            broken = t - self._t > BREAK_S + 1 / (rate or inf)
            before = self.CLOSE * broken + self.COMMA if self.points else ""
            self._stream.write((before + self._open * broken + self._point(state, t + zero, label)).encode())
            self.points, self._t = self.points + 1, t

    def finish(self) -> None:
        self._stream.write((self.CLOSE + self.FOOT).encode())


class Tum(Track):
    GLOBAL = False

    def _point(self, state: State, t: float, label: str) -> str:
        """Time, north, east, down, and the quaternion with w last."""
        assert state.position and state.attitude
        return " ".join(map(repr, (t, *state.position, *state.attitude[1:], state.attitude[0]))) + "\n"


class Csv(Track):
    HEAD, GLOBAL = ",".join(FIELDS) + "\n", False

    def _point(self, state: State, t: float, label: str) -> str:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(fields(state, t, label).values())
        return text.getvalue()


class CsvAtTimes(Csv):
    """A row for every time that was asked for, so that its rows are the other file's."""

    def takes(self, state: State) -> bool:
        return True


class Gpx(Track):
    HEAD = (
        XML
        + '<gpx version="1.1" creator="fusiond" xmlns="http://www.topografix.com/GPX/1/1">\n<trk><name>NAME</name>\n'
    )
    OPEN, CLOSE, FOOT = "<trkseg>\n", "</trkseg>\n", "</trk></gpx>\n"

    def _point(self, state: State, t: float, label: str) -> str:
        when = f"<time>{iso(state.utc)}</time>" if state.utc else ""
        name = f"<name>{escape(label)}</name>" * bool(label)
        return f'<trkpt lat="{state.lat:.8f}" lon="{state.lon:.8f}"><ele>{state.alt:.2f}</ele>{when}{name}</trkpt>\n'


class Kml(Track):
    HEAD = XML + '<kml xmlns="http://www.opengis.net/kml/2.2">\n<Placemark><name>NAME</name><MultiGeometry>\n'
    OPEN, CLOSE = "<LineString><altitudeMode>MODE</altitudeMode><coordinates>\n", "</coordinates></LineString>\n"
    FOOT = "</MultiGeometry></Placemark></kml>\n"

    def _point(self, state: State, t: float, label: str) -> str:
        return f"{state.lon:.8f},{state.lat:.8f},{state.alt:.2f}\n"


class GeoJson(Track):
    """A point for each state, since a line can carry no times or sigmas."""

    HEAD, COMMA, FOOT = '{"type": "FeatureCollection", "name": NAME, "features": [\n', ",\n", "\n]}\n"

    def _point(self, state: State, t: float, label: str) -> str:
        properties = fields(state, t, label)
        place = [each for name in ("lon", "lat", "alt") if (each := properties.pop(name)) is not None]
        return json.dumps(
            {"type": "Feature", "geometry": {"type": "Point", "coordinates": place}, "properties": properties}
        )
