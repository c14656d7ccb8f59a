"""Distances to beacons at known places. Each beacon has its own offset, noise and fault mode."""

from collections.abc import Iterator
from math import dist, exp, hypot, inf, log, sqrt
from typing import ClassVar

import numpy as np

from fusiond.config import Config
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import Update
from fusiond.filter.integrity.protection import Rival
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import MOST_BEACONS, Block, Key, Own, Prior, State
from fusiond.filter.kernel.steps import Fade, Fuse, Inflate, Shift, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.model import SLOW_PERIOD_S, THINNED_S, Scene
from fusiond.filter.models.placing import detach_velocity
from fusiond.filter.models.sources import multilateration
from fusiond.filter.models.sources.beacons import (
    BEACON_SIGMA,
    NEAR_SHARE,
    PATTERN_M,
    PATTERN_TURN,
    SAME_BEACON_M,
    TAG_SIGMA,
)
from fusiond.filter.models.sources.site import SiteSource, sensor_place
from fusiond.filter.models.sources.source import LATENCY
from fusiond.filter.rotation import Array, Vector, norm, triple
from fusiond.filter.status import RECENT_S, Status
from fusiond_drivers.samples import RangeSample, Triple

PATTERN_SIGMA = 0.15  # m: by the antennas' patterns and by reflections
LEAST_SIGMA = 0.06  # m: however steady a beacon is at rest, it is not so in motion
UNMODELLED = 0.1  # m/s per root second: ranges to a few centimetres show what no state holds of a cheap IMU's errors
DETOUR_M = 0.5  # a longer one is left to the gate, and to the beacon's fault mode
ROUGHNESS = (0.02, 4.0)  # the learned factor on both variances: from a line of sight in the open to a steel hall
ROUGHNESS_RATE = 0.3  # for each change of the pattern
USUAL_SHARE = 0.4  # of that, in real rooms: the longest errors count as noise, and never reach the estimate
MIRROR_COST = 4.0  # nats: the vehicle is mostly on the side where it was first put
_ONE = np.eye(MOST_BEACONS)


def beacon_range(
    state: State,
    beacon: Array,
    measured: float,
    lever_arm: Triple,
    lag: float,
    name: str,
    slot: int,
) -> Observation:
    """Its variance is left to the caller."""
    place, of_place = sensor_place(state, lever_arm, lag)
    distance = norm(place - beacon) + 1e-9
    line = (place - beacon) / distance
    tag, offsets, errors = (Own(each, name) for each in (Block.TAG_OFFSET, Block.BEACON_OFFSETS, Block.BEACON_ERRORS))
    jacobian: dict[Key, Array | Vector] = {block: line.dot(rows) for block, rows in of_place.items()}
    jacobian |= {tag: (1.0,), offsets: _ONE[slot], errors: _ONE[slot]}
    jacobian[Own(Block.LATENCY, name)] = (-line.dot(state.motion[1]),)
    offset = state.scalar(tag) + state[offsets].item(slot) + state[errors].item(slot)
    return Observation((measured - distance - offset,), jacobian, 0.0)


def _place(beacon: Triple) -> str:
    return f"[{', '.join(f'{round(each, 2) + 0.0:g}' for each in beacon)}]"


class Ranges(SiteSource):
    SIGMA = 0.1  # m: ultra-wideband
    PRIORS: ClassVar = {
        Block.LATENCY: LATENCY,
        Block.TAG_OFFSET: Prior(TAG_SIGMA, walk=1e-3),  # it warms
        Block.BEACON_OFFSETS: Prior(BEACON_SIGMA, walk=1e-3),
        Block.BEACON_ERRORS: Prior(PATTERN_SIGMA),
    }

    def __init__(self, config: Config, name: str) -> None:
        super().__init__(config, name)
        self.places = [self._watch(f"{name}.{slot}", FaultMode.BEACON, "m") for slot in range(MOST_BEACONS)]
        self._last: list[RangeSample] = []  # of the beacon in each slot
        self._roughness, self._pattern = 1.0, PATTERN_SIGMA**2  # and the variance that it has led to
        self._status = Status()  # of the ranges that reach no monitor
        self._solved_at = self._tracked_at = self._first_at = -inf

    def _heard(self, t: float, within: float) -> dict[int, RangeSample]:
        return {slot: each for slot, each in enumerate(self._last) if t - each.t < within}

    def _slot(self, sample: RangeSample) -> int | None:
        """Its beacon's, or a free one, or that of the beacon which has been silent longest."""
        slots, last = range(len(self._last)), self._last
        known = (slot for slot in slots if dist(last[slot].beacon, sample.beacon) < SAME_BEACON_M)
        silent = (slot for slot in sorted(slots, key=lambda k: last[k].t) if sample.t - last[slot].t > RECENT_S)
        return next((slot for found in (known, range(len(last), MOST_BEACONS), silent) for slot in found), None)

    def observe(self, scene: Scene, sample: RangeSample) -> Steps:
        core, t = scene.core, sample.t
        if (slot := self._slot(sample)) is None:
            self._status.refuse(f"hears more than {MOST_BEACONS} beacons at once")
            return
        monitor = self.places[slot]
        if any(dist(each.beacon, sample.beacon) >= SAME_BEACON_M for each in self._last[slot : slot + 1]):
            monitor.readmit()
            for block in (Block.BEACON_OFFSETS, Block.BEACON_ERRORS):
                yield Fade(self._own(block), 1 - _ONE[slot], _ONE[slot] * np.square(self.PRIORS[block].sigma))
        self._first_at = self._first_at if self._heard(t, RECENT_S) else t
        self._last[slot : slot + 1] = [sample]
        placed = core.placed and core.navigating
        lost = not placed or core.sigma(Block.POSITION, slice(2)) > NEAR_SHARE * max(each.range for each in self._last)
        if lost and t - max(self._solved_at, self._first_at) > THINNED_S:  # by then each has spoken
            self._solved_at = t
            if solution := self._solve(core):
                yield from self._move_to(core, triple(solution.place), 0.0)
                yield from self._forget_place(core, solution.sigma)
                placed = True
        if not placed:
            self._status.refuse(f"needs {multilateration.FEWEST_BEACONS} beacons that agree, to start from")
            return
        yield from detach_velocity(scene)
        self._status.reason, scene.fix_at = None, core.state.t
        beacon, lag = self._in_filter(core, sample.beacon), self._lag(core, t)
        observation = beacon_range(core.state, beacon, sample.range, self._lever_arm, lag, self.name, slot)
        curved = core.sigma(Block.POSITION) ** 4 / (2 * sample.range**2 + self.SIGMA**2)  # a sphere is no plane
        variance = self._variances(monitor, sample.sigma)[0] + curved
        variance = max(variance, min(LEAST_SIGMA, sample.sigma or inf) ** 2)
        # No path is shorter than the straight one. So the longer a range reads, the likelier it is a reflection's.
        detour = min(max(observation.residual[0], 0.0), DETOUR_M)
        yield Update(monitor, observation._replace(variance=variance + detour**2), only=self._allowed(core))
        if t - self._tracked_at > THINNED_S:
            self._tracked_at = t
            jitter = min(core.sigma(Block.POSITION, slice(2)), sqrt(variance))
            self._travel(scene, t, sensor_place(core.state, self._lever_arm, 0.0)[0], jitter)

    def _forget_place(self, core: View, sigma: float) -> Steps:
        """All that was known of the place gives way to this sigma."""
        yield Shift((0.0, 0.0, 0.0), 30 * (sigma + core.sigma(Block.POSITION)))
        yield Fuse(Observation((0.0, 0.0, 0.0), {Block.POSITION: np.eye(3)}, sigma**2))

    def _solve(self, core: View) -> multilateration.Solution | None:
        heard, offsets = self._heard(core.state.t, SLOW_PERIOD_S + THINNED_S), self._offsets(core)
        noise = max([each.sigma or self.SIGMA for each in heard.values()], default=0.0)
        return multilateration.solve(
            np.array([each.beacon for each in heard.values()]),
            np.array([each.range - offsets[slot] for slot, each in heard.items()]),
            hypot(noise, BEACON_SIGMA, TAG_SIGMA),
        )

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        state, errors = scene.core.state, self._own(Block.BEACON_ERRORS)
        kept = exp(-(norm(state.motion[1]) / PATTERN_M + norm(state.mean_rate) / PATTERN_TURN) * dt)
        fresh = self._roughness * PATTERN_SIGMA**2 * (1 - kept**2)
        self._pattern = kept**2 * self._pattern + fresh
        yield Fade(errors, np.full(MOST_BEACONS, kept), (fresh,))
        if used := [slot for slot, monitor in enumerate(self.places) if monitor.status.in_use(state.t)]:
            yield Inflate(Block.VELOCITY, self._roughness * UNMODELLED**2 * dt)
            # An estimate's square is on average the variance that it has lost. Less than that shows a kinder site.
            lost = float(np.sum(self._pattern - np.take(scene.core.variances(errors), used)))
            ratio = min(norm(state[errors][used]) ** 2 / max(lost, 1e-9), ROUGHNESS[1])
            learned = self._roughness * exp(ROUGHNESS_RATE * (1 - kept) * (ratio - USUAL_SHARE))
            self._roughness = min(max(learned, ROUGHNESS[0]), ROUGHNESS[1])
            # A wrong heading passes for a rough site. Each new pattern is then less likely, by the width of its prior.
            self.cost += (1 - kept) * log(self._roughness / ROUGHNESS[0]) / 2 * (scene.core.north is North.ALIGNING)
        yield from super().tick(scene, shake, dt)

    def _step(self, core: View) -> tuple[Array, float] | None:
        """From the estimate to where the ranges alone put it, and the sigma of that."""
        if not (solution := self._solve(core)):
            return None
        here = sensor_place(core.state, self._lever_arm, 0.0)[0]
        return self._in_filter(core, triple(solution.place)) - here, solution.sigma

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        """One beacon cannot overrule the estimate."""
        t = scene.core.state.t
        against = sorted(monitor.surprise() for monitor in self.places if monitor.disputes(t))
        return against[-2] if against[1:] and self._step(scene.core) else None

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        core = scene.core
        step, sigma = self._step(core) or (np.zeros(3), 0.0)
        yield Shift(step, min(norm(step), sigma) + self.SIGMA)
        yield from scene.inflation.in_speed(core, self._parting_speed(core.state.t))

    def alone(self, core: View) -> Iterator[tuple[str, Rival]]:
        """Beacons that lie nearly in one plane fit the vehicle's mirror image in it too."""
        heard = [
            self._in_filter(core, each.beacon)
            for slot, each in enumerate(self._last)
            if self.places[slot].status.in_use(core.state.t)
        ]
        if heard[1:]:
            beacons, place = np.array(heard), core.state.position
            centre, normal = multilateration.plane_of(beacons)
            step = -2 * normal.dot(place - centre) * normal
            misses = np.linalg.norm(place + step - beacons, axis=1) - np.linalg.norm(place - beacons, axis=1)
            cost = norm(misses) ** 2 / (2 * BEACON_SIGMA**2) + MIRROR_COST
            yield (
                f"the mirror image in {self.name}",
                Rival((*step.tolist(), *[0.0] * 6), core.sigmas(), cost),
            )

    def statuses(self, t: float) -> dict[str, Status]:
        """One for all its beacons. A doubt names the one that is excluded."""
        every = [self._status, *(monitor.status for monitor in self.places)]
        heard = [monitor.status for monitor in self.places if monitor.heard(t)] or [self._status]
        newest = max(heard, key=lambda each: each.fused_at)
        status = Status(
            sum(each.fused for each in every),
            sum(each.refused for each in every),
            newest.innovation,
            min(each.fault_probability or 0.0 for each in heard),
            None if newest.in_use(t) else newest.reason,
            next(filter(None, (each.refusal for each in reversed(every))), None),
            max(each.fused_at for each in every),
            newest.code,
        )
        return {self.name: status}

    def offsets(self, core: View) -> dict[str, list[float]]:
        return {
            f"{self.name} {_place(each.beacon)}": [offset]
            for each, offset in zip(self._last, self._offsets(core), strict=True)
        }

    def _offsets(self, core: View) -> list[float]:
        shared = core.state.scalar(self._own(Block.TAG_OFFSET))
        return [shared + each for each in core.state[self._own(Block.BEACON_OFFSETS)].tolist()[: len(self._last)]]

    def describe(self, fault: Fault) -> str:
        return f"the beacon at {_place(self._last[list(self.monitors).index(fault.value)].beacon)} of {self.name}"
