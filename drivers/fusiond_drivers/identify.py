"""Tells from raw bytes what kind of device sent them."""

from typing import Literal

from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

Kind = Literal["imu", "gnss"]
NAMES: dict[Kind, str] = {"imu": "a VN-100", "gnss": "a GNSS receiver"}
FEWEST_FRAMES = 2  # noise passes a checksum now and then


def sender_of(data: bytes) -> Kind | None:
    imu, gnss = VectorNavDecoder(), GnssDecoder()
    imu.feed(data, 0.0, last=True)
    gnss.feed(data, 0.0, last=True)
    if max(imu.frames, gnss.frames) < FEWEST_FRAMES:
        return None
    return "imu" if imu.frames >= gnss.frames else "gnss"
