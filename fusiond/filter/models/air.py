"""Rotors resist a multirotor's motion through the air, so its accelerometer is also a rough airspeed sensor.

A vehicle that flies fast with no such drag has wings, and does not slip sideways through the air instead.
"""

from functools import cache
from math import inf, sqrt
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter.integrity.fault_modes import FaultMode
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LINEAR_TURN, Block, Key, Layout, Prior, State
from fusiond.filter.kernel.steps import Inflate, Redefine, Spread, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import ACCEL, Shake
from fusiond.filter.models.model import Model, Scene
from fusiond.filter.rotation import IDENTITY, Array, Vector, norm, skew

BLUFF_SPEED = 20.0  # m/s: at which a multirotor's body, whose drag is quadratic, has as much as its rotors
TYPICAL_DRAG = 0.18  # 1/s, give or take as much
SIGMA = 0.4  # m/s^2 at 10 Hz: gusts and control moments, widened since they last longer than a sample
ALIASED_S = 30.0  # times the vibration's spectral density: what shakes faster than the IMU samples looks like drag
SIDESLIP_SIGMA = 9.0  # m/s at 10 Hz: about 1 m/s that lasts for seconds
RUNNING_MOTORS = 0.1  # (m/s^2)^2 of vibration
RECTIFIED = 0.3  # s^2/m per root second, of a change in the vibration's square: 3 m/s^2 of it can shift a part by 2
NOTICED_S = 1.0  # such a change is clear about this late, and the shift has been in the velocity since
SHEAR = 0.17  # m/s per root metre of climb: each height has its own wind
WINGED_SPEED = 8.0  # m/s forward: more than a tailwind explains
LEAST_ROTOR_DRAG = 0.03  # 1/s: a third of the sleekest multirotor's
WINGED_S = 2.0  # of such flight in all, which no gust lasts
FLYING_SPEED = 1.5  # m/s: faster than a vehicle is carried or rolls about on the ground


def air_drag(state: State, variance: Vector | float) -> Observation:
    to_level_axes = state.body_to_ned.T[:2]
    through_air = state.velocity
    through_air[:2] -= state[Block.WIND]
    airspeed, drag, thrust = to_level_axes.dot(through_air), state[Block.DRAG], state.mean_force[2]
    speed = norm(through_air) + 1e-9
    growth = 1 + speed / BLUFF_SPEED
    by_velocity = -drag[:, None] * (
        growth * to_level_axes + np.outer(airspeed, through_air) * (1 / BLUFF_SPEED / speed)
    )
    airspeed *= growth
    return Observation(
        residual=state.mean_force[:2] - (state[Block.MOUNTING] * thrust - drag * airspeed),
        jacobian={
            Block.VELOCITY: by_velocity,
            Block.ATTITUDE: by_velocity.dot(skew(through_air)),
            Block.WIND: -by_velocity[:, :2],
            Block.DRAG: np.diag(-airspeed),
            Block.MOUNTING: np.eye(2) * thrust,
        },
        variance=variance,
    )


def no_sideslip(state: State, variance: float) -> Observation:
    """A wing points where it goes through the air."""
    through_air, right = state.velocity, state.body_to_ned[:, 1]
    through_air[:2] -= state[Block.WIND]
    return Observation(
        residual=(-right.dot(through_air),),
        jacobian={Block.VELOCITY: right, Block.ATTITUDE: right.dot(skew(through_air)), Block.WIND: -right[:2]},
        variance=variance,
    )


@cache
def _without_heading(layout: Layout) -> Array:
    """In steady flight any heading fits, with a wind to match. So drag may not turn the one that a compass gave."""
    kept = np.ones(layout.size)
    kept[layout.slices[Block.ATTITUDE].stop - 1] = 0.0
    kept[layout.slices[Block.HARD_IRON].start : layout.slices[Block.MAG_GAIN].start] = 0.0
    return np.diag(kept)


class Air(Model):
    PLATFORMS = ("uav",)
    PRIORS: ClassVar = {
        Block.WIND: Prior(3.0, walk=0.15),  # m/s: a breeze that shifts by 1 m/s in a minute
        Block.DRAG: Prior(0.1, walk=0.001),  # 1/s: how its axes differ
        Block.MOUNTING: Prior(0.07, walk=2e-4),  # rad: how much of the thrust each level axis feels
        Block.MOTOR_FIELD: Prior(0.05),  # gauss: the power leads, a hand's breadth away
    }

    def __init__(self, config: Config) -> None:
        self._rotors = InnovationMonitor(
            (FaultMode.DRAG,), config.gate, "m/s^2", axes=2, quietest=1.0, evidence_within=0.0
        )
        self._wing = InnovationMonitor((FaultMode.DRAG,), config.gate, "m/s", quietest=1.0, evidence_within=0.0)
        self.monitors = {"drag": self._rotors, "sideslip": self._wing}
        self._flying = False
        self._shaking = 0.0  # m/s^2 RMS, over the last two seconds
        self._winged_s = 0.0

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        core, state = scene.core, scene.core.state
        scene.load = norm(state.mean_force) / core.gravity * float(shake.variance[ACCEL].sum() > RUNNING_MOTORS)
        # Vibration rectifies: part of it becomes a bias along the thrust, which comes and goes with it.
        shaking = sqrt(shake.variance[ACCEL].mean())
        change = max(abs(shaking - self._shaking) - min(shaking, self._shaking) / 2, 0.0)
        self._shaking += (shaking - self._shaking) * dt / 2
        if change:
            along: dict[Key, Array] = {
                Block.ACCEL_BIAS: IDENTITY[2],
                Block.VELOCITY: -NOTICED_S * state.body_to_ned[:, 2],
            }
            yield Spread(core.layout.matrix(1, along), (RECTIFIED * change * max(shaking, self._shaking)) ** 2 * dt)
        if not core.navigating or not core.heading_known or core.sigma(Block.ATTITUDE) > LINEAR_TURN:
            return
        self._flying = not shake.still and (self._flying or norm(state.motion[1][:2]) > FLYING_SPEED)
        if not self._flying or state.mean_force[2] > -core.gravity / 3:  # it falls, or its thrust is not along z
            return
        yield Inflate(Block.WIND, SHEAR**2 * abs(state.motion[1][2]) * dt)
        forward = float(state.body_to_ned[:, 0].dot(state.motion[1]))
        if self._winged_s > WINGED_S:
            if forward > WINGED_SPEED:
                yield Update(self._wing, no_sideslip(state, SIDESLIP_SIGMA**2 * self._wing.noise[0]))
        elif forward > WINGED_SPEED and state.mean_force[0] > -LEAST_ROTOR_DRAG * forward:
            self._winged_s += dt
        else:
            if self._rotors.excluded and not scene.under_fixes:  # even a poor airspeed is then better than none
                self._rotors.readmit()
            yield from self._feel_drag(core, shake)

    def _feel_drag(self, core: View, shake: Shake) -> Steps:
        if self._rotors.heard_at == -inf:
            # At zero, the wind would have no effect to be learned from.
            yield Redefine(Block.DRAG, (TYPICAL_DRAG,) * 2, {Block.DRAG: np.eye(2)})
            both = core.layout.matrix(1, {Block.DRAG: (1.0, 1.0)})
            yield Spread(both, TYPICAL_DRAG**2)
        noise = max(self._rotors.noise)
        variance = noise * (SIGMA**2 + ALIASED_S * shake.period * shake.variance[ACCEL][:2])
        # A model that fits loosely is a wrong one, whose errors last: it is believed far less than its noise says.
        allowed = _without_heading(core.layout) if core.north is North.COMPASS else None
        yield Update(self._rotors, air_drag(core.state, variance), only=allowed, alike=noise**2)
