"""The slow error that successive fixes share: how large it is, and how long it lasts."""

from math import exp, log

import numpy as np

from fusiond.config import Platform
from fusiond.filter.integrity.bias_test import HEALTHY_SUM
from fusiond.filter.integrity.inflation import GRADING_RATE
from fusiond.filter.integrity.ledger import FAULT_COST
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block
from fusiond.filter.kernel.steps import Fade
from fusiond.filter.models.gnss import measurement as gnss
from fusiond.filter.models.gnss.measurement import Sigmas
from fusiond.filter.platforms import TUNINGS
from fusiond_drivers.samples import GnssFix

SHORTEST_S = 2.0  # near the ground, reflections change a fix's error this fast
SIZING_RATE = 0.05  # 1/s: and its size
SHRINKING = 0.05  # of that rate: a slow error that passes through zero is no smaller, so that takes minutes to show
UNDERSTATED = 5.0  # the most that a receiver's sigma is too small
USUAL_DRIFT = 1.2  # of healthy innovations, which are never quite white
# An RTK receiver without its integers states its noise, and not the metres of bias that reflections near the ground give.
FLOAT_SIGMAS_M = (0.15, 0.8)  # a stated sigma between these is such a solution's
FLOAT_ERROR_M = 2.5  # and is taken as understated, up to this


class FixError:
    def __init__(self, platform: Platform) -> None:
        self.sigmas = self.stated = Sigmas(0.0, 0.0)  # as believed, and as the receiver has them
        self.lasts = self._longest = TUNINGS[platform].gnss_error_time
        self._factor = 1.0  # learned, on the vertical sigma
        self.on_ground = platform == "rover"

    def learn(self, core: View, drift: float, dt: float) -> None:
        """An error that changes faster than is thought leaves innovations that drift. One that is larger outgrows its sigma."""
        if self.sigmas.vertical:  # only in height: on the map, a wrong heading would pass for it
            square = core.state[Block.GNSS_ERROR].item(2) ** 2 + core.variances(Block.GNSS_ERROR)[2]
            excess = min(max(square / self.sigmas.vertical**2 - 1.5, -SHRINKING), UNDERSTATED**2)
            self._factor = min(max(self._factor * exp(SIZING_RATE * min(dt, 1.0) * excess), 1.0), UNDERSTATED)
        shorter = exp(GRADING_RATE * min(dt, 1.0) * (drift - USUAL_DRIFT))
        self.lasts = min(max(self.lasts / shorter, SHORTEST_S), self._longest)

    def cost(self, core: View) -> float:
        """Nats against a hypothesis that needs this error in height. A barometer's fault, or an accelerometer's, can hide in it."""
        size = core.state[Block.GNSS_ERROR].item(2) / self.sigmas.vertical
        return min(max(size**2 - HEALTHY_SUM, 0.0) / 2, FAULT_COST) + FAULT_COST * log(self._factor, UNDERSTATED)

    def age(self, fix: GnssFix, dt: float) -> Fade:
        """One Gauss-Markov step, towards the sigma that this fix has."""
        old, new = self.sigmas, gnss.sigmas(fix)
        self.stated = new
        floating = fix.quality == 5 or (self.on_ground and fix.sigma_h)
        if floating and FLOAT_SIGMAS_M[0] < new.horizontal < FLOAT_SIGMAS_M[1]:
            new = Sigmas(*(sigma * min(UNDERSTATED, FLOAT_ERROR_M / new.horizontal) for sigma in new))
        new = Sigmas(new.horizontal, new.vertical * self._factor)
        fading = (
            exp(-dt / self.lasts),
            exp(-dt / self._longest),
        )  # quick errors on the map leave those of height as slow
        # A sigma that shrinks, as when RTK locks, brings a new error as well as a smaller one.
        kept = [
            each * min(1.0, now / before) ** 2 if before else 0.0
            for each, before, now in zip(fading, old, new, strict=True)
        ]
        fresh = [now**2 - (share * before) ** 2 for before, now, share in zip(old, new, kept, strict=True)]
        self.sigmas = new
        return Fade(Block.GNSS_ERROR, np.array((kept[0], kept[0], kept[1])), (fresh[0], fresh[0], fresh[1]))

    def forget(self, axes: slice) -> Fade:
        kept = np.ones(3)
        kept[axes] = 0.0
        horizontal, vertical = self.sigmas
        return Fade(Block.GNSS_ERROR, kept, (1 - kept) * np.square((horizontal, horizontal, vertical)))
