"""A Markov chain over a sensor's modes, whose transition matrix is learned as it runs."""

from collections.abc import Sequence
from math import exp

LEAST_COUNT = 0.2  # keeps every transition possible


class Chain:
    """Two modes: healthy and faulty. Plain floats, as it runs on every measurement."""

    def __init__(self, counts: Sequence[Sequence[float]], memory: float, fault_probability: float = 0.0) -> None:
        """`memory` caps the steps counted in each row, so that the matrix still adapts after hours."""
        self._memory = memory
        self.counts = [list(row) for row in counts]
        self.fault_probability = fault_probability

    @property
    def transitions(self) -> list[list[float]]:
        return [
            [to_healthy / (to_healthy + to_faulty), to_faulty / (to_healthy + to_faulty)]
            for to_healthy, to_faulty in self.counts
        ]

    def update(self, log_odds: float) -> float:
        """Takes the log of the faulty likelihood over the healthy one, and returns the new fault probability."""
        healthy, faulty = (exp(-min(log_odds, 200.0)), 1.0) if log_odds > 0 else (1.0, exp(max(log_odds, -200.0)))
        before = 1 - self.fault_probability, self.fault_probability
        transitions = self.transitions
        by_origin = [to_healthy * healthy + to_faulty * faulty for to_healthy, to_faulty in transitions]
        evidence = before[0] * by_origin[0] + before[1] * by_origin[1]
        self.fault_probability = (before[0] * transitions[0][1] + before[1] * transitions[1][1]) * faulty / evidence
        for row, probability, expected in zip(self.counts, before, by_origin, strict=True):
            # The quasi-Bayesian update of Jilkov and Li (2004).
            to_healthy = row[0] * (1 + probability * (healthy - expected) / evidence)
            to_faulty = row[1] * (1 + probability * (faulty - expected) / evidence)
            total = to_healthy + to_faulty
            forget = min(1.0, self._memory / (row[0] + row[1] + 1))
            row[0] = max((row[0] + to_healthy / total) * forget, LEAST_COUNT)
            row[1] = max((row[1] + to_faulty / total) * forget, LEAST_COUNT)
        return self.fault_probability
