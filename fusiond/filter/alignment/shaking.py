"""The least scale that a map can have, by how much of the IMU's shaking its poses show.

An odometry that has run away travels far and shakes little. Any scale that fits its travel to the fixes is then too
small for its shaking, long before the shapes of the two tracks can tell.
"""

from math import exp, inf, sqrt

import numpy as np

from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.rotation import ZERO, rotate
from fusiond_drivers.samples import Quaternion, Triple

STEADY_S = 2.0  # what lasts longer is gravity, a bias or a manoeuvre, and is taken out of both accelerations
MEMORY_S = 20.0  # forty strides
LEAST_SHAKING = 0.3  # m/s^2 RMS an axis: less may be gravity, leaking in through the poses' jitter
SHOWN_SHARE = 0.4  # of the shaking: a tracker smooths the rest away at worst
SIGMAS = 3.0


class Shaking:
    """A regression of the poses' acceleration on the IMU's."""

    def __init__(self) -> None:
        self._inertial: Motion | None = None  # weightless, in the map's axes and in metres
        self._t, self._dt = -inf, 0.0
        self._derivatives: list[np.ndarray] = []  # the place, velocity and steady acceleration: seen, then felt
        self._sums = np.zeros(4)  # the count, and felt by felt, felt by seen and seen by seen

    def feel(self, rate: Triple, force: Triple, dt: float) -> None:
        if self._inertial:
            self._inertial = strapdown.step(self._inertial, rate, force, 0.0, dt)

    def see(self, t: float, camera: Triple, body_to_map: Quaternion, lever_arm: Triple) -> None:
        _, velocity, position = self._inertial or (body_to_map, ZERO, ZERO)
        self._inertial = body_to_map, velocity, position
        dt, self._t, old = max(t - self._t, 1e-3), t, self._derivatives
        new = self._derivatives = [np.array((camera, np.add(position, rotate(body_to_map, lever_arm))))]
        for before, span in zip(old, (dt, (dt + self._dt) / 2), strict=False):
            new.append((new[-1] - before) / span)
        self._dt = dt
        if len(old) == 3:
            seen, felt = shaking = new[2] - old[2]
            new[2] = old[2] + shaking * min(dt / STEADY_S, 1.0)
            self._sums = self._sums * exp(-dt / MEMORY_S) + (3, felt.dot(felt), felt.dot(seen), seen.dot(seen))

    def least_scale(self, noise: float) -> float:
        """Metres a map unit. `noise` is the variance of the accelerometer's error between two poses."""
        count, felt, both, seen = self._sums.tolist()
        real = felt - count * noise
        if count < 10 * SIGMAS or real < count * max(LEAST_SHAKING**2, noise):
            return 0.0
        sigma = sqrt(max(seen - both * both / felt, 0.0) / count * felt)
        return float(SHOWN_SHARE * real / (max(both, 0.0) + SIGMAS * sigma + 1e-12))
