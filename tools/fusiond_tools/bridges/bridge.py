"""What every bridge is."""

import time
from abc import ABC, abstractmethod

from fusiond.messages import Health, State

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
