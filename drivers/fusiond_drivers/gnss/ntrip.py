"""What is said to an NTRIP caster of version 1 or 2, and what its answer means. No I/O."""

import re
from base64 import b64encode
from urllib.parse import unquote_to_bytes

from fusiond_drivers.gnss import nmea
from fusiond_drivers.gnss.caster import Caster
from fusiond_drivers.samples import GnssFix
from fusiond_drivers.sentence import frame

LONGEST_HEAD = 8192  # bytes
TABLE_END = b"ENDSOURCETABLE"
NMEA_FIELD = 11  # of a STR record, counted from its `STR`: 1 if the client must send its position


class Refused(Exception):
    """The caster will not serve. The text is ours: what a stranger sends is never passed on."""

    def __init__(self, why: str, lasting: bool = False) -> None:
        super().__init__(why)
        self.lasting = lasting  # only a person can mend it


def request(caster: Caster, password: str | None, version: int, mount: str | None) -> bytes:
    """With no `mount`, it asks for the source table."""
    host = f"[{caster.host}]" if ":" in caster.host else caster.host
    lines = [f"GET /{mount or ''} HTTP/1.{version - 1}", f"Host: {host}:{caster.port}", "User-Agent: NTRIP fusiond"]
    lines += ["Ntrip-Version: Ntrip/2.0", "Connection: close"] * (version == 2)
    if caster.user is not None or password:
        lines.append("Authorization: Basic " + b64encode(f"{caster.user or ''}:{password or ''}".encode()).decode())
    return "\r\n".join([*lines, "", ""]).encode()


def wants_position(table: bytes, mount: str) -> bool | None:
    """None if the source table does not list that mount point."""
    for fields in (line.split(b";") for line in table.splitlines()):
        if fields[:2] == [b"STR", unquote_to_bytes(mount)] and len(fields) > NMEA_FIELD:
            return fields[NMEA_FIELD].strip() == b"1"
    return None


def gga(fix: GnssFix) -> bytes:
    """Where a virtual base should be."""
    minutes, seconds = divmod(int(fix.time_of_day or 0), 60)
    clock = f"{minutes // 60:02}{minutes % 60:02}{seconds:02}.00"
    separation = 0.0 if fix.ellipsoid_height is None or fix.alt is None else fix.ellipsoid_height - fix.alt
    return frame(
        f"GPGGA,{clock},{nmea.place_fields(fix, 5)},{fix.quality},{fix.sats or 12:02},{fix.hdop or 1:.1f},"
        f"{fix.alt or 0:.1f},M,{separation:.1f},M,,"
    )


class Answer:
    """Takes all that the caster sends, and gives the stream within."""

    def __init__(self, mount: str) -> None:
        self.accepted = False
        self._mount, self._buffer = mount, b""
        self._left: int | None = None  # of the present chunk, if it sends chunks

    def feed(self, data: bytes) -> bytes:
        self._buffer += data
        if not self.accepted:
            self._read_head()
        if len(self._buffer) > LONGEST_HEAD and not self.accepted:
            raise Refused("it does not speak NTRIP")
        return self._body() if self.accepted else b""

    def _read_head(self) -> None:
        first, ended, rest = self._buffer.partition(b"\n")
        if not ended:
            return
        status = re.match(rb"(?:ICY|HTTP/1\.\d|SOURCETABLE) (\d{3})", first)
        code = int(status[1]) if status else None
        if code in (401, 403) or b"password" in first.lower():
            raise Refused("it refuses the user name or the password", lasting=True)
        head, blank, body = self._buffer.partition(b"\r\n\r\n")
        if code == 404 or first.startswith(b"SOURCETABLE") or (blank and b"gnss/sourcetable" in head.lower()):
            raise Refused(f"it has no mount point {self._mount}")
        if code != 200:
            raise Refused(f"it answers with status {code}" if code else "it does not speak NTRIP")
        if first.startswith(b"ICY"):  # whose header lines, if it has any, the framer passes over
            self.accepted, self._buffer = True, rest
        elif blank:
            self.accepted, self._buffer = True, body
            self._left = 0 if re.search(rb"transfer-encoding: *chunked", head.lower()) else None

    def _body(self) -> bytes:
        if self._left is None:
            body, self._buffer = self._buffer, b""
            return body
        body = b""
        while self._buffer:
            if self._left:
                part, self._buffer = self._buffer[: self._left], self._buffer[self._left :]
                body, self._left = body + part, self._left - len(part)
            elif size := re.match(rb"\s*([\da-fA-F]{1,8})[^\n]*\n", self._buffer):
                self._left, self._buffer = int(size[1], 16), self._buffer[size.end() :]
            elif len(self._buffer) > LONGEST_HEAD:
                raise Refused("its chunks are malformed")
            else:
                break
        return body
