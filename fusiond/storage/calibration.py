"""Keeps what the filter has learned, so that the next start is warm."""

from math import isfinite
from pathlib import Path
from typing import Any

import msgspec
import structlog
from msgspec import Struct

from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.files import write_whole

log = structlog.get_logger()

FORMAT = 1
LARGEST_VALUE = 10.0  # in any block's own unit; nothing learned comes near it

Learned = dict[str, list[float]]


class _File(Struct):
    format: int
    device: str | None  # the IMU's serial number, where it gave one
    setup: dict[str, Any]
    learned: Learned


def _setup(config: Config) -> dict[str, Any]:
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


class CalibrationStore:
    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._setup = path, _setup(config)
        self._device: str | None = None

    def load(self) -> Learned:
        try:
            document = msgspec.json.decode(self._path.read_bytes())
            if isinstance(document, dict) and document.get("format", FORMAT) != FORMAT:
                raise ValueError(f"it has format {document['format']}, and this release reads {FORMAT}")
            stored = msgspec.convert(document, _File)
            if not all(isfinite(v) and abs(v) < LARGEST_VALUE for values in stored.learned.values() for v in values):
                raise ValueError("it holds an impossible value")
            if changed := [key for key, value in stored.setup.items() if self._setup.get(key, value) != value]:
                raise ValueError(f"it was learned with another {', '.join(changed)}")
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, msgspec.MsgspecError, RecursionError) as error:
            self._set_aside(str(error))
            return {}
        self._device = stored.device
        log.info("calibration: starting warm", file=str(self._path))
        return stored.learned

    def belongs_to(self, device: str | None) -> bool:
        """Checks the IMU's serial number, once it is known, against the one that the values were learned on."""
        known, self._device = self._device, device or self._device
        if known and device and known != device:
            self._set_aside(f"it is from IMU {known}, and this is {device}")
            return False
        return True

    def save(self, learned: Learned) -> None:
        if not learned:
            return
        try:
            with write_whole(self._path) as stream:
                stream.write(
                    msgspec.json.format(msgspec.json.encode(_File(FORMAT, self._device, self._setup, learned)))
                )
        except InputError as error:
            log.warning(f"calibration: {error}")

    def _set_aside(self, cause: str) -> None:
        number = 1
        while (aside := self._path.with_name(f"{self._path.name}.rejected-{number}")).exists():
            number += 1
        try:
            if self._path.is_file():
                self._path.rename(aside)
        except OSError as error:
            cause += f"; and it cannot be moved: {error.strerror}"
        log.warning("calibration: set aside, so starting cold", cause=cause, file=str(aside))
