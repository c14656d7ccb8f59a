"""Two antennas give the heading at rest. They can fail too: by a wrong integer, or by a baseline that is set wrong."""

from collections.abc import Iterator
from math import hypot, pi

import numpy as np

from fusiond.filter.kernel.batch import length
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.gnss import SMOOTHING_JITTER_S
from fusiond.filter.models.model import Channel, Context, Model, Quantity, Refusal, Rows
from fusiond.filter.rotation import ZERO, norm
from fusiond_drivers.samples import HeadingSample

ACROSS_SIGMA_M = 0.008  # of the second antenna's place: carrier noise and reflections
FIRST_BEARINGS_S = 2.0  # these surprise every wrong heading, and a jump must not excuse that
TAPED_SIGMA = 0.01  # rad: a baseline measured by tape


class Antennas(Model):
    ORIENTS = True

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._channel = Channel(name, Quantity.ATTITUDE, (1.0, 25.0))
        self._baseline = np.array(context.config.gnss.baseline or ZERO)
        self._mounting = self.stack.add("baseline_yaw", (TAPED_SIGMA,))  # rad
        self._offset = self.stack.add("bearing_offset", (0.0,))  # rad
        wrong, seen_in = Mode("the two antennas' bearing is offset", name), (self._channel,)
        settled_at = self.stack.t + FIRST_BEARINGS_S
        self.events = [
            Event("the two antennas' bearing jumped", 1e-3, seen_in=seen_in, starts=wrong,
                  fading=lambda: float(self.stack.t > settled_at), steps={self._offset: 1.0}),
            Event("the two antennas' bearing came back", 0.02, 2.0, seen_in, ends=[wrong], clears={self._offset: 1.0}),
            Event(
                "gnss.baseline is wrong",
                initially=3e-5,
                starts=Mode("gnss.baseline is wrong", name),
                steps={self._mounting: pi / 2},
            ),
        ]  # fmt: skip

    def screen(self, sample: HeadingSample) -> Refusal | None:
        level = norm(self.stack.attitude[self.stack.leader, :2] @ self._baseline)
        return Refusal("its baseline is too steep to have a bearing") if level <= norm(self._baseline) / 2 else None

    def measure(self, sample: HeadingSample, then: Instant) -> Iterator[Rows]:
        stack, line = self.stack, then.attitude @ self._baseline
        level = length(line[:, :2])[:, None]
        bearing = np.arctan2(line[:, 1:2], line[:, :1]) + stack[self._mounting] + stack[self._offset]
        by_attitude = np.hstack((-line[:, :2] * line[:, 2:] / level**2, np.ones_like(level)))
        sigma = max(sample.sigma or 0.0, ACROSS_SIGMA_M / level.item(stack.leader))
        yield Rows(
            self._channel,
            (sample.heading - bearing + pi) % (2 * pi) - pi,
            {ATTITUDE: by_attitude[:, None], self._mounting: 1.0, self._offset: 1.0},
            hypot(sigma, SMOOTHING_JITTER_S * norm(then.rate)) ** 2,
        )
