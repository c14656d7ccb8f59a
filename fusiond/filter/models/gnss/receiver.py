"""A receiver's model: its correlated error, its repeats, and how the estimate is reset to it."""

from collections.abc import Iterator
from functools import cache
from math import atan2, hypot, inf, sqrt
from typing import ClassVar

from fusiond.config import LONGEST_LATENCY_S, Config
from fusiond.filter.alignment.course import SPANS_S, Course, CourseTracker
from fusiond.filter.alignment.track_fit import Fix
from fusiond.filter.alignment.yaw_estimator import PLACE, VELOCITY
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.fault_modes import Fault, FaultMode
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.integrity.protection import Rival
from fusiond.filter.integrity.sub_solution import ANY_M, Axis, sub_solution
from fusiond.filter.kernel.core import SAME_STEP_S, View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Layout, Prior, State
from fusiond.filter.kernel.steps import Announce, Inflate, Lock, Shift, Spread, Steps, TurnAlong
from fusiond.filter.kernel.update import Observation
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.gnss import measurement as gnss
from fusiond.filter.models.gnss.fix_error import FixError
from fusiond.filter.models.gnss.latency import (
    SMOOTHING_JITTER_S,
    TIMING_JITTER_S,
    bound_latency,
    shows_latency,
    without_latency,
)
from fusiond.filter.models.gnss.measurement import HORIZONTAL, UNKNOWN_POSITION_SIGMA, VERTICAL, VERTICAL_RATIO, Sigmas
from fusiond.filter.models.gnss.repeats import RESTING_SPEED, Repeats
from fusiond.filter.models.gravity import START_VELOCITY_SIGMA, start_navigating
from fusiond.filter.models.model import THINNED_S, Model, Scene
from fusiond.filter.models.placing import detach_velocity, unaligned
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import IDENTITY, ZERO, Array, norm, triple
from fusiond_drivers.samples import GnssFix

WHITE_SHARE = 0.2  # of the sigma: the part that is new in every fix
VELOCITY_SIGMA = 0.22  # m/s: Doppler in a consumer receiver, widened since part of its error lasts
WANDER_M = 450.0  # over this, dead reckoning strays by a fix's sigma beyond all models, so old fixes lose weight
STATED_SPEED_SHARE = 0.5  # a receiver's speed accuracy covers all three axes, with a margin
UNMEASURED_ARM_SIGMA = 1.0  # m: an antenna that nobody measured is within two of them


@cache
def _level_shift(layout: Layout) -> Array:
    """Of the vehicle and its map together, so that vision cannot take it back."""
    return layout.matrix(2, dict.fromkeys([Block.POSITION, *layout.every[Block.MAP_ANCHOR]], IDENTITY[:2]))


class Receiver(Model):
    name = "gnss"
    PERIOD_S = THINNED_S / 3
    PRIORS: ClassVar = {
        Block.GNSS_ERROR: Prior(0.0),  # set from each fix
        Block.GNSS_LATENCY: Prior(0.15, walk=2e-4),  # s: the spread of common receivers about a guess
        Block.GNSS_VELOCITY_LAG: Prior(0.3),  # s: a receiver made for cars smooths its velocity over up to a second
        Block.LEVER_ARM: Prior(0.0),  # m: as configured, until a hypothesis assumes otherwise
    }

    def __init__(self, config: Config) -> None:
        gate = config.gate
        self.position = InnovationMonitor((FaultMode.GNSS,), gate, "m", axes=2)
        self.velocity = InnovationMonitor((FaultMode.DOPPLER, FaultMode.GNSS), gate, "m/s", axes=2, smooth=True)
        self.height = InnovationMonitor((FaultMode.HEIGHT,), gate, "m")
        self.climb = InnovationMonitor((FaultMode.HEIGHT,), gate, "m/s", smooth=True)
        self.monitors = {
            "gnss": self.position,
            "gnss_velocity": self.velocity,
            "gnss_height": self.height,
            "gnss_climb": self.climb,
        }
        self.places = (self.position,)
        self._error = FixError(config.platform)
        self._config, self._tuning = config.gnss, TUNINGS[config.platform]
        self._tracker = CourseTracker()
        self._acceleration = ZERO  # smoothed as the receiver smooths its velocity
        self._repeats = Repeats()
        self._heights_at = -inf  # when a fix's height and climb were last taken
        self._changed_at = -inf  # from one kind of solution to another
        self._last: GnssFix | None = None
        self._below = 0.0  # m: that fix, under the estimate

    @property
    def sigmas(self) -> Sigmas:
        return self._error.sigmas

    @property
    def precise(self) -> bool:
        """Whether its places alone could show the lever arm."""
        return 0 < self.sigmas.horizontal < UNMEASURED_ARM_SIGMA / 2

    def latency(self, state: State) -> float:
        return min(max(self._config.latency + state.scalar(Block.GNSS_LATENCY), 0.0), LONGEST_LATENCY_S)

    def course(self, longest: float = inf) -> Course | None:
        if self._last is None:
            return None
        return self._tracker.course(
            longest,
            self._level_jitter(),
            self.sigmas.horizontal,
            self._error.lasts,
            None if self._last.vn is None else sqrt(self._speed_variance(self._last)),
        )

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        state = scene.core.state
        kept = max(1 - dt / max(state.scalar(Block.GNSS_VELOCITY_LAG) + dt / 2, dt), 0.0)
        self._acceleration = triple(
            [new + kept * (old - new) for old, new in zip(self._acceleration, state.acceleration, strict=True)]
        )
        if self._last:
            wander = min(self.sigmas.horizontal, gnss.RANGE_ERROR_M[1]) ** 2 * norm(state.motion[1]) * dt / WANDER_M
            yield Spread(_level_shift(scene.core.layout), wander)
        self._repeats.feel(state.acceleration, dt)
        self._tracker.turn(float(state.body_to_ned[2].dot(state.mean_rate)) * dt)

    def observe(self, scene: Scene, fix: GnssFix) -> Steps:
        core, fix = scene.core, self._repeats.mended(fix)
        measured = gnss.fix_velocity(fix)
        speed, sigma = norm(core.state.motion[1][:2]), core.sigma(Block.VELOCITY)
        if reason := gnss.poor_quality(fix) or self._repeats.refusal(speed, sigma, fix, self._last):
            self.position.status.refuse(reason)
            return
        core.propagate(SAME_STEP_S)
        if not core.navigating:
            rough = LARGEST_SIGMAS * START_VELOCITY_SIGMA  # the same fix is about to narrow it
            unknown = (self._tuning.likely_speed, self._tuning.likely_speed, rough)
            yield from start_navigating(core, measured[0] if measured else ZERO, rough if measured else unknown)
        else:
            yield from detach_velocity(scene)
        if not core.plane:
            yield from gnss.tie(core, fix, self._config.lever_arm)
        assert core.plane
        place = gnss.fix_position(core.state, core.plane, fix)
        lag = core.state.t - (fix.t - self._config.latency)
        dt = max(fix.t - self._last.t, 0.0) if self._last else inf
        yield from self._age_error(core, fix, dt)
        self._last, scene.fix_at = fix, core.state.t
        self._tracker.add(fix.t, complex(place[0], place[1]), complex(*measured[0][:2]) if measured else None)
        if self.course(max(SPANS_S[2], 2 * min(dt, SPANS_S[3]))):  # it takes three fixes to tell travel from a step
            scene.moving_at = fix.t
        if measured:
            swing = norm(core.state.mean_rate) * norm(self._config.lever_arm)
            scene.yaw.observe(VELOCITY, complex(*measured[0][:2]), hypot(sqrt(self._speed_variance(fix)), swing))
        else:
            wander = 2 * self.sigmas.horizontal**2 * min(dt / self._error.lasts, 1.0)
            scene.yaw.observe(PLACE, complex(place[0], place[1]), self._level_jitter(), wander)
        yield from self._fuse(core, fix, place, lag)
        scene.speed_at, scene.height_at = (
            max(scene.speed_at, self.velocity.status.fused_at),
            self.height.status.fused_at,
        )
        if not self.position.excluded:
            slow = hypot(self.sigmas.horizontal, *self._config.lever_arm[:2])
            scene.fix = Fix(
                core.state.t - lag, complex(place[0], place[1]), slow, self._error.lasts, self._level_jitter()
            )
        for vertical, monitor in ((False, self.velocity), (True, self.climb)):
            if monitor.status.fused_at == core.state.t and core.north is North.ALIGNED:
                scene.inflation.grade(vertical, monitor.autocorrelation, dt, self._tuning.accel_noise_range)
        yield from bound_latency(core)
        self.cost = self._error.cost(core) * (core.north is not North.ALIGNING)  # it says nothing of the heading
        if self._error.on_ground and (core.north is North.ALIGNING or scene.least_heading_sigma):
            scene.least_heading_sigma = 0.0 if measured else self._tracker.least_heading_sigma(self.sigmas.horizontal)

    def _fuse(self, core: View, fix: GnssFix, place: Array, lag: float) -> Steps:
        t = core.state.t
        if self.position.stepped_back():  # the fault is over, and what is left is the estimate's own drift
            self.position.reprieve()
            self.velocity.reprieve()
        faulty = self.position.excluded or self.position.failing_since is not None  # wrong on the map, so in height too
        locked = without_latency(core.layout) if core.heading_known else unaligned(core)
        yield Lock(None if shows_latency(core, fix) else locked)
        # A float's bias along the track would pass for a latency.
        only_of_place = without_latency(core.layout) if self.sigmas.horizontal > self._error.stated.horizontal else None
        if heights := not 0 <= fix.t - self._heights_at < THINNED_S:  # the vertical errors last the longest
            self._heights_at = fix.t
        # Places this good give the velocity better than Doppler does, which reflections spoil first.
        exact = self.position.status.in_use(t) and self.sigmas.horizontal < VELOCITY_SIGMA / 2
        if (measured := gnss.fix_velocity(fix)) and (faulty or not exact):
            jitter = hypot(SMOOTHING_JITTER_S, core.state.scalar(Block.GNSS_VELOCITY_LAG))  # none smooths evenly
            level = self._speed_variance(fix) + (jitter * norm(self._acceleration[:2])) ** 2
            climb = max((VERTICAL_RATIO * VELOCITY_SIGMA) ** 2 * self.climb.noise[0], self._stated_variance(fix))
            observation = gnss.antenna_velocity(
                core.state, measured[0], self._config.lever_arm, lag, (level, level, climb), self._acceleration
            )
            yield Update(self.velocity, observation, HORIZONTAL)
            if heights and fix.vd is not None and not faulty:
                yield Update(self.climb, observation, VERTICAL)
        # A false velocity carries the position away, however well that agrees at first.
        observation = self._observe(core, place, lag)
        self._below = float(observation.residual[2]) * gnss.has_height(fix)
        yield Update(
            self.position,
            observation,
            HORIZONTAL,
            only_of_place,
            held=self.velocity.excluded and self.velocity.heard(t),
        )
        if heights and gnss.has_height(fix) and self.position.failing_since is None:
            if self.height.heard_at == -inf:
                yield from self._take_height(core, place, lag)
            yield Update(
                self.height, self._observe(core, place, lag), VERTICAL, held=self.climb.excluded and self.climb.heard(t)
            )

    def _age_error(self, core: View, fix: GnssFix, dt: float) -> Steps:
        if self.position.failing_since is None:
            self._error.learn(core, self.position.bias_test.drift, dt)
        before = self.sigmas.horizontal
        yield self._error.age(fix, dt)
        if not 0.5 < before / self.sigmas.horizontal < 2:  # another kind of solution steps, which is no travel
            self._tracker.forget()
            self._changed_at = fix.t if dt < inf else -inf

    @staticmethod
    def _jitter(sigma: float) -> float:
        return max(WHITE_SHARE * sigma, gnss.LEAST_SIGMA_M) ** 2

    def _level_jitter(self) -> float:
        return sqrt(self._jitter(self._error.stated.horizontal) * sum(self.position.noise) / 2)

    @staticmethod
    def _stated_variance(fix: GnssFix) -> float:
        return (STATED_SPEED_SHARE * (fix.sigma_speed or 0.0)) ** 2

    def _speed_variance(self, fix: GnssFix) -> float:
        return max(VELOCITY_SIGMA**2 * sum(self.velocity.noise) / 2, self._stated_variance(fix), self._repeats.variance)

    def _observe(self, core: View, place: Array, lag: float) -> Observation:
        horizontal, vertical = map(self._jitter, self._error.stated)
        horizontal = (horizontal + (TIMING_JITTER_S * norm(core.state.motion[1])) ** 2) * sum(self.position.noise) / 2
        noise = horizontal, horizontal, vertical * self.height.noise[0]
        return gnss.antenna_position(core.state, place, self._config.lever_arm, lag, noise)

    def _take_height(self, core: View, place: Array, lag: float) -> Steps:
        step = 0.0, 0.0, float(self._observe(core, place, lag).residual[2])
        if abs(step[2]) < core.sigma(Block.POSITION, VERTICAL):  # the update can do it
            return
        yield Shift(step, (0.0, 0.0, UNKNOWN_POSITION_SIGMA))
        if abs(step[2]) > self.sigmas.vertical:
            yield Announce("position", step, "GNSS gave its first height")

    def _slip(self, t: float, place: InnovationMonitor, rate: InnovationMonitor) -> float:
        return hypot(*rate.miss) if rate.heard(t) else place.parting_speed(t)

    def runs_away(self, core: View) -> bool:
        t = core.state.t
        disputed = self.position.disputes(t) or self.velocity.disputes(t)
        speed = norm(core.state.motion[1][:2])
        return (
            disputed
            and 2 * self._slip(t, self.position, self.velocity) > speed + RESTING_SPEED
            and (speed > RESTING_SPEED or self.course(SPANS_S[3]) is not None)  # at rest, a step is no way of travel
        )

    def alone(self, core: View) -> Iterator[tuple[str, Rival]]:
        t, (north, east, down) = core.state.t, core.state[Block.GNSS_ERROR].tolist()
        horizontal, vertical = self.sigmas
        if self.position.heard(t):
            apart = complex(north, east) + complex(*self.position.miss) * self.position.disputes(t)
            along, across = (Axis(each, 0.6 * horizontal, ANY_M) for each in (apart.real, apart.imag))
            yield "GNSS", sub_solution(core, along, across)
            down += self._below * (self.height.disputes(t) or not self.height.heard(t))
            yield "GNSS's height", sub_solution(core, down=Axis(down, 0.6 * vertical, ANY_M))

    def other_heading(self, core: View) -> float:
        """On the ground, the velocity turns with the heading."""
        velocity = complex(*core.state.motion[1][:2])
        across = (complex(*self.velocity.miss) * velocity.conjugate()).imag * self.velocity.disputes(core.state.t)
        return atan2(across, abs(velocity) ** 2 + RESTING_SPEED**2) * self._error.on_ground

    def _pair(self, fault: Fault) -> tuple[InnovationMonitor, InnovationMonitor]:
        return (self.height, self.climb) if fault is FaultMode.HEIGHT else (self.position, self.velocity)

    def surprise(self, scene: Scene, fault: Fault) -> float | None:
        core, (place, rate) = scene.core, self._pair(fault)
        poor = self.sigmas.horizontal > LARGEST_SIGMAS * core.sigma(Block.POSITION, HORIZONTAL)
        if place is self.position and poor and not self.runs_away(core):
            return None  # the estimate comes from far better fixes than these
        return max(place.surprise(), rate.surprise() if rate.heard(core.state.t) else 0.0)

    def reset_to_measurement(self, scene: Scene, fault: Fault) -> Steps:
        """What the slow error held was the estimate's own."""
        core, (place, rate) = scene.core, self._pair(fault)
        slip, (north, east, down) = self._slip(core.state.t, place, rate), core.state[Block.GNSS_ERROR].tolist()
        if fault is FaultMode.HEIGHT:
            yield self._error.forget(VERTICAL)
            yield from scene.inflation.in_height(core, hypot(*place.miss, down), slip)
        else:
            step = place.miss[0] + north, place.miss[1] + east, 0.0
            yield self._error.forget(HORIZONTAL)
            yield Shift(step, (norm(step), norm(step), 0.0))
            if LARGEST_SIGMAS * self.sigmas.vertical < abs(self._below) < VERTICAL_RATIO * norm(step):  # one event
                yield Shift((0.0, 0.0, self._below), (0.0, 0.0, abs(self._below)))
            yield from scene.inflation.in_speed(core, slip)
            # A step along the track may be one in time.
            velocity = complex(*core.state.motion[1][:2])
            late = (complex(*step[:2]) * velocity.conjugate()).real / (abs(velocity) ** 2 + RESTING_SPEED**2)
            yield Inflate(Block.GNSS_LATENCY, late**2 * (abs(late) < LONGEST_LATENCY_S / 2))

    def assume(self, scene: Scene, fault: Fault, until: float) -> Steps:
        core = scene.core
        if fault is not FaultMode.ANTENNA or scene.arm_free or not (self.precise or self.velocity.heard(core.state.t)):
            return
        if core.state.t - self._changed_at < SPANS_S[-2]:  # reflections, for which an arm would be a cheap excuse
            return
        # The antenna is where the fixes put it, so the doubt is about where the IMU is. Its height cannot be seen.
        along = core.layout.matrix(2, {Block.LEVER_ARM: core.state.body_to_ned[:2], Block.POSITION: -IDENTITY[:2]})
        yield Spread(along, UNMEASURED_ARM_SIGMA**2)
        yield TurnAlong(Block.LEVER_ARM, True)
        scene.arm_free = True
