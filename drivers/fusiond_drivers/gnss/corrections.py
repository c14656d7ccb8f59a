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
FASTEST_BYTES_S = 100_000  # more than a serial line carries: a flood is read no faster


class Corrections:
    def __init__(self, caster: Caster, password_file: str | None, place: Callable[[], GnssFix | None]) -> None:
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

    def _stream(self, deliver: Callable[[list[bytes]], object]) -> None:
        """Ends only by an exception."""
        password, framer = self._password(), rtcm.Framer()
        answer = ntrip.Answer(self.caster.mount) if self.caster.mount else None
        with self._connect() as link:
            version, self._version = self._version, 3 - self._version  # an old caster may choke on the new form
            if answer:
                link.sendall(ntrip.request(self.caster, password, version))
            link.settimeout(POLL_S)
            framed_at, placed_at = time.monotonic(), -inf
            while (now := time.monotonic()) < framed_at + SILENCE_S:
                if answer and answer.accepted and now > placed_at + GGA_PERIOD_S and (fix := self._place()):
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
        unplaced = "; a virtual base waits for the receiver's first fix" * bool(answer and not self._place())
        raise Refused(f"it sent nothing for {SILENCE_S:.0f} s{unplaced}")
