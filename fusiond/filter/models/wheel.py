"""A wheel's speed, with its scale and its delay."""

from math import hypot
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Prior, State
from fusiond.filter.kernel.steps import Reset, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models.gravity import START_VELOCITY_SIGMA, start_from_own_speed
from fusiond.filter.models.model import Model, Odometry, Scene
from fusiond.filter.models.wheel_gain import WheelGain
from fusiond.filter.rotation import IDENTITY, Array, cross, skew, triple
from fusiond_drivers.samples import Triple, WheelSample

SPEED_SIGMA = 0.05  # m/s: encoder steps. A stopped wheel reports less.
WANDER = 0.01  # m^2 a metre: by slip along and across the way, it strays by 1 m in 100
SCALE_SIGMA = 0.05  # a tyre's radius is known to a few percent
SLIP_PER_ACCELERATION = 0.003  # of the speed, for each m/s^2: tyres creep under load


def vehicle_axes(state: State, axes: Array) -> Array:
    """Body to vehicle, from the rough `axes` and the learned mounting."""
    pitch, yaw = state[Block.MOUNTING].tolist()
    learned: Array = rotation.to_matrix(rotation.from_rotvec((0.0, -pitch, -yaw))).dot(axes)
    return learned


def vehicle_velocity(state: State, lever_arm: Triple, axes: Array) -> tuple[Array, dict[Block, Array]]:
    """The velocity of the wheels' point in the vehicle's axes, and its Jacobian. `axes` are those, roughly."""
    body_to_vehicle = vehicle_axes(state, axes)
    ned_to_vehicle = body_to_vehicle.dot(state.body_to_ned.T)
    velocity = ned_to_vehicle.dot(state.motion[1])
    jacobian = {Block.VELOCITY: ned_to_vehicle, Block.ATTITUDE: ned_to_vehicle.dot(skew(state.motion[1]))}
    if any(lever_arm):
        velocity += body_to_vehicle.dot(cross(state.mean_rate, lever_arm))
    jacobian[Block.MOUNTING] = skew(velocity)[:, 1:]
    return velocity, jacobian


def wheel_speed(state: State, speed: float, lever_arm: Triple, variance: float, axes: Array = IDENTITY) -> Observation:
    velocity, jacobian = vehicle_velocity(state, lever_arm, axes)
    gain = 1 + state.scalar(Block.WHEEL_SCALE)
    acceleration = float(axes[0].dot(np.dot(state.acceleration, state.body_to_ned)))
    forward = float(velocity[0]) - acceleration * state.scalar(Block.WHEEL_LATENCY)
    return Observation(
        residual=(speed - gain * forward,),
        jacobian={
            **{block: gain * rows[:1] for block, rows in jacobian.items()},
            Block.WHEEL_SCALE: (forward,),
            Block.WHEEL_LATENCY: (-gain * acceleration,),
        },
        variance=variance,
    )


class Wheel(Model):
    name = "wheel"
    PLATFORMS = ("rover",)
    PRIORS: ClassVar = {
        Block.WHEEL_SCALE: Prior(SCALE_SIGMA, walk=5e-5),  # a tyre grows as it warms
        Block.WHEEL_LATENCY: Prior(0.05),  # s: a vehicle bus filters and delays
    }

    def __init__(self, config: Config) -> None:
        self._monitor = InnovationMonitor((FaultMode.WHEEL, FaultMode.SIDE_SLIP), config.gate, "m/s")
        self.monitors = {"wheel": self._monitor}
        self._lever_arm, self._nonholonomic = config.wheel.lever_arm, config.nonholonomic
        self.gain = WheelGain()

    def observe(self, scene: Scene, sample: WheelSample) -> Steps:
        core, state, monitor = scene.core, scene.core.state, self._monitor
        axes = scene.vehicle_axes if self._nonholonomic else IDENTITY if scene.axes_related else None
        speed, dt = sample.speed / self.gain.value, min(sample.t - monitor.heard_at, 1.0)
        scene.wheel_speed = speed if abs(speed) > SPEED_SIGMA else 0.0
        if scene.wheel_speed:
            scene.moving_at = sample.t
            if axes is None:
                monitor.status.refuse("waiting for the heading", "waiting")
                return
        elif axes is None:
            axes = IDENTITY
        if not core.navigating:
            yield from start_from_own_speed(
                core, state.body_to_ned.dot(axes[0]) * speed, START_VELOCITY_SIGMA * (1 + abs(speed))
            )
        slip = SLIP_PER_ACCELERATION * speed * hypot(*state.acceleration[:2])
        observation = wheel_speed(state, speed, self._lever_arm, SPEED_SIGMA**2 * monitor.noise[0] + slip**2, axes)
        # At rest even a dead or miswired wheel agrees, which shows nothing.
        yield Update(monitor, observation, held=not scene.wheel_speed)
        scene.speed_at = max(scene.speed_at, monitor.status.fused_at)
        if self._nonholonomic:  # even while it is excluded, which creeping fixes can bring about
            along = vehicle_axes(state, axes)[0] * speed - cross(state.mean_rate, self._lever_arm)
            source, metres = (
                (Block.WHEEL_SCALE, round(1e3 * self.gain.value)),
                1 / (1 + state.scalar(Block.WHEEL_SCALE)),
            )
            scene.odometry = Odometry(
                (FaultMode.WHEEL, FaultMode.SIDE_SLIP), state.t, triple(along), source, metres, WANDER, 0.0
            )
        if scene.wheel_speed and scene.under_fixes:
            if monitor.accepted:
                self.gain.agreed(dt)
            elif monitor.excluded and core.north is North.ALIGNED:
                yield from self._learn_gain(
                    core, sample.speed, float(state.body_to_ned.dot(axes[0]).dot(state.motion[1])), dt
                )

    def _learn_gain(self, core: View, reported: float, forward: float, dt: float) -> Steps:
        sigma = core.sigma(Block.VELOCITY, slice(2))
        if abs(forward) > LARGEST_SIGMAS * sigma and self.gain.disagreed(reported, forward, max(dt, 0.0)):
            yield Reset(Block.WHEEL_SCALE, 0.0, hypot(SCALE_SIGMA, sigma / forward))
            self._monitor.noise = [1.0]

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        return None if scene.under_fixes or not scene.wheel_speed or self._monitor.excluded else self._monitor.nis

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        return scene.inflation.in_speed(scene.core, abs(self._monitor.miss[0]))
