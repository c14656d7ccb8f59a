"""The sidecar without a real engine."""

import json
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import zmq

import fake_orbslam2 as fake
import scene
from fusiond.client import Health
from fusiond.errors import InputError
from fusiond.filter.rotation import from_euler, to_matrix
from fusiond_tools.orbslam import checks, frames, trajectory
from fusiond_tools.orbslam.tracker import Tracker
from fusiond_tools.orbslam.worker import Worker
from live import rig

TURNED = from_euler(0.1, 2.9, -0.3)
SEEN, BLANK, UNKNOWN_PLACE, POISON, NO_PARALLAX = (
    np.full((4, 4), value, np.uint8) for value in (200, fake.BLANK, fake.UNKNOWN_PLACE, fake.POISON, fake.NO_PARALLAX)
)


@pytest.fixture
def binding(monkeypatch, tmp_path):
    shutil.copy(fake.__file__, tmp_path / "orbslam2.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))


@pytest.fixture
def track(binding):
    def run(images, life=3000):
        start = partial(Worker, "orbslam2", "vocabulary", "settings")
        with closing(Tracker(start, reset_after=5, life=life, real_time=False)) as tracker:
            return [tracker.track(image, 100.0 + k) for k, image in enumerate(images)]

    return run


def maps(poses):
    first = next(pose.map for pose in poses if pose.tracking)
    return "".join(str(pose.map - first) if pose.tracking else "-" for pose in poses)


def test_a_pose_is_sent_only_while_tracking_and_a_relocalised_map_keeps_its_number(track):
    poses = track([SEEN] * 8 + [BLANK] * 2 + [SEEN])
    assert maps(poses) == "-0000000--0"
    assert (poses[-1].t, poses[-1].position, poses[8].position) == (110, (10, 2, 9), None)
    assert to_matrix(poses[-1].attitude) == pytest.approx(np.array(fake.ROTATION))


def test_a_young_map_that_the_engine_wipes_gets_a_new_number(track):
    assert maps(track([SEEN] * 3 + [BLANK] + [SEEN] * 3)) == "-00--11"


def test_a_successor_that_hangs_is_replaced_and_costs_no_pose(binding, monkeypatch):
    monkeypatch.setattr("fusiond_tools.orbslam.worker.HUNG_S", 1.0)
    workers = []

    def start():
        workers.append(worker := Worker("orbslam2", "vocabulary", "settings"))
        if len(workers) == 2:
            worker.loaded(wait=True)
            worker._process.send_signal(signal.SIGSTOP)
        return worker

    with closing(Tracker(start, reset_after=5, life=10, real_time=False)) as tracker:
        poses = [tracker.track(SEEN, 100.0 + k) for k in range(20)]
    assert re.fullmatch("-0+1+", maps(poses)) and len(workers) == 3


def test_an_engine_that_stays_lost_is_reset(track):
    assert maps(track([SEEN] * 8 + [BLANK] + [UNKNOWN_PLACE] * 9)) == "-0000000--------11"


def test_a_map_that_follows_a_relocalisation_and_a_reset_is_sound(track):
    poses = track([SEEN] * 40 + [BLANK] + [SEEN] * 2 + [BLANK] + [UNKNOWN_PLACE] * 30)
    assert maps(poses).endswith("-" + "1" * 23)


def test_an_old_engine_is_replaced_with_no_pose_lost_so_its_history_stays_short(track):
    poses = track([SEEN] * 70, life=20)
    assert re.fullmatch("-0+1+2+3+", maps(poses))
    assert max(pose.position[2] for pose in poses[1:]) <= 21


def test_at_rest_an_old_engine_serves_a_while_longer_but_not_for_ever(track):
    assert maps(track([SEEN] * 15 + [NO_PARALLAX] * 25 + [SEEN], life=20)) == "-" + "0" * 30 + "-" * 9 + "1"


def test_an_engine_that_crashes_is_replaced(track):
    assert maps(track([SEEN] * 4 + [POISON] + [SEEN] * 3)) == "-000--11"


def test_a_missing_binding_is_explained():
    with (
        closing(Worker("orbslam2", "vocabulary", "settings")) as worker,
        pytest.raises(InputError, match="cannot import orbslam2"),
    ):
        worker.loaded(wait=True)


def test_it_stops_without_waiting_for_the_vocabulary_and_leaves_no_engine(binding, monkeypatch, tmp_path):
    monkeypatch.setenv("FAKE_LOADING_S", "600")
    scene.write_vocabulary(tmp_path / "words", 2, 2)
    (tmp_path / "camera").write_text(scene.SETTINGS.replace("Camera1", "Camera"))
    flags = ["--images=.", "--vocabulary=words", "--settings=camera", "--endpoint=ipc://poses"]
    command = [sys.executable, "-m", "fusiond_tools", "orbslam", *flags]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as sidecar:
        engine = int(sidecar.stdout.readline().split()[-1])
        sidecar.terminate()
        assert sidecar.wait(60) == 0
    assert not Path(f"/proc/{engine}").exists()


def test_settings_that_state_no_size_are_judged_by_their_centre(tmp_path):
    lines = [
        line for line in scene.SETTINGS.replace("Camera1", "Camera").splitlines() if not re.search("width|height", line)
    ]
    (tmp_path / "camera").write_text("\n".join(lines))
    lens = checks.check_settings(tmp_path / "camera", "orbslam2")
    checks.check_frame(np.zeros((480, 640)), lens, "camera")
    with pytest.raises(InputError, match=r"the frames are 1241x376, but .* for about 6\d\dx4\d\d"):
        checks.check_frame(np.zeros((376, 1241)), lens, "camera")


@pytest.mark.parametrize("share", [0.02, 0.5, 0.97])
@pytest.mark.parametrize("at_a_line", [True, False])
def test_a_cut_vocabulary_is_named(share, at_a_line, tmp_path):
    scene.write_vocabulary(tmp_path / "whole", 4, 4)
    checks.check_vocabulary(tmp_path / "whole")
    text = (tmp_path / "whole").read_text()
    text = text[: int(share * len(text))]
    (tmp_path / "cut").write_text(text.rpartition("\n")[0] if at_a_line else text)
    with pytest.raises(InputError, match="cut short"):
        checks.check_vocabulary(tmp_path / "cut")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("fx: 450.0", "fx: 450", "write Camera1.fx as 450.0"),
        ("Viewer.KeyFrameSize", "#", "needs Viewer.KeyFrameSize"),
        ("%YAML:1.0", "", "line 1"),
        ("fps: 10", "fps: ten", "not a number"),
    ],
)
def test_bad_settings_are_caught_before_the_engine_sees_them(old, new, words, tmp_path):
    (tmp_path / "good").write_text(scene.SETTINGS)
    assert checks.check_settings(tmp_path / "good", "orbslam3").size == (640, 480)
    (tmp_path / "bad").write_text(scene.SETTINGS.replace(old, new))
    with pytest.raises(InputError, match=words):
        checks.check_settings(tmp_path / "bad", "orbslam3")


def test_a_packed_vocabulary_is_caught(tmp_path):
    scene.write_vocabulary(tmp_path / "good", 2, 2)
    checks.check_vocabulary(tmp_path / "good")
    (tmp_path / "bad").write_bytes(b"\x1f\x8b\x08\n\0\0")
    with pytest.raises(InputError, match="still packed"):
        checks.check_vocabulary(tmp_path / "bad")


@pytest.mark.parametrize("source", ["folder", "video"])
def test_a_slow_reader_gets_the_newest_frame(source, tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "v.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 100, (32, 32), isColor=False)
    for k in range(60):
        cv2.imwrite(str(tmp_path / f"{k}.png"), image := np.full((32, 32), 4 * k, np.uint8))
        video.write(image)
    video.release()

    def read(real_time):
        return (
            frames.from_folder(tmp_path, 100, real_time)
            if source == "folder"
            else frames.from_video(tmp_path / "v.avi", 1, real_time)
        )

    assert [frame.t for frame in read(False)] == pytest.approx(np.arange(60) / 100)
    taken = np.array([(frame.t, frame.image[0, 0] / 400, time.sleep(0.05) or 0) for frame in read(True)])
    assert len(taken) < 20
    assert taken[:, 0] - taken[0, 0] == pytest.approx(taken[:, 1], abs=0.008)


def test_a_camera_skips_buffered_frames_and_keeps_the_drivers_stamp(monkeypatch):
    class Camera:
        grabbed, stamp = 0, time.monotonic()

        def grab(self):
            self.grabbed += 1
            clock[0] += 0.02 * (self.grabbed > 3)
            return True

        def get(self, _):
            return self.stamp * 1e3

        def retrieve(self):
            return True, np.full((2, 2, 3), self.grabbed, np.uint8)

        isOpened = release = lambda self: True

    clock = [Camera.stamp]  # a busy machine must not make a buffered frame seem fresh
    monkeypatch.setattr(frames, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(cv2, "VideoCapture", lambda *_: Camera())
    frame = next(frames.from_camera("0", None))
    assert (frame.t, frame.image[0, 0]) == (pytest.approx(Camera.stamp), 4)


def test_tum_and_kitti_files_give_the_same_pose(tmp_path):
    (tmp_path / "tum").write_text("# t x y z qx qy qz qw\n0 1 2 3 {1} {2} {3} {0}\n".format(*TURNED))
    np.savetxt(tmp_path / "kitti", [np.column_stack((to_matrix(TURNED), (1, 2, 3))).ravel()])
    (tum,), (kitti,) = (trajectory.read(tmp_path / name, 10) for name in ("tum", "kitti"))
    assert tum.position == kitti.position
    assert abs(np.dot(tum.attitude, kitti.attitude)) == pytest.approx(1)


def test_a_sidecar_that_is_killed_and_restarted_costs_the_daemon_only_vision(tmp_path):
    (tmp_path / "poses").write_text("".join(f"{k / 10} 0 0 {k / 10} 0 0 0 1\n" for k in range(600)))
    endpoint, numbers = f"ipc://{tmp_path}/p", []
    with rig(vslam={"endpoint": endpoint}) as r, zmq.Context() as context:
        for _ in range(2):
            with (
                subprocess.Popen(
                    [
                        sys.executable,
                        "-m",
                        "fusiond_tools",
                        "orbslam",
                        "--trajectory",
                        tmp_path / "poses",
                        "--endpoint",
                        endpoint,
                    ]
                ) as sidecar,
                context.socket(zmq.SUB) as spy,
            ):
                spy.subscribe("")
                spy.connect(endpoint)
                r.sensor("vslam", lambda vslam: vslam.rate > 5)
                numbers.append(json.loads(spy.recv()[5:])["map"])
                sidecar.kill()
            r.wait(Health, lambda health: health.sensors["vslam"].rate == 0)
            r.good_state()
    assert numbers[0] != numbers[1]
