import argparse
import time
from collections.abc import Generator
from contextlib import closing, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from fusiond import logs
from fusiond.errors import InputError
from fusiond_drivers import streams
from fusiond_drivers.streams import PoseMessage
from fusiond_tools.options import POSE_ENDPOINT, positive
from fusiond_tools.orbslam import checks, trajectory
from fusiond_tools.orbslam.engines import ENGINES, LIVES
from fusiond_tools.orbslam.tracker import Tracker, first_map_number
from fusiond_tools.orbslam.worker import Worker
from fusiond_tools.sim.publishers import bind

JOIN_S = 0.5  # for subscribers to connect, since ZeroMQ keeps nothing for them
FLUSH_MS = 500


def configure(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--camera", metavar="DEVICE", help="a V4L2 camera, such as /dev/video0")
    source.add_argument("--video", type=Path, metavar="FILE")
    source.add_argument("--images", type=Path, metavar="FOLDER")
    source.add_argument(
        "--trajectory", type=Path, metavar="FILE", help="play a TUM or KITTI trajectory; needs no engine"
    )
    parser.add_argument(
        "--engine",
        choices=[*ENGINES, "auto"],
        default="auto",
        help="default: orbslam3, unless an ORB-SLAM2 binding is installed",
    )
    parser.add_argument("--vocabulary", type=Path, metavar="FILE", help="ORBvoc.txt")
    parser.add_argument("--settings", type=Path, metavar="FILE", help="the engine's own camera settings")
    parser.add_argument("--endpoint", default=POSE_ENDPOINT, help="default: %(default)s")
    parser.add_argument(
        "--fps",
        type=positive,
        default=10.0,
        help="of stored frames or poses that carry no times (default: %(default)s)",
    )
    parser.add_argument(
        "--reset-after",
        type=positive,
        default=5.0,
        metavar="S",
        help="lost for this long, start a new map (default: %(default)s)",
    )
    parser.add_argument(
        "--renew-after",
        type=positive,
        metavar="FRAMES",
        help="then a fresh engine takes over, which bounds the time a frame and the memory (default: "
        + ", ".join(f"{life} for {name}" for name, life in LIVES.items())
        + ")",
    )
    parser.add_argument(
        "--every-frame",
        action="store_true",
        help="track each stored frame, however long it takes, on the file's own clock",
    )


def _play(poses: list[PoseMessage]) -> Generator[PoseMessage, None, None]:
    zero, number = time.monotonic() - poses[0].t, first_map_number()
    for pose in poses:
        pose.t, pose.map = zero + pose.t, number
        time.sleep(max(pose.t - time.monotonic(), 0.0))
        yield pose


def _track(options: argparse.Namespace) -> Generator[PoseMessage, None, None]:
    from fusiond_tools.orbslam import frames

    if not (options.vocabulary and options.settings):
        raise InputError("an engine needs --vocabulary and --settings")
    if options.engine == "auto":
        options.engine = "orbslam2" if find_spec("orbslam2") else "orbslam3"
    lens = checks.check_settings(options.settings, options.engine)
    checks.check_vocabulary(options.vocabulary)
    if options.camera:
        source = frames.from_camera(options.camera, lens.size)
    elif not (path := options.video or options.images).exists() or path.is_dir() != bool(options.images):
        raise InputError(f"{path}: no such {'folder' if options.images else 'file'}")
    else:
        source = (frames.from_video if options.video else frames.from_folder)(
            path, options.fps, not options.every_frame
        )
    start = partial(Worker, options.engine, options.vocabulary, options.settings)
    life = int(options.renew_after or LIVES[options.engine])
    with closing(Tracker(start, options.reset_after, life, bool(options.camera) or not options.every_frame)) as tracker:
        tracker.await_engine()
        for t, image in source:
            checks.check_frame(image, lens, options.settings)
            if pose := tracker.track(image, t):
                yield pose


def run(options: argparse.Namespace) -> int:
    logs.configure()
    poses = _play(trajectory.read(options.trajectory, options.fps)) if options.trajectory else _track(options)
    own_clock = options.every_frame and (options.video or options.images)
    socket = bind(options.endpoint)
    try:
        with suppress(KeyboardInterrupt), closing(poses):
            time.sleep(JOIN_S)
            for pose in poses:
                pose.sent = pose.t if own_clock else time.monotonic()
                socket.send(streams.encode(pose))
    finally:
        socket.close(FLUSH_MS)
        socket.context.term()
    return 0
