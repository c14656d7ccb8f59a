"""What the pool says as a whole."""

from math import sqrt

import numpy as np

from fusiond.filter.kernel import batch
from fusiond.filter.kernel.stack import ATTITUDE, HEADING, NAVIGATION
from fusiond.filter.models.event import Mode
from fusiond.filter.pool.pool import Pool
from fusiond.filter.pool.protection import INTEGRITY_RISK, Alternative
from fusiond.filter.rotation import Array

NEAR_SIGMAS = 1.3  # of the published hypothesis: another whose own sigma reaches no further hardly differs


class Mixture:
    """The hypotheses' position, velocity and attitude, about those of the one that is published."""

    def __init__(self, pool: Pool) -> None:
        stack, self.index = pool.stack, pool.hypotheses.index(pool.published)
        self.hypotheses = list(pool.hypotheses)
        odds = np.exp(stack.log_weights - stack.log_weights.max())
        self.weights: Array = odds / odds.sum()
        self.apart = stack.values[:, NAVIGATION] - stack.values[self.index, NAVIGATION]
        self.apart[:, ATTITUDE.where] = batch.tilt_and_heading(stack.attitude @ stack.attitude[self.index].T)
        self.sigmas = np.sqrt(abs(stack.diagonal[:, NAVIGATION]))

    def heading_sigma(self) -> float:
        return sqrt(self.weights @ (np.square(self.apart[:, HEADING]) + np.square(self.sigmas[:, HEADING])))

    def alternatives(self) -> list[Alternative]:
        """The others that matter at the integrity risk.

        Those that hardly differ from the published one are given as one, which is as far and as vague as any of them.
        """
        odds, apart, own = self.weights / self.weights[self.index], abs(self.apart), self.sigmas[self.index]
        matter = self.weights > INTEGRITY_RISK / len(odds)
        matter[self.index] = False
        near = matter & (apart + self.sigmas < NEAR_SIGMAS * own).all(1)
        far = matter & ~near
        found = list(map(Alternative, self.apart[far].tolist(), self.sigmas[far].tolist(), odds[far].tolist()))
        if near.any():
            found.append(
                Alternative(apart[near].max(0).tolist(), self.sigmas[near].max(0).tolist(), odds[near].sum().item())
            )
        return found

    def modes(self) -> dict[Mode, float]:
        """The probability of each."""
        total: dict[Mode, float] = {}
        for weight, hypothesis in zip(self.weights.tolist(), self.hypotheses, strict=True):
            for mode in hypothesis.modes:
                total[mode] = total.get(mode, 0.0) + weight
        return total

    def fault_probability(self, sensor: str) -> float:
        faulty = [sensor in each.faulty for each in self.hypotheses]
        return min(float(self.weights @ faulty), 1.0)
