"""The black box and the saved calibration."""

import errno
import json
import re
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader

from fusiond import config, replay
from fusiond.cli import main
from fusiond.client import Health, State
from fusiond.errors import InputError
from fusiond.storage import recorder
from fusiond.storage.calibration import CalibrationStore
from fusiond.storage.recording import Recording
from fusiond.storage.runs import runs_in
from fusiond.storage.source import Source
from fusiond_tools.cli import main as fusionctl
from live import rig

STORED = Path(__file__).with_name("stored")


def parts_of(folder):
    return runs_in(folder)[-1].parts


def replayed_rows(path, out, *more):
    assert main(["replay", str(path), "--out", str(out), *more]) == 0
    return out.read_bytes().splitlines(keepends=True)[1:]


def test_a_warm_rotated_recording_replays_bit_for_bit(tmp_path):
    shutil.copy(STORED / "calibration-1.json", tmp_path / "calibration.json")
    record = {"directory": str(tmp_path / "box"), "file_megabytes": 0.1}
    with rig(record=record, calibration_file=str(tmp_path / "calibration.json")) as r:
        r.until(7)
        assert "starting warm" in r.log()
    parts = parts_of(tmp_path / "box")
    assert len(parts) > 1
    rows = replayed_rows(parts[-1], tmp_path / "out.csv")
    assert [rows[state.seq - 1] for state in r.all(State)] == [replay.row(state.t, state) for state in r.all(State)]
    assert replayed_rows(parts[0], tmp_path / "out.csv", "--estimator", "ekf26")[-1] != rows[-1]
    with parts[0].open("rb") as stream:
        summary = make_reader(stream, validate_crcs=True).get_summary()
    assert {"/state", "/health", "/raw/imu"} <= {channel.topic for channel in summary.channels.values()}
    schema = next(json.loads(each.data) for each in summary.schemas.values() if each.name == "fusiond.State")
    assert schema["properties"]["position"] == {"type": "array", "items": {"type": "number"}}


def test_after_sigkill_the_recording_opens_and_another_imus_calibration_was_set_aside(tmp_path):
    shutil.copy(STORED / "calibration-1.json", tmp_path / "calibration.json")
    with rig(
        {"imu": {"serial_number": "0999"}},
        record={"directory": str(tmp_path)},
        calibration_file=str(tmp_path / "calibration.json"),
    ) as r:
        valid = r.good_state()  # only what is valid is exported
        last = r.until(r.bench.time(valid.t) + 2)
        r.process.kill()
        assert "this is 0999" in r.log()
    states = [each for each in Recording(parts_of(tmp_path)).outputs() if isinstance(each, State)]
    assert states[-1].t > last.t - 1
    assert replayed_rows(tmp_path, tmp_path / "out.csv")[: len(states)] == [
        replay.row(state.t, state) for state in states
    ]
    assert fusionctl(["export", str(tmp_path), "--out", str(tmp_path / "out.tum")]) == 0
    exported = {
        float(line.split()[0]): float(line.split()[1]) for line in (tmp_path / "out.tum").read_text().splitlines()
    }
    assert exported[valid.t] == valid.position[0]
    assert (tmp_path / "calibration.json.rejected-1").read_bytes() == (STORED / "calibration-1.json").read_bytes()


def test_a_disk_that_cannot_be_written_does_not_stop_the_filter(tmp_path):
    (tmp_path / "file").touch()
    with rig(
        record={"directory": str(tmp_path / "file" / "box")}, calibration_file=str(tmp_path / "file" / "c.json")
    ) as r:
        r.good_state()
        assert "cannot write" in r.wait(Health).recorder
    assert r.process.returncode == 0


def eventually(condition):
    deadline = time.monotonic() + 25
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("trouble", ["stalled", "full"])
def test_a_stalled_or_full_disk_costs_data_and_nothing_else(trouble, tmp_path, monkeypatch):
    mended, flush = threading.Event(), recorder._Part.flush

    def troubled(part):
        if trouble == "full" and not mended.is_set():
            raise OSError(errno.ENOSPC, "No space left on device")
        mended.wait()
        flush(part)

    monkeypatch.setattr(recorder._Part, "flush", troubled)
    monkeypatch.setattr(recorder, "RETRY_S", 0.05)
    box = recorder.Recorder(config.Config(), tmp_path, {})
    for k in range(3 * recorder.BACKLOG):
        box.add("imu", b"early", k)
    eventually(lambda: box.problem)
    mended.set()
    eventually(lambda: box.add("imu", b"late", 10**6) or not box.problem)
    box.add("imu", b"late", 10**6)
    box.close()
    eventually(lambda: not box._thread.is_alive())
    kept = [data for _, data, _ in Recording(parts_of(tmp_path)).inputs()]
    assert kept[-1] == b"late"
    assert kept.count(b"early") < 3 * recorder.BACKLOG


def test_old_files_go_to_keep_the_total_under_its_cap(tmp_path):
    (tmp_path / "mine.mcap").write_bytes(bytes(10**6))
    for run in range(1, 6):
        (tmp_path / f"fusiond-{run:06}-20260101T000000Z-0000.mcap").write_bytes(bytes(10**5))
    box = recorder.Recorder(config.parse({"record": {"file_megabytes": 0.1, "total_megabytes": 0.35}}), tmp_path, {})
    box.add("imu", b"x", 1)
    box.close()
    eventually(lambda: not box._thread.is_alive())
    assert [path.name[:14] for path in sorted(tmp_path.iterdir())] == [
        "fusiond-000004",
        "fusiond-000005",
        "fusiond-000006",
        "mine.mcap",
    ]


def test_a_format_1_recording_opens_whole(tmp_path):
    """Made by the daemon on the simulator. It stands for what users have stored, so it is never made again."""
    stored = Recording([STORED / "recording-1.mcap"])
    states = [each for each in stored.outputs() if isinstance(each, State)]
    rows = replayed_rows(STORED / "recording-1.mcap", tmp_path / "out.csv")
    assert {channel for channel, _, _ in stored.inputs()} == {"imu", "gnss", "vslam", "wheel"}
    assert len(rows) == len(states) > 200
    assert float(rows[-1].split(b",")[1]) == pytest.approx(states[-1].lat, abs=2e-5)


def test_a_file_that_is_no_recording_is_refused(tmp_path, capsys):
    (tmp_path / "x.mcap").write_text("t,gx")
    assert main(["replay", str(tmp_path / "x.mcap"), "--out", str(tmp_path / "out.csv")]) == 2
    assert "neither an MCAP recording nor a folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("damage", "settings"),
    [
        (lambda text: text[:100], {}),
        (lambda text: "[]", {}),
        (lambda text: text.replace('"format": 1', '"format": 2'), {}),
        (lambda text: text.replace('"gyro_bias": [', '"gyro_bias": [1e9,'), {}),
        (lambda text: text.replace('"gyro_bias": [', '"gyro_bias": [4.0,'), {}),
        (lambda text: text + " " * 300_000, {}),
        (lambda text: text, {"imu": {"rotation": [0, 1, 0, 0]}}),
    ],
)
def test_a_damaged_or_foreign_calibration_is_set_aside(damage, settings, tmp_path):
    text = damage((STORED / "calibration-1.json").read_text())
    (tmp_path / "c.json").write_text(text)
    assert CalibrationStore(tmp_path / "c.json", config.parse(settings)).load() == {}
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]
    assert not (tmp_path / "c.json").exists()


def flipped(data, places):
    for at in places:
        yield data[:at] + bytes([data[at] ^ 1 << at % 7]) + data[at + 1 :]


def test_no_flipped_bit_changes_a_calibration_in_silence(tmp_path):
    store = CalibrationStore(path := tmp_path / "c.json", config.Config())
    shutil.copy(STORED / "calibration-1.json", path)
    store.save(learned := store.load())
    assert store.load() == learned != {}
    for data in flipped(whole := path.read_bytes(), range(0, len(whole), 3)):
        path.write_bytes(data)
        assert store.load() in ({}, learned)


def test_no_flipped_bit_changes_a_recordings_configuration_in_silence(tmp_path):
    made = recorder.Recorder(settings := config.parse({"wheel": {"scale": 1.0}}), tmp_path, {})
    made.add("imu", b"x", 1)
    made.close()
    (path,) = parts_of(tmp_path)
    assert Recording([path]).config == settings
    for data in flipped(whole := path.read_bytes(), range(whole.index(b"{"), whole.index(b"/raw/imu"), 3)[:500]):
        path.write_bytes(data)
        with suppress(InputError):
            assert Recording([path]).config in (None, settings)


STORED_BYTES = (STORED / "recording-1.mcap").read_bytes()
CHUNKS = [found.start() - 37 for found in re.finditer(b"\4\0\0\0zstd", STORED_BYTES)]


def read_back(data, folder):
    (folder / "r.mcap").write_bytes(data)
    recording = Recording([folder / "r.mcap"])
    return list(recording.inputs()), list(recording.losses)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("place", [0, 3, 200])  # a chunk's kind, its length, and its data
@pytest.mark.parametrize("number", [0, 3])  # the first also names the channels
def test_a_damaged_chunk_costs_that_chunk_alone_and_the_loss_is_stated(number, place, closed, tmp_path):
    whole = STORED_BYTES if closed else STORED_BYTES[: CHUNKS[7]]
    spoiled = bytearray(whole)
    spoiled[CHUNKS[number] + place] ^= 0x55
    (before, _), (including, _), (everything, _) = (
        read_back(data, tmp_path) for data in (whole[: CHUNKS[number]], whole[: CHUNKS[number + 1]], whole)
    )
    kept, losses = read_back(bytes(spoiled), tmp_path)
    assert kept == before + everything[len(including) :]
    assert re.search(r"is damaged: (0\.[345] s|its first \d+ bytes of data) are lost", losses[0])


@given(st.lists(st.tuples(st.integers(0, CHUNKS[3]), st.binary(max_size=9), st.integers(0, 9)), max_size=4))
def test_no_damage_gives_a_traceback_or_invents_input(tmp_path_factory, edits):
    folder, data = tmp_path_factory.mktemp("damage"), bytearray(STORED_BYTES[: CHUNKS[4]])
    true, _ = read_back(bytes(data), folder)
    for at, new, replaced in edits:
        data[at : at + replaced] = new
    with suppress(InputError):
        assert set(read_back(bytes(data), folder)[0]) <= set(true)
        list(Source(folder / "r.mcap").items(""))


@pytest.mark.parametrize("command", ["report r.html", "export t.tum", "calibrate c.yaml"])
def test_a_tool_takes_another_configuration_for_a_recording(command, tmp_path, capsys):
    (tmp_path / "given.yaml").write_text("platform: uav")
    name, out = command.split()
    status = fusionctl(
        [name, str(STORED / "recording-1.mcap"), "--config", str(tmp_path / "given.yaml"), "--out", str(tmp_path / out)]
    )
    if name == "calibrate":  # the recording is too short to tell anything
        assert "a wheel is fused on a rover only" in capsys.readouterr().out
    else:
        assert (status, (tmp_path / out).exists()) == (0, True)


def test_a_folder_gives_its_newest_run_that_is_not_empty_and_says_so(tmp_path, capsys):
    for run in (1, 2):
        (tmp_path / f"fusiond-{run:06}-20260101T000000Z-0000.mcap").write_bytes(STORED_BYTES[: CHUNKS[2 * run]])
    box = recorder.Recorder(config.Config(), tmp_path, {})
    box.add("imu", b"noise at the wrong baud", 1)
    box.close()
    eventually(lambda: not box._thread.is_alive())
    (tmp_path / "fusiond-000004-20260101T000000Z-0000.mcap").touch()
    newest = replayed_rows(tmp_path, tmp_path / "out.csv")
    assert re.search(
        "passed over run 4.*\npassed over run 3.*\ntook run 2, started 2026-01-01", capsys.readouterr().err
    )
    assert 0 < len(replayed_rows(tmp_path, tmp_path / "out.csv", "--run", "1")) < len(newest)
    assert main(["replay", str(tmp_path), "--run", "9", "--out", str(tmp_path / "out.csv")]) == 2
    assert "it has 1, 2, 3, 4" in capsys.readouterr().err
    assert fusionctl(["runs", str(tmp_path)]) == 0
    assert ["no IMU" in line for line in capsys.readouterr().out.splitlines()[1:]] == [False, False, True, True]
