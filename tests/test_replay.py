"""Replay of tables: exact, causal, and fair to files as people save them."""

import gzip
import shutil
import subprocess
import sys

import numpy as np
import pytest

from drives import STREETS, scenario
from fusiond import config
from fusiond.cli import main
from fusiond.errors import InputError
from fusiond.replay import COLUMNS
from fusiond.storage.gyro_unit import GyroUnit
from fusiond.storage.tables import BLOCK_LINES, Table
from fusiond_tools.sim import sensors


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    sensors.generate(scenario("gnss mag baro vslam wheel", path=[{"seconds": 4}, STREETS[1]])).write(folder / "tables")
    assert replay(folder / "tables", folder / "out.csv") == 0
    return folder


@pytest.fixture
def tables(clean, tmp_path):
    return shutil.copytree(clean / "tables", tmp_path / "tables")


def replay(folder, out, *more):
    return main(["replay", str(folder), "--out", str(out), *more])


def rewrite(path, change):
    changed = change(path.read_text())
    path.write_bytes(changed if isinstance(changed, bytes) else changed.encode())


def scale_columns(path, columns, factor=1.0, offset=0.0):
    table, header = np.genfromtxt(path, delimiter=",", skip_header=1), path.read_text().partition("\n")[0]
    table[:, columns] = table[:, columns] * factor + offset
    np.savetxt(path, table, "%.17g", ",", header=header, comments="")


def test_there_is_a_row_of_numbers_for_every_imu_sample(clean):
    lines = (clean / "out.csv").read_text().splitlines()
    assert lines[0].startswith("t,lat,lon,alt,north,east,down,vn,ve,vd,qw,qx,qy,qz,sigma_north,sigma_east,sigma_down")
    assert len(lines) == len((clean / "tables" / "imu.csv").read_text().splitlines())
    assert lines[1].startswith("0.0,,,")
    assert np.isfinite(
        [
            float(cell)
            for name, cell in zip(lines[0].split(","), lines[-1].split(","), strict=True)
            if name not in ("utc", "ellipsoid_height")
        ]
    ).all()


def test_another_process_gives_identical_bytes(clean, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "fusiond", "replay", clean / "tables", "--out", tmp_path / "out.csv"], check=True
    )
    assert (tmp_path / "out.csv").read_bytes() == (clean / "out.csv").read_bytes()


@pytest.mark.parametrize("estimator", ["robust", "mjls", "hdff", "ekf26"])
def test_cutting_the_input_short_changes_no_earlier_row(estimator, tables, tmp_path):
    replay(tables, tmp_path / "whole.csv", "--estimator", estimator)
    for path in tables.glob("*.csv"):
        rewrite(
            path,
            lambda text: "".join(
                line for line in text.splitlines(True) if line[0] == "t" or float(line.split(",")[0]) <= 7.3
            ),
        )
    replay(tables, tmp_path / "cut.csv", "--estimator", estimator)
    whole, cut = (tmp_path / "whole.csv").read_bytes(), (tmp_path / "cut.csv").read_bytes()
    assert len(whole) / 2 < len(cut) < len(whole)
    assert whole.startswith(cut)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "CRLF and blank rows": lambda text: text.replace("\n", "\r\n\r\n", 5) + ",,\r\n",
    "a title": lambda text: "Prüffahrt 3, Tag 2\n\n".encode("cp1252") + text.encode(),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "capitals and spaces": lambda text: text.upper().replace(",", ", "),
    "quotes": lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.splitlines()),
    "columns reversed": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_same_result(form, clean, tables, tmp_path):
    for path in tables.glob("*.csv"):
        rewrite(path, SAVED[form])
    assert replay(tables, tmp_path / "out.csv") == 0
    assert (tmp_path / "out.csv").read_bytes() == (clean / "out.csv").read_bytes()


def test_unix_times_give_the_same_result(clean, tables, tmp_path):
    for path in tables.glob("*.csv"):
        scale_columns(path, 0, offset=1.78e9)
    assert replay(tables, tmp_path / "out.csv") == 0
    ours, theirs = (np.genfromtxt(folder / "out.csv", delimiter=",", skip_header=1) for folder in (tmp_path, clean))
    times = [COLUMNS.split(",").index(name) for name in ("t", "utc")]
    np.testing.assert_array_equal(np.delete(ours, times, axis=1), np.delete(theirs, times, axis=1))
    np.testing.assert_allclose(ours[:, times[1]], ours[:, 0], rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours[:, 0] - 1.78e9, theirs[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "columns", "factor", "words"),
    [
        ("imu", slice(4, 7), 1 / 9.8, "not in g"),
        ("imu", slice(1, 4), 57.3, "not deg/s"),
        ("imu", 0, 1e9, "nanoseconds"),
        ("imu", 0, 1e3, "must be in seconds"),
        ("mag", slice(1, 4), 100, "microtesla"),
        ("baro", 1, 0.01, "hPa"),
        ("gnss", slice(1, 3), 1e7, "decimal degrees"),
    ],
)
def test_other_units_are_refused(name, columns, factor, words, tables, tmp_path, capsys):
    scale_columns(tables / f"{name}.csv", columns, factor)
    assert replay(tables, tmp_path / "out.csv") == 2
    error = capsys.readouterr().err
    assert f"{name}.csv, line " in error
    assert words in error


def test_a_bad_cell_is_named_and_the_old_output_is_kept(tables, tmp_path, capsys):
    (tmp_path / "out.csv").write_text("old")
    rewrite(tables / "wheel.csv", lambda text: text + "20,fast\n")
    assert replay(tables, tmp_path / "out.csv") == 2
    assert "wheel.csv, line 222: speed is 'fast'" in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_text() == "old"
    assert not list(tmp_path.glob(".*"))


def test_a_truncated_archive_is_named(tables, tmp_path, capsys):
    (tables / "imu.csv.gz").write_bytes(gzip.compress((tables / "imu.csv").read_bytes())[:-500])
    (tables / "imu.csv").unlink()
    assert replay(tables, tmp_path / "out.csv") == 2
    assert "imu.csv.gz" in capsys.readouterr().err


def test_a_table_cut_inside_its_last_number_loses_that_row_and_says_so(clean, tables, tmp_path, capsys):
    rewrite(tables / "imu.csv", lambda text: text[: text.rindex(",") + 3])
    assert replay(tables, tmp_path / "out.csv") == 0
    assert "cut inside its last number" in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_text().splitlines() == (clean / "out.csv").read_text().splitlines()[:-1]


def test_a_mistyped_fact_is_named_without_its_control_characters(tables, tmp_path, capsys):
    (tables / "dataset.yaml").write_text('gnss_latncy: 0.2\n"\\e[2J": 1\n')
    assert replay(tables, tmp_path / "out.csv") == 0
    said = capsys.readouterr().err
    assert "'gnss_latncy' is ignored; did you mean gnss_latency?" in said
    assert "\x1b" not in said


def test_an_error_passes_no_control_character_to_the_terminal(tmp_path, capsys):
    assert replay(tmp_path / "\x1b[2J", tmp_path / "out.csv") == 2
    assert "?[2J: no such file" in capsys.readouterr().err


def test_an_input_is_never_written_over(tables, capsys):
    before = (tables / "truth.csv").read_bytes()
    assert replay(tables, tables / ".." / "tables" / "truth.csv") == 2
    assert (tables / "truth.csv").read_bytes() == before


def test_a_header_or_a_row_may_state_the_units_and_other_ones_are_converted(clean, tables, tmp_path, capsys):
    scale_columns(tables / "imu.csv", slice(1, 4), 180 / np.pi)
    rewrite(tables / "imu.csv", lambda text: text.replace("gx,gy,gz,ax", "gx [deg/s],gy (°/s),gz[dps],ax [m/s^2]"))
    rewrite(tables / "wheel.csv", lambda text: text.replace("speed\n", "speed\ns,m/s\n"))
    assert replay(tables, tmp_path / "out.csv") == 0
    assert "gx is converted from deg/s" in capsys.readouterr().err
    ours, theirs = (np.genfromtxt(folder / "out.csv", delimiter=",", skip_header=1) for folder in (tmp_path, clean))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    rewrite(tables / "wheel.csv", lambda text: text.replace("s,m/s", "s,rpm"))
    assert replay(tables, tmp_path / "out.csv") == 2
    assert "speed is in 'rpm'" in capsys.readouterr().err


def test_no_table_column_or_row_is_left_in_silence(clean, tables, tmp_path, capsys):
    (tables / "gnss.csv").rename(tables / "gps.csv")
    rewrite(tables / "gps.csv", lambda text: text.replace("lon,alt", "lon,altitude"))
    rewrite(tables / "baro.csv", lambda text: text.replace("pressure", "pressure,celsius") + "12,\n")
    (tables / "lidar.csv").write_text("t,range\n")
    assert replay(tables, tmp_path / "out.csv") == 0
    assert (tmp_path / "out.csv").read_bytes() == (clean / "out.csv").read_bytes()
    said = capsys.readouterr().err
    for words in (
        "gps.csv (gnss): 110 rows",
        "altitude is read as alt",
        "ignored the columns celsius",
        "1 row left out: no pressure",
        "ignored lidar.csv",
    ):
        assert words in said


def test_clocks_that_do_not_overlap_are_named(tables, tmp_path, capsys):
    scale_columns(tables / "gnss.csv", 0, offset=500)
    assert replay(tables, tmp_path / "out.csv") == 0
    assert "from t = 500.1 to 511, and the IMU from 0 to 11: they do not overlap" in capsys.readouterr().err


def test_dataset_yaml_counts_unless_a_configuration_is_given(clean, tables, tmp_path):
    (tables / "dataset.yaml").write_text("gnss_lever_arm: [1, 0, 0]")
    (tmp_path / "same.yaml").write_text("gnss: {lever_arm: [1, 0, 0]}")
    (tmp_path / "none.yaml").touch()
    replay(tables, tmp_path / "facts.csv")
    for name in ("same", "none"):
        replay(tables, tmp_path / f"{name}.csv", "--config", str(tmp_path / f"{name}.yaml"))
    assert (tmp_path / "facts.csv").read_bytes() == (tmp_path / "same.csv").read_bytes()
    assert (
        (tmp_path / "facts.csv").read_bytes()
        != (tmp_path / "none.csv").read_bytes()
        == (clean / "out.csv").read_bytes()
    )


def test_an_endless_line_is_refused_unread(tables, tmp_path, capsys):
    with (tables / "mag.csv").open("ab") as stream:
        stream.truncate(200_000_000)
    assert replay(tables, tmp_path / "out.csv") == 2
    assert "mag.csv, line 553: it is over 100,000 characters long" in capsys.readouterr().err


def test_a_tilde_is_the_home_folder(tables, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert main(["replay", "~/tables", "--out=~/home.csv"]) == 0
    assert (tmp_path / "home.csv").exists()
    assert config.parse({"record": {"directory": "~/box"}}).record.directory == f"{tmp_path}/box"


@pytest.mark.parametrize(
    "name",
    ["broad_02_undisturbed_slow_rotation_b", "euroc_v103_orbslam3", "px4_flapping_wing", "comma2k19", "rl_husky"],
)
def test_a_real_gyro_passes_in_radians_and_not_in_degrees(name, reference):
    rows = np.loadtxt(reference / "recordings" / name / "imu.csv.gz", delimiter=",", skiprows=1)
    verdicts = []
    for factor in (1, 180 / np.pi):
        unit = GyroUnit()
        for row in (rows * [1, factor, factor, factor, 1, 1, 1]).tolist():
            unit.add(row)
        verdicts.append(unit.verdict([]))
    assert verdicts[0] is None
    assert verdicts[1] is not None


def test_a_comment_in_a_long_table_changes_no_row_and_no_line_number(tmp_path):
    rows = [f"{k / 10},47.{k},-8e-{k % 9},{k if k % 3 else ''},," for k in range(3 * BLOCK_LINES)]
    plain, noted = tmp_path / "plain.csv", tmp_path / "noted.csv"
    plain.write_text("\n".join(["t,lat,lon,alt,vn,ve", *rows, ""]))
    noted.write_text("\n".join(["t,lat,lon,alt,vn,ve", *(f"{row}\n# a note" for row in rows), ""]))
    assert [list(row) for row in Table(plain, "gnss")] == list(Table(noted, "gnss"))
    assert len(list(Table(plain, "gnss"))) == len(rows)
    plain.write_text(plain.read_text().replace("\n120.0,", "\n20.0,"))
    with pytest.raises(InputError, match="line 1202: t steps back"):
        list(Table(plain, "gnss"))


OWNERS = {
    "a lab's": ("town_imu.csv", "stamp", "gyro_{}", "accel_{}", "mag_{}", 1),
    "VectorNav's": ("imu.csv", "Time", "UncompGyro{}", "UncompAccel{}", "UncompMag{}", 1),
    "ROS's": ("imu.csv", "header.stamp.secs", "IMU.angular_velocity.{}", "IMU.linear_acceleration.{}", "MagField.magnetic_field.{}", 1e-4),
}  # fmt: skip


@pytest.mark.parametrize("owner", OWNERS)
def test_an_owners_own_file_is_taken_as_it_is_with_the_compass_in_it(owner, clean, tmp_path, capsys):
    name, stamp, *vectors, per_gauss = OWNERS[owner]
    imu, mag = (np.loadtxt(clean / "tables" / f"{each}.csv", delimiter=",", skiprows=1) for each in ("imu", "mag"))
    (ours := tmp_path / "ours").mkdir(), (theirs := tmp_path / "theirs").mkdir()
    for table in ("imu", "mag", "gnss"):
        shutil.copy(clean / "tables" / f"{table}.csv", ours)
    shutil.copy(ours / "gnss.csv", theirs / name.replace("imu", "gps"))
    titles = [stamp, *(each.format(axis) for each in vectors for axis in "XYZ"), "yaw", "header.stamp.nsecs"]
    whole = np.floor(imu[:, 0]) if "secs" in stamp else imu[:, 0]
    rows = np.column_stack((whole, imu[:, 1:], mag[:, 1:] * per_gauss, 0 * whole, np.round(imu[:, 0] % 1 * 1e9)))
    np.savetxt(theirs / name, rows, "%.12g", ",", header=",".join(titles), comments="")
    assert replay(ours, tmp_path / "ours.csv") == 0
    for path in (theirs, theirs / name):
        assert replay(path, tmp_path / "theirs.csv") == 0
        a, b = (np.genfromtxt(tmp_path / f"{each}.csv", delimiter=",", skip_header=1) for each in ("ours", "theirs"))
        np.testing.assert_allclose(a, b, atol=1e-6)
    assert "ignored the columns yaw" in capsys.readouterr().err
