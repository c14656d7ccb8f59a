"""What a model is to the pool."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fusiond.config import Config, Platform
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.preintegration import NO_INCREMENT, Increment, Turn
from fusiond.filter.kernel.stack import Jacobian, Stack
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import Array
from fusiond.filter.status import Advice
from fusiond.messages import SensorStatus

USUAL_TICK_S = 0.2  # the noise of an assumption is stated for a tick this long
STAMP_JITTER_S = 0.003  # of a time stamp
HORIZONTAL, VERTICAL = slice(0, 2), slice(2, 3)  # rows


class Quantity(Enum):
    """What a channel measures. An event names these when any sensor of them could show it."""

    POSITION = auto()
    VELOCITY = auto()
    HEIGHT = auto()
    ATTITUDE = auto()


@dataclass(eq=False)
class Channel:
    """One kind of row from one model. All hypotheses share its noise, which is learned."""

    name: str
    measures: Quantity | None  # None for an assumption, which is no datum and so gives no likelihood
    noise_range: tuple[float, float] = (1.0, 1.0)  # of the factor on its variance
    learning_rate: float = 0.04  # a sample: the noise can double in a few seconds
    constraint: bool = False  # whether its noise is widened for errors that last, and so overstates one sample's
    lasting: bool = False  # whether a loose fit shows a wrong model, whose errors last
    noise: float = 1.0
    innovation: float = 0.0  # the leader's last, squared and normalised, in its worst row
    heard_at: float = -inf

    @property
    def dilution(self) -> float:
        """How many of its samples say as much as one that is independent."""
        return self.noise**2 if self.lasting else 1.0


class Rows(NamedTuple):
    channel: Channel
    residual: Array  # (hypotheses, rows)
    jacobian: Jacobian
    variance: Array | float
    # The variance of what the Jacobian leaves out, such as a heading's error times a velocity's. It is no noise of
    # the sensor's, so a hypothesis is not charged for it.
    second_order: Array | None = None

    def only(self, rows: slice, channel: Channel) -> "Rows":
        """Each part of the Jacobian, and the variances, must have an axis of rows."""
        parts = {variable: np.asarray(part)[..., rows, :] for variable, part in self.jacobian.items()}
        left_out = None if self.second_order is None else self.second_order[..., rows]
        return Rows(channel, self.residual[:, rows], parts, np.asarray(self.variance)[..., rows], left_out)


class Refusal(NamedTuple):
    reason: str
    code: SensorStatus = "refused"


@dataclass
class Context:
    """What the models share beside the stack. Each field has one writer."""

    config: Config
    stack: Stack
    in_mode: Callable[[Mode], list[bool]]  # the pool's: for each hypothesis
    shake: Shake  # the estimator's, of the last tick
    felt: Increment = NO_INCREMENT  # likewise
    turns: Sequence[Turn] = ()  # likewise
    date: datetime.date | None = None  # the estimator's
    travelled: float = 0.0  # Inertial's: metres that a sensor of position has seen it go
    resting: bool = False  # Standstill's: whether the leader stands still
    magnetic_north: bool = False  # Compass's: whether it gave north before the declination was known
    aided_at: float = -inf  # the estimator's: when a sensor last measured position or velocity,
    placed_at: float = -inf  # and position


class Model:
    """A sensor, or an assumption about the vehicle. A sensor's model is made when its first sample comes."""

    PLATFORMS: ClassVar[tuple[Platform, ...]] = tuple(TUNINGS)
    ORIENTS: ClassVar[bool] = False  # whether it measures in axes that have a north

    def __init__(self, context: Context, name: str) -> None:
        self.context, self.stack, self.name = context, context.stack, name
        self.tuning = TUNINGS[context.config.platform]
        self.events: list[Event] = []
        self.unused: Refusal | None = None  # why its samples give few rows or none, though they pass the screen

    def stream(self, sample: Any) -> Hashable | None:
        """A tick takes the newest sample of each stream, and none of None."""
        return self.name

    def screen(self, sample: Any) -> Refusal | None:
        """Why a sample says nothing, whichever hypothesis is right."""
        return None

    def tick(self, dt: float) -> None:
        """Moves its own states on."""

    def prepare(self, sample: Any, then: Instant) -> None:
        """Makes any change to the states that a sample needs. All models do so before any gives rows."""

    def measure(self, sample: Any, then: Instant) -> Iterable[Rows]:
        return ()

    def assume(self, now: Instant, dt: float) -> Iterable[Rows]:
        """The rows of each tick that need no sample."""
        return ()

    def learned_scale(self, index: int) -> float | None:
        """As this hypothesis has it."""
        return None

    def offsets(self, index: int) -> dict[str, list[float]]:
        """Likewise, by their names in `health`."""
        return {}

    def advice(self) -> Iterable[Advice]:
        return ()
