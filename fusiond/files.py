"""Reads text as people save it, and writes files whole or not at all."""

import gzip
import io
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from charset_normalizer import from_bytes

from fusiond.errors import InputError, WriteError

LONGEST_LINE = 100_000  # characters
LONGEST_TEXT = 200_000  # characters: the longest scenario that PyYAML reads in about a second
WRITE_BYTES = 1 << 18  # a system call costs as much as a row
_GZIP = b"\x1f\x8b\x08"
HEAD_BYTES = 1 << 18  # from which the encoding is told: all of any file of settings, and of a survey's list of photos
ENCODINGS = [
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "cp1252",
]  # those that editors and spreadsheets save


def encoding_of(head: bytes) -> str:
    found = from_bytes(head, cp_isolation=ENCODINGS, threshold=1.0, preemptive_behaviour=False).best()
    return found.encoding if found else "utf_8"


@contextmanager
def read_bytes(path: Path) -> Iterator["io.BufferedReader[Any]"]:
    """A plain or a gzipped file."""
    try:
        with io.BufferedReader(io.FileIO(path), HEAD_BYTES) as raw:
            yield io.BufferedReader(gzip.GzipFile(fileobj=raw), HEAD_BYTES) if raw.peek(3).startswith(_GZIP) else raw
    except BrokenPipeError:
        raise
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def read_lines(path: Path) -> Iterator[str]:
    """A byte that is no part of the file's encoding becomes U+FFFD."""
    with read_bytes(path) as raw, io.TextIOWrapper(raw, encoding_of(raw.peek()), errors="replace") as text:
        for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise InputError(f"{path}, line {number}: it is over {LONGEST_LINE:,} characters long")
            yield line.removeprefix("\ufeff")


def read_text(path: Path) -> str:
    """A whole file of settings."""
    text = io.StringIO()
    for line in read_lines(path):
        text.write(line)
        if text.tell() > LONGEST_TEXT:
            raise InputError(f"{path}: it is over {LONGEST_TEXT:,} characters long, which no settings are")
    return text.getvalue()


@contextmanager
def writing_scratch() -> Iterator[None]:
    """The errors of a temporary file must not pass for those of an input, or of an output that is written meanwhile."""
    try:
        yield
    except (OSError, WriteError) as error:
        why = error.why if isinstance(error, WriteError) else error.strerror
        raise InputError(
            f"cannot write to the temporary folder {tempfile.gettempdir()}: {why}; TMPDIR names another"
        ) from error


class _Scratch(io.FileIO):
    def write(self, data: Any) -> int:
        with writing_scratch():
            return super().write(data)


def scratch_file() -> BinaryIO:
    with writing_scratch(), tempfile.TemporaryFile() as nameless:
        return io.BufferedRandom(_Scratch(os.dup(nameless.fileno()), "r+"), WRITE_BYTES)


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
        raise WriteError(path, error.strerror) from error
