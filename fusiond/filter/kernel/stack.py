"""The states, covariances and weights of all hypotheses. Whoever needs a state adds it, so none is carried unused."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fusiond.filter import earth, rotation
from fusiond.filter.earth import TangentPlane
from fusiond.filter.kernel import batch
from fusiond.filter.kernel.batch import DOWN
from fusiond.filter.kernel.estimate import Frame, Phase
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.rotation import IDENTITY, ZERO, Array, Vector, triple

ALL = slice(None)
LEARNED_SHARE = 0.5  # a state is saved once its sigma is under this share of its prior; a warm start has that sigma
LINEAR_TURN = 0.3  # rad: one Jacobian stands for attitudes this far apart, and so one filter for two such headings
_ABOUT_DOWN = batch.skew(DOWN).T  # a row vector times this is its change for each radian of heading


class Kind(Enum):
    """How a state changes when the whole estimate is turned about the vertical."""

    INVARIANT = auto()
    POINT = auto()  # a place in the world
    VECTOR = auto()  # in the world's axes
    ROTATION = auto()  # into the world's axes; its error is a small rotation in them
    MOUNTING = auto()  # a rotation vector in the body's axes
    LEVER_ARM = auto()  # in the body's axes, and free to hide a wrong heading by turning against it


@dataclass(frozen=True, eq=False)
class Variable:
    """A few states with one name."""

    name: str
    where: slice
    kind: Kind = Kind.INVARIANT

    @property
    def size(self) -> int:
        return int(self.where.stop - self.where.start)


POSITION = Variable("position", slice(0, 3))  # m
VELOCITY = Variable("velocity", slice(3, 6), Kind.VECTOR)  # m/s
ATTITUDE = Variable("attitude", slice(6, 9), Kind.ROTATION)  # rad
HEADING = ATTITUDE.where.stop - 1
NAVIGATION = slice(0, ATTITUDE.where.stop)

Sigma = float | Vector
Jacobian = Mapping[Variable, Array | float]  # each part broadcasts to (hypotheses, rows, states)


class Stack:
    def __init__(self, t: float, body_to_ned: Array, calibration: Mapping[str, Sequence[float]]) -> None:
        """One hypothesis, which is sure of everything until it is told otherwise."""
        self.t, self._calibration = t, calibration
        self.variables = {each.name: each for each in (POSITION, VELOCITY, ATTITUDE)}
        self.layout: Mapping[str, Variable] = {}  # where variables must lie, for another stack's events to apply
        size = NAVIGATION.stop
        self.values, self.covariance = np.zeros((1, size)), np.zeros((1, size, size))
        self.rotations = {ATTITUDE: body_to_ned[None].copy()}
        self.log_weights = np.zeros(1)
        self.prior_variance, self.walk_variance = np.zeros((2, size))
        self.integrals: list[tuple[Variable, Variable]] = []  # each with its rate
        # What must move with a variable, such as the position, for the sensors that measure against it to see no change.
        self.followers: dict[Variable, dict[Variable, Array]] = {
            each: {each: IDENTITY} for each in (POSITION, VELOCITY)
        }
        # What the IMU felt over the last tick: in the body's axes, and for each hypothesis in the world's.
        self.mean_rate, self.mean_force, self.acceleration = np.zeros(3), np.zeros(3), np.zeros((1, 3))
        # These hold for all hypotheses, since they depend only on which sensors have spoken.
        self.phase = Phase.ATTITUDE
        self.oriented = False  # whether the hypotheses' north is true north, and not where the body first pointed
        self.placed = False  # whether the position is tied to the globe, or to a site
        self.height_placed = False  # and whether its height is too
        self.parked, self.parked_sigma = ZERO, 0.0  # where it last navigated, and how far from there it may be
        self.rotating_earth = True
        self.latency: Variable | None = None  # of the sensor that tied it, which passes for a shift along the track
        self.plane: TangentPlane | None = None
        self.gravity = earth.STANDARD_GRAVITY

    def __len__(self) -> int:
        return len(self.log_weights)

    def __getitem__(self, variable: Variable) -> Array:
        return self.values[:, variable.where]

    @property
    def attitude(self) -> Array:
        return self.rotations[ATTITUDE]

    @property
    def leader(self) -> int:
        return int(self.log_weights.argmax())

    @property
    def navigating(self) -> bool:
        return self.phase is Phase.NAVIGATING

    @property
    def diagonal(self) -> Array:
        """A view of the variances, which can be written to."""
        return self.covariance.reshape(len(self), -1)[:, :: self.values.shape[1] + 1]

    @property
    def frame(self) -> Frame:
        return Frame(self.phase, self.parked, self.parked_sigma, self.placed, self.plane, self.gravity)

    def motion(self, index: int) -> Motion:
        return rotation.from_matrix(self.attitude[index]), triple(self[VELOCITY][index]), triple(self[POSITION][index])

    def variance(self, variable: Variable) -> Array:
        return self.diagonal[:, variable.where]

    def add(
        self, name: str, sigma: Sequence[float], walk: Sigma = 0.0, value: Sigma = 0.0, kind: Kind = Kind.INVARIANT
    ) -> Variable:
        """Independent of all else. `walk` is per root second. A name that exists is shared, as the wind is."""
        if name in self.variables:
            return self.variables[name]
        start, count = self.values.shape[1], len(sigma)
        variable = self.variables[name] = self.layout.get(name) or Variable(name, slice(start, start + count), kind)
        more = 0, max(variable.where.stop - start, 0)
        self.values = np.pad(self.values, ((0, 0), more))
        self.covariance = np.pad(self.covariance, ((0, 0), more, more))
        self.prior_variance, self.walk_variance = np.pad(self.prior_variance, more), np.pad(self.walk_variance, more)
        self.prior_variance[variable.where], self.walk_variance[variable.where] = np.square(sigma), np.square(walk)
        if kind is Kind.ROTATION:
            self.rotations[variable] = np.tile(IDENTITY, (len(self), 1, 1))
        if len(saved := self._calibration.get(name, ())) == count:
            self.reset(variable, saved, np.multiply(sigma, LEARNED_SHARE))
        else:
            self.reset(variable, value, sigma)
        return variable

    def take(self, indices: list[int]) -> None:
        """Keeps these hypotheses, in this order. One that is named twice is copied."""
        self.values, self.covariance = self.values.take(indices, 0), self.covariance.take(indices, 0)
        self.log_weights, self.acceleration = self.log_weights[indices], self.acceleration[indices]
        self.rotations = {variable: matrices[indices] for variable, matrices in self.rotations.items()}

    def dense(self, rows: int, jacobian: Jacobian) -> Array:
        matrix = np.zeros((len(self), rows, self.values.shape[1]))
        for variable, part in jacobian.items():
            matrix[:, :, variable.where] = part
        return matrix

    # Changes that are not measurements

    def fade(self, variable: Variable, kept: Sigma, fresh_variance: Sigma, which: slice = ALL) -> None:
        """One step of a Gauss-Markov process."""
        where, share = variable.where, np.atleast_1d(kept)
        self.values[which, where] *= share
        self.covariance[which, where] *= share[:, None]
        self.covariance[which, :, where] *= share
        self.diagonal[which, where] += fresh_variance

    def reset(self, variable: Variable, value: Sigma, sigma: Sigma) -> None:
        self.fade(variable, 0.0, np.square(sigma))
        self.values[:, variable.where] = value

    def transform(self, variable: Variable, jacobian: Jacobian) -> None:
        """The variable's error becomes this function of all errors. The caller sets its value."""
        parts, where = [(each.where, np.asarray(part)) for each, part in jacobian.items()], variable.where
        rows = np.sum([part @ self.covariance[:, columns] for columns, part in parts], 0)
        rows[:, :, where] = sum(rows[:, :, columns] @ batch.transposed(part) for columns, part in parts)
        self.covariance[:, where], self.covariance[:, :, where] = rows, batch.transposed(rows)

    def accumulate(self, total: Variable, part: Variable, gain: Array, which: slice = ALL) -> None:
        """Adds `gain` times one variable to another, exactly."""
        self.values[which, total.where] += self.values[which, part.where] @ gain.T
        rows = self.covariance[which, total.where] + gain @ self.covariance[which, part.where]
        rows[:, :, total.where] += rows[:, :, part.where] @ gain.T
        self.covariance[which, total.where], self.covariance[which, :, total.where] = rows, batch.transposed(rows)

    def along_position(self) -> Array:
        """How all states change when the vehicle is moved along each axis, with all that was placed from it."""
        along = np.zeros((3, self.values.shape[1]))
        for follower, gain in self.followers[POSITION].items():
            along[:, follower.where] = gain.T
        return along

    def shift(self, step: Array, sigma: Sigma) -> None:
        along = self.along_position()
        self.values += step @ along
        for first, gain in self.followers[POSITION].items():
            for second, other in self.followers[POSITION].items():
                self.covariance[:, first.where, second.where] += gain * np.square(sigma) @ other.T

    def heading_change(self, values: Array) -> Array:
        """How these states change for each radian by which the whole estimate turns, apart from the rotations."""
        change = np.zeros_like(values)
        for each in self._of_kind(Kind.VECTOR, Kind.POINT, Kind.LEVER_ARM):
            own = values[:, each.where]
            if each.kind is Kind.LEVER_ARM:
                change[:, each.where] = batch.times(batch.skew(own), self.attitude[:, 2])
            else:
                own = own - values[:, POSITION.where] if each.kind is Kind.POINT else own
                change[:, each.where] = own @ _ABOUT_DOWN[: each.size, : each.size]
        return change

    def along_heading(self) -> Array:
        """Likewise for each hypothesis, with its rotations."""
        along = self.heading_change(self.values)
        for each in self.rotations:
            along[:, each.where] = DOWN
        return along

    def turn(self, angles: Array, sigma: float) -> None:
        """Turns each whole estimate about the vertical through the vehicle, by an angle with this sigma."""
        turns, size = batch.from_rotvec(angles[:, None] * DOWN), self.values.shape[1]
        matrix = np.tile(np.eye(size), (len(self), 1, 1))
        for each in (POSITION, *self._of_kind(Kind.VECTOR, Kind.POINT, Kind.ROTATION)):
            matrix[:, each.where, each.where] = turns[:, : each.size, : each.size]
        pivot = self[POSITION] - batch.times(turns, self[POSITION])
        self.values, self.acceleration = batch.times(matrix, self.values), batch.times(turns, self.acceleration)
        for each in (POSITION, *self._of_kind(Kind.POINT)):
            self.values[:, each.where] += pivot
        self.rotations = {each: turns @ matrices for each, matrices in self.rotations.items()}
        along = self.along_heading()
        self.covariance = matrix @ self.covariance @ batch.transposed(matrix)
        self.covariance += along[:, :, None] * along[:, None] * sigma**2

    def correct(self, errors: Array) -> None:
        self.values += errors
        for variable, matrices in self.rotations.items():
            self.rotations[variable] = batch.from_rotvec(errors[:, variable.where]) @ matrices
            self.values[:, variable.where] = 0.0

    def follow_correction(self, errors: Array) -> None:
        """A map's rotation and a sensor's mounting are seen only together, which must stay so at the corrected estimate."""
        for each in self._of_kind(Kind.ROTATION, Kind.MOUNTING):
            if each.kind is Kind.MOUNTING:
                self.transform(each, {each: batch.from_rotvec(errors[:, each.where] / -2)})
            elif each is not ATTITUDE:
                turn = batch.from_rotvec(errors[:, ATTITUDE.where])
                self.transform(each, {each: turn, ATTITUDE: IDENTITY - turn})

    def symmetrise(self) -> None:
        """Rounding wears the symmetry away."""
        self.covariance += batch.transposed(self.covariance)
        self.covariance /= 2

    def use_plane(self, plane: TangentPlane) -> None:
        self.plane, self.gravity = plane, earth.gravity(plane.lat, plane.alt)

    def _of_kind(self, *kinds: Kind) -> Iterable[Variable]:
        return (each for each in self.variables.values() if each.kind in kinds)
