"""Finds the heading from motion: a bank of whole filters, each started at another heading, judged by likelihood."""

from collections import deque
from copy import deepcopy
from math import atan2, dist, hypot, pi

from fusiond.filter import rotation
from fusiond.filter.estimators.navigator import Navigator
from fusiond.filter.rotation import wrap
from fusiond.filter.state import Block
from fusiond_drivers.samples import Triple

HEADINGS = 8  # 45 deg apart: each filter converges from 22 deg
SPACING = 2 * pi / HEADINGS
DECISIVE = 15.0  # in log likelihood; large, since correlated errors overstate the evidence
LEAD_TO_TAKE_OVER = 3.0  # so that the published heading does not flicker between near equals
COMPASS_HEAD_START = 10.0  # for the heading that a plausible magnetometer gave
REVERSING_PENALTY_S_M = 1.0  # for each m/s: vehicles seldom reverse fast
SAME_HEADING = 0.1  # rad
PROVEN_SIGMA = 0.15  # rad
MANOEUVRE_SPEED, MANOEUVRE_S = 0.8, 3.0  # m/s of change within this time: more than noise makes up
STEADY_WEIGHT = 0.1  # steady flight shows no heading, so what the likelihoods then say is mostly model error
SHORTEST_TRIAL_S = 1.0
VELOCITY_SIGMA = 0.5  # m/s beyond the course's own, which is a moment old


def _yaw_between(a: Navigator, b: Navigator) -> float:
    return rotation.difference(a.core.state.attitude, b.core.state.attitude)[2]


class HeadingBank:
    def __init__(self, navigator: Navigator) -> None:
        core, course = navigator.core, navigator.gnss.motion.course
        assert course is not None
        self.started_at = core.state.t
        self.members: list[Navigator] = []  # the likeliest first
        self._scores: dict[int, float] = {}
        self._velocities: deque[tuple[float, Triple]] = deque()
        self._reference = navigator
        if core.heading_known:
            self._enlist(navigator, COMPASS_HEAD_START)
        speed = hypot(course.north, course.east)
        forward = atan2(course.east, course.north) - rotation.to_euler(core.state.attitude)[2]
        for index in range(HEADINGS):
            member = deepcopy(navigator)
            member.core.turn(wrap((forward if navigator.constrained else 0.0) + index * SPACING), SPACING / 2)
            member.core.restart(
                Block.VELOCITY, (course.north, course.east, core.state.motion[1][2]), course.sigma + VELOCITY_SIGMA
            )
            member.core.heading_known = member.magnetometer.started = False
            member.vision.let_go()
            penalty = min(REVERSING_PENALTY_S_M * speed, DECISIVE / 2) if navigator.constrained and index else 0.0
            self._enlist(member, -penalty)

    def _enlist(self, member: Navigator, head_start: float) -> None:
        member.on_trial = True
        for trust in (member.gnss.position, member.gnss.velocity, member.wheel.trust, member.wheel.constraint):
            trust.log_likelihood = 0.0
        self.members.append(member)
        self._scores[id(member)] = head_start

    def _manoeuvring(self, leader: Navigator) -> bool:
        state, history = leader.core.state, self._velocities
        history.append((state.t, state.motion[1]))
        while state.t - history[0][0] > MANOEUVRE_S:
            history.popleft()
        return any(dist(state.motion[1][:2], earlier[:2]) > MANOEUVRE_SPEED for _, earlier in history)

    def _collect(self, weight: float) -> None:
        for member in self.members:
            for trust in member.trusts().values():
                if trust.log_likelihood is not None:
                    self._scores[id(member)] += weight * trust.log_likelihood
                    trust.log_likelihood = 0.0

    def judge(self) -> bool:
        """Drops the unlikely and the redundant, and says whether one proven heading is left."""
        leader = self.members[0]
        self._collect(1.0 if leader.constrained or self._manoeuvring(leader) else STEADY_WEIGHT)
        scores = {
            id(member): self._scores[id(member)] + LEAD_TO_TAKE_OVER * (member is leader) for member in self.members
        }
        ranked = sorted(self.members, key=lambda member: -scores[id(member)])
        settled = leader.core.state.t - self.started_at > SHORTEST_TRIAL_S
        self.members = []
        for member in ranked:
            unlikely = scores[id(ranked[0])] - scores[id(member)] > DECISIVE + LEAD_TO_TAKE_OVER
            redundant = any(abs(_yaw_between(member, kept)) < SAME_HEADING for kept in self.members)
            if not (settled and (unlikely or redundant)):
                self.members.append(member)
        best = self.members[0]
        if best is not self._reference:
            best.core.resets = list(self._reference.core.resets)
            best.core.announce("heading", (_yaw_between(best, self._reference),), "motion showed another heading")
            self._reference = best
        for member in self.members[1:]:
            member.core.resets.clear()
        return len(self.members) == 1 and best.core.sigma(Block.ATTITUDE, slice(2, 3)) < PROVEN_SIGMA

    def close(self, proven: bool) -> Navigator:
        best = self.members[0]
        best.on_trial, best.heading_proven = False, proven
        best.core.heading_known |= proven
        for trust in best.trusts().values():
            trust.log_likelihood = None
        return best
