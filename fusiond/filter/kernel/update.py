"""One Kalman update of every hypothesis."""

from math import inf
from typing import NamedTuple

import numpy as np

from fusiond.filter.kernel.batch import times, transposed
from fusiond.filter.kernel.stack import HEADING, VELOCITY, Stack
from fusiond.filter.rotation import Array


class Whitened(NamedTuple):
    """With `S = L L'` the innovations' covariance. Each row is then independent, given those before it."""

    inverse_root: Array  # the inverse of L
    residual: Array  # that times the residual

    def log_likelihoods(self) -> Array:
        """Less a constant."""
        return np.asarray(np.log(self.inverse_root.diagonal(0, 1, 2)).sum(1) - np.square(self.residual).sum(1) / 2)


def update(stack: Stack, jacobian: Array, residual: Array, variance: Array, tail_sigmas: float = inf) -> Whitened:
    """A residual beyond `tail_sigmas` is given a noise of its own size, which is a heavy tail."""
    count, rows = residual.shape
    cross = jacobian @ stack.covariance
    innovation = cross @ transposed(jacobian)
    diagonal = innovation.reshape(count, -1)[:, :: rows + 1]
    np.maximum(diagonal + variance, np.square(residual / tail_sigmas), out=diagonal)
    root = np.linalg.cholesky(innovation)
    inverse_root = np.linalg.inv(root)
    whitened, gain = times(inverse_root, residual), inverse_root @ cross
    errors = (whitened[:, None] @ gain)[:, 0]

    # What cannot see the heading, or a latency, must not learn it from a change of the linearisation point. So each
    # state stays as tied to them as the corrected estimate has it: P becomes A P A', with A = I + change' unseen.
    unseen, changes = [HEADING], [stack.heading_change(errors)]
    if stack.latency:
        unseen.append(stack.latency.where.start)
        changes.append(errors[:, VELOCITY.where] @ stack.along_position())
    change = np.stack(changes, 1)
    columns = stack.covariance[:, unseen] - transposed(gain[:, :, unseen]) @ gain
    columns += columns[:, :, unseen] @ change / 2
    left, right = np.concatenate((gain, change, columns), 1), np.concatenate((gain, -columns, -change), 1)
    stack.covariance -= transposed(left) @ right
    stack.correct(errors)
    stack.follow_correction(errors)
    return Whitened(inverse_root, whitened)
