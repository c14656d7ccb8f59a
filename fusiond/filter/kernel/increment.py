"""Sums a few IMU samples into one steady reading with the same effect, by the coning and sculling integrals.

It is done once, on raw readings, and spares every hypothesis the single samples.
"""

from math import hypot

from fusiond_drivers.samples import Triple

LARGEST_TURN = 0.06  # rad: the integrals are of the first order, and the next is then under 1e-3 of them
LONGEST_S = 0.045  # the models take a reading's rate for the present one


class Increment:
    def __init__(self, t: float) -> None:
        self.start = self.end = t
        self._sums: tuple[float, ...] = (0.0,) * 12  # the turn, the velocity, and what rotation adds to each

    def add(self, gyro: Triple, accel: Triple, until: float) -> bool:
        """Whether it is now full."""
        dt, self.end = until - self.end, until
        x, y, z, u, v, w, cx, cy, cz, su, sv, sw = self._sums
        dx, dy, dz, du, dv, dw = gyro[0] * dt, gyro[1] * dt, gyro[2] * dt, accel[0] * dt, accel[1] * dt, accel[2] * dt
        # Twice the coning and sculling terms. They vanish for a steady reading.
        self._sums = (
            x + dx, y + dy, z + dz, u + du, v + dv, w + dw,
            cx + y * dz - z * dy, cy + z * dx - x * dz, cz + x * dy - y * dx,
            su + y * dw - z * dv + v * dz - w * dy,
            sv + z * du - x * dw + w * dx - u * dz,
            sw + x * dv - y * du + u * dy - v * dx,
        )  # fmt: skip
        return until - self.start > LONGEST_S or hypot(x + dx, y + dy, z + dz) > LARGEST_TURN

    def take(self) -> tuple[Triple, Triple, float]:
        """The steady rate and specific force, and the time until which they hold. It is then empty."""
        x, y, z, u, v, w, cx, cy, cz, su, sv, sw = self._sums
        k, self.start, self._sums = 1 / (self.end - self.start), self.end, (0.0,) * 12
        return (
            ((x + cx / 2) * k, (y + cy / 2) * k, (z + cz / 2) * k),
            ((u + su / 2) * k, (v + sv / 2) * k, (w + sw / 2) * k),
            self.end,
        )
