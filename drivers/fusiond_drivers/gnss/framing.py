"""Finds NMEA sentences and UBX frames in a stream of bytes, however it is split."""

import re
from collections import Counter

from fusiond_drivers.gnss import ubx
from fusiond_drivers.sentence import checksum

_START = re.compile(rb"[$\xb5]")
_BODY = rb"[\x20-\x23\x25-\x29\x2b-\x7e]{0,300}"  # printable, but neither $ nor *; real ones reach 205 bytes
_SENTENCE = re.compile(rb"\$(" + _BODY + rb")\*([0-9A-Fa-f]{2})")
_SENTENCE_SO_FAR = re.compile(rb"\$" + _BODY + rb"(\*[0-9A-Fa-f]?)?\Z")
_ADDRESS = re.compile(rb"\$[A-Z]{5},")


class Framer:
    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self._buffer = b""

    def feed(self, data: bytes, last: bool = False) -> list[str | ubx.Frame]:
        """The bodies of sentences, and the UBX frames that the driver knows. `last` says that no more will come."""
        buffer = self._buffer + data
        frames: list[str | ubx.Frame] = []
        at = 0
        while found := _START.search(buffer, at):
            at = found.start()
            used = self._sentence(buffer, at, frames) if found[0] == b"$" else self._ubx(buffer, at, frames)
            if used is None and not last:
                self._buffer = buffer[at:]
                return frames
            at += used or 1
        self._buffer = b""
        return frames

    def _sentence(self, buffer: bytes, at: int, frames: list[str | ubx.Frame]) -> int | None:
        """How many bytes were used, or None if more are needed."""
        sentence = _SENTENCE.match(buffer, at)
        if sentence and sentence[1] and checksum(sentence[1]) == int(sentence[2], 16):
            frames.append(sentence[1].decode("ascii"))
            return sentence.end() - at
        if not sentence and _SENTENCE_SO_FAR.match(buffer, at):
            return None
        if _ADDRESS.match(buffer, at):
            self.drops["bad checksum" if sentence else "cut off"] += 1
        return 1

    def _ubx(self, buffer: bytes, at: int, frames: list[str | ubx.Frame]) -> int | None:
        head = buffer[at : at + 6]
        if not ubx.SYNC.startswith(head[:2]):
            return 1
        if len(head) < 6:
            return None
        kind, size = head[2:4], int.from_bytes(head[4:], "little")
        if size not in ubx.payload_sizes(kind):
            return 1
        end = at + 6 + size
        if end + 2 > len(buffer):
            return None
        if ubx.checksum(buffer[at + 2 : end]) != buffer[end : end + 2]:
            self.drops["bad checksum"] += 1
            return 1
        frames.append(ubx.Frame(kind, buffer[at + 6 : end]))
        return size + 8
