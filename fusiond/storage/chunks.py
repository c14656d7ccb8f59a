"""Walks an MCAP file that may be damaged or cut off. The library's own reader stops at the first bad byte."""

import io
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import zstandard
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message, Metadata, Schema
from mcap.stream_reader import breakup_chunk

from fusiond.errors import InputError

MAGIC = b"\x89MCAP0\r\n"
LARGEST_RECORD = 32_000_000  # bytes, packed or not: writers make chunks of 1 to 4 MB
SEARCH_BYTES = 1_000_000
_HEAD = struct.Struct("<BQ")  # a record's kind and length
_CHUNK = re.compile(rb"\x06.{4}\0{4}.{28}(\x04\0\0\0zstd|\x03\0\0\0lz4|\0{4}.{4}\0{4}[\x03-\x05])", re.DOTALL)
_CHUNK_HEAD_BYTES = 50
_KINDS = frozenset(Opcode)


class Damage(NamedTuple):
    size: int  # bytes that were passed over
    to_the_end: bool


def _parse(kind: int, body: bytes) -> list[McapRecord]:
    stream = ReadDataStream(io.BytesIO(body))
    if kind == Opcode.CHUNK:
        chunk = Chunk.read(stream)
        stated = zstandard.frame_content_size(chunk.data) if chunk.compression == "zstd" else 0
        if stream.count != len(body) or max(chunk.uncompressed_size, stated) > LARGEST_RECORD:
            raise ValueError
        return breakup_chunk(chunk, validate_crc=True)
    if kind == Opcode.METADATA:
        return [Metadata.read(stream)]
    if kind == Opcode.SCHEMA:
        return [Schema.read(stream)]
    if kind == Opcode.CHANNEL:
        return [Channel.read(stream)]
    if kind == Opcode.MESSAGE:
        return [Message.read(stream, len(body))]
    if kind not in _KINDS or _CHUNK.search(body):  # a damaged length would step over whole chunks
        raise ValueError
    return []


def _next_chunk(stream: BinaryIO, at: int) -> int | None:
    while True:
        stream.seek(at)
        block = stream.read(SEARCH_BYTES)
        if found := _CHUNK.search(block):
            return at + found.start()
        if len(block) < SEARCH_BYTES:
            return None
        at += SEARCH_BYTES - _CHUNK_HEAD_BYTES


class Walk:
    def __init__(self, path: Path) -> None:
        self.path, self.at = path, 0

    def __iter__(self) -> Iterator[McapRecord | Damage]:
        try:
            with self.path.open("rb") as stream:
                yield from self._records(stream, os.fstat(stream.fileno()).st_size)
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from error

    def _records(self, stream: BinaryIO, size: int) -> Iterator[McapRecord | Damage]:
        if stream.read(len(MAGIC)) != MAGIC and not _CHUNK.search(stream.read(SEARCH_BYTES)):
            raise InputError(f"{self.path} is neither an MCAP recording nor a folder of tables")
        self.at = len(MAGIC)
        while True:
            try:
                stream.seek(self.at)
                kind, length = _HEAD.unpack(stream.read(_HEAD.size))
                if length > min(LARGEST_RECORD, size - self.at - _HEAD.size):
                    raise ValueError
                records = _parse(kind, stream.read(length))
            except OSError:
                raise
            except Exception:  # the reader and its decompressors each have their own
                found = _next_chunk(stream, self.at + 1)
                yield Damage((found or size) - self.at, to_the_end=found is None)
                if found is None:
                    return
                self.at = found
            else:
                self.at += _HEAD.size + length
                if self.at + len(MAGIC) == size and kind == Opcode.FOOTER:
                    return
                yield from records
