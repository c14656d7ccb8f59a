"""Sets a camera's delay and rotation by hand-eye calibration, or leaves the camera out and says what to configure."""

from collections.abc import Iterator
from math import degrees, hypot, inf, sqrt

import numpy as np

from fusiond.config import Vslam
from fusiond.filter import rotation
from fusiond.filter.alignment.hand_eye import Alignment, HandEye
from fusiond.filter.alignment.shaking import Shaking
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LINEAR_TURN, Block
from fusiond.filter.models.camera.vision import LOST_TRACKING_S
from fusiond.filter.models.model import SLOW_PERIOD_S, THINNED_S
from fusiond.filter.rotation import cross, inverse, multiply, norm, rotate, triple
from fusiond.filter.status import Advice
from fusiond_drivers.samples import PoseSample, Triple

LONGEST_DELAY_S = 0.65  # a stream that is later than 0.6 s holds the whole filter back, which its owner should choose
LARGEST_TURN = 0.38  # rad: a camera over 20 deg off is not where its owner thinks, so its lever arm may not be either
LONGEST_PAUSE_S = 2.5  # between calibrations, once they have passed for a minute: it keeps no more of the gyro
CLEAR_TURNS = 0.01  # rad RMS between poses: well above a tracker's jitter


class CameraCheck:
    """It stands before the hypotheses, since what it finds is the same for all."""

    def __init__(self, config: Vslam, key: str) -> None:
        """`key` is that of its section in the configuration."""
        self._key = key
        self._config, self._camera_to_body = config, rotation.normalised(config.rotation)
        self._hand_eye, self._shaking = HandEye(self._camera_to_body), Shaking()
        self.refusal: str | None = "waiting until its turns have been compared with the gyro's"
        self.compared = False
        self._last: PoseSample | None = None
        self._solved_at = self._since = -inf  # and since when it has passed
        self._advice: dict[str, Advice] = {}

    def feel(self, core: Core, gyro: Triple, accel: Triple, until: float, bridged: bool) -> None:
        """`bridged` readings are a guess across a gap."""
        self._hand_eye.feel(gyro, until - core.state.t, until)
        self._shaking.feel(*core.imu_model.correct(gyro, accel), until - core.state.t)
        if bridged:
            self._hand_eye.interrupt()
            self._shaking = Shaking()

    def least_scale(self, core: Core) -> float:
        return self._shaking.least_scale(float(core.accel_psd.mean()) / THINNED_S)

    def add(self, pose: PoseSample, leader: Navigator) -> Alignment | None:
        """The calibration, each time that there is a new one."""
        last, t = self._last, leader.core.state.t
        if not pose.tracking or (last and 0 <= pose.t - last.t < THINNED_S):
            return None
        self._last = pose
        if last and last.map == pose.map and 0 < pose.t - last.t < LOST_TRACKING_S:
            self._hand_eye.see(last.t, pose.t, last.attitude, pose.attitude)
            self._compare_travel(leader, last, pose)
        if (
            not last
            or self.refusal
            or last.map != pose.map
            or last.position == pose.position
            or pose.t - last.t > LOST_TRACKING_S
        ):
            self._shaking = Shaking()
        body_to_map = multiply(pose.attitude, inverse(self._camera_to_body))
        self._shaking.see(t, pose.position, body_to_map, self._config.lever_arm)
        if t - self._solved_at < min(max(SLOW_PERIOD_S, (t - self._since) / 20), LONGEST_PAUSE_S):
            return None
        self._solved_at, self._since = t, t if self.refusal else self._since
        if found := self._hand_eye.solve(t):
            self._judge(found)
        return None if self.refusal else found

    def _compare_travel(self, leader: Navigator, last: PoseSample, pose: PoseSample) -> None:
        """Only where other sensors know the way of travel, so that a disagreement is the camera's."""
        core, state = leader.core, leader.core.state
        known = core.north is North.ALIGNED and leader.placed_by()
        if known and norm(state.motion[1]) > 2 * LARGEST_SIGMAS * core.sigma(Block.VELOCITY, slice(2)):
            moved = triple(np.subtract(pose.position, last.position))
            seen = np.add(rotate(inverse(last.attitude), moved), rotate(inverse(pose.attitude), moved))
            felt = state.velocity.dot(state.body_to_ned) + cross(state.mean_rate, self._config.lever_arm)
            self._hand_eye.travel(felt, triple(seen))

    def _judge(self, found: Alignment) -> None:
        """A setting that was shown wrong stays so until it is shown right, however long the vehicle then rests."""
        advice, angle = self._advice, norm(found.turn)
        if abs(found.delay) - 2 * found.delay_sigma > LONGEST_DELAY_S:
            value = round(self._config.latency + found.delay, 2)
            words = f"the poses are {value:.2f} s late; set {self._key}.latency to {value:.2f}"
            advice["delay"] = Advice(f"{self._key}.latency", value, words)
        elif abs(found.delay) + 2 * found.delay_sigma < LONGEST_DELAY_S:
            advice.pop("delay", None)
        sigma = angle / sqrt(abs(float(found.turn @ found.information @ found.turn)) + 1e-12)
        if angle - 2 * sigma > LARGEST_TURN and sigma < LINEAR_TURN / 2:
            turn = multiply(rotation.from_rotvec(found.turn), self._camera_to_body)
            words = (
                f"the camera is mounted {degrees(angle):.0f} deg from where the configuration says; "
                f"set {self._key}.rotation to {rotation.in_degrees(turn)}"
            )
            advice["turn"] = Advice(f"{self._key}.rotation", [round(each, 4) + 0.0 for each in turn], words)
        elif angle + 2 * found.turn_sigma() < LARGEST_TURN:
            advice.pop("turn", None)
        unlike = found.agitation > CLEAR_TURNS and found.mismatch > hypot(0.8 * found.agitation, CLEAR_TURNS / 2)
        self.compared = True
        self.refusal = next(
            (each.words for each in advice.values()), "its turns are not the gyro's, at any delay" if unlike else None
        )

    def advice(self) -> Iterator[Advice]:
        return iter(self._advice.values())
