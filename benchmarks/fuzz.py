"""`make fuzz`: ten minutes of coverage-guided fuzzing for each parser. `python -m benchmarks.fuzz NAME` runs one."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from binascii import crc_hqx
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, suppress
from io import StringIO
from pathlib import Path

import atheris
import zstandard

with atheris.instrument_imports(include=["fusiond", "fusiond_drivers", "fusiond_tools", "pynmea2", "mcap", "pyulog"]):
    from mcap.data_stream import RecordBuilder
    from mcap.records import Chunk
    from mcap.stream_reader import StreamReader

    from fusiond import config, logs
    from fusiond.errors import InputError
    from fusiond.intake import Intake
    from fusiond.loop import FilterLoop
    from fusiond.storage.calibration import CalibrationStore
    from fusiond.storage.folder import Folder
    from fusiond.storage.source import Source
    from fusiond_drivers.gnss import ntrip, rtcm, ubx
    from fusiond_drivers.gnss.caster import Caster, without_password
    from fusiond_drivers.gnss.decoder import GnssDecoder
    from fusiond_drivers.samples import ImuSample, Sample
    from fusiond_drivers.sentence import checksum
    from fusiond_drivers.streams import KINDS, StreamDecoder
    from fusiond_drivers.vectornav.decoder import VectorNavDecoder
    from fusiond_tools.importing import dataflash, formats, ulog  # noqa: F401  (so that they are instrumented)
    from fusiond_tools.orbslam import checks, trajectory
    from fusiond_tools.sim.scenario import BUILT_IN, load_scenario

SECONDS = int(os.environ.get("FUZZ_SECONDS", 600))
LONGEST_INPUT = 8000  # bytes: room for a recording's settings and its first chunk
EVERY_KIND = config.parse({"sources": {kind[0] + kind[-1]: {"kind": kind} for kind in KINDS}})
STORED = Path(__file__).parents[1] / "tests" / "stored"
STORED_BYTES = (STORED / "recording-1.mcap").read_bytes()
STORED_HEAD = STORED_BYTES[: STORED_BYTES.index(b"\4\0\0\0zstd") - 37]  # up to its first chunk


def screen(samples: list[Sample]) -> None:
    intake = Intake(config.Config())
    for sample in samples:
        intake.imu(sample) if isinstance(sample, ImuSample) else intake.aid(sample)


def sentence(body: bytes) -> bytes:
    return b"$%s*%02X\r\n" % (body, checksum(body))


def serial(kind: type[VectorNavDecoder | GnssDecoder], data: bytes) -> None:
    """However the bytes are split, they must decode alike."""
    pieces, cut = kind(), len(data) // 3
    whole = kind().feed(data, 0.0, last=True)
    assert repr(whole) == repr(pieces.feed(data[:cut], 0.0) + pieces.feed(data[cut:], 0.0, last=True))
    screen(whole)


def vectornav(data: bytes, _: Path) -> None:
    """A fuzzer would hardly ever guess a checksum, so each line is also given a right one."""
    sealed = (
        sentence(line) if line[:2] == b"VN" else b"\xfa" + line + crc_hqx(line, 0).to_bytes(2, "big")
        for line in data.split(b"\n")
    )
    serial(VectorNavDecoder, data + b"".join(sealed))


def gnss(data: bytes, _: Path) -> None:
    sealed = (
        ubx.frame(line[:2], line[2:]) if line[:2] in ubx.PAYLOAD_SIZES else sentence(line) for line in data.split(b"\n")
    )
    serial(GnssDecoder, data + b"".join(sealed))


def messages(data: bytes, _: Path) -> None:
    for decoder in (StreamDecoder("pose"), StreamDecoder("wheel")):
        screen([sample for k, line in enumerate(data.split(b"\n")) for sample in decoder.feed(line, k)])


def sources(data: bytes, _: Path) -> None:
    """Each named kind, and the IMU and fixes over ZeroMQ. What is accepted must also pass through a running filter."""
    loop = FilterLoop(EVERY_KIND, lambda _: None)
    decoders = [
        StreamDecoder("imu"),
        StreamDecoder("fix"),
        *(StreamDecoder(*each) for each in EVERY_KIND.kinds().items()),
    ]
    for k, line in enumerate([b""] * 3 + data.split(b"\n")[:12] + [b""] * 2):
        loop.push(ImuSample(0.09 * k, (0.0, 0.0, 0.0), (0.0, 0.0, -9.8)))
        for decoder in decoders:
            for sample in decoder.feed(line, 0.09 * k):
                loop.push(sample)


def table(data: bytes, folder: Path) -> None:
    for name in ("imu", "gnss"):
        (folder / f"{name}.csv").write_bytes(data)
    with suppress(InputError):
        screen(list(Folder(folder).samples()))


def configuration(data: bytes, folder: Path) -> None:
    (folder / "c.yaml").write_bytes(data)
    with suppress(InputError):
        config.load(folder / "c.yaml")


def recording(data: bytes, folder: Path) -> None:
    """Both as a file, and as the content of a chunk with no checksum, which a fuzzer would never get past."""
    chunk = RecordBuilder()
    Chunk("", data, 0, 0, 0, len(data)).write(chunk)
    for content in (data, STORED_HEAD + chunk.end()):  # type: ignore[no-untyped-call]
        (folder / "r.mcap").write_bytes(content)
        with suppress(InputError), redirect_stderr(StringIO()):
            source = Source(folder / "r.mcap")
            screen([item for item in source.items("") if isinstance(item, Sample)])
            assert source.recording
            source.recording.last_health()


def calibration(data: bytes, folder: Path) -> None:
    """Whatever is accepted must also start a filter."""
    (folder / "c.json").write_bytes(data)
    loop = FilterLoop(config.Config(), lambda _: None, CalibrationStore(folder / "c.json", config.Config()).load())
    for k in range(12):
        loop.push(ImuSample(0.05 * k, (0.0, 0.0, 0.0), (0.0, 0.0, -9.8)))
    for aside in folder.iterdir():
        aside.unlink()


def corrections(data: bytes, _: Path) -> None:
    """What a caster sends: its answer, and the frames in it. Only frames that were sent may come out."""
    answer, framer, cut = ntrip.Answer("BASE"), rtcm.Framer(), len(data) // 3
    with suppress(ntrip.Refused):
        for piece in (data[:cut], data[cut:]):
            list(framer.feed(answer.feed(piece)))
    assert all(frame in data for frame in rtcm.Framer().feed(data))


def caster(data: bytes, _: Path) -> None:
    try:
        given = Caster.parse(url := data.decode())
    except ValueError:
        return
    kept = Caster.parse(without_password(url))
    assert (kept.user, kept.host, kept.password) == (given.user, given.host, None)


def slam_files(data: bytes, folder: Path) -> None:
    (path := folder / "f").write_bytes(data)
    for engine in ("orbslam2", "orbslam3"):
        with suppress(InputError):
            checks.check_settings(path, engine)
    with suppress(InputError):
        checks.check_vocabulary(path)
    with suppress(InputError):
        trajectory.read(path, 10)


def scenario(data: bytes, folder: Path) -> None:
    (folder / "s.yaml").write_bytes(data)
    with suppress(InputError):
        load_scenario(folder / "s.yaml")


def log(data: bytes, folder: Path) -> None:
    (folder / "log").write_bytes(data)
    options = Namespace(platform=None, **dict.fromkeys(formats.CHOSEN))
    with (
        suppress(InputError),
        (folder / "said").open("w") as said,
        redirect_stderr(said),
        tempfile.TemporaryDirectory() as out,
    ):
        formats.convert(folder / "log", options, Path(out))


def first_chunk() -> bytes:
    with (STORED / "recording-1.mcap").open("rb") as stream:
        chunk = next(each for each in StreamReader(stream, emit_chunks=True).records if isinstance(each, Chunk))
    return zstandard.decompress(chunk.data, chunk.uncompressed_size)


PARSERS: dict[str, tuple[Callable[[bytes, Path], None], list[bytes]]] = {
    "vectornav": (vectornav, [b"\x06\x01\x00\x3e\x00" + b"A" * 52, b"\x01\x00\x08" + b"A" * 28, b"VNYMR" + b",+1.5" * 12, b"\x08\x00\x40\x01" + b"A" * 9]),
    "gnss": (gnss, [
        b"GPGGA,120000.00,4700.0000,N,00800.0000,W,1,08,1.0,1000.0,M,50.0,M,,\nGPGSA,A,3,,,,,,,,,,,,,2.0,1.0,1.7\n"
        b"GPRMC,120000.00,A,4700.0000,N,00800.0000,W,10.0,90.0,010626,,,A\nGPGST,120000.00,,,,,3.0,4.0,5.0\n"
        b"GPVTG,9.0,T,,M,1.0,N,2.0,K,A\nGPGSV,1,1,01,02,60,045,45",
        ubx.NAV_PVT + b"\x03" * 92,
    ]),
    "messages": (messages, [b'pose {"t":1,"sent":1.1,"tracking":true,"map":2,"position":[1,2,3],"attitude":[1,0,0,0]}\nwheel {"t":1,"speed":2}']),
    "sources": (sources, [
        b'pn {"t":1,"north":1,"east":2,"down":0,"sigma":0.1}\nre {"t":1,"north":5,"east":0,"down":-2,"range":4,"sigma":0.1}\n'
        b'vy {"t":1,"vx":1,"vy":0,"sigma":0.1}\nad {"t":1,"speed":12}\npe {"t":1,"position":[1,2,3],"attitude":[1,0,0,0]}\n'
        b'fix {"t":1,"lat":47,"lon":8,"alt":400,"velocity":[1,0,null],"sigma_h":1,"quality":4,"utc":1780000000}\n'
        b'imu {"t":1,"gyro":[0,0,0],"accel":[0,0,-9.8],"mag":[0.2,0,0.4],"pressure":96000}',
    ]),
    "table": (table, [b"t,gx,gy,gz,ax,ay,az,lat,lon,sats\n0,0,0,0,0,0,-9.8,47,8,9\n0.01,1,0,0,0,0,-9.8,47,8,\n"]),
    "recording": (recording, [STORED_BYTES[:LONGEST_INPUT], first_chunk()[:LONGEST_INPUT]]),
    "corrections": (corrections, [b"ICY 200 OK\r\n\xd3\0\0\x47\xea\x4b", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3;x\r\n\xd3\0\0\r\n"]),
    "caster": (caster, [b"ntrips://bob@example.org:a:b@c@[::1]:2101/BASE", b"tcp://host:1"]),
    "slam_files": (slam_files, [
        b"0 1 2 3 0 0 0 1\n", b"1 0 0 1 0 1 0 2 0 0 1 3\n", b"2 1 0 0\n" + (b"0 1" + b" 7" * 32 + b" 0.5\n") * 2,
        b'%YAML:1.0\nFile.version: "1.0"\nCamera.type: "PinHole"\nCamera.fx: 450.0\nCamera1.fx: 450.0\nCamera.width: 640\n',
    ]),
    "scenario": (scenario, [path.read_bytes() for path in BUILT_IN.glob("*.yaml")]),
    "log": (log, [
        b"ULog\x01\x12\x35\x01" + bytes(8) + b"\x20\0Fsensor_combined:uint64_t timestamp;", b"#ROSBAG V2.0\n",
        b"\xa3\x95\x80\x81\x23IMU\0" + b"Qffffff".ljust(16, b"\0") + b"TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ".ljust(64, b"\0") + b"\xa3\x95\x81" + bytes(32),
        b"FMT, 129, 35, IMU, Qffffff, TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ\n"
        + b"".join(b"IMU, %d, 0, 0, 0, 0, 0, -9.8\n" % (20000 * k) for k in range(1, 110)),
    ]),
    "calibration": (calibration, [(STORED / "calibration-1.json").read_bytes()]),
    "configuration": (configuration, [(Path(__file__).parents[1] / "config" / "rover.yaml").read_bytes(), b"date: 2026-01-01\ngate: 0.99\nmag: {soft_iron: [[1,0,0],[0,1,0],[0,0,1]]}"]),
}  # fmt: skip


def fuzz(name: str) -> None:
    parser, seeds = PARSERS[name]
    logs.configure("error")
    with tempfile.TemporaryDirectory() as corpus, tempfile.TemporaryDirectory() as scratch:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        Path("out").mkdir(exist_ok=True)
        flags = [
            f"-max_total_time={SECONDS}",
            f"-max_len={max(1500, *map(len, seeds))}",
            "-timeout=10",
            f"-artifact_prefix=out/{name}-",
        ]
        atheris.Setup([name, corpus, *flags], lambda data: parser(data, Path(scratch)))
        atheris.Fuzz()


def fuzz_apart(name: str) -> bool:
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.fuzz", name], capture_output=True, text=True, errors="replace"
    )
    print(f"{name}: {done.stdout[-3000:] if done.returncode else ''}{done.stderr.splitlines()[-1]}", flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    if sys.argv[1:]:
        fuzz(sys.argv[1])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(not all(list(pool.map(fuzz_apart, PARSERS))))
