"""What a named source of ranges, positions, velocities or airspeeds reports along a scenario's motion."""

import numpy as np
from numpy.random import Generator

from fusiond.filter.earth import metres_per_degree
from fusiond.filter.rotation import NO_ROTATION, Array, normalised
from fusiond_tools import attitudes
from fusiond_tools.attitudes import interpolate, interpolate_attitude
from fusiond_tools.sim.motion import Motion
from fusiond_tools.sim.scenario import Scenario, Source


def table(scenario: Scenario, source: Source, motion: Motion, rng: Generator) -> Array:
    count = max(len(source.beacons), 1)  # which take turns
    t = np.arange(0, motion.t[-1], 1 / (source.rate * count))
    attitude, (lat, _, alt) = interpolate_attitude(t, motion.t, motion.attitude), scenario.origin
    place = (interpolate(t, motion.t, motion.place) - scenario.origin) * (*metres_per_degree(lat, alt), -1)
    place += attitudes.rotate(attitude, source.lever_arm)
    swing = attitudes.rotate(attitude, np.cross(interpolate(t, motion.t, motion.rate), source.lever_arm))
    velocity, noise = interpolate(t, motion.t, motion.velocity) + swing, rng.normal(0, source.noise, place.shape)
    distance = np.zeros(len(t))
    if source.kind == "range":
        beacons = np.resize(source.beacons, place.shape)
        distance = np.linalg.norm(place - beacons, axis=1)
        values = np.column_stack((beacons, distance + np.resize(source.offsets or 0.0, len(t)) + noise[:, 0]))
    elif source.kind == "position":
        distance, values = np.linalg.norm(place, axis=1), place + noise
    elif source.kind == "velocity":
        to_sensor = attitudes.inverse(attitudes.multiply(attitude, normalised(source.rotation or NO_ROTATION)))
        values = source.scale * attitudes.rotate(to_sensor, velocity) + noise
        values[:, [axis not in source.axes for axis in "xyz"]] = np.nan
    else:
        values = source.scale * np.linalg.norm(velocity - (*scenario.wind, 0), axis=1) + noise[:, 0]
    sigma = np.full(len(t), source.noise if source.states_sigma else np.nan)
    rows: Array = np.column_stack((t, values, sigma))[distance < source.reach]
    return rows
