"""Poses from a monocular SLAM, fused as motion since the last pose.

The filter holds where one point of the map lies in the world, how the map is turned, and its scale. After each pose
that anchor moves up to the camera, and all three gain noise by the distance travelled. So a pose's jitter does not
accumulate while the map's drift does, and a jump or a new map needs only a new anchor.
"""

from math import dist, exp, hypot, inf, log
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.alignment.camera_track import CameraTrack
from fusiond.filter.alignment.course import SLOWEST_SPEED, Course
from fusiond.filter.alignment.hand_eye import Alignment
from fusiond.filter.alignment.scale_search import Found, ScaleSearch
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode, SourceFault
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.kernel.core import SAME_STEP_S, View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LINEAR_TURN, Block, Prior, State, holding
from fusiond.filter.kernel.steps import Announce, Fuse, Inflate, Redefine, Reset, Spread, Steps, TurnAlong, TurnMap
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.camera.measurement import (
    Keys,
    camera_attitude,
    camera_in_ned,
    camera_position,
    mounted,
    tie_map_rotation,
)
from fusiond.filter.models.gnss.latency import TIMING_JITTER_S
from fusiond.filter.models.gnss.measurement import UNKNOWN_POSITION_SIGMA
from fusiond.filter.models.gravity import START_VELOCITY_SIGMA, start_from_own_speed, start_navigating
from fusiond.filter.models.model import THINNED_S, Model, Odometry, Scene
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import IDENTITY, ZERO, cross, inverse, multiply, norm, rotate, skew, triple
from fusiond.filter.status import RECENT_S
from fusiond_drivers.samples import PoseSample, Triple

POSITION_JITTER_M = 0.01
ATTITUDE_JITTER = 0.002  # rad
POSITION_DRIFT = 0.07  # m per root metre
ROTATION_DRIFT = 1.5e-4  # rad per root metre
TURN_DRIFT = 0.002  # rad per root radian turned: calibration errors show in turns
SCALE_DRIFT = 0.005  # per root metre
TURN_SCALE_DRIFT = 0.01  # per root radian: a turn replaces the landmarks that held the scale
WORST_JITTER = 40.0  # times that: the depth of a far scene
LEARNING_RATE = 0.25  # a pose: tracking degrades within a second
FOUND_SCALE_SIGMA = 0.3  # wide, since the filter is about to use some of the same evidence again
FINE_SCALE_SIGMA = 0.02  # what a calibrated stereo baseline leaves, and what a loop closure corrects
LOST_TRACKING_S = 1.0  # a break after a silence this long is taken as a new map
REFUSALS_FOR_JUMP = 2  # in a row: one is a spike
REFUSALS_FOR_NEW_SCALE = 8  # in a row: new anchors did not help, so the scale has changed
METRIC_SCALE_SIGMA = 0.1  # an odometry that calls itself metric can be 15 % short
RUN_AWAY_SHARE = 0.4  # of a map's earlier scale: no drift comes near it
SCALE_MEMORY_S = 60.0  # after a few of these, a steady map with a far smaller scale is a new one, unannounced
STEADY_S = 0.7  # over a stride and a half: what is quicker is too small against the noise to say anything of the scale
MAP_JUMP = 0.1  # rad from one pose to the next, beyond the gyro's turn: more than its bias or a delay explains
ALIGNED_SHARE = 0.28  # of a track fit's gain: with a smaller sigma, a filter can be linearised about it
RUN_AWAY = "has run away: its poses travel much further than the vehicle does"


class Vision(Model):
    name = "vslam"
    PRIORS: ClassVar = {
        Block.MAP_ANCHOR: Prior(0.0),  # these three are set when tracking starts
        Block.MAP_ROTATION: Prior(0.0),
        Block.MAP_LOG_SCALE: Prior(0.0),
        # A lens a little off, or landmarks on one side, bend a map the same way for a street or so.
        Block.MAP_BEND: Prior.gauss_markov((1e-4, 0.004), 20.0),
        Block.ROTATION: Prior(0.15),  # rad: a camera that is tilted towards the road, and nobody said so
        Block.LATENCY: Prior(0.02),  # s: exposure and transfer before the frame is stamped
    }

    def __init__(self, config: Config, name: str = name) -> None:
        self.name, self.keys, camera = name, Keys.of(name), config.camera(name)
        fault: Fault = SourceFault(name, FaultMode.VISION) if name in config.sources else FaultMode.VISION
        self.position = InnovationMonitor(
            (fault,),
            config.gate,
            "m",
            3,
            loudest=WORST_JITTER,
            learning_rate=LEARNING_RATE,
            evidence_within=1.0,
        )
        self.attitude = InnovationMonitor(
            (fault,), config.gate, "rad", 3, learning_rate=LEARNING_RATE, evidence_within=1.0
        )
        self.monitors = {name: self.position, f"{name}_attitude": self.attitude}
        self.search: ScaleSearch | None = None  # while the scale is unknown
        self._lever_arm, self._always_metric, self._metric = camera.lever_arm, camera.metric, camera.metric
        self._camera_to_body = rotation.normalised(camera.rotation)
        self._likely_speed = TUNINGS[config.platform].likely_speed
        self._last: PoseSample | None = None
        self._anchor_in_map = np.zeros(3)
        self._anchored = False
        self._scale: float | None = None  # of this map, when a pose last agreed
        self._left_out = False
        self._lag = 0.0  # s from the last pose's stamp to the filter's time
        self._least_scale, self._mounted = 0.0, False
        self._speeds = [0.0] * 3  # map units a second, lately; their median ignores a jump
        self.track = CameraTrack(self.keys.rotation)
        self._earlier_scale, self._run_away = 0.0, False  # the largest that this map has had, fading
        self._steady, self._anchored_at = np.zeros(3), 0.0  # the smoothed velocity, and since when it has counted
        self._refusals = self._epoch = 0
        self._travelled = self._turned = self._yawed = 0.0  # since the last pose

    def learned_scale(self, core: View) -> float | None:
        return self.scale(core) if self._last and not self.search else None

    def scale(self, core: View) -> float:
        return exp(core.state.scalar(self.keys.log_scale))

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        state = scene.core.state
        yield TurnAlong(self.keys.anchor, in_use := self.position.status.in_use(state.t))
        share = min(dt / STEADY_S, 1.0) if in_use else 1.0
        self._steady += (state.velocity - self._steady) * share
        # Drift goes by the filter's motion, since a jump in the map must not widen the gate that is to catch it.
        self._travelled += norm(state.motion[1]) * dt
        self._yawed += float(state.body_to_ned[2].dot(state.mean_rate)) * dt
        self._turned += norm(state.mean_rate) * dt

    def let_go(self) -> None:
        self._anchored = False

    def leave_out(self, reason: str, at_fault: bool) -> None:
        self._last, self.search = None, None
        self.position.status.refuse(reason, "refused" if at_fault else "waiting")

    def align(self, core: View, found: Alignment, least_scale: float) -> Steps:
        """Where hand-eye calibration refutes what the filter holds, the filter starts from that, with a new map."""
        self._least_scale, self._mounted = least_scale, found.turn_sigma() < LINEAR_TURN / 2
        late = found.delay - core.state.scalar(self.keys.latency)
        askew = found.turn - core.state[self.keys.mounting]
        prior = IDENTITY / np.square(self.PRIORS[Block.ROTATION].sigma)
        spread = np.linalg.inv(found.information + prior)
        held = core.innovation(Observation(askew, {self.keys.mounting: IDENTITY}, FINE_SCALE_SIGMA**2)).covariance
        apart = held + np.linalg.inv(found.information + IDENTITY * 1e-3)
        mistimed = abs(late) > 3 * hypot(found.delay_sigma, 0.005)
        if mistimed:
            yield Reset(self.keys.latency, found.delay, found.delay_sigma)
        if mistimed or askew.dot(np.linalg.solve(apart, askew)) > LARGEST_SIGMAS**2:
            yield Reset(self.keys.mounting, spread.dot(found.information).dot(found.turn), 0.0)
            yield Spread(core.layout.matrix(3, {self.keys.mounting: np.linalg.cholesky(spread).T}), 1.0)
            self._left_out = True

    def tied_course(self, core: View) -> Course | None:
        state = core.state
        tie = self.track.tie(state) if self._last and state.t - self._last.t < LOST_TRACKING_S else None
        if (
            not tie
            or tie.sigma > ALIGNED_SHARE
            or not self._possible(core, tie.scale)
            or abs(tie.velocity) < SLOWEST_SPEED
        ):
            return None
        return Course(tie.velocity, tie.sigma * abs(tie.velocity), 0.0, tie.turn if self._mounted else None)

    def observe(self, scene: Scene, pose: PoseSample) -> Steps:
        core, last = scene.core, self._last
        if not pose.tracking:
            self.position.status.refuse("has lost tracking")
            return
        if last and pose.map == last.map and pose.t - last.t < THINNED_S:
            return
        if last and (pose.position, pose.attitude) == (last.position, last.attitude):
            self.position.status.refuse("repeats its last pose")
            return
        core.propagate(SAME_STEP_S)
        self._last, self._lag, self._metric = pose, core.state.t - pose.t, self._always_metric or pose.metric
        if last is None or pose.map != last.map:
            self._scale, self._earlier_scale, self._run_away, self._speeds = None, 0.0, False, [0.0] * 3
            yield from self._new_map(scene, pose)
            return
        self._speeds = [*self._speeds[1:], dist(pose.position, last.position) / (pose.t - last.t)]
        if pose.t < (self.attitude.excluded_until or pose.t):  # a map can only be judged by going without it
            self._left_out, self.position.heard_at = True, pose.t
            self.position.status.refuse(
                RUN_AWAY if self._run_away else "disagrees with the estimate, a little at a time",
                "refused" if self._run_away else "disagrees",
            )
            return
        if self._left_out:
            self.position.readmit()
            self._left_out = False
            yield from self._new_map(scene, pose)
            return
        yield from self._drift(core, pose)
        self._earlier_scale *= exp((last.t - pose.t) / SCALE_MEMORY_S) * (pose.t - last.t < LOST_TRACKING_S)
        if not (self.search or (scene.axes_related and core.navigating and self._possible(core, self.scale(core)))):
            self.search, self.track = ScaleSearch(self._scale), CameraTrack(self.keys.rotation)
        observation = camera_attitude(
            core.state, pose.attitude, self._camera_to_body, self._attitude_variance(), self._lag, self.keys
        )
        # Until its travel has been borne out, it corrects nothing: poses that run away have false attitudes too.
        if not self.search:
            yield Update(self.attitude, observation)
        agrees = norm(observation.residual) < MAP_JUMP if self.search else self.attitude.accepted
        if not agrees and (pose.t - last.t > LOST_TRACKING_S or self.search):
            yield from self._new_map(scene, pose)
            return
        if self.search or not agrees:
            yield from tie_map_rotation(
                core, pose, self._camera_to_body, self._attitude_variance(), self._lag, self.keys
            )
            self.attitude.readmit()
        self.track.add(core.state, pose.position, scene.fix if self.search or core.north is not North.ALIGNED else None)
        if self.search:
            yield from self._seek_scale(scene, pose, self.search)
        elif self._anchored:
            yield from self._fuse_position(scene, pose, last)
        else:
            yield from self._drop_anchor(core, pose)

    def _attitude_variance(self) -> float:
        return ATTITUDE_JITTER**2 * max(self.attitude.noise)

    def _observe_position(self, state: State, pose: PoseSample) -> Observation:
        """In body axes, where each learns its own jitter: a camera judges depth far worse than bearing.

        The scale's Jacobian is taken at the smoothed velocity. At the true one, any noise in either sensor's quick
        motion would bias the scale, as noise in a regressor does.
        """
        jitter = POSITION_JITTER_M**2 + (TIMING_JITTER_S * norm(state.motion[1])) ** 2
        variance = [jitter * factor for factor in self.position.noise]
        observation = camera_position(
            state,
            pose.position - self._anchor_in_map,
            state[self.keys.anchor],
            self._lever_arm,
            variance,
            self._lag,
            self.keys,
        )
        jacobian = {**observation.jacobian, self.keys.log_scale: -self._steady * (state.t - self._anchored_at)}
        return observation._replace(jacobian=jacobian, axes=state.body_to_ned.T)

    def _new_map(self, scene: Scene, pose: PoseSample) -> Steps:
        core, self.track = scene.core, CameraTrack(self.keys.rotation)
        yield from tie_map_rotation(core, pose, self._camera_to_body, self._attitude_variance(), self._lag, self.keys)
        self.attitude.readmit()
        self._travelled = self._turned = self._yawed = 0.0
        self.search = ScaleSearch(self._scale)
        yield from self._seek_scale(scene, pose, self.search)

    def _drift(self, core: View, pose: PoseSample) -> Steps:
        travelled, turned, self._travelled, self._turned = self._travelled, self._turned, 0.0, 0.0
        causes, self._yawed = np.array(((0.0, 0.0), (0.0, 0.0), (travelled, self._yawed))), 0.0
        bent = rotation.turned(core.state.maps_to_ned[self.keys.rotation], causes.dot(core.state[self.keys.bend]))
        yield TurnMap(self.keys.rotation, bent, {self.keys.rotation: IDENTITY, self.keys.bend: causes})
        shaky = max(1.0, *self.attitude.noise)  # a map that jitters also bends
        yield Inflate(self.keys.anchor, shaky * POSITION_DRIFT**2 * travelled)
        yield Inflate(self.keys.rotation, shaky * (ROTATION_DRIFT**2 * travelled + TURN_DRIFT**2 * turned))
        if not self._metric:
            yield Inflate(self.keys.log_scale, SCALE_DRIFT**2 * travelled + TURN_SCALE_DRIFT**2 * turned)

    def _seek_scale(self, scene: Scene, pose: PoseSample, search: ScaleSearch) -> Steps:
        core, tie = scene.core, self.track.tie(scene.core.state)
        body_to_map = multiply(pose.attitude, inverse(mounted(core.state, self._camera_to_body, self.keys)))
        metric = self._metric
        found = Found(1.0, None) if metric else search.add(core, pose.position, body_to_map, self._lever_arm)
        sigma = METRIC_SCALE_SIGMA if metric else FOUND_SCALE_SIGMA
        if found and (metric or found.velocity_in_map):
            self._earlier_scale = max(self._earlier_scale, found.scale)
        if tie and tie.sigma < ALIGNED_SHARE and not metric:
            found = Found(tie.scale, None)
        possible = self._possible(core, found.scale if found else None)
        self._run_away |= not possible
        if not (found and possible and scene.axes_related):
            self.position.status.refuse(
                RUN_AWAY
                if self._run_away
                else "waiting for the heading"
                if found
                else "its scale is unknown; that needs motion, and without GNSS or wheel, changes of speed",
                "refused" if self._run_away else "waiting",
            )
            return
        yield Reset(self.keys.log_scale, log(found.scale), sigma)
        if metric and not core.navigating:
            yield from start_navigating(core, ZERO, self._likely_speed)
        if found.velocity_in_map:
            yield from self._take_velocity(
                core, rotate(core.state.maps_to_ned[self.keys.rotation], found.velocity_in_map)
            )
        self.search, self._refusals, self._epoch = None, 0, self._epoch + 1
        yield from self._drop_anchor(core, pose)
        self.position.readmit()

    def _possible(self, core: View, scale: float | None) -> bool:
        """Whether the map can have this scale, or any: by its past, by its shaking, and by the vehicle's speed."""
        least = max(self._least_scale, RUN_AWAY_SHARE * self._earlier_scale)
        fastest = norm(core.state.motion[1]) + LARGEST_SIGMAS * core.sigma(Block.VELOCITY) + START_VELOCITY_SIGMA
        too_fast = core.navigating and max(least, RUN_AWAY_SHARE * (scale or 0.0)) * sorted(self._speeds)[1] > fastest
        return (scale or inf) >= least and not too_fast

    def _take_velocity(self, core: View, velocity: Triple) -> Steps:
        sigma = START_VELOCITY_SIGMA * (1 + norm(velocity))
        if not core.navigating:
            yield from start_from_own_speed(core, velocity, sigma)
        elif core.sigma(Block.VELOCITY) > sigma:
            yield Announce("velocity", velocity - core.state.velocity, "vision found its scale")
            yield from start_from_own_speed(core, velocity, sigma)

    def _drop_anchor(self, core: View, pose: PoseSample) -> Steps:
        yield Reset(
            self.keys.anchor, camera_in_ned(core.state, self._lever_arm, self._lag, self.keys), UNKNOWN_POSITION_SIGMA
        )
        self._anchor_in_map, self._anchored = np.array(pose.position), True
        self._anchored_at = core.state.t
        yield Fuse(self._observe_position(core.state, pose))

    def _fuse_position(self, scene: Scene, pose: PoseSample, last: PoseSample) -> Steps:
        core, state = scene.core, scene.core.state
        inertial = state.t - scene.speed_at > RECENT_S  # the speed that it is set against
        # A metric odometry has already had all that an IMU can say of its scale. Only fixes or a wheel know better.
        only = holding(core.layout, self.keys.log_scale) if inertial and self._metric else None
        yield Update(self.position, self._observe_position(state, pose), only=only)
        if not self.position.accepted:
            self._refusals += 1
            if self._refusals >= REFUSALS_FOR_NEW_SCALE or pose.t - last.t > LOST_TRACKING_S:
                self.search, self.track = ScaleSearch(self._scale), CameraTrack(self.keys.rotation)
            elif self._refusals % REFUSALS_FOR_JUMP == 0:
                yield from self._drop_anchor(core, pose)
                if not self._metric:
                    yield Inflate(self.keys.log_scale, FINE_SCALE_SIGMA**2)
            return
        self._refusals = 0
        scale = self._scale = exp(state.scalar(self.keys.log_scale))
        self._earlier_scale, self._run_away = max(self._earlier_scale, scale), False
        if scale * self._speeds[-1] > SLOWEST_SPEED:
            scene.moving_at = pose.t
        # A monocular map drifts slowly far more often than fixes do, so it is no witness against them.
        if self._metric and scene.free_for(self.position.faults):
            moved = rotate(
                state.maps_to_ned[self.keys.rotation],
                triple(np.subtract(pose.position, last.position) / (pose.t - last.t)),
            )
            seen = triple(np.dot(moved, state.body_to_ned) - np.divide(cross(state.mean_rate, self._lever_arm), scale))
            scene.odometry = Odometry(
                self.position.faults,
                state.t,
                seen,
                (self.keys.log_scale, self._epoch),
                scale,
                POSITION_DRIFT**2,
                SCALE_DRIFT**2,
            )
        # The same map, described from the point where the camera now is.
        camera = camera_in_ned(state, self._lever_arm, self._lag, self.keys)
        step = camera - state[self.keys.anchor]
        self._anchor_in_map += rotate(inverse(state.maps_to_ned[self.keys.rotation]), triple(step / scale))
        yield Redefine(
            self.keys.anchor,
            camera,
            {
                self.keys.anchor: IDENTITY,
                self.keys.rotation: skew(-step),
                self.keys.log_scale: self._steady * (state.t - self._anchored_at),
            },
        )
        self._anchored_at = state.t
