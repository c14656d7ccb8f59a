"""Faults that leave small innovations, or none: what shows them is the sum of the corrections, or the accelerations."""

import numpy as np
import pytest

from benchmarks.verdicts import TIME_TO_ALERT_S
from drives import Drive, fault, streets
from test_protection import FLIGHT, seconds_beyond

# It never goes far or fast enough to show a course.
SWAYING = [{"seconds": 3}, *[{"seconds": 2, "speed": speed} for speed in (0.6, -0.6)] * 9]


def turn_compass(dataset, angle):
    mag = dataset.tables["mag"]
    turned = (mag[:, 1] + 1j * mag[:, 2]) * np.exp(1j * angle)
    mag[:, 1], mag[:, 2] = turned.real, turned.imag


@pytest.mark.parametrize("heading", [-2.5, 1.0])
def test_swaying_in_a_hover_gives_the_heading_with_no_compass(heading):
    drive = Drive("gnss baro", platform="uav", heading=heading, path=SWAYING)
    assert drive.valid[drive.between(25), 1].all()
    assert drive.worst_heading(25) < 20
    assert seconds_beyond(drive) == 0


@pytest.mark.parametrize("angle", [1.2, 3.0])
def test_swaying_in_a_hover_shows_a_turned_compass(angle):
    drive = Drive("gnss baro mag", platform="uav", path=SWAYING, edit=lambda dataset: turn_compass(dataset, angle))
    assert drive.worst_heading(1, 3) > 60
    assert drive.worst_heading(30) < 20
    assert drive.valid[-1, 1]


@pytest.mark.parametrize("rate", [1, 10])
def test_a_gyro_that_drifts_in_flight_stays_within_the_levels(rate):
    drift = fault("imu", "drift", 30, size=[6e-4, -4e-4, 8e-4, 0, 0, 0])
    drive = Drive("gnss baro", platform="uav", path=FLIGHT, gnss={"rate": rate}, faults=[drift])
    assert drive.worst_heading(30) > 10
    assert seconds_beyond(drive) < 1
    assert drive.valid[drive.between(30), 1].mean() > 0.8


def test_a_gyro_whose_scale_is_a_twentieth_off_is_calibrated():
    def stretch(dataset):
        dataset.tables["imu"][:, 1:4] *= 1.05

    drive = Drive("gnss", path=streets(90), edit=stretch)
    assert drive.health[-1].scales["gyro"][2] == pytest.approx(1 / 1.05, abs=0.015)


def test_fixes_that_part_from_their_own_velocity_are_covered_and_named():
    def drift(dataset):
        fixes = dataset.tables["gnss"]
        fixes[:, 1] += 0.4 * (fixes[:, 0] - 35).clip(0) / 111_000

    drive = Drive("gnss mag", platform="uav", path=FLIGHT, edit=drift)
    assert drive.worst(70) > 8
    assert seconds_beyond(drive) < TIME_TO_ALERT_S
    assert any("the positions from gnss" in each for each in drive.health[-1].doubts)


def test_a_taped_barometer_is_set_aside_and_the_height_stays_valid():
    def tape(dataset):
        baro, fixes = dataset.tables["baro"], dataset.tables["gnss"]
        baro[:, 1] = baro[0, 1] + (baro[:, 1] - baro[0, 1]) / 5
        fixes[:, 6] = np.nan

    drive = Drive("gnss baro mag", platform="uav", path=[{"seconds": 15}, {"seconds": 45, "climb": 2}], edit=tape)
    assert drive.valid[drive.between(5), 5].all()
    assert abs(drive.position_error(drive.truth)[drive.between(5), 2]).max() < 10


def test_when_the_accelerometer_and_the_fixes_height_both_go_wild_the_barometer_holds_it():
    faults = [fault("gnss", "drift", 30, size=[0, 0, 20]), fault("imu", "offset", 33, size=[0, 0, 0, 0, 0, 2.5])]
    drive = Drive("gnss baro mag", platform="uav", path=FLIGHT, faults=faults)
    assert abs(drive.position_error(drive.truth)[drive.between(55), 2]).max() < 15
    assert seconds_beyond(drive) == 0


def test_a_slow_rover_does_not_take_a_height_that_settles_for_a_pitched_mounting():
    def settle(dataset):
        fixes = dataset.tables["gnss"]
        fixes[:, 3] += 20 * np.exp(-fixes[:, 0] / 30)
        fixes[:, 4:7] = np.nan

    path = [{"seconds": 3}, *[{"seconds": 30, "speed": 1}, {"seconds": 8, "speed": 1, "turn_rate": 0.39}] * 4]
    drive = Drive("gnss wheel mag", path=path, gnss={"rate": 2}, edit=settle)
    assert abs(drive.velocity[drive.between(120), 2].mean()) < 0.12


def test_a_gap_in_the_fixes_before_the_heading_is_known_bends_no_calibration():
    path = [{"seconds": 25, "speed": 13}]
    gap = [fault("gnss", "outage", 1.3, 4.5)]
    drive = Drive("gnss wheel", heading=2.0, path=path, gnss={"rate": 1, "velocity": False}, faults=gap)
    assert np.abs(drive.health[-1].biases["mounting"]).max() < 0.07


def test_a_straight_run_up_to_200_metres_a_second_stays_within_its_level():
    path = [{"seconds": 3}, {"seconds": 100, "speed": 200}]
    assert seconds_beyond(Drive("gnss", {"gnss": {"latency": 0.0}}, gnss={"latency": 0.1}, path=path)) == 0


def test_stamps_rounded_to_a_millisecond_do_not_turn_vibration_into_drift():
    def drift(decimals):
        def shake(dataset):
            imu = dataset.tables["imu"]
            imu[:, 4] += 4 * np.sin(2 * np.pi / 3 * np.arange(len(imu)) + 1)
            imu[:, 0] = imu[:, 0].round(decimals)

        drive = Drive("", platform="handheld", imu={"rate": 120}, path=[{"seconds": 20}], edit=shake)
        return drive.attitude[-1]

    assert drift(3) == pytest.approx(drift(9), abs=0.001)
