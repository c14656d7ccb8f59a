"""What every bridge is."""

import time
from abc import ABC, abstractmethod

from fusiond.messages import Health, State

ODOMETRY_QUALITY = 100  # of every pose, since only valid ones are sent. The importer knows them by it.
OWN_CLOCK_S = 1.0  # a state that seems older was stamped on another machine


def age(state: State) -> float:
    """On another machine's clock, it cannot be told."""
    seconds = time.monotonic() - state.t
    return seconds if 0 <= seconds < OWN_CLOCK_S else 0.0


class Bridge(ABC):
    name: str
    rate: float  # Hz

    def __init__(self) -> None:
        self.sent = 0  # states that were passed on
        self.health: Health | None = None  # the newest, while the daemon is there

    def above_sea(self, state: State) -> bool:
        """Autopilots and NMEA take a height for one above the sea. Where the two are the same, `health` tells."""
        origin = self.health.origin if self.health else None
        return state.alt != state.ellipsoid_height or bool(origin and origin.datum != "ellipsoid")

    @property
    def datum_remark(self) -> str:
        lacking = bool(self.health and self.health.origin and self.health.origin.datum == "ellipsoid")
        return (
            "; no place is sent, since the fixes' heights are above the ellipsoid: set gnss.geoid_separation" * lacking
        )

    @property
    @abstractmethod
    def peer(self) -> str:
        """What it is connected to, in words."""

    @abstractmethod
    def send(self, state: State | None) -> None:
        """At its rate. None means that the daemon is silent."""

    def see(self, state: State) -> None:  # noqa: B027
        """Every state."""

    def listen(self) -> None:  # noqa: B027
        """Every few milliseconds."""

    @abstractmethod
    def close(self) -> None: ...
