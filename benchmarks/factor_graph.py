"""A batch smoother as one would write it with GTSAM: the IMU, the fixes under a robust loss, and the vehicle's constraint."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, C, V, X
from scipy.interpolate import CubicHermiteSpline

from fusiond.filter.earth import TangentPlane
from fusiond.filter.rotation import ZERO, Array, skew
from fusiond_tools import attitudes

KNOT_S = 0.5
WILD = 30.0  # times the usual error of an IMU factor
WILD_NOISE = (10.0, 1.0)  # of the accelerometer and the gyro, there
GRAVITY = 9.80665
MOUNTING, WHEEL_SCALE, DRAG = C(0), C(1), C(2)


class Noise(NamedTuple):
    accel: float = 0.1  # m/s^2 per root Hz
    gyro: float = 3e-3  # rad/s per root Hz
    accel_walk: float = 3e-3  # of its bias, per root second
    gyro_walk: float = 1e-4
    fix: float = 1.0  # times the stated sigma, or 1 m where there is none
    doppler: float = 0.2  # m/s
    constraint: float = 0.2  # m/s of side slip and wheel speed, or m/s^2 of rotor drag


def _robust(*sigmas: float) -> Any:
    loss = gtsam.noiseModel.mEstimator.Huber.Create(1.345)
    return gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Diagonal.Sigmas(np.array(sigmas)))


def _imu_noise(accel: float, gyro: float) -> Any:
    settings = gtsam.PreintegrationParams.MakeSharedD(GRAVITY)
    settings.setAccelerometerCovariance(accel**2 * np.eye(3))
    settings.setGyroscopeCovariance(gyro**2 * np.eye(3))
    settings.setIntegrationCovariance(1e-6 * np.eye(3))
    return settings


def _rolling(keys: list[int], speed: float | None, _: Any, values: Any, jacobians: Any) -> Array:
    """A car goes where it points, at its wheel's speed if it has one."""
    to_body, mounting = values.atPose3(keys[0]).rotation().transpose(), values.atRot3(MOUNTING).matrix()
    velocity, rows = to_body.dot(values.atVector(keys[1])), mounting[1:] if speed is None else mounting
    error: Array = rows.dot(velocity)
    if speed is not None:
        error[0] -= values.atVector(WHEEL_SCALE)[0] * speed
    if jacobians is not None:
        by_pose, by_scale = np.zeros((len(rows), 6)), np.zeros((len(rows), 1))
        by_pose[:, :3], by_scale[0] = rows.dot(skew(velocity)), -(speed or 0.0)
        jacobians[0], jacobians[1], jacobians[2], jacobians[3] = by_pose, rows.dot(to_body), -by_pose[:, :3], by_scale
    return error


def _dragging(keys: list[int], force: Array, _: Any, values: Any, jacobians: Any) -> Array:
    """A multirotor's level force opposes its speed through the air. The constants are drag, wind and an offset."""
    to_body, constants = values.atPose3(keys[0]).rotation().transpose(), values.atVector(DRAG)
    velocity, drag = to_body.dot(values.atVector(keys[1]) - (*constants[1:3], 0)), constants[0]
    if jacobians is not None:
        by_pose, by_constants = np.zeros((2, 6)), np.eye(2, 5, 3)
        by_pose[:, :3] = drag * skew(velocity)[:2]
        by_constants[:, 0], by_constants[:, 1:3] = velocity[:2], -drag * to_body[:2, :2]
        jacobians[0], jacobians[1], jacobians[2] = by_pose, drag * to_body[:2], by_constants
    return np.asarray(force[:2] + drag * velocity[:2] + constants[3:])


class FactorGraph:
    """`guess` is a track to start from, with the columns of `fusiond replay`. `vehicle` is car, multirotor or neither."""

    def __init__(self, tables: dict[str, Array], gnss: dict[str, Any], guess: dict[str, Array], vehicle: str) -> None:
        self._imu, self._stamps, self._vehicle = tables["imu"], tables["imu"][:, 0].copy(), vehicle
        self._wheel = tables["wheel"].T.copy() if "wheel" in tables else None
        self._solved: dict[float, Any] = {}  # for each delay, the last solution, which the next starts from
        self._fixes, self._arm = tables["gnss"].copy(), np.array(gnss["lever_arm"], dtype=float)
        self._fixes[:, 0] -= gnss["latency"]
        names = ("t", "lat", "lon", "alt", "qw", "qx", "qy", "qz", "vn", "ve", "vd")
        track = np.column_stack([guess[name] for name in names])
        self._track = track[np.isfinite(track).all(axis=1)]
        self._plane = TangentPlane.at(ZERO, *self._track[0, 1:4])

    def _knots(self, delay: float) -> list[tuple[float, Array | None]]:
        """At the fixes, at most two a second, and as often between them."""
        first, last = self._track[[0, -1], 0]
        knots: list[tuple[float, Array | None]] = [(first, None)]
        for t, fix in (*zip(self._fixes[:, 0] - delay, self._fixes, strict=True), (last, None)):
            while min(t, last) - knots[-1][0] > 1.9 * KNOT_S:
                knots.append((knots[-1][0] + KNOT_S, None))
            if t <= last and t - knots[-1][0] > 0.75 * KNOT_S:
                knots.append((t, fix))
        return knots

    def _first_values(self, times: Array) -> Any:
        values, t = gtsam.Values(), self._track[:, 0]
        places = np.array(
            [self._plane.to_position(*each) for each in attitudes.interpolate(times, t, self._track[:, 1:4])]
        )
        turns = attitudes.interpolate_attitude(times, t, self._track[:, 4:8])
        for k, (place, turn, velocity) in enumerate(
            zip(places, turns, attitudes.interpolate(times, t, self._track[:, 8:]), strict=True)
        ):
            values.insert(X(k), gtsam.Pose3(gtsam.Rot3.Quaternion(*turn), place))
            values.insert(V(k), velocity)
            values.insert(B(k), gtsam.imuBias.ConstantBias())
        values.insert(MOUNTING, gtsam.Rot3())
        values.insert(WHEEL_SCALE, np.ones(1))
        values.insert(DRAG, np.array((0.3, 0, 0, 0, 0)))
        return values

    def _preintegrated(self, times: Array, settings: Any) -> list[Any]:
        edges = np.union1d(times, self._stamps)
        middles = attitudes.interpolate((edges[1:] + edges[:-1]) / 2, self._stamps, self._imu[:, 1:7])
        starts, steps, factors = edges.searchsorted(times), np.diff(edges).clip(1e-6), []
        for k in range(len(times) - 1):
            summed = gtsam.PreintegratedImuMeasurements(settings, gtsam.imuBias.ConstantBias())
            for at in range(starts[k], starts[k + 1]):
                summed.integrateMeasurement(middles[at, 3:], middles[at, :3], steps[at])
            factors.append(gtsam.ImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), summed))
        return factors

    def _inertial(self, times: Array, guess: Any, noise: Noise) -> Iterator[Any]:
        """Its IMU factor takes no robust loss, so a gap or a blow, which the guess shows, is given little weight."""
        factors = self._preintegrated(times, _imu_noise(noise.accel, noise.gyro))
        errors = np.array([factor.error(guess) for factor in factors])
        wild = errors > max(WILD * np.median(errors), WILD)
        loose = self._preintegrated(times, _imu_noise(*WILD_NOISE)) if wild.any() else factors
        for k, span in enumerate(np.diff(times)):
            yield (loose if wild[k] else factors)[k]
            walks = np.repeat((noise.accel_walk, noise.gyro_walk), 3) * np.sqrt(span)
            yield gtsam.BetweenFactorConstantBias(
                B(k), B(k + 1), gtsam.imuBias.ConstantBias(), gtsam.noiseModel.Diagonal.Sigmas(walks)
            )

    def _measured(self, k: int, t: float, fix: Array | None, noise: Noise) -> Iterator[Any]:
        if fix is not None:
            level, vertical = noise.fix * np.where(np.isfinite(fix[7:9]), fix[7:9], (1.0, 2.0)).clip(0.01)
            place = np.array(self._plane.to_position(*fix[1:4]))
            yield gtsam.GPSFactorArm(X(k), place, self._arm, _robust(level, level, vertical))
            if np.isfinite(fix[4:6]).all():
                sigmas = np.where(np.isfinite(fix[4:7]), noise.doppler, 1e3)
                yield gtsam.PriorFactorVector(V(k), np.nan_to_num(fix[4:7]), _robust(*sigmas))
        if k % 2:  # a constraint's errors last a second, and a factor written in Python is slow
            return
        if self._vehicle == "car":
            speed = None if self._wheel is None else float(np.interp(t, *self._wheel))
            keys, loss = [X(k), V(k), MOUNTING, WHEEL_SCALE], _robust(*[noise.constraint] * (2 if speed is None else 3))
            yield gtsam.CustomFactor(loss, keys, partial(_rolling, keys, speed))
        elif self._vehicle == "multirotor":
            near = self._imu[slice(*self._stamps.searchsorted((t - KNOT_S / 2, t + KNOT_S / 2))), 4:7]
            if len(near):
                keys, loss = [X(k), V(k), DRAG], _robust(*[noise.constraint] * 2)
                yield gtsam.CustomFactor(loss, keys, partial(_dragging, keys, near.mean(axis=0)))

    def solve(self, noise: Noise, delay: float) -> dict[str, Array]:
        """The track at 10 Hz. `delay` is added to the receiver's latency."""
        knots = self._knots(delay)
        times, graph = np.array([t for t, _ in knots]), gtsam.NonlinearFactorGraph()
        values, sigmas = self._first_values(times), gtsam.noiseModel.Diagonal.Sigmas
        graph.addPriorPose3(X(0), values.atPose3(X(0)), sigmas(np.repeat((1.0, 100.0), 3)))
        graph.addPriorConstantBias(B(0), values.atConstantBias(B(0)), sigmas(np.repeat((0.5, 0.02), 3)))
        graph.addPriorRot3(MOUNTING, gtsam.Rot3(), sigmas(np.full(3, 0.2)))
        graph.addPriorVector(WHEEL_SCALE, np.ones(1), sigmas(np.full(1, 0.1)))
        graph.addPriorVector(DRAG, values.atVector(DRAG), sigmas(np.array((0.3, 5, 5, 1, 1))))
        for factor in self._inertial(times, values, noise):
            graph.add(factor)
        for k, (t, fix) in enumerate(knots):
            for factor in self._measured(k, t, fix, noise):
                graph.add(factor)
        settings = gtsam.LevenbergMarquardtParams()
        settings.setRelativeErrorTol(1e-3)
        settings.setlambdaInitial(1e-9)
        start = self._solved.get(delay, values)
        found = self._solved[delay] = gtsam.LevenbergMarquardtOptimizer(graph, start, settings).optimize()
        places = [found.atPose3(X(k)).translation() for k in range(len(knots))]
        curve = CubicHermiteSpline(times, places, [found.atVector(V(k)) for k in range(len(knots))])
        at = np.arange(times[0], times[-1], 0.1)
        lat, lon, _ = np.array([self._plane.to_place(each) for each in curve(at).tolist()]).T
        return {"t": at, "lat": lat, "lon": lon}
