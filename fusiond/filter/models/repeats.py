"""A receiver with nothing new to say repeats itself: its place, its course while it is slow, or its whole velocity."""

from cmath import phase
from math import exp, hypot

from msgspec.structs import replace

from fusiond.filter.rotation import Vector
from fusiond_drivers.samples import GnssFix

PERIOD_S = 0.95  # every receiver solves once a second, so a longer repeat is meant
RESTING_SPEED = 1.0  # m/s: some hold their position below it
FASTEST_HOLD = 2.5  # m/s: none holds its course above it
ROUNDING = 1.5e-4  # m/s: of a velocity in a log
LONGEST_COAST_S = 12.0  # a receiver gives up by then; one that goes on is left to the hypotheses
FELT_CHANGE = 0.5  # m/s: more than the IMU drifts in the few seconds over which it is summed


class Repeats:
    def __init__(self) -> None:
        self.variance = 0.0  # of the velocity, when its course was held
        self._velocity, self._since, self._coasting = 0j, 0.0, False
        self._changes = 0
        self._felt = 0j  # the change of velocity since the receiver's last changed

    def feel(self, acceleration: Vector, dt: float) -> None:
        self._felt = self._felt * exp(-dt / 3) + complex(acceleration[0], acceleration[1]) * dt

    def mended(self, fix: GnssFix) -> GnssFix:
        """With a held course, only the speed is measured."""
        before, now = self._velocity, complex(fix.vn or 0.0, fix.ve or 0.0)
        if now != before or not now:
            self._changes += 1
            self._velocity, self._since, self._felt, self._coasting = now, fix.t, 0j, False
        lively = self._changes > 2  # one that has never changed may simply be exact
        self._coasting |= lively and fix.t - self._since > PERIOD_S and abs(self._felt) > FELT_CHANGE
        same_way = abs(phase(now * before.conjugate())) * min(abs(now), abs(before), 1.0) < ROUNDING
        other_speed = abs(abs(now) - abs(before)) > 10 * ROUNDING
        held = same_way and 0 < abs(now) < FASTEST_HOLD and (self.variance or other_speed)
        self.variance = (2 * abs(now)) ** 2 if held else 0.0  # twice, since it lasts
        return replace(fix, vn=0.0, ve=0.0) if held else fix

    def refusal(self, speed: float, sigma: float, fix: GnssFix, last: GnssFix | None) -> str | None:
        """`speed` and `sigma` are the estimate's, and `last` is the last fix that was taken."""
        if self._coasting and fix.t - self._since < LONGEST_COAST_S:
            return "repeats its last velocity, as a receiver does that has lost the sky"
        if last is None or (fix.lat, fix.lon) != (last.lat, last.lon):
            return None
        speed = max(hypot(fix.vn or 0.0, fix.ve or 0.0), speed - 3 * sigma)
        return None if fix.t - last.t > PERIOD_S and speed < RESTING_SPEED else "repeats its last position"
