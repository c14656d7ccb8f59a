"""All that a model can ask of a filter. It yields these, and touches nothing itself.

A reset is a linear map of the error state with noise added, `x = F x + w`, so a smoother can run it backwards.
"""

from collections.abc import Iterator, Mapping
from math import cos, sin
from typing import NamedTuple

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.core import Core, Notice, Step
from fusiond.filter.kernel.phase import Phase
from fusiond.filter.kernel.state import ATTITUDE, POSITION, SIZES, VELOCITY, Block, Key, kind_of
from fusiond.filter.kernel.update import Innovation, Observation
from fusiond.filter.rotation import IDENTITY, ZERO, Array, Vector, cross, triple
from fusiond_drivers.samples import Quaternion, Triple

Steps = Iterator[Step]


class Fuse(NamedTuple):
    """An update that no monitor judges."""

    observation: Observation

    def apply(self, core: Core) -> None:
        core.fuse(self.observation)


class Correct(NamedTuple):
    """An update whose innovation the model has judged itself. `only` projects it onto what it may correct."""

    innovation: Innovation
    only: Array | None = None

    def apply(self, core: Core) -> None:
        core.apply(self.innovation, only=self.only)


class Lock(NamedTuple):
    """From now on, every update is projected onto these states, or with None, onto all."""

    unlocked: Array | None

    def apply(self, core: Core) -> None:
        core.unlocked = self.unlocked


class TurnAlong(NamedTuple):
    """Whether a block would hide a wrong heading by turning with it, which every update must then respect."""

    block: Key
    does: bool

    def apply(self, core: Core) -> None:
        core.turning_along.pop(self.block, None)
        core.turning_along |= dict.fromkeys([self.block] * self.does)


class Reset(NamedTuple):
    """Forgets all that was known of a block."""

    block: Key
    value: Vector | float
    sigma: Vector | float

    def apply(self, core: Core) -> None:
        core.propagate()
        state, where = core.state, core.layout.slices[self.block]
        attitude, velocity, position = state.motion
        if self.block is Block.VELOCITY:
            state.motion = attitude, triple(np.zeros(3) + self.value), position
        elif self.block is Block.POSITION:
            state.motion = attitude, velocity, triple(np.zeros(3) + self.value)
        state[self.block] = self.value
        core.covariance[where] = core.covariance[:, where] = 0
        Inflate(self.block, np.square(self.sigma)).apply(core)
        core.adopt(state, core.covariance)


class Inflate(NamedTuple):
    """Independent noise on each axis of a block."""

    block: Key
    variance: Vector | float

    def apply(self, core: Core) -> None:
        where, stride = core.layout.slices[self.block], core.layout.size + 1
        core.covariance.ravel()[where.start * stride : where.stop * stride : stride] += self.variance


class Spread(NamedTuple):
    """Noise that states share: one independent source for each row of `along`."""

    along: Array
    variance: float

    def apply(self, core: Core) -> None:
        core.covariance += self.variance * self.along.T.dot(self.along)


class Walk(NamedTuple):
    """From now on, a block gains this much variance a second."""

    block: Key
    variance: float

    def apply(self, core: Core) -> None:
        core.walk_variance[core.layout.slices[self.block]] = self.variance


class Fade(NamedTuple):
    """One Gauss-Markov step of a block whose statistics change."""

    block: Key
    kept: Array
    variance: Vector

    def apply(self, core: Core) -> None:
        where = core.layout.slices[self.block]
        core.state.values[where] *= self.kept
        core.covariance[where] *= self.kept[:, None]
        core.covariance[:, where] *= self.kept
        Inflate(self.block, self.variance).apply(core)


class Redefine(NamedTuple):
    """Replaces a block by a function of the state."""

    block: Key
    value: Vector
    jacobian: Mapping[Key, Array | Vector]

    def apply(self, core: Core) -> None:
        where, rows = core.layout.slices[self.block], core.layout.matrix(SIZES[kind_of(self.block)], self.jacobian)
        core.covariance[where] = rows.dot(core.covariance)
        core.covariance[:, where] = core.covariance.dot(rows.T)
        core.state[self.block] = self.value


class TurnMap(NamedTuple):
    """Likewise, for the rotation of a camera's map."""

    block: Key
    map_to_ned: Quaternion
    jacobian: Mapping[Key, Array | Vector]

    def apply(self, core: Core) -> None:
        core.state.maps_to_ned[self.block] = self.map_to_ned
        Redefine(self.block, ZERO, self.jacobian).apply(core)


class Shift(NamedTuple):
    """Moves the vehicle with all that is pinned to its position, and adds doubt about where they are together."""

    step: Vector
    sigma: Vector | float

    def apply(self, core: Core) -> None:
        core.propagate()
        pinned = dict.fromkeys([Block.POSITION, *core.layout.every[Block.MAP_ANCHOR]], IDENTITY)
        along = core.layout.matrix(3, {**pinned, Block.BARO_BIAS: (0, 0, 1)})
        core.correct(np.dot(self.step, along))
        core.adopt(core.state, core.covariance + (along.T * np.square(self.sigma)).dot(along))


class Turn(NamedTuple):
    """Turns the vehicle about the vertical, with its map and perhaps its velocity, and adds doubt about the heading."""

    angle: float
    sigma: float
    with_velocity: bool = True

    def apply(self, core: Core) -> None:
        core.propagate()
        state, slices, angle = core.state, core.layout.slices, self.angle
        c, s = cos(angle), sin(angle)
        yaw = np.array(((c, -s, 0), (s, c, 0), (0, 0, 1)))
        change = np.eye(core.layout.size)
        change[VELOCITY, VELOCITY], change[ATTITUDE, ATTITUDE] = yaw if self.with_velocity else IDENTITY, yaw
        every = core.layout.every
        for block in (*every[Block.MAP_ANCHOR], *every[Block.MAP_ROTATION], *every[Block.MAGNETIC_FIELD]):
            change[slices[block], slices[block]] = yaw
        anchors = {block: yaw.dot(state[block] - state.position) for block in every[Block.MAP_ANCHOR]}
        state.values = change.dot(state.values)
        for block, anchor in anchors.items():
            state[block] = state.position + anchor
            change[slices[block], POSITION] = IDENTITY - yaw
        state.maps_to_ned = {block: rotation.turned(each, (0, 0, angle)) for block, each in state.maps_to_ned.items()}
        arm = state.body_to_ned.dot(core.antenna) * core.placed
        position = triple(state.position + arm - yaw.dot(arm))
        state.motion = (
            rotation.turned(state.attitude, (0, 0, angle)),
            triple(change[VELOCITY, VELOCITY].dot(state.velocity)),
            position,
        )
        state.acceleration = triple(yaw.dot(state.acceleration))
        core.turned += angle
        down = (0.0, 0.0, 1.0)
        along = core.layout.matrix(1, {
            Block.POSITION: cross(yaw.dot(arm), down),
            Block.ATTITUDE: down,
            Block.VELOCITY: cross(down, state.velocity * self.with_velocity),
            **dict.fromkeys(state.maps_to_ned, down),
            **{block: cross(down, anchor) for block, anchor in anchors.items()},
            Block.MAGNETIC_FIELD: cross(down, state[Block.MAGNETIC_FIELD]),
        })  # fmt: skip
        core.adopt(state, change.dot(core.covariance).dot(change.T) + self.sigma**2 * along.T.dot(along))


class Enter(NamedTuple):
    """A new phase. The position goes on from where it was last known."""

    phase: Phase

    def apply(self, core: Core) -> None:
        if core.phase is Phase.NAVIGATING:
            core.parked_position, core.parked_sigma = core.state.motion[2], core.sigma(Block.POSITION)
        elif core.phase is Phase.HEIGHT:
            core.parked_position = *core.parked_position[:2], core.state.motion[2][2]
        core.phase = self.phase
        if self.phase is not Phase.ATTITUDE:
            Reset(Block.POSITION, core.parked_position, core.parked_sigma).apply(core)


class TieToGlobe(NamedTuple):
    lat: float
    lon: float
    alt: float
    position: Triple

    def apply(self, core: Core) -> None:
        core.tie_to_globe(*self)


class TieToSite(NamedTuple):
    """`antenna` is the point whose place is measured."""

    antenna: Triple

    def apply(self, core: Core) -> None:
        core.placed, core.antenna = True, self.antenna


class Announce(NamedTuple):
    """Tells subscribers of a step in the estimate."""

    quantity: str
    step: Vector
    reason: str

    def apply(self, core: Core) -> None:
        core.resets.append(Notice(self.quantity, [float(value) for value in self.step], self.reason))
