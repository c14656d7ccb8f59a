"""What the pool says as a whole."""

from math import log

import numpy as np

from fusiond.filter.kernel.stacked import batch
from fusiond.filter.kernel.stacked.stack import ATTITUDE
from fusiond.filter.kernel.state import NAVIGATION
from fusiond.filter.pool.pool import Pool
from fusiond.filter.rotation import Array
from fusiond.filter.sensors.event import Mode

NEAR_SIGMAS = 1.3  # of the published hypothesis: another whose own sigma reaches no further hardly differs


class Mixture:
    """The hypotheses' position, velocity and attitude, about those of the one that is published."""

    def __init__(self, pool: Pool) -> None:
        stack, self.index = pool.stack, pool.hypotheses.index(pool.published)
        self._hypotheses = list(pool.hypotheses)
        odds = np.exp(stack.log_weights - stack.log_weights.max())
        self.weights: Array = odds / odds.sum()
        self.apart = stack.values[:, NAVIGATION] - stack.values[self.index, NAVIGATION]
        self.apart[:, ATTITUDE.where] = batch.tilt_and_heading(stack.attitude @ stack.attitude[self.index].T)
        self.sigmas = np.sqrt(abs(stack.diagonal[:, NAVIGATION]))

    def moments(self) -> Array:
        """The root mean square error of the published estimate."""
        moments: Array = np.sqrt(self.weights @ (np.square(self.apart) + np.square(self.sigmas)))
        return moments

    def alternatives(self, risk: float) -> list[tuple[list[float], list[float], float]]:
        """The others that matter at this risk: how far each lies, its sigmas, and the log of the odds against it.

        Those that hardly differ from the published one are given as one, which is as far and as vague as any of them.
        """
        odds, apart, own = self.weights / self.weights[self.index], abs(self.apart), self.sigmas[self.index]
        matter = self.weights > risk / len(odds)
        matter[self.index] = False
        near = matter & (apart + self.sigmas < NEAR_SIGMAS * own).all(1)
        far = matter & ~near
        found = list(
            zip(self.apart[far].tolist(), self.sigmas[far].tolist(), (-np.log(odds[far])).tolist(), strict=True)
        )
        if near.any():
            found.append((apart[near].max(0).tolist(), self.sigmas[near].max(0).tolist(), -log(odds[near].sum())))
        return found

    def modes(self) -> dict[Mode, float]:
        """The probability of each."""
        total: dict[Mode, float] = {}
        for weight, hypothesis in zip(self.weights.tolist(), self._hypotheses, strict=True):
            for mode in hypothesis.modes:
                total[mode] = total.get(mode, 0.0) + weight
        return total

    def fault_probability(self, sensor: str) -> float:
        faulty = [sensor in each.faulty for each in self._hypotheses]
        return min(float(self.weights @ faulty), 1.0)
