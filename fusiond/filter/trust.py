"""How far one kind of measurement is believed: a gate, a healthy/faulty chain, and its noise as measured."""

from dataclasses import dataclass
from functools import cache
from math import erf, exp, inf, log, pi, sqrt
from operator import mul

from fusiond.filter.core import Core
from fusiond.filter.markov import Chain
from fusiond.filter.rotation import Vector
from fusiond.filter.state import Block
from fusiond.filter.update import Innovation, Observation

FAULT_SPREAD = 6.0  # a faulty sensor's innovations are modelled as this many times wider than a healthy one's
FIRST_COUNTS = ((499.5, 0.5), (4.0, 16.0))  # faults start once in 1000 samples, and last about 5
CHAIN_MEMORY = 2000.0  # samples: a few minutes
CERTAIN = 0.995  # above it, a measurement has its full weight, which saves the mixture's arithmetic
LEARNING_RATE = 0.02  # a sample: the noise follows about the last 50
NOISE_OUTLIER_NIS = 6.0  # an axis: larger innovations teach no more than this, so faults barely move the noise
WORTH_DILUTING = 1.5  # samples alike: independent ones seem this alike by chance
RELIEF_S = 1.5  # inside the gate for this long ends a run of strain; covers 1 Hz fixes
RECENT_S = 2.5  # a source counts as in use this long after it was fused; covers a missed 1 Hz fix

Leeway = dict[Block, Vector]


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


@dataclass
class Status:
    """What `health` says of a sensor."""

    fused: int = 0
    refused: int = 0
    innovation: float | None = None  # the last squared normalised innovation, an axis: about 1 when all is well
    fault_probability: float | None = None
    reason: str | None = None  # why the last sample was not fused
    refusal: str | None = None  # why the last refused one was
    fused_at: float = -inf

    def accept(self, t: float, innovation: Innovation | None = None) -> None:
        self.fused, self.fused_at, self.reason = self.fused + 1, t, None
        if innovation:
            self.innovation = innovation.nis / len(innovation.residual)

    def refuse(self, reason: str) -> None:
        self.refused, self.reason, self.refusal = self.refused + 1, reason, reason

    def in_use(self, t: float) -> bool:
        return t - self.fused_at < RECENT_S


class Trust:
    def __init__(
        self,
        gate: float,
        unit: str,
        noise_range: tuple[float, float],
        axes: int = 1,
        learning_rate: float = LEARNING_RATE,
        most_alike: float = 1.0,
    ) -> None:
        """`noise_range` bounds the learned factor on the measurement's sigma.

        `most_alike` bounds how many successive samples can be found to share one error, and so to count as one.
        """
        self.status = Status()
        self.chain = Chain(FIRST_COUNTS, CHAIN_MEMORY)
        self.noise = [1.0] * axes  # the learned factor on each row's variance; the aid applies it
        self._learning_rate, self._most_alike = learning_rate, most_alike
        self._previous: list[float] = []
        self._product, self._square = 0.0, 1.0  # running means, for the correlation of successive innovations
        self.failing_since: float | None = None
        self.strained_since = self._strained_at = -inf  # a run of samples outside the gate, believed in the end or not
        self.last: Innovation | None = None
        self.log_likelihood: float | None = None  # summed only while hypotheses are compared
        self._gate, self._unit = gate, unit
        self._noise_range = noise_range[0] ** 2, noise_range[1] ** 2

    def failing_for(self, t: float) -> float:
        return 0.0 if self.failing_since is None else t - self.failing_since

    def strained_for(self, t: float) -> float:
        return self._strained_at - self.strained_since if t - self._strained_at < RELIEF_S else 0.0

    def doubt(self) -> None:
        """Its noise starts again from the widest, and has to earn its way down."""
        self.noise = [self._noise_range[1]] * len(self.noise)

    def forgive(self) -> None:
        """After a reset, past disagreement says nothing about the sensor."""
        self.chain.fault_probability, self.failing_since, self._strained_at = 0.0, None, -inf

    def _learn_noise(self, innovation: Innovation) -> None:
        low, high = self._noise_range
        rows = zip(innovation.residual.tolist(), innovation.covariance.diagonal().tolist(), strict=True)
        for axis, (residual, variance) in enumerate(rows):
            excess = min(residual * residual / variance, NOISE_OUTLIER_NIS) - 1
            self.noise[axis] = min(max(self.noise[axis] * (1 + self._learning_rate * excess), low), high)

    def _alike(self, innovation: Innovation) -> float:
        """How many samples make one independent one, if their errors are a first-order process."""
        now = (innovation.residual / innovation.covariance.diagonal() ** 0.5).tolist()
        self._product += LEARNING_RATE * (sum(map(mul, now, self._previous)) - self._product)
        self._square += LEARNING_RATE * (sum(map(mul, now, now)) - self._square)
        self._previous = now
        correlation = min(self._product / (self._square + 1e-9), 0.99)
        return min((1 + correlation) / (1 - correlation), self._most_alike)

    def fuse(
        self, core: Core, observation: Observation, rows: slice = slice(None), leeway: Leeway | None = None
    ) -> bool:
        """`leeway` is variance that the state gains if that is what it takes to explain a disagreement."""
        innovation = core.innovation(observation, rows=rows)
        size, status = len(innovation.residual), self.status
        gate = chi_square_gate(self._gate, size)
        if innovation.nis >= gate:
            if core.state.t - self._strained_at > RELIEF_S:
                self.strained_since = core.state.t
            self._strained_at = core.state.t
        if leeway and (innovation.nis >= gate or self.failing_since is not None):
            before = core.covariance.copy()
            for block, variance in leeway.items():
                core.loosen(block, variance)
            lenient = core.innovation(observation, rows=rows)
            if lenient.nis < gate:
                self._learn_noise(innovation)
                innovation, self.chain.fault_probability = lenient, 0.0
            else:
                core.covariance = before
        self.last, nis = innovation, innovation.nis
        if self.log_likelihood is not None:
            self.log_likelihood += innovation.log_likelihood(gate)
        status.innovation = nis / size
        faulty = status.fault_probability = self.chain.update(
            nis * (1 - FAULT_SPREAD**-2) / 2 - size * log(FAULT_SPREAD)
        )
        believed = nis < gate and faulty < 0.5
        if nis < gate * FAULT_SPREAD:
            self._learn_noise(innovation)
        if nis < gate and faulty < CERTAIN:
            if self._most_alike > 1 and (alike := self._alike(innovation)) > WORTH_DILUTING:
                innovation.dilute(alike)
            core.apply(innovation, 1.0 if 1 - faulty > CERTAIN else 1 - faulty)
        if believed:
            status.accept(core.state.t)
            self.failing_since = None
            return True
        if self.failing_since is None:
            self.failing_since = core.state.t
        distance = sqrt(innovation.residual.dot(innovation.residual))
        status.refuse(
            f"disagrees with the estimate by {distance:.3g} {self._unit} ({sqrt(abs(nis)):.1f} sigma)"
            if nis >= gate
            else "was faulty a moment ago; waiting for it to agree again"
        )
        return False
