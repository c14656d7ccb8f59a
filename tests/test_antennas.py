"""Two antennas: a heading at rest, as one more aid that can lie."""

import json
from math import degrees

import numpy as np
import pytest

from drives import Drive, fault, streets
from fusiond.client import State
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import HeadingSample
from fusiond_drivers.sentence import frame
from fusiond_tools.cli import main
from live import rig

ACROSS = {"baseline": [0.3, 0.9, 0]}


def beyond_level(drive):
    return (np.radians(np.abs(drive.turn[:, 2])) > drive.protection[:, 2]) & drive.valid[:, 1]


@pytest.mark.parametrize("aids", ["gnss", "gnss mag"])
def test_at_rest_the_heading_is_right_whatever_the_compass_says(aids):
    drive = Drive(aids, gnss=ACROSS, heading=2.5, mag={"hard_iron": [0.03, 0.05, 0]}, path=[{"seconds": 20}])
    assert drive.valid[drive.between(3), 1].all()
    assert drive.worst_heading(3) < 1


def test_a_wrong_integer_is_set_aside_while_driving_and_covered_at_rest():
    lie = [fault("heading", "offset", 35, 50, 0.3)]
    driving, resting = (Drive("gnss", gnss=ACROSS, path=path, faults=lie) for path in (streets(60), [{"seconds": 60}]))
    assert driving.worst_heading(10) < 2
    assert driving.at(42).doubts[0].startswith("the two antennas' bearing is offset")
    assert not driving.health[-1].sensors["heading"].reason
    assert beyond_level(resting).mean() < 0.02


def test_motion_overrules_a_baseline_that_was_set_backwards():
    drive = Drive("gnss", {"gnss": {"baseline": [-0.3, -0.9, 0]}}, gnss=ACROSS, path=streets(60))
    assert drive.worst_heading(20) < 6
    assert drive.worst(20) < 6
    assert drive.valid[drive.between(20)].all()
    doubting = drive.between(7)  # two seconds after the fixes first contradict it
    assert (drive.error[doubting] < drive.protection[doubting, 0]).all()
    assert "disagrees" in drive.health[-1].sensors["heading"].reason


def test_without_a_baseline_health_asks_for_it():
    drive = Drive("gnss", {"gnss": {"baseline": None}}, gnss=ACROSS, path=[{"seconds": 4}])
    assert "gnss.baseline is not set" in drive.health[-1].sensors["heading"].reason
    assert not drive.valid[:, 1].any()


def test_a_guessed_heading_is_not_taken_though_its_hdt_looks_sound():
    lines = ["GNTHS,10.0,A", "GNHDT,10.0,T", "GNTHS,20.0,E", "GNHDT,20.0,T", "GNTHS,,V", "GNTHS,400.0,A", "GNTHS"]
    samples = GnssDecoder().feed(b"".join(map(frame, lines)), 0.0)
    assert samples == [HeadingSample(0.0, pytest.approx(np.radians(10)))]


@pytest.mark.parametrize(
    ("capture", "count", "first"),
    [
        ("hemi.log", 4, 274.07),
        ("rst39.log", 4, 25.5),
        ("skytraq-PX1172RH_DS.log", 9, 244.28),
        ("ublox-neo-m8p.log", 0, None),
    ],
)
def test_real_captures_give_their_headings_and_a_vector_to_a_base_gives_none(capture, count, first, reference, capfd):
    assert main(["decode", str(reference / "devices/captures/rtk" / capture)]) == 0
    lines = map(json.loads, capfd.readouterr().out.splitlines())
    headings = [degrees(each["heading"]) for each in lines if each["type"] == "heading"]
    assert (len(headings), headings[:1]) == (count, pytest.approx([first] if count else [], abs=0.06))


@pytest.mark.parametrize("kind", ["mtk", "f9p"])
def test_the_daemon_takes_the_heading_from_the_receivers_port(kind):
    with rig(
        {"gnss": ACROSS | {"kind": kind}, "heading": -2.0, "mag": {"enabled": False}, "path": [{"seconds": 60}]}
    ) as r:
        state = r.wait(State, lambda state: state.valid.heading and state.sigma_attitude[2] < 0.02)
        assert state.heading_source == "antennas"
        assert degrees(r.bench.error(state).attitude) < 2
