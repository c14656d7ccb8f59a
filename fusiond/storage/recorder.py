"""The black box: raw input and published output, as MCAP. The loop only appends to a list; a thread does the rest."""

import re
import threading
import time
from base64 import b64encode
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from zlib import crc32

import msgspec
import structlog
from mcap.writer import IndexType, Writer

from fusiond import __version__, messages
from fusiond.config import Config, shareable
from fusiond.storage import schemas
from fusiond.storage.calibration import Learned

log = structlog.get_logger()

FORMAT = 1
METADATA = "fusiond"
RAW = "/raw/"
FILE_NAME = re.compile(r"fusiond-(\d{6,})-\d{8}T\d{6}Z-(\d{4,})\.mcap")  # run, its start, part
FLUSH_S = 0.4  # with the time that a write takes, a kill loses under a second
BACKLOG = 20_000  # messages, about 10 MB: a disk may stall for a minute and a half at 100 Hz
FULL_SHARE = 0.9  # of a file's cap; the rest is for the last write and the index
RETRY_S = 3.0
CLOSE_S = 0.5  # a stalled disk must not hold up the exit
VIEW_PERIOD_NS = 190_000_000  # five a second are enough to look at


def checksum(metadata: dict[str, str]) -> str:
    """MCAP checks its chunks, and not the metadata between them."""
    return str(crc32(msgspec.json.encode(metadata | {"checksum": ""}, order="sorted")))


class _Part:
    """One file of a run."""

    def __init__(self, path: Path, metadata: dict[str, str], sources: list[str]) -> None:
        self._sources = sources
        self.stream = path.open("xb")
        self._writer = Writer(self.stream, index_types=IndexType.CHUNK | IndexType.METADATA | IndexType.MESSAGE)
        self._writer.start(library=f"fusiond {__version__}")
        self._writer.add_metadata(METADATA, metadata | {"checksum": checksum(metadata)})
        self._channels: dict[str, int] = {}

    def add(self, topic: str, data: bytes, monotonic_ns: int, wall_ns: int) -> None:
        if topic not in self._channels:
            name, schema = schemas.of_topic(topic, self._sources)
            schema_id = self._writer.register_schema(name, "jsonschema", msgspec.json.encode(schema))
            self._channels[topic] = self._writer.register_channel(topic, "json", schema_id)
        self._writer.add_message(self._channels[topic], log_time=wall_ns, data=data, publish_time=monotonic_ns)

    def flush(self) -> None:
        self._writer.flush()  # type: ignore[no-untyped-call]

    def close(self) -> None:
        with self.stream:
            self._writer.finish()  # type: ignore[no-untyped-call]


class Recorder:
    def __init__(self, config: Config, directory: Path, calibration: Learned) -> None:
        self.calibration = calibration  # for the next part; the daemon keeps it fresh
        self.problem: str | None = None
        self._config, self._directory = config, directory
        self._backlog: deque[tuple[str | None, bytes, int] | None] = deque()  # None marks a loss
        self._dropping = False
        self._wall_offset_ns = time.time_ns() - time.monotonic_ns()
        self._started = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._run: int | None = None
        self._part: _Part | None = None
        self._parts = self._viewed_ns = 0
        self._whole = True  # nothing was lost since the last part
        self._first_calibration = calibration
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._write_for_ever, name="recorder", daemon=True)
        self._thread.start()

    def add(self, channel: str | None, data: bytes, monotonic_ns: int) -> None:
        """Raw input on a channel, or with none, a published frame."""
        if len(self._backlog) < (BACKLOG // 2 if self._dropping else BACKLOG):
            self._backlog.append((channel, data, monotonic_ns))
            self._dropping = False
        elif not self._dropping:
            self._backlog.append(None)
            self._dropping, self.problem = True, "the disk is too slow; data is being lost"

    def close(self) -> None:
        self._stop.set()
        self._thread.join(CLOSE_S)

    def _write_for_ever(self) -> None:
        pause = 0.0
        while not self._stop.wait(pause):
            pause = FLUSH_S if self._attempt(self._write_backlog) else RETRY_S
        self._attempt(self._write_backlog)
        self._attempt(self._end_part)

    def _attempt(self, work: Callable[[], None]) -> bool:
        try:
            work()
        except OSError as error:
            self.problem = f"cannot write to {self._directory}: {error.strerror}"
            log.warning(f"record: {self.problem}")
            self._backlog.clear()
            if self._part:
                with suppress(OSError):
                    self._part.stream.close()
            self._part, self._whole = None, False
            return False
        return True

    def _write_backlog(self) -> None:
        for _ in range(len(self._backlog)):
            entry = self._backlog.popleft()
            if entry is None:
                log.warning("record: the disk was too slow, and data was lost")
                self._end_part()
                self._whole = False
                continue
            channel, data, monotonic_ns = entry
            if channel:
                topic, data = RAW + channel, b'{"data":"%s"}' % b64encode(data)
            else:
                name, _, data = data.partition(b" ")
                topic = "/" + name.decode()
            part, wall_ns = self._part or self._begin_part(), monotonic_ns + self._wall_offset_ns
            part.add(topic, data, monotonic_ns, wall_ns)
            if topic == "/state" and monotonic_ns > self._viewed_ns + VIEW_PERIOD_NS:
                self._viewed_ns = monotonic_ns
                for topic, view in schemas.views(msgspec.json.decode(data, type=messages.State), wall_ns).items():
                    part.add(topic, view, monotonic_ns, wall_ns)
        if self._part:
            self._part.flush()
            self.problem = None
            if self._part.stream.tell() > self._config.record.file_megabytes * 1e6 * FULL_SHARE:
                self._end_part()

    def _begin_part(self) -> _Part:
        self._directory.mkdir(parents=True, exist_ok=True)
        stored = sorted(
            (int(name[1]), int(name[2]), path)
            for path in self._directory.iterdir()
            if (name := FILE_NAME.fullmatch(path.name))
        )
        # Runs are numbered, since a board without a battery starts each at the same wall-clock time.
        self._run = self._run or (stored[-1][0] + 1 if stored else 1)
        limits = self._config.record
        sizes = [path.stat().st_size for _, _, path in stored]
        while stored and sum(sizes) > (limits.total_megabytes - limits.file_megabytes) * 1e6:
            stored.pop(0)[2].unlink(missing_ok=True)
            sizes.pop(0)
        metadata = {
            "format": str(FORMAT),
            "version": __version__,
            "part": str(self._parts),
            "whole": str(int(self._whole)),
            "config": msgspec.json.encode(shareable(self._config)).decode(),
            "calibration": msgspec.json.encode(self.calibration if self._parts else self._first_calibration).decode(),
        }
        path = self._directory / f"fusiond-{self._run:06d}-{self._started}-{self._parts:04d}.mcap"
        try:
            self._part = _Part(path, metadata, list(self._config.sources))
            self._part.flush()
        except OSError:
            with suppress(OSError):
                if not path.stat().st_size:  # a full disk would otherwise collect empty files
                    path.unlink()
            raise
        self._parts, self._whole = self._parts + 1, True
        return self._part

    def _end_part(self) -> None:
        if self._part:
            self._part.close()
            self._part = None
