"""Shares the processor among the hypotheses, in steps of work and not in time, so that a replay gives the same bits."""

from collections.abc import Callable
from math import exp, inf
from typing import Any

from fusiond.filter.alignment.search import HeadingSearch
from fusiond.filter.estimators.base import TICK_S
from fusiond.filter.integrity.contest import COVERED, MOST_HYPOTHESES, Contest
from fusiond.filter.integrity.fault_modes import OF_FIXES, FaultMode
from fusiond.filter.integrity.hypothesis import COPY_WORK, Entry, Hypothesis
from fusiond.filter.integrity.isolation import Isolation
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.kernel.core import FAILURES
from fusiond.filter.kernel.phase import North

WORK_RATE = 700.0  # updates and ticks for each second of data, for all but the leader: about an eighth of a core
LONGEST_WAIT_S = 20.0  # a longer shortage of processor is no passing one, and the journal would only grow


class Bank(Contest):
    def __init__(self, navigator: Navigator, on_wheels: bool) -> None:
        super().__init__(navigator)
        self.covered: list[Hypothesis] = []  # those of the others that the bounds must hold for
        self._isolation, self._search = Isolation(self, on_wheels), HeadingSearch(self, on_wheels)
        self._budget = 0.0
        self._demand = 0.0  # the leader's own work in about the last second
        self._worked_t, self._shed_t = self.judged_t, -inf

    @property
    def busy(self) -> bool:
        return bool(self.others or self._isolation.forks)

    @property
    def settled(self) -> bool:
        """Whether what it learns can be kept. A rival that doubts only the height, or excludes nothing, changes none of that."""
        suspects = {fault for each in self.covered for fault in each.navigator.exclusions}
        return not (suspects - {FaultMode.HEIGHT, FaultMode.BARO} or (self.covered and self.headings_differ()))

    def record(self, action: Callable[..., object], *arguments: Any) -> None:
        """The leader takes it at once, and the others when there is time."""
        self.head.next = self.head = Entry(action, *arguments)
        try:
            self._demand += self.leader.step()
        except FAILURES as error:
            if not (self.others and self.leader.navigator.core.diverged(error)):
                raise
            self.lead(min(self.others, key=lambda each: each.cost))
            self.others.pop()

    def work(self) -> bool:
        """Gives the others their share of time, and judges them when they are level. Says whether it did."""
        leader, t = self.leader, self.leader.navigator.core.state.t
        dt, self._worked_t = t - self._worked_t, t
        self._demand *= exp(-dt)
        rate = max(WORK_RATE, MOST_HYPOTHESES * self._demand)  # with fast sensors, the others would never catch up
        self._budget = min(self._budget, 0.0) + rate * min(dt, TICK_S / 2)
        while self._isolation.forks and self._budget > 0:
            self._isolation.fork_next()
            self._budget -= COPY_WORK
        for hypothesis in sorted(self.others, key=lambda each: -each.estimate.t):
            try:
                while hypothesis.cursor.next and hypothesis.estimate.t < leader.estimate.t and self._budget > 0:
                    self._budget -= hypothesis.step()
            except FAILURES as error:
                if not hypothesis.navigator.core.diverged(error):
                    raise
                self.others.remove(hypothesis)
        if leader.estimate.t == self.judged_t or any(
            self.judged_t <= each.estimate.t < leader.estimate.t for each in self.others
        ):
            return False
        self.judged_t = leader.estimate.t
        if self.others:
            self.judge()
        self._isolation.look()
        self._search.advance()
        self.covered = [each for each in self.level() if self.odds_against(each) < COVERED]
        return True

    def odds_against(self, hypothesis: Hypothesis) -> float:
        """In nats. Until the leader is aligned, it may have been linearised far from the truth, and its lead says little."""
        searching = self.leader.navigator.core.north is North.ALIGNING
        return min(self.behind(hypothesis), COVERED / 2 if searching else inf)

    def shed(self) -> bool:
        """In place of `work`, when the processor is short. The others wait. Says whether there has been a tick."""
        t = self.leader.estimate.t
        again = (
            self._shed_t < self._worked_t and t - self._shed_t < LONGEST_WAIT_S / 2
        )  # their catching up has done that
        if self.others and (again or any(t - each.estimate.t > LONGEST_WAIT_S for each in self.others)):
            self._search.postpone()
            self.others, self.covered, self.leader.answered = [], [], {}
        ticked, self._shed_t = t != self._shed_t, t
        if ticked and not self.others:
            self._give_in(t)
        return ticked and not self.others

    def _give_in(self, t: float) -> None:
        """With no rival to try that, the leader is reset to fixes that it has long refused, as a lone filter must be."""
        navigator = self.leader.navigator
        for monitor in navigator.monitors.values():
            lasting = monitor.heard(t) and monitor.failing_for(t) > LONGEST_WAIT_S / 2
            if lasting and monitor.faults[0].like in OF_FIXES and navigator.reset_to(monitor.faults[0], reopen=False):
                self.leader.forget()
