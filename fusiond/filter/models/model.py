"""The one interface of every measurement model, and what the models of one filter share."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, ClassVar, NamedTuple

from fusiond.config import Config, Platform
from fusiond.filter.alignment.course import Course
from fusiond.filter.alignment.track_fit import Fix
from fusiond.filter.alignment.yaw_estimator import YawEstimator
from fusiond.filter.integrity.corrections import MONITORS, STAGGER_S, Corrections
from fusiond.filter.integrity.fault_modes import Fault
from fusiond.filter.integrity.inflation import Inflation
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor
from fusiond.filter.integrity.protection import Rival
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, Key, Prior
from fusiond.filter.kernel.steps import Steps
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.platforms import Tuning
from fusiond.filter.rotation import IDENTITY, Array
from fusiond.filter.status import RECENT_S, Status
from fusiond_drivers.samples import Triple

THINNED_S = 0.18  # between the samples of a fast sensor, which share their errors
SLOW_PERIOD_S = 1.0  # between looks at what takes many seconds to show


class Odometry(NamedTuple):
    """The vehicle's velocity by one sensor alone, for the monitors that go without GNSS."""

    faults: tuple[Fault, ...]  # any of which spoils it. The first names it.
    t: float
    velocity: Triple  # body axes, in the sensor's own unit
    source: tuple[Key, int]  # the state that calibrates it, and how often that has started afresh
    metres: float  # in one unit, by that state
    wander: float  # m^2 a metre
    scale_walk: float  # a metre, of the scale's variance


@dataclass
class Scene:
    core: View
    date: datetime.date | None = None
    inflation: Inflation = field(default_factory=Inflation)
    yaw: YawEstimator = field(default_factory=YawEstimator)
    fix_at: float = -inf  # when a usable fix was last heard, from GNSS or from a source in the site frame
    fix: Fix | None = None  # the newest that is not in doubt
    moving_at: float = -inf  # when a sensor last saw the vehicle move
    speed_at: float = -inf  # when Doppler or a wheel last measured its speed
    height_at: float = -inf  # when a fix last gave the height
    corrections: Corrections = field(default_factory=lambda: Corrections(STAGGER_S, MONITORS))
    odometry: Odometry | None = None
    wheel_speed: float = 0.0
    least_heading_sigma: float = 0.0  # rad: what geometry allows, whatever the covariance has come to believe
    arm_free: bool = False  # whether the antenna's lever arm is being learned
    resting: bool = False
    rested: bool = False  # ever, which has shown the gyro's bias whatever the fixes say
    load: float = 0.0  # of an aircraft's motors: 1 in a hover
    let_go: bool = False  # a model has turned the heading, so the others must tie themselves to it again
    searched: bool = False  # whether other headings have been tried beside this one
    body_to_vehicle: Array | None = None  # the nearest axes to the body's that travel forward; motion has to show them

    @property
    def under_fixes(self) -> bool:
        return self.core.state.t - self.fix_at < RECENT_S

    def free_for(self, faults: tuple[Fault, ...]) -> bool:
        """Whether a sensor may give the odometry. The one that has it keeps it."""
        return (
            not self.odometry or self.odometry.faults == faults or self.core.state.t - self.odometry.t > SLOW_PERIOD_S
        )

    @property
    def axes_related(self) -> bool:
        """Whether motion measured in body axes can be set against the estimate's velocity."""
        return self.core.heading_known or not self.under_fixes

    @property
    def vehicle_axes(self) -> Array | None:
        """With no fixes to show otherwise, the configuration is taken at its word."""
        return IDENTITY if self.body_to_vehicle is None and not self.under_fixes else self.body_to_vehicle


class Model:
    """A sensor, or an assumption about the vehicle. A new one is a subclass, and its line in the catalogue.

    It reads the filter through the scene, and yields steps: observations, and linear maps that reset or inflate.
    """

    name = ""  # of the sensor whose samples it takes
    cost = 0.0  # nats against the hypothesis, beyond what its monitors have found
    places: Sequence[InnovationMonitor] = ()  # those of its monitors that fix where the vehicle is
    PLATFORMS: ClassVar[tuple[Platform, ...]] = ("rover", "uav", "handheld")
    PERIOD_S: ClassVar[float] = 0.0  # samples that come sooner share their errors, and add nothing
    PRIORS: ClassVar[dict[Block, Prior]] = {}  # the states that it adds
    monitors: dict[str, InnovationMonitor]  # by their names in `health`

    def __init__(self, config: Config) -> None:
        self.monitors = {}

    @classmethod
    def priors(cls, tuning: Tuning) -> dict[Block, Prior]:
        return cls.PRIORS

    def observe(self, scene: Scene, sample: Any) -> Steps:
        """Takes a sample, with the filter at the time of its measurement."""
        return iter(())

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        """Runs after each regular propagation."""
        return iter(())

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        """How many sigmas, squared, the estimate is wrong by if this sensor is right. None if it cannot overrule it."""
        return None

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        """Takes the estimate to be wrong and the sensor right."""
        return iter(())

    def assume(self, scene: Scene, fault: Fault, until: float) -> Steps:
        """The fault is assumed, until that time at least. One that is a wrong setting widens that setting's states."""
        return iter(())

    def course(self) -> Course | None:
        """The way of travel, as its fixes alone show it."""
        return None

    def runs_away(self, core: View) -> bool:
        """Whether it moves so unlike the estimate that, if it is right, the heading or the accelerometer is wrong."""
        return False

    def alone(self, core: View) -> Iterator[tuple[str, Rival]]:
        """What it says by itself, as a rival with a name. A slow fault hides in a sensor's own error states."""
        return iter(())

    def other_heading(self, core: View) -> float:
        """How far the heading must turn if this model is right, and all that disputes it is wrong."""
        return 0.0

    def statuses(self, t: float) -> dict[str, Status]:
        return {name: monitor.status for name, monitor in self.monitors.items()}

    def offsets(self, core: View) -> dict[str, list[float]]:
        """What it has learned of them, by their names in `health`."""
        return {}

    def learned_scale(self, core: View) -> float | None:
        return None

    def describe(self, fault: Fault) -> str:
        return fault.value

    def let_go(self) -> None:
        """The heading is about to step, so whatever is tied to it must be tied again."""
