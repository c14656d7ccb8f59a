"""Raw input to what the filter loop takes. The daemon and a replay of its recording both go through here."""

from collections.abc import Sequence
from math import inf

from fusiond.loop import ForgetCalibration, Hurry, Item
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import SENSOR_OF, Sample
from fusiond_drivers.streams import StreamDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

# The daemon's own decisions that alter what the filter gets. They are recorded as channels, so a replay makes them too.
FORGET_CALIBRATION = "forget_calibration"
PACE = "pace"  # its data is one of the next three, and holds until the next
ON_TIME, BEHIND, HOPELESS = b"on time", b"behind", b"hopeless"
SHED_PERIOD_S = 0.5  # while behind, an aid is taken this often: enough to keep it in use
SHED = "shed, since the daemon was behind"


class Inputs:
    def __init__(self) -> None:
        self.imu, self.gnss = VectorNavDecoder(), GnssDecoder()
        self.decoders: dict[str, VectorNavDecoder | GnssDecoder | StreamDecoder] = {
            "imu": self.imu,
            "gnss": self.gnss,
            "vslam": StreamDecoder("pose"),
            "wheel": StreamDecoder("wheel"),
        }
        self.pace = ON_TIME
        self.shed = dict.fromkeys(SENSOR_OF.values(), 0)
        self._taken_at = dict.fromkeys(SENSOR_OF.values(), -inf)

    def decode(self, channel: str, data: bytes, arrival_ns: int) -> Sequence[Item]:
        if decoder := self.decoders.get(channel):
            samples = decoder.feed(data, arrival_ns * 1e-9)
            return samples if self.pace == ON_TIME else [sample for sample in samples if self._worth_taking(sample)]
        if channel == PACE:
            self.pace = data
            return [Hurry(arrival_ns * 1e-9, data != ON_TIME)]
        return [ForgetCalibration(arrival_ns * 1e-9)] if channel == FORGET_CALIBRATION else []

    def _worth_taking(self, sample: Sample) -> bool:
        name = SENSOR_OF[type(sample)]
        if self.pace == BEHIND and (name == "imu" or abs(sample.t - self._taken_at[name]) >= SHED_PERIOD_S):
            self._taken_at[name] = sample.t
            return True
        self.shed[name] += 1
        return False
