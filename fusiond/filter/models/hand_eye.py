"""Hand-eye calibration: a pose stream's delay and its camera's rotation, from turns that the gyro felt too.

Neither needs the map's scale, the heading or any other sensor, so no error of the filter's can lead them astray. For
each delay on a grid, the rotation that best takes the camera's turns onto the gyro's is a solution of Wahba's problem,
and what it leaves unexplained is that delay's likelihood. A vehicle that turns about one axis only leaves the rotation
about that axis open, and there the direction of travel decides.
"""

from collections import deque
from collections.abc import Sequence
from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from fusiond.config import LONGEST_LATENCY_S
from fusiond.filter import rotation
from fusiond.filter.kernel.preintegration import Turn
from fusiond.filter.rotation import IDENTITY, ZERO, Array, Vector, inverse, multiply, norm
from fusiond_drivers.samples import Quaternion, Triple

STEP_S = 0.02  # a twentieth of a stride
DELAYS_S = np.arange(-LONGEST_LATENCY_S / 2, LONGEST_LATENCY_S + STEP_S / 2, STEP_S)
MEMORY_S = 40.0  # longer than most straight roads, and short enough to follow a camera that is knocked
ALIKE = 3.0  # successive turns that count as one: a tracker's errors last for about half a second
JUMP = 0.02  # rad: a turn that no delay explains to within this was the map's, as at a loop closure
LEAST_NOISE = 3e-4  # rad: no two sensors agree better, on a turn or on a direction


class Alignment(NamedTuple):
    delay: float  # s, beyond the configured one
    delay_sigma: float
    turn: Array  # rad, body axes: from the configured rotation to the true one
    information: Array  # of that, 1/rad^2
    mismatch: float  # rad RMS: what is left of the turns,
    agitation: float  # and their own size

    def turn_sigma(self) -> float:
        """About the axis that is known worst."""
        return 1 / sqrt(abs(np.linalg.eigvalsh(self.information)[0]) + 1e-9)


def wahba(profile: Array) -> Array:
    """The rotation that best takes vectors `b` onto vectors `a`, from the sum of the outer products `a b'`."""
    u, _, vt = np.linalg.svd(profile)
    best: Array = (u * (1, 1, np.linalg.det(u @ vt))) @ vt
    return best


def wahba_information(profile: Array, best: Array) -> Array:
    """For unit noise. Only what the two sets agree on counts: each one's own noise has directions too."""
    agreed = profile @ best.T
    information: Array = np.trace(agreed) * IDENTITY - (agreed + agreed.T) / 2
    return information


class HandEye:
    def __init__(self, camera_to_body: Quaternion) -> None:
        self._body_to_camera = inverse(camera_to_body)
        self._gyro: deque[tuple[float, float, float, float]] = deque()  # time, and the summed turn
        self._summed = ZERO
        self._waiting: deque[tuple[float, ...]] = deque()  # the times of two poses, and the turn between them
        # For each delay, the weighted sums of products of: the gyro's turn, the camera's, and the time that they took.
        self._turns, self._count = np.zeros((len(DELAYS_S), 7, 7)), 0.0
        self._travel, self._travels = np.zeros((3, 3)), 0.0
        self._solved_at = -inf

    def feel(self, turns: Sequence[Turn]) -> None:
        """With none, the gyro's samples have a gap."""
        gyro, (x, y, z) = self._gyro, self._summed
        if not turns:
            gyro.clear()
        for rate, dt, t in turns:
            x, y, z = x + rate[0] * dt, y + rate[1] * dt, z + rate[2] * dt
            if not gyro or t - gyro[-1][0] > STEP_S:
                gyro.append((t, x, y, z))
        while gyro and gyro[-1][0] - gyro[0][0] > 4 * LONGEST_LATENCY_S:
            gyro.popleft()
        self._summed = x, y, z

    def see(self, start: float, end: float, before: Quaternion, after: Quaternion) -> None:
        """Two stamps, and the camera's attitude in one map at each."""
        first, second = (multiply(each, self._body_to_camera) for each in (before, after))
        self._waiting.append((start, end, *rotation.to_rotvec(multiply(inverse(first), second))))

    def travel(self, in_body: Vector, in_camera: Triple) -> None:
        """One motion, as the other sensors know it and as the camera saw it."""
        seen = rotation.rotate(inverse(self._body_to_camera), in_camera)
        self._travel += np.outer(in_body, seen) / (norm(in_body) * norm(seen) + 1e-12)
        self._travels += 1

    def _take_turns(self, kept: float) -> None:
        gyro, rows = np.array(self._gyro).reshape(-1, 4), []
        first, last = gyro[[0, -1], 0] if len(gyro) else (inf, inf)
        while self._waiting and self._waiting[0][1] - DELAYS_S[0] < last:
            rows.append(self._waiting.popleft())
        self._turns *= kept
        self._count *= kept
        if not (rows := [row for row in rows if row[0] - DELAYS_S[-1] > first]):
            return
        table = np.array(rows)
        times = table[None, :, :2] - DELAYS_S[:, None, None]
        pairs = np.empty((len(DELAYS_S), len(table), 7))
        for axis in range(3):
            summed = np.interp(times, gyro[:, 0], gyro[:, 1 + axis])
            pairs[..., axis] = summed[..., 1] - summed[..., 0]
        pairs[..., 3:6], pairs[..., 6] = table[:, 2:], table[:, 1] - table[:, 0]
        felt, seen = np.linalg.norm(pairs[..., :3], axis=2), np.linalg.norm(table[:, 2:], axis=1)
        weights = 1 / (1 + (np.abs(felt - seen).min(axis=0) / JUMP) ** 2) ** 2
        self._turns += pairs.transpose(0, 2, 1) @ (pairs * weights[:, None])
        self._count += float(weights.sum())

    def solve(self, t: float) -> Alignment | None:
        kept, self._solved_at = exp((self._solved_at - t) / MEMORY_S), t
        self._take_turns(kept)
        self._travel *= kept
        self._travels *= kept
        if self._count < ALIKE:
            return None
        # The gyro's bias is a turn in proportion to the time, so that part of both is taken out.
        steady = self._turns[:, :6, 6:]
        sums = self._turns[:, :6, :6] - steady * steady.transpose(0, 2, 1) / self._turns[:, 6:, 6:]
        profiles, energies = sums[:, :3, 3:], np.trace(sums, axis1=1, axis2=2)
        singular = np.linalg.svd(profiles, compute_uv=False)
        explained = singular[:, :2].sum(axis=1) + singular[:, 2] * np.sign(np.linalg.det(profiles))
        freedom = 3 * self._count - 6
        noises = (energies - 2 * explained) / freedom + LEAST_NOISE**2
        best = int(noises.argmin())
        posterior = (noises[best] / noises) ** (freedom / ALIKE / 2)
        peak = min(max(best, 1), len(DELAYS_S) - 2)
        early, middle, late = noises[peak - 1 : peak + 2].tolist()
        between = STEP_S * min(max((early - late) / (2 * (early + late - 2 * middle) + 1e-30), -1.0), 1.0)
        delay = float(DELAYS_S[peak]) + between
        spread = float(posterior.dot((DELAYS_S - delay) ** 2) / posterior.sum())

        travel_noise = 1 - np.linalg.svd(self._travel, compute_uv=False).sum() / max(self._travels, 1.0)
        profile = (profiles[best] / noises[best] + self._travel / (travel_noise + JUMP**2)) / ALIKE
        turn = wahba(profile + IDENTITY)  # a prior of a radian, for an axis that nothing has shown
        return Alignment(
            delay,
            sqrt(spread + STEP_S**2 / 4),
            np.array(rotation.to_rotvec(rotation.from_matrix(turn))),
            _beyond_chance(wahba_information(profile, turn), self._count),
            sqrt(noises[best]),
            sqrt(max(np.trace(sums[best, :3, :3]), 0.0) / freedom),
        )


def _beyond_chance(information: Array, count: float) -> Array:
    """Two series of pure noise agree by about the root of their length, which is no information."""
    values, axes = np.linalg.eigh(information)
    values = values.clip(0)
    shrunk: Array = (axes * (values**2 / (values + count))) @ axes.T
    return shrunk
