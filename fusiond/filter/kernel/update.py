"""A measurement, and what it says against the state."""

from collections.abc import Mapping, Sequence
from math import log, pi
from typing import NamedTuple

import numpy as np

from fusiond.filter.kernel.state import Key, Layout
from fusiond.filter.rotation import Array, Vector


class Observation(NamedTuple):
    residual: Vector  # measured - predicted
    jacobian: Mapping[Key, Array | Vector]  # of the prediction
    variance: Vector | float  # of each row's independent noise
    axes: Array | None = None  # a rotation into the axes in which that noise is independent


def stack(observations: Sequence[Observation], layout: Layout, rows: slice) -> tuple[Array, Array, Array]:
    """Those rows of their Jacobian, their residual and their noise."""
    parts = []
    for residual, jacobian, variance, axes in observations:
        size = len(residual)
        noise = np.empty(size)
        noise[:] = variance
        dense = layout.matrix(size, jacobian)
        parts.append(
            (dense, np.asarray(residual), noise) if axes is None else (axes.dot(dense), axes.dot(residual), noise)
        )
    stacked = parts[0] if len(parts) == 1 else [np.concatenate(column) for column in zip(*parts, strict=True)]
    return stacked[0][rows], stacked[1][rows], stacked[2][rows]


def _inverse(matrix: Array) -> Array:
    """Of a symmetric matrix. Up to three rows, cofactors take a quarter of the time that LAPACK takes to be called."""
    inverse: Array
    if len(matrix) == 1:
        inverse = 1 / matrix
    elif len(matrix) == 2:
        (a, b), (_, d) = matrix.tolist()
        inverse = np.array((d, -b, -b, a)).reshape(2, 2) * (1 / (a * d - b * b))
    elif len(matrix) == 3:
        (a, b, c), (_, d, e), (_, _, f) = matrix.tolist()
        x, y, z, v = d * f - e * e, c * e - b * f, b * e - c * d, b * c - a * e
        cofactors = np.array((x, y, z, y, a * f - c * c, v, z, v, a * d - b * b))
        inverse = cofactors.reshape(3, 3) * (1 / (a * x + b * y + c * z))
    else:
        inverse = np.asarray(np.linalg.inv(matrix), dtype=np.float64)
    return inverse


class Innovation:
    """Observations, stacked and set against a covariance."""

    def __init__(self, jacobian: Array, residual: Array, variance: Array, covariance: Array) -> None:
        self.residual, self._variance = residual, variance
        self.cross = covariance.dot(jacobian.T)
        self.covariance = jacobian.dot(self.cross)
        self._add_noise(variance)
        self.nis = float(residual.dot(self.information.dot(residual)))  # normalised innovation, squared

    def _add_noise(self, variance: Array) -> None:
        self.covariance.ravel()[:: len(variance) + 1] += variance
        self.information = _inverse(self.covariance)

    def dilute(self, count: float) -> None:
        """Leaves this measurement the weight that it has as one of `count` with the same error."""
        self._add_noise(self._variance * (count - 1))

    def log_likelihood(self, gate: float = np.inf) -> float:
        """Beyond the gate its tail is heavy, so that one outlier cannot outweigh all else."""
        nis = self.nis if self.nis <= gate else gate * (1 + log(self.nis / gate) / 2)
        return -(nis + float(np.linalg.slogdet(self.covariance)[1]) + len(self.residual) * log(2 * pi)) / 2
