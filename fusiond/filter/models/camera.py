"""Poses in a SLAM map of unknown rotation and scale, fused as motion since the last pose.

The filter holds where the map has the camera, in the world. Each pose moves that anchor on by the map's own step,
turned and scaled. So a pose's jitter does not accumulate while the map's drift does, and a jump needs only a new anchor.
Until a search has found the scale roughly, only the attitude is fused.
"""

from collections.abc import Iterator
from math import exp, hypot

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel import batch
from fusiond.filter.kernel.batch import DOWN, skew, transposed
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, POSITION, VELOCITY, Kind, Variable
from fusiond.filter.models.camera_check import LOST_TRACKING_S, CameraCheck
from fusiond.filter.models.directions import stretched
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.hand_eye import Alignment
from fusiond.filter.models.model import STAMP_JITTER_S, Channel, Context, Model, Quantity, Refusal, Rows
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.models.scale_search import Found, ScaleSearch
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.rotation import IDENTITY, ZERO, Array, norm
from fusiond.filter.status import RECENT_S, Advice
from fusiond_drivers.samples import PoseSample

POSITION_JITTER_M = 0.01
ATTITUDE_JITTER = 0.002  # rad
JITTER_RANGE = (0.25, 1600.0)  # of its variance: up to the depth of a far scene
LEARNING_RATE = 0.3  # a pose: tracking degrades within a second
ROTATION_DRIFT = 1.5e-4  # rad per root metre
TURN_DRIFT = 0.002  # rad per root radian turned: calibration errors show in turns
SCALE_DRIFT = 0.005  # per root metre
TURN_SCALE_DRIFT = 0.01  # per root radian: a turn replaces the landmarks that held the scale
BEND_SIGMAS, BEND_S = np.array((1e-4, 0.004)), 20.0  # rad a metre and a radian; s: a map bends one way for a street
MOUNTING_SIGMA = 0.15  # rad: a camera that is tilted towards the road, and nobody said so
LATENCY_SIGMA = 0.02  # s: exposure and transfer before the frame is stamped
FOUND_SCALE_SIGMA = 0.3  # wide, since the filter is about to use some of the same evidence again
METRIC_SCALE_SIGMA = 0.1  # an odometry that calls itself metric can be 15 % short
CORRELATED_POSES = 10.0  # an error of the scale, and one of the map's rotation, last for about this many
RUN_AWAY_SHARE = 0.4  # of a map's earlier scale: no drift comes near it, while an odometry that diverges travels far
SCALE_MEMORY_S = 60.0  # after a few of these, a steady map with a far smaller scale is a new one, unannounced
LEAST_TURN_SIGMA = 0.02  # rad: hand-eye calibration knows a mounting no better
REFUTED_SIGMAS = 4.0  # hand-eye calibration replaces a delay or a mounting that lies this far from it
MAP_JUMP = 0.1  # rad from one pose to the next, beyond the gyro's turn: more than its bias or a delay explains
STEADY_S = 0.7  # a stride and a half: quicker motion is too small against the noise to say anything of the scale
HARDEST_CHANGE = 3.0  # m/s from the smoothed velocity: more is a jump of the map
NO_SCALE = Refusal("its scale is unknown; that needs motion, and without GNSS or wheel, changes of speed", "waiting")
RUN_AWAY = Refusal("has run away: its poses travel much further than the vehicle does")


def attitude_residual(map_to_ned: Array, pose: PoseSample, camera_to_ned: Array) -> Array:
    """A small rotation in the world's axes. Its Jacobian is 1 by the camera's attitude, and -1 by the map's."""
    return batch.to_rotvec(map_to_ned @ rotation.to_matrix(pose.attitude) @ transposed(camera_to_ned))


class Camera(Model):
    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._config = self.stack, context.config.camera(name)
        own = "camera" if name == "vslam" else name
        self._camera_to_body = rotation.to_matrix(rotation.normalised(self._config.rotation))
        self._anchor = stack.add(f"{own}_anchor", ZERO, kind=Kind.POINT)  # m
        self._map = stack.add(f"{own}_map", ZERO, kind=Kind.ROTATION)  # from the map to the world
        self._scale = stack.add(f"{own}_scale", (0.0,))  # times `_unit`
        self._slip = stack.add(f"{own}_slip", ZERO, kind=Kind.VECTOR)  # m/s: how fast the map runs from the truth
        stack.integrals.append((self._anchor, self._slip))
        self._bend = stack.add(f"{own}_bend", BEND_SIGMAS.tolist())
        self._mounting = stack.add(f"{own}_rotation", (MOUNTING_SIGMA,) * 3, kind=Kind.MOUNTING)  # rad
        self._latency = stack.add("camera_latency" if name == "vslam" else f"{name}.latency", (LATENCY_SIGMA,))
        stack.followers[POSITION][self._anchor] = IDENTITY
        # A camera judges depth far worse than bearing, so each of its axes learns its own jitter.
        self._across, self._depth = (
            Channel(name, Quantity.VELOCITY, JITTER_RANGE, LEARNING_RATE, constraint=True) for _ in range(2)
        )
        self._attitude = Channel(f"{name}_attitude", Quantity.ATTITUDE, (0.1, 100.0), LEARNING_RATE)
        self._check = CameraCheck(self._config, context.config.key_of(name))
        self._last: PoseSample | None = None
        self._broken = False  # whether the next pose must start a new map
        self._unit = 1.0  # m in the map's unit, roughly, so that an event's step in the scale is a share of it
        self._steady = np.zeros(3)  # map units a second, smoothed
        self._search: ScaleSearch | None = ScaleSearch(None)  # while the scale is unknown
        self._known: float | None = None  # the scale of this map, when it was last known,
        self._largest = 0.0  # and the largest that it has had, fading
        self._run_away = False
        self._travelled = self._turned = self._yawed = 0.0  # since the last pose
        self._since = IDENTITY  # the body's turn since then, by the gyro
        lost = Mode(
            f"the map of {name} has run away wildly", name, {self._slip: 3.0, self._anchor: 1.0, self._map: 0.05}
        )
        running = Mode(f"the map of {name} has run away", name, {self._slip: 0.6})
        drifting = Mode(f"the map of {name} drifts", name, {self._slip: 0.05})
        seen_in = self._across, self._depth, self._attitude
        moving = (*seen_in[:2], Quantity.POSITION, Quantity.VELOCITY)
        self.events = [
            Event(f"the map of {name} jumped", 2e-2, seen_in=seen_in[:2], steps={self._anchor: 0.7}),
            Event(f"the map of {name} jumped and turned", 3e-3, seen_in=seen_in, steps={self._anchor: 5.0, self._map: 0.05}),
            Event(f"the map of {name} jumped far", 1e-3, seen_in=seen_in[:2], steps={self._anchor: 100.0}),
            Event(f"the scale of {name} changed", 1e-3, 3.0, seen_in[:2], steps={self._anchor: 1.0, self._scale: 0.5}),
            Event(f"the scale of {name} was wrong", 1e-3, 5.0, (Quantity.POSITION,), spreads=stretched(self._scale, 0.3)),
            Event(f"the map of {name} bent", 1e-3, 5.0, seen_in, steps={self._bend: 20 * BEND_SIGMAS}),
            Event(f"the map of {name} began to drift", 1e-4, 5.0, moving, starts=drifting, steps={self._slip: 0.5}),
            Event(f"the map of {name} began to run away", 3e-4, 3.0, moving, starts=running, steps={self._slip: 0.5}),
            Event(f"the map of {name} went wild", 3e-4, seen_in=seen_in, starts=lost,
                  steps={self._slip: 3.0, self._anchor: 1.0, self._map: 0.02}),
            Event(f"the map of {name} steadied", 0.05, 2.0, seen_in, ends=[lost, running, drifting], clears={self._slip: 1.0}),
            Event(f"the poses from {name} are late", 1e-5, 10.0, seen_in, 1e-2, steps={self._latency: 0.3}),
        ]  # fmt: skip

    def screen(self, pose: PoseSample) -> Refusal | None:
        if not pose.tracking:
            return Refusal("has lost tracking")
        if self._last and (pose.position, pose.attitude) == (self._last.position, self._last.attitude):
            return Refusal("repeats its last pose")
        if found := self._check.add(pose, self.stack, self.stack.t - self.context.placed_at < RECENT_S):
            self._align(found)
        return Refusal(self._check.refusal) if self._check.refusal else None

    def advice(self) -> Iterator[Advice]:
        return self._check.advice()

    def _align(self, found: Alignment) -> None:
        """Where hand-eye calibration refutes the leader, all hypotheses start from it, with a new map."""
        stack, leader, where = self.stack, self.stack.leader, self._mounting.where
        late, askew = found.delay - stack[self._latency].item(leader), found.turn - stack[self._mounting][leader]
        if mistimed := abs(late) > REFUTED_SIGMAS * hypot(found.delay_sigma, LATENCY_SIGMA / 2):
            stack.reset(self._latency, found.delay, hypot(found.delay_sigma, LATENCY_SIGMA))
        apart = stack.covariance[leader, where, where] + np.linalg.inv(found.information + IDENTITY * 1e-3)
        if mistimed or askew @ np.linalg.solve(apart + IDENTITY * LEAST_TURN_SIGMA**2, askew) > REFUTED_SIGMAS**2:
            spread = np.linalg.inv(found.information + IDENTITY / MOUNTING_SIGMA**2)
            stack.reset(self._mounting, spread @ found.information @ found.turn, 0.0)
            stack.covariance[:, where, where], self._broken = spread, True

    def learned_scale(self, index: int) -> float | None:
        return None if self._search else self.stack[self._scale].item(index) * self._unit

    def tick(self, dt: float) -> None:
        # Drift goes by the filter's motion, since a jump in the map must not widen the noise that is to show it.
        stack, felt, leader = self.stack, self.context.felt, self.stack.leader
        self._check.hand_eye.feel(self.context.turns)
        if self._search:
            self._search.feel(felt)
        self._travelled += norm(stack[VELOCITY][leader]) * dt
        self._turned += norm(stack.mean_rate) * dt
        self._yawed += stack.attitude[leader, 2] @ stack.mean_rate * dt
        self._since = self._since @ felt.turn

    def prepare(self, pose: PoseSample, then: Instant) -> None:
        last, self._last = self._last, pose
        if last and pose.map == last.map:
            self._follow_scale(pose.t - last.t)
        else:
            self._known, self._largest, self._run_away = None, 0.0, False
        unbroken = last and pose.map == last.map and 0 < pose.t - last.t < LOST_TRACKING_S and not self._broken
        if last and unbroken and self._turns_with_gyro(pose, last, then):
            self._drift(pose, pose.t - last.t)
            if not self._search:
                self._step(np.subtract(pose.position, last.position), pose.t - last.t)
        else:
            self._new_map(pose, then)
        if self._search:
            self._seek_scale(pose, then, self._search)
        self._travelled = self._turned = self._yawed = 0.0
        self._since, self._broken = then.since.turn, False

    def _follow_scale(self, dt: float) -> None:
        """The unit follows the leader's scale, and the sigma stays the same share of it, as that of a logarithm would."""
        self._largest *= exp(-dt / SCALE_MEMORY_S) * (dt < LOST_TRACKING_S)
        if (scale := self.learned_scale(self.stack.leader)) is None:
            return
        if scale <= RUN_AWAY_SHARE * self._largest:
            self._search, self._run_away = ScaleSearch(None), True
        else:
            self.stack[self._scale][:] *= self._unit / scale
            self._known, self._unit, self._largest = scale, scale, max(self._largest, scale)

    def _seek_scale(self, pose: PoseSample, then: Instant, search: ScaleSearch) -> None:
        stack, metric = self.stack, self._config.metric or pose.metric
        camera_to_body = batch.from_rotvec(stack[self._mounting][stack.leader]) @ self._camera_to_body
        body_to_map = rotation.to_matrix(pose.attitude) @ camera_to_body.T
        found = (
            Found(self._known or 1.0)
            if metric
            else search.add(stack, pose.position, body_to_map, self._config.lever_arm, then.since)
        )
        self._run_away = found.scale < RUN_AWAY_SHARE * self._largest if found else self._run_away
        self.unused = RUN_AWAY if self._run_away else None if found else NO_SCALE
        if not found or self._run_away:
            return
        if found.velocity_in_body is not None:
            start_navigating(stack, found.velocity_in_body, (1 + norm(found.velocity_in_body)) / 2, in_body_axes=True)
        start_navigating(stack, 0.0, self.tuning.likely_speed)
        self._search, self._unit, self._steady = None, found.scale, np.zeros(3)
        stack.reset(self._scale, 1.0, METRIC_SCALE_SIGMA if metric else FOUND_SCALE_SIGMA)
        stack.reset(self._anchor, self._camera_position(pose, then)[0], UNPLACED_SIGMA)

    def _turns_with_gyro(self, pose: PoseSample, last: PoseSample, then: Instant) -> bool:
        """By the angles alone, so that a wrong mounting is no new map."""
        felt = norm(batch.to_rotvec(self._since @ then.since.turn.T))
        return abs(norm(rotation.difference(pose.attitude, last.attitude)) - felt) < MAP_JUMP + felt / 2

    def _new_map(self, pose: PoseSample, then: Instant) -> None:
        stack = self.stack
        camera_to_ned, jacobian = self._camera_attitude(pose, then)
        stack.rotations[self._map] = camera_to_ned @ rotation.to_matrix(pose.attitude).T
        stack.reset(self._map, 0.0, MAP_JUMP)
        stack.transform(self._map, jacobian | {self._map: IDENTITY})
        self._search = ScaleSearch(self._known)

    def _drift(self, pose: PoseSample, dt: float) -> None:
        stack, travelled, turned = self.stack, self._travelled, self._turned
        causes = np.outer(DOWN, (travelled, self._yawed))
        stack.rotations[self._map] = batch.from_rotvec(stack[self._bend] @ causes.T) @ stack.rotations[self._map]
        stack.accumulate(self._map, self._bend, causes)
        stack[self._map][:] = 0.0
        kept = exp(-dt / BEND_S)
        stack.fade(self._bend, kept, np.square(BEND_SIGMAS) * (1 - kept**2))
        shaky = max(1.0, self._attitude.noise)  # a map that jitters also bends
        stack.variance(self._anchor)[:] += shaky * self.tuning.map_drift**2 * travelled
        stack.variance(self._map)[:] += shaky * (ROTATION_DRIFT**2 * travelled + TURN_DRIFT**2 * turned)
        if not (self._config.metric or pose.metric):
            stack.variance(self._scale)[:] += SCALE_DRIFT**2 * travelled + TURN_SCALE_DRIFT**2 * turned

    def _step(self, in_map: Array, dt: float) -> None:
        """The scale's Jacobian is taken at the smoothed step. At the measured one, its noise would shrink the scale."""
        stack, to_ned = self.stack, self.stack.rotations[self._map] * self._unit
        step = to_ned @ in_map * stack[self._scale]
        self._steady = self._steady if self._steady.any() else in_map / dt
        by_scale = (to_ned @ self._steady * dt)[:, :, None]
        stack[self._anchor][:] += step
        stack.transform(self._anchor, {self._anchor: IDENTITY, self._map: skew(-step), self._scale: by_scale})
        most = HARDEST_CHANGE / self._unit
        quick = norm(in_map - self._steady * dt) ** 2
        # A wrong scale times a wrong rotation is in no Jacobian, and lasts for many poses.
        turned = CORRELATED_POSES * stack.variance(self._map).sum(1, keepdims=True) * (in_map @ in_map)
        stack.variance(self._anchor)[:] += (quick / 3 + turned) * stack.variance(self._scale) * self._unit**2
        self._steady += (in_map / dt - self._steady).clip(-most, most) * min(dt / STEADY_S, 1.0)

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
        if self._run_away:  # its attitudes are then false too
            return
        stack = self.stack
        predicted, jacobian = self._camera_attitude(pose, then)
        residual = attitude_residual(stack.rotations[self._map], pose, predicted)
        yield Rows(self._attitude, residual, jacobian | {self._map: -IDENTITY}, ATTITUDE_JITTER**2)
        if self._search:
            return
        place, jacobian = self._camera_position(pose, then)
        jitter = POSITION_JITTER_M**2 + (STAMP_JITTER_S * norm(stack[VELOCITY][stack.leader])) ** 2
        to_camera = transposed(predicted)
        jacobian[ATTITUDE] = jacobian[ATTITUDE] - skew(stack[self._anchor] - place)  # the residual turns with its axes
        jacobian = {variable: to_camera @ np.asarray(part) for variable, part in jacobian.items()}
        residual = batch.times(to_camera, stack[self._anchor] - place)
        rows = Rows(self._across, residual, jacobian | {self._anchor: -to_camera}, np.full(3, jitter))
        yield rows.only(slice(2), self._across)
        yield rows.only(slice(2, 3), self._depth)
