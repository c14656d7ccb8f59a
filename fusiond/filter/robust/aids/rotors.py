"""Rotors resist a multirotor's motion through the air, so its accelerometer is also a rough airspeed sensor.

A vehicle that flies fast with no such drag has wings, and is left alone.
"""

from math import inf
from typing import ClassVar

from fusiond.config import Config
from fusiond.filter.aiding.drag import air_drag
from fusiond.filter.phase import North
from fusiond.filter.robust.aid import Aid, Scene
from fusiond.filter.robust.culprit import Culprit
from fusiond.filter.robust.trust import Trust
from fusiond.filter.rotation import norm
from fusiond.filter.state import Block, Prior
from fusiond.filter.vibration import Shake

TYPICAL_DRAG = 0.25  # 1/s
SIGMA = 0.3  # m/s^2 at 10 Hz: gusts and control moments, widened since they last longer than a sample
NOISE_RANGE = (1.0, 10.0)
SHEAR = 0.25  # m/s per root metre of climb: near the ground, each height has its own wind
WINGED_SPEED = 8.0  # m/s forward: more than a tailwind explains
LEAST_ROTOR_DRAG = 0.03  # 1/s: a third of the sleekest multirotor's
WINGED_S = 2.0  # of such flight in all, which no gust lasts
LARGEST_FORWARD_FORCE = 1.0  # m/s^2: more is a propeller pulling on a take-off run
FLYING_SPEED = 2.0  # m/s: faster than a vehicle is carried or rolls about on the ground


class Rotors(Aid):
    PLATFORMS = ("uav",)
    PRIORS: ClassVar = {
        Block.WIND: Prior(3.0, walk=0.1),  # m/s: a breeze that shifts by 1 m/s in two minutes
        Block.DRAG: Prior(0.3, walk=0.001),  # 1/s: small multirotors have 0.1 to 0.6
        Block.MOUNTING: Prior(0.2, walk=2e-4),  # rad: how much of the thrust each level axis feels
    }

    def __init__(self, config: Config) -> None:
        self._trust = Trust((Culprit.DRAG,), config.gate, "m/s^2", NOISE_RANGE, axes=2)
        self.trusts = {"drag": self._trust}
        self._flying = False
        self._winged_s = 0.0

    def tick(self, scene: Scene, shake: Shake, dt: float) -> None:
        core, state = scene.core, scene.core.state
        if not core.navigating or core.north is not North.PROVEN:
            return
        self._flying = not shake.still and (self._flying or norm(state.motion[1][:2]) > FLYING_SPEED)
        if not self._flying or self._winged_s > WINGED_S:
            return
        forward = float(state.body_to_ned[:, 0].dot(state.motion[1]))
        if forward > WINGED_SPEED and state.mean_force[0] > -LEAST_ROTOR_DRAG * forward:
            self._winged_s += dt
        if state.mean_force[0] > LARGEST_FORWARD_FORCE:
            return
        if self._trust.heard_at == -inf:
            state[Block.DRAG] = TYPICAL_DRAG  # at zero, the wind would have no effect to be learned from
        core.loosen(Block.WIND, SHEAR**2 * abs(state.motion[1][2]) * dt)
        self._trust.fuse(core, air_drag(state, [SIGMA**2 * factor for factor in self._trust.noise]))
