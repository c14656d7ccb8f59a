"""A serial line on a pseudo-terminal. The kernel enforces no baud there, so mismatch and bandwidth are played here."""

import os
import random
import termios
import time
import tty
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress
from math import ceil, inf
from pathlib import Path

from fusiond_tools.sim.scenario import Fault

OUTPUT_BUFFER_BYTES = 2048
WRITES_KEPT = 100_000
REBOOT_S = 0.5


class Device(ABC):
    """A device at the far end of a port. Its times are the bench's: seconds into the data."""

    def __init__(self, link: Path, baud: int, faults: list[Fault]) -> None:
        self.link, self.faults = link, faults
        self.first_baud = self.baud = baud
        self.commands: list[bytes] = []  # all that it has understood, for a test to look at
        self.written_at: deque[float] = deque(maxlen=WRITES_KEPT)  # monotonic times, for measuring latency
        self.fds: tuple[int, int] | None = None
        self._sending: deque[tuple[float, int, bytes]] = deque()  # when the last byte leaves, at which baud, and what
        self._awake_at = -inf
        self._rebooted: set[Fault] = set()
        self._rng = random.Random(0)
        self._plug()

    @abstractmethod
    def power_on(self, t: float) -> None:
        """Back to the factory's state."""

    @abstractmethod
    def hear(self, data: bytes, t: float) -> None: ...

    @abstractmethod
    def speak(self, t: float) -> float:
        """Sends what is due by `t`, and says when more will be."""

    def active(self, kind: str, t: float) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind == kind and fault.start <= t < fault.end]

    def send(self, data: bytes, t: float) -> None:
        if sum(len(each) for _, _, each in self._sending) + len(data) <= OUTPUT_BUFFER_BYTES:
            start = max(t, self._sending[-1][0]) if self._sending else t
            self._sending.append((start + 10 * len(data) / self.baud, self.baud, data))

    def step(self, t: float) -> float:
        """Does all that is due, and says when to come back."""
        if self.active("unplug", t):
            self.close()
            return inf
        if not self.fds:
            self._plug()
            self._reboot(t)
        for fault in self.faults:
            if fault.kind == "reboot" and fault.start <= t and fault not in self._rebooted:
                self._rebooted.add(fault)
                self._reboot(t)
        assert self.fds
        master = self.fds[0]
        heard = b""
        with suppress(BlockingIOError):
            heard = os.read(master, 4096)
        if t < self._awake_at:
            return self._awake_at
        if heard and self._host_is_at(master, self.baud):
            self.hear(heard, t)
        return min(self.speak(t), self._deliver(master, t))

    def _reboot(self, t: float) -> None:
        self._sending.clear()
        self.baud, self._awake_at = self.first_baud, t + REBOOT_S
        self.power_on(self._awake_at)

    @staticmethod
    def _host_is_at(master: int, baud: int) -> bool:
        return bool(termios.tcgetattr(master)[5] == getattr(termios, f"B{baud}", None))

    def _deliver(self, master: int, t: float) -> float:
        clump = max((fault.amount for fault in self.active("clump", t)), default=0.0)
        data = b""
        while self._sending:
            done, baud, message = self._sending[0]
            due = ceil(done / clump) * clump if clump else done
            if due > t:
                break
            self._sending.popleft()
            data += message if self._host_is_at(master, baud) else self._rng.randbytes(len(message))
        for fault in self.active("noise", t):
            data = bytes(
                byte ^ (1 << self._rng.randrange(8)) if self._rng.random() < fault.amount else byte for byte in data
            )
        if data:
            self.written_at.append(time.monotonic())
            with suppress(BlockingIOError):  # nobody is reading
                os.write(master, data)
        return due if self._sending else inf

    def _plug(self) -> None:
        self.fds = master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        self.link.unlink(missing_ok=True)
        self.link.symlink_to(os.ttyname(slave))

    def close(self) -> None:
        if self.fds:
            self.link.unlink(missing_ok=True)
            for fd in self.fds:
                os.close(fd)
            self.fds = None
