"""Vectors and rotations with any leading axes."""

import numpy as np

from fusiond.filter.rotation import IDENTITY, Array
from fusiond.filter.rotation import skew as skew_of_one

DOWN = IDENTITY[2]
_GENERATORS = np.array([skew_of_one(axis).ravel() for axis in IDENTITY])
_NO_ANGLE = 1e-18  # rad^2: keeps the series' quotients finite, and changes no digit of them


def skew(vectors: Array) -> Array:
    """The matrices that take a cross product with these vectors."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape[:-1], 3, 3)


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def length(vectors: Array) -> Array:
    lengths: Array = np.sqrt((vectors * vectors).sum(-1))
    return lengths


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def from_rotvec(vectors: Array) -> Array:
    """Rodrigues' formula."""
    squared = (vectors * vectors).sum(-1)[..., None, None] + _NO_ANGLE
    angle, cross = np.sqrt(squared), skew(vectors)
    matrices: Array = IDENTITY + np.sin(angle) / angle * cross + (1 - np.cos(angle)) / squared * (cross @ cross)
    return matrices


def to_rotvec(matrices: Array) -> Array:
    """For angles short of half a turn."""
    sine = matrices.reshape(*matrices.shape[:-2], 9) @ _GENERATORS.T / 2
    size = length(sine) + _NO_ANGLE
    vectors: Array = sine * (np.arctan2(size, (matrices.trace(0, -2, -1) - 1) / 2) / size)[..., None]
    return vectors


def tilt_and_heading(matrices: Array) -> Array:
    """Of rotations in the world's axes. A rotation vector would mix the two when the heading is large."""
    heading = np.arctan2(matrices[..., 1, 0] - matrices[..., 0, 1], matrices[..., 0, 0] + matrices[..., 1, 1])
    return np.stack((matrices[..., 2, 1], -matrices[..., 2, 0], heading), -1)
