"""Sensors fail and lie; the default estimator stays right, and says whom it believes."""

import numpy as np
import pytest

from drives import Drive, fault, streets
from fusiond.filter.models.fixes import sigmas
from fusiond_drivers.samples import GnssFix
from fusiond_tools.sim import motion
from fusiond_tools.trace import rms

ALL = "gnss mag baro vslam wheel"
CIRCUIT = [
    {"seconds": 3},
    *[{"seconds": 8, "speed": 5, "climb": 0.3}, {"seconds": 7, "speed": 3, "turn_rate": 0.4}] * 4,
]


def test_heading_holds_while_a_magnet_passes():
    drive = Drive("gnss mag", path=[{"seconds": 40}], faults=[fault("mag", "offset", 10, 25, [0.1, -0.15, 0.05])])
    assert drive.worst_heading(5) < 4
    assert "disagrees" in drive.at(15).sensors["mag"].reason
    assert drive.at(15).sensors["mag"].fault_probability > 0.9
    assert (drive.at(15).mode, drive.at(30).mode) == ("gnss", "gnss+mag")


def test_a_magnet_that_stays_becomes_hard_iron():
    drive = Drive("gnss mag", path=streets(120), faults=[fault("mag", "offset", 30, size=[0.2, -0.15, 0.0])])
    assert drive.worst_heading(20) < 2
    assert drive.health[-1].biases["mag"][:2] == pytest.approx([0.2, -0.15], abs=0.03)


def test_a_flaky_sensor_has_its_transitions_learned():
    flaky = [fault("mag", "offset", t, t + 0.5, [0.3, 0, 0]) for t in range(10, 90, 2)]
    chains = Drive("gnss mag", path=streets(90), faults=flaky).health[-1].transitions
    assert chains["mag"][0][1] > 10 * chains["gnss"][0][1]


def test_one_fix_moved_fifteen_metres_is_refused():
    drive = Drive("gnss", path=streets(30), faults=[fault("gnss", "offset", 20.05, 20.15, [15, 0, 0])])
    assert drive.largest_step(19, 23) < 0.3


def test_it_rides_out_a_long_multipath_burst():
    drive = Drive("gnss", path=streets(90), faults=[fault("gnss", "offset", 50, 70, [12, -8, 0])])
    assert drive.worst(40) < 5
    assert drive.largest_step(40) < 2


def test_after_an_unseen_drift_true_fixes_win_and_the_reset_is_announced():
    """The wheel lies slowly through the outage, so the filter is far off and sure of itself."""
    lies = [
        fault("gnss", "outage", 40, 140),
        fault("wheel", "drift", 40, 140, 0.012),
        fault("imu", "drift", 40, 140, [0, 0, 1e-5, 0, 0, 0]),
    ]
    drive = Drive("gnss wheel", path=[*streets(30), {"seconds": 130, "speed": 8}], faults=lies)
    assert drive.worst(135, 140) > 40
    assert drive.worst(150) < 6
    step = np.sum([event.step for event in drive.resets if event.quantity == "position" and event.t > 140], axis=0)
    assert np.hypot(*step[:2]) == pytest.approx(drive.worst(135, 146), rel=0.25)


def test_a_false_cluster_after_an_outage_is_never_adopted():
    drive = Drive(
        "gnss",
        path=streets(120),
        faults=[fault("gnss", "outage", 40, 60), fault("gnss", "offset", 60, 80, [700, 0, 0])],
    )
    assert drive.worst(30) < 15
    assert drive.worst(90) < 5


def test_a_false_cluster_that_was_adopted_is_left_without_a_second_outage():
    drive = Drive("gnss", path=streets(150), faults=[fault("gnss", "offset", 30, 120, [700, 0, 0])])
    assert drive.worst(110, 119) > 600
    assert drive.worst(124) < 5
    assert sum(event.quantity == "position" and np.hypot(*event.step[:2]) > 10 for event in drive.resets) == 2


def test_a_large_correction_after_an_outage_is_announced():
    drive = Drive("gnss", platform="handheld", path=CIRCUIT, faults=[fault("gnss", "outage", 15, 45)])
    assert drive.largest_step(44) > 2
    assert next(t for t in drive.reset_times("position") if t > 15.2) == pytest.approx(45.2, abs=0.2)


def test_false_first_fixes_do_not_lock_the_true_ones_out():
    drive = Drive("gnss", path=streets(30), faults=[fault("gnss", "offset", 0, 4, [80, 50, 30])])
    assert drive.worst(12) < 5
    assert abs(drive.position_error(drive.truth)[-1, 2]) < 8


def test_repeated_positions_are_not_counted_twice():
    def repeat(dataset):
        fixes = dataset.tables["gnss"]
        fixes[:, 1:] = fixes[np.arange(len(fixes)) // 5 * 5, 1:]

    drive = Drive("gnss", edit=repeat, path=streets(30, rest=0))
    assert drive.health[-1].sensors["gnss"].fused < 0.25 * drive.health[-1].sensors["gnss"].received
    assert drive.worst(15) < 5


def test_noise_follows_the_fix_type():
    plain, rtk = (sigmas(GnssFix(0, 1, 1, hdop=2.0, quality=quality)) for quality in (1, 4))
    assert plain.horizontal == 3.0
    assert rtk.horizontal < 0.1
    assert sigmas(GnssFix(0, 1, 1, hdop=2.0, vdop=5.0)).vertical == 7.5
    assert sigmas(GnssFix(0, 1, 1, hdop=2.0, sigma_h=0.7, sigma_v=0.9)) == (0.7, 0.9)


def test_poor_fixes_are_refused_with_the_reason():
    def spoil(dataset):
        dataset.tables["gnss"][100:, 9] = 25

    assert Drive("gnss", edit=spoil, path=streets(30)).at(20).sensors["gnss"].reason == "has an HDOP of 25.0"


def test_vertical_velocity_is_used_whenever_a_fix_has_it():
    def withhold(dataset):
        dataset.tables["gnss"][:300, 6] = np.nan

    drive = Drive("gnss", platform="uav", gnss={"kind": "ublox9"}, edit=withhold, imu={"vibration": 1}, path=CIRCUIT)
    assert drive.sigma_velocity[-1, 2] < 0.6 * drive.sigma_velocity[drive.between(29), 2][0]


def test_a_fix_from_before_the_start_is_dropped_and_counted():
    drive = Drive("gnss", {"gnss": {"latency": 0.3}}, gnss={"latency": 0.1}, path=[{"seconds": 5}])
    assert drive.health[-1].sensors["gnss"].drops >= 1
    assert drive.sigma_position[-1].min() > 0.5


@pytest.mark.parametrize("platform", ["rover", "uav"])
def test_in_a_tight_circle_the_heading_error_stays_within_its_sigma(platform):
    drive = Drive("gnss", platform=platform, path=[{"seconds": 3}, {"seconds": 60, "speed": 2, "turn_rate": 0.7}])
    rows = drive.between(5)
    assert np.mean(np.abs(np.radians(drive.turn[rows, 2])) < 3 * drive.sigma_attitude[rows, 2]) > 0.95


@pytest.mark.parametrize("flagged", [True, False])
def test_a_new_map_during_an_outage_causes_no_jump(flagged):
    def unflag(dataset):
        dataset.tables["vslam"][:, 8] *= flagged

    faults = [fault("gnss", "outage", 30), fault("vslam", "new_map", 40, 42, 0.3)]
    drive = Drive("gnss vslam", edit=unflag, vslam={"scale_drift": 0}, path=streets(60), faults=faults)
    assert drive.largest_step(30) < 0.5
    assert drive.worst(30) < 8
    assert drive.health[-1].scales["vslam"][0] == pytest.approx(4 / 0.3, rel=0.1)


def test_tracking_lost_just_after_the_start_is_survived():
    drive = Drive("gnss vslam", path=streets(30), faults=[fault("vslam", "new_map", 5, 9, 2.0)])
    assert drive.largest_step(8) < 0.5
    assert drive.health[-1].scales["vslam"][0] == pytest.approx(2, rel=0.1)


def test_a_loop_closure_causes_no_jump():
    drive = Drive(
        "gnss vslam",
        path=streets(60),
        faults=[fault("gnss", "outage", 30), fault("vslam", "offset", 45, size=[2, 0, -1])],
    )
    assert drive.largest_step(30) < 0.5
    assert drive.worst(30) < 8


def test_a_scale_that_shrinks_by_a_third_is_found_again():
    drive = Drive(
        "gnss vslam", vslam={"scale_drift": 0}, path=streets(60), faults=[fault("vslam", "scale", 30, size=0.7)]
    )
    assert drive.at(45).scales["vslam"][0] == pytest.approx(4 / 0.7, rel=0.07)
    assert drive.worst(20) < 5


def test_wheel_scale_and_mounting_are_learned_and_slip_is_refused():
    crooked = {"rotation": [0.9985, 0, 0.03, 0.045]}
    faults = [fault("gnss", "outage", 60), fault("wheel", "scale", 70, 73, 1.6)]
    drive = Drive(
        "gnss wheel",
        {"imu": {"rotation": [1, 0, 0, 0]}},
        imu=crooked,
        wheel={"scale": 1.06},
        path=streets(90),
        faults=faults,
    )
    assert drive.health[-1].scales["wheel"][0] == pytest.approx(1.06, abs=0.005)
    assert drive.health[-1].biases["mounting"] == pytest.approx([-0.06, -0.09], abs=0.015)
    assert "disagrees" in drive.at(71).sensors["wheel"].reason
    assert drive.worst(60) < 6


def test_a_standstill_stops_all_drift():
    drive = Drive("gnss", path=[*streets(30), {"seconds": 100}], faults=[fault("gnss", "outage", 38)])
    assert np.ptp(drive.position[drive.between(45)], axis=0).max() < 0.3


def test_a_gust_does_not_move_the_height():
    drive = Drive("gnss baro", platform="uav", path=CIRCUIT, faults=[fault("baro", "offset", 30, 33, 150)])
    assert np.ptp(drive.position_error(drive.truth)[drive.between(28, 40), 2]) < 1.5


def test_a_clipping_accelerometer_widens_the_sigma_and_is_survived():
    def clip(dataset):
        imu = dataset.tables["imu"]
        rows = (imu[:, 0] > 30) & (imu[:, 0] < 33)
        imu[rows, 6] = np.maximum(imu[rows, 6] + 25 * np.sin(imu[rows, 0] * 70), -19.6)

    drive = Drive("gnss baro", platform="uav", edit=clip, path=CIRCUIT)
    assert np.abs(drive.position_error(drive.truth)[drive.between(25), 2]).max() < 10
    assert drive.sigma_velocity[drive.between(32), 2][0] > 3 * drive.sigma_velocity[drive.between(29), 2][0]


@pytest.mark.parametrize("aids", ["gnss", ALL])
def test_a_two_second_imu_gap_into_a_turn_is_survived(aids):
    drive = Drive(aids, path=streets(60), faults=[fault("imu", "outage", 40.5, 42.5)])
    assert drive.worst(30) < 5
    assert drive.worst_heading(46) < 3
    assert not drive.reset_times("filter")


def test_a_lying_imu_is_recovered_from():
    drive = Drive("gnss", path=streets(90), faults=[fault("imu", "offset", 40, 41, [0.3, 0, 1.5, 0, 0, 0])])
    assert drive.worst(40) < 6
    assert drive.worst_heading(50) < 4
    assert drive.resets[-1].t > 40


def test_valid_turns_false_when_the_position_is_no_longer_known():
    drive = Drive("gnss", platform="handheld", path=CIRCUIT * 3, faults=[fault("gnss", "outage", 30, 170)])
    assert drive.valid[drive.between(25, 30)].all()
    assert drive.valid[drive.between(160, 170), 2:].sum() == 0
    assert drive.error[drive.valid[:, 4]].max() < 45
    assert drive.worst(180) < 6


LIES = {
    "mag": [fault("mag", "drift", 20, size=[0.002, -0.003, 0])],
    "baro": [fault("baro", "drift", 20, size=8)],
    "vslam": [fault("vslam", "stuck", 40, 55)],
    "wheel": [fault("wheel", "value", 40, 70, 0)],
}


@pytest.mark.parametrize("sensor", LIES)
def test_a_faulty_sensor_does_no_harm(sensor):
    def error(aids, faults):
        return np.mean([rms(Drive(aids, seed=seed, path=streets(90), faults=faults).error[1000:]) for seed in (1, 2)])

    assert error(f"gnss {sensor}", LIES[sensor]) < 1.1 * error("gnss", [])


def test_a_saturated_gyro_restarts_the_filter():
    drive = Drive(
        "gnss mag", platform="uav", path=CIRCUIT, faults=[fault("imu", "offset", 30, 31, [0, 34.9, 0, 0, 0, 0])]
    )
    assert not drive.valid[drive.between(30.5, 31)].any()
    assert drive.reset_times("filter") == [pytest.approx(30.3, abs=0.2)]
    assert drive.worst(36) < 5
    assert drive.worst_heading(36) < 5


def test_a_smooth_slow_cruise_is_not_taken_for_a_standstill(monkeypatch):
    monkeypatch.setitem(motion.SWAY, "rover", 0.0)
    path = [{"seconds": 10}, {"seconds": 20, "speed": 1, "turn_rate": 0.1}, {"seconds": 40, "speed": 1}]
    assert Drive("gnss", imu={"vibration": 0}, path=path, faults=[fault("gnss", "outage", 40)]).worst(20) < 10


def test_a_camera_with_the_wrong_rotation_is_named_and_set_aside():
    drive = Drive(
        "gnss vslam", {"vslam": {"rotation": [1, 0, 0, 0]}}, path=streets(60), faults=[fault("gnss", "outage", 40)]
    )
    assert "set vslam.rotation to" in drive.at(50).sensors["vslam"].reason
    assert drive.worst(20) < 3


def test_a_wheel_that_was_seen_to_lie_is_not_believed_in_an_outage():
    drive = Drive(
        "gnss wheel", path=streets(60), faults=[fault("wheel", "scale", 20, size=-1), fault("gnss", "outage", 35)]
    )
    assert drive.worst(20) < 5


def test_an_estimate_that_is_upside_down_starts_again():
    drive = Drive(
        "mag",
        platform="handheld",
        path=[{"seconds": 30}],
        faults=[fault("imu", "offset", 10, 10.3, [9, 0, 0, 0, 0, 0])],
    )
    assert drive.worst_tilt(10.5, 11) > 90
    assert drive.worst_tilt(14) < 2


def test_the_position_stays_valid_through_multipath_and_fixes_that_step_back_are_believed_at_once():
    drive = Drive("gnss wheel", path=streets(60), faults=[fault("gnss", "offset", 40, 50, [20, 0, 0])])
    assert drive.valid[drive.between(30)].all()
    assert 50 < next(each.t for each in drive.events if each.t > 45 and each.mode == "gnss+wheel") < 50.7


def test_a_frozen_camera_is_named_and_does_not_stop_the_vehicle():
    def freeze(dataset):
        poses = dataset.tables["vslam"]
        rows = (poses[:, 0] > 40) & (poses[:, 0] < 50)
        poses[rows, 1:] = poses[rows, 1:][0]

    drive = Drive("gnss vslam", edit=freeze, path=streets(60), faults=[fault("gnss", "outage", 35)])
    assert drive.at(45).sensors["vslam"].reason == "repeats its last pose"
    assert drive.worst(35) < 6
