"""Infers how good the gyro is, since no one prior suits both a phone's part and a survey instrument.

Gravity shows the two level biases within seconds, while the vertical one and the scale factors, which decide how
heading drifts, take minutes. The axes are of one make, so the first two say what to expect of the rest.
"""

from math import inf, sqrt

import numpy as np

from fusiond.config import Config
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.innovation_monitor import ASSUMPTION_GATE, chi_square_gate
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block
from fusiond.filter.kernel.steps import Correct, Inflate, Steps, Walk
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.model import SLOW_PERIOD_S, Model, Scene
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import IDENTITY

FINEST_BIAS = 2e-5  # rad/s: 4 deg/h, the best that a MEMS gyro does
FINE_BIAS = 4e-4  # rad/s: a consumer part has two axes this good about once in 200
USUAL_BIAS = 0.005  # rad/s: and otherwise its third is taken as no better than this
OWN_EVIDENCE = (
    5.0  # the third axis must itself be known to this many times the RMS of the other two, which bounds a wrong guess
)
WALK_TIME_S = (100.0, 15_000.0)  # a bias wanders by its own size in between these times
SCALE_PER_BIAS_S = 2.0  # a gyro sold with a bias of 0.3 deg/s has a scale error of about 1 %
COARSEST_SCALE = 0.01


class GyroGrade(Model):
    def __init__(self, config: Config) -> None:
        self.monitors, tuning = {}, TUNINGS[config.platform]
        self._usual_walk = tuning.gyro_bias_walk
        self._scale_sigma = tuning.gyro_scale_sigma
        self._bias_sigma = inf
        self._last_t = -inf

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        core, state = scene.core, scene.core.state
        if state.t - self._last_t < SLOW_PERIOD_S:
            return
        self._last_t = state.t
        bias, variance = state[Block.GYRO_BIAS], np.abs(core.variances(Block.GYRO_BIAS))
        third = int(variance.argmax())
        squares = bias**2 + variance
        size = max(sqrt((squares.sum() - squares[third]) / 2), FINEST_BIAS)
        proven = float((np.abs(bias) - LARGEST_SIGMAS * np.sqrt(variance)).max())
        walk = min(max(self._usual_walk, proven / sqrt(WALK_TIME_S[1])), max(size, proven) / sqrt(WALK_TIME_S[0]))
        yield Walk(Block.GYRO_BIAS, walk**2)
        yield from self._narrow_bias(
            core, third, size if size < FINE_BIAS else max(1.5 * size, USUAL_BIAS), float(variance[third])
        )
        yield from self._widen_scale(core, proven)

    def _narrow_bias(self, core: View, axis: int, sigma: float, variance: float) -> Steps:
        if sigma < 0.8 * self._bias_sigma and sigma**2 < variance < (OWN_EVIDENCE * sigma) ** 2:
            added = 1 / (sigma**-2 - self._bias_sigma**-2)  # only what the last, wider prior had not yet said
            prior = Observation(-core.state[Block.GYRO_BIAS], {Block.GYRO_BIAS: IDENTITY}, added)
            innovation = core.innovation(prior, rows=slice(axis, axis + 1))
            if innovation.nis < chi_square_gate(ASSUMPTION_GATE, 1):
                yield Correct(innovation)
                self._bias_sigma = sigma

    def _widen_scale(self, core: View, proven_bias: float) -> Steps:
        """A large bias shows that the prior was too kind."""
        wanted = min(SCALE_PER_BIAS_S * proven_bias, COARSEST_SCALE)
        if wanted > self._scale_sigma:
            yield Inflate(Block.GYRO_SCALE, wanted**2 - self._scale_sigma**2)
            self._scale_sigma = wanted
