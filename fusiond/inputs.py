"""Raw input to what the filter loop takes. The daemon and a replay of its recording both go through here."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from math import inf

from fusiond.config import Config
from fusiond.loop import ForgetCalibration, ImuClock, Item, Suspended
from fusiond_drivers.clock import DeviceClock
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import RangeSample, Sample
from fusiond_drivers.streams import SENSOR_OF_TOPIC, StreamDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

# The daemon's own decisions that alter what the filter gets. They are recorded as channels, so a replay makes them too.
FORGET_CALIBRATION = "forget_calibration"
SUSPENDED = "suspended"  # its data is the number of seconds, as text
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
        self.imu, self.gnss, streamed_imu = VectorNavDecoder(), GnssDecoder(), StreamDecoder("imu")
        stream = partial(StreamDecoder, imu_clock=streamed_imu.clock)
        self.decoders: dict[str, VectorNavDecoder | GnssDecoder | StreamDecoder] = {
            "imu": self.imu,
            "gnss": self.gnss,
            "vslam": stream("pose"),
            "wheel": stream("wheel"),
            SOURCE + "imu": streamed_imu,
            SOURCE + "fix": stream("fix"),
            **{SOURCE + name: stream(name, kind) for name, kind in (config.kinds() if config else {}).items()},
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
        self._imu_clocks = (self.imu.clock, streamed_imu.clock)
        self._wrong_rate: float | None = None

    def decode(self, channel: str, data: bytes, arrival_ns: int) -> Sequence[Item]:
        if decoder := self.decoders.get(channel):
            samples = decoder.feed(data, arrival_ns * 1e-9)
            if self.pace != ON_TIME:
                samples = [sample for sample in samples if self._worth_taking(sample)]
            if decoder.clock in self._imu_clocks:
                return self._with_news_of(decoder.clock, samples, arrival_ns * 1e-9)
            return samples
        if channel == SUSPENDED:
            return [Suspended(arrival_ns * 1e-9, float(data))]
        if channel == PACE:
            self.pace = data
        return [ForgetCalibration(arrival_ns * 1e-9)] if channel == FORGET_CALIBRATION else []

    def _with_news_of(self, clock: DeviceClock, samples: list[Sample], now: float) -> Sequence[Item]:
        """What the IMU's clock shows must reach the loop before its samples do."""
        if not (clock.leap or clock.lost or clock.rate.wrong_rate != self._wrong_rate):
            return samples
        self._wrong_rate = clock.rate.wrong_rate
        news: list[Item] = [ImuClock(now, self._wrong_rate)]
        if clock.lost:
            news.append(Suspended(now, clock.lost))
            clock.lost = 0.0
        return news if clock.leap else [*news, *samples]  # the next stamp shows whether the leap was real

    def _worth_taking(self, sample: Sample) -> bool:
        name = sample.source
        key = (name, hash(sample.beacon) % BEACON_KEYS) if isinstance(sample, RangeSample) else name
        if self.pace == BEHIND and (name == "imu" or abs(sample.t - self._taken_at.get(key, -inf)) >= SHED_PERIOD_S):
            self._taken_at[key] = sample.t
            return True
        self.shed[name] += 1
        return False
