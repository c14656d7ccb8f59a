"""Getting the answer out, and checking it."""

import csv
import json
import resource
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

import fusiond
from drives import scenario, streets
from fusiond import cli
from fusiond.filter.earth import TangentPlane
from fusiond_tools import attitudes
from fusiond_tools.cli import main
from fusiond_tools.dataset import Dataset, columns, displaced, metres_between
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
    assert last["geometry"]["coordinates"] == pytest.approx(drive[1][-1, [2, 1, 3]] + (0, 0, 48), rel=1e-3)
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


def exported(source, out, *flags):
    assert fusionctl("export", source, "--out", out, *flags) == 0
    return out.read_text()


def with_fixes(drive, folder, change):
    dataset = Dataset.read(drive[0])
    change(dataset.tables["gnss"])
    dataset.write(folder)
    return folder


def last_heights(source, folder, *flags):
    """In GeoJSON, GPX and KML."""
    geojson, gpx, kml = (
        exported(source, folder / f"a.{form}", "--rate", 1, *flags) for form in ("geojson", "gpx", "kml")
    )
    heights = (
        json.loads(geojson)["features"][-1]["geometry"]["coordinates"][2:],
        [each.text for each in ElementTree.fromstring(gpx).findall(".//{*}ele")[-1:]],
        ElementTree.fromstring(kml).findall(".//{*}coordinates")[-1].text.split()[-1].split(",")[2:],
    )
    return [round(float(each[0])) if each else None for each in heights]


def test_each_format_has_its_own_datum_or_no_height(drive, tmp_path, capsys):
    def as_in_a_bag(fixes):
        fixes[:, 3] = fixes[:, 13]

    def without_heights(fixes):
        fixes[:, [3, 6, 13]] = np.nan

    assert last_heights(drive[0], tmp_path) == [498, 450, 450]
    bag = with_fixes(drive, tmp_path / "bag", as_in_a_bag)
    assert last_heights(bag, tmp_path) == [498, None, None]
    assert "give --geoid-separation" in capsys.readouterr().err
    assert last_heights(bag, tmp_path, "--geoid-separation", 48) == [498, 450, 450]
    assert last_heights(with_fixes(drive, tmp_path / "flat", without_heights), tmp_path) == [None] * 3


def test_photos_are_points_in_kml_and_lines_of_opendronemaps_geo_txt(drive, tmp_path, capsys):
    (times := tmp_path / "times.txt").write_text("a<1>.jpg 10\nb.jpg 15\nlate.jpg 900\n")
    marks = ElementTree.fromstring(exported(drive[0], tmp_path / "a.kml", "--at", times)).findall(".//{*}Placemark")
    assert [(each.findtext("{*}name"), len(each.findall("{*}Point"))) for each in marks] == [
        ("a<1>.jpg", 1),
        ("b.jpg", 1),
    ]
    projection, _, (name, *values) = map(
        str.split, exported(drive[0], tmp_path / "geo.txt", "--at", times).splitlines()
    )
    truth = drive[1][drive[1][:, 0].searchsorted(15 - 1e-6)]
    lon, lat, alt, *angles, horizontal, vertical = map(float, values)
    assert (projection, name) == (["EPSG:4326"], "b.jpg")
    assert metres_between(np.array((lat, lon, alt)), truth[1:4]) == pytest.approx(0, abs=0.1)
    assert angles == pytest.approx(np.degrees(attitudes.to_euler(truth[4:]))[::-1], abs=2)
    assert 0 < horizontal < vertical < 0.2
    times.write_text("10 my photo.jpg\n")
    assert fusionctl("export", drive[0], "--at", times, "--out", tmp_path / "geo.txt") == 2
    assert "'my photo.jpg'" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["csv", "geojson", "gpx", "tum"])
def test_replays_csv_exports_as_the_run_itself_does(form, drive, tmp_path):
    estimate, out = drive[0].parent / "estimate.csv", tmp_path / f"a.{form}"
    ours, theirs = exported(estimate, out), exported(drive[0], out, "--smooth")
    assert ours.replace("estimate.csv", "drive") == theirs
    assert fusionctl("export", estimate, "--out", out, "--smooth") == 2


@pytest.mark.parametrize("form", ["csv", "gpx"])
def test_compare_takes_what_export_wrote(form, drive, tmp_path, capsys):
    exported(drive[0], tmp_path / f"a.{form}", "--smooth")
    errors = compared(capsys, tmp_path / f"a.{form}", drive[0])["errors"]
    assert errors["horizontal"]["rms"] < 0.1 and errors["vertical"]["rms"] < 0.1
    assert errors["heading"] is None if form == "gpx" else errors["heading"]["rms"] < 2


@pytest.mark.parametrize(
    ("system", "clock"),
    [
        ("GPST", lambda t: f"2026/06/01 12:00:{t + 18:06.3f}"),
        ("UTC", lambda t: f"2026/06/01 12:00:{t:06.3f}"),
        ("GPST", lambda t: f"2421 {129618 + t:.3f}"),
    ],
)
def test_compare_takes_rtklibs_solution_in_its_time_system_and_its_datum(system, clock, drive, tmp_path, capsys):
    preamble = "% obs start : 2026/06/01 11:00:00.0 GPST\n% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float)\n"
    rows = (f"{clock(t)}   {lat:.9f}  {lon:.9f}  {alt + 48:.4f}   1  12\n" for t, lat, lon, alt, *_ in drive[1][::10])
    (tmp_path / "a.pos").write_text(
        f"{preamble}%  {system}   latitude(deg) longitude(deg)  height(m)   Q  ns\n" + "".join(rows)
    )
    errors = compared(capsys, drive[0].parent / "estimate.csv", tmp_path / "a.pos")["errors"]
    assert errors["horizontal"]["rms"] < 0.1 and errors["vertical"]["rms"] < 0.1


def test_compare_fits_a_truth_with_no_heights_and_says_what_it_fitted(drive, tmp_path, capsys):
    (_, truth), estimate = drive, drive[0].parent / "estimate.csv"
    hall = (metres_between(truth[:, 1:4], truth[0, 1:4]) @ (1, 1j, 0)) * np.exp(0.7j) + 20
    np.savetxt(
        tmp_path / "a.csv", np.c_[truth[:, 0], hall.real, hall.imag], "%.6f", ",", header="t,north,east", comments=""
    )
    found = compared(capsys, estimate, tmp_path / "a.csv")
    assert (found["alignment"], found["errors"]["vertical"]) == ("yaw", None)
    assert found["errors"]["horizontal"]["rms"] < 0.06
    np.savetxt(tmp_path / "b.csv", truth[:, [0, 4, 5, 6, 7]], "%.6f", ",", header="t,qw,qx,qy,qz", comments="")
    assert compared(capsys, estimate, tmp_path / "b.csv")["alignment"] == "none"


@pytest.mark.parametrize("body", [(0.0, 1.0, 0.0, 0.0), (0.5, 0.5, 0.5, 0.5)], ids=["forward-left-up", "a camera's"])
def test_compare_finds_a_truth_whose_body_has_other_axes(body, drive, tmp_path, capsys):
    truth, to_enu = drive[1], (0.0, 0.5**0.5, 0.5**0.5, 0.0)
    position = attitudes.rotate(to_enu, metres_between(truth[:, 1:4], truth[0, 1:4]))
    attitude = attitudes.multiply(attitudes.multiply(to_enu, truth[:, 4:]), body)
    np.savetxt(tmp_path / "a.tum", np.column_stack((truth[:, 0], position, attitude[:, [1, 2, 3, 0]])))
    found = compared(capsys, drive[0].parent / "estimate.csv", tmp_path / "a.tum")
    assert max(found["errors"][name]["rms"] for name in ("tilt", "heading")) < 2
    assert "body's axes" in found["notes"][0]


def test_a_smoothed_run_that_moves_to_a_site_frame_has_a_place_wherever_it_says_so(drive):
    tables = {
        name: dict(zip(columns(name), rows.T, strict=True)) for name, rows in Dataset.read(drive[0]).tables.items()
    }
    t = np.arange(12, 18, 0.1)
    tag = {"t": t, "north": 3 * t, "east": 0 * t, "down": 0 * t}
    with pytest.warns(UserWarning, match="set origin"):
        rows = fusiond.estimate(tables | {"tag": tag}, {"sources": {"tag": {"kind": "position"}}}, smooth=True)
    assert np.isfinite(rows["lat"][rows["valid_global"] == 1]).all() and rows["valid_global"].any()


def test_a_temporary_folder_that_is_full_is_named_and_the_output_is_not(drive, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "fusiond_tools", "export", drive[0], "--smooth", "--out", tmp_path / "out.gpx"],
        capture_output=True, text=True, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )  # fmt: skip
    assert "TMPDIR" in done.stderr and "out.gpx" not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_command_that_is_killed_leaves_no_partial_file(number, drive, tmp_path):
    command = [sys.executable, "-m", "fusiond", "replay", drive[0], "--smooth", "--out", tmp_path / "a.csv"]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)) as process:
        while process.poll() is None and not any(tmp_path.iterdir()):
            time.sleep(0.005)
        process.send_signal(number)
    assert (process.returncode, list(tmp_path.iterdir())) == (-number, [])


def test_a_signal_kills_a_command_even_when_python_wraps_its_interrupt():
    program = """
import signal
from fusiond.cli import _stopping_cleanly
class Field:
    def __set_name__(self, *_):
        signal.raise_signal(signal.SIGTERM)
with _stopping_cleanly():
    class Imported:
        field = Field()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -signal.SIGTERM
