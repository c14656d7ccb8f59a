"""The camera's rotation and time offset, from turns and travel that both the camera and the IMU saw."""

from itertools import pairwise
from math import degrees

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.models.hand_eye import wahba, wahba_information
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.calibration.finding import CannotTell, Finding, rounded
from fusiond_tools.calibration.readings import POSE_PERIOD_S, Readings
from fusiond_tools.trace import Trace

LONGEST_SPAN_S = 1.5
FEWEST_MOTIONS = 20
OFFSETS_S = np.arange(-0.5, 1.0, 0.005)
CLEAR_MINIMUM = 0.6  # the best offset must fit this much better than a typical one
OUTLIER_MEDIANS = 3.0
LEAST_SPEED = 0.5  # m/s: below it, the direction of travel is noise
WORST_SIGMA = 0.02  # rad


def _turns(start: Array, end: Array) -> Array:
    return attitudes.to_rotvec(attitudes.multiply(attitudes.inverse(start), end))


def _profile(pairs: list[tuple[Array, Array]], weights: list[Array]) -> Array:
    profile: Array = np.sum([(body.T * w) @ camera for (body, camera), w in zip(pairs, weights, strict=True)], axis=0)
    return profile


def _align(pairs: list[tuple[Array, Array]]) -> tuple[Array, float]:
    """The rotation that takes each camera vector to its body vector (Wahba's problem), and its worst sigma."""
    weights = [np.ones(len(body)) for body, _ in pairs]
    for _ in range(6):
        best = wahba(_profile(pairs, weights))
        misses = [np.linalg.norm(body - camera @ best.T, axis=1) for body, camera in pairs]
        weights = [(miss <= OUTLIER_MEDIANS * np.median(miss)) / max(np.median(miss), 1e-4) ** 2 for miss in misses]
    information = np.linalg.eigvalsh(wahba_information(_profile(pairs, weights), best))[0]
    noise = np.sqrt(sum(len(body) for body, _ in pairs))
    return best, float(np.sqrt(information + noise**2) / max(information, 1e-12))


def find(readings: Readings, trace: Trace, config: Config) -> Finding:
    """`trace` must not have used vision."""
    t, track = (
        readings.gyro[:, 0],
        attitudes.multiply(readings.gyro[:, 1:], rotation.inverse(rotation.normalised(config.imu.rotation))),
    )
    kept = [pose for pose in readings.poses if len(t) and t[0] < pose.t < t[-1]]
    rows = np.array(
        [
            (a.t, b.t, *a.attitude, *b.attitude, *np.subtract(b.position, a.position))
            for a, b in pairwise(kept)
            if a.map == b.map and b.t - a.t < LONGEST_SPAN_S
        ]
    )
    if len(rows) < FEWEST_MOTIONS:
        raise CannotTell(
            f"the SLAM tracked for too short a time; it needs {FEWEST_MOTIONS * POSE_PERIOD_S:.0f} s at least"
        )
    spans = np.diff(rows[:, :2])

    def unsteady(turns: Array) -> Array:
        """Without the mean rate, which holds the gyro's bias."""
        centred: Array = turns - spans * turns.sum(axis=0) / spans.sum()
        return centred

    def felt(offset: float) -> Array:
        start, end = np.moveaxis(attitudes.interpolate_attitude(rows[:, :2] - offset, t, track), 1, 0)
        return unsteady(_turns(start, end))

    def misfit(body: Array) -> float:
        misses = np.linalg.norm(body - seen @ _align([(body, seen)])[0].T, axis=1)
        return float(np.minimum(misses, np.percentile(misses, 90)).mean())

    seen = unsteady(_turns(rows[:, 2:6], rows[:, 6:10]))
    cost = np.array([misfit(felt(offset)) for offset in OFFSETS_S])
    if cost.min() > CLEAR_MINIMUM * np.median(cost):
        raise CannotTell(
            "the camera's turns do not match the gyro's, or there were none; turn left and right several times"
        )
    offset = float(OFFSETS_S[cost.argmin()])
    pairs = [(felt(offset), seen), *_travel(rows, trace, offset, config.vslam.lever_arm)]
    camera_to_body, sigma = _align(pairs)
    if sigma > WORST_SIGMA:
        raise CannotTell("it turned about one axis only; also pitch and roll it, or travel with GNSS or a wheel")
    values = {"rotation": rounded(rotation.from_matrix(camera_to_body), 5), "latency": rounded(offset, 3)}
    return Finding(values, f"from {len(rows)} motions, sigma {degrees(sigma):.1f} deg")


def _travel(
    rows: Array, trace: Trace, offset: float, lever_arm: tuple[float, float, float]
) -> list[tuple[Array, Array]]:
    """Directions of travel in body and in camera axes, where the filter knew its own."""
    known = trace.valid[:, 2]
    spans = rows[:, :2] - offset
    usable = np.interp(spans, trace.t, known * 1.0).min(axis=1) == 1
    if usable.sum() < FEWEST_MOTIONS:
        return []
    rows, spans = rows[usable], spans[usable]
    attitude = attitudes.interpolate_attitude(spans, trace.t[known], trace.attitude[known])
    arm = attitudes.rotate(attitude, lever_arm)
    moved = (
        attitudes.interpolate(spans.mean(axis=1), trace.t[known], trace.velocity[known]) * np.diff(spans)
        + arm[:, 1]
        - arm[:, 0]
    )
    body = attitudes.rotate(attitudes.inverse(attitude[:, 0]), moved)
    camera = attitudes.rotate(attitudes.inverse(rows[:, 2:6]), rows[:, 10:])
    moving = (np.linalg.norm(body, axis=1) > LEAST_SPEED * POSE_PERIOD_S) & camera.any(axis=1)
    if moving.sum() < FEWEST_MOTIONS:
        return []
    body, camera = (each[moving] / np.linalg.norm(each[moving], axis=1, keepdims=True) for each in (body, camera))
    return [(body, camera)]
