"""The sidecar without a real engine. The fake ORB-SLAM2 does what that binding's source says it does."""

import enum
import json
import subprocess
import sys
import time
import types

import cv2
import numpy as np
import pytest
import zmq

import scene
from fusiond.client import Health
from fusiond.errors import InputError
from fusiond.filter.rotation import from_euler, to_matrix
from fusiond_tools.orbslam import checks, frames, trajectory
from fusiond_tools.orbslam.engines import OrbSlam2
from fusiond_tools.orbslam.tracker import Tracker
from live import rig

TrackingState = enum.Enum(
    "TrackingState", {"SYSTEM_NOT_READY": -1, "NO_IMAGES_YET": 0, "NOT_INITIALIZED": 1, "OK": 2, "LOST": 3}
)
TURNED = from_euler(0.1, 2.9, -0.3)
SEEN, BLANK, UNKNOWN_PLACE = (np.full((4, 4), value, np.uint8) for value in (200, 0, 100))


class FakeSystem:
    """It needs two frames to start, wipes a young map on a loss, and otherwise stays lost until it sees its map."""

    def __init__(self, vocabulary, settings, sensor):
        self.state, self.history, self.wipe = TrackingState.SYSTEM_NOT_READY, [], False

    def set_use_viewer(self, use):
        assert not use

    def initialize(self):
        self.state = TrackingState.NO_IMAGES_YET
        return True

    def process_image_mono(self, image, t):
        if self.wipe:
            self.state, self.history, self.wipe = TrackingState.NO_IMAGES_YET, [], False
        was = self.state
        if was is TrackingState.NO_IMAGES_YET or (was is TrackingState.NOT_INITIALIZED and not image.any()):
            self.state = TrackingState.NOT_INITIALIZED
        elif not image.any() or (was is TrackingState.LOST and image is UNKNOWN_PLACE):
            self.state, self.wipe = TrackingState.LOST, len(self.history) <= 5
            self.history.append(self.history[-1])
        else:
            self.state = TrackingState.OK
            self.history.append((t, *np.column_stack((to_matrix(TURNED), (t, 2, 3))).ravel()))
        return TrackingState.OK in (was, self.state)  # the frame that loses tracking still has a pose

    def get_tracking_state(self):
        return self.state

    def get_trajectory_points(self):
        return list(self.history)

    def reset(self):
        self.wipe = True


@pytest.fixture
def track(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "orbslam2", types.SimpleNamespace(System=FakeSystem, Sensor=types.SimpleNamespace(MONOCULAR=0))
    )

    def run(images):
        tracker = Tracker(OrbSlam2("vocabulary", "settings"), reset_after=5)
        return [tracker.track(image, 100.0 + k) for k, image in enumerate(images)]

    return run


def maps(poses):
    first = next(pose.map for pose in poses if pose.tracking)
    return "".join(str(pose.map - first) if pose.tracking else "-" for pose in poses)


def test_a_pose_is_sent_only_while_tracking_and_a_relocalised_map_keeps_its_number(track):
    poses = track([SEEN] * 8 + [BLANK] * 2 + [SEEN])
    assert maps(poses) == "-0000000--0"
    assert (poses[-1].t, poses[-1].position, poses[8].position) == (110, (10, 2, 3), None)
    assert abs(np.dot(poses[-1].attitude, TURNED)) == pytest.approx(1)


def test_a_young_map_that_the_engine_wipes_gets_a_new_number(track):
    assert maps(track([SEEN] * 3 + [BLANK] + [SEEN] * 3)) == "-00--11"


def test_an_engine_that_stays_lost_is_reset(track):
    assert maps(track([SEEN] * 8 + [BLANK] + [UNKNOWN_PLACE] * 9)) == "-0000000--------11"


def test_a_missing_binding_is_explained():
    with pytest.raises(InputError, match="cannot import orbslam2"):
        OrbSlam2("vocabulary", "settings")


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
    assert checks.check_settings(tmp_path / "good", "orbslam3") == (640, 480)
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
            return time.sleep(0.02 * (self.grabbed > 3)) or True

        def get(self, _):
            return self.stamp * 1e3

        def retrieve(self):
            return True, np.full((2, 2, 3), self.grabbed, np.uint8)

        isOpened = release = lambda self: True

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
