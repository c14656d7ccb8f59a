"""The 26-state EKF of Ben Afia, Escher, Macabiau and Roche. Numbers in brackets are the paper's equations.

It fuses whatever arrives, stacked when simultaneous, and screens only GNSS. docs/estimators.md lists the departures
from the paper.
"""

from collections.abc import Callable
from math import exp, log

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.estimators.base import Start
from fusiond.filter.estimators.published import START_VELOCITY_SIGMA, Observation, Published
from fusiond.filter.kernel.batch import skew
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.preintegration import Moment, Tick
from fusiond.filter.kernel.stack import ATTITUDE, VELOCITY, Kind
from fusiond.filter.models.camera import attitude_residual
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.rotation import IDENTITY, ZERO, Array, norm
from fusiond_drivers.samples import AidSample, GnssFix, PoseSample, WheelSample

WORST_HDOP = 5.0  # the paper screens by DOP and C/N0, and gives no thresholds
WEAKEST_CN0 = 25.0  # dB-Hz, the mean over the tracked satellites
VISION_POSITION_SIGMA = 2.0  # m: the paper's
VISION_ATTITUDE_SIGMA = 0.0175  # rad: the paper's 1 deg
WHEEL_SIGMA = 0.1  # m/s
CONSTRAINT_SIGMA = 0.3  # m/s: wide, since no state takes up the IMU's mounting
FIRST_SCALE_TRAVEL_M = 5.0  # the first guess at the scale is a ratio of displacements this long
FIRST_SCALE_SIGMA = 0.5
SENSOR_NAMES = {"vslam": "VSLAM", "wheel": "WSS", "gnss": "GNSS"}


class Ekf26(Published):
    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        super().__init__(config, calibration)
        self._camera_to_body = rotation.to_matrix(rotation.normalised(config.vslam.rotation))
        self._first_pose: tuple[PoseSample, Array] | None = None  # and where the camera then was: the frames' origin
        self._scaled = False
        self._travel, self._pose_t = np.zeros(3), 0.0  # since the first pose, until the scale is known
        self._stacked: list[tuple[str, Callable[[], list[Observation]]]] = []

    def start(self, start: Start) -> None:
        """(11) to (19)."""
        super().start(start)
        stack = self.stack
        stack.rotating_earth = True
        self._decaying += [stack.add("gyro_scale", (0.003,) * 3, 1e-5), stack.add("accel_scale", (0.01,) * 3, 1e-5)]
        self._log_scale = stack.add("log_scale", (0.0,), 0.003)  # the paper's scale drifts with time
        self._map = stack.add("map", ZERO, 5e-4, kind=Kind.ROTATION)  # rad
        self._wheel_scale = stack.add("wheel_scale", (0.05,), 5e-5)

    @property
    def mode(self) -> str:
        return "/".join(["INS", *(label for name, label in SENSOR_NAMES.items() if self.statuses[name].in_use(self.t))])

    def scale(self, name: str) -> float | None:
        return exp(self.scalar("log_scale")) if self._scaled else None

    def _turned(self) -> None:
        self._first_pose, self._scaled = None, False
        self._stacked.clear()

    def _end(self, tick: Tick) -> None:
        if self._stacked:
            whitened = self._correct(*(each for _, observe in self._stacked for each in observe()))  # (53) to (55)
            for name, _ in self._stacked:
                self._accept(name, whitened)
            self._stacked.clear()

    def _fuse(self, sample: AidSample, moment: Moment) -> None:
        if isinstance(sample, GnssFix):
            self._stack_fix(sample, moment)
        elif not isinstance(sample, WheelSample | PoseSample):
            self._ignore(sample)
        elif self.stack.plane and not self.stack.oriented:
            self.statuses[sample.source].refuse("waiting for the heading", "waiting")
        elif isinstance(sample, WheelSample):
            start_navigating(self.stack, self.stack.attitude[:, :, 0] * sample.speed, START_VELOCITY_SIGMA)
            self._stacked.append(("wheel", lambda: [self._wheel(sample, moment)]))
        elif sample.tracking:
            self._stack_pose(sample, moment)
        else:
            self.statuses["vslam"].refuse("has lost tracking")

    def _stack_fix(self, fix: GnssFix, moment: Moment) -> None:
        if (fix.hdop or 0.0) > WORST_HDOP:
            self.statuses["gnss"].refuse(f"has an HDOP of {fix.hdop:.1f}")
        elif fix.cn0 is not None and fix.cn0 < WEAKEST_CN0:
            self.statuses["gnss"].refuse(f"has a C/N0 of {fix.cn0:.0f} dB-Hz")
        else:
            place = self._place(fix, moment)
            self._stacked.append(
                ("gnss", lambda: self._fix_observations(fix, place, moment, with_velocity=True))
            )  # (29), (30)

    def _wheel(self, sample: WheelSample, moment: Moment) -> Observation:
        """(35)."""
        rows = slice(3 if self.config.nonholonomic else 1)
        velocity, jacobian = Instant(self.stack, moment).body_velocity(np.array(self.config.wheel.lever_arm), IDENTITY)
        gains = 1 + IDENTITY[0] * self.stack[self._wheel_scale]
        parts = {variable: gains[:, :, None] * part for variable, part in jacobian.items()}
        parts[self._wheel_scale] = (velocity * IDENTITY[0])[:, :, None]
        return Observation(
            (IDENTITY[0] * sample.speed - gains * velocity)[:, rows],
            {variable: part[:, rows] for variable, part in parts.items()},
            np.square((WHEEL_SIGMA, CONSTRAINT_SIGMA, CONSTRAINT_SIGMA))[rows],
        )

    def _stack_pose(self, pose: PoseSample, moment: Moment) -> None:
        stack, then = self.stack, Instant(self.stack, moment)
        here = self._point(then, self.config.vslam.lever_arm)[0][0]
        if self._first_pose is None or self._first_pose[0].map != pose.map:
            self._stacked = [each for each in self._stacked if each[0] != "vslam"]
            stack.rotations[self._map] = then.attitude @ self._camera_to_body @ rotation.to_matrix(pose.attitude).T
            stack.reset(self._map, 0.0, VISION_ATTITUDE_SIGMA)
            stack.transform(self._map, {self._map: IDENTITY, ATTITUDE: IDENTITY})
            self._first_pose, self._scaled = (pose, here), False
            self._travel, self._pose_t = np.zeros(3), pose.t
            return
        first, origin = self._first_pose
        if not self._scaled:  # the origin lies as far back as the vehicle has come, from wherever it is now known to be
            self._travel += stack[VELOCITY][0] * (pose.t - self._pose_t)
            self._pose_t, origin = pose.t, here - self._travel
            self._first_pose = first, origin
        seen, travelled = np.subtract(pose.position, first.position), norm(here - origin)
        if not self._scaled and stack.navigating and travelled > FIRST_SCALE_TRAVEL_M and norm(seen):
            stack.reset(self._log_scale, log(travelled / norm(seen)), FIRST_SCALE_SIGMA)
            self._scaled = True
        self._stacked.append(("vslam", lambda: self._pose(pose, moment, seen, origin)))

    def _pose(self, pose: PoseSample, moment: Moment, seen: Array, origin: Array) -> list[Observation]:
        """(39) and (37). The Jacobians are taken at the predicted displacement; at the measured one, noise would shrink the scale."""
        stack, then = self.stack, Instant(self.stack, moment)
        map_to_ned = stack.rotations[self._map]
        turn = attitude_residual(map_to_ned, pose, then.attitude @ self._camera_to_body)
        observations = [Observation(turn, {ATTITUDE: IDENTITY, self._map: -IDENTITY}, VISION_ATTITUDE_SIGMA**2)]
        if self._scaled:
            camera, jacobian = self._point(then, self.config.vslam.lever_arm)
            predicted = camera - origin
            jacobian |= {self._map: skew(predicted), self._log_scale: -predicted[:, :, None]}
            residual = map_to_ned @ seen * np.exp(stack[self._log_scale]) - predicted
            observations.append(Observation(residual, jacobian, VISION_POSITION_SIGMA**2))
        return observations
