"""Raw input to what the filter loop takes. The daemon and a replay of its recording both go through here."""

from collections import Counter
from collections.abc import Sequence
from math import inf

from fusiond.config import Config
from fusiond.loop import ForgetCalibration, Hurry, Item
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import RangeSample, Sample
from fusiond_drivers.streams import SENSOR_OF_TOPIC, StreamDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

# The daemon's own decisions that alter what the filter gets. They are recorded as channels, so a replay makes them too.
FORGET_CALIBRATION = "forget_calibration"
PACE = "pace"  # its data is one of the next three, and holds until the next
ON_TIME, BEHIND, HOPELESS = b"on time", b"behind", b"hopeless"
SHED_PERIOD_S = 0.5  # while behind, an aid is taken this often: enough to keep it in use
BEACON_KEYS = 61  # each beacon is such an aid. Their places are hashed, so that no sender can fill the memory.
SHED = "shed, since the daemon was behind"
SOURCE = "source/"  # before its topic: the channel of a named source, and of an IMU or of fixes over ZeroMQ


def topic_of(sensor: str) -> str:
    return next((topic for topic, name in SENSOR_OF_TOPIC.items() if name == sensor), sensor)


class Inputs:
    def __init__(self, config: Config | None = None) -> None:
        self.imu, self.gnss = VectorNavDecoder(), GnssDecoder()
        self.decoders: dict[str, VectorNavDecoder | GnssDecoder | StreamDecoder] = {
            "imu": self.imu,
            "gnss": self.gnss,
            "vslam": StreamDecoder("pose"),
            "wheel": StreamDecoder("wheel"),
            **{SOURCE + topic: StreamDecoder(topic) for topic in ("imu", "fix")},
            **{SOURCE + name: StreamDecoder(name, kind) for name, kind in (config.kinds() if config else {}).items()},
        }
        self.channels = {name: name for name in ("imu", "gnss", "vslam", "wheel")}  # of each sensor
        if config:
            self.channels |= {
                name: SOURCE + topic_of(name)
                for name in (*config.endpoints(), *config.sources)
                if name not in ("vslam", "wheel")
            }
        self.unknown_topics: Counter[str] = Counter()
        self.pace = ON_TIME
        self.shed: Counter[str] = Counter()
        self._taken_at: dict[object, float] = {}

    def decode(self, channel: str, data: bytes, arrival_ns: int) -> Sequence[Item]:
        if decoder := self.decoders.get(channel):
            samples = decoder.feed(data, arrival_ns * 1e-9)
            return samples if self.pace == ON_TIME else [sample for sample in samples if self._worth_taking(sample)]
        if channel == PACE:
            self.pace = data
            return [Hurry(arrival_ns * 1e-9, data != ON_TIME)]
        return [ForgetCalibration(arrival_ns * 1e-9)] if channel == FORGET_CALIBRATION else []

    def _worth_taking(self, sample: Sample) -> bool:
        name = sample.source
        key = (name, hash(sample.beacon) % BEACON_KEYS) if isinstance(sample, RangeSample) else name
        if self.pace == BEHIND and (name == "imu" or abs(sample.t - self._taken_at.get(key, -inf)) >= SHED_PERIOD_S):
            self._taken_at[key] = sample.t
            return True
        self.shed[name] += 1
        return False
