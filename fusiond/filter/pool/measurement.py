"""The rows of all models for one tick, stacked so that they are solved once."""

from collections.abc import Hashable, Sequence
from math import exp

import numpy as np

from fusiond.filter.kernel.batch import times
from fusiond.filter.kernel.stack import Stack
from fusiond.filter.kernel.update import update
from fusiond.filter.models.model import Channel, Rows
from fusiond.filter.rotation import Array

TEMPER = 0.7  # the power of each likelihood: real errors are never quite white, so a row says less than it claims
# A constraint's error lasts for about five ticks' rows, and the filter soon holds it. Charged its whole `log det S` at
# each of them, a hypothesis would lose for being honestly vague, and one that is sure of a wrong heading would win.
CONSTRAINT_SHARE = 0.2
LARGEST_PULL = 4.0  # of one row on its noise, so that no single outlier sets it


class Measurement:
    def __init__(self, stack: Stack, rows: Sequence[Rows], tail_sigmas: float) -> None:
        """A row beyond `tail_sigmas` is an outlier, or a surprise that an event may explain."""
        self._tail_sigmas = tail_sigmas
        rows = sorted(rows, key=lambda each: each.channel.measures is not None)
        self._stack, self._residual = stack, np.concatenate([each.residual for each in rows], 1)
        self._jacobian = np.zeros((*self._residual.shape, stack.values.shape[1]))
        self._noise, self._second_order = np.zeros((2, *self._residual.shape))
        self._dilution = np.ones(self._residual.shape[1])
        self._data: list[tuple[Channel, slice]] = []
        self._scored, self._independent = np.zeros((2, self._residual.shape[1]))
        end = 0
        for channel, residual, jacobian, variance, second_order in rows:
            where = slice(end, end := end + residual.shape[1])
            for variable, part in jacobian.items():
                self._jacobian[:, where, variable.where] = part
            self._noise[:, where], self._dilution[where] = (
                variance * (channel.noise * channel.dilution),
                channel.dilution,
            )
            if second_order is not None:
                self._second_order[:, where] = second_order
            channel.heard_at = stack.t
            if channel.measures:
                self._data.append((channel, where))
                self._scored[where], self._independent[where] = 1.0, CONSTRAINT_SHARE if channel.constraint else 1.0
        leader = self._leader = stack.leader
        expected = (self._jacobian[leader] @ stack.covariance[leader] * self._jacobian[leader]).sum(1)
        self._squares = np.square(self._residual[leader]) / (
            expected + self._noise[leader] + self._second_order[leader]
        )

    @property
    def heard(self) -> list[Hashable]:
        return [each for channel, _ in self._data for each in (channel, channel.measures)]

    def surprising(self) -> set[Hashable]:
        """The channels that surprise the leader, and the quantities that they measure."""
        squares = self._squares.tolist()
        found: set[Hashable] = set()
        for channel, where in self._data:
            channel.innovation = max(squares[where])
            if channel.innovation > self._tail_sigmas**2:
                found |= {channel, channel.measures}
        return found

    def inherit(self, parents: list[int], moved: Array) -> None:
        """A child takes its parent's rows, less what its event has moved."""
        self._jacobian, self._noise = self._jacobian[parents], self._noise[parents]
        self._second_order = self._second_order[parents]
        self._residual = self._residual[parents] - times(self._jacobian, moved)

    def apply(self) -> None:
        stack, leader, variance = self._stack, self._leader, self._noise + self._second_order
        inverse_root, whitened = update(stack, self._jacobian, self._residual, variance, self._tail_sigmas)
        precision = np.square(inverse_root.diagonal(0, 1, 2))
        # Second-order noise is refunded by what it costs, on average, a hypothesis that has no need of it: the
        # divergence between the two innovations' densities. A full refund of `log det S` would reward vagueness.
        share = (self._second_order * precision).clip(max=1 - 1e-9)
        vagueness = np.log((1 - share) / precision) + share
        stack.log_weights -= TEMPER / 2 * (np.square(whitened) * self._scored + vagueness * self._independent).sum(1)
        # Each noise climbs the gradient of the former leader's likelihood in its logarithm. That of a child which has
        # just explained a residual away would never show that the sensor has become noisier.
        root = inverse_root[leader]
        gradient = self._noise[leader] * (np.square(whitened[leader] @ root) - np.square(root).sum(0))
        gradient = (gradient + 1) * self._dilution - 1
        pulls = np.where(self._squares > self._tail_sigmas**2, LARGEST_PULL, gradient.clip(max=LARGEST_PULL)).tolist()
        for channel, where in self._data:
            learned = channel.noise * exp(channel.learning_rate * sum(pulls[where]) / len(pulls[where]))
            channel.noise = min(max(learned, channel.noise_range[0]), channel.noise_range[1])
