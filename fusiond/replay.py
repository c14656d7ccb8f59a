"""Runs the filter loop over a folder of tables or a recording, as fast as it goes."""

from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.inputs import FORGET_CALIBRATION, Inputs
from fusiond.loop import FilterLoop
from fusiond.messages import Event, State
from fusiond.storage import recording, tables
from fusiond_drivers.samples import Sample

COLUMNS = (
    "t,lat,lon,alt,north,east,down,vn,ve,vd,qw,qx,qy,qz,sigma_north,sigma_east,sigma_down,sigma_vn,sigma_ve,sigma_vd,"
    "sigma_roll,sigma_pitch,sigma_yaw,valid_attitude,valid_heading,valid_velocity,valid_position,valid_global,resets"
)
_UNKNOWN = (None, None, None)
_encode = msgspec.json.Encoder().encode


class Source:
    """What can be replayed."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        self.path = path
        parts = [] if path.is_dir() and tables.find(path, "imu") else recording.parts_of(path)
        self.recording = recording.Recording(parts) if parts else None
        self.files = parts or tables.files(path)
        self.config = self.recording.config if self.recording else Config()

    def samples(self, on_forget: Callable[[], None] = lambda: None) -> Iterator[Sample]:
        if not self.recording:
            yield from tables.samples(self.path)
            return
        inputs = Inputs()
        for channel, data, arrival_ns in self.recording.inputs():
            if channel == FORGET_CALIBRATION:
                on_forget()
            elif channel in inputs.decoders:
                yield from inputs.decode(channel, data, arrival_ns)

    def loop(self, config: Config, publish: Callable[[State | Event], None]) -> FilterLoop:
        """A recording's calibration corrects its own configuration, and goes with no other."""
        stored = self.recording
        same = stored and msgspec.structs.replace(config, estimator=stored.config.estimator) == stored.config
        return FilterLoop(config, publish, stored.calibration if stored and same else None)


def row(t: float, state: State) -> bytes:
    """JSON's numbers are the shortest that read back to the same bits, and far quicker to make than Python's."""
    valid = state.valid
    cells = (
        t, state.lat, state.lon, state.alt, *(state.position or _UNKNOWN), *(state.velocity or _UNKNOWN),
        *(state.attitude or (None, *_UNKNOWN)), *(state.sigma_position or _UNKNOWN), *(state.sigma_velocity or _UNKNOWN),
        *(state.sigma_attitude or _UNKNOWN), +valid.attitude, +valid.heading, +valid.velocity, +valid.position,
        +valid.global_, state.resets,
    )  # fmt: skip
    return _encode(cells)[1:-1].replace(b"null", b"") + b"\n"


def replay(source: Source, config: Config, out: Path, also_read: list[Path]) -> FilterLoop:
    with write_whole(out, [*source.files, *also_read]) as stream:
        stream.write(COLUMNS.encode() + b"\n")

        t, start = 0.0, None

        def publish(message: State | Event) -> None:
            if isinstance(message, State):
                stream.write(row(t, message))

        loop = source.loop(config, publish)
        for sample in source.samples(loop.forget_calibration):
            t = sample.t
            if not source.recording:  # in whole microseconds from the start, tables give the same bits on any clock
                start = t if start is None else start
                sample.t = round((t - start) * 1e6) / 1e6
            loop.push(sample)
    return loop
