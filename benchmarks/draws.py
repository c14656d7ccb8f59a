"""Draws a vehicle, its sensors, and one or two faults of random sensor, shape, size and time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from fusiond.filter.rotation import Array
from fusiond_tools.dataset import Dataset, displaced, metres_between
from fusiond_tools.sim import Scenario, load_scenario, sensors

SECONDS = 90.0
ONSET_S = (30.0, 55.0)
SHAPES = ("step", "ramp", "scale", "freeze", "delay", "noise")
RAMP_S = 20.0  # a ramp reaches its size in this time, and goes on
VEHICLES = {  # its platform, its fastest speed, and the sensors that it may have beside the IMU and GNSS
    "car": ("rover", 14.0, ("wheel", "mag", "baro", "vslam")),
    "mower": ("rover", 1.2, ("wheel", "mag", "baro", "vslam")),
    "multirotor": ("uav", 7.0, ("mag", "baro", "vslam")),
    "walker": ("handheld", 1.6, ("mag", "baro", "vslam")),
}


class Channel(NamedTuple):
    table: str
    columns: slice
    sizes: tuple[float, float]  # of a step, in the table's unit
    gain: float  # the largest error of scale, as a logarithm
    delay: float  # s, the longest


CHANNELS = {
    "gyro": Channel("imu", slice(1, 4), (0.005, 0.06), 0.1, 0.08),
    "accel": Channel("imu", slice(4, 7), (0.2, 2.0), 0.1, 0.08),
    "fixes": Channel("gnss", slice(1, 3), (5.0, 50.0), 0.3, 0.8),
    "fix height": Channel("gnss", slice(3, 4), (10.0, 80.0), 0.7, 0.8),
    "fix velocity": Channel("gnss", slice(4, 6), (0.3, 3.0), 0.5, 0.8),
    "mag": Channel("mag", slice(1, 4), (0.03, 0.4), 0.5, 0.8),
    "baro": Channel("baro", slice(1, 2), (60.0, 800.0), 0.003, 3.0),
    "wheel": Channel("wheel", slice(1, 2), (0.2, 3.0), 0.7, 0.8),
    "vslam": Channel("vslam", slice(1, 4), (0.3, 10.0), 0.7, 0.8),
    "one beacon": Channel("beacons", slice(4, 5), (0.3, 5.0), 0.3, 0.8),
    "tags": Channel("tags", slice(1, 4), (0.5, 20.0), 0.3, 0.8),
    "flow": Channel("flow", slice(1, 3), (0.2, 3.0), 0.7, 0.8),
    "pitot": Channel("pitot", slice(1, 2), (1.0, 8.0), 0.5, 0.8),
    "rear": Channel("rear", slice(1, 4), (0.3, 10.0), 0.7, 0.8),
}
SOURCE_SHARE = 0.4  # of the draws have a named source


class Fault(NamedTuple):
    sensor: str
    shape: str
    severity: float  # from 0 to 1
    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.sensor} {self.shape} {self.severity:.1f} at {self.start:.0f}-{self.end:.0f} s"


class Draw(NamedTuple):
    vehicle: str
    scenario: Scenario
    faults: list[Fault]
    dataset: Dataset

    def __str__(self) -> str:
        has = [name for name in self.dataset.tables if name not in ("truth", "imu")]
        bare = "" if self.scenario.gnss.velocity else ", no Doppler"
        return f"{self.vehicle} ({' '.join(has)}{bare}): {', '.join(map(str, self.faults))}"


def _path(rng: Generator, platform: str, fastest: float) -> list[dict[str, float]]:
    legs = [{"seconds": rng.uniform(1, 5)}]
    while (left := SECONDS - sum(leg["seconds"] for leg in legs)) > 1e-6:
        speed, turning = fastest * rng.uniform(0.3, 1), len(legs) % 2 == 0
        leg = {"seconds": min(rng.uniform(5, 12), left), "speed": speed}
        leg["turn_rate"] = turning * rng.choice((-1, 1)) * min(rng.uniform(0.1, 0.4), 2.5 / speed)
        legs.append(leg | ({"climb": rng.uniform(-1, 1.5)} if platform == "uav" else {}))
    return [{key: float(value) for key, value in leg.items()} for leg in legs]


def _spoiled(values: Array, t: Array, fault: Fault, rng: Generator) -> Array:
    channel, hit = CHANNELS[fault.sensor], (fault.start <= t) & (t < fault.end)
    way: Array = rng.normal(size=values.shape[1:])
    size = channel.sizes[0] ** (1 - fault.severity) * channel.sizes[1] ** fault.severity * way / np.linalg.norm(way)
    share, first = 0.2 + 0.8 * fault.severity, values[hit][:1]
    pivot = first if fault.sensor in ("fixes", "fix height", "vslam", "tags", "rear") else 0.0
    spoiled: dict[str, Any] = {
        "step": values + size,
        "ramp": values + size * (t[:, None] - fault.start) / RAMP_S,
        "scale": pivot + (values - pivot) * np.exp(np.sign(way.sum()) * share * channel.gain),
        "freeze": np.broadcast_to(first, values.shape),
        "delay": np.column_stack([np.interp(t - share * channel.delay, t, column) for column in values.T]),
        "noise": values + np.linalg.norm(size) * rng.normal(size=values.shape),
    }
    return np.where(hit[:, None], spoiled[fault.shape], values)


def _apply(dataset: Dataset, fault: Fault, rng: Generator) -> None:
    channel = CHANNELS[fault.sensor]
    table = dataset.tables[channel.table]
    t = table[:, 0]
    if fault.sensor != "fixes":
        rows = (table[:, 1:4] == table[0, 1:4]).all(axis=1) if fault.sensor == "one beacon" else slice(None)
        table[rows, channel.columns] = _spoiled(table[rows, channel.columns].copy(), t[rows], fault, rng)
        return
    metres = metres_between(table[:, 1:4], table[0, 1:4])[:, :2]
    moved = _spoiled(metres, t, fault, rng) - metres
    table[:, 1:4] = displaced(table[:, 1:4], np.column_stack((moved, 0 * t)))
    if fault.shape == "ramp" and rng.random() < 0.5:  # with a velocity to match, as from a spoofer
        hit = (fault.start <= t) & (t < fault.end)
        table[hit, 4:6] += moved[hit][-1] / (t[hit][-1] - fault.start)


def _sources(seed: int, fastest: float) -> dict[str, Any]:
    """From a stream of their own, so that they leave the rest of a draw as it is without them."""
    rng = np.random.default_rng((seed, 1))
    around, reach = np.linspace(0, 2 * np.pi, 6, endpoint=False), 15 * fastest
    beacons = np.column_stack((reach * np.cos(around), reach * np.sin(around), -reach * rng.uniform(0, 0.3, 6)))
    offered: dict[str, dict[str, Any]] = {
        "beacons": {
            "kind": "range",
            "rate": 5,
            "beacons": beacons.tolist(),
            "offsets": rng.normal(0.1, 0.1, 6).tolist(),
        },
        "tags": {"kind": "position", "noise": rng.uniform(0.02, 0.3)},
        "flow": {"kind": "velocity", "axes": "xy", "noise": 0.1, "scale": rng.uniform(0.95, 1.05)},
        "rear": {"kind": "pose", "noise": 0.01, "scale": 2.0, "rotation": {"roll": 90, "yaw": -90}},
    } | ({"pitot": {"kind": "airspeed", "noise": 0.5}} if fastest > 5 else {})
    name = str(rng.choice(list(offered)))
    source = offered[name] | {"states_sigma": bool(rng.random() < 0.5), "latency": rng.uniform(0, 0.1)}
    return {name: source} if rng.random() < SOURCE_SHARE else {}


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    vehicle = str(rng.choice(list(VEHICLES)))
    platform, fastest, optional = VEHICLES[vehicle]
    has = [name for name in optional if rng.random() < 0.55]
    doppler = bool(rng.random() < 0.75)
    keys: dict[str, Any] = {name: {"enabled": name in has} for name in ("wheel", "mag", "baro", "vslam")}
    keys["gnss"] = {"kind": str(rng.choice(["mtk", "ublox9"])), "rate": int(rng.choice([5, 10]) if doppler else 1)}
    keys["gnss"]["velocity"] = doppler
    keys["imu"] = {
        "rate": 50,
        "gyro_bias": rng.normal(0, 0.005, 3).tolist(),
        "accel_bias": rng.normal(0, 0.06, 3).tolist(),
        "vibration": rng.uniform(0.1, 0.8 if platform == "uav" else 0.3),
    }
    keys["sources"] = _sources(seed, fastest)
    path = _path(rng, platform, fastest)
    scenario = load_scenario(keys | {"platform": platform, "seed": seed, "heading": rng.uniform(-3, 3), "path": path})
    dataset = sensors.generate(scenario)
    channels = [name for name, each in CHANNELS.items() if each.table in dataset.tables]
    channels = [name for name in channels if doppler or name != "fix velocity"]
    faults = []
    for sensor in rng.choice(channels, 1 + (rng.random() < 0.25), replace=False):
        start, shape = rng.uniform(*ONSET_S), str(rng.choice(SHAPES))
        lasting = shape != "freeze" and rng.random() < 0.5
        faults.append(
            Fault(str(sensor), shape, rng.random(), start, SECONDS if lasting else start + rng.uniform(3, 20))
        )
        _apply(dataset, faults[-1], rng)
    return Draw(vehicle, scenario, faults, dataset)
