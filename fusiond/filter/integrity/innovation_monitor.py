"""Watches one kind of measurement: a gate, a healthy/faulty chain, its noise, and a test for a bias."""

from functools import cache
from math import dist, erf, exp, hypot, inf, log, pi, sqrt
from operator import mul
from typing import NamedTuple

from fusiond.filter.integrity.bias_test import BiasTest
from fusiond.filter.integrity.fault_modes import Fault
from fusiond.filter.integrity.markov import Chain
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.update import Innovation, Observation
from fusiond.filter.rotation import Array
from fusiond.filter.status import RECENT_S, Status

FAULT_SPREAD = 6.0  # a faulty sensor's innovations are modelled as this many times wider than a healthy one's
FIRST_COUNTS = ((499.5, 0.5), (4.0, 16.0))  # faults start once in 1000 samples, and last about 5
CHAIN_MEMORY = 2000.0  # samples: a few minutes
CERTAIN = 0.995  # above it, a measurement has its full weight, which saves the mixture's arithmetic
LEARNING_RATE = 0.02  # a sample: the noise follows about the last 50
ASSUMPTION_GATE = 0.99  # tighter than a sensor's, as a wrong assumption costs more than a missed one
QUIETEST = 0.6  # of its nominal sigma: no sensor is taken to be better
MOST_ALIKE = 6.0  # samples that share one error: a second or so of a receiver's smoothing, a gust or a stray field
WORTH_DILUTING = 1.5  # samples alike: independent ones seem this alike by chance
AGREEING_NIS = 2.0  # an axis, over about a second: a sensor that was excluded is then believed again


@cache
def chi_square_gate(probability: float, dimensions: int) -> float:
    """The squared normalised innovation that a healthy measurement stays under with this probability."""

    def cdf(x: float) -> float:
        odd = dimensions % 2
        total, term = (erf(sqrt(x / 2)), sqrt(2 * x / pi) * exp(-x / 2)) if odd else (1.0, exp(-x / 2))
        for k in range(2 + odd, dimensions + 1, 2):
            total, term = total - term, term * x / k
        return total

    low, high = 0.0, 200.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if cdf(middle) < probability else (low, middle)
    return low


class InnovationMonitor:
    def __init__(
        self,
        faults: tuple[Fault, ...],
        gate: float,
        unit: str,
        axes: int = 1,
        quietest: float = QUIETEST,
        loudest: float = FAULT_SPREAD,
        learning_rate: float = LEARNING_RATE,
        smooth: bool = False,
        evidence_within: float = inf,
    ) -> None:
        """Any of `faults` excludes it, and its own test points to the first.

        `quietest` and `loudest` bound the learned factor on the measurement's sigma. If it is `smooth`, successive
        samples can be found to share one error, and then count as one. Only innovations within `evidence_within`
        times the gate are evidence about the estimate: 1 where the model mends steps itself, and 0 for a rough model.
        """
        self.faults = faults
        self.status, self.bias_test = Status(), BiasTest(MOST_ALIKE / 2 if smooth else 1.0)
        self.chain = Chain(FIRST_COUNTS, CHAIN_MEMORY)
        self.noise = [1.0] * axes  # the learned factor on each row's variance; the model applies it
        self.excluded_until: float | None = None  # while it is excluded: the earliest that it may come back
        self.failing_since: float | None = None
        self.accepted = False  # the last sample
        self.heard_at = -inf
        self.miss, self.nis = [0.0] * axes, 0.0  # of the last sample
        self.first_miss, self.first_nis = self.miss, 0.0  # of the first in a run of refused ones
        self._learning_rate, self._smooth, self._evidence_within = learning_rate, smooth, evidence_within
        # The product of the last two innovations, in sigmas: nothing on average, while they are white.
        self.autocorrelation = 0.0
        self._previous = [0.0] * axes
        self._product, self._square = 0.0, 1.0  # running means, for the correlation of successive innovations
        self._recent_nis = 0.0  # an axis, while it is excluded
        self._gate, self._unit = gate, unit
        self._noise_range = quietest**2, loudest**2

    @property
    def excluded(self) -> bool:
        return self.excluded_until is not None

    def heard(self, t: float) -> bool:
        return t - self.heard_at < RECENT_S

    def disputes(self, t: float) -> bool:
        """Whether it keeps saying that the estimate is wrong."""
        return self.heard(t) and (self._recent_nis > AGREEING_NIS if self.excluded else self.bias_test.episode > 0)

    def failing_for(self, t: float) -> float:
        return 0.0 if self.failing_since is None else t - self.failing_since

    def surprise(self) -> float:
        """The squared sigmas of the disagreement. A step stays as surprising as it was, however vague the estimate gets."""
        return self.nis if self.failing_since is None else max(self.nis, self.first_nis)

    def parting_speed(self, t: float) -> float:
        """How fast it has been moving away from the estimate, beyond any first step."""
        if self.failing_since is None:
            return hypot(*self.miss) / max(t - self.bias_test.onset, 1.0)
        return dist(self.miss, self.first_miss) / max(t - self.failing_since, 1.0)

    def stepped_back(self) -> bool:
        """Whether it has undone most of the step for which it was excluded."""
        stepped = self.excluded and self.failing_since is not None and self.first_nis > FAULT_SPREAD**2
        return stepped and hypot(*self.miss) < hypot(*self.first_miss) / 3

    def reprieve(self) -> None:
        """It comes back with its next sample that passes the gate."""
        self._recent_nis = 0.0

    def exclude(self, until: float) -> None:
        self.excluded_until = until
        self.bias_test.explain()

    def readmit(self) -> None:
        """After a reset, past disagreement says nothing about the sensor."""
        self.chain.fault_probability, self.failing_since, self.excluded_until, self._recent_nis = 0.0, None, None, 0.0
        self.bias_test.explain()

    def _learn_noise(self, sigmas: list[float]) -> None:
        low, high = self._noise_range
        for axis, sigma in enumerate(sigmas):
            excess = min(sigma * sigma, FAULT_SPREAD) - 1  # so that faults barely move it
            self.noise[axis] = min(max(self.noise[axis] * (1 + self._learning_rate * excess), low), high)

    def _alike(self, sigmas: list[float]) -> float:
        """How many samples make one independent one, if their errors are a first-order process."""
        self.autocorrelation = sum(map(mul, sigmas, self._previous)) / len(sigmas)
        self._product += LEARNING_RATE * (self.autocorrelation * len(sigmas) - self._product)
        self._square += LEARNING_RATE * (sum(map(mul, sigmas, sigmas)) - self._square)
        self._previous = sigmas
        correlation = min(self._product / (self._square + 1e-9), 0.99)
        return min((1 + correlation) / (1 - correlation), MOST_ALIKE)

    def fuse(self, core: Core, update: "Update") -> bool:
        _, observation, rows, only, held, alike = update
        innovation = core.innovation(observation, rows=rows)
        t, status, self.miss, self.nis = core.state.t, self.status, innovation.residual.tolist(), innovation.nis
        variances = innovation.covariance.diagonal().tolist()
        sigmas = [miss / sqrt(variance) for miss, variance in zip(self.miss, variances, strict=True)]
        gate, dt, self.heard_at = chi_square_gate(self._gate, len(sigmas)), t - self.heard_at, t
        status.innovation = self.nis / len(sigmas)
        if self.excluded_until is not None:
            self._recent_nis += (1 - exp(-min(dt, 1.0))) * (min(self.nis, gate) / len(sigmas) - self._recent_nis)
            if held or t < self.excluded_until or self._recent_nis > AGREEING_NIS or self.nis > gate:
                status.fault_probability = 1.0
                return self._refuse(t, gate)
            self.readmit()
        if self.nis < self._evidence_within * gate:
            whitened = sqrt(abs(self.nis)) / (hypot(*sigmas) or 1.0)  # the axes' errors may be far from independent
            self.bias_test.add(t, [sigma * whitened for sigma in sigmas], refused=self.failing_since is not None)
        if self._weigh(core, innovation, sigmas, gate, only, alike):
            status.accept(t)
            self.failing_since = None
            return True
        return self._refuse(t, gate)

    def _weigh(
        self, core: Core, innovation: Innovation, sigmas: list[float], gate: float, only: Array | None, alike: float
    ) -> bool:
        faulty = self.status.fault_probability = self.chain.update(
            self.nis * (1 - FAULT_SPREAD**-2) / 2 - len(sigmas) * log(FAULT_SPREAD)
        )
        if self.nis < gate * FAULT_SPREAD:
            self._learn_noise(sigmas)
        if accepted := self.nis < gate and faulty < CERTAIN:
            if (alike := self._alike(sigmas) if self._smooth else alike) > WORTH_DILUTING:
                innovation.dilute(alike)
            core.apply(innovation, 1.0 if 1 - faulty > CERTAIN else 1 - faulty, only)
        return accepted

    def _refuse(self, t: float, gate: float) -> bool:
        if self.failing_since is None or self.first_nis < gate <= self.nis:  # it may have been excluded before its step
            self.failing_since, self.first_miss, self.first_nis = t, self.miss, self.nis
        self.status.refuse(
            f"disagrees with the estimate by {hypot(*self.miss):.3g} {self._unit} ({sqrt(abs(self.nis)):.1f} sigma)"
            if self.nis >= gate or self._recent_nis > AGREEING_NIS
            else "was faulty a moment ago; waiting for it to agree again",
            "disagrees",
        )
        return False


class Update(NamedTuple):
    """An observation, for its monitor to judge and to fuse."""

    monitor: InnovationMonitor
    observation: Observation
    rows: slice = slice(None)
    only: Array | None = None  # projects the correction onto what the sensor may correct
    held: bool = False  # if it is excluded, it cannot come back
    alike: float = 1.0  # how many successive samples are known to share one error

    def apply(self, core: Core) -> None:
        self.monitor.accepted = self.monitor.fuse(core, self)
