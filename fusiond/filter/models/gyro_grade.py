"""Infers how good the gyro is, since no one prior suits both a phone's part and a survey instrument.

Gravity shows the two level biases within seconds, while the vertical one and the scale factors, which decide how
heading drifts, take minutes. The axes are of one make, so the first two say what to expect of the rest.
"""

from collections.abc import Iterator
from math import inf, sqrt

from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.models.model import Channel, Context, Model, Rows
from fusiond.filter.rotation import IDENTITY
from fusiond.filter.status import CLEAR_SIGMAS

FINEST_BIAS = 2e-5  # rad/s: 4 deg/h, the best that a MEMS gyro does
FINE_BIAS = 4e-4  # rad/s: a consumer part has two axes this good about once in 200
USUAL_BIAS = 0.005  # rad/s: and otherwise its third is taken as no better than this
OWN_EVIDENCE = (
    5.0  # the third axis must itself be known to this many times the others' size, which bounds a wrong guess
)
WALK_TIME_S = (100.0, 15_000.0)  # a bias wanders by its own size in between these times
SCALE_PER_BIAS_S = 2.0  # a gyro sold with a bias of 0.3 deg/s has a scale error of about 1 %
COARSEST_SCALE = 0.01


class GyroGrade(Model):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._bias, self._scale = self.stack.variables["gyro_bias"], self.stack.variables["gyro_scale"]
        self._channel, self._scale_sigma, self._bias_sigma = Channel(name, None), self.tuning.gyro_scale_sigma, inf

    def assume(self, now: Instant, dt: float) -> Iterator[Rows]:
        stack = self.stack
        bias, variance = (
            stack[self._bias][stack.leader].tolist(),
            abs(stack.variance(self._bias)[stack.leader]).tolist(),
        )
        third = variance.index(max(variance))
        size = max(sqrt(sum(bias[axis] ** 2 + variance[axis] for axis in range(3) if axis != third) / 2), FINEST_BIAS)
        proven = max(abs(each) - CLEAR_SIGMAS * sqrt(spread) for each, spread in zip(bias, variance, strict=True))
        walk = min(
            max(self.tuning.gyro_bias_walk, proven / sqrt(WALK_TIME_S[1])), max(size, proven) / sqrt(WALK_TIME_S[0])
        )
        stack.variance(self._bias)[:] += walk**2 * dt
        if (wanted := min(SCALE_PER_BIAS_S * proven, COARSEST_SCALE)) > self._scale_sigma:  # the prior was too kind
            stack.variance(self._scale)[:] += wanted**2 - self._scale_sigma**2
            self._scale_sigma = wanted
        sigma = size if size < FINE_BIAS else max(1.5 * size, USUAL_BIAS)
        plausible = bias[third] ** 2 < 2.5**2 * (variance[third] + sigma**2)
        if plausible and sigma < 0.8 * self._bias_sigma and sigma**2 < variance[third] < (OWN_EVIDENCE * sigma) ** 2:
            added = 1 / (sigma**-2 - self._bias_sigma**-2)  # only what the last, wider prior had not yet said
            self._bias_sigma = sigma
            yield Rows(self._channel, -stack[self._bias][:, [third]], {self._bias: IDENTITY[[third]]}, added)
