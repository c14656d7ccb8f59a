"""Reads text as people save it, and writes files whole or not at all."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from fusiond.errors import InputError

LONGEST_LINE = 100_000  # characters
LONGEST_TEXT = 200_000  # characters: the longest scenario that PyYAML reads in about a second
WRITE_BYTES = 1 << 18  # a system call costs as much as a row
_GZIP = b"\x1f\x8b\x08"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if head[:1] == b"\0" else "utf-8-sig"


@contextmanager
def read_bytes(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """A plain or a gzipped file."""
    try:
        with path.open("rb") as raw:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(3).startswith(_GZIP) else raw
    except BrokenPipeError:
        raise
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def read_lines(path: Path) -> Iterator[str]:
    """A byte of some legacy code page becomes U+FFFD."""
    with read_bytes(path) as raw, io.TextIOWrapper(raw, encoding_of(raw.peek(4)[:4]), errors="replace") as text:
        for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise InputError(f"{path}, line {number}: it is over {LONGEST_LINE:,} characters long")
            yield line


def read_text(path: Path) -> str:
    """A whole file of settings."""
    text = io.StringIO()
    for line in read_lines(path):
        text.write(line)
        if text.tell() > LONGEST_TEXT:
            raise InputError(f"{path}: it is over {LONGEST_TEXT:,} characters long, which no settings are")
    return text.getvalue()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {path}: {error.strerror}") from error


@contextmanager
def write_whole(path: Path, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete, and never that of an input."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input; write to another file")
    try:
        if path.exists() and not path.is_file():  # a pipe or /dev/stdout cannot be replaced
            with path.open("wb") as stream:
                yield stream
            return
        target = path.resolve()
        unfinished = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            with unfinished.open("wb", buffering=WRITE_BYTES) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
