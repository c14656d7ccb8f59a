"""Air resists a flying vehicle's sideways motion, so its accelerometer is also a rough airspeed sensor.

A multirotor's rotors do so on both level axes, and a wing's fuselage on the lateral one. Each axis learns its own
coefficient and noise, so an axis on which the model fails carries no weight.
"""

import numpy as np

from fusiond.config import Config
from fusiond.filter.core import Core
from fusiond.filter.rotation import Vector, skew
from fusiond.filter.state import Block, Prior, State
from fusiond.filter.trust import Trust
from fusiond.filter.update import Observation

PRIORS = {
    Block.WIND: Prior(3.0, walk=0.1),  # m/s: a breeze that shifts by 1 m/s in two minutes
    Block.DRAG: Prior(0.3, walk=0.001),  # 1/s: small multirotors have 0.1 to 0.6
    Block.MOUNTING: Prior(0.2, walk=2e-4),  # rad: how much of the thrust each level axis feels
}
SIGMA = 0.5  # m/s^2 at 10 Hz: gusts and control moments, widened since they last longer than a sample
NOISE_RANGE = (1.0, 10.0)
FLYING_SPEED = 2.0  # m/s: faster than a vehicle is carried or rolls about on the ground


def air_drag(state: State, variance: Vector | float) -> Observation:
    to_level_axes = state.body_to_ned.T[:2]
    through_air = state.velocity
    through_air[:2] -= state[Block.WIND]
    airspeed, drag, thrust = to_level_axes.dot(through_air), state[Block.DRAG], state.mean_force[2]
    by_velocity = -drag[:, None] * to_level_axes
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


class Drag:
    def __init__(self, config: Config) -> None:
        self.trust = Trust(config.gate, "m/s^2", NOISE_RANGE, axes=2)
        self._flying = False

    def fuse(self, core: Core, still: bool) -> None:
        self._flying = not still and (self._flying or np.hypot(*core.state.motion[1][:2]) > FLYING_SPEED)
        if self._flying:
            self.trust.fuse(core, air_drag(core.state, [SIGMA**2 * factor for factor in self.trust.noise]))
