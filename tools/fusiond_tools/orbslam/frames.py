"""Grey frames with their capture times, from a camera, a video or a folder. A slow reader gets the newest."""

import re
import time
from collections.abc import Iterator, Sequence
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from fusiond.errors import InputError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".bmp", ".tif", ".tiff")
BUFFERED_S = 0.004  # a frame that comes faster than this was already waiting, so a newer one may be too
MOST_BUFFERS = 8
OLDEST_STAMP_S = 2.0


class Frame(NamedTuple):
    t: float
    image: np.ndarray


def _grey(image: np.ndarray) -> np.ndarray:
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)


def from_camera(device: str, size: tuple[int, int] | None) -> Iterator[Frame]:
    """No thread keeps the newest frame, since ORB-SLAM2's binding would starve it. The stale ones are skipped instead."""
    camera = cv2.VideoCapture(int(device) if device.isdigit() else device, cv2.CAP_V4L2)
    if not camera.isOpened():
        raise InputError(f"cannot open the camera {device}; is it plugged in, and is this user in the video group?")
    try:
        if size:
            camera.set(cv2.CAP_PROP_FRAME_WIDTH, size[0])
            camera.set(cv2.CAP_PROP_FRAME_HEIGHT, size[1])
        while True:
            for _ in range(MOST_BUFFERS):
                asked = time.monotonic()
                if not camera.grab() or time.monotonic() - asked > BUFFERED_S:
                    break
            now, stamp = time.monotonic(), camera.get(cv2.CAP_PROP_POS_MSEC) / 1e3  # V4L2 stamps on the monotonic clock
            taken, image = camera.retrieve()
            if not taken:
                raise InputError(f"the camera {device} stopped giving frames")
            yield Frame(stamp if 0 <= now - stamp < OLDEST_STAMP_S else now, _grey(image))
    finally:
        camera.release()


class _Pace:
    """Plays stored frames as a camera would have given them."""

    def __init__(self, real_time: bool) -> None:
        self._real_time, self._zero = real_time, 0.0

    def take(self, stamp: float, next_stamp: float | None) -> float | None:
        """Waits for the frame and returns its time, or None if the next one is already due."""
        if not self._real_time:
            return stamp
        self._zero = self._zero or time.monotonic() - stamp
        if next_stamp is not None and self._zero + next_stamp <= time.monotonic():
            return None
        time.sleep(max(self._zero + stamp - time.monotonic(), 0.0))
        return self._zero + stamp


def from_video(path: Path, fps: float, real_time: bool) -> Iterator[Frame]:
    video, pace = cv2.VideoCapture(str(path)), _Pace(real_time)
    if not video.isOpened():
        raise InputError(f"{path} is not a video that OpenCV can read")
    period = 1 / (video.get(cv2.CAP_PROP_FPS) or fps)
    try:
        for index in count():
            if not video.grab():
                return
            stamp = video.get(cv2.CAP_PROP_POS_MSEC) / 1e3 or index * period
            if (t := pace.take(stamp, stamp + period)) is not None:
                yield Frame(t, _grey(video.retrieve()[1]))
    finally:
        video.release()


def _stamps(names: Sequence[str], fps: float) -> list[float]:
    """From names that are times (seconds with a point as in TUM, or nanoseconds as in EuRoC), or else from the rate."""
    if all(re.fullmatch(r"\d+\.\d+", name) for name in names):
        return [float(name) for name in names]
    if all(re.fullmatch(r"\d{16,}", name) for name in names):
        return [int(name) / 1e9 for name in names]
    return [index / fps for index in range(len(names))]


def from_folder(folder: Path, fps: float, real_time: bool) -> Iterator[Frame]:
    def natural(path: Path) -> list[tuple[float, str]]:
        return [(float(number or 0), word) for number, word in re.findall(r"(\d+\.?\d*)|(\D+)", path.stem)]

    paths = sorted((path for path in folder.iterdir() if path.suffix.lower() in IMAGE_SUFFIXES), key=natural)
    if not paths:
        raise InputError(f"{folder} holds no images")
    stamps, pace = _stamps([path.stem for path in paths], fps), _Pace(real_time)
    for path, (stamp, next_stamp) in zip(paths, pairwise([*stamps, None]), strict=True):
        if stamp is not None and (t := pace.take(stamp, next_stamp)) is not None:
            image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
            if image is None:
                raise InputError(f"{path} is not an image that OpenCV can read")
            yield Frame(t, image)
