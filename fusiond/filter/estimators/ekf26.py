"""The 26-state EKF of Ben Afia, Escher, Macabiau and Roche. Numbers in brackets are the paper's equations.

It fuses whatever arrives, stacked when simultaneous, and screens only GNSS. docs/estimators.md lists the departures
from the paper.
"""

from collections.abc import Callable
from math import exp, log

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.estimators.published import BIAS_TIME_S, INERTIAL_PRIORS, START_VELOCITY_SIGMA, Published
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.state import Block, Key, Layout, Prior
from fusiond.filter.kernel.steps import Reset
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models import nonholonomic, wheel
from fusiond.filter.models.camera import measurement as camera
from fusiond.filter.models.gravity import start_navigating
from fusiond.filter.rotation import Array, norm
from fusiond_drivers.samples import AidSample, GnssFix, PoseSample, Quaternion, Triple, WheelSample

PRIORS: dict[Key, Prior] = INERTIAL_PRIORS | {  # (11) to (19)
    Block.GYRO_SCALE: Prior(0.003, 1e-5, BIAS_TIME_S),
    Block.ACCEL_SCALE: Prior(0.01, 1e-5, BIAS_TIME_S),
    Block.MAP_LOG_SCALE: Prior(0.0, walk=0.003),  # the paper's scale drifts with time
    Block.MAP_ROTATION: Prior(0.0, walk=5e-4),  # rad
    Block.WHEEL_SCALE: Prior(0.05, walk=5e-5),
}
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
        self._camera_to_body = rotation.normalised(config.vslam.rotation)
        self._first_pose: tuple[PoseSample, Array] | None = (
            None  # and where the camera then was: the frames' common origin
        )
        self._scaled = False
        self._travel, self._pose_t = np.zeros(3), 0.0  # since the first pose, until the scale is known
        self._stack: list[tuple[str, Callable[[], list[Observation]]]] = []

    def _start(self, t: float, attitude: Quaternion) -> None:
        self.cores = [Core(Layout(PRIORS), t, attitude, rotating_earth=True)]  # (15)

    @property
    def mode(self) -> str:
        return "/".join(
            ["INS", *(label for name, label in SENSOR_NAMES.items() if self._statuses[name].in_use(self._t))]
        )

    def vision_scale(self) -> float | None:
        return exp(self.core.state.scalar(Block.MAP_LOG_SCALE)) if self._scaled else None

    def _turned(self) -> None:
        self._first_pose, self._scaled = None, False
        self._stack.clear()

    def _tick(self, dt: float) -> None:
        self._hold_still()

    def _integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        if self._stack:  # time is about to move on, so all that is simultaneous has come
            innovation = self.core.fuse(
                *(observation for _, observe in self._stack for observation in observe())
            )  # (53) to (55)
            for name, _ in self._stack:
                self._statuses[name].accept(self.core.state.t, innovation)
            self._stack.clear()
            self.revision += 1
        super()._integrate(gyro, accel, until)

    def _fuse(self, sample: AidSample) -> None:
        if isinstance(sample, GnssFix):
            self._stack_fix(sample)
        elif not isinstance(sample, WheelSample | PoseSample):
            self._ignore(sample)
        elif self.core.plane and not self.core.heading_known:
            self._statuses["wheel" if isinstance(sample, WheelSample) else "vslam"].refuse(
                "waiting for the heading", "waiting"
            )
        elif isinstance(sample, WheelSample):
            self._stack_wheel(sample)
        else:
            self._stack_pose(sample)

    def _stack_fix(self, fix: GnssFix) -> None:
        if (fix.hdop or 0.0) > WORST_HDOP:
            self._statuses["gnss"].refuse(f"has an HDOP of {fix.hdop:.1f}")
        elif fix.cn0 is not None and fix.cn0 < WEAKEST_CN0:
            self._statuses["gnss"].refuse(f"has a C/N0 of {fix.cn0:.0f} dB-Hz")
        else:
            place = self._place(fix)
            self._stack.append(
                ("gnss", lambda: self._fix_observations(self.core, fix, place, with_velocity=True))
            )  # (29), (30)

    def _stack_wheel(self, sample: WheelSample) -> None:
        core, lever_arm = self.core, self.config.wheel.lever_arm
        if not core.navigating:
            core.take(start_navigating(core, core.state.body_to_ned[:, 0] * sample.speed, START_VELOCITY_SIGMA))

        def observe() -> list[Observation]:  # (35)
            speed = wheel.wheel_speed(core.state, sample.speed, lever_arm, WHEEL_SIGMA**2)
            return (
                [speed, nonholonomic.no_sliding(core.state, lever_arm, CONSTRAINT_SIGMA**2)]
                if self.config.nonholonomic
                else [speed]
            )

        self._stack.append(("wheel", observe))

    def _stack_pose(self, pose: PoseSample) -> None:
        core, lever_arm = self.core, self.config.vslam.lever_arm
        if not pose.tracking:
            self._statuses["vslam"].refuse("has lost tracking")
            return
        here = camera.camera_in_ned(core.state, lever_arm)
        if self._first_pose is None or self._first_pose[0].map != pose.map:
            core.take(camera.tie_map_rotation(core, pose, self._camera_to_body, VISION_ATTITUDE_SIGMA**2))
            self._first_pose, self._scaled = (pose, here), False
            self._travel, self._pose_t = np.zeros(3), pose.t
            return
        first, origin = self._first_pose
        if not self._scaled:  # the origin lies as far back as the vehicle has come, from wherever it is now known to be
            self._travel += core.state.velocity * (pose.t - self._pose_t)
            self._pose_t, origin = pose.t, here - self._travel
            self._first_pose = first, origin
        seen, travelled = np.subtract(pose.position, first.position), norm(here - origin)
        if not self._scaled and core.navigating and travelled > FIRST_SCALE_TRAVEL_M and norm(seen):
            Reset(Block.MAP_LOG_SCALE, log(travelled / norm(seen)), FIRST_SCALE_SIGMA).apply(core)
            self._scaled = True

        def observe() -> list[Observation]:
            observations = [
                camera.camera_attitude(core.state, pose.attitude, self._camera_to_body, VISION_ATTITUDE_SIGMA**2)
            ]  # (39)
            if self._scaled:
                observations.append(
                    camera.camera_position(core.state, seen, origin, lever_arm, VISION_POSITION_SIGMA**2)
                )  # (37)
            return observations

        self._stack.append(("vslam", observe))
