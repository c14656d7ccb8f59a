"""The Rauch-Tung-Striebel smoother, on knots a second apart.

The filter carries a copy of its error state as of the last knot (stochastic cloning). Every update, reset and inflation
then keeps the two related by itself, whatever the models do. At the next knot, the copy is regressed on the present:

    error[k] = shift + gain @ error[k + 1] + noise

and that is all that the backward pass needs.
"""

import pickle
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.estimate import Estimate, Frame, North
from fusiond.filter.kernel.prediction import imu_errors, imu_model
from fusiond.filter.kernel.stack import ATTITUDE, NAVIGATION, POSITION, VELOCITY, Stack, Variable
from fusiond.filter.models.event import Mode
from fusiond.filter.rotation import Array, triple
from fusiond_drivers.samples import Quaternion, Triple

RIDGE = 1e-10  # on correlations: states that are copies of each other make them singular


class _Link(NamedTuple):
    """A knot as it was filtered, and how the one before it depends on it."""

    t: float
    frame: Frame
    attitude: Quaternion
    rate: Triple
    values: Array
    live: np.ndarray  # the states that have any variance, here and there
    live_before: np.ndarray
    shift: Array
    gain: np.ndarray
    noise: np.ndarray  # the upper triangle


class Knot(NamedTuple):
    estimate: Estimate
    modes: frozenset[Mode]


class KnotFile:
    """Three hours of knots would not fit the memory."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def attach(self, stack: Stack, like: Stack) -> None:
        """To a new stack, which is given the variables' places of the other, and room for the copy after them."""
        size = self._size = like.values.shape[1]
        stack.layout = like.variables | {"past": Variable("past", slice(size, 2 * size))}
        stack.add("past", (0.0,) * size)
        self._stack, self._knots = stack, list[tuple[int, frozenset[Mode]]]()

    def add(self, modes: frozenset[Mode]) -> None:
        stack, size = self._stack, self._size
        covariance, values = stack.covariance[0], stack.values[0]
        sigmas = np.sqrt(covariance.diagonal().clip(0))
        live, before = np.flatnonzero(sigmas[:size]), size + np.flatnonzero(sigmas[size:])
        scale = sigmas[live]
        correlations = covariance[np.ix_(live, live)] / np.outer(scale, scale) + RIDGE * np.eye(len(live))
        cross = covariance[np.ix_(before, live)]
        gain = np.linalg.solve(correlations, (cross / scale).T).T / scale
        noise = (covariance[np.ix_(before, before)] - gain.dot(cross.T))[np.triu_indices(len(before))]
        link = _Link(
            stack.t, stack.frame, stack.motion(0)[0], triple(stack.mean_rate), values[:size], live.astype("u2"),
            (before - size).astype("u2"), values[size:], gain.astype("f4"), noise.astype("f4"),
        )  # fmt: skip
        self._knots.append((self._stream.seek(0, 2), modes))
        pickle.dump(link, self._stream)
        self._last_covariance = covariance[:size, :size].copy()
        values[size:], covariance[:] = 0.0, np.tile(self._last_covariance, (2, 2))

    def backwards(self, north: North) -> Iterator[Knot]:
        size, covariance, errors = self._size, self._last_covariance, imu_errors(self._stack)
        error = np.zeros(size)
        for offset, modes in reversed(self._knots):
            self._stream.seek(offset)
            link: _Link = pickle.load(self._stream)
            values, attitude = link.values + error, rotation.turned(link.attitude, error[ATTITUDE.where].tolist())
            motion = attitude, triple(values[VELOCITY.where]), triple(values[POSITION.where])
            own = covariance[NAVIGATION, NAVIGATION].copy()
            yield Knot(Estimate(link.t, motion, own, imu_model(values[errors]), link.rate, link.frame, north), modes)
            live, before = link.live, link.live_before
            noise = np.zeros((len(before),) * 2)
            noise[np.triu_indices(len(before))] = link.noise
            earlier = np.zeros((size, size))
            earlier[np.ix_(before, before)] = noise + np.triu(noise, 1).T
            earlier[np.ix_(before, before)] += link.gain.dot(covariance[np.ix_(live, live)]).dot(link.gain.T)
            change, error = link.gain.dot(error[live]), link.shift.copy()
            error[before] += change
            covariance = earlier
