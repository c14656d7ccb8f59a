"""Keeps what the filter has learned, so that the next start is warm."""

from pathlib import Path
from typing import Any
from zlib import crc32

import msgspec
import structlog
from msgspec import Struct
from msgspec.structs import replace

from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.files import read_text, write_whole

log = structlog.get_logger()

FORMAT = 1
LARGEST = {  # in each block's own unit: beyond it, the part does not work or the mounting is another
    "gyro_bias": 0.3, "accel_bias": 2.5, "gyro_scale": 0.3, "accel_scale": 0.3, "hard_iron": 5.0, "wheel_scale": 0.9,
    "mounting": 1.0, "camera_rotation": 1.0, "chassis": 10.0,
}  # fmt: skip
LARGEST_OTHER = 1.5  # s: the rest are latencies

Learned = dict[str, list[float]]


class _File(Struct, forbid_unknown_fields=True):
    format: int
    device: str | None  # the IMU's serial number, where it gave one
    setup: dict[str, Any]
    learned: Learned
    checksum: int | None = None  # the first releases wrote none

    def sealed(self) -> "_File":
        return replace(self, checksum=crc32(msgspec.json.encode(replace(self, checksum=None), order="sorted")))


def setup_of(config: Config) -> dict[str, Any]:
    """The settings that the learned values are corrections to."""
    setup: dict[str, Any] = msgspec.json.decode(msgspec.json.encode({
        "platform": config.platform,
        "imu.rotation": config.imu.rotation,
        "mag.hard_iron": config.mag.hard_iron,
        "mag.soft_iron": config.mag.soft_iron,
        "gnss.latency": config.gnss.latency,
        "vslam.rotation": config.vslam.rotation,
        "vslam.latency": config.vslam.latency,
        "wheel.scale": config.wheel.scale,
        "wheel.lever_arm": config.wheel.lever_arm,
    }))  # fmt: skip
    return setup


def possible(learned: Learned) -> bool:
    return all(abs(value) < LARGEST.get(name, LARGEST_OTHER) for name, values in learned.items() for value in values)


class CalibrationStore:
    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._setup = path, setup_of(config)
        self._device: str | None = None

    def load(self) -> Learned:
        try:
            if not self._path.exists():
                return {}
            document = msgspec.json.decode(read_text(self._path))
            if isinstance(document, dict) and document.get("format", FORMAT) != FORMAT:
                raise ValueError(f"it has format {document['format']}, and this release reads {FORMAT}")
            stored = msgspec.convert(document, _File)
            if stored.checksum not in (None, stored.sealed().checksum):
                raise ValueError("it is damaged: its checksum is wrong")
            if not possible(stored.learned):
                raise ValueError("it holds an impossible value")
            if changed := [key for key, value in stored.setup.items() if self._setup.get(key, value) != value]:
                raise ValueError(f"it was learned with another {', '.join(changed)}")
        except (InputError, OSError, ValueError, msgspec.MsgspecError, RecursionError) as error:
            self.set_aside(str(error))
            return {}
        self._device = stored.device
        log.info("calibration: starting warm", file=str(self._path))
        return stored.learned

    def belongs_to(self, device: str | None) -> bool:
        """Checks the IMU's serial number, once it is known, against the one that the values were learned on."""
        known, self._device = self._device, device or self._device
        if known and device and known != device:
            self.set_aside(f"it is from IMU {known}, and this is {device}")
            return False
        return True

    def save(self, learned: Learned) -> None:
        if not (learned and possible(learned)):
            return
        try:
            with write_whole(self._path) as stream:
                stream.write(
                    msgspec.json.format(msgspec.json.encode(_File(FORMAT, self._device, self._setup, learned).sealed()))
                )
        except InputError as error:
            log.warning(f"calibration: {error}")

    def set_aside(self, cause: str) -> None:
        number = 1
        while (aside := self._path.with_name(f"{self._path.name}.rejected-{number}")).exists():
            number += 1
        try:
            if self._path.is_file():
                self._path.rename(aside)
        except OSError as error:
            cause += f"; and it cannot be moved: {error.strerror}"
        log.warning("calibration: set aside, so starting cold", cause=cause, file=str(aside))
