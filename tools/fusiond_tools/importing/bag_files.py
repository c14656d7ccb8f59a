"""The messages in a ROS 1 or ROS 2 bag, also when its recorder was killed and left no index."""

import bz2
import io
import mmap
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from math import inf
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lz4.frame
import zstandard
from mcap.records import Channel, Message, Schema
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from fusiond.storage.chunks import Damage, Walk
from fusiond_tools.importing.wrappers import unwrapped

ROS1_MAGIC = b"#ROSBAG V2.0\n"
MESSAGE, CHUNK, CONNECTION = b"\x02", b"\x05", b"\x07"  # the kinds of record in a ROS 1 bag
LARGEST_RECORD = 2**28  # bytes
UNPACK: dict[bytes, Callable[[bytes], bytes]] = {b"none": bytes, b"bz2": bz2.decompress, b"lz4": lz4.frame.decompress}

_RECORD_START = re.compile(
    rb".{2}\0\0[\x04-\x20]\0\0\0(op|conn|compression)=", re.DOTALL
)  # its length, and its first field

Record = tuple[dict[bytes, bytes], bytes]
Wanted = Callable[[str, str], bool]  # by topic and type


class Stored(NamedTuple):
    topic: str
    kind: str  # without its package
    t: float  # when it was recorded
    message: Any


def _short(kind: str) -> str:
    return kind.rpartition("/")[2]


def _by_number(part: Path) -> tuple[int, str]:
    return len(part.name), part.name


def messages(path: Path, wanted: Wanted, losses: list[str]) -> Iterator[Stored]:
    if path.is_dir() and not (path / "metadata.yaml").exists():
        for part in sorted(
            (each for each in path.iterdir() if each.suffix in (".mcap", ".db3", ".zstd")), key=_by_number
        ):
            with unwrapped(part, losses, trim=False) as plain:
                yield from messages(plain, wanted, losses)
        return
    last, undecoded = -inf, list[Exception]()
    try:
        for stored in _indexed(path, wanted, undecoded):
            last = stored.t
            yield stored
    except Exception as error:  # a decoder of damaged bytes can raise anything
        files = sorted(path.glob("*.mcap"), key=_by_number) if path.is_dir() else [path] * (path.suffix != ".db3")
        if not files:
            losses.append(f"The bag is damaged, and was read up to there ({error}).")
        elif last == -inf:
            losses.append("The bag has no sound index, as when its recorder is killed; it was read from the start.")
        for file in files:
            yield from (each for each in _salvaged(file, wanted, losses, undecoded) if each.t > last)
    if undecoded:
        losses.append(f"{len(undecoded)} messages are damaged, and are left out.")


def _decoded(topic: str, kind: str, t: float, decode: Callable[[], Any], failures: list[Exception]) -> Iterator[Stored]:
    try:
        message = decode()
    except Exception as error:
        failures.append(error.with_traceback(None))
    else:
        yield Stored(topic, _short(kind), t, message)


def _indexed(path: Path, wanted: Wanted, failures: list[Exception]) -> Iterator[Stored]:
    with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
        chosen = [each for each in reader.connections if wanted(each.topic, _short(each.msgtype))]
        if not reader.connections:
            raise AnyReaderError("it lists no topics")
        for connection, ns, raw in reader.messages(chosen) if chosen else ():
            if wanted(connection.topic, _short(kind := connection.msgtype)):
                yield from _decoded(
                    connection.topic, kind, ns * 1e-9, partial(_deserialized, reader, raw, kind), failures
                )


def _plain(data: bytes) -> bytes:
    """A recorder may compress each message, and only its metadata says so."""
    return zstandard.decompress(data, LARGEST_RECORD) if data[:4] == zstandard.FRAME_HEADER else data


def _deserialized(reader: AnyReader, data: bytes, kind: str) -> Any:
    return reader.deserialize(_plain(data), kind)


def _salvaged(path: Path, wanted: Wanted, losses: list[str], failures: list[Exception]) -> Iterator[Stored]:
    skipped: list[int] = []
    with path.open("rb") as stream:
        read = _ros1 if stream.read(len(ROS1_MAGIC)) == ROS1_MAGIC else _ros2
    yield from read(path, wanted, skipped, failures)
    if skipped:
        losses.append(f"{path.name} is cut short or damaged in {sum(skipped):,} bytes; what lies around them was read.")


def _piece(stream: BinaryIO) -> bytes:
    (size,) = struct.unpack("<I", stream.read(4))
    if len(piece := stream.read(min(size, LARGEST_RECORD))) < size:
        raise EOFError
    return piece


def _fields(data: bytes) -> dict[bytes, bytes]:
    stream = io.BytesIO(data)
    pieces = iter(lambda: _piece(stream) if stream.tell() < len(data) else None, None)
    return {name: value for name, _, value in (piece.partition(b"=") for piece in pieces)}


def _record(stream: BinaryIO) -> list[Record]:
    header, data = _fields(_piece(stream)), _piece(stream)
    if header[b"op"] != CHUNK:
        return [(header, data)]
    # A chunk that was never closed has no length, and its records simply follow.
    inner, records = io.BytesIO(unpacked := UNPACK[header[b"compression"]](data) if data else b""), []
    while inner.tell() < len(unpacked):
        records += _record(inner)
    return records


def _records(path: Path, skipped: list[int]) -> Iterator[Record]:
    """After damage, it goes on at the next record that can be read, within a plain chunk too."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = len(ROS1_MAGIC)
        while at < len(data):
            try:
                stream.seek(at)
                records, at = _record(stream), stream.tell()
            except Exception:
                found = _RECORD_START.search(data, at + 1)
                skipped.append((found.start() if found else len(data)) - at)
                at += skipped[-1]
            else:
                yield from records


def _ros1(path: Path, wanted: Wanted, skipped: list[int], failures: list[Exception]) -> Iterator[Stored]:
    store, topics = get_typestore(Stores.ROS1_NOETIC), {}
    for header, data in _records(
        path, []
    ):  # the chunk that first named a topic may be lost, and the index names it again
        if header[b"op"] == CONNECTION:
            with suppress(Exception):
                about, topic = _fields(data), header[b"topic"].decode()
                kind = about[b"type"].decode().replace("/", "/msg/")
                topics[header[b"conn"]] = topic, kind
                if wanted(topic, _short(kind)) and kind not in store.types:
                    store.register(get_types_from_msg(about[b"message_definition"].decode(), kind))
    for header, data in _records(path, skipped):
        if header[b"op"] == MESSAGE and header.get(b"conn") in topics and len(header.get(b"time", b"")) == 8:
            (topic, kind), (seconds, ns) = topics[header[b"conn"]], struct.unpack("<II", header[b"time"])
            if wanted(topic, _short(kind)):
                yield from _decoded(
                    topic, kind, seconds + ns * 1e-9, partial(store.deserialize_ros1, data, kind), failures
                )


def _ros2(path: Path, wanted: Wanted, skipped: list[int], failures: list[Exception]) -> Iterator[Stored]:
    store, kinds, channels = get_typestore(Stores.ROS2_HUMBLE), {}, {}
    for record in Walk(path):
        if isinstance(record, Schema):
            kinds[record.id] = record.name
        elif isinstance(record, Channel):
            channels[record.id] = record

    def decode(data: bytes, kind: str) -> Any:
        return store.deserialize_cdr(_plain(data), kind)

    for record in Walk(path):
        if isinstance(record, Damage):
            skipped.append(record.size)
        elif isinstance(record, Message) and (channel := channels.get(record.channel_id)):
            kind = kinds.get(channel.schema_id, "")
            if wanted(channel.topic, _short(kind)):
                yield from _decoded(
                    channel.topic, kind, record.log_time * 1e-9, partial(decode, record.data, kind), failures
                )
