"""A receiver on the network: its raw bytes over TCP, or through gpsd. It is listened to, and never configured."""

import asyncio
import json
import re
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import msgspec
import structlog

from fusiond_drivers.gnss.address import Address
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.gnss.outbox import Outbox
from fusiond_drivers.serial_link import FIRST_RETRY_S, LONGEST_RETRY_S, Sender, why_not_open

log = structlog.get_logger()

SILENCE_S = 5.0  # gpsd takes seconds to open a receiver. A link that stays silent for longer may be dead.
READ_BYTES = 4096  # a flood is read in pieces of about a millisecond's work,
FASTEST_BYTES_S = 100_000  # and no faster than the fastest serial line
_NO_RECEIVER = re.compile(r"^(ntrip|dgpsip)://|/pps\d*$")  # gpsd lists corrections and time pulses as devices too


class _Device(msgspec.Struct):
    path: str = ""


class _Report(msgspec.Struct):
    """What is read of gpsd's own."""

    devices: list[_Device] | None = None


class _NoChoice(Exception):
    """gpsd has no receiver, or several."""


def _watch(**settings: object) -> bytes:
    return f"?WATCH={json.dumps({'enable': True, **settings}, separators=(',', ':'))};\n".encode()


class _Stream(Sender):
    """What an outbox needs of a line."""

    baud = 115200  # of the port behind it, as a guess

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._transport = writer.transport


class NetworkSession:
    def __init__(self, port: str, decoder: GnssDecoder) -> None:
        self.port, self._address, self.decoder = port, cast(Address, Address.parse(port)), decoder
        self.outbox = Outbox()
        self.problem: str | None = "it is not connected yet"
        self.device: str | None = None

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning(f"gnss: {problem}")
        self.problem = problem

    async def run(self, on_data: Callable[[bytes], None]) -> None:
        """For ever. `on_data` must pass the bytes on to the decoder."""
        pause = FIRST_RETRY_S
        while True:
            frames = self.decoder.frames
            try:
                await self._connect(on_data)
            except TimeoutError:
                self._report(f"nothing that a GNSS receiver sends comes from {self.port}")
            except _NoChoice as problem:
                self._report(str(problem))
            except (OSError, ValueError) as error:
                why = error.strerror if isinstance(error, socket.gaierror) else why_not_open(error)
                self._report(f"cannot read {self.port}: {why}")
            pause = FIRST_RETRY_S if self.decoder.frames > frames else min(2 * pause, LONGEST_RETRY_S)
            await asyncio.sleep(pause)

    async def _only_receiver(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> str:
        """Unless one is named, gpsd sends the sentences of all, unmarked."""
        writer.write(_watch(json=False))
        devices = None
        while devices is None:
            if not (line := await reader.readline()):
                raise ConnectionError("the other end has closed it")
            with suppress(msgspec.MsgspecError):
                devices = msgspec.json.decode(line, type=_Report).devices
        paths = [each.path for each in devices if each.path.isprintable() and not _NO_RECEIVER.search(each.path)]
        if not paths:
            raise _NoChoice(f"gpsd at {self.port} has no receiver")
        if paths[1:]:
            raise _NoChoice(
                f"gpsd has several receivers ({', '.join(paths)}); name one, as in gnss.port: {self.port.rstrip('/')}{paths[0]}"
            )
        return paths[0]

    async def _connect(self, on_data: Callable[[bytes], None]) -> None:
        address, loop = self._address, asyncio.get_running_loop()
        async with asyncio.timeout(SILENCE_S) as patience:
            reader, writer = await asyncio.open_connection(address.host, address.port)
            try:
                if address.gpsd:  # the receiver's own bytes, and gpsd's NMEA for any binary protocol
                    self.device = address.device or await self._only_receiver(reader, writer)
                    writer.write(_watch(nmea=True, raw=2, device=self.device))
                else:
                    self.outbox.line = _Stream(writer)
                while data := await reader.read(READ_BYTES):
                    frames = self.decoder.frames
                    on_data(data)
                    if self.decoder.frames > frames:
                        patience.reschedule(loop.time() + SILENCE_S)
                        if self.problem:
                            log.info("gnss: connected", port=self.port)
                        self.problem = None
                    self.outbox.flush()
                    await asyncio.sleep(len(data) / FASTEST_BYTES_S)
                raise ConnectionError("the other end has closed it")
            finally:
                self.outbox.line = None
                writer.transport.abort()
