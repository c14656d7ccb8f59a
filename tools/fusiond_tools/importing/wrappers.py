"""What may lie around a log: compression, and the tail of zeros or 0xFF that a power cut leaves."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import zstandard

from fusiond.files import writing_scratch

BLOCK = 2**20
LONGEST_MESSAGE = 255  # bytes of zeros with which a sound message may end
SHORTEST_TAIL = 4096  # bytes: a file system leaves whole blocks
UNPACKERS: dict[bytes, Callable[[io.BufferedReader], Any]] = {
    b"\x28\xb5\x2f\xfd": lambda raw: zstandard.ZstdDecompressor().stream_reader(raw, read_across_frames=True),
    b"\x1f\x8b\x08": lambda raw: gzip.GzipFile(fileobj=raw),
}
_DAMAGE = (zstandard.ZstdError, zlib.error, EOFError, gzip.BadGzipFile)


def _unpacker(raw: io.BufferedReader) -> Any:
    return next((make(raw) for magic, make in UNPACKERS.items() if raw.peek(4).startswith(magic)), None)


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as raw, suppress(*_DAMAGE):
        return bytes((_unpacker(raw) or raw).read(count))
    return b""


def _filled_tail(raw: io.BufferedReader) -> int:
    size = end = raw.seek(0, io.SEEK_END)
    while end:
        raw.seek(start := max(end - BLOCK, 0))
        end = start + len(kept := raw.read(end - start).rstrip(b"\0\xff"))
        if kept:
            break
    raw.seek(0)
    return size - end


@contextmanager
def unwrapped(path: Path, losses: list[str], trim: bool) -> Iterator[Path]:
    """The log itself, or a plain copy of it."""
    if path.is_dir():
        yield path
        return
    with path.open("rb") as raw, TemporaryDirectory(prefix="fusiond-") as scratch:
        tail = _filled_tail(raw) * trim
        packed = _unpacker(raw)
        if not packed and tail < SHORTEST_TAIL:
            yield path
            return
        plain = Path(scratch, path.stem if packed and path.stem != path.name else path.name)
        with writing_scratch(), plain.open("wb") as out:
            left = path.stat().st_size - tail + LONGEST_MESSAGE
            try:
                while block := packed.read1(BLOCK) if packed else raw.read(min(BLOCK, left - out.tell())):
                    out.write(block)
            except _DAMAGE:
                losses.append("The compressed file is cut short or damaged; all before that was read.")
        if not packed:
            losses.append(f"The file ends in {tail:,} bytes that were never written, as after a power cut.")
        yield plain
