"""What a first pass finds of a run's start, so that the second is linearised about the truth from its first sample."""

from dataclasses import dataclass, field
from math import atan2, inf

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.alignment.heading import Offer
from fusiond.filter.earth import TangentPlane
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LINEAR_TURN, Block, Key, kind_of
from fusiond.filter.kernel.steps import Reset, Shift, Steps, TieToGlobe, TieToSite, TurnAlong
from fusiond.filter.models.gnss.measurement import UNKNOWN_POSITION_SIGMA
from fusiond.filter.models.gravity import start_navigating
from fusiond.filter.models.wheel import Wheel
from fusiond.filter.rotation import ZERO, Array, norm
from fusiond_drivers.samples import Quaternion, Triple

BRIDGED_S = 10.0  # the IMU alone can reach this far back from the first aid, and ahead from the heading's alignment
SETTLED_S = 40.0  # after the alignment: the calibration is then near enough to linearise about
ACCELERATION = 2.0  # m/s^2: what the velocity may have done meanwhile
WARM_SHARE = 0.7  # of a block's prior: wide, since the same data is about to be used again
CALIBRATION = (
    Block.GYRO_BIAS, Block.ACCEL_BIAS, Block.GNSS_LATENCY, Block.GNSS_VELOCITY_LAG, Block.WHEEL_SCALE, Block.MOUNTING,
    Block.ROTATION, Block.LATENCY,
)  # fmt: skip


@dataclass
class Seed:
    start: float
    turn: float | None = None  # rad: from the levelled attitude to the true one
    learned: dict[Key, Array] = field(default_factory=dict)
    lever_arm: Array | None = None
    body_to_vehicle: Array | None = None
    wheel_gain: float = 1.0
    velocity: tuple[Triple, float] | None = None  # with its sigma
    position: tuple[Triple, float] | None = None
    plane: TangentPlane | None = None
    antenna: Triple = ZERO

    def plant(self, navigator: Navigator) -> Steps:
        core, scene = navigator.core, navigator.scene
        if self.turn is not None:
            yield Offer(North.ALIGNED, self.turn, LINEAR_TURN / 2)
            scene.searched, scene.body_to_vehicle = True, self.body_to_vehicle
            for key, value in self.learned.items():
                yield Reset(key, value, np.multiply(core.layout.priors[key].sigma, WARM_SHARE))
            for model in navigator.models:
                if isinstance(model, Wheel):
                    model.gain.value = self.wheel_gain
        if self.lever_arm is not None:
            yield Reset(Block.LEVER_ARM, self.lever_arm, np.abs(self.lever_arm) / 2 + 0.05)
            yield TurnAlong(Block.LEVER_ARM, True)
            scene.arm_free = True
        if self.velocity and (self.turn is not None or norm(self.velocity[0]) < self.velocity[1]):
            yield from start_navigating(core, *self.velocity)
            if self.position:
                yield Shift(*self.position)
                yield TieToSite(self.antenna)
                if plane := self.plane:
                    yield TieToGlobe(plane.lat, plane.lon, plane.alt, plane.position)


def _heading_between(a: Quaternion, b: Quaternion) -> float:
    w, _, _, z = rotation.multiply(a, rotation.inverse(b))
    return 2 * atan2(z, w)


class SeedFinder:
    """Follows the first pass of one filter, from its start."""

    def __init__(self, t: float, levelled: Quaternion) -> None:
        self.seed, self._levelled = Seed(t), levelled
        self._t, self._aligned_at, self._moving_at = t, inf, inf
        self._first_turn: float | None = None
        self._down, self._removed = np.zeros(3), 0.0  # summed over time: down in body axes, and the bias about it

    @property
    def done(self) -> bool:
        return self._t > self._aligned_at + SETTLED_S

    def follow(self, navigator: Navigator, t: float, attitude: Quaternion, odometry: Quaternion) -> None:
        """`attitude` is the body's as published, and `odometry` the one that has followed only the gyro."""
        core, state, seed = navigator.core, navigator.core.state, self.seed
        turn, dt, self._t = _heading_between(attitude, odometry), t - self._t, t
        if self._first_turn is None:  # a compass may have turned the published one already
            self._first_turn = (
                _heading_between(self._levelled, odometry) + float(state.body_to_ned[2].dot(state.rate)) * dt
            )
        self._down += state.body_to_ned[2] * dt
        self._removed += float(state.body_to_ned[2].dot(state[Block.GYRO_BIAS])) * dt
        self._aligned_at = min(self._aligned_at, t) if core.north is North.ALIGNED else inf
        if self._aligned_at <= t < self._aligned_at + BRIDGED_S:
            drift = float(self._down.dot(state[Block.GYRO_BIAS])) - self._removed
            seed.turn = rotation.wrap(turn - self._first_turn + drift)
        if self._aligned_at <= t and not navigator.exclusions:
            self._note_calibration(navigator)
        self._note_motion(navigator, t)

    def _note_calibration(self, navigator: Navigator) -> None:
        state, seed = navigator.core.state, self.seed
        seed.learned = {key: state[key].copy() for key in state.layout.priors if kind_of(key) in CALIBRATION}
        seed.lever_arm = state[Block.LEVER_ARM].copy() if navigator.scene.arm_free else None
        seed.body_to_vehicle = navigator.scene.body_to_vehicle
        seed.wheel_gain = next((model.gain.value for model in navigator.models if isinstance(model, Wheel)), 1.0)

    def _note_motion(self, navigator: Navigator, t: float) -> None:
        core, seed, wait = navigator.core, self.seed, t - self.seed.start
        _, velocity, position = core.state.motion
        if core.navigating and wait < BRIDGED_S:
            own = (
                (velocity if core.placed else ZERO),
                3 * core.sigma(Block.VELOCITY) + ACCELERATION * wait + norm(velocity) * (not core.placed),
            )
            seed.velocity = min(seed.velocity or own, own, key=lambda each: each[1])
        if core.placed and seed.velocity and not seed.position:
            travel = (norm(seed.velocity[0]) + seed.velocity[1]) * wait
            near = position, 3 * core.sigma(Block.POSITION) + travel
            seed.position = near if wait < BRIDGED_S else (ZERO, UNKNOWN_POSITION_SIGMA + norm(position))
            seed.plane, seed.antenna = core.plane, core.antenna
