"""Simulated drives for the filter's tests, run without ports."""

import numpy as np

from fusiond import config
from fusiond.loop import FilterLoop
from fusiond_tools.attitudes import interpolate_attitude, inverse, rotate
from fusiond_tools.sim import load_scenario, sensors
from fusiond_tools.sim.facts import settings_for
from fusiond_tools.trace import Trace

OFF = {"enabled": False}
AIDS = ("mag", "baro", "gnss", "vslam", "wheel")
STREETS = [
    {"seconds": 8, "speed": 8},
    {"seconds": 7, "speed": 4, "turn_rate": 0.3},
    {"seconds": 8, "speed": 9},
    {"seconds": 7, "speed": 5, "turn_rate": -0.2},
]


def streets(seconds, rest=3):
    return [{"seconds": rest}] * bool(rest) + STREETS * round(seconds / 30)


def fault(sensor, kind, start, end=float("inf"), size=0.0):
    return {"sensor": sensor, "kind": kind, "start": start, "end": end, "size": size}


def scenario(aids, **keys):
    """With only the named aids, and a 50 Hz IMU to keep the tests quick."""
    keys["imu"] = {"rate": 50} | keys.get("imu", {})
    return load_scenario({name: OFF for name in AIDS if name not in aids.split()} | keys)


class Drive(Trace):
    """A trace with its errors. Angles are in degrees here."""

    def __init__(self, aids, settings=None, edit=None, **keys):
        self.scenario = scenario(aids, **keys)
        self.dataset = sensors.generate(self.scenario)
        if edit:
            edit(self.dataset)
        merged = settings_for(self.scenario)
        for key, value in (settings or {}).items():
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
        super().__init__(self.dataset.samples(), lambda publish: FilterLoop(config.parse(merged), publish))
        self.truth = self.dataset.tables["truth"]
        self.error = self.horizontal_error(self.truth)
        self.turn = np.degrees(self.attitude_error(self.truth))

    def worst(self, start, end=np.inf):
        return self.error[self.between(start, end)].max()

    def worst_heading(self, start, end=np.inf):
        return np.abs(self.turn[self.between(start, end), 2]).max()

    def worst_tilt(self, start, end=np.inf):
        """Between the true vertical and the estimated one, whatever the heading."""
        rows = self.between(start, end)
        true = interpolate_attitude(self.t[rows], self.truth[:, 0], self.truth[:, 4:])
        ours, theirs = (rotate(inverse(q), (0, 0, 1)) for q in (self.attitude[rows], true))
        return np.degrees(np.linalg.norm(ours - theirs, axis=1)).max()

    def largest_step(self, start, end=np.inf):
        """The most that the position moved between two states, beyond what the velocity explains."""
        rows = self.between(start, end)
        steps = np.diff(self.position[rows], axis=0) - self.velocity[rows][1:] * np.diff(self.t[rows])[:, None]
        return np.linalg.norm(steps[:, :2], axis=1).max()

    def at(self, t):
        return next(health for health in self.health if health.t >= t)

    def reset_times(self, quantity):
        return [event.t for event in self.resets if event.quantity == quantity]
