"""The non-holonomic constraint: a wheeled vehicle slides neither sideways nor up."""

from math import asin, hypot, inf
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, Prior, State
from fusiond.filter.kernel.steps import Fuse, Inflate, Steps, Turn
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.gnss.repeats import RESTING_SPEED
from fusiond.filter.models.model import SLOW_PERIOD_S, THINNED_S, Model, Scene
from fusiond.filter.models.wheel import vehicle_velocity
from fusiond.filter.rotation import IDENTITY, Array, Vector, norm
from fusiond_drivers.samples import Triple

SIDEWAYS_SIGMA = 0.07  # m/s at 5 Hz: body roll and camber, widened since they last longer than a sample
SIDEWAYS_SHARE = 0.0085  # of the speed, likewise
BUMP_NOISE = 0.025  # m/s^2 per root hertz, upwards: what the accelerometer loses of a road's jolts
VERTICAL_SIGMA = 0.25  # m/s: the suspension
SLIDE_PER_RATE = 0.21  # m/s for each rad/s of turning: tyre scrub and sway
BENT_ALIKE = 50.0  # samples: both errors last for seconds
MOUNTING_SIGMA = 0.1  # rad: an IMU mounted by eye
GRADE = 0.05  # the sigma of the ground's slope under a vehicle that feels level,
GRADE_S = 20.0  # which lasts about this long


def no_sliding(state: State, lever_arm: Triple, variance: Vector | float, axes: Array = IDENTITY) -> Observation:
    velocity, jacobian = vehicle_velocity(state, lever_arm, axes)
    forward = float(velocity[0])
    along, across, _ = axes.dot(np.dot(state.acceleration, state.body_to_ned)).tolist()
    roll_rate, _, yaw_rate = axes.dot(state.mean_rate).tolist()
    sway = np.array((-roll_rate, 0.0))
    chassis = np.array(((yaw_rate, abs(forward) * across, 0.0), (0.0, 0.0, forward * along)))
    return Observation(
        residual=-(
            velocity[1:]
            + chassis.dot(state[Block.CHASSIS])
            - forward * state[Block.SLIP]
            + sway * state.scalar(Block.ROLL_AXIS)
        ),
        jacobian={
            **{block: rows[1:] for block, rows in jacobian.items()},
            Block.CHASSIS: chassis,
            Block.ROLL_AXIS: sway,
            Block.SLIP: IDENTITY[:2, :2] * -forward,
        },
        variance=variance,
    )


def level_ground(state: State, axes: Array) -> Observation:
    """A slow vehicle would otherwise take a receiver's wandering height for a pitched mounting, and climb on it for ever."""
    *_, sinking = velocity = state.motion[1]
    slope = hypot(GRADE, 2 * axes[0].dot(state.body_to_ned[2]))  # a nose that points up may be on any hill
    variance = (slope * hypot(*velocity, VERTICAL_SIGMA)) ** 2 * GRADE_S / SLOW_PERIOD_S
    return Observation((-sinking,), {Block.VELOCITY: (0.0, 0.0, 1.0)}, variance)


class NonHolonomic(Model):
    PLATFORMS = ("rover",)
    PRIORS: ClassVar = {
        Block.MOUNTING: Prior(MOUNTING_SIGMA, walk=5e-5),  # load shifts it
        Block.CHASSIS: Prior(
            (1.0, 0.005, 0.005)
        ),  # a car's length; cars slip and squat by about 0.3 deg for each m/s^2
        Block.ROLL_AXIS: Prior(1.0),  # m: on a roof
        Block.SLIP: Prior.gauss_markov((0.002, 0.002), 8.0),  # rad, s: camber, crosswind and the grade of a street
    }

    def __init__(self, config: Config) -> None:
        self._monitor = InnovationMonitor((FaultMode.SIDE_SLIP,), config.gate, "m/s", axes=2)
        self.monitors = {"nonholonomic": self._monitor}
        self._swung, self._levelled_at = False, -inf
        self._lever_arm, self._nonholonomic = config.wheel.lever_arm, config.nonholonomic

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        core, axes = scene.core, scene.vehicle_axes
        if not (self._nonholonomic and core.navigating) or scene.resting or axes is None:
            return
        yield Inflate(Block.VELOCITY, (0.0, 0.0, BUMP_NOISE**2 * dt))
        if core.state.t - self._monitor.heard_at < THINNED_S:
            return
        roll_rate, pitch_rate, yaw_rate = axes.dot(core.state.rate).tolist()
        (sideways, vertical), speed = self._monitor.noise, norm(core.state.motion[1])
        sideways *= SIDEWAYS_SIGMA**2 + (SIDEWAYS_SHARE * speed) ** 2 + SLIDE_PER_RATE**2 * (yaw_rate**2 + roll_rate**2)
        vertical *= VERTICAL_SIGMA**2 + (SLIDE_PER_RATE * pitch_rate) ** 2
        # A wrong heading times a wrong velocity is in no Jacobian. At a crawl, it is most of the slide.
        heading = core.sigma(Block.ATTITUDE)
        variance = sideways + BENT_ALIKE * (heading * core.sigma(Block.VELOCITY, slice(2))) ** 2, vertical
        # With a vague heading, as after a gap in the IMU's samples, any path agrees, which shows nothing.
        vague = self._monitor.excluded and (speed * heading) ** 2 > 2 * LARGEST_SIGMAS * sideways
        yield Update(self._monitor, no_sliding(core.state, self._lever_arm, variance, axes), held=vague)
        if self._monitor.accepted and core.state.t - self._levelled_at > SLOW_PERIOD_S:
            self._levelled_at = core.state.t
            yield Fuse(level_ground(core.state, axes))

    def other_heading(self, core: View) -> float:
        """A wrong heading passes for a slide, and at a crawl for a crooked mounting."""
        state, monitor = core.state, self._monitor
        crooked, slide = state[Block.MOUNTING].item(1), monitor.miss[0] * monitor.disputes(state.t)
        return crooked * (abs(crooked) > MOUNTING_SIGMA) - asin(slide / hypot(*state.motion[1], slide, RESTING_SPEED))

    def assume(self, scene: Scene, fault: Fault, until: float) -> Steps:
        # A mounting that was learned wrong would refuse it for ever.
        if fault is FaultMode.SIDE_SLIP and scene.under_fixes:
            yield Inflate(Block.MOUNTING, np.square(scene.core.state[Block.MOUNTING]))
        if fault is FaultMode.ANTENNA and scene.arm_free and not self._swung:
            # Its swing in turns has been taken for the vehicle's own.
            self._swung = True
            yield Turn(0.0, 2 * MOUNTING_SIGMA)
            for block in (Block.MOUNTING, Block.CHASSIS):
                yield Inflate(block, np.square(self.PRIORS[block].sigma))
