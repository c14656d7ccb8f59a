"""Ways in which several states can be off together. Each gives rows: one sigma of each independent cause.

They say that the estimate has been wrong for some time, so the IMU need not have felt a step.
"""

from collections.abc import Callable

import numpy as np

from fusiond.filter.kernel.stack import POSITION, VELOCITY, Stack, Variable
from fusiond.filter.rotation import Array

Directions = Callable[[Stack, int], Array]


def stretched(scale: Variable, sigma: float) -> Directions:
    """A scale, and the velocity that rests on it."""

    def rows(stack: Stack, index: int) -> Array:
        return np.asarray(sigma * stack.dense(1, {scale: 1.0, VELOCITY: stack[VELOCITY][:, None]})[index])

    return rows


def turned(sigma: float) -> Directions:
    """The whole estimate, about the vertical."""
    return lambda stack, index: sigma * stack.along_heading()[index : index + 1]


def displaced(sigmas: Array, against: Variable | None = None, in_body_axes: bool = False) -> Directions:
    """The vehicle with all that was placed from it; and the other way, an error that has hidden this from a sensor."""

    def rows(stack: Stack, index: int) -> Array:
        along = stack.along_position()
        if against:
            along[:, against.where] = -stack.attitude[index] if in_body_axes else -np.eye(3)
        return sigmas[:, None] * along

    return rows


def further(times: float, error: Variable) -> Directions:
    """By so many times the sigma with which a sensor's position, with this slow error of its own, is predicted.

    That is small while the sensor is heard, and grows in an outage. The drift need not lie along its major axis.
    """

    def rows(stack: Stack, index: int) -> Array:
        cross = stack.covariance[index, POSITION.where] + stack.covariance[index, error.where]
        predicted = cross[:, POSITION.where] + cross[:, error.where]
        expected = np.linalg.solve(np.linalg.cholesky(predicted + 1e-9 * np.eye(3)), cross)
        widest = predicted.diagonal()[:2].max() + 1e-9
        drift = min(widest, stack.variance(POSITION)[index, :2].max())  # a sensor that is vague does not show a drift
        return np.asarray(times * drift**0.5 * np.vstack((expected / widest**0.5, stack.along_position()[:2])))

    return rows


def both(first: Directions, second: Directions) -> Directions:
    return lambda stack, index: np.vstack((first(stack, index), second(stack, index)))
