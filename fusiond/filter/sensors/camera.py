"""Poses in a SLAM map of unknown rotation and scale, fused as motion since the last pose.

The filter holds where the map has the camera, in the world. Each pose moves that anchor on by the map's own step,
turned and scaled. So a pose's jitter does not accumulate while the map's drift does, and a jump needs only a new anchor.
The step is linear in the scale, so a wide prior finds it with no search.
"""

from collections.abc import Iterator
from math import exp

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.stacked import batch
from fusiond.filter.kernel.stacked.batch import DOWN, skew, transposed
from fusiond.filter.kernel.stacked.prediction import Instant
from fusiond.filter.kernel.stacked.stack import ATTITUDE, POSITION, VELOCITY, Kind, Variable
from fusiond.filter.rotation import IDENTITY, ZERO, Array, norm
from fusiond.filter.sensors.event import Event, Mode
from fusiond.filter.sensors.model import (
    EVERY_OTHER_TICK_S,
    STAMP_JITTER_S,
    Channel,
    Context,
    Model,
    Quantity,
    Refusal,
    Rows,
)
from fusiond.filter.sensors.placing import UNPLACED_SIGMA
from fusiond.filter.sensors.unaided import start_navigating
from fusiond_drivers.samples import PoseSample

POSITION_JITTER_M = 0.01
ATTITUDE_JITTER = 0.002  # rad
JITTER_RANGE = (0.25, 1600.0)  # of its variance: up to the depth of a far scene
LEARNING_RATE = 0.3  # a pose: tracking degrades within a second
POSITION_DRIFT = 0.07  # m per root metre
ROTATION_DRIFT = 1.5e-4  # rad per root metre
TURN_DRIFT = 0.002  # rad per root radian turned: calibration errors show in turns
SCALE_DRIFT = 0.005  # per root metre
TURN_SCALE_DRIFT = 0.01  # per root radian: a turn replaces the landmarks that held the scale
BEND_SIGMAS, BEND_S = np.array((1e-4, 0.004)), 20.0  # rad a metre and a radian; s: a map bends one way for a street
MOUNTING_SIGMA = 0.15  # rad: a camera that is tilted towards the road, and nobody said so
LATENCY_SIGMA = 0.02  # s: exposure and transfer before the frame is stamped
UNKNOWN_SCALE_SIGMA = 50.0  # m in a map's unit, which is the depth of its first scene
METRIC_SCALE_SIGMA = 0.1  # an odometry that calls itself metric can be 15 % short
CORRELATED_POSES = 10.0  # an error of the scale, and one of the map's rotation, last for about this many
KNOWN_SCALE_SIGMAS = 4.0  # a scale this far from zero is known
LOST_TRACKING_S = 1.0  # a pose after a silence this long may be of a new map
MAP_JUMP = 0.1  # rad from one pose to the next, beyond the gyro's turn: more than its bias or a delay explains
# s: motion that is quicker is too small against the noise to say anything of the scale. A walker's strides are such.
STEADY_S = {"rover": 0.7, "uav": 0.7, "handheld": 3.0}


class Camera(Model):
    PERIOD_S = EVERY_OTHER_TICK_S

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._config = self.stack, context.config.camera(name)
        own = "camera" if name == "vslam" else name
        self._camera_to_body = rotation.to_matrix(rotation.normalised(self._config.rotation))
        self._anchor = stack.add(f"{own}_anchor", ZERO, kind=Kind.POINT)  # m
        self._map = stack.add(f"{own}_map", ZERO, kind=Kind.ROTATION)  # from the map to the world
        self._scale = stack.add(f"{own}_scale", (0.0,))  # times `_unit`
        self._bend = stack.add(f"{own}_bend", BEND_SIGMAS.tolist())
        self._mounting = stack.add(f"{own}_rotation", (MOUNTING_SIGMA,) * 3, kind=Kind.MOUNTING)  # rad
        self._latency = stack.add("camera_latency" if name == "vslam" else f"{name}.latency", (LATENCY_SIGMA,))
        stack.followers[POSITION][self._anchor] = IDENTITY
        # A camera judges depth far worse than bearing, so each of its axes learns its own jitter.
        self._across, self._depth = (Channel(name, Quantity.VELOCITY, JITTER_RANGE, LEARNING_RATE) for _ in range(2))
        self._attitude = Channel(f"{name}_attitude", Quantity.ATTITUDE, (0.1, 100.0), LEARNING_RATE)
        self._last: PoseSample | None = None
        self._unit = 1.0  # m in the map's unit, roughly, so that an event's step in the scale is a share of it
        self._steady = np.zeros(3)  # map units a second, smoothed
        self._travelled = self._turned = self._yawed = 0.0  # since the last pose
        self._since = IDENTITY  # the body's turn since then, by the gyro
        lost = Mode(
            f"the poses from {name} have run away", name, {self._anchor: 3.0, self._map: 0.05, self._scale: 0.1}
        )
        seen_in = self._across, self._depth, self._attitude
        self.events = [
            Event(f"the map of {name} jumped", 1e-2, seen_in=seen_in,
                  steps={self._anchor: 5.0, self._map: 0.05, self._scale: 0.02}),
            Event(f"the scale of {name} changed", 1e-3, 3.0, seen_in[:2], steps={self._anchor: 1.0, self._scale: 0.7}),
            Event(f"the map of {name} bent", 1e-3, 5.0, seen_in, steps={self._bend: 20 * BEND_SIGMAS}),
            Event(f"the poses from {name} ran away", 1e-3, seen_in=seen_in, starts=lost,
                  steps={self._anchor: 1.0, self._map: 0.02}),
            Event(f"the poses from {name} steadied", 0.05, 2.0, seen_in, ends=[lost]),
            Event(f"the poses from {name} are late", 1e-5, 10.0, seen_in, 1e-2, steps={self._latency: 0.3}),
        ]  # fmt: skip

    def due(self, pose: PoseSample, last_t: float) -> bool:
        return super().due(pose, last_t) or not pose.tracking

    def screen(self, pose: PoseSample) -> Refusal | None:
        if not pose.tracking:
            return Refusal("has lost tracking")
        if self._last and (pose.position, pose.attitude) == (self._last.position, self._last.attitude):
            return Refusal("repeats its last pose")
        return None

    def learned_scale(self, index: int) -> float | None:
        scale, variance = self.stack[self._scale].item(index), self.stack.variance(self._scale).item(index)
        return scale * self._unit if scale > KNOWN_SCALE_SIGMAS * variance**0.5 else None

    def tick(self, dt: float) -> None:
        # Drift goes by the filter's motion, since a jump in the map must not widen the noise that is to show it.
        stack = self.stack
        self._travelled += norm(stack[VELOCITY][stack.leader]) * dt
        self._turned += norm(stack.mean_rate) * dt
        self._yawed += stack.attitude[stack.leader, 2] @ stack.mean_rate * dt
        self._since = self._since @ rotation.to_matrix(rotation.from_rotvec(stack.mean_rate * dt))

    def prepare(self, pose: PoseSample, then: Instant) -> None:
        stack, last, self._last = self.stack, self._last, pose
        start_navigating(self.context, 0.0, self.tuning.likely_speed)
        if (
            last
            and pose.map == last.map
            and pose.t - last.t < LOST_TRACKING_S
            and self._turns_with_gyro(pose, last, then)
        ):
            self._drift(pose)
            self._step(np.subtract(pose.position, last.position), pose.t - last.t)
        else:
            self._new_map(pose, then, bool(last and pose.map == last.map))
        self._travelled = self._turned = self._yawed = 0.0
        self._since = then.turn
        if scale := self.learned_scale(stack.leader):
            stack.fade(self._scale, self._unit / scale, 0.0)
            self._unit = scale

    def _turns_with_gyro(self, pose: PoseSample, last: PoseSample, then: Instant) -> bool:
        """By the angles alone, so that a wrong mounting is no new map."""
        felt = norm(batch.to_rotvec(self._since @ then.turn.T))
        return abs(norm(rotation.difference(pose.attitude, last.attitude)) - felt) < MAP_JUMP + felt / 2

    def _new_map(self, pose: PoseSample, then: Instant, maybe_same: bool) -> None:
        stack = self.stack
        camera_to_ned, jacobian = self._camera_attitude(pose, then)
        stack.rotations[self._map] = camera_to_ned @ rotation.to_matrix(pose.attitude).T
        stack.reset(self._map, 0.0, MAP_JUMP)
        stack.transform(self._map, jacobian | {self._map: IDENTITY})
        stack.reset(self._anchor, self._camera_position(pose, then)[0], UNPLACED_SIGMA)
        self._steady = np.zeros(3)
        if self._config.metric or pose.metric:
            if not maybe_same:
                stack.reset(self._scale, 1 / self._unit, METRIC_SCALE_SIGMA / self._unit)
        else:
            stack.reset(self._scale, 1.0, 2.0 if maybe_same and self._unit != 1 else UNKNOWN_SCALE_SIGMA / self._unit)

    def _drift(self, pose: PoseSample) -> None:
        stack, travelled, turned = self.stack, self._travelled, self._turned
        causes = np.outer(DOWN, (travelled, self._yawed))
        stack.rotations[self._map] = batch.from_rotvec(stack[self._bend] @ causes.T) @ stack.rotations[self._map]
        stack.accumulate(self._map, self._bend, causes)
        stack[self._map][:] = 0.0
        kept = exp(-self.PERIOD_S / BEND_S)
        stack.fade(self._bend, kept, np.square(BEND_SIGMAS) * (1 - kept**2))
        shaky = max(1.0, self._attitude.noise)  # a map that jitters also bends
        stack.variance(self._anchor)[:] += shaky * POSITION_DRIFT**2 * travelled
        stack.variance(self._map)[:] += shaky * (ROTATION_DRIFT**2 * travelled + TURN_DRIFT**2 * turned)
        if not (self._config.metric or pose.metric):
            stack.variance(self._scale)[:] += SCALE_DRIFT**2 * travelled + TURN_SCALE_DRIFT**2 * turned

    def _step(self, in_map: Array, dt: float) -> None:
        """The scale's Jacobian is taken at the smoothed step. At the measured one, its noise would shrink the scale."""
        stack, to_ned = self.stack, self.stack.rotations[self._map] * self._unit
        self._steady = self._steady if self._steady.any() else in_map / dt
        step = to_ned @ in_map * stack[self._scale]
        by_scale = (to_ned @ self._steady * dt)[:, :, None]
        stack[self._anchor][:] += step
        stack.transform(self._anchor, {self._anchor: IDENTITY, self._map: skew(-step), self._scale: by_scale})
        quick = norm(in_map - self._steady * dt) ** 2
        # A wrong scale times a wrong rotation is in no Jacobian, and lasts for many poses.
        turned = CORRELATED_POSES * stack.variance(self._map).sum(1, keepdims=True) * (in_map @ in_map)
        stack.variance(self._anchor)[:] += (quick / 3 + turned) * stack.variance(self._scale) * self._unit**2
        self._steady += (in_map / dt - self._steady) * min(dt / STEADY_S[self.context.config.platform], 1.0)

    def _lag(self, pose: PoseSample, then: Instant) -> Array:
        return self.stack[self._latency] + (then.t - pose.t)

    def _camera_attitude(self, pose: PoseSample, then: Instant) -> tuple[Array, dict[Variable, Array | float]]:
        mounting = self.stack[self._mounting]
        body_to_ned, half = then.attitude @ batch.from_rotvec(then.rate * -self._lag(pose, then)), skew(mounting / 2)
        return body_to_ned @ batch.from_rotvec(mounting) @ self._camera_to_body, {
            ATTITUDE: IDENTITY,
            self._mounting: body_to_ned @ (IDENTITY + half + half @ half * (2 / 3)),
            self._latency: (then.attitude @ -then.rate)[:, :, None],
        }

    def _camera_position(self, pose: PoseSample, then: Instant) -> tuple[Array, dict[Variable, Array | float]]:
        place, velocity, jacobian = then.point(np.array(self._config.lever_arm), self._lag(pose, then))
        return place, jacobian | {self._latency: -velocity[:, :, None]}

    def measure(self, pose: PoseSample, then: Instant) -> Iterator[Rows]:
        stack = self.stack
        predicted, jacobian = self._camera_attitude(pose, then)
        measured = stack.rotations[self._map] @ rotation.to_matrix(pose.attitude)
        residual = batch.to_rotvec(measured @ transposed(predicted))
        yield Rows(self._attitude, residual, jacobian | {self._map: -IDENTITY}, ATTITUDE_JITTER**2)
        place, jacobian = self._camera_position(pose, then)
        jitter = POSITION_JITTER_M**2 + (STAMP_JITTER_S * norm(stack[VELOCITY][stack.leader])) ** 2
        to_camera = transposed(predicted)
        jacobian = {variable: to_camera @ np.asarray(part) for variable, part in jacobian.items()}
        residual = batch.times(to_camera, stack[self._anchor] - place)
        rows = Rows(self._across, residual, jacobian | {self._anchor: -to_camera}, np.full(3, jitter))
        yield rows.only(slice(2), self._across)
        yield rows.only(slice(2, 3), self._depth)
