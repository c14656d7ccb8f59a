"""What a hypothesis pays for its assumptions. Costs are in nats: minus the logarithm of how likely a thing is."""

from math import log

from fusiond.filter.integrity.fault_modes import Fault, FaultMode

FAULT_COST = 12.0  # that a sensor begins to fail at some moment
SLIP_COST = FAULT_COST / 2  # that a setting is wrong, or the estimate a little off: far commoner than a fault
# Faults that exclude nothing, and are paid for once.
WIDENING_COSTS: dict[Fault, float] = {
    FaultMode.ANTENNA: SLIP_COST,
    FaultMode.IMU: FAULT_COST + 2,
    FaultMode.ACCELEROMETER: FAULT_COST + 2,
}
FAULT_UPKEEP = 0.2  # a second, that it stays faulty
LONGEST_CREDIT_S = 40.0  # an estimate is as hard to overrule as it was long borne out, up to this
UNALIGNED_COST = 10.0  # the most that overruling a new estimate or heading costs, and as much again with full credit
ERROR_TAILS = 6.0  # degrees of freedom: the estimate's own errors are a Student's t, not a Gaussian


class Ledger:
    def __init__(self) -> None:
        self.exclusions: dict[Fault, float] = {}  # whom it has excluded, and what that has cost so far
        self.paid = 0.0
        self.resets = 0  # how often the estimate has been overruled
        self._credit_s = 0.0

    @property
    def total(self) -> float:
        return self.paid + sum(self.exclusions.values())

    @property
    def established(self) -> bool:
        return self._credit_s > LONGEST_CREDIT_S / 2

    def borne_out(self, dt: float, wholly: bool) -> None:
        """Fixes agreed with it. At rest they bear out the place but not the heading, which earns half."""
        if self._credit_s + dt < LONGEST_CREDIT_S / (1 if wholly else 2):
            self._credit_s += dt

    def upheld(self) -> None:
        """A reset to what it excludes has been tried, and did worse. No later reset gets these costs back."""
        if self.established:  # a young estimate may itself have come from false fixes
            self.paid, self.exclusions = self.total, dict.fromkeys(self.exclusions, 0.0)

    def overruled(self, nis: float, by_fixes: bool) -> None:
        """The estimate was wrong by this many sigmas, squared."""
        surprise = (ERROR_TAILS + 2) / 2 * log(1 + nis / ERROR_TAILS)
        price = min(max(surprise, SLIP_COST), UNALIGNED_COST * (1 + self._credit_s / LONGEST_CREDIT_S))
        self.paid, self.resets = self.paid + price, self.resets + 1
        if by_fixes:  # twice the price, so that a receiver which was right once is soon believed again
            self._credit_s = max(self._credit_s - 2 * price, 0.0)
