"""What each sensor reports along a scenario's motion, as tables."""

import os
import resource

import numpy as np
from msgspec.structs import replace
from numpy.random import Generator

from fusiond.errors import InputError
from fusiond.filter import earth
from fusiond.filter.rotation import Array, normalised
from fusiond.storage.header import COLUMNS
from fusiond_tools import attitudes
from fusiond_tools.attitudes import interpolate, interpolate_attitude
from fusiond_tools.dataset import Dataset, displaced
from fusiond_tools.sim import faults, sources
from fusiond_tools.sim.motion import Motion, simulate
from fusiond_tools.sim.scenario import LINK_FAULTS, ZERO, Scenario, Source, Vslam

GYRO_VIBRATION_M = 30.0  # m/s^2 of vibration for each rad/s
WEATHER_M = 25.0  # how far pressure altitude is from the true one
HDOP_METRES, SATELLITES = 1.5, 9
BYTES_A_SAMPLE = 900  # of the IMU, at the peak
FIELD_PERIOD_S = 300.0


def _times(motion: Motion, rate: float) -> Array:
    return np.arange(0, motion.t[-1], 1 / rate)


def _imu(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    imu = scenario.imu
    to_sensor, shape = attitudes.inverse(normalised(imu.rotation)), motion.rate.shape
    shaking = imu.vibration * motion.moving[:, None]
    gyro = attitudes.rotate(to_sensor, motion.rate) * np.add(1, imu.gyro_scale) + imu.gyro_bias
    accel = attitudes.rotate(to_sensor, motion.force) * np.add(1, imu.accel_scale) + imu.accel_bias
    gyro += rng.normal(size=shape) * np.hypot(imu.gyro_noise, shaking / GYRO_VIBRATION_M)
    accel += rng.normal(size=shape) * np.hypot(imu.accel_noise, shaking)
    gyro += np.cumsum(rng.normal(0, imu.gyro_bias_walk / np.sqrt(imu.rate), shape), axis=0)
    hum = imu.tone * np.sin(2 * np.pi * imu.tone_frequency * motion.t[:, None] + rng.uniform(0, 2 * np.pi, 6))
    return np.column_stack((motion.t, gyro + hum[:, :3] / GYRO_VIBRATION_M, accel + hum[:, 3:]))


def _mag(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    every = slice(None, None, round(FIELD_PERIOD_S * scenario.imu.rate))
    known = np.array(
        [earth.magnetic_field(lat, (lon + 180) % 360 - 180, scenario.date) for lat, lon, _ in motion.place[every]]
    )
    sensor_to_ned = attitudes.multiply(motion.attitude, normalised(scenario.imu.rotation))
    field = attitudes.rotate(attitudes.inverse(sensor_to_ned), interpolate(motion.t, motion.t[every], known))
    mag = scenario.mag
    return np.column_stack((motion.t, field * mag.soft_iron + mag.hard_iron + rng.normal(0, mag.noise, field.shape)))


def _baro(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    pressure = np.vectorize(earth.pressure_at)(motion.place[:, 2] + WEATHER_M)
    return np.column_stack((motion.t, pressure + rng.normal(0, scenario.baro.noise, len(pressure))))


def _gnss(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    gnss = scenario.gnss
    t = _times(motion, gnss.rate)
    kept = np.exp(-1 / (gnss.rate * gnss.correlation_time))
    slow = rng.normal(size=(len(t), 3))
    for row in range(1, len(t)):
        slow[row] = kept * slow[row - 1] + np.sqrt(1 - kept**2) * slow[row]
    attitude = interpolate_attitude(t, motion.t, motion.attitude)
    offset = attitudes.rotate(attitude, gnss.lever_arm) + (
        gnss.sigma * slow + rng.normal(0, gnss.noise, slow.shape)
    ) * (1, 1, 2)
    place = displaced(interpolate(t, motion.t, motion.place), offset)
    swing = attitudes.rotate(attitude, np.cross(interpolate(t, motion.t, motion.rate), gnss.lever_arm))
    velocity = interpolate(t, motion.t, motion.velocity) + swing + rng.normal(0, gnss.velocity_noise, slow.shape)
    quality = np.tile((np.nan, np.nan, max(gnss.sigma / HDOP_METRES, 0.5), SATELLITES, np.nan), (len(t), 1))
    if gnss.kind == "mtk":
        velocity[:, 2] = np.nan
    else:
        quality[:, :2] = np.hypot(gnss.sigma, gnss.noise) * np.array((1, 2))
    return np.column_stack((t + gnss.latency, place, velocity if gnss.velocity else velocity * np.nan, quality))


def _heading(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    gnss = scenario.gnss
    t = _times(motion, gnss.rate)
    north, east, _ = attitudes.rotate(interpolate_attitude(t, motion.t, motion.attitude), gnss.baseline or ZERO).T
    heading = np.arctan2(east, north) + rng.normal(0, gnss.heading_noise, len(t))
    return np.column_stack(
        (t + gnss.latency, (heading + np.pi) % (2 * np.pi) - np.pi, np.full(len(t), gnss.heading_noise))
    )


def _vslam(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    vslam = scenario.vslam
    t = _times(motion, vslam.rate)
    attitude = interpolate_attitude(t, motion.t, motion.attitude)
    camera = interpolate(t, motion.t, motion.position) + attitudes.rotate(attitude, vslam.lever_arm)
    camera_to_ned = attitudes.multiply(attitude, normalised(vslam.rotation))
    steps = np.diff(camera, axis=0, prepend=camera[:1])
    drift = np.cumsum(rng.normal(size=(len(t), 4)) * np.sqrt(np.linalg.norm(steps, axis=1, keepdims=True)), axis=0)
    ned_to_map = attitudes.multiply(
        attitudes.inverse(camera_to_ned[0]), attitudes.from_rotvec(drift[:, :3] * vslam.rotation_drift)
    )
    scale = vslam.scale * np.exp(vslam.scale_drift * drift[:, 3:])
    position = (
        np.cumsum(attitudes.rotate(ned_to_map, steps) / scale, axis=0) + rng.normal(0, vslam.noise, steps.shape) / scale
    )
    position[0] = 0.0  # the first pose is the map's origin by definition
    jitter = attitudes.from_rotvec(rng.normal(0, vslam.attitude_noise, steps.shape))
    return np.column_stack(
        (t, position, attitudes.multiply(ned_to_map, attitudes.multiply(camera_to_ned, jitter)), 0 * t)
    )


def _camera(scenario: Scenario, source: Source, motion: Motion, rng: Generator) -> Array:
    camera = Vslam(
        True, source.rate, 0.0, source.lever_arm, source.rotation or Vslam().rotation, source.scale, noise=source.noise
    )
    return _vslam(replace(scenario, vslam=camera), motion, rng)


def _wheel(scenario: Scenario, motion: Motion, rng: Generator) -> Array:
    wheel = scenario.wheel
    t = _times(motion, wheel.rate)
    in_body = attitudes.rotate(attitudes.inverse(motion.attitude), motion.velocity) + np.cross(
        motion.rate, wheel.lever_arm
    )
    speed = np.interp(t, motion.t, in_body[:, 0])
    return np.column_stack(
        (t, np.where(np.abs(speed) < 0.01, 0, wheel.scale * speed + rng.normal(0, wheel.noise, len(t))))
    )


def _check_memory(scenario: Scenario) -> None:
    """The whole run is made at once. Better to say so now than to be ended by the kernel after minutes."""
    room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    room, a_second = min(room, limit) if limit > 0 else room, BYTES_A_SAMPLE * scenario.imu.rate
    if (needed := scenario.duration * a_second) > room:
        raise InputError(
            f"{scenario.duration:g} s at {scenario.imu.rate:g} Hz need about {needed / 1e9:.1f} GB of memory, and there are "
            f"{room / 1e9:.1f}; shorten the path to {room / a_second / 2:.0f} s, or lower imu.rate"
        )


def generate(scenario: Scenario, motion: Motion | None = None) -> Dataset:
    _check_memory(scenario)
    motion = motion or simulate(scenario)
    truth = np.column_stack((motion.t, motion.place, motion.attitude))
    truth[:, 2] = (truth[:, 2] + 180) % 360 - 180
    tables = {"truth": truth}
    for index, (name, make) in enumerate(
        {"imu": _imu, "mag": _mag, "baro": _baro, "gnss": _gnss, "vslam": _vslam, "wheel": _wheel}.items()
    ):
        if getattr(getattr(scenario, name), "enabled", True) and (name != "wheel" or scenario.platform == "rover"):
            # A stream each, so that one sensor's settings leave the others' noise as it was.
            tables[name] = make(scenario, motion, np.random.default_rng((scenario.seed, index)))
    if scenario.gnss.baseline:
        tables["heading"] = _heading(scenario, motion, np.random.default_rng((scenario.seed, len(COLUMNS))))
    for name, source in scenario.sources.items():
        rng = np.random.default_rng((scenario.seed, *name.encode()))
        tables[name] = (
            _camera(scenario, source, motion, rng)
            if source.kind == "pose"
            else sources.table(scenario, source, motion, rng)
        )
        tables[name][:, 0] += source.latency
    dataset = Dataset(tables, {name: source.kind for name, source in scenario.sources.items()})
    for fault in scenario.faults:
        if fault.kind not in LINK_FAULTS:
            faults.apply(dataset, fault)
    return dataset
