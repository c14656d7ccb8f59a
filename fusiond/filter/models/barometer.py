"""The barometer, with a bias for the weather."""

from collections.abc import Iterator
from math import exp

import numpy as np

from fusiond.filter.earth import pressure_altitude
from fusiond.filter.kernel.batch import DOWN
from fusiond.filter.kernel.estimate import Phase
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import POSITION, VELOCITY, Variable
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import Channel, Context, Model, Quantity, Rows
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.rotation import Array, norm
from fusiond_drivers.samples import BaroSample

SIGMA = 0.7  # m: sensor noise and draughts
WEATHER_WALK = 0.05  # m per root second: the weather, and a day unlike the standard atmosphere
DYNAMIC_PRESSURE_WALK = 0.002  # m per root second for each (m/s)^2: a twenty-fifth of the dynamic pressure, as height
DRAUGHT_S = 5.0  # a gust, or a rotor's wash, passes in about this time, and leaves the bias as it was
SILENT_S = 5.0  # after this long without a reading, a height that rests on it alone is given up


def height(then: Instant) -> tuple[Array, dict[Variable, Array | float]]:
    """Above the filter's origin, with its Jacobian."""
    place, _, jacobian = then.point(np.zeros(3), np.zeros((1, 1)))
    return -place[:, 2:], {variable: -np.asarray(part)[..., 2:, :] for variable, part in jacobian.items()}


class Barometer(Model):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._channel = self.stack, Channel(name, Quantity.HEIGHT, (0.5, 20.0))
        self._bias = stack.add("baro_bias", (0.0,), WEATHER_WALK)  # m
        self._draught = stack.add("baro_draught", (0.0,))  # m
        leak = stack.add("baro_drift", (0.0,))  # m/s
        self._deafness = stack.add("baro_deafness", (0.0,))  # the share of a climb that it misses
        stack.integrals.append((self._bias, leak))
        stack.followers[POSITION][self._bias] = DOWN[None]
        self._started = False
        draughty = Mode("a draught disturbs the barometer", name, {self._draught: 1.2})
        drifting = Mode("the barometer drifts", name, {leak: 0.05})
        blocked = Mode("the barometer does not follow the height", name, {leak: 0.05})
        seen_in = (self._channel,)
        self.events = [
            Event("a draught reached the barometer", 3e-4, 5.0, seen_in, starts=draughty, steps={self._draught: 2.0}),
            Event("the air round the barometer changed", 5e-4, 4.0, seen_in, steps={self._bias: 1.5}),  # as at take-off
            Event("the barometer stepped", 1e-4, seen_in=seen_in, steps={self._bias: 30.0}),
            Event("the barometer began to drift", 3e-5, 5.0, seen_in, starts=drifting, steps={leak: 0.5}),
            Event("the barometer's port is blocked", 1e-4, 5.0, seen_in, starts=blocked, steps={self._deafness: 1.0}),
            Event("the barometer steadied", 0.05, 2.0, seen_in, ends=[draughty, drifting, blocked],
                  clears={leak: 1.0, self._deafness: 1.0, self._draught: 1.0}),
        ]  # fmt: skip

    def tick(self, dt: float) -> None:
        stack = self.stack
        stack.fade(self._draught, exp(-dt / DRAUGHT_S), 0.0)
        stack.accumulate(self._bias, self._deafness, stack[VELOCITY][[stack.leader], 2:] * dt)
        if stack.navigating:
            walk = DYNAMIC_PRESSURE_WALK * norm(stack[VELOCITY][stack.leader, :2]) ** 2
            stack.variance(self._bias)[:] += walk**2 * dt
        elif stack.t - self._channel.heard_at > SILENT_S:
            stack.phase = Phase.ATTITUDE

    def prepare(self, sample: BaroSample, then: Instant) -> None:
        stack = self.stack
        if stack.phase is Phase.ATTITUDE:  # the height starts again, and has lost its tie to the bias
            stack.phase, self._started = Phase.HEIGHT, False
        if not self._started:
            stack.reset(self._bias, pressure_altitude(sample.pressure) + then.position[:, 2:], UNPLACED_SIGMA)
            self._started = True

    def measure(self, sample: BaroSample, then: Instant) -> Iterator[Rows]:
        above, jacobian = height(then)
        yield Rows(
            self._channel,
            pressure_altitude(sample.pressure) - above - self.stack[self._bias] - self.stack[self._draught],
            jacobian | {self._bias: 1.0, self._draught: 1.0},
            SIGMA**2,
        )
