"""The hypotheses that are alive, and which of them leads. Only evidence ends one."""

from math import log

from fusiond.filter.integrity.fault_modes import OF_FIXES
from fusiond.filter.integrity.handover import hand_over
from fusiond.filter.integrity.hypothesis import Entry, Hypothesis
from fusiond.filter.integrity.ledger import FAULT_COST, SLIP_COST
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.integrity.protection import INTEGRITY_RISK
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import LINEAR_TURN

# In nats behind the leader.
LEAD_TO_TAKE_OVER = 1.0  # so that the output does not flicker between near equals
COVERED = -log(INTEGRITY_RISK)  # a likelier hypothesis widens the protection levels
OUTWEIGHED = 14.0  # one in a million: it ends
AGREEING_SIGMAS = 1.5  # two hypotheses this close, which believe the same sensors, are one
TRIAL_S = 1.2  # long enough for every sensor to speak: no new assumption is judged sooner
MOST_HYPOTHESES = 12  # a search for the heading, and the suspects of one fault beside it


class Contest:
    def __init__(self, navigator: Navigator) -> None:
        self.head = Entry(Navigator.tick)  # of the journal
        self.leader = Hypothesis(navigator, self.head)
        self.leader.save()
        self.others: list[Hypothesis] = []
        self.judged_t = self.leader.estimate.t

    def level(self) -> list[Hypothesis]:
        return [each for each in self.others if each.estimate.t >= self.judged_t]

    def behind(self, hypothesis: Hypothesis) -> float:
        return hypothesis.cost + hypothesis.navigator.prior - self.leader.cost - self.leader.navigator.prior

    def lead(self, hypothesis: Hypothesis) -> None:
        old = self.leader
        self.others.remove(hypothesis)
        self.others.append(old)
        self.leader = hypothesis
        if old.tried_at > hypothesis.tried_at:
            hypothesis.navigator.ledger.upheld()
        while hypothesis.cursor.next:
            hypothesis.step()
        hand_over(old, hypothesis)

    def adopt(self, navigator: Navigator) -> Hypothesis:
        hypothesis = Hypothesis(navigator, self.head)
        hypothesis.estimate = hypothesis.estimate.as_of(self.leader.estimate, self.leader.navigator.core)
        self.admit(hypothesis)
        return hypothesis

    def admit(self, hypothesis: Hypothesis) -> None:
        """With no room, the least likely goes. One that is still catching up has paid for its fault, and no more."""
        if len(self.others) + 1 >= MOST_HYPOTHESES:
            self.others.remove(max(self.others, key=self.behind))
        self.others.append(hypothesis)

    def headings_differ(self) -> bool:
        """Whether a hypothesis that believes the fixes has another heading than the leader."""
        return any(
            abs(each.estimate.minus(self.leader.estimate)[8]) > LINEAR_TURN and not each.navigator.refuses_fixes
            for each in self.level()
        )

    def judge(self) -> None:
        level = sorted(self.level(), key=self.behind)
        pending = [each for each in self.others if each not in level]
        for each in level:
            each.navigator.core.resets.clear()
            self._follow_suit(each)
        best = next((each for each in level if self._may_lead(each)), None)
        if best and self.behind(best) < -LEAD_TO_TAKE_OVER:
            self.lead(best)
            level = sorted(self.level(), key=self.behind)
        kept = [self.leader]
        for each in level:
            outweighed = min(self.behind(each), each.cost - self.leader.cost) > OUTWEIGHED
            tried = self.judged_t > each.tried_at
            if outweighed and each.had_a_chance and each.tried_at > self.leader.tried_at:
                self.leader.navigator.ledger.upheld()
            each.had_a_chance = True
            if not (
                outweighed or (tried and any(_agree(each, other) for other in kept if self.judged_t > other.tried_at))
            ):
                kept.append(each)
        self.others = kept[1:] + pending

    def _may_lead(self, hypothesis: Hypothesis) -> bool:
        """Only fixes can bear out another heading, or a reset to them, which leaves it vaguer and so a better fit to all else."""
        ours, theirs = self.leader.navigator, hypothesis.navigator
        reset = ours.refuses_fixes and not theirs.refuses_fixes
        unheard = (reset or theirs.core.north is North.ALIGNING) and not ours.scene.under_fixes
        return self.judged_t > hypothesis.tried_at and not unheard

    def _follow_suit(self, hypothesis: Hypothesis) -> None:
        """Only the leader forks. The others do in place what it most likely would."""
        navigator = hypothesis.navigator
        for monitor in navigator.monitors.values():
            fault, episode = monitor.faults[0], monitor.bias_test.episode
            if fault.like not in OF_FIXES:
                if episode > FAULT_COST:
                    navigator.assume(fault, navigator.core.state.t + TRIAL_S)
            elif episode > SLIP_COST and navigator.core.north is not North.ALIGNED:
                navigator.reset_to(fault, reopen=False)
        hypothesis.cost = navigator.cost


def _agree(a: Hypothesis, b: Hypothesis) -> bool:
    if any(
        x.excluded != y.excluded
        for x, y in zip(a.navigator.monitors.values(), b.navigator.monitors.values(), strict=True)
    ):
        return False
    apart = a.estimate.minus(b.estimate)
    rows = zip(apart, a.estimate.sigmas, b.estimate.sigmas, strict=True)
    return abs(apart[8]) < LINEAR_TURN and all(
        abs(far) <= AGREEING_SIGMAS * min(one, other) for far, one, other in rows
    )
