"""The default estimator once more, from a seed, and leaving knots."""

from bisect import bisect
from math import inf
from operator import itemgetter

from fusiond.config import Config
from fusiond.filter.estimators.robust import Robust
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.integrity.protection import Rival
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.rotation import norm
from fusiond.filter.smoother.knots import Knot, KnotFile
from fusiond.filter.smoother.seed import Seed
from fusiond_drivers.samples import Quaternion

KNOT_PERIOD_S = 0.97  # the IMU carries the track from one to the next, to millimetres
SAME_START_S = 0.5


class SecondPass(Robust):
    def __init__(self, config: Config, calibration: dict[str, list[float]], seeds: list[Seed], file: KnotFile) -> None:
        super().__init__(config, calibration)
        self._seeds, self._file, self._knot_at = seeds, file, -inf
        self._settled: set[float] = set()
        self._open_doubts: list[tuple[float, list[Rival]]] = []

    def _navigator(self, t: float, attitude: Quaternion) -> Navigator:
        navigator = Navigator(self.config, t, attitude, norm(self.vibration.mean[ACCEL]), with_past=True)
        self._warm(navigator)
        for seed in self._seeds:
            if abs(seed.start - t) < SAME_START_S:
                navigator.core.take(seed.plant(navigator))
        self._file.add(navigator, t)
        self._knot_at = t
        return navigator

    def _step(self, dt: float) -> None:
        super()._step(dt)
        if self._t - self._knot_at > KNOT_PERIOD_S:
            self._knot_at = self._t
            self.bank.record(self._file.add, self._t)
            # Hindsight settles the bank's contests, but not a slow drift, nor a search that never ended.
            unsettled = self.rivals() if self.core.north is North.ALIGNING else self.slow_rivals()
            self._open_doubts += [(self._t, unsettled)] * bool(unsettled)

    def finish(self) -> None:
        """The data has ended, with the filter sound."""
        if self.cores and self.core.state.t > self._knot_at:
            self._file.add(self.leader, self._t)
            self._open_doubts.append((self.core.state.t, self.rivals()))

    def smoothed(self) -> list[Knot]:
        """The winner's chain, in order of time."""
        knots = list(self._file.backwards(self.leader))[::-1] if self.cores else []
        # A sensor that came back by itself was at fault, which settles the doubt that its exclusion had raised.
        came_back_with = None
        for setting in (knot.setting for knot in reversed(knots)):
            came_back_with = came_back_with if setting.excluded else setting.resets
            if setting.excluded and came_back_with == setting.resets:
                self._settled.add(setting.t)
        return knots

    def rivals_at(self, t: float) -> list[Rival]:
        doubts = [] if t in self._settled else self._open_doubts
        at = bisect(doubts, t + 1e-9, key=itemgetter(0))
        return next((rivals for then, rivals in doubts[max(at - 1, 0) : at] if t - then < KNOT_PERIOD_S), [])
