"""A pose that drifts but never steps. It follows the gyro and the velocity, and no correction of the estimate."""

from fusiond.filter.rotation import NO_ROTATION, ZERO, from_rotvec, inverse, multiply, normalised, rotate
from fusiond_drivers.samples import Quaternion, Triple

LEVELLING_S = 1.0  # its tilt follows the estimate's in this time, so that a step in that is spread out
LONGEST_STEP_S = 0.25  # one sample says nothing of the turn over a longer gap


class Odometer:
    def __init__(self) -> None:
        self.position: Triple = ZERO
        self.attitude: Quaternion | None = None  # until the filter has first found its tilt
        self._from_world = NO_ROTATION

    def follow(self, dt: float, rate: Triple, attitude: Quaternion | None, velocity: Triple | None) -> None:
        """While the filter starts again, there is only the rate."""
        if self.attitude is None:
            self.attitude = attitude
            return
        if dt < LONGEST_STEP_S:
            turned = multiply(self.attitude, from_rotvec((rate[0] * dt, rate[1] * dt, rate[2] * dt)))
        else:
            turned = multiply(self._from_world, attitude) if attitude else self.attitude
        if attitude:
            w, x, y, z = self._from_world = multiply(turned, inverse(attitude))
            share = -min(dt / LEVELLING_S, 1.0)
            turned = multiply((1.0, share * (x * w - y * z), share * (y * w + x * z), 0.0), turned)
        self.attitude = normalised(turned)
        if velocity:
            (north, east, down), (vn, ve, vd) = self.position, rotate(self._from_world, velocity)
            self.position = north + vn * dt, east + ve * dt, down + vd * dt
