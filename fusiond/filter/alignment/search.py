"""When a search for the heading begins, and when it is done or given up."""

from fusiond.filter.alignment.course import Course
from fusiond.filter.alignment.heading import Offer, Withdraw
from fusiond.filter.alignment.headings import heading_hypotheses
from fusiond.filter.integrity.contest import Contest
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LINEAR_TURN, Block

ABANDON_S = 30.0  # of rest, after which a search for the heading is not worth its processor time; and until a retry


class HeadingSearch:
    def __init__(self, contest: Contest, on_wheels: bool) -> None:
        self._contest, self._on_wheels = contest, on_wheels
        self._search_at = contest.leader.estimate.t

    def advance(self) -> None:
        contest, leader = self._contest, self._contest.leader
        navigator, core, scene = leader.navigator, leader.navigator.core, leader.navigator.scene
        if core.north is North.ALIGNED or core.state.t < self._search_at:
            return
        if scene.searched:
            if not contest.headings_differ() and leader.estimate.sigmas[8] < LINEAR_TURN / 2:
                for each in (leader, *contest.others):
                    Offer(North.ALIGNED).apply(each.navigator.core)
                    each.navigator.prior = 0.0
                    each.forget()
            elif (
                core.north is North.ALIGNING
                and (course := navigator.camera_course())
                and course.turn is not None
                and course.sigma < LINEAR_TURN / 2 * abs(course.velocity)
                and contest.headings_differ()
            ):
                self._abandon()  # the camera's track has shown what the search has not
            elif core.state.t - scene.moving_at > ABANDON_S and scene.resting:
                self._abandon()
        elif course := self._course():
            if core.north is North.UNKNOWN:  # so was the velocity, by which a delay shows
                navigator.unlearn(Block.GNSS_LATENCY, Block.GNSS_VELOCITY_LAG)
            members = heading_hypotheses(navigator, course, self._on_wheels)
            best = min((contest.adopt(member) for member in members if member is not navigator), key=contest.behind)
            if navigator in members:
                leader.forget()
            else:
                contest.lead(best)
                contest.others = [
                    each for each in contest.others if each.navigator.scene.searched and each is not leader
                ]

    def _course(self) -> Course | None:
        navigator = self._contest.leader.navigator
        if not navigator.scene.under_fixes or navigator.refuses_fixes:
            return None
        yaw = navigator.scene.yaw
        felt = yaw.course() if yaw.sigma < LINEAR_TURN and not self._on_wheels else None
        return navigator.camera_course() or navigator.course() or felt

    def _abandon(self) -> None:
        core, scene = self._contest.leader.navigator.core, self._contest.leader.navigator.scene
        self._contest.others, scene.searched, scene.body_to_vehicle = [], False, None
        Withdraw(North.ALIGNING).apply(core)
        self._contest.leader.forget()

    def postpone(self) -> None:
        """For want of processor time."""
        leader = self._contest.leader
        if leader.navigator.scene.searched and leader.navigator.core.north is not North.ALIGNED:
            self._abandon()
            self._search_at = leader.estimate.t + ABANDON_S  # or it would be short again at once
