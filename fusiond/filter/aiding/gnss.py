"""GNSS position and velocity: their noise, their latency, and when to stop doubting a receiver that disagrees."""

from collections import deque
from math import exp, hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from fusiond.config import LONGEST_LATENCY_S, Config
from fusiond.filter.aiding.gravity import start_navigating
from fusiond.filter.core import Core
from fusiond.filter.earth import Chart
from fusiond.filter.rotation import IDENTITY, Array, Vector, cross, norm, skew, triple
from fusiond.filter.state import Block, Prior, State
from fusiond.filter.trust import Leeway, Trust
from fusiond.filter.update import Observation
from fusiond_drivers.samples import GnssFix, Triple

PRIORS = {
    Block.GNSS_ERROR: Prior(0.0),  # set from each fix
    Block.GNSS_LATENCY: Prior(0.15, walk=2e-4),  # s: the spread of common receivers about a guess
    Block.GNSS_VELOCITY_LAG: Prior(0.05),  # s: receivers smooth velocity
}
HORIZONTAL, VERTICAL, ALL = slice(0, 2), slice(2, 3), slice(0, 3)

# Noise
RANGE_ERROR_M = {1: 1.5, 2: 1.0, 3: 1.5, 4: 0.02, 5: 0.4}  # an axis at a DOP of 1, by GGA quality
UNSTATED_HDOP = 1.0
VERTICAL_RATIO = 2.0  # all satellites lie above, so height is about twice as uncertain
LEAST_SIGMA_M = 0.02  # an antenna's phase centre and a taped lever arm are no better
ERROR_TIME_S = 60.0  # the atmosphere and multipath change about this fast
WHITE_SHARE = 0.2  # of the sigma: the part that is new in every fix
LEAST_WHITE_M = 0.02
TIMING_JITTER_S = 0.003  # of a fix's time stamp
POSITION_NOISE_RANGE = (0.5, 5.0)
VELOCITY_SIGMA = 0.1  # m/s: Doppler in a consumer receiver
VELOCITIES_ALIKE = 6.0  # fixes: how many can share one error, in a receiver that smooths
STATED_SPEED_SHARE = 0.5  # a receiver's speed accuracy covers all three axes, with a margin
VELOCITY_NOISE_RANGE = (0.5, 8.0)
UNKNOWN_POSITION_SIGMA = 300.0  # m: wide enough for a fix to overrule

# Quality
FEWEST_SATELLITES = 4
WORST_HDOP = 10.0
WORST_SIGMA_M = 50.0
REPEAT_PERIOD_S = 0.95  # a position that truly stays put is fused again after this

# Motion
MOVING_SPEED = 0.5  # m/s: more than a receiver at rest reports
TRACK_S = 3.0  # of positions, from which a receiver without velocity shows its course

# Recovery
OUTAGE_LEEWAY = 8.0  # of the variance: an outage may have cost three times what the filter thinks
VELOCITY_LEEWAY = 0.3  # m/s: what a jolt that the IMU missed can leave
PATIENCE_AFTER_JUMP_S = 45.0  # fixes that leapt away from a good estimate: multipath or spoofing, which pass
PATIENCE_AFTER_DRIFT_S = 4.0  # fixes that lie about as far off as dead reckoning can have strayed
LEAST_PATIENCE_S = 2.0
DRIFT_SPEED = 3.0  # m/s: how fast dead reckoning can stray beyond its own sigma, with a fault that it cannot see
DRIFT_SIGMAS = 6.0
LOST_VELOCITY_S = 3.0  # a receiver's velocity is seldom wrong for longer
LOST_SPEED = 2.0  # m/s of disagreement, above which the estimate is lost and not merely displaced
LOST_ATTITUDE_SIGMA = 0.05  # rad: an attitude error is the usual cause
LOST_LATENCY_SIGMA = 0.3  # s: a wrong latency is the other


class Sigmas(NamedTuple):
    horizontal: float
    vertical: float


def sigmas(fix: GnssFix) -> Sigmas:
    range_error = RANGE_ERROR_M.get(fix.quality, RANGE_ERROR_M[1])
    horizontal = max(fix.sigma_h or range_error * (fix.hdop or UNSTATED_HDOP), LEAST_SIGMA_M)
    vertical = fix.sigma_v or (range_error * fix.vdop if fix.vdop and not fix.sigma_h else VERTICAL_RATIO * horizontal)
    return Sigmas(horizontal, max(vertical, LEAST_SIGMA_M))


def poor_quality(fix: GnssFix) -> str | None:
    if fix.sats and fix.sats < FEWEST_SATELLITES:
        return f"has only {fix.sats} satellites"
    if fix.hdop and fix.hdop > WORST_HDOP:
        return f"has an HDOP of {fix.hdop:.1f}"
    if fix.sigma_h and fix.sigma_h > WORST_SIGMA_M:
        return f"states a sigma of {fix.sigma_h:.0f} m"
    return None


def has_height(fix: GnssFix) -> bool:
    return fix.alt is not None and fix.three_d


def fix_position(state: State, chart: Chart, fix: GnssFix) -> Array:
    north, east, down = chart.to_position(fix.lat, fix.lon, fix.alt or 0.0)
    return np.array((north, east, down if has_height(fix) else state.motion[2][2]))


def fix_velocity(fix: GnssFix) -> tuple[Triple, slice] | None:
    """The velocity, and which of its axes were measured."""
    if fix.vn is None or fix.ve is None:
        return None
    return (fix.vn, fix.ve, fix.vd or 0.0), HORIZONTAL if fix.vd is None else ALL


def antenna_position(
    state: State, fix_ned: Vector, lever_arm: Triple, lag: float, variance: Vector | float
) -> Observation:
    """`lag` is how long before the state's time the fix was measured, by the configured latency alone."""
    lag += state.scalar(Block.GNSS_LATENCY)
    arm_ned, velocity = state.body_to_ned.dot(lever_arm), state.velocity
    return Observation(
        residual=fix_ned - (arm_ned + state.motion[2] - velocity * lag + state[Block.GNSS_ERROR]),
        jacobian={
            Block.POSITION: IDENTITY,
            Block.VELOCITY: IDENTITY * -lag,
            Block.ATTITUDE: skew(-arm_ned),
            Block.GNSS_ERROR: IDENTITY,
            Block.GNSS_LATENCY: -velocity,
        },
        variance=variance,
    )


def antenna_velocity(
    state: State, velocity: Vector, lever_arm: Triple, lag: float, variance: Vector | float
) -> Observation:
    lag += state.scalar(Block.GNSS_LATENCY) + state.scalar(Block.GNSS_VELOCITY_LAG)
    swing, slowing = state.body_to_ned.dot(cross(state.mean_rate, lever_arm)), -np.array(state.acceleration)
    return Observation(
        residual=velocity - (swing + state.motion[1] + slowing * lag),
        jacobian={
            Block.VELOCITY: IDENTITY,
            Block.ATTITUDE: skew(-swing),
            Block.GNSS_LATENCY: slowing,
            Block.GNSS_VELOCITY_LAG: slowing,
        },
        variance=variance,
    )


def tie(core: Core, fix: GnssFix, lever_arm: Triple) -> Chart:
    """Puts the filter on the globe at its first fix."""
    antenna = core.state.position + core.state.body_to_ned.dot(lever_arm)
    chart = core.tie_to_globe(fix.lat, fix.lon, fix.alt or 0.0, triple(antenna))
    core.shift((0.0, 0.0, 0.0), UNKNOWN_POSITION_SIGMA)
    return chart


class Course(NamedTuple):
    """The velocity over the ground as the receiver alone shows it."""

    north: float
    east: float
    sigma: float


class Gnss:
    def __init__(self, config: Config, likely_speed: float) -> None:
        self.position = Trust(config.gate, "m", POSITION_NOISE_RANGE, axes=2)
        self.height = Trust(config.gate, "m", POSITION_NOISE_RANGE)
        self.velocity = Trust(config.gate, "m/s", VELOCITY_NOISE_RANGE, axes=3, most_alike=VELOCITIES_ALIKE)
        self.course: Course | None = None
        self.seen_moving_at = -inf
        self.lost = False  # set when the estimate had to be dragged back; the estimator clears it
        self._config, self._likely_speed = config.gnss, likely_speed
        self._last: GnssFix | None = None
        self._sigmas = Sigmas(0.0, 0.0)
        self._track: deque[tuple[float, float, float]] = deque()
        self._disagreement: deque[tuple[float, float, float]] = deque()
        self._believed_since = 0.0
        self._patience = LEAST_PATIENCE_S
        self._last_step: Array | None = None
        self._height_known = False

    def latency(self, state: State) -> float:
        return min(max(self._config.latency + state.scalar(Block.GNSS_LATENCY), 0.0), LONGEST_LATENCY_S)

    def fuse(self, core: Core, fix: GnssFix) -> None:
        if reason := poor_quality(fix) or self._repeated(core, fix):
            self.position.status.refuse(reason)
            return
        core.propagate()
        starting = not core.navigating
        if starting:
            self._reset_velocity(core, fix)
        if core.chart is None or starting:
            self._believed_since = fix.t
        chart = core.chart or tie(core, fix, self._config.lever_arm)
        place = fix_position(core.state, chart, fix)
        lag = core.state.t - (fix.t - self._config.latency)
        self._age_error(core, fix)
        self._follow_course(fix, place)
        self._last = fix
        if measured := fix_velocity(fix):
            noise = self._velocity_variance(fix)
            self.velocity.fuse(
                core,
                antenna_velocity(core.state, measured[0], self._config.lever_arm, lag, noise),
                measured[1],
                self._leeway(core, self.velocity, measured[1]),
            )
        self._fuse_position(core, fix, place, lag)
        if has_height(fix):
            self._fuse_height(core, fix, place, lag)

    def _velocity_variance(self, fix: GnssFix) -> Triple:
        north, east, down = self.velocity.noise
        stated = (STATED_SPEED_SHARE * (fix.sigma_speed or 0.0)) ** 2
        level = max(VELOCITY_SIGMA**2 * (north + east) / 2, stated)
        return level, level, max((VERTICAL_RATIO * VELOCITY_SIGMA) ** 2 * down, stated)

    def _repeated(self, core: Core, fix: GnssFix) -> str | None:
        last = self._last
        if last is None or (fix.lat, fix.lon) != (last.lat, last.lon):
            return None
        speed = hypot(fix.vn or 0.0, fix.ve or 0.0) if fix.vn is not None else norm(core.state.motion[1][:2])
        if fix.t - last.t > REPEAT_PERIOD_S and speed < 2 * MOVING_SPEED:
            return None
        return "repeats its last position"

    def _age_error(self, core: Core, fix: GnssFix) -> None:
        """One Gauss-Markov step of the slow error, towards the sigma that this fix has."""
        old, new = self._sigmas, sigmas(fix)
        fading = exp(-max(fix.t - self._last.t, 0.0) / ERROR_TIME_S) if self._last else 0.0
        # A sigma that shrinks, as when RTK locks, brings a new error as well as a smaller one.
        kept = [fading * min(1.0, now / before) ** 2 if before else 0.0 for before, now in zip(old, new, strict=True)]
        fresh = [now**2 - (share * before) ** 2 for before, now, share in zip(old, new, kept, strict=True)]
        core.fade(Block.GNSS_ERROR, np.array((kept[0], kept[0], kept[1])), (fresh[0], fresh[0], fresh[1]))
        self._sigmas = new

    def _follow_course(self, fix: GnssFix, place: Array) -> None:
        north, east, _ = place.tolist()
        track = self._track
        track.append((fix.t, north, east))
        while fix.t - track[0][0] > TRACK_S:
            track.popleft()
        self.course = None
        if fix.vn is not None and fix.ve is not None:
            self.course = Course(fix.vn, fix.ve, sqrt(self._velocity_variance(fix)[0]))
        else:
            noise = 2 * WHITE_SHARE * self._sigmas.horizontal
            for t, then_north, then_east in reversed(track):
                if (span := fix.t - t) > REPEAT_PERIOD_S:
                    self.course = Course((north - then_north) / span, (east - then_east) / span, noise / span)
                    if hypot(north - then_north, east - then_east) > 3 * noise:
                        break
        if self.course and hypot(self.course.north, self.course.east) > max(MOVING_SPEED, 3 * self.course.sigma):
            self.seen_moving_at = fix.t

    def _observe(self, core: Core, place: Array, lag: float) -> Observation:
        jitter = (TIMING_JITTER_S * norm(core.state.motion[1])) ** 2
        horizontal = (
            sum(self.position.noise) / 2 * (max(WHITE_SHARE * self._sigmas.horizontal, LEAST_WHITE_M) ** 2 + jitter)
        )
        vertical = self.height.noise[0] * max(WHITE_SHARE * self._sigmas.vertical, LEAST_WHITE_M) ** 2
        return antenna_position(core.state, place, self._config.lever_arm, lag, (horizontal, horizontal, vertical))

    def _leeway(self, core: Core, trust: Trust, axes: slice) -> Leeway | None:
        """The innocent explanations of a fix that disagrees."""
        mask = np.zeros(3)
        mask[axes] = 1.0
        if core.state.t - trust.status.fused_at > LOST_VELOCITY_S > trust.failing_for(core.state.t):
            return {block: mask * OUTAGE_LEEWAY * core.variances(block) for block in (Block.POSITION, Block.VELOCITY)}
        if trust.failing_since is None:
            return None  # one stray fix is simply refused
        if trust is self.velocity:
            return {Block.VELOCITY: mask * VELOCITY_LEEWAY**2} if self.position.failing_since is None else None
        # A satellite that rises or sets steps the slow error by up to its own size.
        return {
            Block.GNSS_ERROR: mask * (self._sigmas.horizontal if axes == HORIZONTAL else self._sigmas.vertical) ** 2
        }

    def _fuse_position(self, core: Core, fix: GnssFix, place: Array, lag: float) -> None:
        trust, t = self.position, core.state.t
        observation = self._observe(core, place, lag)
        if trust.fuse(core, observation, HORIZONTAL, self._leeway(core, trust, HORIZONTAL)):
            self._disagreement.clear()
            return
        miss = np.array((observation.residual[0], observation.residual[1], 0.0))
        history = self._disagreement
        if not history or t - history[-1][0] > LOST_VELOCITY_S:
            history.clear()
            trust.failing_since = t
        history.append((t, miss[0], miss[1]))
        while len(history) > 2 and t - history[1][0] > LOST_VELOCITY_S:
            history.popleft()
        if trust.failing_since == t:
            self._patience = self._patience_for(core, miss)
        if self._velocity_lost(fix, t):
            self._recover(core, fix)
        elif trust.failing_for(t) < self._patience:
            return
        core.shift(miss, (UNKNOWN_POSITION_SIGMA, UNKNOWN_POSITION_SIGMA, 0.0))
        core.announce("position", miss, f"GNSS disagreed for {trust.failing_for(t):.0f} s")
        self._last_step, self._believed_since = miss, t
        trust.forgive()
        history.clear()
        trust.fuse(core, self._observe(core, place, lag), HORIZONTAL)

    def _patience_for(self, core: Core, miss: Array) -> float:
        """How long to hold out against fixes that have just begun to disagree by `miss`."""
        fused_at = self.position.status.fused_at
        if self._last_step is not None and norm(miss + self._last_step) < norm(self._last_step) / 4:
            return LEAST_PATIENCE_S  # they are back where the estimate was before it last gave in
        reach = DRIFT_SIGMAS * core.sigma(Block.POSITION, HORIZONTAL)
        unaided = core.state.t - fused_at
        if unaided > LOST_VELOCITY_S and norm(miss) < reach + DRIFT_SPEED * unaided:
            return PATIENCE_AFTER_DRIFT_S
        # An estimate is only as good as the time for which the fixes bore it out.
        return min(PATIENCE_AFTER_JUMP_S, max(fused_at - self._believed_since, LEAST_PATIENCE_S))

    def _velocity_lost(self, fix: GnssFix, t: float) -> bool:
        """A lying receiver is mostly off by a steady amount. A lost estimate runs away from it."""
        history = self._disagreement
        if t - history[0][0] < LOST_VELOCITY_S or len(history) < 3:
            return False
        if fix_velocity(fix) and self.velocity.failing_for(t) < LOST_VELOCITY_S:
            return False
        first, middle, last = history[0], history[len(history) // 2], history[-1]
        return all(
            hypot(b[1] - a[1], b[2] - a[2]) > LOST_SPEED * (b[0] - a[0]) for a, b in ((first, middle), (middle, last))
        )

    def _recover(self, core: Core, fix: GnssFix) -> None:
        before = core.state.velocity
        self._reset_velocity(core, fix)
        core.announce("velocity", core.state.velocity - before, "the estimate ran away from GNSS")
        core.loosen(Block.ATTITUDE, LOST_ATTITUDE_SIGMA**2)
        core.loosen(Block.GNSS_LATENCY, LOST_LATENCY_SIGMA**2)
        self.velocity.forgive()
        self.lost = True

    def _reset_velocity(self, core: Core, fix: GnssFix) -> None:
        if measured := fix_velocity(fix):
            start_navigating(core, measured[0], LOST_SPEED)
        else:
            north, east, _ = self.course or (0.0, 0.0, 0.0)
            start_navigating(core, (north, east, 0.0), (self._likely_speed, self._likely_speed, LOST_SPEED))

    def _fuse_height(self, core: Core, fix: GnssFix, place: Array, lag: float) -> None:
        if self.position.failing_since is not None:
            return  # a fix that is wrong on the map is not trusted for height
        observation = self._observe(core, place, lag)
        overdue = self.height.failing_for(core.state.t) > PATIENCE_AFTER_DRIFT_S
        if overdue or not self._height_known:
            step = (0.0, 0.0, float(observation.residual[2]))
            core.shift(step, (0.0, 0.0, UNKNOWN_POSITION_SIGMA))
            if overdue:
                core.loosen(Block.VELOCITY, (0.0, 0.0, LOST_SPEED**2))
            if abs(step[2]) > self._sigmas.vertical:
                core.announce("position", step, "GNSS height disagreed" if overdue else "GNSS gave its first height")
            self._height_known = True
            self.height.forgive()
            observation = self._observe(core, place, lag)
        self.height.fuse(core, observation, VERTICAL, self._leeway(core, self.height, VERTICAL))
