"""Covariance inflation: at a reset to a measurement, and for a while afterwards."""

from math import exp, hypot

import numpy as np

from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block
from fusiond.filter.kernel.steps import Inflate, Steps

SLIP_S = 2.0  # an error in velocity is taken to have grown over about this long
MEMORY_S = 15.0  # what misled the IMU, such as vibration or a hard manoeuvre, tends to last
GRADING_RATE = 0.25  # 1/s: how fast a noise model follows innovations that are not white
USUAL_AUTOCORRELATION = 0.3  # of a receiver that smooths a little
LARGEST_TILT = 0.1  # rad: the most that the filter can linearise
LARGEST_SLIPS = (1.0, 3.0)  # m/s, level and vertical: a larger error was an event, and no sign of lasting noise


class Inflation:
    def __init__(self) -> None:
        self._psd = np.zeros(6)  # of velocity and attitude, in the world's axes, beyond the IMU's measured noise
        self._open = False
        self._grades = [1.0, 1.0]  # the learned factors on the accelerometer's noise power, level and vertical

    def grade(self, vertical: bool, autocorrelation: float, dt: float, noise_range: float) -> None:
        """Velocity innovations that are autocorrelated show an accelerometer that is worse than its vibration says."""
        step = exp(GRADING_RATE * min(dt, 0.5) * (autocorrelation - USUAL_AUTOCORRELATION))
        self._grades[vertical] = min(max(self._grades[vertical] * step, 1.0), noise_range**2)

    def forget_slowly(self, level: float = 0.0, vertical: float = 0.0, tilt: float = 0.0, heading: float = 0.0) -> None:
        """Spreads these sigmas over the time to come, so that what is learned meanwhile counts for less."""
        self._psd += np.square((level, level, vertical, tilt, tilt, heading)) / MEMORY_S
        self._open = True

    def in_speed(self, core: View, slip: float) -> Steps:
        """The horizontal velocity is wrong by about this much, which the attitude may have caused."""
        tilt = min(slip / (2 * SLIP_S * core.gravity), LARGEST_TILT)
        heading = tilt * min(core.gravity / max(hypot(*core.state.acceleration[:2]), 1e-3), 2.0)
        yield Inflate(Block.VELOCITY, (slip**2, slip**2, 0.0))
        yield Inflate(Block.ATTITUDE, (tilt**2, tilt**2, heading**2))
        self.forget_slowly(level=min(slip, LARGEST_SLIPS[0]), tilt=tilt / 2, heading=heading / 2)

    def in_height(self, core: View, miss: float, slip: float) -> Steps:
        """The height and the rate of climb are wrong by about this much, which the accelerometer may have caused."""
        yield Inflate(Block.POSITION, (0.0, 0.0, miss**2))
        yield Inflate(Block.VELOCITY, (0.0, 0.0, slip**2))
        yield Inflate(Block.ACCEL_BIAS, np.square(core.state.body_to_ned[2] * min(abs(slip) / SLIP_S, 1.0) / 2))
        self.forget_slowly(
            vertical=min(abs(slip), LARGEST_SLIPS[1]),
            tilt=min(abs(slip) / (4 * SLIP_S * core.gravity), LARGEST_TILT / 2),
        )

    def tick(self, accel_psd: float, dt: float) -> Steps:
        if (grades := self._grades) != [1.0, 1.0]:
            yield Inflate(Block.VELOCITY, accel_psd * dt * (np.array((grades[0], *grades)) - 1))
        if self._open:
            yield Inflate(Block.VELOCITY, self._psd[:3] * dt)
            yield Inflate(Block.ATTITUDE, self._psd[3:] * dt)
            self._psd *= exp(-dt / MEMORY_S)
            self._open = bool(self._psd.max() > 1e-7)
