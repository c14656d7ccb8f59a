"""A first guess at a monocular map's scale, good enough for the filter to refine. It needs no heading."""

from collections import deque
from math import dist, inf, sqrt
from typing import NamedTuple

import numpy as np

from fusiond.filter.kernel.preintegration import Increment
from fusiond.filter.kernel.stack import POSITION, VELOCITY, Stack
from fusiond.filter.rotation import IDENTITY, Array, norm
from fusiond.filter.status import CLEAR_SIGMAS
from fusiond_drivers.samples import Triple

SCALE_RANGE = (1e-3, 1e3)  # m a map unit: beyond it, the map or the vehicle did not really move
LEAST_TRAVEL_M = 0.3  # well above a pose's jitter
WINDOW_S = 6.0  # double integration stays good for about this long
FEWEST_POSES = 10
LEAST_EXCITATION_M = 0.03  # RMS of the motion that is not steady acceleration; IMU errors make up less
WORST_RELATIVE_SIGMA = 0.05  # of the fit; its errors are correlated, so the real figure is a few times this
GRAVITY_TOLERANCE = 0.1  # the fit also yields gravity, which must be right to this share


class Found(NamedTuple):
    scale: float
    velocity_in_body: Array | None = None  # m/s, when it was found along with the scale


class ScaleSearch:
    def __init__(self, last: float | None) -> None:
        """`last` is the scale before a break, which may only have been a bad spell in the same map."""
        self._last = last
        # What the IMU has felt, with no gravity, in the map's axes and in metres.
        self._attitude, self._velocity, self._position = IDENTITY, np.zeros(3), np.zeros(3)
        self._window: deque[Array] = deque()
        self._first_seen: Triple | None = None  # since when the velocity has been known,
        self._travel = np.zeros(3)  # and how far that has taken it
        self._first_placed: tuple[Triple, Array, float] | None = None  # in the map and in the world, with its sigma
        self._t = 0.0

    def feel(self, felt: Increment) -> None:
        self._position = self._position + self._velocity * felt.dt + self._attitude @ felt.travel
        self._velocity, self._attitude = self._velocity + self._attitude @ felt.velocity, self._attitude @ felt.turn

    def add(
        self, stack: Stack, camera: Triple, body_to_map: Array, lever_arm: Triple, since: Increment
    ) -> Found | None:
        found = self._from_velocity(stack, camera) or self._from_imu(stack, camera, body_to_map, lever_arm, since)
        found = found or self._from_places(stack, camera)
        return found if found and SCALE_RANGE[0] < found.scale < SCALE_RANGE[1] else None

    def _from_velocity(self, stack: Stack, camera: Triple) -> Found | None:
        """With Doppler or a wheel, or just after the last map, the filter knows how fast it goes."""
        velocity, dt, self._t = stack[VELOCITY][stack.leader], stack.t - self._t, stack.t
        clear = norm(velocity) / (stack.variance(VELOCITY)[stack.leader, :2].max() ** 0.5 + 1e-9) * stack.navigating
        known = clear > CLEAR_SIGMAS / (2 if self._last else 1)
        if not known or self._first_seen is None:
            self._first_seen, self._travel = camera if known else None, np.zeros(3)
            return None
        self._travel += velocity * dt
        if norm(self._travel) <= LEAST_TRAVEL_M:
            return None
        scale = norm(self._travel) / moved if (moved := dist(camera, self._first_seen)) else inf
        if self._last and abs(scale / self._last - 1) * clear < 1:
            return Found(self._last)
        return Found(scale) if clear > CLEAR_SIGMAS else None

    def _from_places(self, stack: Stack, camera: Triple) -> Found | None:
        """A slow vehicle with poor fixes knows how far it has come long before it knows its speed."""
        if not (stack.placed and stack.navigating):
            return None
        place, sigma = stack[POSITION][stack.leader, :2].copy(), stack.variance(POSITION)[stack.leader, :2].max() ** 0.5
        if not self._first_placed or sigma < self._first_placed[2] / 1.5:
            self._first_placed = camera, place, sigma
        seen, first, first_sigma = self._first_placed
        far = norm(place - first) > CLEAR_SIGMAS * max(sigma, first_sigma, LEAST_TRAVEL_M)
        return Found(norm(place - first) / (dist(camera, seen) + 1e-9)) if far else None

    def _from_imu(
        self, stack: Stack, camera: Triple, body_to_map: Array, lever_arm: Triple, since: Increment
    ) -> Found | None:
        """The map's track is the IMU's, shrunk by the scale, plus a parabola for the start and for gravity."""
        before = self._attitude @ since.turn.T
        velocity = self._velocity - before @ since.velocity
        position = self._position - velocity * since.dt - before @ since.travel
        self._attitude, self._velocity, self._position = body_to_map, velocity, position
        self.feel(since)
        t, window = stack.t - since.dt, self._window
        window.append(np.concatenate(([t], camera, position + body_to_map @ lever_arm)))
        while t - window[0][0] > WINDOW_S:
            window.popleft()
        if len(window) < FEWEST_POSES:
            return None
        rows = np.array(window) - window[-1]
        powers = np.vander(rows[:, 0], 3, increasing=True)
        parabolas = np.linalg.lstsq(powers, rows[:, 1:], rcond=None)[0]
        wiggles = rows[:, 1:] - powers.dot(parabolas)
        seen, felt = wiggles[:, :3].ravel(), wiggles[:, 3:].ravel()
        energy = float(felt.dot(felt))
        if energy < LEAST_EXCITATION_M**2 * len(window):
            return None
        shrink = float(felt.dot(seen)) / energy
        sigma = norm(seen - shrink * felt) / sqrt(energy * (len(seen) - 10))
        if shrink <= 0 or sigma > WORST_RELATIVE_SIGMA * shrink:
            return None
        _, drift, half_gravity = parabolas[:, :3] / shrink - parabolas[:, 3:]
        if abs(2 * norm(half_gravity) / stack.gravity - 1) > GRAVITY_TOLERANCE:
            return None
        return Found(1 / shrink, (drift + velocity) @ body_to_map)
