"""Runs the filter loop over a folder of tables or a recording, as fast as it goes."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

import msgspec
import numpy as np

from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.loop import TOO_EARLY, FilterLoop
from fusiond.messages import Event, State
from fusiond.storage.source import Source

COLUMNS = (
    "t,lat,lon,alt,north,east,down,vn,ve,vd,qw,qx,qy,qz,sigma_north,sigma_east,sigma_down,sigma_vn,sigma_ve,sigma_vd,"
    "sigma_roll,sigma_pitch,sigma_yaw,valid_attitude,valid_heading,valid_velocity,valid_position,valid_global,resets,"
    "valid_height,heading_proven,protection_horizontal,protection_vertical,protection_heading,utc,mode,"
    "rate_x,rate_y,rate_z,accel_x,accel_y,accel_z,"
    "odometry_x,odometry_y,odometry_z,odometry_qw,odometry_qx,odometry_qy,odometry_qz,ellipsoid_height"
)
MODE_BITS = {
    "initialising": 0, "no_imu": 0, "gnss": 1, "vslam": 2, "wheel": 4, "mag": 8, "baro": 16, "inertial": 32, "attitude": 64,
    "GP": 1, "VSP": 2, "VSO": 2, "M": 8, "G": 0, "NS": 0,
}  # fmt: skip
SOURCE_BIT = 128
_UNKNOWN = (None, None, None)
_encode = msgspec.json.Encoder().encode


def cells(t: float, state: State) -> tuple[float | None, ...]:
    valid, protection, odometry = state.valid, state.protection, state.odometry
    return (
        t, state.lat, state.lon, state.alt, *(state.position or _UNKNOWN), *(state.velocity or _UNKNOWN),
        *(state.attitude or (None, *_UNKNOWN)), *(state.sigma_position or _UNKNOWN), *(state.sigma_velocity or _UNKNOWN),
        *(state.sigma_attitude or _UNKNOWN), +valid.attitude, +valid.heading, +valid.velocity, +valid.position,
        +valid.global_, state.resets, +valid.height, +(state.heading_source == "motion"), protection.horizontal,
        protection.vertical, protection.heading, state.utc, mode_number(state.mode), *(state.angular_rate or _UNKNOWN),
        *(state.acceleration or _UNKNOWN), *(odometry.position + odometry.attitude if odometry else (None,) * 7),
        state.ellipsoid_height,
    )  # fmt: skip


@lru_cache(maxsize=256)
def mode_number(mode: str) -> int:
    """The sum of the bits of its words. Any other word is the name of a source."""
    return sum(
        {MODE_BITS.get(word, SOURCE_BIT) for word in re.split("[+]" if "+" in mode or mode.islower() else "-", mode)}
    )


def row(t: float, state: State) -> bytes:
    """JSON's numbers are the shortest that read back to the same bits, and far quicker to make than Python's."""
    return _encode(cells(t, state))[1:-1].replace(b"null", b"") + b"\n"


def run(source: Source, take: Callable[[float, State], object], smooth: bool = False) -> FilterLoop:
    """`take` gets each IMU sample's stored time, and its state."""
    if smooth:
        from fusiond import smoothing

        return smoothing.run(source, take)

    def publish(message: State | Event) -> None:
        if isinstance(message, State):
            take(source.t, message)

    loop = source.loop(publish)
    for item in source.items("replaying"):
        loop.push(item)
    if not loop.intake.tallies["imu"].received:
        raise InputError(f"{source.path} holds no IMU samples")
    return loop


def replay(source: Source, out: Path, smooth: bool = False) -> FilterLoop:
    with write_whole(out, source.files) as stream:
        stream.write(COLUMNS.encode() + b"\n")
        return run(source, lambda t, state: stream.write(row(t, state)), smooth)


def as_array(source: Source, smooth: bool = False) -> tuple[np.ndarray, FilterLoop]:
    """The rows as a structured array, in which NaN is unknown."""
    values = bytearray()
    loop = run(source, lambda t, state: values.extend(np.array(cells(t, state), dtype=float).data), smooth)
    return np.frombuffer(values, [(name, float) for name in COLUMNS.split(",")]), loop


def account(loop: FilterLoop) -> Iterator[str]:
    """For each sensor, what became of its samples."""
    statuses = loop.estimator.statuses
    for name, tally in loop.intake.tallies.items():
        if tally.received:
            parts = [f"{name}: {tally.received} samples"]
            if not getattr(loop.config.section(name), "enabled", True):
                parts.append("switched off in the configuration")
            elif status := statuses.get(name):
                since = " since the last restart" if loop.restarts else ""
                why = f" (the last: {status.refusal})" if status.refusal else ""
                parts.append(f"after thinning, {status.fused} fused and {status.refused} refused{since}{why}")
            yield "; ".join(parts + [f"{count} dropped: {reason}" for reason, count in tally.drops.items()])


def troubles(loop: FilterLoop) -> Iterator[str]:
    """What a caller who sees only the rows would miss. Every run loses a few samples at its start."""
    for name, tally in loop.intake.tallies.items():
        for reason, count in tally.drops.items():
            if reason != TOO_EARLY or count == tally.received:
                yield f"{name}: {count} of {tally.received} samples were dropped: {reason}"
    yield from loop.warnings()
