"""A velocity over the ground, in the sensor's own axes: optical flow, radar, or a Doppler log."""

from math import hypot
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.alignment.course import SLOWEST_SPEED
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import Update
from fusiond.filter.kernel.state import Block, Own, Prior, State
from fusiond.filter.kernel.steps import Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models.gravity import START_VELOCITY_SIGMA, start_from_own_speed
from fusiond.filter.models.model import Odometry, Scene
from fusiond.filter.models.sources.source import LATENCY, Source
from fusiond.filter.models.wheel import WANDER
from fusiond.filter.rotation import IDENTITY, Array, Vector, cross, norm, skew, triple
from fusiond_drivers.samples import Triple, VelocitySample


def sensor_velocity(
    state: State, measured: Vector, body_to_sensor: Array, lever_arm: Triple, lag: float, variance: Vector, name: str
) -> Observation:
    """A row of `body_to_sensor` is zero for an axis that is not measured."""
    scale, turn, latency = (Own(block, name) for block in (Block.SCALE, Block.ROTATION, Block.LATENCY))
    ned_to_body, velocity = state.body_to_ned.T, state.velocity
    now = ned_to_body.dot(velocity)
    changing = ned_to_body.dot(state.acceleration) - cross(state.mean_rate, now)
    in_body = now - changing * lag + cross(state.mean_rate, lever_arm)
    turned = rotation.to_matrix(rotation.from_rotvec(-state[turn]))
    gain = 1 + state.scalar(scale)
    to_sensor = gain * body_to_sensor.dot(turned)
    of_velocity = to_sensor.dot(IDENTITY + lag * skew(state.mean_rate)).dot(ned_to_body)
    predicted = to_sensor.dot(in_body)
    return Observation(
        residual=measured - predicted,
        jacobian={
            Block.VELOCITY: of_velocity,
            Block.ATTITUDE: of_velocity.dot(skew(velocity))
            - lag * to_sensor.dot(ned_to_body).dot(skew(state.acceleration)),
            scale: predicted / gain,
            turn: to_sensor.dot(skew(in_body)),
            latency: -to_sensor.dot(changing),
        },
        variance=variance,
    )


class Velocity(Source):
    SIGMA = 0.2  # m/s: optical flow
    PRIORS: ClassVar = {
        Block.LATENCY: LATENCY,
        Block.SCALE: Prior(0.05, walk=5e-4),  # a rangefinder's error, or that of the speed of sound
        Block.ROTATION: Prior(0.05),  # rad: mounted by eye
    }

    def __init__(self, config: Config, name: str) -> None:
        super().__init__(config, name)
        self._monitor = self._watch(name, FaultMode.WHEEL, "m/s", axes=3)

    def observe(self, scene: Scene, sample: VelocitySample) -> Steps:
        core, monitor = scene.core, self._monitor
        measured, known = (
            np.array([each or 0.0 for each in sample.velocity]),
            [each is not None for each in sample.velocity],
        )
        body_to_sensor = self._sensor_to_body.T * np.array(known)[:, None]
        variances = self._variances(monitor, sample.sigma)
        in_body, speed = measured.dot(body_to_sensor), norm(measured)
        if moving := speed > max(SLOWEST_SPEED, LARGEST_SIGMAS * max(np.multiply(variances, known)) ** 0.5):
            scene.moving_at = sample.t
        if moving and not scene.axes_related:
            monitor.status.refuse("waiting for the heading", "waiting")
            return
        level = norm(body_to_sensor.dot(core.state.body_to_ned[:2].T).ravel()) ** 2  # how many level axes it measures
        if not core.navigating:
            if level < 0.5:
                monitor.status.refuse("measures no level axis, so it waits for a sensor that does")
                return
            unseen = (1 - np.square(body_to_sensor.dot(core.state.body_to_ned.T)).sum(axis=0)).clip(0) ** 0.5
            sigmas = START_VELOCITY_SIGMA * (1 + speed) + unseen * self._tuning.velocity_spread
            yield from start_from_own_speed(core, core.state.body_to_ned.dot(in_body), sigmas)
        lag, noise = self._lag(core, sample.t), monitor.noise[:]
        yield Update(
            monitor, sensor_velocity(core.state, measured, body_to_sensor, self._lever_arm, lag, variances, self.name)
        )
        monitor.noise = [new if used else old for old, new, used in zip(noise, monitor.noise, known, strict=True)]
        scene.speed_at = max(scene.speed_at, monitor.status.fused_at)
        state, scale = core.state, self._own(Block.SCALE)
        if level > 1.5 and scene.free_for(monitor.faults):
            at_imu = (
                in_body + cross(state[self._own(Block.ROTATION)], in_body) - cross(state.mean_rate, self._lever_arm)
            )
            metres = 1 / (1 + state.scalar(scale))
            scene.odometry = Odometry(monitor.faults, state.t, triple(at_imu), (scale, 0), metres, WANDER, 0.0)

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        return None if scene.under_fixes else self._monitor.surprise()

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        return scene.inflation.in_speed(scene.core, hypot(*self._monitor.miss))
