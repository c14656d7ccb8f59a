"""What the three papers leave out, and their filters need in order to run: a first position and a first heading."""

from abc import ABC, abstractmethod
from dataclasses import replace
from math import atan2, dist, exp, hypot
from typing import Any, NamedTuple

import numpy as np

from fusiond.config import Config, Platform
from fusiond.filter import earth, rotation
from fusiond.filter.estimators.base import Estimator, Start
from fusiond.filter.kernel.estimate import North, Notice, Phase
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.preintegration import Moment, Tick
from fusiond.filter.kernel.stack import ATTITUDE, POSITION, VELOCITY, Jacobian, Sigma, Stack, Variable
from fusiond.filter.kernel.update import Whitened, update
from fusiond.filter.models import fixes
from fusiond.filter.models.compass import EARTH_FIELD_RANGE, WEAKEST_FIELD
from fusiond.filter.models.event import LEVEL
from fusiond.filter.models.gnss import antenna_velocity
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.platforms import TUNINGS, Tuning
from fusiond.filter.rotation import ZERO, Array, triple, wrap
from fusiond_drivers.samples import AidSample, GnssFix, Triple

BIAS_TIME_S = 1e5  # Gauss-Markov, and slow: a VN-100's standing bias dwarfs the part that wanders
TILT_SIGMA = 0.15  # rad: levelled while accelerating
GYRO_BIAS_SIGMA = 0.02  # rad/s: the largest seen on a VN-100 is 0.028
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
PLAUSIBLE_DISTANCE = 0.08  # gauss from the model's strength and dip, within which a sensor is taken as calibrated


class Observation(NamedTuple):
    residual: Array  # (filters, rows)
    jacobian: Jacobian
    variance: Sigma


def _plausible(seen_ned: Triple, model: Triple | None) -> bool:
    """Whether strength and dip, which need no heading, are the Earth's."""
    north, east, down = seen_ned
    if hypot(north, east) < WEAKEST_FIELD:
        return False
    if model is None:
        return EARTH_FIELD_RANGE[0] < hypot(north, east, down) < EARTH_FIELD_RANGE[1]
    return dist((hypot(north, east), down), (hypot(*model[:2]), model[2])) < PLAUSIBLE_DISTANCE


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

    def start(self, start: Start) -> None:
        stack = self.stack = Stack(start.t, start.body_to_ned, {})
        stack.rotating_earth = False
        stack.reset(ATTITUDE, 0.0, TILT_SIGMA * LEVEL)
        self._decaying = [
            stack.add("gyro_bias", (GYRO_BIAS_SIGMA,) * 3, 3e-5),
            stack.add("accel_bias", (0.2,) * 3, 1e-3),
        ]

    def _update(self, tick: Tick) -> None:
        stack = self.stack
        for variable in self._decaying:
            stack.fade(variable, exp(-tick.felt.dt / BIAS_TIME_S), 0.0)
        if not stack.navigating:  # with nothing to observe it, velocity would only grow until the numbers overflowed
            stack.reset(VELOCITY, 0.0, 0.0)
            stack.reset(POSITION, 0.0, 0.0)
        for sample, moment in tick.aids:
            self._fuse(sample, moment)
        self._end(tick)
        stack.symmetrise()

    @abstractmethod
    def _fuse(self, sample: AidSample, moment: Moment) -> None: ...

    @abstractmethod
    def _end(self, tick: Tick) -> None:
        """Runs after each tick's samples."""

    def _turned(self) -> None:
        """The heading has just been set, so whatever was tied to the old one must be tied again."""

    def _correct(self, *observations: Observation) -> Whitened:
        residual = np.concatenate([each.residual for each in observations], 1)
        jacobian = np.concatenate([self.stack.dense(each.residual.shape[1], each.jacobian) for each in observations], 1)
        variance = np.concatenate([np.zeros_like(each.residual) + each.variance for each in observations], 1)
        return update(self.stack, jacobian, residual, variance)

    def _accept(self, name: str, whitened: Whitened, index: int = 0) -> None:
        self.statuses[name].accept(self.stack.t)
        self.statuses[name].innovation = float(np.square(whitened.residual[index]).mean())

    def _turn(self, angle: float, north: North, reason: str) -> None:
        self.stack.turn(np.full(len(self.stack), angle), HEADING_SIGMA)
        self.stack.oriented, self.north = True, north
        self.notices.append(Notice("heading", [angle], reason))
        self._turned()

    def _place(self, fix: GnssFix, moment: Moment) -> Array:
        """Where a fix lies. The first starts navigation, and the first in motion gives a heading if none is known."""
        stack, velocity = self.stack, fixes.velocity(fix)
        if not stack.plane:
            stack.phase = Phase.ATTITUDE  # the fix's velocity replaces any that a wheel gave on an unknown heading
            start_navigating(stack, velocity or ZERO, START_VELOCITY_SIGMA if velocity else self.tuning.likely_speed)
            antenna = Instant(stack, moment).position[0] + stack.attitude[0] @ self.config.gnss.lever_arm
            stack.use_plane(earth.TangentPlane.at(triple(antenna), fix.lat, fix.lon, fix.alt or 0.0))
            stack.shift(np.zeros(3), UNPLACED_SIGMA)
            stack.placed = True
        assert stack.plane
        place = np.array(stack.plane.to_position(fix.lat, fix.lon, fix.alt or 0.0))
        if not fixes.has_height(fix):
            place[2] = stack[POSITION][0, 2]
        if not stack.oriented:
            self._align_to_course(velocity or self._course(fix.t, place))
        return place

    def _course(self, t: float, place: Array) -> Triple:
        earlier = self._earlier_fix
        if earlier is None or t - earlier[0] > COURSE_SPAN_S:
            self._earlier_fix = t, place
            self._last_course = triple((place - earlier[1]) / (t - earlier[0])) if earlier else ZERO
        return self._last_course

    def _align_to_course(self, velocity: Triple) -> None:
        self._moving_fixes = self._moving_fixes + 1 if hypot(*velocity[:2]) > COURSE_SPEED else 0
        if self._moving_fixes < COURSE_FIXES:
            return
        stack, bias = self.stack, self.stack.variables["gyro_bias"]
        # Nothing has yet seen the gyro's bias about the vertical, so what the filter holds of it is noise.
        down = stack.attitude[0, 2]
        stack.reset(bias, stack[bias] - np.outer(stack[bias] @ down, down), GYRO_BIAS_SIGMA)
        angle = wrap(atan2(velocity[1], velocity[0]) - rotation.to_euler(stack.motion(0)[0])[2])
        self._turn(angle, North.ALIGNED, "taken from the course over the ground")
        stack.reset(VELOCITY, (*velocity[:2], 0.0), START_VELOCITY_SIGMA)

    def _learn_field(self, reading: Triple, moment: Moment) -> None:
        """The model's field, or before any fix, the first believable reading. Either sets the heading."""
        plane = self.stack.plane
        if self._field_is_modelled or (self.field and not plane):
            return
        model = earth.magnetic_field(plane.lat, plane.lon, self.date) if plane else None
        seen = triple(Instant(self.stack, moment).attitude[0] @ reading)
        if not _plausible(seen, model):
            return
        self.field, self._field_is_modelled = model or (hypot(*seen[:2]), 0.0, seen[2]), model is not None
        if self.north is not North.ALIGNED:
            angle = wrap(atan2(self.field[1], self.field[0]) - atan2(seen[1], seen[0]))
            self._turn(angle, North.COMPASS, f"the magnetometer gave {'true' if model else 'magnetic'} north")

    def _field_observation(self, then: Instant, reading: Triple, field: Triple, sigma: float) -> Observation:
        predicted, by_attitude = then.in_body(np.array(field))
        return Observation(reading - predicted, {ATTITUDE: by_attitude}, sigma**2)

    def _point(self, then: Instant, lever_arm: Triple, lag: float = 0.0) -> tuple[Array, dict[Variable, Array | float]]:
        place, _, jacobian = then.point(np.array(lever_arm), np.full((1, 1), lag))
        return place, jacobian

    def _fix_observations(self, fix: GnssFix, place: Array, moment: Moment, with_velocity: bool) -> list[Observation]:
        """White noise of the receiver's stated size, as the papers have it."""
        stack, lever_arm, then = self.stack, self.config.gnss.lever_arm, Instant(self.stack, moment)
        lag = then.t - (fix.t - self.config.gnss.latency)
        (horizontal, vertical), (antenna, jacobian) = fixes.sigmas(fix), self._point(then, lever_arm, lag)
        sigmas = horizontal, horizontal, vertical if fixes.has_height(fix) else UNPLACED_SIGMA
        observations = [Observation(place - antenna, jacobian, np.square(sigmas))]
        if with_velocity and (measured := fixes.velocity(fix)):
            velocity, _, jacobian = antenna_velocity(
                stack, then, np.array(lever_arm), np.full((1, 1), lag), stack.mean_force
            )
            climb = UNPLACED_SIGMA if fix.vd is None else FIX_VELOCITY_SIGMA * fixes.VERTICAL_RATIO
            observations.append(
                Observation(measured - velocity, jacobian, np.square((FIX_VELOCITY_SIGMA, FIX_VELOCITY_SIGMA, climb)))
            )
        return observations
