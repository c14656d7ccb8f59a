import argparse
import os
import sys
import time
from collections.abc import Iterator
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NamedTuple

import serial
import yaml
from serial.tools import list_ports

from fusiond import config
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.progress import track
from fusiond.text import printable
from fusiond_drivers.gnss import session as receiver
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.identify import FEWEST_FRAMES, Kind
from fusiond_drivers.samples import ImuSample
from fusiond_drivers.sentence import frame
from fusiond_drivers.serial_link import why_not_open
from fusiond_drivers.vectornav import commands
from fusiond_drivers.vectornav.decoder import VectorNavDecoder
from fusiond_tools.options import POSE_ENDPOINT, WHEEL_ENDPOINT

BAUDS = tuple(dict.fromkeys((commands.BAUDS[0], *receiver.BAUDS, *commands.BAUDS)))
HAIL = frame("VNRRG,01") + receiver.HAIL + b"\r\n"  # all only read
MEASURE_S = 3.0


class Found(NamedTuple):
    port: str
    kind: Kind | None
    description: str
    baud: int = 0
    answers: bool = False  # to commands, so the daemon can configure it
    has_fix: bool = False


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ports", nargs="*", metavar="PORT", help="default: every USB serial adapter")
    parser.add_argument("--out", type=Path, default=Path("fusiond.yaml"), metavar="FILE", help="default: %(default)s")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    parser.add_argument(
        "--platform", choices=("rover", "uav", "handheld"), default="rover", help="default: %(default)s"
    )
    parser.add_argument(
        "--record", default="recordings", metavar="FOLDER", help="where the daemon is to record (default: %(default)s)"
    )


def _usb_ports() -> list[str]:
    """By their stable names, where udev has given them any."""
    stable = {os.path.realpath(link): str(link) for link in Path("/dev/serial/by-id").glob("*")}
    return sorted(stable.get(port.device, port.device) for port in list_ports.comports() if port.vid is not None)


def _reads(port: serial.Serial, seconds: float) -> Iterator[bytes]:
    port.write(HAIL)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        yield port.read(max(port.in_waiting, 1))


def _measure(port: serial.Serial, path: str, imu: VectorNavDecoder, gnss: GnssDecoder) -> Found:
    times: list[float] = []
    is_imu = imu.frames > gnss.frames
    for data in _reads(port, MEASURE_S):
        now, epochs = time.monotonic(), gnss.epochs
        gnss.feed(data, now)
        times += [now] * (
            sum(isinstance(each, ImuSample) for each in imu.feed(data, now)) if is_imu else gnss.epochs - epochs
        )
    rate = f"{(len(times) - 1) / (times[-1] - times[0]):.0f} Hz" if len(set(times)) > 1 else "no output"
    if is_imu:
        model = next((reply.split(",")[2] for reply in imu.replies if reply.startswith("VNRRG,01,")), None)
        return Found(
            path, "imu", f"{model or 'a VectorNav'}, {port.baudrate} baud, {rate}", port.baudrate, model is not None
        )
    name = receiver.model_of(gnss.replies)
    status = "has a fix" if gnss.has_fix else "no fix yet"
    return Found(
        path,
        "gnss",
        f"{name or 'an NMEA receiver'}, {port.baudrate} baud, {rate}, {status}",
        port.baudrate,
        name is not None,
        gnss.has_fix,
    )


def examine(path: str) -> Found:
    try:
        with serial.Serial(path, timeout=0.05, write_timeout=1, exclusive=True) as port:
            for baud in BAUDS:
                port.baudrate = baud
                port.reset_input_buffer()
                imu, gnss = VectorNavDecoder(), GnssDecoder()
                for data in _reads(port, receiver.LISTEN_S):
                    imu.feed(data, 0.0)
                    gnss.feed(data, 0.0)
                    if max(imu.frames, gnss.frames) >= FEWEST_FRAMES:
                        return _measure(port, path, imu, gnss)
    except (OSError, ValueError) as error:
        return Found(path, None, f"cannot open it: {why_not_open(error)}")
    return Found(path, None, "nothing known, at any baud")


def run(options: argparse.Namespace) -> int:
    if options.out.exists() and not options.force:
        raise InputError(f"{options.out} exists; add --force to replace it, or name another with --out")
    ports = list(dict.fromkeys(os.path.abspath(os.path.expanduser(port)) for port in options.ports)) or _usb_ports()
    if not ports:
        raise InputError("there is no USB serial adapter; plug the sensors in, or name their ports")
    settings: dict[str, Any] = {"platform": options.platform}
    with ThreadPool(len(ports)) as pool:  # its threads, unlike an executor's, do not outlast a Ctrl-C
        results = [job.get() for job in track([pool.apply_async(examine, (port,)) for port in ports], "listening")]
    for found in sorted(results, key=lambda each: not each.has_fix):
        print(
            printable(f"{found.port}: {found.description}")
            + (" (a second one: not used)" if found.kind in settings else "")
        )
        if found.kind and found.kind not in settings:
            fast = {"baud": max(found.baud, commands.BAUDS[0])}
            settings[found.kind] = {"port": found.port} | (
                fast if found.answers else {"baud": found.baud, "configure": False}
            )
    if "imu" not in settings:
        print("No VN-100 was found, so nothing was written. Check its power and cable.", file=sys.stderr)
        return 1
    settings["vslam"] = {"endpoint": POSE_ENDPOINT}
    if options.platform == "rover":
        settings["wheel"] = {"endpoint": WHEEL_ENDPOINT}
    settings["record"] = {"directory": options.record and os.path.abspath(os.path.expanduser(options.record))}
    config.parse(settings)
    with write_whole(options.out) as stream:
        stream.write(b"# If the IMU's axes are not forward, right and down, add imu.rotation.\n")
        stream.write(yaml.safe_dump(settings, sort_keys=False).encode())
    print(f"Wrote {options.out}. Next: fusiond run --config {options.out}")
    return 0
