"""The error-state Kalman filter that every estimator is built on."""

from collections.abc import Iterable
from math import exp, hypot, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from fusiond.filter import earth, rotation
from fusiond.filter.earth import TangentPlane
from fusiond.filter.kernel import propagation, strapdown
from fusiond.filter.kernel.phase import North, Phase
from fusiond.filter.kernel.state import ATTITUDE, NAVIGATION, POSITION, VELOCITY, Block, Key, Layout, State
from fusiond.filter.kernel.update import Innovation, Observation, stack
from fusiond.filter.rotation import ZERO, Array, cross
from fusiond_drivers.samples import Quaternion, Triple

STALE_COVARIANCE_S = 0.085  # errors change little in this time, so nearby updates share one propagation
SAME_STEP_S = 0.015  # even a model that wants it fresh takes one this old: a shorter step's mean force is all noise
PLANE_RADIUS_M = 200.0  # within it, the globe's curvature distorts a position by under a centimetre
ROUNDING = 1e-12  # of the largest eigenvalue: how far below zero the least of a sound covariance can lie
YAW = ATTITUDE.stop - 1
FAILURES = (ArithmeticError, ValueError, np.linalg.LinAlgError)  # what a filter that has diverged raises


class Diverged(ArithmeticError):
    """The estimate is beyond what updates can mend, and the filter must start again. The text says why."""


class Notice(NamedTuple):
    """A step in the estimate that is not motion."""

    quantity: str
    step: list[float]
    reason: str


class Step(Protocol):
    def apply(self, core: "Core") -> None: ...


class View(Protocol):
    """What a model may see of a filter. Its covariance is brought up to date as it is read."""

    @property
    def layout(self) -> Layout: ...
    @property
    def state(self) -> State: ...
    @property
    def imu_model(self) -> strapdown.ImuModel: ...
    @property
    def gravity(self) -> float: ...
    @property
    def plane(self) -> TangentPlane | None: ...
    @property
    def placed(self) -> bool: ...
    @property
    def phase(self) -> Phase: ...
    @property
    def navigating(self) -> bool: ...
    @property
    def north(self) -> North: ...
    @property
    def heading_known(self) -> bool: ...
    @property
    def gyro_psd(self) -> Array: ...
    @property
    def accel_psd(self) -> Array: ...
    @property
    def walk_variance(self) -> Array: ...
    @property
    def felt(self) -> complex: ...
    @property
    def turned(self) -> float: ...
    @property
    def corrected(self) -> Array: ...
    @property
    def learned(self) -> Array: ...
    def propagate(self, unless_within: float = ...) -> None: ...
    def innovation(self, *observations: Observation, rows: slice = ...) -> Innovation: ...
    def variances(self, block: Key) -> list[float]: ...
    def sigma(self, block: Key, axes: slice = ...) -> float: ...
    def sigmas(self) -> list[float]: ...


class Core:
    def __init__(self, layout: Layout, t: float, attitude: Quaternion, rotating_earth: bool) -> None:
        self.layout = layout
        self.state = State(layout, t)
        self.state.motion = attitude, ZERO, ZERO
        self.covariance = np.diag(layout.variance)
        self.walk_variance = layout.walk_variance.copy()
        self.gyro_psd, self.accel_psd = np.zeros((2, 3))  # (rad/s)^2/Hz and (m/s^2)^2/Hz; the estimator sets them
        self.gravity = earth.STANDARD_GRAVITY
        self.rotating_earth = rotating_earth
        self.plane: TangentPlane | None = None  # around the vehicle; None until a fix ties the filter to the globe
        self.placed = False  # whether its position is tied to the globe, or to a site
        self.origin: TangentPlane | None = None
        self.antenna = ZERO  # the point whose place is measured, about which a new heading turns the vehicle
        self.unlocked: Array | None = None  # if set, a projection onto all that any update may correct
        self.turning_along: dict[Key, None] = {}  # those that would hide a wrong heading by turning with it
        self.phase = Phase.ATTITUDE
        self.north = North.UNKNOWN  # alignment.heading alone changes it
        self.parked_position = ZERO  # while it does not navigate: where it last was,
        self.parked_sigma = 0.0  # and how far off
        self.resets: list[Notice] = []
        self.felt = 0j  # north + i east: all the velocity that the IMU has added
        self.turned = 0.0  # rad: by all resets of the heading
        # For each state: the sum of its corrections, and the variance that they took. The one is the sigma of the other.
        self.corrected, self.learned = np.zeros((2, layout.size))
        self._model: strapdown.ImuModel | None = None
        self._sums = (*ZERO, *ZERO)  # of rate and force over a covariance step
        self._begin_step()

    @property
    def navigating(self) -> bool:
        return self.phase is Phase.NAVIGATING

    @property
    def heading_known(self) -> bool:
        return self.north is not North.UNKNOWN

    def take(self, steps: Iterable[Step]) -> None:
        """Each in turn, so that whoever yields them sees the last one's effect before making the next."""
        for step in steps:
            step.apply(self)

    # Time

    def integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        """Moves the state on. The covariance follows only when it is needed."""
        state = self.state
        dt = until - state.t
        rate, force = (self._model or self.imu_model).correct(gyro, accel)
        state.motion = strapdown.step(state.motion, rate, force, self.gravity, dt)
        state.t, state.rate = until, rate
        x, y, z, u, v, w = self._sums
        self._sums = (
            x + rate[0] * dt, y + rate[1] * dt, z + rate[2] * dt, u + force[0] * dt, v + force[1] * dt, w + force[2] * dt
        )  # fmt: skip

    @property
    def imu_model(self) -> strapdown.ImuModel:
        if self._model is None:
            self._model = self.state.imu_model()
        return self._model

    def _begin_step(self) -> None:
        self._step_t, self._step_motion, self._step_matrix = self.state.t, self.state.motion, self.state.body_to_ned
        self._sums = (*ZERO, *ZERO)

    def propagate(self, unless_within: float = 0.0) -> None:
        """Brings the covariance up to the state's time."""
        state, layout, covariance = self.state, self.layout, self.covariance
        dt = state.t - self._step_t
        if dt <= unless_within:
            return
        x, y, z, u, v, w = self._sums
        state.mean_rate, state.mean_force = (x / dt, y / dt, z / dt), (u / dt, v / dt, w / dt)
        body_to_ned = (self._step_matrix + state.body_to_ned) * 0.5
        an, ae, ad = body_to_ned.dot(state.mean_force).tolist()
        state.acceleration = an, ae, ad + self.gravity
        self.felt += complex(an, ae) * dt

        # The velocity gained is taken between the estimates before each step's updates, so it and its travel include
        # their corrections. Otherwise, aids that cannot see heading would seem to (first-estimate Jacobians).
        (vn, ve, vd), (un, ue, ud) = state.motion[1], self._step_motion[1]
        gained = vn - un, ve - ue, vd - ud - self.gravity * dt
        travelled = (gained[0] - an * dt / 2) * dt, (gained[1] - ae * dt / 2) * dt, (gained[2] - ad * dt / 2) * dt
        rows = propagation.transition(layout, body_to_ned, state.mean_rate, state.mean_force, gained, travelled, dt)
        covariance[NAVIGATION] = rows.dot(covariance[layout.inertial])
        covariance[:, NAVIGATION] = covariance[:, layout.inertial].dot(rows.T)
        for where, time_constant in layout.decaying:
            kept = exp(-dt / time_constant)
            covariance[where] *= kept
            covariance[:, where] *= kept
            state.values[where] *= kept
            self._model = None
        propagation.add_imu_noise(covariance, body_to_ned, self.gyro_psd, self.accel_psd, dt)
        self.covariance = covariance + covariance.T
        self.covariance *= 0.5
        self.covariance.ravel()[:: layout.size + 1] += self.walk_variance * dt
        if self.plane:
            self._follow_globe(self.plane, dt)
        self._begin_step()

    def _follow_globe(self, plane: TangentPlane, dt: float) -> None:
        attitude, velocity, position = self.state.motion
        if hypot(position[0] - plane.position[0], position[1] - plane.position[1]) > PLANE_RADIUS_M:
            self._use_plane(plane.moved_to(position))
        if self.rotating_earth and self.heading_known:
            (en, _, ed), (tn, te, td) = earth.earth_rate(plane.lat), earth.transport_rate(plane.lat, velocity)
            cn, ce, cd = cross((2 * en + tn, te, 2 * ed + td), velocity)
            self.state.motion = (
                rotation.turned(attitude, (-(en + tn) * dt, -te * dt, -(ed + td) * dt)),
                (velocity[0] - cn * dt, velocity[1] - ce * dt, velocity[2] - cd * dt),
                position,
            )

    def _use_plane(self, plane: TangentPlane) -> None:
        self.plane, self.gravity = plane, earth.gravity(plane.lat, plane.alt)

    def tie_to_globe(self, lat: float, lon: float, alt: float, position: Triple) -> TangentPlane:
        """Places the origin so that `position`, and with it the local track so far, stays where it is."""
        plane = TangentPlane.at(position, lat, lon, alt)
        self._use_plane(plane)
        self.placed = True
        self.origin = self.origin or plane.moved_to(ZERO)
        return plane

    # Measurements

    def innovation(self, *observations: Observation, rows: slice = slice(None)) -> Innovation:
        self.propagate(STALE_COVARIANCE_S)
        jacobian, residual, variance = stack(observations, self.layout, rows)
        # The covariance is of the step's start, so the Jacobian is carried back to then. Otherwise, motion that is
        # measured in the body's axes would seem to show the heading (an observability constraint).
        (vn, ve, _), (un, ue, _) = self.state.motion[1], self._step_motion[1]
        jacobian[:, YAW] += jacobian[:, VELOCITY].dot((ue - ve, vn - un, 0.0))
        jacobian[:, VELOCITY] += jacobian[:, POSITION] * (self.state.t - self._step_t)
        return Innovation(jacobian, residual, variance, self.covariance)

    def apply(self, innovation: Innovation, weight: float = 1.0, only: Array | None = None) -> None:
        """The Kalman update. With a weight, the one Gaussian that matches a mixture of updating and not.

        `only` projects the gain, so that the other states are considered but not corrected (Schmidt's update).
        """
        gain, before = innovation.cross.dot(innovation.information), self.covariance.diagonal().copy()
        if self.unlocked is not None:
            only = self.unlocked if only is None or only is self.unlocked else self.unlocked.dot(only)
        if only is not None:
            left = gain - only.dot(gain)
            self.covariance += left.dot(innovation.covariance * weight).dot(left.T)
            error = (gain - left).dot(innovation.residual)
        else:
            error = gain.dot(innovation.residual)
        if weight < 1:
            self.covariance += np.outer(error, error * (weight * (1 - weight)))
            gain, error = gain * weight, error * weight
        self.covariance -= gain.dot(innovation.cross.T)
        self.corrected += error
        self.learned += before - self.covariance.diagonal()
        self.correct(error)
        self._carry_heading(error)

    def _carry_heading(self, error: Array) -> None:
        """A wrong heading goes unseen if a free lever arm, or a map about the camera, is turned to match.

        That must stay so for the corrected arm and map, or each correction would seem to have shown the heading.
        """
        covariance, slices = self.covariance, self.layout.slices
        for block in self.turning_along:
            where, (north, east, _) = slices[block], error[POSITION].tolist()
            x, y, z = error[where].tolist()
            swing = cross((x, y, z), self.state.body_to_ned[2]) if block is Block.LEVER_ARM else (east - y, x - north)
            for row, share in enumerate(swing, where.start):
                covariance[row] += share * covariance[YAW]
                covariance[row, row] += share * covariance.item(row, YAW)
                covariance[:, row] = covariance[row]

    def fuse(self, *observations: Observation) -> Innovation:
        innovation = self.innovation(*observations)
        self.apply(innovation)
        return innovation

    def correct(self, error: Array) -> None:
        self.state.correct(error)
        self._model = None

    def adopt(self, state: State, covariance: Array) -> None:
        self.state, self.covariance, self._model = state, covariance, None
        self._begin_step()

    def diverged(self, error: Exception) -> bool:
        """Whether this error came of its numbers. Any other is a defect, which must not pass for evidence."""
        if isinstance(error, Diverged | OverflowError | np.linalg.LinAlgError):
            return True
        if not np.isfinite(self.covariance.sum() + self.state.values.sum() + sum(map(sum, self.state.motion))):
            return True
        eigenvalues = np.linalg.eigvalsh(self.covariance)
        return bool(self.covariance.diagonal().min() < 0 or eigenvalues[0] < -ROUNDING * eigenvalues[-1])

    def variances(self, block: Key) -> list[float]:
        variances: list[float] = self.covariance.diagonal()[self.layout.slices[block]].tolist()
        return variances

    def sigma(self, block: Key, axes: slice = slice(None)) -> float:
        """The largest standard deviation among a block's axes."""
        return sqrt(max([0.0, *self.variances(block)[axes]]))

    def sigmas(self) -> list[float]:
        """Of position, velocity and attitude."""
        return [sqrt(abs(variance)) for variance in self.covariance.diagonal()[NAVIGATION].tolist()]
