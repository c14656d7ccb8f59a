"""What the three papers leave out, and their filters need in order to run: a first position and a first heading."""

from abc import ABC, abstractmethod
from dataclasses import replace
from math import atan2, hypot
from typing import Any

from fusiond.config import Config, Platform
from fusiond.filter import rotation
from fusiond.filter.alignment.heading import Offer
from fusiond.filter.estimators.base import Estimator
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Key, Prior
from fusiond.filter.kernel.steps import Announce, Reset, Turn
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models import magnetometer
from fusiond.filter.models.gnss import measurement as gnss
from fusiond.filter.models.gravity import start_navigating
from fusiond.filter.platforms import TUNINGS, Tuning
from fusiond.filter.rotation import ZERO, Array, wrap
from fusiond_drivers.samples import AidSample, GnssFix, Triple

BIAS_TIME_S = 1e5  # Gauss-Markov, and slow: a VN-100's standing bias dwarfs the part that wanders
INERTIAL_PRIORS: dict[Key, Prior] = {
    Block.POSITION: Prior(0.0),
    Block.VELOCITY: Prior(0.0),
    Block.ATTITUDE: Prior((0.15, 0.15, 0.0)),  # rad: levelled while accelerating
    Block.GYRO_BIAS: Prior(0.02, 3e-5, BIAS_TIME_S),  # rad/s: the largest seen on a VN-100 is 0.028
    Block.ACCEL_BIAS: Prior(0.2, 1e-3, BIAS_TIME_S),  # m/s^2
}
# These filters have no states for the IMU's scale and skew, so they have noises of their own, in the units of `Tuning`.
IMU_NOISES: dict[Platform, dict[str, Any]] = {
    "rover": {"gyro_noise": 1e-4, "accel_noise": 0.007},
    "uav": {
        "gyro_noise": 8e-4,
        "accel_noise": 0.012,
        "gyro_vibration_share": 0.65,
        "accel_vibration_share": 0.3,
        "accel_manoeuvre_noise": 0.01,
    },
    "handheld": {"gyro_rate_noise": 0.001},
}
COURSE_SPEED = 1.0  # m/s: above it, the course stands in for the heading
COURSE_FIXES = 3  # in a row, since noise at rest reaches that speed now and then
COURSE_SPAN_S = 0.9  # between the positions that give a course, when the receiver gives none
MAG_SIGMA = 0.03  # gauss: wide, since none of them has a state for the hard iron
HEADING_SIGMA = 0.2  # rad: of a first heading from either source
START_VELOCITY_SIGMA = 1.0  # m/s
FIX_VELOCITY_SIGMA = 0.2  # m/s: wider than a fix's own noise, since none of the papers models its correlation


class Published(Estimator, ABC):
    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        super().__init__(config, calibration)
        self.field: Triple | None = None  # the Earth's, once a magnetometer has been seen
        self._field_is_modelled = False
        self._moving_fixes, self._last_course = 0, ZERO
        self._earlier_fix: tuple[float, Array] | None = None

    @staticmethod
    def tuning_for(platform: Platform) -> Tuning:
        return replace(TUNINGS[platform], **IMU_NOISES[platform])

    def _step(self, dt: float) -> None:
        for core in self.cores:
            core.propagate()
        self._tick(dt)

    @abstractmethod
    def _tick(self, dt: float) -> None:
        """Runs after each regular propagation."""

    def _turned(self) -> None:
        """The heading has just been set, so whatever was tied to the old one must be tied again."""

    def _ignore(self, sample: AidSample) -> None:
        self._statuses[sample.source].refuse(f"is not part of {self.config.estimator}")

    def _hold_still(self) -> None:
        """With nothing to observe it, velocity would only grow until the numbers overflowed."""
        for core in self.cores:
            if not core.navigating:
                Reset(Block.VELOCITY, ZERO, 0.0).apply(core)

    def _place(self, fix: GnssFix) -> Array:
        """Where a fix lies. The first starts navigation, and the first in motion gives a heading if none is known."""
        measured = gnss.fix_velocity(fix)
        for core in self.cores:
            if core.plane is None:
                core.take(
                    start_navigating(
                        core,
                        measured[0] if measured else ZERO,
                        START_VELOCITY_SIGMA if measured else self.tuning.likely_speed,
                    )
                )
                core.take(gnss.tie(core, fix, self.config.gnss.lever_arm))
        assert self.core.plane is not None
        place = gnss.fix_position(self.core.state, self.core.plane, fix)
        if not self.core.heading_known:
            self._align_to_course(measured[0] if measured else self._course(fix.t, place))
        return place

    def _course(self, t: float, place: Array) -> Triple:
        earlier = self._earlier_fix
        if earlier is None or t - earlier[0] > COURSE_SPAN_S:
            self._earlier_fix = t, place
            self._last_course = rotation.triple((place - earlier[1]) / (t - earlier[0])) if earlier else ZERO
        return self._last_course

    def _align_to_course(self, velocity: Triple) -> None:
        self._moving_fixes = self._moving_fixes + 1 if hypot(*velocity[:2]) > COURSE_SPEED else 0
        if self._moving_fixes >= COURSE_FIXES:
            angle = wrap(atan2(velocity[1], velocity[0]) - rotation.to_euler(self.core.state.attitude)[2])
            for core in self.cores:
                # Nothing has yet seen the gyro's bias about the vertical, so what the filter holds of it is noise.
                down, bias = core.state.body_to_ned[2], core.state[Block.GYRO_BIAS]
                Reset(Block.GYRO_BIAS, bias - down * down.dot(bias), INERTIAL_PRIORS[Block.GYRO_BIAS].sigma).apply(core)
                Turn(angle, HEADING_SIGMA).apply(core)
                Reset(Block.VELOCITY, (*velocity[:2], 0.0), START_VELOCITY_SIGMA).apply(core)
                Offer(North.ALIGNED).apply(core)
            Announce("heading", (angle,), "taken from the course over the ground").apply(self.core)
            self._turned()

    def _learn_field(self, reading: Triple) -> None:
        """The model's field, or before any fix, the first believable reading. Either sets the heading."""
        model = magnetometer.model_field(self.core, self.date)
        seen = self.core.state.body_to_ned.dot(reading)
        if self._field_is_modelled or (self.field and not model) or not magnetometer.plausible(seen, model):
            return
        self.field, self._field_is_modelled = model or (hypot(seen[0], seen[1]), 0.0, float(seen[2])), model is not None
        for core in self.cores:
            magnetometer.face_north(seen, model, HEADING_SIGMA).apply(core)
        for core in self.cores[1:]:
            core.resets.clear()
        self._turned()

    def _fix_observations(self, core: Core, fix: GnssFix, place: Array, with_velocity: bool) -> list[Observation]:
        """White noise of the receiver's stated size, as the papers have it."""
        state, lever_arm = core.state, self.config.gnss.lever_arm
        lag = state.t - (fix.t - self.config.gnss.latency)
        horizontal, vertical = gnss.sigmas(fix)
        unmeasured = gnss.UNKNOWN_POSITION_SIGMA**2
        noise = horizontal**2, horizontal**2, vertical**2 if gnss.has_height(fix) else unmeasured
        observations = [gnss.antenna_position(state, place, lever_arm, lag, noise)]
        if with_velocity and (measured := gnss.fix_velocity(fix)):
            level = FIX_VELOCITY_SIGMA**2
            noise = level, level, unmeasured if fix.vd is None else level * gnss.VERTICAL_RATIO**2
            observations.append(gnss.antenna_velocity(state, measured[0], lever_arm, lag, noise))
        return observations
