"""What an owner forgets to configure: the filter stays right, and names the key and the value."""

from itertools import product

import numpy as np
import pytest
import yaml

from drives import Drive, fault, scenario, streets
from fusiond import config
from fusiond.filter.rotation import from_euler, in_degrees, normalised
from fusiond_tools.attitudes import angle_between, multiply
from fusiond_tools.cli import main as fusionctl
from fusiond_tools.sim import sensors

RTK = {"kind": "f9p", "sigma": 0.015, "noise": 0.005, "rate": 5}
UPRIGHT = {"imu": {"rotation": [1, 0, 0, 0]}}


def mounted(roll, pitch, yaw):
    return from_euler(*np.radians((roll, pitch, yaw)).tolist())


def in_its_own_axes(mounting):
    def edit(dataset):
        dataset.tables["truth"][:, 4:] = multiply(dataset.tables["truth"][:, 4:], mounting)

    return edit


@pytest.mark.parametrize("angles", [(0, 0, 180), (180, 0, 90), (0, 90, 0), (0, 0, 45), (30, -25, 130)])
def test_an_imu_mounted_any_way_round_is_named_and_published_as_configured(angles):
    mounting = mounted(*angles)
    drive = Drive("gnss wheel", UPRIGHT, in_its_own_axes(mounting), imu={"rotation": mounting}, path=streets(60))
    last = drive.health[-1]
    assert set(last.advice) == {"imu.rotation"}
    in_words = config.parse({"imu": {"rotation": yaml.safe_load(last.warnings[0].partition(" to ")[2])}}).imu.rotation
    assert np.degrees(angle_between([normalised(last.advice["imu.rotation"]), in_words], mounting)).max() < 3
    assert drive.valid[drive.between(30)].all()
    assert drive.worst(20) < 5
    assert (np.radians(np.abs(drive.turn[:, 2])) > drive.protection[:, 2])[drive.valid[:, 1]].mean() < 0.02


def test_advice_in_degrees_reads_back_as_the_same_mounting():
    for angles in product((0, 90, 180, -90), (0, 90, -90), (0, 90, 180, -90)):
        written = yaml.safe_load(in_degrees(mounted(*angles)))
        assert angle_between(mounted(**written), mounted(*angles)) < 1e-6


def test_an_aircraft_whose_imu_is_upside_down_is_told_so():
    drive = Drive("gnss", UPRIGHT, platform="uav", imu={"rotation": mounted(180, 0, 0)}, path=[{"seconds": 10}])
    assert "not upright" in drive.health[-1].warnings[0]
    assert np.degrees(angle_between(drive.health[-1].advice["imu.rotation"], mounted(180, 0, 0))) < 2


@pytest.mark.parametrize("receiver", [RTK, {}])
def test_an_antenna_two_metres_from_its_setting_is_named(receiver):
    drive = Drive(
        "gnss wheel",
        {"gnss": {"lever_arm": [0, 0, -1]}},
        gnss=receiver | {"lever_arm": [-1.5, 1.3, -1]},
        path=streets(90),
    )
    assert drive.health[-1].advice == {"gnss.lever_arm": pytest.approx([-1.5, 1.3, -1], abs=0.2 if receiver else 0.7)}
    assert drive.worst(60) < (0.3 if receiver else 5)


@pytest.mark.parametrize("factor", [-1, 3.6, 0.5])
def test_a_wheel_with_the_wrong_sign_or_unit_is_named_and_carries_an_outage(factor):
    faults = [fault("wheel", "scale", 0, size=factor), fault("gnss", "outage", 45)]
    drive = Drive("gnss wheel", wheel={"scale": 1}, path=streets(60), faults=faults)
    assert drive.at(44).advice == {"wheel.scale": pytest.approx(factor, rel=0.03)}
    assert "wheel" in drive.health[-1].mode
    assert drive.worst(15) < 6


def test_a_vehicle_that_slides_is_named():
    path = [leg | {"sideways": 3 * (-1) ** k} for k, leg in enumerate(streets(60, rest=0))]
    drive = Drive("gnss", path=[*streets(30)[:3], *path])
    assert drive.health[-1].advice == {"nonholonomic": False}
    assert drive.worst(15) < 6


@pytest.mark.parametrize("faults", [[], [fault("wheel", "scale", 35, 50, 1.6)]])
def test_a_sound_installation_gets_no_advice_though_it_reverses_or_its_wheel_slips(faults):
    drive = Drive("gnss wheel", path=[{"seconds": 3}, {"seconds": 20, "speed": -3}, *streets(30)], faults=faults)
    assert not any(health.advice or health.warnings for health in drive.health)


def test_a_receivers_sinking_height_is_not_taken_for_a_pitched_imu():
    path = [leg | {"speed": 1} for leg in streets(120, rest=0)]
    drive = Drive(
        "gnss wheel", gnss={"velocity": False}, path=path, faults=[fault("gnss", "drift", 0, size=[0, 0, 0.25])]
    )
    assert not any(health.advice for health in drive.health)


def calibrated(folder, capsys, *flags):
    fusionctl(["calibrate", str(folder), *flags])
    said = capsys.readouterr().out
    return config.parse(yaml.safe_load(said)), said


@pytest.mark.parametrize("angles", [(180, 0, -90), (90, 90, 0)])
def test_calibrate_finds_the_whole_installation_from_one_drive(angles, tmp_path, capsys):
    keys = {"gnss": RTK | {"lever_arm": [0.7, -0.4, 0], "latency": 0.25}, "wheel": {"scale": 3.6}, "path": streets(120)}
    sensors.generate(scenario("gnss wheel", imu={"rotation": mounted(*angles)}, **keys)).write(tmp_path / "drive")
    found, said = calibrated(tmp_path / "drive", capsys)
    assert said.startswith("imu:")
    assert np.degrees(angle_between(normalised(found.imu.rotation), mounted(*angles))) < 1
    assert found.gnss.lever_arm == pytest.approx((0.7, -0.4, 0), abs=0.05)
    assert (found.gnss.latency, found.wheel.scale) == pytest.approx((0.25, 3.6), abs=0.02)


def test_calibrate_withholds_what_depends_on_a_wrong_mounting(tmp_path, capsys):
    made = scenario("gnss vslam", imu={"rotation": mounted(0, 0, 90)}, gnss=RTK, path=streets(30))
    sensors.generate(made).write(tmp_path / "drive")
    _, said = calibrated(tmp_path / "drive", capsys, "--only", "gnss", "vslam")
    assert "vslam: cannot tell: its rotation depends on imu.rotation" in said
    assert "the lever arm needs imu.rotation first" in said


def test_calibrate_goes_by_the_sound_part_of_a_run_that_ends_in_a_crash(tmp_path, capsys):
    dataset = sensors.generate(scenario("gnss wheel", gnss={"latency": 0.3}, wheel={"scale": 1.06}, path=streets(60)))
    dataset.tables["imu"][-60:-40, 1] = 34.9
    dataset.write(tmp_path / "drive")
    found, _ = calibrated(tmp_path / "drive", capsys)
    assert found.gnss.latency == pytest.approx(0.3, abs=0.05)
    assert found.wheel.scale == pytest.approx(1.06, abs=0.02)


def test_no_wheel_scale_is_advised_where_none_fits():
    path = [{"seconds": 3}, *({"seconds": 16, "speed": speed, "turn_rate": 0.05} for speed in (8, 3, 11))]
    drive = Drive("gnss wheel", path=path, faults=[fault("wheel", "value", 0, size=20)])
    assert not any("wheel.scale" in health.advice for health in drive.health[40:])
