import argparse
import sys
from collections import Counter
from contextlib import nullcontext

import msgspec

from fusiond.errors import InputError
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import SENSOR_OF
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

READ_BYTES = 4096


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="raw bytes from a VN-100 or a GNSS receiver; - for standard input")


def run(options: argparse.Namespace) -> int:
    imu, gnss = VectorNavDecoder(), GnssDecoder()
    counts: Counter[str] = Counter()
    try:
        opened = nullcontext(sys.stdin.buffer) if options.file == "-" else open(options.file, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{options.file}: {error.strerror}") from error
    with opened as stream:
        last = False
        while not last:
            data = stream.read(READ_BYTES)
            last = not data
            for sample in imu.feed(data, 0.0, last) + gnss.feed(data, 0.0, last):
                counts[SENSOR_OF[type(sample)]] += 1
                fields = msgspec.to_builtins(sample)
                del fields["t"]  # a file has no arrival times
                sys.stdout.buffer.write(msgspec.json.encode(fields) + b"\n")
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
        print(
            f"{options.file} holds nothing that a VN-100 or a GNSS receiver sends; was the baud right?", file=sys.stderr
        )
    return 0
