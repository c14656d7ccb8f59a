"""The true motion of a scenario, and what a perfect IMU would feel on it.

The readings come from differences of the true attitude and velocity, and owe nothing to the filter's mechanisation.
"""

from dataclasses import dataclass

import numpy as np

from fusiond.filter import earth
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.sim.scenario import Scenario

EASING_S = 2.0  # a change of motion takes at least this long,
EASING_ACCELERATION = 2.0  # and a change of speed keeps to this mean, in m/s^2
ROTOR_DRAG = 0.25  # 1/s
SWAY = {"rover": 0.004, "uav": 0.0, "handheld": 0.15}  # rad of roll and pitch while moving
SWAY_RATES = (4.1, 5.3)  # rad/s, with no common period


@dataclass(frozen=True)
class Motion:
    t: Array
    place: Array  # lat, lon, alt
    position: Array  # the integral of velocity: good for local geometry only
    velocity: Array
    attitude: Array
    rate: Array  # body axes, against inertial space; the mean since the previous row, as is the force
    force: Array
    moving: Array  # 0 to 1


def _integral(values: Array, dt: float) -> Array:
    total: Array = (np.cumsum(values, axis=0) - (values + values[0]) / 2) * dt
    return total


def _profiles(scenario: Scenario, t: Array) -> Array:
    """Speed, turn rate, climb and sideways speed. A vehicle starts already doing its first leg."""
    path = scenario.path * scenario.repeat
    targets = np.array([(leg.speed, leg.turn_rate, leg.climb, leg.sideways) for leg in path])
    profiles, start = np.empty((len(t), 4)), 0.0
    for leg, before, target in zip(path, np.r_[targets[:1], targets[:-1]], targets, strict=True):
        rows = slice(np.searchsorted(t, start), np.searchsorted(t, start + leg.seconds + 1))
        easing = min(max(EASING_S, abs(target[0] - before[0]) / EASING_ACCELERATION), leg.seconds)
        share = np.clip((t[rows] - start) / easing, 0, 1)
        profiles[rows] = before + np.outer(share - np.sin(2 * np.pi * share) / (2 * np.pi), target - before)
        start += leg.seconds
    return profiles


def _places(origin: tuple[float, float, float], velocity: Array, dt: float) -> Array:
    alt = origin[2] - _integral(velocity[:, 2], dt)
    lat = np.full(len(alt), origin[0])
    for _ in range(3):  # the radii depend on the latitude that they give
        w = 1 - earth.ECCENTRICITY_SQUARED * np.sin(np.radians(lat)) ** 2
        normal = earth.EQUATORIAL_RADIUS_M / np.sqrt(w)
        lat = origin[0] + np.degrees(
            _integral(velocity[:, 0] / (normal * (1 - earth.ECCENTRICITY_SQUARED) / w + alt), dt)
        )
    lon = origin[1] + np.degrees(_integral(velocity[:, 1] / ((normal + alt) * np.cos(np.radians(lat))), dt))
    return np.column_stack((lat, lon, alt))


def _tilt(scenario: Scenario, t: Array, profiles: Array, moving: Array) -> tuple[Array, Array]:
    speed, turn_rate, climb, sideways = profiles.T
    if scenario.platform == "uav":  # a multirotor leans its thrust into the acceleration and the drag
        forward = np.gradient(speed, t) - turn_rate * sideways + ROTOR_DRAG * speed
        right = np.gradient(sideways, t) + turn_rate * speed + ROTOR_DRAG * sideways
        up = earth.STANDARD_GRAVITY + np.gradient(climb, t) + ROTOR_DRAG * climb
        return np.arctan2(right, np.hypot(forward, up)), -np.arctan2(forward, up)
    roll, pitch = (SWAY[scenario.platform] * moving * np.sin(rate * t) for rate in SWAY_RATES)
    return roll, pitch + (np.arctan(climb * speed / (speed**2 + 0.01)) if scenario.platform == "rover" else 0)


def simulate(scenario: Scenario) -> Motion:
    dt = 1 / scenario.imu.rate
    t: Array = np.arange(round(scenario.duration / dt) + 1, dtype=np.float64) * dt
    profiles = _profiles(scenario, t)
    speed, turn_rate, climb, sideways = profiles.T
    yaw = scenario.heading + _integral(turn_rate, dt)
    velocity = np.column_stack(
        (speed * np.cos(yaw) - sideways * np.sin(yaw), speed * np.sin(yaw) + sideways * np.cos(yaw), -climb)
    )
    moving = np.tanh(2 * np.linalg.norm(velocity, axis=1))
    attitude = attitudes.from_euler(*_tilt(scenario, t, profiles, moving), yaw)
    place = _places(scenario.origin, velocity, dt)

    lat = np.radians(place[:, 0])
    spin = earth.ROTATION_RAD_S * np.column_stack((np.cos(lat), 0 * lat, -np.sin(lat)))
    transport = (
        np.column_stack((velocity[:, 1], -velocity[:, 0], -velocity[:, 1] * np.tan(lat))) / earth.EQUATORIAL_RADIUS_M
    )
    every = slice(None, None, max(round(1 / dt), 1))
    gravity = np.interp(t, t[every], [earth.gravity(row[0], row[2]) for row in place[every]])
    before = np.maximum(np.arange(len(t)), 1) - 1  # the first row repeats the second
    turn = attitudes.to_rotvec(attitudes.multiply(attitudes.inverse(attitude[before]), attitude[before + 1]))
    to_body = attitudes.inverse(attitudes.multiply(attitude[before], attitudes.from_rotvec(turn / 2)))
    force = (velocity[before + 1] - velocity[before]) / dt + np.cross(2 * spin + transport, velocity)
    force[:, 2] -= gravity
    rate = turn / dt + attitudes.rotate(to_body, spin + transport)
    return Motion(t, place, _integral(velocity, dt), velocity, attitude, rate, attitudes.rotate(to_body, force), moving)
