"""The `$...*hh` text frame that NMEA and VectorNav share."""

from functools import reduce
from operator import xor


def checksum(body: bytes | bytearray) -> int:
    return reduce(xor, body, 0)


def frame(body: str) -> bytes:
    data = body.encode("ascii")
    return b"$%s*%02X\r\n" % (data, checksum(data))
