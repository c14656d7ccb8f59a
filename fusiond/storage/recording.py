"""Reads what the recorder wrote, up to wherever a kill or a full disk cut it off."""

import struct
from base64 import b64decode
from collections.abc import Iterator
from pathlib import Path

import msgspec
import structlog
from mcap.exceptions import EndOfFile, McapError
from mcap.records import Channel, McapRecord, Message, Metadata
from mcap.stream_reader import StreamReader

from fusiond import config as configuration
from fusiond import messages
from fusiond.errors import InputError
from fusiond.storage.calibration import Learned
from fusiond.storage.recorder import FILE_NAME, FORMAT, METADATA, RAW

log = structlog.get_logger()


def _records(path: Path) -> Iterator[McapRecord]:
    count = 0
    try:
        with path.open("rb") as stream:
            for count, record in enumerate(StreamReader(stream, validate_crcs=True).records, 1):  # noqa: B007
                yield record
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except Exception as error:  # the reader and its decompressors each have their own
        if not count:
            raise InputError(f"{path} is neither an MCAP recording nor a folder of tables") from error
        cut = isinstance(error, EndOfFile | struct.error) or not isinstance(error, McapError | ValueError)
        log.warning(f"{path} {'ends abruptly' if cut else 'is damaged'}; reading it up to there")


def _metadata(path: Path) -> dict[str, str]:
    for record in _records(path):
        if isinstance(record, Metadata) and record.name == METADATA:
            if record.metadata.get("format") != str(FORMAT):
                raise InputError(f"{path} has format {record.metadata.get('format')}, and this release reads {FORMAT}")
            return record.metadata
        if isinstance(record, Message):
            break
    raise InputError(f"{path} was not recorded by fusiond")


def parts_of(path: Path) -> list[Path]:
    """A file stands for the whole run that it is part of, and a folder for its newest run."""
    if path.is_dir():
        found = sorted(
            path.glob("*.mcap"),
            key=lambda each: (bool(FILE_NAME.fullmatch(each.name)), each.stat().st_size > 0, each.name),
        )
        return parts_of(found[-1]) if found else []
    if not FILE_NAME.fullmatch(path.name):
        return [path]
    siblings = path.parent.glob(path.name.rpartition("-")[0] + "-*.mcap")
    numbered = sorted((int(name[2]), each) for each in siblings if (name := FILE_NAME.fullmatch(each.name)))
    return [each for _, each in numbered if each.stat().st_size or each == path] or [path]


class Recording:
    def __init__(self, parts: list[Path]) -> None:
        self.parts = parts
        metadata = _metadata(parts[0])
        try:
            self.config = configuration.parse(msgspec.json.decode(metadata["config"]))
            self.calibration = msgspec.json.decode(metadata["calibration"], type=Learned)
        except (KeyError, ValueError, msgspec.MsgspecError) as error:
            raise InputError(f"{parts[0]}: its configuration is damaged") from error

    def _messages(self) -> Iterator[tuple[str, Message]]:
        for number, path in enumerate(self.parts):
            topics: dict[int, str] = {}
            for record in _records(path):
                if isinstance(record, Channel):
                    topics[record.id] = record.topic
                elif isinstance(record, Message):
                    yield topics.get(record.channel_id, ""), record
                elif isinstance(record, Metadata) and (record.metadata.get("part"), record.metadata.get("whole")) != (
                    str(number),
                    "1",
                ):
                    log.warning("some of the run is missing, so a replay will differ from the live states")

    def inputs(self) -> Iterator[tuple[str, bytes, int]]:
        """The channel, the bytes, and their arrival in monotonic nanoseconds."""
        for topic, message in self._messages():
            if topic.startswith(RAW):
                yield (
                    topic.removeprefix(RAW),
                    b64decode(msgspec.json.decode(message.data)["data"]),
                    message.publish_time,
                )

    def outputs(self) -> Iterator[messages.Message]:
        for topic, message in self._messages():
            if topic[1:] in messages.TOPICS:
                yield messages.decode(b"%s %s" % (topic[1:].encode(), message.data))

    def last_health(self) -> messages.Health | None:
        newest = None
        for topic, message in self._messages():
            if topic == "/health":
                newest = message.data
        return msgspec.json.decode(newest, type=messages.Health) if newest else None
