"""The smoothed track: nearer the truth, with no steps, and honest."""

import numpy as np
import pytest

import fusiond
from drives import fault, scenario, streets
from fusiond_tools import attitudes
from fusiond_tools.dataset import columns, metres_between
from fusiond_tools.sim import sensors
from fusiond_tools.sim.facts import settings_for
from fusiond_tools.trace import ELLIPSE_99, rms

RTK = {"kind": "f9p", "sigma": 0.015, "noise": 0.005, "rate": 5}


class Run:
    def __init__(self, aids, smooth=True, edit=None, settings=None, **keys):
        made = scenario(aids, **keys)
        dataset = sensors.generate(made)
        if edit:
            edit(dataset)
        tables = {
            name: dict(zip(columns(dataset.kinds.get(name, name)), rows[~dataset.lost[name]].T, strict=False))
            for name, rows in dataset.tables.items()
        }
        rows = self.rows = fusiond.estimate(tables, settings_for(made) | (settings or {}), smooth)
        self.t, truth = rows["t"], dataset.tables["truth"]
        assert self.t.tolist() == tables["imu"]["t"].tolist()
        self.errors = metres_between(self.of("lat lon alt"), attitudes.interpolate(self.t, truth[:, 0], truth[:, 1:4]))
        self.error = np.hypot(*self.errors[:, :2].T)
        true = attitudes.interpolate_attitude(self.t, truth[:, 0], truth[:, 4:])
        self.turn = np.degrees(attitudes.angle_between(self.of("qw qx qy qz"), true))

    def of(self, names):
        return np.column_stack([self.rows[name] for name in names.split()])

    def largest_step(self):
        velocity = self.of("vn ve vd")
        steps = (
            np.diff(self.of("north east down"), axis=0) - (velocity[1:] + velocity[:-1]) / 2 * np.diff(self.t)[:, None]
        )
        return np.nanmax(np.linalg.norm(steps, axis=1))

    def honest(self):
        valid = self.rows["valid_global"] == 1
        inside = np.sum((self.errors[:, :2] / self.of("sigma_north sigma_east")) ** 2, axis=1) < ELLIPSE_99
        return inside[valid].mean() > 0.9 and (self.error < self.rows["protection_horizontal"])[valid].all()


def test_an_outage_is_bridged_from_both_ends_with_no_step():
    keys = {"platform": "handheld", "gnss": RTK, "path": streets(60), "faults": [fault("gnss", "outage", 30, 45)]}
    smoothed, causal = Run("gnss", **keys), Run("gnss", False, **keys)
    assert smoothed.error.max() < np.nanmax(causal.error[causal.t > 30]) / 4
    assert smoothed.largest_step() < 0.005 < 1 < causal.largest_step()
    assert smoothed.honest()
    assert smoothed.rows["sigma_north"].argmax() == pytest.approx(37.5 * 50, abs=100)
    assert not smoothed.rows["resets"].any()


def test_a_turned_imu_a_miswired_wheel_and_the_heading_are_right_from_the_first_sample():
    imu = {"rotation": {"yaw": 90}, "gyro_bias": [0.02, -0.03, 0.04]}
    run = Run("gnss wheel", heading=2.6, imu=imu, wheel={"scale": 3.6}, gnss=RTK, path=streets(60, rest=6))
    assert run.rows["valid_heading"].all() and run.rows["valid_global"].all()
    assert run.turn.max() < 1.5
    assert run.error.max() < 0.15
    assert abs(run.of("rate_x rate_y rate_z")[:200].mean(axis=0)).max() < 0.001


def test_the_way_before_the_first_fix_is_placed_on_the_globe():
    run = Run("gnss wheel", heading=2.0, gnss=RTK, path=streets(60), faults=[fault("gnss", "outage", 0, 15)])
    assert run.error.max() < 3
    assert run.honest()


def test_fixes_that_are_dragged_away_are_left_out_from_their_start():
    keys = {"path": streets(60), "gnss": RTK, "faults": [fault("gnss", "drift", 30, 42, [1.0, 1.0, 0])]}
    run = Run("gnss wheel vslam", **keys)
    assert run.error.max() < 0.3
    assert run.largest_step() < 0.01


def test_gaps_new_maps_and_a_second_flight_each_cost_only_their_own_time():
    faults = [
        fault("imu", "outage", 20, 21.5),
        fault("vslam", "new_map", 14, 15, 3),
        fault("imu", "value", 25, 25.1, 1e6),
    ]
    faults += [fault(name, "outage", 33, 41) for name in ("imu", "gnss", "vslam", "baro", "mag")]
    run = Run("gnss vslam baro mag", platform="uav", gnss=RTK, path=streets(60), faults=faults)
    sound = run.rows["mode"] > 0
    assert (run.rows["valid_global"] == 1).mean() > 0.98
    assert np.nanmax(run.error) < 0.5 and rms(run.turn[sound]) < 1.5
    assert run.rows["resets"][run.t < 33].max() == 0 < run.rows["resets"][-1]
    assert np.isnan(run.rows["north"][(run.t > 25) & (run.t < 25.09)]).all()


def test_a_named_source_counts_too():
    beacons = {
        "kind": "range",
        "rate": 2,
        "beacons": [[-20, -20, -8], [-20, 90, 0], [110, 90, -9], [110, -20, 0], [40, 30, -20]],
    }
    keys = {"path": streets(30), "sources": {"beacons": beacons}}
    smoothed, causal = Run("", **keys), Run("", False, **keys)
    assert rms(smoothed.error) < 0.7 * rms(causal.error)
    assert smoothed.honest()


def test_an_imu_alone_gives_an_attitude_and_claims_no_more():
    run = Run("", heading=0.0, path=[{"seconds": 4}])
    assert run.rows["valid_attitude"].all() and not run.rows["valid_position"].any()
    assert run.turn.max() < 1


def test_only_the_default_estimator_is_smoothed():
    with pytest.raises(fusiond.InputError, match="models of robust"):
        Run("", settings={"estimator": "mjls"}, path=[{"seconds": 2}])


def test_a_fault_that_lasts_for_half_a_minute_is_out_from_its_start_and_so_are_false_first_fixes():
    faults = [fault("gnss", "offset", 0, 3, [60, 40, 0]), fault("gnss", "offset", 30, 60, [20, 0, 0])]
    run = Run("gnss wheel", path=streets(90), faults=faults)
    assert run.error.max() < 4
    assert (run.error < run.rows["protection_horizontal"])[(run.rows["valid_global"] == 1)].all()
