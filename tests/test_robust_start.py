"""The default estimator starts anywhere."""

import numpy as np
import pytest

from drives import STREETS, Drive, fault, streets
from fusiond.filter.rotation import from_euler, rotate
from fusiond_tools.attitudes import angle_between, multiply
from fusiond_tools.trace import rms

FLIGHT = [
    {"seconds": 3},
    *[
        {"seconds": 5, "speed": 4, "climb": 0.5},
        {"seconds": 5, "sideways": 3, "turn_rate": 0.3},
        {"seconds": 5, "speed": -3, "climb": -0.5},
    ]
    * 4,
]
WEAVE = [
    {"seconds": 2},
    *[{"seconds": 2, "speed": 1.5, "climb": 0.4}, {"seconds": 2, "sideways": 1, "turn_rate": 0.3, "climb": -0.4}] * 12,
]


def test_at_rest_the_attitude_turns_the_accelerometer_onto_the_vertical():
    mounting = from_euler(*np.radians((10, 20, 30)).tolist())
    still = Drive(
        "mag gnss", {"imu": {"rotation": [1, 0, 0, 0]}}, heading=0, imu={"rotation": mounting}, path=[{"seconds": 10}]
    )
    accel = still.dataset.tables["imu"][:, 4:].mean(axis=0)
    assert rotate(still.attitude[-1], accel) == pytest.approx((0, 0, -9.8), abs=0.12)
    assert abs(still.attitude[-1].dot(mounting)) > np.cos(np.radians(3) / 2)


@pytest.mark.parametrize("heading", [0.0, 2.0, -2.7])
@pytest.mark.parametrize("velocity", [True, False])
def test_a_moving_rover_finds_its_heading_without_a_magnetometer(heading, velocity):
    drive = Drive(
        "gnss", heading=heading, gnss={"velocity": velocity, "rate": 10 if velocity else 1}, path=streets(60, rest=0)
    )
    assert drive.worst_heading(35) < 3
    assert drive.valid[drive.between(35), 1].all()


@pytest.mark.parametrize("aids", ["gnss", "gnss wheel"])
def test_a_rover_that_sets_off_in_reverse_is_not_turned_round(aids):
    drive = Drive(
        aids,
        path=[{"seconds": 3}, {"seconds": 8, "speed": -2}, {"seconds": 8, "speed": -1, "turn_rate": 0.2}, *STREETS],
    )
    assert not drive.valid[drive.between(0, 3), 1].any()
    assert np.abs(drive.turn[drive.valid[:, 1], 2]).max() < 25
    assert drive.worst_heading(30) < 2


def test_a_crawling_rover_finds_its_heading():
    drive = Drive("gnss wheel", heading=2.5, path=[{"seconds": 3}, {"seconds": 60, "speed": 0.3, "turn_rate": 0.02}])
    assert drive.worst_heading(45) < 8
    assert drive.worst(10) < 6


def test_a_vehicle_that_moves_sideways_needs_only_the_switch():
    crab = [{"seconds": 3}, *[{"seconds": 6, "sideways": 2}, {"seconds": 6, "speed": 2, "sideways": -2}] * 4]
    drive = Drive("gnss", {"nonholonomic": False}, path=crab)
    assert drive.worst_heading(30) < 6


@pytest.mark.parametrize("platform", ["rover", "uav"])
@pytest.mark.parametrize("rest", [0, 1])
def test_it_starts_with_a_bad_imu_and_an_uncalibrated_magnetometer(platform, rest):
    imu = {"gyro_bias": [0.05, -0.05, 0.05], "accel_scale": [0.05] * 3, "gyro_scale": [0.01, -0.01, 0.015]}
    path = streets(60, rest=3 * rest) if platform == "rover" else FLIGHT[1 - rest :]
    drive = Drive(
        "gnss mag baro", platform=platform, heading=-2.0, imu=imu, mag={"hard_iron": [0.3, -0.2, 0.25]}, path=path
    )
    assert drive.worst_heading(40) < 5
    assert drive.worst(20) < 6
    assert drive.health[-1].biases["mag"][:2] == pytest.approx([0.3, -0.2], abs=0.03)


@pytest.mark.parametrize("angles", [(180, 0, 0), (0, 90, 0), (100, -40, 170)])
def test_it_starts_at_any_attitude(angles):
    """The body is the sensor here: the mounting is withheld from the filter."""
    mounting = from_euler(*np.radians(angles).tolist())
    drive = Drive(
        "gnss", {"imu": {"rotation": [1, 0, 0, 0]}}, platform="handheld", imu={"rotation": mounting}, path=FLIGHT
    )
    assert drive.worst(20) < 6
    assert np.degrees(angle_between(drive.attitude[-1], multiply(drive.truth[-1, 4:], mounting))) < 4


def test_mounting_rotation_and_lever_arms_apply():
    far = {
        "imu": {"rotation": from_euler(np.pi, 0, 1.0)},
        "wheel": {"lever_arm": [-1.5, 0.6, 0.4]},
        "vslam": {"lever_arm": [2, 0, -1]},
    }
    drive = Drive(
        "gnss wheel vslam mag",
        **far,
        gnss={"lever_arm": [-2, 1, -1.5], "sigma": 0.03, "noise": 0.01, "kind": "ublox9"},
        path=streets(60),
    )
    assert drive.worst(30) < 0.3
    assert drive.worst_heading(30) < 1


@pytest.mark.parametrize("latency", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("velocity", [True, False])
def test_gnss_latency_is_learned(latency, velocity):
    drive = Drive("gnss", gnss={"latency": latency, "velocity": velocity, "rate": 5}, path=streets(120))
    assert drive.health[-1].latencies["gnss"] == pytest.approx(latency, abs=0.08)
    assert rms(drive.error[drive.between(80)]) < 4


@pytest.mark.parametrize("scale", [0.1, 30])
@pytest.mark.parametrize("yardstick", ["gnss", "wheel", "imu"])
def test_vision_finds_its_scale_unaided(scale, yardstick):
    keys = {"platform": "uav", "path": WEAVE} if yardstick == "imu" else {"path": streets(30)}
    drive = Drive(f"vslam {yardstick}", vslam={"scale": scale, "scale_drift": 0}, **keys)
    assert drive.health[-1].scales["vslam"][0] == pytest.approx(scale, rel=0.05)
    assert "vslam" in drive.health[-1].mode


def test_a_metric_source_needs_no_manoeuvre():
    cruise = {"platform": "uav", "vslam": {"scale": 1, "scale_drift": 0}, "path": [{"seconds": 20, "speed": 2}]}
    assert not Drive("vslam", **cruise).valid[-1, 3]
    told = Drive("vslam", {"vslam": {"metric": True}}, **cruise)
    assert np.linalg.norm(told.velocity[-1]) == pytest.approx(2, abs=0.1)


def test_it_navigates_indoors_and_ties_to_the_globe_at_the_first_fix():
    drive = Drive("vslam wheel gnss", heading=2.4, path=streets(60), faults=[fault("gnss", "outage", 0, 30)])
    indoors = drive.between(5, 30)
    assert drive.valid[indoors, 3].all()
    assert not drive.valid[indoors, 4].any()
    assert np.isnan(drive.place[indoors]).all()
    assert drive.largest_step(29, 40) < 2.5  # the first fixes correct what it drifted indoors
    assert drive.reset_times("heading")[0] > 30
    assert drive.worst(40) < 5
    assert drive.worst_heading(40) < 2


def test_with_only_a_magnetometer_it_is_an_attitude_filter():
    drive = Drive("mag", platform="handheld", origin=[45.0, 0.0, 0.0], path=WEAVE)
    assert drive.worst_tilt(10) < 2
    assert drive.worst_heading(10) < 5  # with the declination, which it cannot know
    assert drive.valid[-1].tolist() == [True, True, False, False, False, False]
    assert np.isnan(drive.position).all()


@pytest.mark.parametrize("seed", range(8))
def test_a_wheel_that_starts_before_the_first_fix_does_not_turn_a_cruise_round(seed):
    drive = Drive(
        "gnss wheel",
        seed=seed,
        heading=0.5 + seed,
        path=[{"seconds": 8, "speed": 17}],
        faults=[fault("gnss", "outage", 0, 0.3)],
    )
    assert drive.worst_heading(4) < 20


CLIMB = [{"seconds": 5}, {"seconds": 15, "climb": 2}, {"seconds": 10, "speed": 4}, {"seconds": 15, "climb": -1}]


def test_a_barometer_alone_gives_the_height_and_the_rate_of_climb_and_nothing_more():
    drive = Drive("baro", platform="uav", path=CLIMB)
    rows, risen = drive.between(3), np.interp(drive.t, drive.truth[:, 0], drive.truth[:, 3]) - drive.truth[0, 3]
    assert drive.valid[rows, 5].all()
    assert not drive.valid[:, 2:5].any()
    assert (np.abs(drive.position[:, 2] + risen) < np.minimum(drive.protection[:, 1], 2))[rows].all()
    assert drive.velocity[drive.between(12, 20), 2] == pytest.approx(-2, abs=0.3)


def test_the_barometers_height_goes_on_into_the_first_fix_and_ends_with_the_barometer():
    late = Drive("baro gnss", platform="uav", path=CLIMB, faults=[fault("gnss", "outage", 0, 22)])
    assert late.position[late.between(21, 30), 2] == pytest.approx(-30, abs=4)
    dead = Drive("baro", platform="uav", path=CLIMB, faults=[fault("baro", "outage", 15)])
    assert not dead.valid[dead.between(21), 5].any()


def test_what_one_gyro_axis_feels_of_another_is_learned():
    def skew(dataset):
        imu = dataset.tables["imu"]
        imu[:, 1] += 0.015 * imu[:, 3]

    turns = [{"seconds": 3, "speed": 2, "turn_rate": rate} for rate in (1.5, -1.5, 0)]
    drive = Drive("gnss mag", platform="uav", path=[{"seconds": 3}, *turns * 12], edit=skew)
    learned, sigma = drive.loop.estimator.value("gyro_skew")[1], drive.loop.estimator.sigma("gyro_skew")
    assert learned < -0.015 / 3
    assert learned == pytest.approx(-0.015, abs=2 * sigma)


def test_a_latency_that_no_receiver_has_is_never_believed():
    drive = Drive("gnss", gnss={"latency": 2.5}, path=streets(60))
    assert drive.health[-1].latencies["gnss"] < 1.6
