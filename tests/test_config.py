from itertools import pairwise
from pathlib import Path

import msgspec
import pytest

from fusiond import config
from fusiond.cli import main
from fusiond.filter.rotation import rotate

ROOT = Path(__file__).parents[1]
CLEAN = "# für den Rover\nplatform: uav\nimu: {port: /dev/a, rate: 50}\n\ngnss:\n  latency: 0.25\n"


@pytest.mark.parametrize("name", ["rover", "uav"])
def test_the_examples_are_valid(name):
    assert main(["check", "--config", str(ROOT / "config" / f"{name}.yaml")]) == 0


def test_an_empty_file_is_all_defaults(tmp_path):
    (tmp_path / "c.yaml").write_text("imu:\n")
    assert config.load(tmp_path / "c.yaml") == config.Config()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gnss: {lever_arms: [0, 0, 0]}", "unknown key gnss.lever_arms; did you mean gnss.lever_arm?"),
        ("platfrom: uav", "did you mean platform?"),
        ("altitude: 1", "unknown key altitude; there are platform"),
        ("imu: {port: /tmp}", "is a folder, and no serial device"),
        ("imu: {port: /dev/null}", "no serial device"),
        ("gnss: {port: COM3}", "no serial device's path"),
        ("imu: {port: /dev/null/x}", "it can never be opened"),
        ("estimator: ekf", "did you mean ekf26?"),
        ("imu: {rate: 120}", "120 Hz does not divide 800"),
        ("imu: {rate: 200}", "200 Hz needs 12000 B/s and 115200 baud carries 11520; set imu.baud to 230400"),
        ("imu: {rate: fast}", "imu.rate: Expected `int`"),
        ("imu: {rotation: [0, 0, 90, 0]}", "imu.rotation: must be a unit quaternion"),
        ("imu: {rotation: [.nan, 0, 0, 0]}", "imu.rotation"),
        ("imu: {rotation: {rol: 180}}", "unknown key imu.rotation.rol; did you mean imu.rotation.roll?"),
        ("vslam: {rotation: {yaw: 900}}", "vslam.rotation.yaw"),
        ("wheel: {scale: 0}", "wheel.scale"),
        ("gnss: {latency: 100}", "gnss.latency"),
        ("gnss:\n  latency: 0,1", "decimal point"),
        ("gnss: {lever_arm: [120, 0, 0]}", "must be in metres"),
        ("imu: {port: a}\ngnss: {port: a}", "is also imu.port"),
        ("publish: {endpoint: 'localhost:5600'}", "publish.endpoint"),
        ("imu: {}\nimu: {}", "line 2: imu is given twice"),
        ("imu: [", "line 1"),
        (
            "a: &a [1, 1, 1]\n" + "".join(f"{n}: &{n} [{f'*{m}, ' * 9}]\n" for m, n in pairwise("abcdefghijk")),
            "aliases expand",
        ),
        ("a: &a [*a]", "aliases expand"),
        ("- a", "must hold `key: value` pairs"),
    ],
)
def test_a_bad_file_exits_2_and_names_the_cause(text, words, tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(text)
    assert main(["check", "--config", str(tmp_path / "c.yaml")]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(encoding, tmp_path):
    (tmp_path / "a.yaml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "b.yaml").write_bytes(CLEAN.replace("\n", "\r\n").encode(encoding))
    assert config.load(tmp_path / "b.yaml") == config.load(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("angles", "x", "z"),
    [
        ({"yaw": 90}, (0, 1, 0), (0, 0, 1)),
        ({"pitch": 90}, (0, 0, -1), (1, 0, 0)),
        ({"roll": 180, "yaw": 90}, (0, 1, 0), (0, 0, -1)),
    ],
)
def test_a_rotation_in_degrees_says_where_the_sensors_axes_point(angles, x, z):
    turn = config.parse({"imu": {"rotation": angles}}).imu.rotation
    assert [*rotate(turn, (1, 0, 0)), *rotate(turn, (0, 0, 1))] == pytest.approx([*x, *z])


def test_every_key_is_in_the_manual():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    for key, value in msgspec.to_builtins(config.Config()).items():
        for name in [f"{key}.{inner}" for inner in value] if isinstance(value, dict) and value else [key]:
            assert f"`{name}`" in manual
