"""The state as a GNSS receiver would give it."""

import time
from math import hypot, sqrt

from msgspec.structs import replace

from fusiond.filter.models.fixes import RANGE_ERROR_M
from fusiond.messages import State, Valid
from fusiond_drivers.samples import GnssFix
from fusiond_tools.bridges.bridge import Bridge
from fusiond_tools.bridges.links import Link
from fusiond_tools.sentences import sentences

NOMINAL_SATELLITES = 12  # consumers refuse a fix with few, and the state has no count
BYTES_A_FIX = 230
LINE_LOAD = 0.85


def encode(state: State | None, geoid_separation: float | None = None) -> bytes:
    """Autopilots read an empty speed or height as zero, or as the last one, so without either there is no fix."""
    fix = None
    if state and state.valid.global_ and state.valid.velocity and state.valid.height:
        assert state.velocity and state.sigma_position
        assert state.lat is not None and state.lon is not None and state.alt is not None
        sigma = hypot(*state.sigma_position[:2]) / sqrt(2)
        fix = GnssFix(
            state.t, state.lat, state.lon, state.alt, *state.velocity, max(sigma, 0.01), state.sigma_position[2]
        )
        fix.hdop, fix.sats = max(sigma / RANGE_ERROR_M[1], 0.5), NOMINAL_SATELLITES
        fix.ellipsoid_height = None if geoid_separation is None else state.alt + geoid_separation
    made = sentences(fix, (state.utc if state else None) or time.time(), decimals=6, height_decimals=3)
    return b"".join(made.get(kind, b"") for kind in ("GGA", "RMC", "GST"))


class NmeaBridge(Bridge):
    name = "nmea"

    def __init__(self, target: str, rate: float) -> None:
        super().__init__()
        self._link = Link(target)
        self.rate = min(rate, LINE_LOAD * self._link.baud / 10 / BYTES_A_FIX) if self._link.baud else rate

    @property
    def peer(self) -> str:
        return f"{self._link}{self.datum_remark}"

    def send(self, state: State | None) -> None:
        self._link.read()  # a consumer's probes would fill the line
        if state and not self.above_sea(state):
            state = replace(state, valid=Valid())
        data = encode(state, self.health.geoid_separation if self.health else None)
        self.sent += self._link.write(data) and b"GST" in data

    def close(self) -> None:
        self._link.close()
