"""Whether a fix is a measurement at all. Ports, messages, tables and `Filter` are all judged by this."""

QUALITIES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 5, 9: 2}  # of GGA, as ours. 9 is NovAtel's for SBAS.
NOT_MEASURED = {0: "no fix", 6: "dead reckoning", 7: "a position set by hand", 8: "a simulated position"}
COUNTLESS_S = 10.0  # of fixes that all state no satellites: a receiver that coasts has given up by then


def unmeasured(quality: int) -> str | None:
    """What a position of this GGA quality is, unless it was measured."""
    return None if quality in QUALITIES else NOT_MEASURED.get(quality, "a fix of unknown quality")


class FixCheck:
    """For one receiver. Some never count their satellites, and always state zero."""

    def __init__(self) -> None:
        self._counts_satellites = False
        self._countless_since: float | None = None

    def refusal(self, t: float, quality: int, sats: int | None) -> str | None:
        if what := unmeasured(quality):
            return what
        self._counts_satellites |= bool(sats)
        if sats != 0:
            return None
        if self._countless_since is None:
            self._countless_since = t
        coasting = self._counts_satellites or abs(t - self._countless_since) <= COUNTLESS_S
        return "a fix from no satellites" if coasting else None
