"""The Markovian jump filter of Inoue, Guizilini, Terra and Ramos. Numbers in brackets are the paper's equations.

A 15-state error-state EKF. Its mode picks one heading source (VSO, M or NS), gravity (G or NS) and one position source
(VSP, GP or NS), where NS is no sensor. docs/estimators.md lists the departures from the paper.
"""

from math import dist, inf
from typing import NamedTuple

import numpy as np

from fusiond.config import Config
from fusiond.config import Mjls as Settings
from fusiond.filter import rotation
from fusiond.filter.estimators.published import MAG_SIGMA, Observation, Published
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.preintegration import Moment, Tick
from fusiond.filter.kernel.stack import ATTITUDE
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.rotation import IDENTITY, Array, inverse, multiply, norm, rotate, triple
from fusiond_drivers.samples import AidSample, GnssFix, MagSample, PoseSample, Quaternion, Triple

# The paper chose its covariances empirically, and does not print them.
VSO_SIGMA = 0.01  # gauss: about a degree of attitude
GRAVITY_SIGMA = 2.0  # m/s^2: test (16) passes during 3 m/s^2 of horizontal acceleration
VSP_SIGMA = 0.5  # m
MADE_UP_FIELD = (0.3, 0.0, 0.3)  # gauss: for (8), where there is no magnetometer to take the field from
AVAILABLE_S = 1.5  # a source is available this long after its last sample
SCALE_STEP_M = 10.0  # of GPS displacement for each ratio: several times GPS's own error
POSE_AGE_S = 0.25  # a pose this near a fix counts as simultaneous with it


class Mode(NamedTuple):
    """A row of Table I."""

    heading: str = "NS"
    gravity: str = "NS"
    position: str = "NS"


class LowPassScale:
    """Section III-A. It runs for `ready_after` displacements, and then holds."""

    def __init__(self, settings: Settings) -> None:
        self.value, self._count, self._settings = 0.0, 0, settings
        self._start: tuple[Triple, Triple] | None = None

    @property
    def ready(self) -> bool:
        return self._count >= self._settings.ready_after

    def add(self, reference: Triple, seen: Triple) -> None:
        self._start = self._start or (reference, seen)
        moved, seen_moving = dist(reference[:2], self._start[0][:2]), dist(seen[:2], self._start[1][:2])
        if not self.ready and moved > SCALE_STEP_M and seen_moving:
            alpha = self._settings.alpha if self._count else 0.0
            self.value = alpha * self.value + (1 - alpha) * moved / seen_moving  # (15)
            self._count, self._start = self._count + 1, (reference, seen)


class _Map(NamedTuple):
    """The SLAM frame, as tied to the world when tracking started."""

    name: int | str
    to_ned: Quaternion
    first_camera_ned: Array
    first_camera: Triple
    scale: LowPassScale

    def displacement(self, pose: PoseSample) -> Triple:
        return rotate(self.to_ned, triple(np.subtract(pose.position, self.first_camera)))

    def camera_ned(self, pose: PoseSample) -> Array:
        place: Array = self.first_camera_ned + self.scale.value * np.array(self.displacement(pose))
        return place


class Mjls(Published):
    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        super().__init__(config, calibration)
        self._camera_to_body = rotation.normalised(config.vslam.rotation)
        self._map: _Map | None = None
        self._pose: PoseSample | None = None
        self._fix_t = self._reliable_mag_t = -inf
        self._gravity_reliable, self._slam_agrees = False, True

    def markov_mode(self) -> Mode:
        """Section III-B."""
        t = self.stack.t
        tracking = self._map is not None and self._pose is not None and t - self._pose.t < AVAILABLE_S
        has_fix = t - self._fix_t < AVAILABLE_S
        slam_position = (
            tracking and self._map is not None and self._map.scale.ready and (self._slam_agrees or not has_fix)
        )
        return Mode(
            "VSO" if tracking else "M" if t - self._reliable_mag_t < AVAILABLE_S else "NS",
            "G" if self._gravity_reliable else "NS",
            "VSP" if slam_position else "GP" if has_fix else "NS",
        )

    def uses(self, source: str) -> bool:
        return source in self.markov_mode()

    @property
    def mode(self) -> str:
        return "-".join(self.markov_mode())

    def scale(self, name: str) -> float | None:
        return self._map.scale.value if self._map and self._map.scale.ready else None

    def _turned(self) -> None:
        self._map = None

    def _end(self, tick: Tick) -> None:
        stack, accel = self.stack, tick.shake.mean[ACCEL]
        self._gravity_reliable = abs(norm(accel) / stack.gravity - 1) < self.config.mjls.accel_threshold  # (16)
        if self.uses("G"):
            bias = stack.variables["accel_bias"]
            up, by_attitude = Instant(stack, tick.now).in_body(np.array((0.0, 0.0, -stack.gravity)))
            self._correct(
                Observation(accel - up - stack[bias], {ATTITUDE: by_attitude, bias: IDENTITY}, GRAVITY_SIGMA**2)
            )  # (10)

    def _fuse(self, sample: AidSample, moment: Moment) -> None:
        if isinstance(sample, MagSample):
            self._fuse_mag(sample, moment)
        elif isinstance(sample, GnssFix):
            self._fuse_fix(sample, moment)
        elif isinstance(sample, PoseSample):
            self._fuse_pose(sample, moment)
        else:
            self._ignore(sample)

    def _fuse_mag(self, sample: MagSample, moment: Moment) -> None:
        self._learn_field(sample.field, moment)
        reliable = (
            self.field and abs(norm(sample.field) / norm(self.field) - 1) < self.config.mjls.mag_threshold
        )  # (17)
        self._reliable_mag_t = sample.t if reliable else -inf
        if self.field and self.uses("M"):
            observation = self._field_observation(
                Instant(self.stack, moment), sample.field, self.field, MAG_SIGMA
            )  # (7)
            self._accept("mag", self._correct(observation))
        else:
            self.statuses["mag"].refuse("SLAM gives the heading" if reliable else "its strength is not the Earth's")

    def _fuse_fix(self, fix: GnssFix, moment: Moment) -> None:
        place, slam, pose = self._place(fix, moment), self._map, self._pose
        self._fix_t = moment.t
        if slam and pose and moment.t - pose.t < POSE_AGE_S:
            slam.scale.add(triple(place), slam.displacement(pose))
            self._slam_agrees = norm((slam.camera_ned(pose) - place)[:2]) <= self.config.mjls.position_threshold  # (18)
        if self.uses("GP"):
            self._accept(
                "gnss", self._correct(*self._fix_observations(fix, place, moment, with_velocity=False))
            )  # (12)
        else:
            self.statuses["gnss"].refuse("SLAM gives the position")

    def _fuse_pose(self, pose: PoseSample, moment: Moment) -> None:
        self._pose = pose if pose.tracking else None
        if not pose.tracking:
            self.statuses["vslam"].refuse("has lost tracking")
            return
        then = Instant(self.stack, moment)
        camera, jacobian = self._point(then, self.config.vslam.lever_arm)
        if self._map is None or self._map.name != pose.map:
            camera_to_ned = multiply(rotation.from_matrix(then.attitude[0]), self._camera_to_body)
            to_ned = multiply(camera_to_ned, inverse(pose.attitude))
            self._map = _Map(pose.map, to_ned, camera[0], pose.position, LowPassScale(self.config.mjls))
        field = self.field or MADE_UP_FIELD
        body_to_ned = multiply(multiply(self._map.to_ned, pose.attitude), inverse(self._camera_to_body))
        made_up = rotate(inverse(body_to_ned), field)  # (8)
        observations = [self._field_observation(then, made_up, field, VSO_SIGMA)]  # (9)
        if self.uses("VSP") and self._map.scale.ready:
            observations.append(Observation(self._map.camera_ned(pose) - camera, jacobian, VSP_SIGMA**2))  # (11)
        self._accept("vslam", self._correct(*observations))
