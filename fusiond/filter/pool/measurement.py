"""The rows of all models for one tick, stacked so that they are solved once."""

from collections.abc import Hashable, Sequence
from math import exp

import numpy as np

from fusiond.filter.kernel.stacked.batch import times
from fusiond.filter.kernel.stacked.stack import Stack
from fusiond.filter.kernel.stacked.update import update
from fusiond.filter.rotation import Array
from fusiond.filter.sensors.model import Channel, Rows

SURPRISE_SIGMAS = 3.0  # a row further out makes the pool try the events that could explain it
LEARNING_RATE = 0.03  # a sample, of a channel's noise: it doubles in a few seconds, and follows no single outlier
LARGEST_PULL = 4.0  # of one row on its noise, likewise


class Measurement:
    def __init__(self, stack: Stack, rows: Sequence[Rows]) -> None:
        rows = sorted(rows, key=lambda each: each.channel.measures is not None)
        self._stack, self._residual = stack, np.concatenate([each.residual for each in rows], 1)
        self._jacobian = np.zeros((*self._residual.shape, stack.values.shape[1]))
        self._noise, self._second_order = np.zeros((2, *self._residual.shape))
        self._data: list[tuple[Channel, slice]] = []
        self._assumed = end = 0
        for channel, residual, jacobian, variance, second_order in rows:
            where = slice(end, end := end + residual.shape[1])
            for variable, part in jacobian.items():
                self._jacobian[:, where, variable.where] = part
            self._noise[:, where] = variance * channel.noise
            if second_order is not None:
                self._second_order[:, where] = second_order
            channel.heard_at = stack.t
            if channel.measures:
                self._data.append((channel, where))
            else:
                self._assumed = end

    @property
    def heard(self) -> list[Hashable]:
        return [each for channel, _ in self._data for each in (channel, channel.measures)]

    def surprising(self) -> set[Hashable]:
        """The channels that surprise the leader, and the quantities that they measure."""
        leader = self._stack.leader
        jacobian = self._jacobian[leader]
        expected = (jacobian @ self._stack.covariance[leader] * jacobian).sum(1)
        expected += self._noise[leader] + self._second_order[leader]
        squares = (np.square(self._residual[leader]) / expected).tolist()
        found: set[Hashable] = set()
        for channel, where in self._data:
            channel.innovation = max(squares[where])
            if channel.innovation > SURPRISE_SIGMAS**2:
                found |= {channel, channel.measures}
        return found

    def inherit(self, parents: list[int], moved: Array) -> None:
        """A child takes its parent's rows, less what its event has moved."""
        self._jacobian, self._noise = self._jacobian[parents], self._noise[parents]
        self._second_order = self._second_order[parents]
        self._residual = self._residual[parents] - times(self._jacobian, moved)

    def apply(self) -> None:
        stack, variance = self._stack, self._noise + self._second_order
        inverse_root, whitened = update(stack, self._jacobian, self._residual, variance, self._assumed)
        # The log of the innovations' variance, less that of what it would be without the second order.
        share = self._second_order * np.square(inverse_root.diagonal(0, 1, 2))
        stack.log_weights -= np.log1p(-share[:, self._assumed :].clip(max=1 - 1e-9)).sum(1) / 2
        # Each noise climbs the gradient of the leader's likelihood in its logarithm.
        leader = stack.leader
        root = inverse_root[leader]
        gradient = self._noise[leader] * (np.square(whitened[leader] @ root) - np.square(root).sum(0))
        pulls = np.minimum(gradient, LARGEST_PULL).tolist()
        for channel, where in self._data:
            learned = channel.noise * exp(LEARNING_RATE * sum(pulls[where]) / len(pulls[where]))
            channel.noise = min(max(learned, channel.noise_range[0]), channel.noise_range[1])
