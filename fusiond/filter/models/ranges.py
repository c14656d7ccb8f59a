"""Distances to beacons at known places. Each beacon has its own offset, and can be blocked by itself."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from math import dist, exp, hypot

import numpy as np

from fusiond.filter.kernel.batch import length
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import POSITION, VELOCITY, Variable
from fusiond.filter.models import multilateration
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import USUAL_TICK_S, Channel, Context, Quantity, Refusal, Rows
from fusiond.filter.models.placing import from_site, place_at
from fusiond.filter.models.sources import Source
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.rotation import norm, triple
from fusiond.filter.status import RECENT_S
from fusiond_drivers.samples import RangeSample

MOST_BEACONS = 12  # of one source, heard at once
SAME_BEACON_M = 0.1  # two antennas fit no closer
TAG_SIGMA = 0.3  # m: an antenna's delay that nobody has calibrated, which all beacons share
BEACON_SIGMA = 0.08  # m: each one's own, and the error of its survey
PATTERN_SIGMA = 0.12  # m: by the antennas' patterns and by reflections,
PATTERN_M = 0.5  # which are others after this much travel,
PATTERN_TURN = 1.0  # or after this many radians
NEAR_SHARE = 0.3  # of the beacons' distance: an estimate that is vaguer than this is beyond one Jacobian
UNMODELLED = 0.05  # m/s per root second: ranges to a few centimetres show what no state holds of a cheap IMU's errors
DETOUR_M = 0.5  # a longer one is left to the heavy tail, and to the beacon's events


@dataclass
class Beacon:
    last: RangeSample
    errors: Variable  # m: its own offset, its pattern's, and that of a blocked path
    channel: Channel
    blocked: Mode

    @property
    def place(self) -> str:
        return f"[{', '.join(f'{round(each, 2) + 0.0:g}' for each in self.last.beacon)}]"


class Ranges(Source):
    ORIENTS = True
    SIGMA = 0.1  # m: ultra-wideband
    MEASURES = Quantity.POSITION

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._tag = self.stack.add(f"{name}.tag_offset", (TAG_SIGMA,), 1e-3)  # m; it warms
        self._beacons: list[Beacon] = []
        self._solution: multilateration.Solution | None = None
        self._solved_at, self._mirrored = self.stack.t, False

    def _beacon(self, sample: RangeSample) -> Beacon | None:
        return next((each for each in self._beacons if dist(each.last.beacon, sample.beacon) < SAME_BEACON_M), None)

    def stream(self, sample: RangeSample) -> Hashable:
        return self.name, *(round(each / SAME_BEACON_M) for each in sample.beacon)

    def offsets(self, index: int) -> dict[str, list[float]]:
        shared = self.stack[self._tag].item(index)
        return {
            f"{self.name} {each.place}": [shared + self.stack[each.errors].item(index, 0)] for each in self._beacons
        }

    def _new_beacon(self, sample: RangeSample) -> Beacon | None:
        """It takes the states of the one that has been silent longest, once there are many."""
        sigmas, index = (BEACON_SIGMA, PATTERN_SIGMA, 0.0), len(self._beacons)
        if index == MOST_BEACONS:
            beacon = min(self._beacons, key=lambda each: each.last.t)
            if sample.t - beacon.last.t < RECENT_S:
                return None
            self.stack.reset(beacon.errors, 0.0, sigmas)
            return beacon
        errors = self.stack.add(f"{self.name}.{index}", sigmas, (1e-3, 0.0, 0.0))
        path = np.array((0.0, 0.0, 1.0))
        blocked = Mode(f"a beacon of {self.name} reads wrong", walks={errors: 0.5 * path}, concerns=self.name)
        beacon = Beacon(sample, errors, Channel(self.name, self.MEASURES), blocked)
        seen_in = (beacon.channel,)
        self.events += [
            Event(
                f"a beacon of {self.name} went wrong", 1e-2, seen_in=seen_in, starts=blocked, steps={errors: 3 * path}
            ),
            Event(f"a beacon of {self.name} came back", 0.1, 2.0, seen_in, ends=[blocked], clears={errors: path}),
        ]
        self._beacons.append(beacon)
        return beacon

    def screen(self, sample: RangeSample) -> Refusal | None:
        stack = self.stack
        if not (beacon := self._beacon(sample) or self._new_beacon(sample)):
            return Refusal(f"hears more than {MOST_BEACONS} beacons at once")
        beacon.last = sample
        beacon.blocked.description = f"the beacon at {beacon.place} of {self.name} reads wrong"
        heard = [each.last for each in self._beacons if sample.t - each.last.t < RECENT_S / 2]
        placed, reach = stack.placed and stack.navigating, NEAR_SHARE * max(each.range for each in heard)
        lost = not placed or stack.variance(POSITION)[stack.leader, :2].max() > reach**2
        if lost and sample.t - self._solved_at > USUAL_TICK_S:  # by then each has spoken
            beacons, ranges = np.array([each.beacon for each in heard]), np.array([each.range for each in heard])
            sigma = hypot(sample.sigma or self.SIGMA, BEACON_SIGMA, TAG_SIGMA)
            self._solution, self._solved_at = multilateration.solve(beacons, ranges, sigma), sample.t
        if placed or self._solution:
            return None
        return Refusal(f"needs {multilateration.FEWEST_BEACONS} beacons that agree, to start from")

    def tick(self, dt: float) -> None:
        stack = self.stack
        kept = exp(-(norm(stack[VELOCITY][stack.leader]) / PATTERN_M + norm(stack.mean_rate) / PATTERN_TURN) * dt)
        for beacon in self._beacons:
            stack.fade(beacon.errors, (1.0, kept, 1.0), (0.0, PATTERN_SIGMA**2 * (1 - kept**2), 0.0))
        stack.variance(VELOCITY)[:] += (
            UNMODELLED**2 * dt * any(stack.t - each.last.t < RECENT_S for each in self._beacons)
        )

    def prepare(self, sample: RangeSample, then: Instant) -> None:
        if solution := self._solution:
            start_navigating(self.stack, 0.0, self.tuning.velocity_spread)
            self.stack.fade(POSITION, 0.0, 0.0)
            place_at(self.context, triple(solution.place), self._lever_arm, 2 * solution.sigma)
            self._solution = None
            if not self._mirrored:
                self._mirrored = True
                self.events.append(self._mirror_image())
        self.stack.latency = self.stack.latency or self._latency

    def _mirror_image(self) -> Event:
        """Beacons that lie nearly in one plane fit the vehicle's mirror image in it too."""
        beacons = np.array([from_site(self.context, each.last.beacon) for each in self._beacons])
        centre, normal = multilateration.plane_of(beacons)
        step = -2 * normal.dot(self.stack[POSITION][self.stack.leader] - centre) * normal
        return Event(f"the vehicle is on the other side of {self.name}", initially=0.05, moves={POSITION: step})

    def measure(self, sample: RangeSample, then: Instant) -> Iterator[Rows]:
        if not (beacon := self._beacon(sample)):
            return
        stack, variance = self.stack, self._variance(sample)
        beacon.channel.noise_range = max(self._channel.noise_range[0], 0.3), self._channel.noise_range[1]
        place, velocity, jacobian = then.point(self._lever_arm, self._lag(sample, then))
        away = place - from_site(self.context, sample.beacon)
        distance = length(away)[:, None] + 1e-9
        line = (away / distance)[:, None]
        residual = sample.range - distance - stack[self._tag] - stack[beacon.errors].sum(1, keepdims=True)
        jacobian[self._latency] = -velocity[:, :, None]
        yield Rows(
            beacon.channel,
            residual,
            {variable: line @ np.asarray(part) for variable, part in jacobian.items()}
            | {self._tag: 1.0, beacon.errors: 1.0},
            # No path is shorter than the straight one. So the longer a range reads, the likelier it is a reflection's.
            variance + np.square(residual.clip(0.0, DETOUR_M)) / beacon.channel.noise,
            np.square(stack.variance(POSITION).max(1, keepdims=True)) / (2 * sample.range**2 + self.SIGMA**2),
        )
