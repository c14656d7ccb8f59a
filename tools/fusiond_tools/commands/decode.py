import argparse
import codecs
import re
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import msgspec

from fusiond.errors import InputError
from fusiond.files import encoding_of, read_bytes
from fusiond_drivers.gnss.decoder import NO_PVT, GnssDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

READ_BYTES = 4096
HOPELESS_BYTES = 10_000_000  # with no frame in them: a quarter of an hour of a port at the wrong baud


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="raw bytes from a VN-100 or a GNSS receiver; - for standard input")


def _reads(path: Path) -> Iterator[bytes]:
    """The device's own bytes, from a log that may have been gzipped, or saved as UTF-16 by a shell on Windows."""
    with read_bytes(Path("/dev/stdin") if str(path) == "-" else path) as stream:
        head = stream.peek(READ_BYTES)[:READ_BYTES]
        reads = iter(lambda: stream.read1(READ_BYTES), b"")
        encoding = encoding_of(head)
        if "$".encode(encoding) == b"$" or not re.search(r"\$[A-Z]{5},", head.decode(encoding, "replace")):
            yield from reads
        else:
            yield from (text.encode() for text in codecs.iterdecode(reads, encoding, "replace"))


def run(options: argparse.Namespace) -> int:
    imu, gnss = VectorNavDecoder(), GnssDecoder()
    counts: Counter[str] = Counter()
    size = 0
    for data in chain(_reads(options.file), [b""]):
        for sample in imu.feed(data, 0.0, not data) + gnss.feed(data, 0.0, not data):
            counts[sample.source] += 1
            fields = msgspec.to_builtins(sample)
            del fields["t"]  # a file has no arrival times
            sys.stdout.buffer.write(msgspec.json.encode(fields) + b"\n")
        if (size := size + len(data)) > HOPELESS_BYTES and not imu.frames + gnss.frames:
            break
    sys.stdout.flush()
    drops = imu.drops + (gnss.drops if gnss.frames else Counter())
    parts = [
        f"{imu.frames} VectorNav frames",
        f"{gnss.frames} GNSS frames",
        *(f"{n} {name} samples" for name, n in counts.items()),
    ]
    print(
        ", ".join([*parts, f"{drops.total()} dropped"]) + "".join(f"; {n} {why}" for why, n in drops.items()),
        file=sys.stderr,
    )
    if not imu.frames + gnss.frames:
        raise InputError(
            f"{options.file} holds nothing that a VN-100 or a GNSS receiver sends in its first {size} bytes; was the baud right?"
            if size
            else f"{options.file} is empty"
        )
    if not counts and gnss.lacks_pvt:
        raise InputError(f"{options.file}: the receiver {NO_PVT}; switch that or NMEA on")
    return 0
