"""The operator's tools, as a new user meets them, with other programs reading what they write."""

import gzip
import json
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from rich.console import Console

from drives import STREETS, Drive, fault, scenario, streets
from fusiond import config
from fusiond.client import State, Subscriber
from fusiond.filter.rotation import from_euler, multiply, normalised
from fusiond_drivers.gnss import ubx
from fusiond_tools import screen
from fusiond_tools.attitudes import angle_between
from fusiond_tools.cli import COMMANDS, main
from fusiond_tools.sim import Bench, sensors
from live import CRUISE

FUSIONCTL = [sys.executable, "-m", "fusiond_tools"]
CROOKED_CAMERA = multiply(from_euler(0.05, -0.3, 0.6), (0.5, 0.5, 0.5, 0.5))


def fusionctl(*arguments):
    return main([str(each) for each in arguments])


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """A folder of tables whose sensors all need calibrating."""
    folder = tmp_path_factory.mktemp("tools") / "<b>drive"
    made = scenario(
        "gnss mag vslam wheel",
        mag={"hard_iron": [0.1, -0.15, 0.05], "soft_iron": [1.15, 0.9, 1.0]},
        gnss={"latency": 0.7},
        wheel={"scale": 1.05},
        vslam={"rotation": CROOKED_CAMERA},
        path=[*streets(30), {"seconds": 35, "speed": 4, "turn_rate": 0.4}, *STREETS],
        faults=[fault("gnss", "outage", 80, 90)],
    )
    dataset = sensors.generate(made)
    dataset.tables["vslam"][:, 0] += 0.06
    dataset.write(folder)
    return folder


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"fusionctl {command}" in capsys.readouterr().out


def test_probe_writes_a_configuration_that_runs_records_and_reports(tmp_path, capsys):
    with Bench({"path": CRUISE}) as bench:
        assert (
            fusionctl(
                "probe",
                bench.gnss_port,
                tmp_path / "absent",
                bench.imu_port,
                "--out",
                tmp_path / "f.yaml",
                "--record",
                tmp_path / "box",
            )
            == 0
        )
        said = capsys.readouterr().out
        assert fusionctl("probe", bench.imu_port, "--out", tmp_path / "f.yaml") == 2
        probed = yaml.safe_load((tmp_path / "f.yaml").read_text())
        with bench.daemon(**{key: probed[key] for key in ("imu", "gnss", "record")}):
            assert (
                fusionctl("watch", "--check", "--require", "global", "--timeout", 25, "--endpoint", bench.endpoint) == 0
            )
            with subprocess.Popen(
                [*FUSIONCTL, "watch", "--json", "health", "--endpoint", bench.endpoint], stdout=subprocess.PIPE
            ) as watch:
                assert json.loads(watch.stdout.readline())["sensors"]["imu"]["received"] > 0
                watch.terminate()
        assert fusionctl("watch", "--check", "--timeout", 0.2, "--endpoint", bench.endpoint) == 1
    assert "VN-100T-CR, 115200 baud" in said
    assert "MTK AXN_2.51_3339_17112000, 9600 baud, 1 Hz, has a fix" in said
    assert "absent: cannot open it" in said
    assert (probed["imu"]["port"], probed["gnss"]["port"]) == (str(bench.imu_port), str(bench.gnss_port))
    assert fusionctl("report", tmp_path / "box", "--out", tmp_path / "r.html") == 0
    assert "VN-100T-CR" in (tmp_path / "r.html").read_text()


def test_the_screen_shows_reasons_as_plain_text_and_a_failing_recorder():
    health = Drive("gnss mag", path=[{"seconds": 5}]).health[-1]
    health.sensors["gnss"].reason = "[bold]x\x1b[2J"
    health.recorder = "the disk is full"
    console = Console(width=80, record=True)
    console.print(screen.render("here", None, health, []))
    assert re.search(r"\[bold]x\?\[2J.*recorder: the disk is full", console.export_text(), re.DOTALL)


def test_calibrate_finds_every_error_and_writes_a_valid_configuration(drive, tmp_path, capsys):
    assert fusionctl("calibrate", drive, "--out", tmp_path / "c.yaml") == 0
    found = config.load(tmp_path / "c.yaml")
    assert config.parse(yaml.safe_load(capsys.readouterr().out)) == found
    assert found.mag.hard_iron == pytest.approx((0.1, -0.15, 0.05), abs=0.015)
    assert np.diag(found.mag.soft_iron)[:2] == pytest.approx((1 / 1.15, 1 / 0.9), abs=0.03)
    assert (found.gnss.latency, found.vslam.latency) == pytest.approx((0.7, 0.06), abs=0.03)
    assert found.wheel.scale == pytest.approx(1.05, abs=0.005)
    assert np.degrees(angle_between(normalised(found.vslam.rotation), CROOKED_CAMERA)) < 1


def test_calibrate_says_what_motion_is_missing(tmp_path, capsys):
    sensors.generate(scenario("gnss mag vslam wheel", path=[{"seconds": 30}])).write(tmp_path / "still")
    assert fusionctl("calibrate", tmp_path / "still") == 1
    said = capsys.readouterr().out
    assert yaml.safe_load(said) is None
    assert all(words in said for words in ("full circle", "turn left and right", "speed up, brake", "drive 100 m"))


def test_exports_hold_the_track(drive, tmp_path):
    for form in ("tum", "gpx", "kml"):
        assert fusionctl("export", drive, "--out", tmp_path / f"track.{form}") == 0
    end, tum = np.loadtxt(drive / "truth.csv", delimiter=",", skiprows=1)[-1], np.loadtxt(tmp_path / "track.tum")[-1]
    assert tum[0] == end[0]
    assert np.degrees(angle_between(np.roll(tum[4:], 1), end[4:])) < 3
    point = ElementTree.parse(tmp_path / "track.gpx").findall(".//{*}trkpt")[-1]
    lon, lat, _ = map(
        float, ElementTree.parse(tmp_path / "track.kml").findall(".//{*}coordinates")[-1].text.split()[-1].split(",")
    )
    assert [float(point.get("lat")), float(point.get("lon")), lat, lon] == pytest.approx([*end[1:3]] * 2, abs=1e-4)


def test_a_scenario_written_as_tables_plays_through_the_ports_and_is_not_overwritten(tmp_path):
    assert fusionctl("sim", "uav", "--write", tmp_path / "flight") == 0
    assert fusionctl("sim", "demo", "--write", tmp_path / "flight") == 2
    with Bench(tmp_path / "flight") as bench, bench.daemon(), Subscriber(State, endpoint=bench.endpoint) as states:
        state = next(each for each in iter(lambda: states.receive(25), None) if each.valid.global_)
        assert bench.config()["platform"] == "uav"
        assert bench.error(state).horizontal < 6


def test_the_demo_runs_without_extras_and_ends_with_errors(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "path: [{seconds: 10, speed: 3}]\nfaults: [{sensor: gnss, kind: outage, start: 6, end: 9}]"
    )
    code = "import sys; sys.modules.update(rich=None, matplotlib=None, cv2=None, pymavlink=None); import fusiond_tools.__main__"
    done = subprocess.run(
        [sys.executable, "-c", code, "demo", "--scenario", tmp_path / "s.yaml"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "fault: GNSS drops out" in done.stdout
    assert 0 < float(done.stdout.splitlines()[-1].split()[3]) < 6


GGA = "$GPGGA,120000.00,4700.0000,N,00800.0000,E,1,08,3.3,100.0,M,50.0,M,,*68\r\n"


@pytest.mark.parametrize(
    "data", [GGA.encode("utf-16"), GGA.encode("utf-16-le"), gzip.compress(GGA.encode(), mtime=0), b"x\0" + GGA.encode()]
)
def test_decode_reads_a_log_however_it_was_saved(data, tmp_path, capfd):
    (tmp_path / "log").write_bytes(data)
    assert fusionctl("decode", tmp_path / "log") == 0
    assert json.loads(capfd.readouterr().out)["alt"] == 100


@pytest.mark.parametrize(
    ("data", "words"), [(b"", "is empty"), (b"hello", "baud"), (ubx.frame(b"\1\2", bytes(28)), "without NAV-PVT")]
)
def test_decode_fails_on_a_file_with_nothing_in_it(data, words, tmp_path, capfd):
    (tmp_path / "log").write_bytes(data)
    assert fusionctl("decode", tmp_path / "log") == 2
    assert words in capfd.readouterr().err


def test_an_endless_scenario_is_refused_before_it_is_made(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text("path: [{seconds: 1000000000}]")
    assert fusionctl("sim", tmp_path / "s.yaml") == 2
    assert "shorten the path" in capsys.readouterr().err


def test_a_scenario_too_long_for_the_memory_is_refused_before_it_is_made(tmp_path):
    (tmp_path / "long.yaml").write_text("path: [{seconds: 40000}]")
    command = f"ulimit -v 2000000; {sys.executable} -m fusiond_tools sim long.yaml --write out"
    done = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "shorten the path to" in done.stderr, (tmp_path / "out").exists()) == (2, True, False)
