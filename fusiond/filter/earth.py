"""WGS 84, gravity, the atmosphere and the World Magnetic Model."""

import datetime
from dataclasses import dataclass
from functools import lru_cache
from math import cos, radians, sin, sqrt, tan

from pygeomag import GeoMag

from fusiond_drivers.samples import Triple

EQUATORIAL_RADIUS_M = 6378137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3
ROTATION_RAD_S = 7.292115e-5
STANDARD_GRAVITY = 9.80665
SEA_LEVEL_PA = 101325.0
ATMOSPHERE_HEIGHT_M, ATMOSPHERE_EXPONENT = 44330.8, 0.190263  # the standard atmosphere's troposphere
GAUSS_PER_NANOTESLA = 1e-5
MAGNETIC_MODEL_YEARS = (2010.0, 2029.99)  # what pygeomag's coefficients cover


def metres_per_degree(lat: float, alt: float) -> tuple[float, float]:
    """North and east."""
    w = 1 - ECCENTRICITY_SQUARED * sin(radians(lat)) ** 2
    meridian, normal = EQUATORIAL_RADIUS_M * (1 - ECCENTRICITY_SQUARED) / w**1.5, EQUATORIAL_RADIUS_M / sqrt(w)
    return radians(meridian + alt), radians(normal + alt) * max(cos(radians(lat)), 1e-6)


def gravity(lat: float, alt: float) -> float:
    """Somigliana's normal gravity, with the free-air correction."""
    s = sin(radians(lat)) ** 2
    return 9.7803253359 * (1 + 0.00193185265241 * s) / sqrt(1 - ECCENTRICITY_SQUARED * s) - 3.086e-6 * alt


def earth_rate(lat: float) -> Triple:
    return ROTATION_RAD_S * cos(radians(lat)), 0.0, -ROTATION_RAD_S * sin(radians(lat))


def transport_rate(lat: float, velocity: Triple) -> Triple:
    """How fast north-east-down turns as it is carried over the globe."""
    north, east = velocity[0] / EQUATORIAL_RADIUS_M, velocity[1] / EQUATORIAL_RADIUS_M
    return east, -north, -east * tan(radians(min(max(lat, -89.9), 89.9)))


def pressure_altitude(pressure: float) -> float:
    return float(ATMOSPHERE_HEIGHT_M * (1 - (pressure / SEA_LEVEL_PA) ** ATMOSPHERE_EXPONENT))


def pressure_at(altitude: float) -> float:
    return float(SEA_LEVEL_PA * (1 - altitude / ATMOSPHERE_HEIGHT_M) ** (1 / ATMOSPHERE_EXPONENT))


def magnetic_field(lat: float, lon: float, date: datetime.date | None) -> Triple:
    """North, east and down, in gauss. With no date, the middle of the newest model serves."""
    first, last = MAGNETIC_MODEL_YEARS
    year = last - 2.5 if date is None else min(max(date.year + (date.month - 0.5) / 12, first), last)
    return _magnetic_field(round(lat, 1), round(lon, 1), year)


@lru_cache(maxsize=4)
def _magnetic_field(lat: float, lon: float, year: float) -> Triple:
    field = GeoMag(base_year=int(year)).calculate(
        glat=lat, glon=lon, alt=0, time=year, allow_date_outside_lifespan=True
    )
    return field.x * GAUSS_PER_NANOTESLA, field.y * GAUSS_PER_NANOTESLA, field.z * GAUSS_PER_NANOTESLA


@dataclass(frozen=True, slots=True)
class TangentPlane:
    """Ties a north-east-down position to a place, with the scale that the globe has there."""

    position: Triple
    lat: float
    lon: float
    alt: float
    north_per_degree: float
    east_per_degree: float

    @classmethod
    def at(cls, position: Triple, lat: float, lon: float, alt: float) -> "TangentPlane":
        return cls(position, lat, lon, alt, *metres_per_degree(lat, alt))

    def to_place(self, position: Triple) -> Triple:
        north, east, down = self.position
        lon = self.lon + (position[1] - east) / self.east_per_degree
        return (
            self.lat + (position[0] - north) / self.north_per_degree,
            lon if -180 <= lon <= 180 else (lon + 180) % 360 - 180,
            self.alt - (position[2] - down),
        )

    def to_position(self, lat: float, lon: float, alt: float) -> Triple:
        north, east, down = self.position
        return (
            north + (lat - self.lat) * self.north_per_degree,
            east + ((lon - self.lon + 180) % 360 - 180) * self.east_per_degree,
            down - (alt - self.alt),
        )

    def moved_to(self, position: Triple) -> "TangentPlane":
        return TangentPlane.at(position, *self.to_place(position))
