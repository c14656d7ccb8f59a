"""The life cycle of GNSS as an aid: its correlated error, its repeats, and its resets."""

from math import exp, hypot, inf, sqrt

import numpy as np

from fusiond.config import LONGEST_LATENCY_S, Config
from fusiond.filter.aiding import gnss
from fusiond.filter.aiding.course import Course, CourseTracker
from fusiond.filter.aiding.dispute import OUTAGE_S, PATIENCE_AFTER_DRIFT_S, RUNAWAY_S, RUNAWAY_SPEED, Dispute, Verdict
from fusiond.filter.aiding.gnss import HORIZONTAL, UNKNOWN_POSITION_SIGMA, VERTICAL, VERTICAL_RATIO, Sigmas
from fusiond.filter.aiding.gravity import start_navigating
from fusiond.filter.aiding.latency import LatencyWatch
from fusiond.filter.core import Core, Diverged
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import Array, norm
from fusiond.filter.state import Block, Prior, State
from fusiond.filter.trust import Leeway, Trust
from fusiond.filter.update import Observation
from fusiond_drivers.samples import GnssFix

PRIORS = {
    Block.GNSS_ERROR: Prior(0.0),  # set from each fix
    Block.GNSS_LATENCY: Prior(0.15, walk=2e-4),  # s: the spread of common receivers about a guess
    Block.GNSS_VELOCITY_LAG: Prior(0.05),  # s: receivers smooth velocity
}
WHITE_SHARE = 0.2  # of the sigma: the part that is new in every fix
LEAST_WHITE_M = 0.02
TIMING_JITTER_S = 0.003  # of a fix's time stamp
POSITION_NOISE_RANGE = (0.5, 5.0)
VELOCITY_SIGMA = 0.15  # m/s: Doppler in a consumer receiver
VELOCITY_NOISE_RANGE = (0.5, 6.0)
VELOCITIES_ALIKE = 6.0  # fixes: how many can share one error, in a receiver that smooths
STATED_SPEED_SHARE = 0.5  # a receiver's speed accuracy covers all three axes, with a margin
REPEAT_PERIOD_S = 0.95  # a position that truly stays put is fused again after this
RESTING_SPEED = 1.0  # m/s: some receivers hold their position below it
OUTAGE_LEEWAY = 8.0  # of the variance: an outage may have cost three times what the filter thinks
VELOCITY_LEEWAY = 0.3  # m/s: what a jolt that the IMU missed can leave
LARGEST_ERROR_SIGMAS = 3.0  # the slow error explains no more than this
NOTABLE_STEP_M = 2.0  # a controller should hear of a larger correction, though it is an ordinary update
STRAIN_S = 5.0  # velocity that keeps disagreeing for this long, while position does not leap, shows a wrong attitude
LEAP_S = 1.0  # positions refused for this long are the receiver's fault, and its velocity is then suspect too
LOST_ATTITUDE_SIGMA = 0.1  # rad: an attitude error is the usual cause of a runaway
RELAPSE_S = 12.0  # a second runaway this soon shows an error too large for the filter to linearise
LOST_LATENCY_SIGMA = 0.3  # s: a wrong latency is the other


class Receiver:
    def __init__(self, config: Config) -> None:
        self.position = Trust(config.gate, "m", POSITION_NOISE_RANGE, axes=2)
        self.height = Trust(config.gate, "m", POSITION_NOISE_RANGE)
        self.velocity = Trust(config.gate, "m/s", VELOCITY_NOISE_RANGE, axes=3, most_alike=VELOCITIES_ALIKE)
        self.motion = CourseTracker()
        self.lost = False  # set when the estimate had to be dragged back; the estimator clears it
        self._config, self._tuning = config.gnss, TUNINGS[config.platform]
        self._dispute, self._latency_watch = Dispute(), LatencyWatch()
        self._last: GnssFix | None = None
        self._sigmas = Sigmas(0.0, 0.0)
        self._height_known = False
        self._recovered_at = -inf
        self._returned_at = -inf  # when the last outage ended

    def latency(self, state: State) -> float:
        return min(max(self._config.latency + state.scalar(Block.GNSS_LATENCY), 0.0), LONGEST_LATENCY_S)

    def heard_lately(self, t: float) -> bool:
        return self._last is not None and t - self._last.t <= OUTAGE_S

    def fuse(self, core: Core, fix: GnssFix) -> None:
        if reason := gnss.poor_quality(fix) or self._repeated(core, fix):
            self.position.status.refuse(reason)
            return
        core.propagate()
        if not core.navigating:
            self._reset_velocity(core, fix)
        place = gnss.fix_position(core.state, core.chart or gnss.tie(core, fix, self._config.lever_arm), fix)
        lag = core.state.t - (fix.t - self._config.latency)
        if not self.heard_lately(fix.t):
            self._returned_at = core.state.t
        self._age_error(core, fix)
        self._last = fix
        if measured := gnss.fix_velocity(fix):
            self._fuse_velocity(core, fix, *measured, lag)
        else:
            self.motion.derive(fix.t, place[0], place[1], 2 * WHITE_SHARE * self._sigmas.horizontal)
        self._fuse_position(core, fix, place, lag)
        if gnss.has_height(fix) and self.position.failing_since is None:  # wrong on the map, so not trusted for height
            self._fuse_height(core, place, lag)
        self._latency_watch.check(core)

    def _repeated(self, core: Core, fix: GnssFix) -> str | None:
        last = self._last
        if last is None or (fix.lat, fix.lon) != (last.lat, last.lon):
            return None
        speed = max(
            hypot(fix.vn or 0.0, fix.ve or 0.0), norm(core.state.motion[1][:2]) - 3 * core.sigma(Block.VELOCITY)
        )
        return None if fix.t - last.t > REPEAT_PERIOD_S and speed < RESTING_SPEED else "repeats its last position"

    def _age_error(self, core: Core, fix: GnssFix) -> None:
        """One Gauss-Markov step of the slow error, towards the sigma that this fix has."""
        old, new = self._sigmas, gnss.sigmas(fix)
        fading = exp(-max(fix.t - self._last.t, 0.0) / self._tuning.gnss_error_time) if self._last else 0.0
        # A sigma that shrinks, as when RTK locks, brings a new error as well as a smaller one.
        kept = [fading * min(1.0, now / before) ** 2 if before else 0.0 for before, now in zip(old, new, strict=True)]
        fresh = [now**2 - (share * before) ** 2 for before, now, share in zip(old, new, kept, strict=True)]
        core.fade(Block.GNSS_ERROR, np.array((kept[0], kept[0], kept[1])), (fresh[0], fresh[0], fresh[1]))
        self._sigmas = new

    def _observe(self, core: Core, place: Array, lag: float) -> Observation:
        horizontal, vertical = (max(WHITE_SHARE * sigma, LEAST_WHITE_M) ** 2 for sigma in self._sigmas)
        horizontal = (horizontal + (TIMING_JITTER_S * norm(core.state.motion[1])) ** 2) * sum(self.position.noise) / 2
        noise = horizontal, horizontal, vertical * self.height.noise[0]
        return gnss.antenna_position(core.state, place, self._config.lever_arm, lag, noise)

    def _leeway(self, core: Core, trust: Trust, axes: slice) -> Leeway | None:
        """The innocent explanations of a fix that disagrees."""
        returning = trust.status.fused_at < self._returned_at > core.state.t - OUTAGE_S
        if not returning and trust.failing_since is None:
            return None  # one stray fix is simply refused
        mask = np.zeros(3)
        mask[axes] = 1.0
        if returning:
            return {block: mask * OUTAGE_LEEWAY * core.variances(block) for block in (Block.POSITION, Block.VELOCITY)}
        if trust is self.velocity:
            return {Block.VELOCITY: mask * VELOCITY_LEEWAY**2} if self.position.failing_since is None else None
        # A satellite that rises or sets steps the slow error by up to its own size.
        sigma = self._sigmas.horizontal if axes == HORIZONTAL else self._sigmas.vertical
        roomy = norm(core.state[Block.GNSS_ERROR][axes]) < LARGEST_ERROR_SIGMAS * sigma
        return {Block.GNSS_ERROR: mask * sigma**2} if roomy else None

    def _fuse_velocity(self, core: Core, fix: GnssFix, velocity: tuple[float, ...], axes: slice, lag: float) -> None:
        trust = self.velocity
        north, east, down = trust.noise
        stated = (STATED_SPEED_SHARE * (fix.sigma_speed or 0.0)) ** 2
        level = max(VELOCITY_SIGMA**2 * (north + east) / 2, stated)
        noise = level, level, max((VERTICAL_RATIO * VELOCITY_SIGMA) ** 2 * down, stated)
        self.motion.report(fix.t, Course(velocity[0], velocity[1], sqrt(level)))
        observation = gnss.antenna_velocity(core.state, velocity, self._config.lever_arm, lag, noise)
        trust.fuse(core, observation, axes, self._leeway(core, trust, axes))
        if self.position.failing_for(core.state.t) > LEAP_S:
            trust.strained_since = core.state.t
        elif trust.strained_for(core.state.t) > STRAIN_S:
            self._recover(core, fix)

    def _fuse_position(self, core: Core, fix: GnssFix, place: Array, lag: float) -> None:
        trust, t, before = self.position, core.state.t, core.state.position
        observation = self._observe(core, place, lag)
        miss = np.array((observation.residual[0], observation.residual[1], 0.0))
        if not trust.fuse(core, observation, HORIZONTAL, self._leeway(core, trust, HORIZONTAL)):
            velocity_agrees = fix.vn is not None and self.velocity.failing_for(t) < RUNAWAY_S / 2
            verdict = self._dispute.disagree(
                t, miss, core.sigma(Block.POSITION, HORIZONTAL), self._sigmas.horizontal, velocity_agrees
            )
            if verdict is Verdict.HOLD:
                return
            if verdict is Verdict.LOST:
                self._recover(core, fix)
            miss += self._forget_error(core, HORIZONTAL)
            core.shift(miss, (UNKNOWN_POSITION_SIGMA, UNKNOWN_POSITION_SIGMA, 0.0))
            core.announce("position", miss, f"GNSS disagreed for {trust.failing_for(t):.0f} s")
            trust.forgive()
            trust.fuse(core, self._observe(core, place, lag), HORIZONTAL)
        elif norm(step := core.state.position - before) > NOTABLE_STEP_M:
            core.announce("position", step, "a fix corrected dead reckoning")
        self._dispute.agree(t, miss, self._sigmas.horizontal)

    def _forget_error(self, core: Core, axes: slice) -> Array:
        """What the slow error held was the estimate's own. Returns it, for the position to take."""
        kept, held = np.ones(3), core.state[Block.GNSS_ERROR].copy()
        kept[axes] = 0.0
        horizontal, vertical = self._sigmas
        core.fade(Block.GNSS_ERROR, kept, (1 - kept) * np.square((horizontal, horizontal, vertical)))
        held *= 1 - kept
        return held

    def _recover(self, core: Core, fix: GnssFix) -> None:
        if core.state.t - self._recovered_at < RELAPSE_S:
            raise Diverged("it kept running away from GNSS")
        before, self._recovered_at = core.state.velocity, core.state.t
        self._reset_velocity(core, fix)
        core.announce("velocity", core.state.velocity - before, "the estimate ran away from GNSS")
        core.loosen(Block.ATTITUDE, LOST_ATTITUDE_SIGMA**2)
        core.loosen(Block.GNSS_LATENCY, LOST_LATENCY_SIGMA**2)
        self.velocity.forgive()
        self.lost = True

    def _reset_velocity(self, core: Core, fix: GnssFix) -> None:
        if measured := gnss.fix_velocity(fix):
            start_navigating(core, measured[0], RUNAWAY_SPEED)
        else:
            north, east, _ = self.motion.course or (0.0, 0.0, 0.0)
            start_navigating(
                core, (north, east, 0.0), (self._tuning.likely_speed, self._tuning.likely_speed, RUNAWAY_SPEED)
            )

    def _fuse_height(self, core: Core, place: Array, lag: float) -> None:
        trust = self.height
        overdue = trust.failing_for(core.state.t) > PATIENCE_AFTER_DRIFT_S
        if overdue or not self._height_known:
            self._forget_error(core, VERTICAL)
            step = (0.0, 0.0, float(self._observe(core, place, lag).residual[2]))
            core.shift(step, (0.0, 0.0, UNKNOWN_POSITION_SIGMA))
            if overdue:
                core.loosen(Block.VELOCITY, (0.0, 0.0, RUNAWAY_SPEED**2))
            if abs(step[2]) > self._sigmas.vertical:
                core.announce("position", step, "GNSS height disagreed" if overdue else "GNSS gave its first height")
            self._height_known = True
            trust.forgive()
        trust.fuse(core, self._observe(core, place, lag), VERTICAL, self._leeway(core, trust, VERTICAL))
