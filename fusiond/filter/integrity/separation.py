"""Solution separation: dead reckoning that has not seen GNSS for staggered spans, set against the main filter.

A fault that is slow enough to be absorbed leaves no innovations, but it carries the main filter away from these. Each
monitor starts as a copy of it, and then keeps the calibration of that moment: it follows the gyro with that bias, the
odometry with that scale, and the barometer with that offset. Its covariance is the main filter's of that moment, carried
along its track, so a monitor needs no updates and costs a few operations a second. docs/integrity.md has the equations.
"""

from cmath import rect
from collections.abc import Iterator
from dataclasses import dataclass
from math import atan2, sqrt

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.integrity.corrections import MONITORS, STAGGER_S
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.integrity.protection import Rival, principal_variances
from fusiond.filter.integrity.sub_solution import Axis, sub_solution
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import POSITION, Block
from fusiond.filter.models.covariance_matching import CovarianceMatching
from fusiond.filter.models.model import Odometry
from fusiond.filter.rotation import Array

DRIFT_SPEED = 0.5  # m/s: the sigma of a slow fault's size. A faster one shows in the innovations.
BLUNT = 2.0  # times the estimate's sigma of heading: a fresh monitor would be that much sharper
WARMING = 1e-4  # rad/s^2: the sigma of a cheap gyro's drift as it warms, which must raise no alarm


@dataclass
class _Monitor:
    """Places and directions are complex: north + i east."""

    started_at: float
    odometry: Odometry  # at its start
    place: complex
    bias: Array  # the gyro's
    covariance: Array  # of what its errors have gained: north, east, heading, the bias, its drift, and the scale
    turn: float = 0.0  # rad: its heading less the main filter's
    age: float = 0.0  # s for which it has gone its own way
    distance: float = 0.0

    def reckon(self, sensed: complex, unlearned: float, corrected: float, gyro_noise: float, dt: float) -> None:
        """`unlearned` is the bias about the vertical that the main filter has found since this one's start."""
        step = sensed * rect(self.odometry.metres, self.turn + unlearned * dt / 2)
        self.place, self.distance, self.age = self.place + step, self.distance + abs(step), self.age + dt
        self.turn += unlearned * dt - corrected
        change, wander = np.eye(6), self.odometry.wander * abs(step)
        change[:2, 2], change[:2, 5], change[2, 3], change[3, 4] = (
            (-step.imag, step.real),
            (step.real, step.imag),
            dt,
            dt,
        )
        noise = wander, wander, gyro_noise, 0.0, 0.0, self.odometry.scale_walk * abs(step)
        self.covariance = change.dot(self.covariance + np.diag(noise)).dot(change.T)

    def rival(self, core: Core) -> Rival:
        (north, both, _), (_, east, _), (_, _, heading) = self.covariance[:3, :3].tolist()
        way, (major, minor) = rect(1, atan2(2 * both, north - east) / 2), principal_variances(north, east, both)
        short = (heading * self.distance / 2) ** 2  # a track that is turned also falls short
        apart, size = (self.place - complex(*core.state.motion[2][:2])) / way, DRIFT_SPEED * self.age
        return sub_solution(
            core,
            along=Axis(apart.real, sqrt(major + short), size),
            across=Axis(apart.imag, sqrt(minor + short), size),
            heading=Axis(rotation.wrap(self.turn), sqrt(heading), size / (self.distance + size + 1e-9)),
            way=way,
        )


class Separation:
    def __init__(self) -> None:
        self._monitors: list[_Monitor] = []
        self._started_at = self._t = 0.0
        self._attitude = rotation.NO_ROTATION
        # Since the last look: the odometry's travel in its own unit, the main filter's, and its heading's corrections.
        self._sensed, self._moved, self._corrected = 0j, 0j, 0.0
        self._gyro_noise = 0.0  # rad^2

    def follow(self, navigator: Navigator, dt: float) -> None:
        """Every tick. The main filter's heading, less all that has corrected it, is the gyro's alone."""
        state, odometry = navigator.core.state, navigator.scene.odometry
        turned = rotation.difference(state.attitude, self._attitude)[2] - state.body_to_ned[2].dot(state.mean_rate) * dt
        self._attitude, self._corrected = state.attitude, self._corrected + float(turned)
        self._gyro_noise += navigator.core.gyro_psd.max() * dt
        self._moved += complex(*state.motion[1][:2]) * dt
        if odometry:
            north, east, _ = rotation.rotate(state.attitude, odometry.velocity)
            self._sensed += complex(north, east) * rect(dt, -self._corrected)

    def drop_since(self, t: float) -> None:
        """Those that started from a leader which has since lost share its errors."""
        self._monitors = [each for each in self._monitors if each.started_at < t]

    def look(self, navigator: Navigator) -> Iterator[tuple[str, Rival]]:
        """About once a second. Each monitor as a rival, with what it rests on."""
        core, odometry = navigator.core, navigator.scene.odometry
        state, t = core.state, core.state.t
        knocked_at = max(navigator.model(CovarianceMatching).assumed.values(), default=0.0)
        odometry = odometry if odometry and odometry.t > (self._t + t) / 2 else None
        self._monitors = [each for each in self._monitors if t - each.started_at < MONITORS * STAGGER_S]
        if odometry and not navigator.exclusions.keys().isdisjoint(odometry.faults):
            parting = abs(self._sensed * odometry.metres - self._moved) / (t - self._t)
            if parting > 2 * DRIFT_SPEED:  # no slow fault, so the bank has judged it, and it has spoiled its monitors
                self._monitors = [each for each in self._monitors if each.odometry.faults != odometry.faults]
                odometry = None
        for monitor in self._monitors:
            if odometry and odometry.source == monitor.odometry.source and monitor.started_at > knocked_at:
                unlearned = float(state.body_to_ned[2].dot(state[Block.GYRO_BIAS] - monitor.bias))
                monitor.reckon(self._sensed, unlearned, self._corrected, self._gyro_noise, t - self._t)
            else:  # it has lost a sensor, and can only keep what it has found
                monitor.place, monitor.turn = monitor.place + self._moved, 0.0
                strayed = (core.sigma(Block.VELOCITY, slice(2)) * (t - self._t)) ** 2
                monitor.covariance += np.diag((strayed, strayed, self._gyro_noise, 0.0, 0.0, 0.0))
            yield monitor.odometry.faults[0].value, monitor.rival(core)
        self._t, self._sensed, self._moved, self._corrected, self._gyro_noise = t, 0j, 0j, 0.0, 0.0
        yield from _undone(navigator)
        # After a gap in the IMU, the estimate regains its heading and the monitors do not.
        blunt = all(each.covariance[2, 2] > (BLUNT * core.sigmas()[8]) ** 2 for each in self._monitors)
        due = t - self._started_at > STAGGER_S / (MONITORS if blunt else 1)
        if due and navigator.scene.under_fixes and odometry and core.north is North.ALIGNED:
            self._started_at = t
            self._monitors.append(_start(navigator, odometry))


def _undone(navigator: Navigator) -> Iterator[tuple[str, Rival]]:
    """The estimate less its corrections has followed the velocity alone. Less those of its bias, the barometer alone."""
    core = navigator.core
    rows = [*range(POSITION.stop), core.layout.slices[Block.BARO_BIAS].start]
    for seconds, moved, variance in navigator.scene.corrections.since_marks(core):
        north, east, down, pressure = (
            Axis(-each, sqrt(spread), DRIFT_SPEED * seconds)
            for each, spread in zip(moved[rows].tolist(), variance[rows].tolist(), strict=True)
        )
        yield "the velocity", sub_solution(core, north, east)
        yield "the rate of climb", sub_solution(core, down=down)
        yield "the barometer", sub_solution(core, down=pressure)


def _start(navigator: Navigator, odometry: Odometry) -> _Monitor:
    core, state = navigator.core, navigator.core.state
    bias = float((state.body_to_ned[2] ** 2).dot(core.variances(Block.GYRO_BIAS)))
    gained = np.diag(
        (0, 0, abs(core.variances(Block.ATTITUDE)[2]), abs(bias), WARMING**2, core.sigma(odometry.source[0]) ** 2)
    )
    return _Monitor(state.t, odometry, complex(*state.motion[2][:2]), state[Block.GYRO_BIAS].copy(), gained)
