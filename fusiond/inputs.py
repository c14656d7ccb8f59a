"""Raw input to samples. The daemon and a replay of its recording both go through here."""

from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import Sample
from fusiond_drivers.streams import StreamDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

FORGET_CALIBRATION = "forget_calibration"  # a channel without data: the daemon's one decision that alters the filter


class Inputs:
    def __init__(self) -> None:
        self.imu, self.gnss = VectorNavDecoder(), GnssDecoder()
        self.decoders: dict[str, VectorNavDecoder | GnssDecoder | StreamDecoder] = {
            "imu": self.imu,
            "gnss": self.gnss,
            "vslam": StreamDecoder("pose"),
            "wheel": StreamDecoder("wheel"),
        }

    def decode(self, channel: str, data: bytes, arrival_ns: int) -> list[Sample]:
        return self.decoders[channel].feed(data, arrival_ns * 1e-9)
