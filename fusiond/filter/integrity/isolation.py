"""Fault isolation. A failed test forks the leader: into children that each exclude a sensor, and one that is reset to it."""

from collections import deque
from contextlib import suppress

from fusiond.filter.alignment.headings import heading_hypotheses
from fusiond.filter.integrity.contest import COVERED, TRIAL_S, Contest
from fusiond.filter.integrity.fault_modes import OF_FIXES, RIVALS, Fault, FaultMode
from fusiond.filter.integrity.hypothesis import Hypothesis, Snapshot
from fusiond.filter.integrity.ledger import FAULT_COST, WIDENING_COSTS
from fusiond.filter.kernel.core import FAILURES
from fusiond.filter.kernel.phase import North

SUSPICIOUS = FAULT_COST - COVERED  # of a test statistic: from here on, a hypothesis with an exclusion could be covered


class Isolation:
    def __init__(self, contest: Contest, on_wheels: bool) -> None:
        self._contest, self._on_wheels = contest, on_wheels
        # Those still to be made: what to exclude, and until when.
        self.forks: deque[tuple[Snapshot, Fault, float]] = deque()

    def look(self) -> None:
        leader, t = self._contest.leader, self._contest.leader.navigator.core.state.t
        for name, monitor in leader.navigator.monitors.items():
            suspect, episode = monitor.faults[0], monitor.bias_test.episode
            if not episode:
                leader.answered.pop(name, None)
            suspicious = episode > leader.answered.get(name, SUSPICIOUS)
            if suspicious:
                leader.answered[name] = episode + FAULT_COST
                for fault in (suspect, *leader.navigator.rivals_of(suspect)):
                    if fault not in (suspect, FaultMode.ANTENNA, FaultMode.IMU) and self._contest.headings_differ():
                        continue
                    self._exclude(fault, monitor.bias_test.onset, t)
            elif episode > 2 * FAULT_COST and suspect.like not in OF_FIXES:
                # No fork has explained it, and it must not outweigh all else.
                leader.navigator.assume(suspect, t + TRIAL_S)
            appeals = monitor.excluded and monitor.disputes(t) and t > (monitor.excluded_until or t)
            if suspicious or (
                appeals
                and all(each.navigator.monitors[name].excluded or t > each.tried_at for each in self._contest.others)
            ):
                self._reset_to(suspect)
        if leader.navigator.scene.yaw.evidence() and leader.navigator.core.heading_known:
            self._realign()

    def _realign(self) -> None:
        contest = self._contest
        if (
            all(each.navigator.scene.yaw.evidence() for each in contest.others)
            and contest.leader.navigator.scene.under_fixes
        ):
            (navigator,) = contest.leader.navigator.clones(1)
            navigator.realign()
            contest.adopt(navigator).tried_at = navigator.core.state.t + TRIAL_S

    def _exclude(self, fault: Fault, onset: float, t: float) -> None:
        navigator = self._contest.leader.navigator
        if fault not in WIDENING_COSTS and not any(
            monitor.heard(t) and not monitor.excluded for monitor in navigator.monitors_of(fault)
        ):
            return
        wanted = {fault, *navigator.exclusions}
        if any(each[1] == fault for each in self.forks):
            return
        if any(
            each.navigator.exclusions.keys() == wanted and each.estimate.t < self._contest.judged_t
            for each in self._contest.others
        ):
            return
        if fault is FaultMode.ANTENNA and any(each.navigator.scene.arm_free for each in self._contest.others):
            return
        self.forks.append((self._contest.leader.snapshot(onset), fault, t + TRIAL_S))

    def fork_next(self) -> None:
        snapshot, fault, until = self.forks.popleft()
        child = Hypothesis.resume(snapshot)
        if child.navigator.assume(fault, until):
            child.take_stock()
            self._contest.admit(child)

    def _reset_to(self, suspect: Fault) -> None:
        if suspect.like not in RIVALS or suspect is FaultMode.SIDE_SLIP:
            return
        (navigator,) = self._contest.leader.navigator.clones(1)
        with suppress(*FAILURES):
            if navigator.reset_to(
                suspect, reopen=navigator.core.north is North.ALIGNING or not self._contest.headings_differ()
            ):
                members, scene = [navigator], navigator.scene
                if navigator.core.north is North.ALIGNING and not scene.searched and (course := navigator.course()):
                    members = heading_hypotheses(navigator, course, self._on_wheels)
                for member in members:
                    self._contest.adopt(member).tried_at = navigator.core.state.t + TRIAL_S
