"""A first guess at a monocular map's scale, good enough for the filter to refine."""

from collections import deque
from math import dist, inf, sqrt
from typing import NamedTuple

import numpy as np

from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block
from fusiond.filter.rotation import ZERO, Array, norm, rotate, triple
from fusiond_drivers.samples import Quaternion, Triple

SCALE_RANGE = (1e-3, 1e3)  # m a map unit: beyond it, the map or the vehicle did not really move
LEAST_TRAVEL_M = 0.3  # well above a pose's jitter
WINDOW_S = 6.0  # double integration stays good for about this long
FEWEST_POSES = 10
LEAST_EXCITATION_M = 0.03  # RMS of the motion that is not steady acceleration; IMU errors make up less
WORST_RELATIVE_SIGMA = 0.05  # of the fit; its errors are correlated, so the real figure is a few times this
GRAVITY_TOLERANCE = 0.1  # the fit also yields gravity, which must be right to this share


class Found(NamedTuple):
    scale: float
    velocity_in_map: Triple | None  # m/s, when it was found along with the scale


class ScaleSearch:
    def __init__(self, last: float | None = None) -> None:
        """`last` is the scale before a break, which may only have been a bad spell in the same map."""
        self._last = last
        self._inertial: strapdown.Motion | None = None  # weightless, in the map's axes and in metres
        self._window: deque[tuple[float, ...]] = deque()
        self._start: Triple | None = None
        self._travel = np.zeros(3)
        self._last_t = 0.0

    def integrate(self, core: View, gyro: Triple, accel: Triple, dt: float) -> None:
        if self._inertial:
            self._inertial = strapdown.step(self._inertial, *core.imu_model.correct(gyro, accel), 0.0, dt)

    def add(self, core: View, camera: Triple, body_to_map: Quaternion, lever_arm: Triple) -> Found | None:
        found = self._from_velocity(core, camera) or self._from_imu(core, camera, body_to_map, lever_arm)
        return found if found and SCALE_RANGE[0] < found.scale < SCALE_RANGE[1] else None

    def _from_velocity(self, core: View, camera: Triple) -> Found | None:
        """With GNSS or a wheel, or just after the last map, the filter knows how far it went."""
        state = core.state
        dt, self._last_t = state.t - self._last_t, state.t
        clear = norm(state.motion[1]) / core.sigma(Block.VELOCITY, slice(2)) if core.navigating else 0.0
        known = clear > LARGEST_SIGMAS / (2 if self._last else 1)
        if not known or self._start is None:
            self._start, self._travel = camera if known else None, np.zeros(3)
            return None
        self._travel += state.velocity * dt
        if norm(self._travel) <= LEAST_TRAVEL_M:
            return None
        scale = norm(self._travel) / moved if (moved := dist(camera, self._start)) else inf
        if self._last and abs(scale / self._last - 1) * clear < 1:
            return Found(self._last, None)
        return Found(scale, None) if clear > LARGEST_SIGMAS else None

    def _from_imu(self, core: View, camera: Triple, body_to_map: Quaternion, lever_arm: Triple) -> Found | None:
        """The map's track is the IMU's, shrunk by the scale, plus a parabola for the start and for gravity."""
        _, velocity, position = self._inertial or (body_to_map, ZERO, ZERO)
        self._inertial = body_to_map, velocity, position
        t, window = core.state.t, self._window
        window.append((t, *camera, *np.add(position, rotate(body_to_map, lever_arm))))
        while t - window[0][0] > WINDOW_S:
            window.popleft()
        if len(window) < FEWEST_POSES:
            return None
        rows: Array = np.array(window)
        rows -= rows[-1]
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
        if abs(2 * norm(half_gravity) / core.gravity - 1) > GRAVITY_TOLERANCE:
            return None
        return Found(1 / shrink, triple(drift + velocity))
