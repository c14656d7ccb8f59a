"""Checks the settings and the vocabulary, since either engine simply ends the process on a bad one."""

import re
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from fusiond.errors import InputError
from fusiond.files import LONGEST_TEXT

_EXTRACTOR = {
    "ORBextractor.nFeatures": int,
    "ORBextractor.scaleFactor": float,
    "ORBextractor.nLevels": int,
    "ORBextractor.iniThFAST": int,
    "ORBextractor.minThFAST": int,
}
_VIEWER = (
    "KeyFrameSize",
    "KeyFrameLineWidth",
    "GraphLineWidth",
    "PointSize",
    "CameraSize",
    "CameraLineWidth",
    "ViewpointX",
    "ViewpointY",
    "ViewpointZ",
    "ViewpointF",
)
_LENS = {"PinHole": ("k1", "k2", "p1", "p2"), "KannalaBrandt8": ("k1", "k2", "k3", "k4"), "Rectified": ()}
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
NODE_FIELDS = 35  # parent, leaf flag, 32 descriptor bytes, weight
OFF_CENTRE = 0.1  # of the image: a lens's axis lies nearer to its middle than this
MOST_BRANCHES, MOST_LEVELS = 20, 10


def _read_settings(path: Path) -> dict[str, str]:
    try:
        with path.open(errors="replace") as stream:  # as OpenCV will see it, byte-order mark and all
            lines = stream.read(LONGEST_TEXT).splitlines()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if not lines or not lines[0].startswith("%YAML"):
        raise InputError(
            f"{path}, line 1: OpenCV needs the file to begin with %YAML:1.0, in UTF-8 without a byte-order mark"
        )
    return {
        pair[1]: pair[2].strip().strip('"') for line in lines[1:] if (pair := re.match(r"([\w.]+)\s*:([^#]*)", line))
    }


class Lens(NamedTuple):
    size: tuple[int, int] | None  # the image's width and height, where the file gives them
    centre: tuple[float, float]


def check_frame(image: np.ndarray, lens: Lens, path: Path) -> None:
    size = width, height = image.shape[::-1]
    if lens.size and lens.size != size:
        raise InputError(f"the frames are {width}x{height}, but {path} is for {lens.size[0]}x{lens.size[1]}")
    if not lens.size and any(abs(at / whole - 0.5) > OFF_CENTRE for at, whole in zip(lens.centre, size, strict=True)):
        raise InputError(
            f"the frames are {width}x{height}, but by its cx and cy, {path} is for about "
            f"{2 * lens.centre[0]:.0f}x{2 * lens.centre[1]:.0f}; if it is right, state Camera.width and Camera.height in it"
        )


def check_settings(path: Path, engine: str) -> Lens:
    values, strict = _read_settings(path), engine == "orbslam3"
    camera = "Camera1" if strict and "File.version" in values else "Camera"
    lens = values.get("Camera.type") if strict else "PinHole"
    if lens not in _LENS:
        raise InputError(f"{path}: Camera.type must be one of {', '.join(_LENS)}")
    wanted = {f"{camera}.{name}": float for name in ("fx", "fy", "cx", "cy", *_LENS[lens])} | _EXTRACTOR
    if strict:
        wanted |= {f"Viewer.{name}": float for name in _VIEWER}
    if camera == "Camera1":
        wanted |= {f"Camera.{name}": int for name in ("width", "height", "fps", "RGB")}
    if missing := [key for key in wanted if key not in values]:
        raise InputError(f"{path}: {engine} needs {', '.join(missing)}")
    for key, kind in wanted.items():
        value = values[key]
        if not re.fullmatch(_NUMBER, value):
            raise InputError(f"{path}: {key} is {value!r}, which is not a number")
        whole = bool(re.fullmatch(r"[-+]?\d+", value))
        # Only the newer form of the file is strict about the viewer's numbers.
        if strict and whole != (kind is int) and (camera == "Camera1" or not key.startswith("Viewer")):
            raise InputError(f"{path}: write {key} as {kind(float(value))}; ORB-SLAM3 minds the decimal point")
    width, height = values.get("Camera.width", ""), values.get("Camera.height", "")
    size = (int(width), int(height)) if width.isdigit() and height.isdigit() else None
    return Lens(size, (float(values[f"{camera}.cx"]), float(values[f"{camera}.cy"])))


def _whole(stream: BinaryIO) -> bool:
    """Whether every branch of the tree has children, and the last line all its fields. The engines read a cut one."""
    childless, last = {b"0"}, b""
    for number, line in enumerate(iter(lambda: stream.readline(1000), b"")):
        if number and len(words := line.split(maxsplit=2)) > 1:
            childless.discard(words[0])
            if words[1] == b"0":
                childless.add(b"%d" % number)
        last = line.strip() or last
    return not childless and len(last.split()) == NODE_FIELDS


def check_vocabulary(path: Path) -> None:
    try:
        with path.open("rb") as stream:
            lines = [line.split() for line in islice(iter(lambda: stream.readline(1000), b""), 2)]
            stream.seek(0)
            whole = _whole(stream)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if not (
        len(lines) == 2
        and len(lines[0]) == 4
        and all(word.isdigit() for word in lines[0])
        and 1 <= int(lines[0][0]) <= MOST_BRANCHES
        and 1 <= int(lines[0][1]) <= MOST_LEVELS
        and len(lines[1]) == NODE_FIELDS
    ):
        raise InputError(f"{path} is not an ORB vocabulary in text form, such as ORBvoc.txt; is it still packed?")
    if not whole:
        raise InputError(f"{path} is cut short: part of its tree is missing; download and unpack it again")
