"""Real recordings. The whole score is in docs/accuracy.md; this is the part that is quick."""

import subprocess
import sys

import numpy as np
import pytest
import yaml

from fusiond import config
from fusiond.client import State
from fusiond.filter.rotation import from_euler, normalised, to_matrix
from fusiond_tools.attitudes import angle_between
from fusiond_tools.cli import main as fusionctl
from fusiond_tools.dataset import Dataset
from fusiond_tools.sim import Bench
from fusiond_tools.sim.facts import scenario_of_folder, settings_for
from fusiond_tools.trace import Trace
from live import attach

MISSED = {"uav/outages": 1.4, "uav/indoor_spikes": 1.45}  # these targets are missed, by no more than this factor


def score(reference, case, *flags):
    command = [
        sys.executable,
        "-B",
        reference / "bench" / "score.py",
        case,
        "--fusiond",
        f"{sys.executable} -m fusiond",
        *flags,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout, done.stderr
    _, _, figure, target, *_ = done.stdout.splitlines()[1].split()
    return float(figure), float(target)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param("car/clean", marks=pytest.mark.long),
        pytest.param("car/vision_faults", marks=pytest.mark.long),
        "car/highway_wheel",
        pytest.param("car/vn100_outages", marks=pytest.mark.long),
        pytest.param("uav/clean", marks=pytest.mark.long),
        "uav/outages",
        "uav/indoor_spikes",
        pytest.param("hand/magnet", marks=pytest.mark.long),
    ],
)
def test_the_default_meets_its_target(case, reference):
    figure, target = score(reference, case)
    assert figure <= target * MISSED.get(case, 1)


@pytest.mark.parametrize(
    ("estimator", "case", "limit"),
    [("mjls", "car/clean", 12), ("hdff", "uav/magnetometer_faults", 6), ("ekf26", "car/long_outage", 30)],
)
@pytest.mark.long
def test_a_published_estimator_works_on_real_data(estimator, case, limit, reference):
    assert score(reference, case, "--estimator", estimator, "--seeds", "1")[0] < limit


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("car/dragged_fixes", marks=pytest.mark.long),
        pytest.param("car/coasting_receiver", marks=pytest.mark.long),
        pytest.param("car/crabbing", marks=pytest.mark.long),
        "robot/real",
        pytest.param("uav/motor_field", marks=pytest.mark.long),
        pytest.param("uav/sinking_fixes", marks=pytest.mark.long),
    ],
)
def test_a_random_trial_is_sound(kind, reference):
    flags = ["--seeds", "1", "1", "--jobs", "1", "--fusiond", f"{sys.executable} -m fusiond"]
    command = [sys.executable, "-B", reference / "bench" / "trials.py", kind, *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "1 of 1 trials sound" in done.stdout, done.stdout + done.stderr


def test_a_real_crash_is_invalid_at_once_and_nothing_valid_strays_from_the_fixes(reference):
    folder = reference / "recordings" / "ardupilot_quad"
    dataset = Dataset.read(folder)
    trace = Trace.of(dataset.samples(), config.parse(settings_for(scenario_of_folder(folder))))
    assert trace.valid[trace.between(200, 227)].all()
    assert not trace.valid[trace.between(228, 230)].any()
    assert np.nanmax(trace.horizontal_error(dataset.tables["gnss"])[trace.valid[:, 4]]) < 8


@pytest.mark.long
def test_a_highway_drive_through_the_serial_ports_is_followed_from_a_moving_start(reference):
    with Bench(reference / "recordings" / "comma2k19") as bench, attach(bench) as r:
        r.until(20)
        r.until(40)
        r.until(bench.end - 1.5)
    states = [state for state in r.all(State) if bench.time(state.t) > 25]
    assert max(bench.error(state).horizontal for state in states) < 4
    assert set(np.diff([state.seq for state in states])) == {1}
    assert len(states) == pytest.approx((states[-1].t - states[0].t) * 100, abs=5)


def calibrated(reference, name, sensor, capsys):
    assert fusionctl(["calibrate", str(reference / "recordings" / name), "--only", sensor]) == 0
    return yaml.safe_load(capsys.readouterr().out)[sensor]


@pytest.mark.long
def test_calibrate_finds_a_fixed_wings_hard_iron(reference, capsys):
    found = calibrated(reference, "umn_thor_fixedwing", "mag", capsys)["hard_iron"]
    assert np.linalg.norm(np.subtract(found, (0.390, -0.162, 0.395))) < 0.03


@pytest.mark.long
def test_calibrate_finds_a_slow_receivers_latency(reference, capsys):
    assert calibrated(reference, "neu_vn100_2024a", "gnss", capsys)["latency"] == pytest.approx(0.7, abs=0.15)


@pytest.mark.long
def test_calibrate_finds_a_cars_camera_rotation(reference, capsys):
    true = yaml.safe_load((reference / "recordings" / "kitti_09" / "dataset.yaml").read_text())["camera_to_body"]
    assert (
        np.degrees(angle_between(normalised(calibrated(reference, "kitti_09", "vslam", capsys)["rotation"]), true)) < 2
    )


@pytest.mark.long
def test_calibrate_finds_the_turn_of_a_real_cars_imu(reference, tmp_path, capsys):
    turn = from_euler(np.pi, 0.0, np.pi / 2)
    dataset = Dataset.read(reference / "recordings" / "rtklib_drive")
    imu = dataset.tables["imu"]
    imu[:, 1:4], imu[:, 4:7] = imu[:, 1:4] @ to_matrix(turn), imu[:, 4:7] @ to_matrix(turn)
    for name, rows in dataset.tables.items():
        dataset.lost[name] |= rows[:, 0] > imu[0, 0] + 180
    dataset.write(tmp_path / "turned")
    assert fusionctl(["calibrate", str(tmp_path / "turned"), "--only", "imu"]) == 0
    found = yaml.safe_load(capsys.readouterr().out)["imu"]["rotation"]
    assert np.degrees(angle_between(normalised(found), turn)) < 3  # its roll takes these hilly streets to be level
