"""Finds a camera's delay and rotation by hand-eye calibration, or leaves the camera out and says what to configure."""

from collections.abc import Iterator
from math import degrees, hypot, inf, sqrt

import numpy as np

from fusiond.config import Vslam
from fusiond.filter import rotation
from fusiond.filter.kernel.stack import ATTITUDE, LINEAR_TURN, VELOCITY, Stack
from fusiond.filter.models.hand_eye import Alignment, HandEye
from fusiond.filter.rotation import cross, inverse, multiply, norm, rotate, triple
from fusiond.filter.status import Advice
from fusiond_drivers.samples import PoseSample

LOST_TRACKING_S = 1.0  # a pose after a silence this long may be of a new map
LONGEST_DELAY_S = 0.65  # a stream that is later than 0.6 s holds the whole filter back, which its owner should choose
LARGEST_TURN = 0.38  # rad: a camera over 20 deg off is not where its owner thinks, so its lever arm may not be either
PAUSE_S = (0.95, 2.5)  # between calibrations: at first, and once they have passed for a minute
CLEAR_TURNS = 0.01  # rad RMS between poses: well above a tracker's jitter
KNOWN_COURSE = 0.1  # rad: the way of travel in the body's axes is compared once it is known this well


class CameraCheck:
    """It stands before the hypotheses, since what it finds is the same for all."""

    def __init__(self, config: Vslam, key: str) -> None:
        """`key` is that of its section in the configuration."""
        self._key = key
        self._config, self._camera_to_body = config, rotation.normalised(config.rotation)
        self.hand_eye = HandEye(self._camera_to_body)
        self.refusal: str | None = None
        self._last: PoseSample | None = None
        self._solved_at = self._since = -inf  # and since when it has passed
        self._advice: dict[str, Advice] = {}

    def add(self, pose: PoseSample, stack: Stack, placed: bool) -> Alignment | None:
        """The calibration, each time that there is a new one. `placed` says that a sensor of position is in use."""
        last, self._last, t = self._last, pose, stack.t
        if last and last.map == pose.map and 0 < pose.t - last.t < LOST_TRACKING_S:
            self.hand_eye.see(last.t, pose.t, last.attitude, pose.attitude)
            if placed:  # other sensors know the way of travel, so that a disagreement is the camera's
                self._compare_travel(stack, last, pose)
        if t - self._solved_at < min(max(PAUSE_S[0], (t - self._since) / 20), PAUSE_S[1]):
            return None
        self._solved_at, self._since = t, t if self.refusal or not last else self._since
        if found := self.hand_eye.solve(t):
            self._judge(found)
        return None if self.refusal else found

    def _compare_travel(self, stack: Stack, last: PoseSample, pose: PoseSample) -> None:
        leader = stack.leader
        velocity, heading_variance = stack[VELOCITY][leader], stack.variance(ATTITUDE)[leader, 2]
        if stack.variance(VELOCITY)[leader, :2].max() < (KNOWN_COURSE**2 - heading_variance) * (velocity @ velocity):
            moved = triple(np.subtract(pose.position, last.position))
            seen = np.add(rotate(inverse(last.attitude), moved), rotate(inverse(pose.attitude), moved))
            felt = velocity @ stack.attitude[leader] + cross(stack.mean_rate, self._config.lever_arm)
            self.hand_eye.travel(felt, triple(seen))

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
        self.refusal = next(
            (each.words for each in advice.values()), "its turns are not the gyro's, at any delay" if unlike else None
        )

    def advice(self) -> Iterator[Advice]:
        return iter(self._advice.values())
