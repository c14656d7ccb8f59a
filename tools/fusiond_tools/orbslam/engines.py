"""ORB-SLAM2 and ORB-SLAM3 behind one interface. Both are GPL, and the user installs them."""

import importlib
from collections.abc import Callable
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from fusiond.errors import InputError
from fusiond.filter.rotation import Array


class Phase(Enum):
    """The engines number their states differently, so the numbers go no further than this module."""

    STARTING = auto()  # there is no map; the next pose has a new origin and scale
    TRACKING = auto()
    LOST = auto()


class Result(NamedTuple):
    phase: Phase
    camera_to_map: Array | None = None  # a rotation and a translation, side by side in the first three rows


class Engine(Protocol):
    def track(self, image: np.ndarray, t: float) -> Result: ...


def _load(module: str, advice: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"cannot import {module} ({error}); {advice}") from error


def _phase(state: Any) -> Phase:
    name = getattr(state, "name", str(state)).rpartition(".")[2]
    return Phase.TRACKING if name == "OK" else Phase.LOST if "LOST" in name else Phase.STARTING


class OrbSlam3:
    def __init__(self, vocabulary: Path, settings: Path) -> None:
        binding = _load("pyorbslam3", "docs/vision.md lists what to install")
        self._slam = binding.Slam(str(vocabulary), str(settings), binding.Sensor.MONOCULAR, use_viewer=False)

    def track(self, image: np.ndarray, t: float) -> Result:
        result = self._slam.track_monocular(image, t)
        if result.ok and result.pose_wc is not None:  # `pose_valid` stays true, with an identity pose, while lost
            return Result(Phase.TRACKING, np.array(result.pose_wc, dtype=float))
        return Result(Phase.STARTING if _phase(result.state) is Phase.STARTING else Phase.LOST)


class OrbSlam2:
    def __init__(self, vocabulary: Path, settings: Path) -> None:
        binding = _load("orbslam2", "install your own build of the ORB-SLAM2 Python binding, or use --engine orbslam3")
        self._slam = binding.System(str(vocabulary), str(settings), binding.Sensor.MONOCULAR)
        self._slam.set_use_viewer(False)
        self._slam.initialize()

    def track(self, image: np.ndarray, t: float) -> Result:
        self._slam.process_image_mono(image, t)  # its answer is true for some bad poses too
        phase = _phase(self._slam.get_tracking_state())
        if phase is not Phase.TRACKING:
            return Result(phase)
        # The binding has no current pose. The history's last entry is it, unless that repeats an earlier frame.
        history = self._slam.get_trajectory_points()
        if not history or abs(history[-1][0] - t) > 1e-4:
            return Result(Phase.LOST)
        return Result(phase, np.array(history[-1][1:], dtype=float).reshape(3, 4))


ENGINES: dict[str, Callable[[Path, Path], Engine]] = {"orbslam2": OrbSlam2, "orbslam3": OrbSlam3}
# Frames. ORB-SLAM2's binding rebuilds its whole history for each pose, which by then adds half to the engine's own time.
# ORB-SLAM3 only keeps every keyframe, and this is ten minutes of them at 30 Hz.
LIVES = {"orbslam2": 3000, "orbslam3": 18_000}
