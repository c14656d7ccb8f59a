"""Keeps a stream of RTK corrections coming. It has a thread, since a name's lookup and a TLS handshake block."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from pathlib import Path

import structlog

from fusiond_drivers.gnss import ntrip, rtcm
from fusiond_drivers.gnss.caster import Caster
from fusiond_drivers.gnss.ntrip import Refused
from fusiond_drivers.samples import GnssFix

log = structlog.get_logger()

CONNECT_S = 8.0
SILENCE_S = 12.0  # a base sends every second, and a virtual one takes a few to start
GGA_PERIOD_S = 10.0
POLL_S = 0.5
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 10.0
REFUSED_RETRY_S = 30.0  # casters ban a client that keeps trying a wrong password
READ_BYTES = 2048
TABLE_S, LONGEST_TABLE_BYTES = 5.0, 4_000_000  # the largest public casters list under a megabyte
FASTEST_BYTES_S = 100_000  # more than a serial line carries: a flood is read no faster


class Corrections:
    def __init__(
        self,
        caster: Caster,
        password_file: str | None,
        place: Callable[[], GnssFix | None],
        send_position: bool | None = None,
    ) -> None:
        """Unless `send_position` says, the vehicle's place goes only to a mount point whose source table asks for it."""
        self._send_position = send_position
        self._asked_for: bool | None = None  # by the source table, once that is known
        self.caster = caster
        self.problem: str | None = "it is not connected yet"
        self.skipped = 0  # bytes that were no part of a whole frame
        self._password_file, self._place = password_file, place
        self._version, self._pause = 2, FIRST_RETRY_S

    def start(self, deliver: Callable[[list[bytes]], object]) -> None:
        """`deliver` gets whole, checked frames, on this thread."""
        threading.Thread(target=self._run, args=(deliver,), name="corrections", daemon=True).start()

    def _run(self, deliver: Callable[[list[bytes]], object]) -> None:
        with suppress(RuntimeError):  # the event loop has closed
            while True:
                try:
                    self._stream(deliver)
                except Refused as refusal:
                    self._report(str(refusal))
                    self._pause = REFUSED_RETRY_S if refusal.lasting else self._pause
                except (OSError, ValueError) as error:
                    self._report(
                        f"cannot reach it: {getattr(error, 'verify_message', None) or getattr(error, 'strerror', None) or error}"
                    )
                time.sleep(self._pause)
                self._pause = min(2 * self._pause, LONGEST_RETRY_S)

    def _report(self, problem: str | None) -> None:
        if problem != self.problem:
            (log.warning if problem else log.info)(f"corrections: {problem or 'receiving'}", caster=str(self.caster))
        self.problem = problem

    def _password(self) -> str | None:
        """Read for each try, so that a new one needs no restart."""
        if not self._password_file:
            return self.caster.password
        try:
            with Path(self._password_file).open(encoding="utf-8-sig", errors="replace") as file:
                return file.readline(1000).rstrip("\r\n")
        except OSError as error:
            raise Refused(f"cannot read {self._password_file}: {error.strerror}") from error

    def _connect(self) -> socket.socket:
        link = socket.create_connection((self.caster.host, self.caster.port), CONNECT_S)
        if not self.caster.tls:
            return link
        import ssl

        return ssl.create_default_context().wrap_socket(link, server_hostname=self.caster.host)

    def _read_table(self, mount: str, password: str | None) -> bool | None:
        """Whether it asks for the position. A caster that gives no table may still give corrections."""
        table, deadline = bytearray(), time.monotonic() + TABLE_S
        with self._connect() as link, suppress(OSError):
            link.sendall(ntrip.request(self.caster, password, 1, None))  # version 1's answer has no chunks
            while len(table) < LONGEST_TABLE_BYTES and (left := deadline - time.monotonic()) > 0:
                link.settimeout(left)
                table += (data := link.recv(READ_BYTES))
                if not data or ntrip.TABLE_END in table[-2 * READ_BYTES :] or b"\0" in data:  # that is a stream
                    break
        return ntrip.wants_position(bytes(table), mount)

    def _silence(self, sends_position: bool) -> str:
        words = f"it sent nothing for {SILENCE_S:.0f} s"
        if not self.caster.mount:
            return words
        if not sends_position:
            return (
                words + "; if it is a virtual base, set gnss.send_position: true, which tells it where the vehicle is"
            )
        return words + "; a virtual base waits for the receiver's first fix" * (not self._place())

    def _stream(self, deliver: Callable[[list[bytes]], object]) -> None:
        """Ends only by an exception."""
        password, framer = self._password(), rtcm.Framer()
        answer = ntrip.Answer(self.caster.mount) if self.caster.mount else None
        if self.caster.mount and self._send_position is None and self._asked_for is None:
            self._asked_for = self._read_table(self.caster.mount, password) or False
        sends_position = bool(self._asked_for if self._send_position is None else self._send_position)
        with self._connect() as link:
            version, self._version = self._version, 3 - self._version  # an old caster may choke on the new form
            if answer:
                link.sendall(ntrip.request(self.caster, password, version, self.caster.mount))
            link.settimeout(POLL_S)
            framed_at, placed_at = time.monotonic(), -inf
            while (now := time.monotonic()) < framed_at + SILENCE_S:
                due = sends_position and now > placed_at + GGA_PERIOD_S
                if due and answer and answer.accepted and (fix := self._place()):
                    link.sendall(ntrip.gga(fix))
                    placed_at = now
                try:
                    data = link.recv(READ_BYTES)
                except TimeoutError:
                    continue
                if not data:
                    raise Refused("it closed the connection")
                skipped = framer.skipped
                if frames := framer.feed(answer.feed(data) if answer else data):
                    deliver(frames)
                    self._report(None)
                    framed_at, self._version, self._pause = now, version, FIRST_RETRY_S
                self.skipped += framer.skipped - skipped
                time.sleep(len(data) / FASTEST_BYTES_S)
        if framer.skipped > READ_BYTES:
            raise Refused("what it sends is not RTCM 3")
        if answer and not answer.accepted:
            raise Refused(f"it took the connection, and did not answer for {SILENCE_S:.0f} s")
        self._asked_for = None  # the table may have changed, or may not have come
        raise Refused(self._silence(sends_position))
