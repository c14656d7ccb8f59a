"""Named sources on the simulator: alone, beside GNSS, and when they fail."""

import numpy as np
import pytest

from drives import Drive, fault, streets
from fusiond import config
from fusiond.errors import InputError
from fusiond.filter.rotation import from_euler

ROOM = [[-8, -6, -2.8], [-8, 12, -0.3], [14, 12, -2.8], [14, -6, -0.3], [3, -7, -2.5], [3, 13, -1.5]]
LAPS = [
    {"seconds": 2},
    {"seconds": 3, "speed": 1.5},
    *[{"seconds": 7, "speed": 1.5, "turn_rate": 0.45}, {"seconds": 3, "speed": 0.8}] * 3,
]
BEACONS = {"kind": "range", "beacons": ROOM, "rate": 5, "lever_arm": [0.2, 0.1, -0.3]}
TAGS = {"kind": "position", "noise": 0.03, "lever_arm": [0.3, 0.0, -0.2]}


def within_its_levels(drive):
    valid, height = drive.valid[:, 3], abs(drive.position_error(drive.truth)[:, 2])
    return (drive.error < drive.protection[:, 0])[valid].all() and (height < drive.protection[:, 1])[
        drive.valid[:, 5]
    ].all()


def doubts(drive, start, end):
    return " ".join(doubt for health in drive.health if start <= health.t < end for doubt in health.doubts)


@pytest.mark.parametrize("source", [BEACONS, TAGS], ids=["ranges", "positions"])
@pytest.mark.parametrize("platform", ["rover", "uav"])
def test_a_site_source_alone_gives_the_place_and_from_motion_the_heading(source, platform):
    drive = Drive("", platform=platform, heading=-0.4, path=LAPS, sources={"site": source})
    assert drive.valid[drive.between(2), 4].all()
    assert drive.worst(20) < 0.25
    assert drive.valid[-1, 1]
    assert drive.worst_heading(30) < 10
    assert within_its_levels(drive)
    assert drive.health[-1].mode == "site"


def test_beacons_offsets_are_learned_and_one_that_is_blocked_is_named_and_costs_nothing():
    offsets = [0.5, 0.3, 0.4, 0.2, 0.35, 0.45]
    blocked = fault("beacons", "offset", 20, 30, 2.5) | {"beacon": 2}
    drive = Drive("", path=LAPS, sources={"beacons": BEACONS | {"offsets": offsets}}, faults=[blocked])
    errors = np.subtract([drive.health[-1].biases[f"beacons {each}"][0] for each in ROOM], offsets)
    assert abs(errors.mean()) < 0.15  # on a level floor, what they share is hard to tell from the height
    assert errors.std() < 0.7 * np.std(offsets)
    assert drive.worst(15) < 0.3
    assert "the beacon at [14, 12, -2.8] of beacons reads wrong" in doubts(drive, 22, 30)
    assert not drive.at(28).sensors["beacons"].reason
    assert not doubts(drive, 34, 99)


def test_beacons_in_one_plane_cannot_say_which_side_it_is_on():
    floor = [[north, east, 3.0] for north, east, _ in ROOM]
    drive = Drive("", platform="uav", path=LAPS[:3], sources={"beacons": BEACONS | {"beacons": floor}})
    assert within_its_levels(drive)


def test_more_beacons_than_it_has_states_for_are_taken_as_they_come_into_reach():
    corridor = [[5.0 * k - 5, 4.0 * (-1) ** k, -2.5 * (k % 3 > 0)] for k in range(22)]
    path = [{"seconds": 2}, {"seconds": 30, "speed": 3}]
    drive = Drive("", heading=0.0, path=path, sources={"beacons": BEACONS | {"beacons": corridor, "reach": 15}})
    assert drive.worst(8) < 0.5
    assert within_its_levels(drive)


def test_a_source_that_states_no_sigma_and_stamps_late_has_both_learned():
    drive = Drive(
        "", path=streets(60), sources={"lidar": TAGS | {"noise": 0.05, "states_sigma": False, "latency": 0.2}}
    )
    assert drive.health[-1].latencies["lidar"] == pytest.approx(0.2, abs=0.03)
    assert drive.worst(50) < 0.25
    assert drive.sigma_position[-1, 0] < 0.15


def test_indoors_to_outdoors_and_back_is_one_estimate():
    path = [
        {"seconds": 2},
        {"seconds": 12, "speed": 3},
        {"seconds": 10.5, "speed": 3, "turn_rate": 0.3},
        {"seconds": 14, "speed": 3},
    ]
    indoors = [fault("gnss", "outage", 0, 8), fault("gnss", "outage", 34)]
    drive = Drive("gnss wheel", heading=0.0, path=path, sources={"tags": TAGS | {"reach": 25}}, faults=indoors)
    assert [set(drive.at(t).mode.split("+")) - {"wheel"} for t in (6, 20, 37)] == [{"tags"}, {"gnss"}, {"tags"}]
    assert drive.valid[drive.between(2), 4].all()
    assert drive.worst(5) < 1.2
    assert drive.worst(35) < 0.15
    assert drive.largest_step(5) < 0.6
    assert within_its_levels(drive)


def test_a_position_source_that_jumps_is_excluded_and_named():
    drive = Drive(
        "gnss wheel", path=streets(30), sources={"tags": TAGS}, faults=[fault("tags", "offset", 20, 27, [15, 0, 0])]
    )
    assert drive.worst(10) < 1
    assert "the positions from tags are offset" in doubts(drive, 21, 27)
    assert "tags" in drive.health[-1].mode


def test_without_an_origin_the_site_frame_is_the_output_frame_and_the_globe_is_left_out():
    late = fault("tags", "outage", 0, 4)
    drive = Drive("gnss mag", {"origin": None}, path=LAPS[:4], sources={"tags": TAGS}, faults=[late])
    assert drive.position[-1] == pytest.approx(drive.dataset.tables["tags"][-1, 1:4], abs=0.6)
    assert drive.valid[-1, 3] and not drive.valid[-1, 4]
    assert drive.health[-1].origin is None
    assert "set origin" in drive.health[-1].sensors["gnss"].reason


OUTAGE = {"platform": "uav", "path": streets(60), "faults": [fault("gnss", "outage", 35)]}


@pytest.fixture(scope="module")
def unaided():
    return Drive("gnss baro", **OUTAGE).worst(35)


@pytest.mark.parametrize(
    "source",
    [
        {
            "kind": "velocity",
            "axes": "xy",
            "scale": 1.06,
            "rotation": from_euler(0, 0, 1.57),
            "lever_arm": [0.2, 0, 0.1],
        },
        {"kind": "pose", "scale": 3.0, "noise": 0.01, "rotation": from_euler(0, 0, 3.0), "latency": 0.1},
    ],
    ids=lambda source: source["kind"],
)
def test_a_relative_source_learns_its_scale_and_bridges_an_outage(source, unaided):
    drive = Drive("gnss baro", sources={"extra": source}, **OUTAGE)
    assert drive.health[-1].scales["extra"][0] == pytest.approx(source["scale"], rel=0.04)
    assert drive.worst(35) < min(unaided / 1.3, 6)
    assert within_its_levels(drive)


def test_a_velocity_alone_navigates():
    drive = Drive("", platform="uav", path=LAPS[:4], sources={"flow": {"kind": "velocity"}})
    assert drive.valid[drive.between(3), 2].all()
    assert np.linalg.norm(drive.velocity[-1]) == pytest.approx(0.8, abs=0.1)


def test_an_airspeed_holds_the_speed_through_an_outage():
    turns = [
        {"seconds": 2},
        {"seconds": 14, "speed": 18, "turn_rate": 0.3},
        {"seconds": 14, "speed": 14, "turn_rate": -0.3},
        {"seconds": 40, "speed": 18},
    ]
    keys = {"path": turns, "wind": [3, -2], "faults": [fault("gnss", "outage", 32)]}
    keys["faults"] += [fault("imu", "offset", 35, size=[0, 0, 0, 0.05, 0, 0])]
    keys["settings"] = {"nonholonomic": False}  # the simulator's aircraft is a multirotor, whose drag knows no wind
    with_it = Drive("gnss baro", sources={"pitot": {"kind": "airspeed", "noise": 0.3, "scale": 1.05}}, **keys)
    assert with_it.health[-1].scales["pitot"][0] == pytest.approx(1.05, abs=0.02)
    speed_errors = [abs(np.linalg.norm(each.velocity[-1]) - 18) for each in (with_it, Drive("gnss baro", **keys))]
    assert speed_errors[0] < min(speed_errors[1] / 2, 0.8)


def test_two_cameras_each_keep_their_own_map():
    rear = {"kind": "pose", "scale": 9.0, "noise": 0.01, "rotation": from_euler(1.57, 0, -1.57)}
    drive = Drive("gnss vslam", path=streets(30), sources={"rear": rear}, faults=[fault("rear", "new_map", 15, 16, 3)])
    assert [drive.health[-1].scales[name][0] for name in ("vslam", "rear")] == pytest.approx([4, 3], rel=0.08)
    assert drive.health[-1].mode == "gnss+vslam+rear"


@pytest.mark.parametrize(
    ("sources", "words"),
    [
        ({"gnss": {"kind": "range"}}, "uses that name"),
        ({"a b": {"kind": "range"}}, "a name is a letter"),
        ({"uwb": {"kind": "ranges"}}, "sources.uwb.kind.*did you mean range"),
        ({"uwb": {}}, "sources.uwb.*kind"),
        ({"uwb": {"kind": "range", "lever_arm": [100, 0, 0]}}, "sources.uwb.lever_arm"),
        ({"uwb": {"kind": "range", "endpoint": "5604"}}, "sources.uwb.endpoint"),
        ({"flow": {"kind": "velocity", "rotation": [1, 1, 0, 0]}}, "sources.flow.rotation"),
    ],
)
def test_a_wrong_source_is_named_by_its_key(sources, words):
    with pytest.raises(InputError, match=words):
        config.parse({"sources": sources})
