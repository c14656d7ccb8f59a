"""A camera must help: however late, askew or slow it is, and not at all once it has run away."""

import numpy as np
import pytest

from drives import Drive, fault, streets
from fusiond.filter.rotation import from_rotvec, multiply
from fusiond_tools.attitudes import angle_between
from fusiond_tools.trace import rms

FORWARD = (0.5, 0.5, 0.5, 0.5)
POOR_FIXES = {"rate": 1, "velocity": False, "sigma": 4.0, "correlation_time": 30}
STROLL = [
    {"seconds": 2},
    *[{"seconds": 3, "speed": speed, "turn_rate": rate} for speed, rate in ((1.1, 0.2), (1.4, -0.3), (1.2, 0.25))] * 12,
]


def late(seconds):
    def edit(dataset):
        dataset.tables["vslam"][:, 0] += seconds

    return edit


def askew(turn, **keys):
    true = multiply(from_rotvec(np.radians(turn)), FORWARD)
    keys |= {"vslam": {"rotation": true}, "path": streets(90), "faults": [fault("gnss", "outage", 60)]}
    return true, Drive("gnss vslam", {"vslam": {"rotation": FORWARD}}, **keys)


@pytest.mark.parametrize("platform", ["handheld", "rover"])
def test_heading_and_scale_come_from_the_shape_of_a_slow_track(platform):
    keys = {"platform": platform, "heading": 2.6, "gnss": POOR_FIXES, "path": STROLL}
    seeing, blind = Drive("gnss vslam", **keys), Drive("gnss", **keys)
    assert seeing.valid[seeing.between(60), 1].all()
    assert seeing.worst_heading(60) < 15
    assert seeing.health[-1].scales["vslam"][0] == pytest.approx(4, rel=0.15)
    assert rms(seeing.error[seeing.between(20)]) < 1.05 * rms(blind.error[blind.between(20)])


@pytest.mark.parametrize("delay", [0.15, 0.58])
def test_a_delay_is_found_and_the_poses_still_bridge_an_outage(delay):
    drive = Drive("gnss vslam", edit=late(delay), path=streets(90), faults=[fault("gnss", "outage", 50)])
    assert drive.at(30).latencies["vslam"] == pytest.approx(delay, abs=0.02)
    assert drive.health[-1].mode == "vslam"
    assert drive.worst(50) < 8
    assert not drive.health[-1].advice


def test_a_longer_delay_leaves_the_camera_out_and_gives_the_value_to_set():
    last = Drive("gnss vslam", edit=late(0.9), path=streets(60)).health[-1]
    assert last.advice["vslam.latency"] == pytest.approx(0.9, abs=0.03)
    assert last.mode == "gnss"
    assert "set vslam.latency" in last.sensors["vslam"].reason
    assert (
        Drive("gnss vslam", {"vslam": {"latency": 0.9}}, edit=late(0.9), path=streets(60)).health[-1].mode
        == "gnss+vslam"
    )


@pytest.mark.parametrize("turn", [(0, -19, 0), (0, 0, 19), (11, 11, -11)])
def test_a_camera_up_to_twenty_degrees_off_is_used_and_tilts_nothing(turn):
    _, drive = askew(turn)
    assert drive.worst_tilt(15) < 1
    assert drive.worst(20) < 8
    assert drive.health[-1].mode == "vslam"


@pytest.mark.parametrize("turn", [(0, -35, 0), (0, 0, 90), (180, 0, 0)])
def test_a_camera_further_off_is_left_out_and_the_advice_is_its_rotation(turn):
    true, drive = askew(turn)
    assert np.degrees(angle_between(np.array(drive.at(58).advice["vslam.rotation"]), true)) < 3
    assert drive.at(58).mode == "gnss"
    assert drive.worst_tilt(30) < 1


def test_poses_that_are_called_metric_may_be_short():
    drive = Drive("gnss vslam", {"vslam": {"metric": True}}, vslam={"scale": 1.18}, path=streets(60))
    assert drive.health[-1].scales["vslam"][0] == pytest.approx(1.18, rel=0.05)
    assert drive.worst(10) < 5


@pytest.mark.parametrize("metric", [False, True])
def test_poses_that_run_away_are_named_as_that_and_do_no_harm(metric):
    def run_away(dataset):
        poses = dataset.tables["vslam"]
        poses[:, 1:4] += (poses[:, :1] - 50).clip(0) ** 2 * (0.5, 0, 0.3)

    keys = {"platform": "handheld", "gnss": POOR_FIXES, "path": STROLL}
    seeing = Drive("gnss vslam", {"vslam": {"metric": metric}}, edit=run_away, vslam={"scale": 1}, **keys)
    blind = Drive("gnss", **keys)
    assert all("has run away" in health.sensors["vslam"].reason for health in seeing.health[75:])
    assert rms(seeing.error[seeing.between(50)]) < 1.35 * rms(blind.error[blind.between(50)])
