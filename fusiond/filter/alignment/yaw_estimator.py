"""The heading as the accelerations alone show it: those that the IMU felt, against those of the fixes.

With level vectors as complex numbers, `acceleration = turn * felt + bias` is linear in the turn. So this Kalman filter
does the work of a Gaussian sum over all headings, with no first guess. It takes nothing from a compass, a wheel, drag or
a camera, and undoes the main filter's corrections, so it is a witness against all of them and against the gyro.
"""

from cmath import phase, rect
from math import cos, exp, hypot, log, pi, sqrt

import numpy as np

from fusiond.filter.alignment.course import Course
from fusiond.filter.integrity.protection import CLEAR
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import ATTITUDE, Block
from fusiond.filter.rotation import Array

PLACE, VELOCITY, BIAS, TURN = range(4)
FIRST_VARIANCES = (1e8, 1e4, 4.0, 1.0)  # of those: unknown, unknown, a tilt of 8 deg, and any point of the unit circle
MEMORY_S = 600.0  # of the turn: it may wander by 2 deg in a second, which no healthy gyro does
TILTING_S = 3.0  # for which the gyro's bias tilts the felt acceleration one way, before more of it is learned
SCALE_ERROR = 0.1  # root seconds, of the acceleration: a lag, a receiver's smoothing, and tilt that hard flying brings
LEARNING_RATE = 0.03  # a fix: the noise follows about the last thirty
ALIKE = 0.8  # a fix: the noise is learned from a running sum of innovations, since they are seldom white
NOISE_RANGE = (0.2, 100.0)  # of the learned factor on all variances
LEAST_SIGMA = 0.07  # rad: in a steady turn, a fix's lag passes for a heading
MOST_EVIDENCE = 30.0  # nats: enough to end a hypothesis that has paid for no fault, against one that has
OUTLIER = 6.0  # times its variance: healthy innovations sum to more once in 400 fixes


class YawEstimator:
    def __init__(self) -> None:
        self._x, self._covariance = np.zeros(4, complex), np.diag(FIRST_VARIANCES).astype(complex)
        self._felt, self._turned = 0j, 0.0  # the main filter's sums, as of the last step
        self._corrected: Array | float = 0.0
        self._noise, self._trend = 1.0, 0j
        self.turn, self.sigma = 0.0, 1e3  # rad: how far the main filter's heading must turn
        self.cost = 0.0  # nats: the evidence, which a heading does not shed by being dragged round

    def log_ratio(self) -> float:
        """Nats by which the main filter's heading is less likely than the best one, on a von Mises distribution."""
        return (1 - cos(self.turn)) / self.sigma**2

    def evidence(self) -> float:
        """Nats against that heading: the log of the Bayes factor for any other, beyond what chance gives."""
        factor = self.log_ratio() - log(1 + 2 * pi / self.sigma**2) / 2
        return min(max(factor - CLEAR, 0.0), MOST_EVIDENCE)

    def course(self) -> Course:
        return Course(self._x.item(VELOCITY), sqrt(abs(self._covariance.item(VELOCITY, VELOCITY))), 0.0)

    def predict(self, core: View, dt: float) -> None:
        """A step of no time follows a new heading, which owes nothing for the old."""
        state, felt, self._felt = core.state, core.felt - self._felt, core.felt
        corrections, self._corrected = core.corrected - self._corrected, core.corrected.copy()
        roll, pitch, turned = corrections[ATTITUDE].tolist()
        turned, self._turned = turned + core.turned - self._turned, core.turned
        north, east, _ = state.body_to_ned.dot(corrections[core.layout.slices[Block.ACCEL_BIAS]]).tolist()
        tilted, kept = complex(roll, pitch), exp(-dt / MEMORY_S)
        nudged = 1j * core.gravity * tilted - complex(north, east)
        change = np.array((
            1, dt, dt * dt / 2, felt * dt / 2,
            0, 1, dt, felt,
            0, 0, 1, -nudged,
            0, 0, 0, rect(kept, -turned),
        )).reshape(4, 4)  # fmt: skip
        tilting = core.gyro_psd.item(0) + core.sigma(Block.GYRO_BIAS, slice(2)) ** 2 * TILTING_S
        swinging = core.sigma(Block.ACCEL_BIAS, slice(2)) ** 2 * abs(state.mean_rate[2])
        self._x = change.dot(self._x)
        self._covariance = change.dot(self._covariance).dot(change.conj().T)
        self._covariance.ravel()[5::5] += (
            2 * core.accel_psd.item(0) * dt + (SCALE_ERROR * abs(felt)) ** 2 / (dt + 0.01),
            2 * (core.gravity**2 * tilting + swinging) * dt,
            1 - kept * kept,
        )
        self._sum_up()
        self.cost = max(self.evidence(), self.cost * exp(-dt / TILTING_S)) if dt else self.evidence()

    def observe(self, row: int, measured: complex, sigma: float, wander: float = 0.0) -> None:
        """`sigma` is an axis's, and `wander` the variance that its slow error has gained since the last one."""
        covariance = self._covariance
        covariance[row, row] += 2 * wander
        miss, variance = measured - self._x.item(row), covariance.item(row, row).real + 2 * sigma * sigma
        self._trend = ALIKE * self._trend + miss * sqrt((1 - ALIKE**2) / variance)
        size = abs(self._trend) ** 2 / self._noise
        if size > OUTLIER:  # the fixes have stepped, or the gyro has, and with it the tilt and the heading
            more = variance * (size / OUTLIER - 1)
            covariance.ravel()[::5] += (more, more, min(more, FIRST_VARIANCES[BIAS]), 0.0)
            self._fade(sqrt(OUTLIER / size))
            variance, self._trend = variance + more, self._trend * sqrt(OUTLIER / size)
        gain = covariance[:, row] / variance
        self._x += gain * miss
        self._covariance = covariance - gain[:, None] * covariance[row]
        learned = self._noise * (1 + LEARNING_RATE * (min(size, OUTLIER) - 1))
        self._noise = min(max(learned, NOISE_RANGE[0]), NOISE_RANGE[1])
        self._sum_up()

    def _fade(self, kept: float) -> None:
        """Towards a turn of which nothing is known."""
        self._x[TURN] *= kept
        self._covariance[TURN] *= kept
        self._covariance[:, TURN] *= kept
        self._covariance[TURN, TURN] += 1 - kept * kept

    def _sum_up(self) -> None:
        """A turn is of unit size. One of another size shows noise or a lag, which can put its angle as far out."""
        turn, variance = self._x.item(TURN), abs(self._covariance.item(TURN, TURN))
        expected = abs(1 - variance) + 1e-9  # of its size, which the prior shrinks
        fit = min(abs(turn) / expected, expected / (abs(turn) + 1e-9)) + 1e-9
        sigma = hypot(sqrt(variance * self._noise / (2 * expected)) / fit, (1 - fit) / sqrt(2), LEAST_SIGMA)
        self.turn, self.sigma = phase(turn), sigma
