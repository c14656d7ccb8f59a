"""The evidence against a hypothesis from one kind of measurement: innovations that keep pointing one way.

Single innovations are mostly noise, and a slow fault hides among them. Their sums over a short and a long window show
both kinds of fault. Only what exceeds a healthy sum counts, so that a hypothesis gains nothing by hearing fewer sensors.
"""

from math import exp, hypot, inf

WINDOWS_S = (1.0, 6.0)  # a step shows in the first; a drift that the filter follows, in the second
LARGEST_SIGMAS = 4.0  # what lies further is no noise. One innovation counts for no more, so an outlier is no trend.
HEALTHY_SUM = 9.0  # squared and normalised; and 1 more for each axis. About 3 sigma.
FASTEST_EVIDENCE = 10.0  # nats a second: successive samples are never independent enough to say more
HABIT_S = 40.0  # how slowly it learns what sums are usual for this sensor, whose errors are seldom white


class _Window:
    def __init__(self, span: float, usual: float) -> None:
        self.span = span
        self.usual = usual  # the squared sum an axis, over that of white noise
        self.clear(-inf)

    def clear(self, t: float) -> None:
        self._sum = 0.0, 0.0, 0.0
        self._weight = 0.0
        self.calm_at, self.drift = t, 1.0

    def add(self, t: float, dt: float, sigmas: list[float], refused: bool) -> float:
        """The evidence a second."""
        kept, axes = exp(-dt / self.span), len(sigmas)
        (a, b, c), (x, y, z) = self._sum, (*sigmas, 0.0, 0.0)[:3]
        self._sum = x, y, z = kept * a + x, kept * b + y, kept * c + z
        self._weight = kept * kept * self._weight + 1
        size = (x * x + y * y + z * z) / self._weight
        self.drift = size / axes
        if not refused:  # no habit excuses what the gate keeps refusing
            size /= self.usual
            self.usual = max(self.usual * (1 + min(dt, 1.0) / HABIT_S * (min(size / axes, LARGEST_SIGMAS) - 1)), 1.0)
        if size < 2 * axes or self.calm_at == -inf:
            self.calm_at = t
        return max(size - HEALTHY_SUM - axes, 0.0) / (2 * self.span)


class BiasTest:
    def __init__(self, alike: float) -> None:
        """`alike` is a first guess at how many successive samples share one error."""
        self.total = 0.0  # nats
        self.episode = 0.0  # the part of it since the sums were last healthy
        self.onset = -inf  # a time before the episode's cause
        self._windows = [_Window(span, alike) for span in WINDOWS_S]
        self._t = -inf

    def add(self, t: float, sigmas: list[float], refused: bool) -> None:
        dt, self._t = t - self._t, t
        if (size := hypot(*sigmas)) > LARGEST_SIGMAS:
            sigmas = [each * LARGEST_SIGMAS / size for each in sigmas]
        rates = [window.add(t, dt, sigmas, refused) for window in self._windows]
        if not any(rates):
            self.episode = 0.0
            return
        if not self.episode:
            self.onset = min(
                each.calm_at - each.span / 2 for each, rate in zip(self._windows, rates, strict=True) if rate
            )
        evidence = min(sum(rates), FASTEST_EVIDENCE) * min(dt, 1.0)
        self.total, self.episode = self.total + evidence, self.episode + evidence

    @property
    def drift(self) -> float:
        """About 1 while the last second's innovations are white, and more while they keep to one side."""
        return min(self._windows[0].drift, LARGEST_SIGMAS)

    def explain(self) -> None:
        """The episode has been put down to a cause, which is paid for instead."""
        self.total, self.episode = self.total - self.episode, 0.0
        for window in self._windows:
            window.clear(self._t)
