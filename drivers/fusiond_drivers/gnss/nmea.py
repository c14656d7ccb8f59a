"""What one NMEA sentence says about a fix.

pynmea2 splits a sentence and names its fields. Its conversions are not used: they turn an empty latitude into 0.0,
pass bad numbers on as text, and call good NMEA 4.1 fixes invalid.
"""

import datetime
import re
from collections.abc import Callable
from math import cos, isfinite, radians, sin, sqrt
from typing import Any, NamedTuple

import pynmea2

from fusiond_drivers.gnss.quality import NOT_MEASURED, QUALITIES, unmeasured
from fusiond_drivers.samples import GnssFix

METRES_PER_SECOND_PER_KNOT = 1852 / 3600
UNUSABLE_MODES = ("E", "M", "S", "N")
MODE_QUALITIES = {"R": 4, "F": 5, "D": 2, "P": 1, "A": 1}  # the best first
NO_FIX_DOP = 99.0
RESTING_KNOTS = 0.5  # under this, a receiver that gives no course is standing still

Field = Callable[[str], str]
Fields = dict[str, Any]


class Report(NamedTuple):
    kind: str
    time_of_day: float | None
    fields: Fields


def _number(text: str) -> float | None:
    if not text:
        return None
    if not isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _dop(text: str) -> float | None:
    value = _number(text)
    return value if value and 0 < value < NO_FIX_DOP else None


def _angle(text: str, side: str, sides: tuple[str, str], limit: float) -> float | None:
    if not text or side not in sides:
        return None
    parts = re.fullmatch(r"(\d{1,3})([0-5]\d(?:\.\d*)?|60(?:\.0*)?)", text)
    if not parts or (degrees := int(parts[1]) + float(parts[2]) / 60) > limit:
        raise ValueError(text)
    return degrees if side == sides[0] else -degrees


def _place(field: Field) -> Fields:
    return {
        "lat": _angle(field("lat"), field("lat_dir"), ("N", "S"), 90),
        "lon": _angle(field("lon"), field("lon_dir"), ("E", "W"), 180),
    }


def _time_of_day(text: str) -> float | None:
    if not text:
        return None
    parts = re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)", text)
    if not parts:
        raise ValueError(text)
    return int(parts[1]) * 3600 + int(parts[2]) * 60 + float(parts[3])


def _date(text: str) -> datetime.date | None:
    """A bad date does not spoil the position."""
    try:
        year = int(text[4:]) if len(text) == 6 and text.isdigit() else -1
        return (
            datetime.date(year + (1900 if year >= 80 else 2000), int(text[2:4]), int(text[:2])) if year >= 0 else None
        )
    except ValueError:
        return None


def _velocity(knots_text: str, course_text: str) -> Fields:
    knots, course = _number(knots_text), _number(course_text)
    if knots is None or (course is None and knots > RESTING_KNOTS):
        return {}
    if course is None:
        return {"vn": 0.0, "ve": 0.0, "sigma_speed": 2 * knots * METRES_PER_SECOND_PER_KNOT}
    speed = knots * METRES_PER_SECOND_PER_KNOT
    return {"vn": speed * cos(radians(course)), "ve": speed * sin(radians(course))}


def _full_fix(field: Field, quality: int, hdop: str) -> Fields:
    alt, separation, sats = _number(field("altitude")), _number(field("geo_sep")), field("num_sats")
    return _place(field) | {
        "quality": quality,
        "sats": int(sats) if sats else None,
        "hdop": _dop(hdop),
        "alt": alt,
        "ellipsoid_height": None if alt is None or separation is None else alt + separation,
    }


def _unusable(field: Field, what: str | None) -> Fields:
    """`what` names a position that was given all the same, which is counted as dropped."""
    return {"usable": False, "dropped": what if field("lat") else None}


def _unmeasured_mode(modes: str) -> str | None:
    return next((NOT_MEASURED[6 + k] for k, mode in enumerate("EMS") if mode in modes), None)


def _gga(field: Field) -> Fields:
    quality = int(field("gps_qual") or 0)
    if what := unmeasured(quality):
        return _unusable(field, what if quality else None)
    decimals = len(field("lat").partition(".")[2])
    return _full_fix(field, QUALITIES[quality], field("horizontal_dil")) | {"decimals": decimals}


def _gns(field: Field) -> Fields:
    modes = field("mode_indicator")  # a letter for each constellation
    quality = next((quality for mode, quality in MODE_QUALITIES.items() if mode in modes), None)
    return _full_fix(field, quality, field("hdop")) if quality else _unusable(field, _unmeasured_mode(modes))


def _gll(field: Field) -> Fields:
    mode = field("faa_mode")
    if field("status") != "A" or mode in UNUSABLE_MODES:
        return _unusable(field, _unmeasured_mode(mode))
    return _place(field) | {"quality": MODE_QUALITIES.get(mode, 1)}


def _rmc(field: Field) -> Fields:
    mode = field("mode_indicator")  # the navigational status after it reads V on good fixes
    if field("status") != "A" or mode in UNUSABLE_MODES:
        return _unusable(field, _unmeasured_mode(mode))
    velocity = _velocity(field("spd_over_grnd"), field("true_course"))
    return _place(field) | velocity | {"date": _date(field("datestamp")), "quality": MODE_QUALITIES.get(mode, 1)}


def _vtg(field: Field) -> Fields:
    return {} if field("faa_mode") in UNUSABLE_MODES else _velocity(field("spd_over_grnd_kts"), field("true_track"))


def _gsa(field: Field) -> Fields:
    return {"three_d": field("mode_fix_type") != "2", "hdop": _dop(field("hdop")), "vdop": _dop(field("vdop"))}


def _gst(field: Field) -> Fields:
    north, east, up = (_number(field(f"std_dev_{axis}")) for axis in ("latitude", "longitude", "altitude"))
    return {"sigma_h": sqrt((north * north + east * east) / 2) if north and east else None, "sigma_v": up or None}


def _gsv(field: Field) -> Fields:
    return {"signals": [value for slot in range(1, 5) if (value := _number(field(f"snr_{slot}")))]}


def _hdt(field: Field) -> Fields:
    degrees = _number(field("heading"))
    if degrees is not None and not 0 <= degrees <= 360:
        raise ValueError(degrees)
    return {} if degrees is None else {"heading": radians(degrees)}


def place_fields(fix: GnssFix, decimals: int) -> str:
    """As a sentence has them. `decimals` is of the minutes of arc."""
    fields = []
    for value, width, sides in ((fix.lat, 2, "NS"), (fix.lon, 3, "EW")):
        whole, minutes = divmod(round(abs(value) * 60, decimals), 60)
        fields.append(f"{int(whole):0{width}}{minutes:0{decimals + 3}.{decimals}f},{sides[value < 0]}")
    return ",".join(fields)


_PARSERS = {
    "HDT": _hdt,
    "GGA": _gga,
    "GNS": _gns,
    "GLL": _gll,
    "RMC": _rmc,
    "VTG": _vtg,
    "GSA": _gsa,
    "GST": _gst,
    "GSV": _gsv,
}


def parse(body: str) -> Report | None:
    """For a sentence whose checksum was right. None for a type that says nothing of a fix; ValueError if malformed."""
    kind = body[2:5]
    if kind == "THS":  # which pynmea2 does not know. Any other mode is a guess, or set by hand.
        _, degrees, mode, *_ = body.split(",")
        return Report(kind, None, _hdt(lambda _: degrees) if mode in ("A", "D", "R") else {})
    if body.startswith("P") or kind not in _PARSERS:
        return None
    try:
        sentence = pynmea2.parse(f"${body}")
    except IndexError as error:
        raise ValueError(body) from error
    places, data = getattr(sentence, "name_to_idx", {}), sentence.data

    def field(name: str) -> str:
        place = places.get(name, len(data))
        return data[place].strip() if place < len(data) else ""

    return Report(kind, _time_of_day(field("timestamp")), _PARSERS[kind](field))
