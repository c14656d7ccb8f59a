"""The state, reached by name. An estimator chooses its blocks; one that it leaves out reads as zero."""

from collections.abc import Callable, Mapping
from copy import copy
from enum import IntEnum, auto
from functools import cache
from math import inf
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.strapdown import AT_REST, ImuModel, Motion
from fusiond.filter.rotation import NO_ROTATION, ZERO, Array, Vector, triple
from fusiond_drivers.samples import Quaternion, Triple


class Block(IntEnum):
    POSITION = 0  # m
    VELOCITY = auto()  # m/s
    ATTITUDE = auto()  # rad
    GYRO_BIAS = auto()  # rad/s
    ACCEL_BIAS = auto()  # m/s^2
    GYRO_SCALE = auto()  # gain - 1
    GYRO_SKEW = auto()  # what each axis feels of the others: xy, xz, yx, yz, zx and zy
    ACCEL_SCALE = auto()  # gain - 1
    GNSS_ERROR = auto()  # m: the slow part of a fix's error
    GNSS_LATENCY = auto()  # s, beyond the configured one
    GNSS_VELOCITY_LAG = auto()  # s: how much older a fix's velocity is than its position
    LEVER_ARM = auto()  # m, body axes: the antenna's, beyond the configured one
    HARD_IRON = auto()  # gauss, body axes
    SOFT_IRON = auto()  # a symmetric matrix with no trace: xx, yy, xy, xz and yz
    MOTOR_FIELD = auto()  # gauss, body axes, at the load of a hover
    MAG_GAIN = auto()  # gain - 1
    MAGNETIC_FIELD = auto()  # gauss, world axes
    MAG_LATENCY = auto()  # s
    BARO_BIAS = auto()  # m
    WHEEL_SCALE = auto()  # reported over true speed, - 1
    WHEEL_LATENCY = auto()  # s
    MOUNTING = auto()  # rad: pitch and yaw of the vehicle's axes in the body's
    CHASSIS = auto()  # m to the axle that does not slide; rad of slip and of squat for each m/s^2
    ROLL_AXIS = auto()  # m: the IMU's height above it
    SLIP = auto()  # rad: how far the vehicle's path strays from its axis for a while, sideways and down
    WIND = auto()  # m/s, north and east
    DRAG = auto()  # 1/s, forward and right, at low speed
    MAP_ANCHOR = auto()  # m: where one chosen point of the SLAM map lies in the world
    MAP_ROTATION = auto()  # rad: map to world
    MAP_BEND = auto()  # how the map steadily turns about the vertical: rad a metre travelled, and rad a radian turned
    MAP_LOG_SCALE = auto()  # log of the metres in a map unit
    ROTATION = auto()  # rad: a camera's or a source's, beyond the configured one, body axes
    LATENCY = auto()  # s, beyond the configured one
    SCALE = auto()  # gain - 1
    PLACE_ERROR = auto()  # m: the slow part of a position's error
    TAG_OFFSET = auto()  # m: what all ranges read too long
    BEACON_OFFSETS = auto()  # m: and what each beacon's do
    BEACON_ERRORS = auto()  # m: likewise, for as long as the vehicle stays in one place


class Own(NamedTuple):
    """A block that belongs to one named source."""

    block: Block
    owner: str


Key = Block | Own
LEARNED_SHARE = 0.5  # a block is saved once its sigma is under this share of its prior; a warm start has that sigma
MOST_BEACONS = 12  # of one source, heard at once


def own(block: Block, owner: str) -> Key:
    """The built-in camera's blocks need no name."""
    return block if owner == "vslam" else Own(block, owner)


def kind_of(key: Key) -> Block:
    return key.block if isinstance(key, Own) else key


SIZES = dict.fromkeys(Block, 3) | {
    Block.GYRO_SKEW: 6,
    Block.SOFT_IRON: 5,
    **dict.fromkeys((Block.MOUNTING, Block.MAP_BEND, Block.SLIP, Block.WIND, Block.DRAG), 2),
    **dict.fromkeys(
        (Block.GNSS_LATENCY, Block.GNSS_VELOCITY_LAG, Block.MAG_GAIN, Block.MAG_LATENCY, Block.BARO_BIAS), 1
    ),
    **dict.fromkeys((Block.WHEEL_SCALE, Block.WHEEL_LATENCY, Block.ROLL_AXIS, Block.MAP_LOG_SCALE, Block.LATENCY), 1),
    **dict.fromkeys((Block.SCALE, Block.TAG_OFFSET), 1),
    **dict.fromkeys((Block.BEACON_OFFSETS, Block.BEACON_ERRORS), MOST_BEACONS),
}

# Every estimator has these, and has them first.
POSITION, VELOCITY, ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 9)
NAVIGATION = slice(0, 9)
_IMU_BLOCKS = (Block.GYRO_BIAS, Block.ACCEL_BIAS, Block.GYRO_SCALE, Block.ACCEL_SCALE, Block.GYRO_SKEW)
_ABSENT = slice(0)
LINEAR_TURN = 0.3  # rad: one Jacobian stands for attitudes this far apart, and so one filter for two such headings


class Prior(NamedTuple):
    """How a block starts and wanders, in the block's own unit."""

    sigma: float | tuple[float, ...]
    walk: float | tuple[float, ...] = 0.0  # per root second
    time_constant: float = inf  # s

    @classmethod
    def gauss_markov(cls, sigma: tuple[float, ...], time_constant: float) -> "Prior":
        return cls(sigma, tuple(each * (2 / time_constant) ** 0.5 for each in sigma), time_constant)


class Layout:
    """Where each block lies in the error vector."""

    def __init__(self, priors: Mapping[Key, Prior], with_past: bool = False) -> None:
        """`with_past` adds a copy of every state, which a smoother sets and nothing propagates."""
        self.priors = dict(sorted(priors.items(), key=lambda item: kind_of(item[0])))
        self.slices: dict[Key, slice] = {}
        self.size = 0
        for key in self.priors:
            self.slices[key] = slice(self.size, self.size + SIZES[kind_of(key)])
            self.size = self.slices[key].stop
        self.present, self.size = slice(0, self.size), self.size * (1 + with_past)
        self.every = {block: [key for key in self.priors if kind_of(key) is block] for block in Block}
        self.variance, self.walk_variance = np.zeros((2, self.size))
        for block, prior in self.priors.items():
            self.variance[self.slices[block]] = np.square(prior.sigma)
            self.walk_variance[self.slices[block]] = np.square(prior.walk)
        self.decaying = [
            (self.slices[block], prior.time_constant)
            for block, prior in self.priors.items()
            if prior.time_constant < inf
        ]
        self.inertial = slice(
            0, max(where.stop for block, where in self.slices.items() if kind_of(block) <= Block.ACCEL_SCALE)
        )
        _layouts[id(self)] = self

    def __reduce__(self) -> tuple[Callable[[int], "Layout"], tuple[int]]:
        """A snapshot of a filter shares its layout."""
        return _layout, (id(self),)

    def matrix(self, rows: int, blocks: Mapping[Key, "Array | Vector"]) -> Array:
        """A Jacobian from its blocks. That of a scalar state is given as a flat column."""
        dense = np.zeros((rows, self.size))
        for block, values in blocks.items():
            if where := self.slices.get(block):
                dense[:, where.start if where.stop - where.start == 1 else where] = values
        return dense


_layouts: WeakValueDictionary[int, Layout] = WeakValueDictionary()


def _layout(identity: int) -> Layout:
    return _layouts[identity]


@cache
def holding(layout: Layout, *keys: Key) -> Array:
    """The projection for an update that may correct every state but these."""
    kept = np.ones(layout.size)
    for key in keys:
        kept[layout.slices[key]] = 0.0
    return np.diag(kept)


class State:
    def __init__(self, layout: Layout, t: float) -> None:
        self.layout = layout
        self.t = t
        self.motion: Motion = AT_REST
        self.maps_to_ned = dict.fromkeys(layout.every[Block.MAP_ROTATION], NO_ROTATION)
        self.values = np.zeros(layout.size)  # of the blocks that simply add; the others' places are unused
        # What the IMU has lately felt, for the models that need it. These are inputs, not estimates.
        self.rate: Triple = ZERO  # body axes, the newest sample
        self.mean_rate: Triple = ZERO  # body axes, over the last covariance step
        self.mean_force: Triple = ZERO
        self.acceleration: Triple = ZERO  # world axes, over the same step
        self._matrix: tuple[Quaternion, Array] = (NO_ROTATION, rotation.IDENTITY)

    def copy(self) -> "State":
        twin = copy(self)
        twin.values, twin.maps_to_ned = self.values.copy(), self.maps_to_ned.copy()
        return twin

    def __getitem__(self, block: Key) -> Array:
        where = self.layout.slices.get(block)
        return self.values[where] if where else np.zeros(SIZES[kind_of(block)])

    def __setitem__(self, block: Key, value: Vector | float) -> None:
        self.values[self.layout.slices[block]] = value

    def scalar(self, block: Key) -> float:
        where = self.layout.slices.get(block)
        return float(self.values.item(where.start)) if where else 0.0

    @property
    def attitude(self) -> Quaternion:
        return self.motion[0]

    @property
    def velocity(self) -> Array:
        return np.array(self.motion[1])

    @property
    def position(self) -> Array:
        return np.array(self.motion[2])

    @property
    def body_to_ned(self) -> Array:
        attitude = self.motion[0]
        if self._matrix[0] is not attitude:
            self._matrix = attitude, rotation.to_matrix(attitude)
        return self._matrix[1]

    def imu_model(self) -> ImuModel:
        values, slices = self.values[: self.layout.inertial.stop].tolist(), self.layout.slices
        gyro_bias, accel_bias, gyro, accel, skew = (values[slices.get(block, _ABSENT)] for block in _IMU_BLOCKS)
        (x, y, z), (u, v, w) = gyro or ZERO, accel or ZERO
        return ImuModel(triple(gyro_bias), (x + 1, y + 1, z + 1), triple(accel_bias), (u + 1, v + 1, w + 1), skew)

    def correct(self, error: Array) -> None:
        attitude, (vn, ve, vd), (north, east, down) = self.motion
        dn, de, dd, dvn, dve, dvd, *turn = error[NAVIGATION].tolist()
        self.motion = (
            rotation.turned(attitude, turn),
            (vn + dvn, ve + dve, vd + dvd),
            (north + dn, east + de, down + dd),
        )
        self.values += error
        for key, to_ned in self.maps_to_ned.items():
            self.maps_to_ned[key] = rotation.turned(to_ned, error[self.layout.slices[key]])

    def minus(self, other: "State") -> Array:
        """The error that corrects `other` into this state."""
        error = self.values - other.values
        error[POSITION] = self.position - other.position
        error[VELOCITY] = self.velocity - other.velocity
        error[ATTITUDE] = rotation.difference(self.attitude, other.attitude)
        for key, to_ned in self.maps_to_ned.items():
            error[self.layout.slices[key]] = rotation.difference(to_ned, other.maps_to_ned[key])
        return error
