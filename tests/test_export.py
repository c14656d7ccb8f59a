"""Getting the answer out, and checking it."""

import csv
import json

import numpy as np
import pytest
import yaml

from drives import scenario, streets
from fusiond import cli
from fusiond.filter.earth import TangentPlane
from fusiond_tools import attitudes
from fusiond_tools.cli import main
from fusiond_tools.dataset import displaced, metres_between
from fusiond_tools.sim import sensors
from fusiond_tools.sim.facts import facts_of_scenario

NOON = 1780315200.0  # 2026-06-01T12:00:00Z
DRIVE = scenario("gnss", path=streets(30)[:3], gnss={"kind": "f9p", "sigma": 0.015, "noise": 0.005})


def fusionctl(*arguments):
    return main([str(each) for each in arguments])


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    folder, dataset = tmp_path_factory.mktemp("export") / "drive", sensors.generate(DRIVE)
    fixes = dataset.tables["gnss"]
    dataset.tables["gnss"] = np.column_stack((fixes, NOON + fixes[:, 0] - 0.1, fixes[:, 3] + 48))
    dataset.write(folder)
    (folder / "dataset.yaml").write_text(yaml.safe_dump(facts_of_scenario(DRIVE)))
    assert cli.main(["replay", str(folder), "--smooth", "--out", str(folder.parent / "estimate.csv")]) == 0
    return folder, dataset.tables["truth"]


def test_a_cameras_triggers_get_its_place_above_the_ellipsoid_and_each_keeps_its_row(drive, tmp_path, capsys):
    (folder, truth), times, out = drive, tmp_path / "times.txt", tmp_path / "photos.csv"
    times.write_text(f"\ufefftime,name\n2026-06-01T12:00:10.013Z,a.jpg\n{NOON + 14.5} b, c.jpg\n2026-06-01 13:00:00\n")
    flags = "--smooth", "--at", times, "--lever-arm", 2, 0, -1, "--rotation", 0, 0, 90, "--ellipsoidal"
    assert fusionctl("export", folder, "--out", out, *flags) == 0
    first, second, late = csv.DictReader(out.open())
    assert [(each["label"], each["utc"][11:]) for each in (first, second, late)] == [
        ("a.jpg", "12:00:10.013Z"), ("b, c.jpg", "12:00:14.500Z"), ("3", "13:00:00.000Z"),
    ]  # fmt: skip
    attitude = attitudes.interpolate_attitude(10.013, truth[:, 0], truth[:, 4:])
    off = metres_between(
        np.array([float(first[name]) for name in ("lat", "lon", "alt")]),
        attitudes.interpolate(10.013, truth[:, 0], truth[:, 1:4]),
    )
    assert off == pytest.approx(attitudes.rotate(attitude, (2, 0, -1)) - (0, 0, 48), abs=0.12)
    assert float(first["heading"]) == pytest.approx(np.degrees(attitudes.to_euler(attitude)[2]) + 90, abs=2)
    assert not late["lat"] and "1 of the 3 times have no valid position" in capsys.readouterr().err


def test_geojson_and_gpx_have_utc(drive, tmp_path):
    for name in ("track.geojson", "track.gpx"):
        assert fusionctl("export", drive[0], "--out", tmp_path / name, "--rate", 1) == 0
    last = json.loads((tmp_path / "track.geojson").read_text())["features"][-1]
    assert last["geometry"]["coordinates"] == pytest.approx(drive[1][-1, [2, 1, 3]], rel=1e-3)
    assert (
        last["properties"]["utc"][:18] == "2026-06-01T12:00:1"
        and "<time>2026-06-01T12:00:1" in (tmp_path / "track.gpx").read_text()
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [("1\nnoon\n", "line 2"), ("", "no times"), ("5\n1780315200\n", "one kind"), ("900\n", "seconds of the log")],
)
def test_bad_times_are_named(text, words, drive, tmp_path, capsys):
    (tmp_path / "times").write_text(text)
    assert fusionctl("export", drive[0], "--at", tmp_path / "times", "--out", tmp_path / "out.csv") == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out.csv").exists()


def compared(capsys, *arguments):
    capsys.readouterr()
    assert fusionctl("compare", *arguments, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_compare_finds_the_error_and_the_time_offset_that_were_put_in(drive, tmp_path, capsys):
    (folder, truth), estimate = drive, drive[0].parent / "estimate.csv"
    exact = compared(capsys, estimate, folder)
    assert exact["errors"]["horizontal"]["rms"] < 0.06 and exact["inside_ellipse"] > 0.9
    assert exact["inside_protection"] == {"horizontal": 1, "vertical": 1, "heading": 1}
    moved = truth + np.array((-0.25, 0, 0, 3, 0, 0, 0, 0))
    np.savetxt(tmp_path / "moved.csv", moved, "%.12g", ",", header="t,lat,lon,alt,qw,qx,qy,qz", comments="")
    found = compared(capsys, estimate, tmp_path / "moved.csv")
    assert found["time_offset"] == pytest.approx(0.25, abs=0.01)
    assert found["errors"]["vertical"]["rms"] == pytest.approx(3, abs=0.1)
    assert found["inside_ellipse"] < 0.3 and found["inside_protection"]["vertical"] == 0
    assert compared(capsys, estimate, tmp_path / "moved.csv", "--offset", 0.25)["errors"]["horizontal"]["rms"] < 0.06
    assert fusionctl("compare", estimate, tmp_path / "moved.csv") == 0
    assert "stamps 0.2" in capsys.readouterr().out


def test_compare_lays_a_tum_track_in_other_axes_onto_ours(drive, tmp_path, capsys):
    truth, to_enu = drive[1], (0.0, 0.5**0.5, 0.5**0.5, 0.0)
    position = attitudes.rotate(to_enu, metres_between(truth[:, 1:4], truth[0, 1:4])) + 100
    np.savetxt(
        tmp_path / "truth.tum",
        np.column_stack((truth[:, 0], position, attitudes.multiply(to_enu, truth[:, 4:])[:, [1, 2, 3, 0]])),
    )
    found = compared(capsys, drive[0].parent / "estimate.csv", tmp_path / "truth.tum")
    assert found["alignment"] == "rigid"
    assert found["errors"]["horizontal"]["rms"] < 0.06 and found["errors"]["heading"]["rms"] < 2
    np.savetxt(tmp_path / "later.tum", np.loadtxt(tmp_path / "truth.tum") + np.eye(8)[0] * 1000)
    assert fusionctl("compare", tmp_path / "truth.tum", tmp_path / "later.tum") == 2
    assert "give --offset" in capsys.readouterr().err


@pytest.mark.parametrize("lat", [0.0, -35.0, 64.0])
def test_a_displacement_is_in_metres_at_every_latitude(lat):
    start, step = np.array([[lat, 179.999, 100.0]]), np.array([[1000.0, 800.0, -30.0]])
    plane = TangentPlane.at((0.0, 0.0, 0.0), *start[0])
    assert plane.to_position(*displaced(start, step)[0]) == pytest.approx(step[0], abs=0.05)
