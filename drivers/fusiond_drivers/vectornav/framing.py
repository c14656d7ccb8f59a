"""Finds VectorNav binary packets and ASCII lines in a stream of bytes, however it is split."""

import re
from binascii import crc_hqx
from collections import Counter
from typing import NamedTuple

from fusiond_drivers.sentence import checksum
from fusiond_drivers.vectornav.packets import SYNC, Layout, NoPacket, Values, layout_at

_START = re.compile(rb"[\xfa$]")
_BODY = rb"[\x20-\x23\x25-\x29\x2b-\x7e]{0,300}"  # printable, but neither $ nor *
_LINE = re.compile(rb"\$(VN" + _BODY + rb")\*([0-9A-Fa-f]{4}|[0-9A-Fa-f]{2}(?=[^0-9A-Fa-f]))")
_LINE_SO_FAR = re.compile(rb"\$(V(N" + _BODY + rb"(\*[0-9A-Fa-f]{0,3})?)?)?\Z")


class Packet(NamedTuple):
    header: bytes
    values: Values


def _intact(buffer: bytes, at: int, layout: Layout) -> bool:
    end = at + layout.length
    return end <= len(buffer) and buffer.startswith(layout.header, at) and not crc_hqx(buffer[at + 1 : end], 0)


class Framer:
    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self._buffer = b""
        self._known: Layout | None = None  # the last good packet's, which the next one almost always shares

    def feed(self, data: bytes, last: bool = False) -> list[Packet | str]:
        """Packets, and the bodies of lines. `last` says that no more bytes will come."""
        buffer = self._buffer + data + (b"\n" if last else b"")
        frames: list[Packet | str] = []
        at = 0
        while at < len(buffer):
            found = _START.search(buffer, at)
            at = found.start() if found else len(buffer)
            if not found:
                break
            used = self._packet(buffer, at, frames) if buffer[at] == SYNC else self._line(buffer, at, frames)
            if used is NoPacket.INCOMPLETE and not last:
                break
            # Both start bytes also occur inside payloads, so a bad frame skips one byte, not one frame.
            at += used if isinstance(used, int) else 1
        self._buffer = buffer[at:]
        return frames

    def _packet(self, buffer: bytes, at: int, frames: list[Packet | str]) -> int | NoPacket:
        layout = self._known
        if not (layout and _intact(buffer, at, layout)):
            found = layout_at(buffer, at)
            if isinstance(found, NoPacket):
                return found
            if at + found.length > len(buffer):
                return NoPacket.INCOMPLETE
            if not _intact(buffer, at, found):
                if layout and found.header == layout.header:
                    self.drops["bad CRC"] += 1
                return NoPacket.FALSE_HEADER
            layout = self._known = found
        frames.append(Packet(layout.header, layout.unpack(buffer, at)))
        return layout.length

    def _line(self, buffer: bytes, at: int, frames: list[Packet | str]) -> int | NoPacket:
        line = _LINE.match(buffer, at)
        if not line:
            return NoPacket.INCOMPLETE if _LINE_SO_FAR.match(buffer, at) else NoPacket.FALSE_HEADER
        body, check = line.groups()
        if int(check, 16) != (checksum(body) if len(check) == 2 else crc_hqx(body, 0)):
            self.drops["bad checksum"] += 1
            return NoPacket.FALSE_HEADER
        frames.append(body.decode("ascii"))
        return line.end() - at
