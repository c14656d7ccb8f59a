"""Keeps one serial port open, and a device's session running on it, without ever blocking the event loop."""

import asyncio
import errno
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import cycle
from math import inf

import serial
import serial_asyncio
import structlog

from fusiond_drivers import identify

log = structlog.get_logger()

POLL_S = 0.01
FIRST_RETRY_S, LONGEST_RETRY_S = 0.2, 1.0  # a replugged device should be back within seconds
FIRST_RECONFIGURE_S, LONGEST_RECONFIGURE_S = 2.0, 600.0  # ever rarer, as a try can interrupt the output
HEARD_BYTES = 2048  # kept to tell what is on a port that makes no sense
GARBAGE_BYTES = 600  # several frames' worth with none intact: the baud is wrong
FULL_READ_BYTES = 1024  # the most that pyserial-asyncio reads at once
LONGEST_BACKLOG_BYTES = 1_000_000  # more than a kernel keeps for a port
UNSENT_BYTES = 4096  # a port that takes nothing is not given more than this


class _Port(serial.Serial):
    """pyserial-asyncio drains and closes on the event loop, and a USB adapter can take seconds over either."""

    def read(self, size: int = 1) -> bytes:
        """pyserial would ask the kernel again whether the port is ready, which doubles the cost of a read."""
        with suppress(OSError):
            if data := os.read(self.fileno(), size):
                return data
        return bytes(super().read(size))  # it tells an empty port from an unplugged one

    def flush(self) -> None:
        pass

    def close(self) -> None:
        if self.is_open and not getattr(self, "_closing", False):
            self._closing = True
            threading.Thread(target=super().close, daemon=True).start()


def _open(path: str, baud: int) -> serial.Serial:
    port = _Port(path, baud, timeout=0, exclusive=True)
    with suppress(ValueError, OSError, NotImplementedError):  # only USB adapters have a latency timer to shorten
        port.set_low_latency_mode(True)
    return port


def why_not_open(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        return "another program has it"
    if number == errno.EACCES:
        return "permission denied; is this user in the dialout group?"
    return os.strerror(number) if number else str(error)


async def _in_thread(work: Callable[[], serial.Serial]) -> serial.Serial:
    """Unlike the loop's executor, a daemon thread does not hold up the exit."""
    result: Future[serial.Serial] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)


class Sender:
    """The writing end of a port or a socket."""

    _transport: asyncio.WriteTransport

    @property
    def has_room(self) -> bool:
        return not self._transport.is_closing() and self._transport.get_write_buffer_size() < UNSENT_BYTES

    def send(self, data: bytes) -> None:
        """All of it or nothing, and never inside another's bytes."""
        if self.has_room:
            self._transport.write(data)


class Line(Sender, asyncio.Protocol):
    """An open port."""

    def __init__(self, on_data: Callable[[bytes], None]) -> None:
        self.lost: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()
        self.heard: bytearray | None = None  # collected only during a search
        self._on_data = on_data

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: serial_asyncio.SerialTransport = transport

    def data_received(self, data: bytes) -> None:
        if len(data) >= FULL_READ_BYTES:
            data += self._backlog()
        if self.heard is not None and len(self.heard) < HEARD_BYTES:
            self.heard += data
        self._on_data(data)

    def _backlog(self) -> bytes:
        """All that the kernel holds. Only then is a read's last sample as new as its time of arrival says."""
        data = b""
        with suppress(OSError):  # the transport will meet it too
            while len(data) < LONGEST_BACKLOG_BYTES and (more := self._transport.serial.read(LONGEST_BACKLOG_BYTES)):
                data += more
        return data

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.lost.done():
            self.lost.set_result(exc)

    @property
    def baud(self) -> int:
        return int(self._transport.serial.baudrate) if self._transport.serial else 0

    def set_baud(self, baud: int) -> None:
        if self.baud not in (0, baud):
            with suppress(ValueError):  # the adapter cannot do it, so the search moves on
                self._transport.serial.baudrate = baud


async def until(condition: Callable[[], object], timeout: float) -> bool:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(POLL_S)
    return True


def _search_order(likely: Sequence[int], others: Sequence[int], sweep_first: bool) -> Iterator[int]:
    """A device that comes back is most likely at a usual baud, so those are tried between all the others."""
    likely = list(dict.fromkeys(likely))
    rest = [baud for baud in others if baud not in likely]
    if sweep_first:
        yield from likely + rest
    for baud in cycle(rest):
        yield from (*likely, baud)


class Session(ABC):
    """Finds, configures and watches one device."""

    kind: identify.Kind

    def __init__(self, port: str, baud: int, rate: int, configure: bool) -> None:
        self.port, self.baud, self.rate, self.configure = port, baud, rate, configure
        self.problem: str | None = "the port is not open yet"
        self.device: str | None = None
        self.found_baud: int | None = None
        self._patience = FIRST_RECONFIGURE_S

    @abstractmethod
    def frames(self) -> int:
        """How many intact frames the decoder has seen."""

    @abstractmethod
    async def converse(self, line: Line) -> None:
        """Returns when the device has to be found again."""

    def reconfigure_at(self, configured: bool) -> float:
        """When to try again after a failed configuration, which may only have met noise on the line."""
        if configured or not self.configure:
            self._patience = FIRST_RECONFIGURE_S
            return inf
        wait, self._patience = self._patience, min(2 * self._patience, LONGEST_RECONFIGURE_S)
        return time.monotonic() + wait

    def report(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            log.warning(f"{self.kind}: {problem}")
        self.problem = problem

    async def find_baud(self, line: Line, factory: int, bauds: Sequence[int], hail: bytes, listen_s: float) -> None:
        """Returns with the line at a baud at which the device is understood."""
        likely = [self.found_baud or self.baud, factory, self.baud]
        stranger = False
        for attempt, baud in enumerate(_search_order(likely, bauds, sweep_first=self.found_baud is None)):
            line.set_baud(baud)
            heard = line.heard = bytearray()
            if await self._understood(line, heard, hail, listen_s):
                line.heard, self.found_baud = None, baud
                return
            if (sender := identify.sender_of(bytes(heard))) and sender != self.kind:
                stranger = True
                self.report(f"{identify.NAMES[sender]} is on {self.port}; are imu.port and gnss.port swapped?")
            elif attempt >= 1 and not stranger:
                self.report(f"nothing that {identify.NAMES[self.kind]} sends comes from {self.port}; trying each baud")

    async def _understood(self, line: Line, heard: bytearray, hail: bytes, listen_s: float) -> bool:
        before = self.frames()
        for _ in range(2):  # the first command after a change is sometimes lost
            if self.configure:
                line.send(hail)
            if await until(lambda: self.frames() > before or len(heard) > GARBAGE_BYTES, listen_s / 2):
                break
        return self.frames() > before

    async def run(self, on_data: Callable[[bytes], None]) -> None:
        """For ever. `on_data` must pass the bytes on to the session's decoder."""
        pause = FIRST_RETRY_S
        while True:
            try:
                port = await _in_thread(lambda: _open(self.port, self.found_baud or self.baud))
            except Exception as error:  # pyserial lets termios errors through, which are no OSError
                self.report(f"cannot open {self.port}: {why_not_open(error)}")
            else:
                await self._use(port, on_data)
                self.report(f"cannot open {self.port}: it was unplugged")
                pause = FIRST_RETRY_S
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_RETRY_S)

    async def _use(self, port: serial.Serial, on_data: Callable[[bytes], None]) -> None:
        line = Line(on_data)
        transport, _ = await serial_asyncio.connection_for_serial(asyncio.get_running_loop(), lambda: line, port)
        line.connection_made(transport)

        async def converse_for_ever() -> None:
            while True:
                await self.converse(line)

        conversation = asyncio.create_task(converse_for_ever())
        try:
            await asyncio.wait((conversation, line.lost), return_when=asyncio.FIRST_COMPLETED)
            if conversation.done():
                log.debug(f"{self.kind}: the port failed", cause=repr(conversation.exception()))
        finally:
            conversation.cancel()
            if not transport.is_closing():
                transport.abort()
