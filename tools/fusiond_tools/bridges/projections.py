"""Metres from an autopilot's origin, as that autopilot will turn them back into a place. Each takes the Earth as a sphere."""

from math import asin, cos, hypot, radians, sin
from typing import NamedTuple

PX4_RADIUS_M = 6_371_000.0
ARDUPILOT_RADIUS_M = 6_378_100.0


class Place(NamedTuple):
    lat: float
    lon: float
    alt: float


def azimuthal_equidistant(origin: Place, place: Place) -> tuple[float, float]:
    """PX4's: true in distance and in bearing from the origin."""
    first, second, across = radians(origin.lat), radians(place.lat), radians(place.lon - origin.lon)
    north = cos(first) * sin(second) - sin(first) * cos(second) * cos(across)
    east = cos(second) * sin(across)
    sine = hypot(north, east)
    stretch = PX4_RADIUS_M * (asin(min(sine, 1.0)) / sine if sine else 1.0)
    return stretch * north, stretch * east


def equirectangular(origin: Place, place: Place) -> tuple[float, float]:
    """ArduPilot's: east is scaled at the latitude half-way there."""
    across = (place.lon - origin.lon + 180) % 360 - 180
    narrowing = cos(radians(origin.lat + place.lat) / 2)
    return ARDUPILOT_RADIUS_M * radians(place.lat - origin.lat), ARDUPILOT_RADIUS_M * radians(across) * narrowing
