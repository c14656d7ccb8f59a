"""Reads a run that the recorder wrote. Damage costs only the chunks that it touches, and each loss is noted."""

import binascii
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import msgspec
from mcap.records import Channel, Message, Metadata

from fusiond import config as configuration
from fusiond import messages
from fusiond.errors import InputError
from fusiond.inputs import SOURCE
from fusiond.storage.calibration import Learned, possible
from fusiond.storage.chunks import Damage, Walk
from fusiond.storage.recorder import FORMAT, METADATA, RAW, checksum
from fusiond_drivers import identify

TELLING_BYTES = 8192  # of a channel: enough to tell what sent them


class _Raw(msgspec.Struct):
    data: str


def _raw(message: Message) -> bytes:
    return binascii.a2b_base64(msgspec.json.decode(message.data, type=_Raw).data)


def _topic_by_content(found: list[Message]) -> str:
    with suppress(msgspec.MsgspecError, ValueError, RecursionError):
        data = b"".join(map(_raw, found))
        if topic := re.match(rb"([\w-]+) +{", data):
            return RAW + {b"pose": "vslam", b"wheel": "wheel"}.get(topic[1], SOURCE + topic[1].decode())
        return RAW + (identify.sender_of(data) or "")
    for name in ("event", "health", "state"):
        with suppress(msgspec.MsgspecError, ValueError, RecursionError):
            msgspec.json.decode(found[0].data, type=messages.TOPICS[name])
            return f"/{name}"
    return ""


def _topics(path: Path) -> dict[int, str]:
    """For a file that lost the chunk which named its channels. Its summary names them again, if it was closed."""
    named: dict[int, str] = {}
    found: defaultdict[int, list[Message]] = defaultdict(list)
    sizes: defaultdict[int, int] = defaultdict(int)
    for record in Walk(path):
        if isinstance(record, Channel):
            named[record.id] = record.topic
        elif isinstance(record, Message) and sizes[record.channel_id] < TELLING_BYTES:
            found[record.channel_id].append(record)
            sizes[record.channel_id] += len(record.data)
    return named | {
        channel: topic for channel, kept in found.items() if (topic := _topic_by_content(kept)) not in ("", RAW)
    }


def _metadata(path: Path) -> dict[str, str]:
    for record in takewhile(lambda record: not isinstance(record, Message), Walk(path)):
        if isinstance(record, Metadata) and record.name == METADATA:
            sound = checksum(record.metadata)
            if record.metadata.get("checksum", sound) != sound:  # the first releases wrote none
                return {}
            if record.metadata.get("format", str(FORMAT)) != str(FORMAT):
                raise InputError(f"{path} has format {record.metadata['format']}, and this release reads {FORMAT}")
            return record.metadata
    return {}


def _follows_on(record: Metadata, part: int) -> bool:
    return record.name != METADATA or (record.metadata.get("part"), record.metadata.get("whole")) == (str(part), "1")


class Recording:
    def __init__(self, parts: list[Path]) -> None:
        self.parts = parts
        self.losses: dict[str, None] = {}  # in words, in order, and each once however often the run is read
        self.config: configuration.Config | None = None  # None if it is damaged in every part
        self.calibration: Learned = {}
        self._done, self._walk = 0, Walk(parts[0])
        self._size = sum(part.stat().st_size for part in parts)
        for part in parts:
            try:
                metadata = _metadata(part)
            except InputError:
                if part == parts[-1]:
                    raise
                continue
            with suppress(KeyError, ValueError, msgspec.MsgspecError, RecursionError, InputError):
                self.config = configuration.parse(msgspec.json.decode(metadata["config"]))
                learned = msgspec.json.decode(metadata["calibration"], type=Learned)
                self.calibration = learned if possible(learned) else {}
                return

    def share_read(self) -> float:
        return (self._done + self._walk.at) / max(self._size, 1)

    def _note(self, loss: str) -> None:
        self.losses[loss] = None

    def _messages(self) -> Iterator[tuple[str, Message]]:
        self._done, first_ns, last_ns = 0, None, 0
        for number, path in enumerate(self.parts):
            self._walk, topics, damage = Walk(path), dict[int, str](), None
            try:
                for record in self._walk:
                    if isinstance(record, Message):
                        if record.channel_id not in topics:
                            topics = {record.channel_id: ""} | topics | _topics(path)
                        if damage and first_ns is None:
                            self._note(f"{path.name} is damaged: its first {damage.size} bytes of data are lost")
                        elif damage and first_ns is not None:
                            self._note(
                                f"{path.name} is damaged: {(record.publish_time - last_ns) / 1e9:.1f} s are lost, "
                                f"from {(last_ns - first_ns) / 1e9:.1f} s into the run"
                            )
                        first_ns, last_ns, damage = first_ns or record.publish_time, record.publish_time, None
                        yield topics[record.channel_id], record
                    elif isinstance(record, Channel):
                        topics[record.id] = record.topic
                    elif isinstance(record, Damage):
                        damage = Damage(record.size + (damage.size if damage else 0), record.to_the_end)
                    elif isinstance(record, Metadata) and not _follows_on(record, number):
                        self._note("some of the run is missing, so a replay will differ from the live states")
            except InputError as error:
                if len(self.parts) == 1:
                    raise
                self._note(f"{error}; that part is left out")
            if damage:
                lost = f"; its last {damage.size} bytes cannot be read" if damage.size else ", and is read up to there"
                self._note(f"{path.name} ends abruptly {(last_ns - (first_ns or 0)) / 1e9:.1f} s into the run{lost}")
            self._done += self._walk.at

    def inputs(self) -> Iterator[tuple[str, bytes, int]]:
        """The channel, the bytes, and their arrival in monotonic nanoseconds."""
        for topic, message in self._messages():
            if topic.startswith(RAW):
                try:
                    yield topic.removeprefix(RAW), _raw(message), message.publish_time
                except (msgspec.MsgspecError, ValueError, RecursionError):
                    self._note(f"some messages on {topic} are malformed, and are left out")

    def outputs(self, *topics: str) -> Iterator[messages.Message]:
        for topic, message in self._messages():
            if topic[1:] in (topics or messages.TOPICS):
                try:
                    yield messages.decode(b"%s %s" % (topic[1:].encode(), message.data))
                except (msgspec.MsgspecError, ValueError, RecursionError):
                    self._note(f"some messages on {topic} are malformed, and are left out")

    def last_health(self) -> messages.Health | None:
        newest = None
        for message in self.outputs("health"):
            newest = message if isinstance(message, messages.Health) else newest
        return newest
