"""`fusiond.estimate`, `fusiond.Filter`, the schema and the examples."""

import heapq
import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pandas
import pytest
import yaml

import fusiond
from drives import scenario, streets
from fusiond import cli, messages
from fusiond_tools.dataset import columns
from fusiond_tools.sim import sensors
from fusiond_tools.sim.facts import settings_for

EXAMPLES = Path(__file__).parents[1] / "examples"
DRIVE = scenario("gnss wheel", path=streets(30)[:2], sources={"flow": {"kind": "velocity", "axes": "xy"}})
CONFIG = settings_for(DRIVE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("api")
    sensors.generate(DRIVE).write(path / "drive")
    (path / "c.yaml").write_text(yaml.safe_dump(CONFIG))
    return path


@pytest.fixture(scope="module")
def frames(folder):
    return {
        each.stem: pandas.DataFrame(np.genfromtxt(each, delimiter=",", names=True))
        for each in (folder / "drive").glob("*.csv")
    }


@pytest.fixture(scope="module")
def replayed(folder):
    assert cli.main(["replay", f"{folder}/drive", "--config", f"{folder}/c.yaml", "--out", f"{folder}/out.csv"]) == 0
    return np.genfromtxt(folder / "out.csv", delimiter=",", names=True)


@pytest.mark.parametrize("form", ["path", "frames", "arrays", "lists"])
def test_estimate_gives_replays_very_bits(form, folder, frames, replayed):
    source = {
        "path": str(folder / "drive"),
        "frames": frames,
        "arrays": {name: each.to_records(index=False) for name, each in frames.items()},
        "lists": {name: each.to_dict("list") for name, each in frames.items()},
    }[form]
    rows = fusiond.estimate(source, folder / "c.yaml" if form == "path" else CONFIG)
    assert rows.dtype.names == replayed.dtype.names
    np.testing.assert_array_equal(rows.tolist(), replayed.tolist())
    assert rows["mode"][-1] == 1 + 4 + 128


def test_pushed_samples_give_them_too_and_messages_that_fit_the_schema(frames, replayed, capsys):
    running, states = fusiond.Filter(CONFIG | {"name": "mower 3"}), []
    streams = ([(name, row) for row in frames[name].to_dict("records")] for name in ("flow", "gnss", "wheel", "imu"))
    for name, row in heapq.merge(*streams, key=lambda each: each[1]["t"]):
        states += filter(None, [running.push(name, **row)])
    assert [each.position[0] for each in states[-100:]] == replayed["north"][-100:].tolist()
    health, events = running.health(), running.events()
    assert health.name == "mower 3" and health.sensors["flow"].fused and not running.events()
    for topic, message in (("state", states[-1]), ("state", states[0]), ("health", health), ("event", events[-1])):
        assert cli.main(["schema", topic]) == 0
        schema, body = json.loads(capsys.readouterr().out), json.loads(messages.encode(message).partition(b" ")[2])
        jsonschema.validate(body, schema)
        assert not jsonschema.Draft202012Validator(schema).is_valid(body | {"t": "noon"})
    assert cli.main(["schema"]) == 0
    assert set(json.loads(capsys.readouterr().out)["$defs"]) > set(cli.TOPICS)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda imu: {"imus": imu}, "did you mean imu"),
        (lambda imu: {"wheel": {"t": [0], "speed": [0]}}, "no table imu"),
        (lambda imu: {"imu": imu.to_numpy()}, "columns with names"),
        (lambda imu: {"imu": imu.drop(columns="gz")}, "lacks gz"),
        (lambda imu: {"imu": imu.to_dict("list") | {"gx": [1.0]}}, "gx has the shape"),
        (lambda imu: {"imu": imu.assign(ax="fast")}, "ax does not hold plain numbers"),
        (lambda imu: {"imu": imu.assign(t=pandas.to_datetime(imu.t, unit="s"))}, "plain seconds"),
        (lambda imu: {"imu": imu.assign(t=imu.t % 5)}, "t steps back"),
        (lambda imu: {"imu": imu.assign(az=imu.az / 9.8, ax=0, ay=0)}, "not in g"),
        (lambda imu: {"imu": imu[:0]}, "no samples"),
        (lambda imu: imu, "source is a path, or a mapping"),
    ],
)
def test_bad_tables_raise_an_error_that_names_the_cause(change, words, frames):
    with pytest.raises(fusiond.InputError, match=words):
        fusiond.estimate(change(frames["imu"]))


def test_a_column_that_is_not_read_is_warned_of(frames):
    with pytest.warns(UserWarning, match="ignored the columns temperature"):
        fusiond.estimate({"imu": frames["imu"][:50].assign(temperature=20)})


def test_a_wrong_push_raises_and_an_impossible_value_is_counted():
    running = fusiond.Filter()
    with pytest.raises(fusiond.InputError, match="wheel needs t, speed"):
        running.push("wheel", t=0, sped=1)
    assert running.push("imu", **dict.fromkeys(columns("imu"), 1e9)).mode == "no_imu"
    assert running.health().sensors["imu"].drops == 1


def test_the_client_loads_neither_numpy_nor_the_filter():
    code = "import sys, fusiond.client; sys.exit('numpy' in sys.modules or 'fusiond.loop' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_example_finds_its_rover():
    said = subprocess.check_output([sys.executable, EXAMPLES / "estimate.py"], text=True)
    whole, pushed, true = np.array(re.findall(r"north (\S+), east (\S+)", said), dtype=float)
    assert list(whole) == list(pushed) == pytest.approx(list(true), abs=0.15)


def test_a_columns_proper_name_wins_over_another_name_for_it(frames, replayed):
    with pytest.warns(UserWarning, match="ignored the columns altitude"):
        rows = fusiond.estimate(frames | {"gnss": frames["gnss"].assign(altitude=0.0)}, CONFIG)
    assert rows["alt"][-1] == replayed["alt"][-1]


def test_what_is_dropped_is_warned_of_and_times_that_were_rounded_are_refused(frames):
    imu, fixes = frames["imu"][:200], frames["gnss"][:30]
    with pytest.warns(UserWarning, match="gnss: 30 of 30 samples were dropped: impossible altitude"):
        fusiond.estimate({"imu": imu, "gnss": fixes.assign(alt=4.5e5)})
    with pytest.warns(UserWarning, match="imu: 100 rows left out: no gx"):
        fusiond.estimate({"imu": imu.assign(gx=[0.0, np.nan] * 100)})
    with pytest.raises(fusiond.InputError, match="t is float32"):
        fusiond.estimate({"imu": imu.assign(t=(imu.t + 1.78e9).astype("f4"))})


def test_the_schema_of_each_kind_of_pose_refuses_what_the_daemon_drops(capsys):
    whole, columns = (
        {"position": [0, 0, 0], "attitude": [1, 0, 0, 0]},
        dict.fromkeys(["x", "y", "z", "qw", "qx", "qy", "qz"], 0.5),
    )
    for topic, passes in (("pose", [False, True, True, False]), ("source_pose", [False, True, True, True])):
        assert cli.main(["schema", topic]) == 0
        validator = jsonschema.Draft202012Validator(json.loads(capsys.readouterr().out))
        assert [validator.is_valid({"t": 1} | each) for each in ({}, {"tracking": False}, whole, columns)] == passes
