"""A camera's track in the level plane, and how it lies against the fixes'."""

from cmath import phase
from math import inf
from typing import NamedTuple

import numpy as np

from fusiond.filter.alignment.track_fit import Fix, TrackFit
from fusiond.filter.kernel.state import Key, State
from fusiond.filter.rotation import inverse, rotate, triple
from fusiond_drivers.samples import Triple

SMOOTHING_S = 1.0  # of its velocity: two strides


class Tie(NamedTuple):
    scale: float  # m a map unit
    turn: float  # rad: what the estimate's heading lacks
    sigma: float  # of the turn, and as a share, of the scale
    velocity: complex  # m/s, north + i east


class CameraTrack:
    """Its axes are fixed in the map, so the filter's heading may do what it will meanwhile."""

    def __init__(self, map_rotation: Key) -> None:
        self._map, self._fit = map_rotation, TrackFit()
        self._ahead: Triple | None = None  # in the map, and level
        self._camera: Triple = (0.0, 0.0, 0.0)
        self._t, self._place, self._velocity = -inf, 0j, 0j

    def _bearing(self, state: State) -> complex:
        north, east, _ = rotate(state.maps_to_ned[self._map], self._ahead or (1.0, 0.0, 0.0))
        return complex(north, east) / (abs(complex(north, east)) + 1e-12)

    def add(self, state: State, camera: Triple, fix: Fix | None) -> None:
        if self._ahead is None:
            self._ahead = rotate(inverse(state.maps_to_ned[self._map]), (1.0, 0.0, 0.0))
        elif (dt := state.t - self._t) > 0:
            north, east, _ = rotate(state.maps_to_ned[self._map], triple(np.subtract(camera, self._camera)))
            step = complex(north, east) * self._bearing(state).conjugate()
            self._place += step
            self._velocity += (step / dt - self._velocity) * min(dt / SMOOTHING_S, 1.0)
            if fix and state.t - fix.t < SMOOTHING_S:
                self._fit.add(fix, self._place - step * (state.t - fix.t) / dt)
        self._t, self._camera = state.t, camera

    def tie(self, state: State) -> Tie | None:
        if not ((gain := self._fit.gain()) and gain.value):
            return None
        turn = phase(gain.value * self._bearing(state).conjugate())
        return Tie(abs(gain.value), turn, gain.sigma / abs(gain.value), gain.value * self._velocity)
