"""A position in the site frame: from tags, motion capture, or a lidar's map."""

from collections.abc import Iterator
from math import exp, inf, sqrt
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter.alignment.track_fit import Fix
from fusiond.filter.alignment.yaw_estimator import PLACE
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import Update
from fusiond.filter.integrity.protection import Rival
from fusiond.filter.integrity.sub_solution import ANY_M, Axis, sub_solution
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.state import Block, Key, Prior, State
from fusiond.filter.kernel.steps import Fade, Shift, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models.gnss.measurement import UNKNOWN_POSITION_SIGMA
from fusiond.filter.models.model import Scene
from fusiond.filter.models.placing import detach_velocity
from fusiond.filter.models.sources.site import ERROR_TIME_S, SiteSource, sensor_place
from fusiond.filter.models.sources.source import LATENCY
from fusiond.filter.rotation import IDENTITY, Array, Vector, norm
from fusiond_drivers.samples import PositionSample, Triple

SLOW_SHARE = 0.6  # of its sigma: the part that lasts, and that no number of samples averages out


def site_position(
    state: State, place: Array, lever_arm: Triple, lag: float, variance: Vector, error: Key, latency: Key
) -> Observation:
    predicted, jacobian = sensor_place(state, lever_arm, lag)
    jacobian |= {error: IDENTITY, latency: -state.velocity}
    return Observation(place - predicted - state[error], jacobian, variance)


class Position(SiteSource):
    SIGMA = 0.3  # m: between motion capture and a tag at the edge of its range
    PRIORS: ClassVar = {Block.LATENCY: LATENCY, Block.PLACE_ERROR: Prior(0.0)}

    def __init__(self, config: Config, name: str) -> None:
        super().__init__(config, name)
        self._monitor, self._error = self._watch(name, FaultMode.GNSS, "m", axes=3), self._own(Block.PLACE_ERROR)
        self.places = (self._monitor,)
        self._t, self._slow = -inf, np.zeros(3)

    def observe(self, scene: Scene, sample: PositionSample) -> Steps:
        core, monitor = scene.core, self._monitor
        if core.placed and core.navigating:
            yield from detach_velocity(scene)
        else:
            yield from self._move_to(core, sample.position, UNKNOWN_POSITION_SIGMA)
        variances = self._variances(monitor, sample.sigma)
        kept, self._t = exp(-abs(sample.t - self._t) / ERROR_TIME_S), sample.t
        self._slow = SLOW_SHARE * np.sqrt(np.maximum(variances, (sample.sigma or 0.0) ** 2))
        yield Fade(self._error, np.full(3, kept), self._slow**2 * (1 - kept**2))
        if monitor.stepped_back():
            monitor.reprieve()
        place, lag = self._in_filter(core, sample.position), self._lag(core, sample.t)
        observation = site_position(core.state, place, self._lever_arm, lag, variances, self._error, self._latency)
        yield Update(monitor, observation, only=self._allowed(core))
        self._travel(scene, sample.t, place, jitter := sqrt(max(variances[:2])))
        scene.yaw.observe(PLACE, complex(place[0], place[1]), jitter, self._slow[0] ** 2 * (1 - kept**2))
        if not monitor.excluded:
            slow = norm((self._slow[0], *self._lever_arm[:2]))
            scene.fix = Fix(core.state.t - lag, complex(place[0], place[1]), slow, ERROR_TIME_S, jitter)

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        return self._monitor.surprise()

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        core = scene.core
        step = core.state[self._error] + self._monitor.miss
        yield Fade(self._error, np.zeros(3), self._slow**2)
        yield Shift(step, norm(step))
        yield from scene.inflation.in_speed(core, self._monitor.parting_speed(core.state.t))

    def alone(self, core: View) -> Iterator[tuple[str, Rival]]:
        monitor, t = self._monitor, core.state.t
        if monitor.heard(t):
            apart = core.state[self._error] + np.multiply(monitor.miss, monitor.disputes(t))
            axes = (
                Axis(far, slow / SLOW_SHARE, ANY_M)
                for far, slow in zip(apart.tolist(), self._slow.tolist(), strict=True)
            )
            along, across, down = axes
            yield self.name, sub_solution(core, along, across, down)
