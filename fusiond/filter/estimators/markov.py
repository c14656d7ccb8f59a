"""Markov chains over a sensor's two modes, healthy and faulty, whose transition matrices are learned as they run."""

from collections.abc import Sequence
from math import exp

LEAST_COUNT = 0.2  # keeps every transition possible
TALLY_MEMORY = 3000.0  # samples: five or ten minutes


class Chain:
    """Its mode is hidden. Plain floats, as it runs on every measurement."""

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
        (good, bad), faulty_before = self.counts, self.fault_probability
        failing, staying = good[1] / (good[0] + good[1]), bad[1] / (bad[0] + bad[1])
        predicted = failing + faulty_before * (staying - failing)
        evidence = healthy + predicted * (faulty - healthy)
        self.fault_probability = predicted * faulty / evidence
        contrast = (faulty - healthy) / evidence
        for row, probability, share in ((good, 1 - faulty_before, failing), (bad, faulty_before, staying)):
            # The quasi-Bayesian update of Jilkov and Li (2004), for two modes.
            to_faulty = share * (1 + probability * (1 - share) * contrast)
            self._add(row, to_faulty)
        return self.fault_probability

    def _add(self, row: list[float], to_faulty: float) -> None:
        forget = min(1.0, self._memory / (row[0] + row[1] + 1))
        row[0] = max((row[0] + 1 - to_faulty) * forget, LEAST_COUNT)
        row[1] = max((row[1] + to_faulty) * forget, LEAST_COUNT)


class Tally(Chain):
    """Its mode is told to it."""

    def __init__(self) -> None:
        super().__init__(((100.0, LEAST_COUNT), (1.0, 1.0)), TALLY_MEMORY)

    def count(self, faulty: bool) -> None:
        self._add(self.counts[round(self.fault_probability)], faulty)
        self.fault_probability = float(faulty)
