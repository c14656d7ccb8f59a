"""A byte link that never blocks, and is opened again whenever it breaks."""

import errno
import os
import re
import select
import shutil
import socket
import sys
import time
import tty
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zlib import crc32

import serial

from fusiond.errors import InputError
from fusiond_drivers.serial_link import why_not_open

DEFAULT_BAUD = 115200
RETRY_S = 1.0
STALE_BYTES = 1024  # a line that holds more unsent is given no more, since a late state is a wrong one
SOURCE_PORTS = range(20_000, 32_000)  # above MAVLink's usual ones, and below those that the kernel hands out
FORMS = "udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT, tcpin:HOST:PORT, pty:LINK, DEVICE,BAUD or -"
_NETWORK = re.compile(r"(udp|udpout|udpin|tcp|tcpin):\[?([\w.:-]*?)]?:(\d{1,5})")


def host_of(target: str) -> str | None:
    """Of a target on the network."""
    return parts[2] if (parts := _NETWORK.fullmatch(target)) else None


def device_of(target: str) -> tuple[str, int] | None:
    parts = re.fullmatch(r"([^:,]*/[^,]*)(?:,([1-9]\d{2,6}))?", target)
    return (parts[1], int(parts[2] or DEFAULT_BAUD)) if parts else None


def check(target: str) -> None:
    network = _NETWORK.fullmatch(target)
    if not ((network and 0 < int(network[3]) < 2**16) or device_of(target) or re.fullmatch("-|pty:.+", target)):
        raise InputError(f"{target} is not {FORMS}")


class Link:
    def __init__(self, target: str, same_port: bool = False) -> None:
        """With `same_port`, UDP goes out from one port at every start. PX4 answers only the first that it has heard."""
        check(target)
        self.target, self._same_port = target, same_port
        self.baud = device[1] if (device := device_of(target)) else None
        self.problem: str | None = None
        self.written = 0  # bytes
        self._kind, self._retry_at = target.partition(":")[0], 0.0
        self._resources = ExitStack()
        self._fd: int | None = None
        self._socket: socket.socket | None = None
        self._listener: socket.socket | None = None
        self._peer: Any = None  # who last spoke to a UDP port that listens
        self._port: serial.Serial | None = None
        self._reopen()

    def __str__(self) -> str:
        return self.target + (f" ({self.problem})" if self.problem else "")

    def _reopen(self) -> None:
        if self._fd is None and self._listener is None and time.monotonic() >= self._retry_at:
            try:
                self._open()
            except (OSError, ValueError) as error:
                self._break(error)
        if self._listener and self._fd is None:
            with suppress(BlockingIOError):
                self._use(self._resources.enter_context(self._listener.accept()[0]))

    def _break(self, error: Exception) -> None:
        self.close()
        lookup = isinstance(error, socket.gaierror)
        self.problem, self._retry_at = str(error) if lookup else why_not_open(error), time.monotonic() + RETRY_S

    def _open(self) -> None:
        if network := _NETWORK.fullmatch(self.target):
            self._open_socket(network[2] or "0.0.0.0", int(network[3]))
        elif device := device_of(self.target):
            self._port = self._resources.enter_context(serial.Serial(*device, exclusive=True))
            self._fd = self._port.fileno()
        elif self._kind == "pty":
            self._open_pty(Path(self.target[4:]))
        else:
            self._fd = sys.stdout.fileno()

    def _open_socket(self, host: str, port: int) -> None:
        kind = socket.SOCK_STREAM if self._kind.startswith("tcp") else socket.SOCK_DGRAM
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=kind))  # IPv4 first
        made = self._resources.enter_context(socket.socket(family, kind))
        made.setblocking(False)
        if self._kind.endswith("in"):
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, self._kind == "tcpin")
            made.bind(address)
            self.problem = "nobody has connected"
        else:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if self._same_port and kind == socket.SOCK_DGRAM:
                made.bind(("", SOURCE_PORTS[crc32(repr(address[:2]).encode()) % len(SOURCE_PORTS)]))
            with suppress(BlockingIOError):
                made.connect(address)
        if self._kind == "tcpin":
            made.listen()
            self._listener = made
        else:
            self._use(made)

    def _use(self, link: socket.socket) -> None:
        link.setblocking(False)
        if link.type == socket.SOCK_STREAM:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(5000 * RETRY_S))
        self._socket, self._fd = link, link.fileno()

    def _open_pty(self, link: Path) -> None:
        master, slave = os.openpty()
        for fd in (master, slave):
            self._resources.callback(os.close, fd)
        tty.setraw(slave)
        os.set_blocking(master, False)
        with suppress(OSError, LookupError):  # as a real port, where that is allowed
            shutil.chown(os.ttyname(slave), group="dialout")
            os.chmod(slave, 0o660)
        if link.is_symlink():
            link.unlink()
        link.symlink_to(os.ttyname(slave))
        self._resources.callback(link.unlink, missing_ok=True)
        self._fd = master

    def write(self, data: bytes) -> bool:
        """Whether it went out."""
        self._reopen()
        if self._fd is None or (self._kind == "udpin" and not self._peer):
            return False
        try:
            if self._port and self._port.out_waiting > STALE_BYTES:
                return False
            done = self._socket.sendto(data, self._peer) if self._socket and self._peer else os.write(self._fd, data)
        except BlockingIOError:
            return False
        except OSError as error:
            self._fail(error)
            return False
        self.written += done
        if time.monotonic() > self._retry_at:
            self.problem = None
        return True

    def _fail(self, error: OSError) -> None:
        if self.target == "-":
            raise error
        if self._kind.startswith("udp") and error.errno == errno.ECONNREFUSED:  # the port must stay the same
            self.problem, self._retry_at = "nobody listens there", time.monotonic() + 2 * RETRY_S
        else:
            self._break(error)

    def read(self) -> bytes:
        self._reopen()
        if self._fd is None or self.target == "-" or not select.select([self._fd], [], [], 0)[0]:
            return b""
        try:
            if self._socket and self._kind == "udpin":
                data, self._peer = self._socket.recvfrom(65536)
            elif not (data := os.read(self._fd, 65536)) and not self._kind.startswith("udp"):
                raise ConnectionError("the other end has gone")
        except BlockingIOError:
            return b""
        except OSError as error:
            self._fail(error)
            return b""
        return data

    def close(self) -> None:
        with suppress(OSError):
            self._resources.close()
        self._fd = self._socket = self._listener = self._port = self._peer = None
