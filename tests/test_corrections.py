"""RTK corrections, from casters on loopback to the simulated receiver."""

import base64
import random
import re
import shutil
import socket
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from queue import Queue

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusiond.client import Health, State
from fusiond.storage.recording import Recording
from fusiond_drivers.gnss import corrections, nmea, ntrip, rtcm
from fusiond_drivers.gnss.caster import Caster
from fusiond_drivers.samples import GnssFix
from fusiond_tools.cli import main as fusionctl
from live import rig

PASSWORD = "s3cr:et@word"
RTK = {"gnss": {"kind": "f9p", "baud": 38400, "sigma": 0.015, "noise": 0.005}}
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Type: gnss/data\r\n\r\n"
FIX = GnssFix(0.0, -33.5, -70.25, 520.0, time_of_day=3725.0)


def frame(number, size=300):
    body = b"\xd3" + size.to_bytes(2) + random.Random(number).randbytes(size)
    return body + rtcm.crc(body).to_bytes(3)


FRAMES = [frame(number) for number in range(6)]


def chunks(data):
    return b"".join(b"%X;x=y\r\n%s\r\n" % (len(part), part) for part in re.findall(b".{1,500}", data, re.DOTALL))


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


@given(st.binary(max_size=40), st.integers(1, 700))
def test_only_whole_checked_frames_come_out_however_they_are_split(noise, size):
    framer, damaged = rtcm.Framer(), FRAMES[0][:100] + b"\0" + FRAMES[0][101:]
    data = noise + damaged + FRAMES[0][:50] + b"".join(FRAMES[1:])
    assert [each for piece in pieces(data, size) for each in framer.feed(piece)] == FRAMES[1:]


def test_a_real_base_stations_frames_pass_the_check(reference):
    data, framer = (reference / "devices/captures/rtk/rtcm3.2.log").read_bytes(), rtcm.Framer()
    assert sum(map(len, framer.feed(data))) > 0.97 * len(data)


@pytest.mark.parametrize(
    ("head", "wrap"), [(b"ICY 200 OK\r\n", bytes), (b"HTTP/1.1 200 OK\r\n\r\n", bytes), (CHUNKED, chunks)]
)
@pytest.mark.parametrize("size", [1, 7, 5000])
def test_either_version_gives_the_stream(head, wrap, size):
    answer = ntrip.Answer("BASE")
    assert b"".join(map(answer.feed, pieces(head + wrap(b"".join(FRAMES)), size))) == b"".join(FRAMES)


@contextmanager
def caster(answer, context=None):
    """Yields its port, and all that it has heard. `answer` serves one connection, given the request."""
    heard = bytearray()

    def serve():
        while True:
            try:
                link, _ = server.accept()
            except OSError:
                return
            with suppress(OSError), context.wrap_socket(link, server_side=True) if context else link as link:
                heard.extend(request := link.recv(4096))
                answer(link, request, heard)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield server.getsockname()[1], heard
        server.shutdown(socket.SHUT_RDWR)


def source_table(asks):
    fields = "RTCM 3.2;1005(10);2;GPS;NET;CHE;47.00;8.00;%d;0;Maker;none;B;N;9600;"
    return b"SOURCETABLE 200 OK\r\n\r\nSTR;BASE2;Far;%s\r\nSTR;BASE;Near;%s\r\nENDSOURCETABLE\r\n" % (
        (fields % (not asks)).encode(),
        (fields % asks).encode(),
    )


def virtual_base(link, request, heard):
    if request.startswith(b"GET / "):
        link.sendall(source_table(asks=True))
        return
    if base64.b64encode(f"me:{PASSWORD}".encode()) not in request:
        link.sendall(b"HTTP/1.1 401 Unauthorized\r\n\r\n")
        return
    link.sendall(CHUNKED)
    heard.extend(link.recv(4096))
    while True:
        link.sendall(chunks(b"".join(FRAMES)))
        time.sleep(0.5)


def client(url, password_file=None, *send_position):
    made, got = corrections.Corrections(Caster.parse(url), password_file, lambda: FIX, *send_position), Queue()

    def once(frames):
        got.put(frames)
        raise RuntimeError("as when the event loop has closed")

    made.start(once)
    return made, got


def problem_of(made):
    deadline = time.monotonic() + 10
    while "not connected yet" in made.problem and time.monotonic() < deadline:
        time.sleep(0.02)
    return made.problem


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (b"HTTP/1.0 401 Unauthorized\r\n\r\n", "refuses the user name or the password"),
        (b"SOURCETABLE 200 OK\r\n\r\nSTR;OTHER", "no mount point BASE"),
        (b"HTTP/1.1 200 OK\r\nContent-Type: gnss/sourcetable\r\n\r\n", "no mount point BASE"),
        (b"HTTP/1.1 503 Busy\r\n\r\n", "status 503"),
        (b"SSH-2.0-OpenSSH\r\n", "does not speak NTRIP"),
        (b"", "closed the connection"),
        (None, "did not answer"),
    ],
)
def test_a_caster_that_will_not_serve_is_explained(reply, words, monkeypatch):
    monkeypatch.setattr(corrections, "SILENCE_S", 1.0)
    monkeypatch.setattr(corrections, "FIRST_RETRY_S", 1e6)
    with caster(lambda link, *_: time.sleep(3) if reply is None else link.sendall(reply)) as (port, _):
        assert words in problem_of(client(f"ntrip://127.0.0.1:{port}/BASE")[0])


@pytest.mark.parametrize(
    ("table", "key", "told"),
    [
        (source_table(asks=False), (), False),
        (source_table(asks=True), (), True),
        (b"HTTP/1.0 403 Forbidden\r\n\r\n", (), False),
        (source_table(asks=True), (False,), False),
        (source_table(asks=False), (True,), True),
    ],
    ids=["not asked", "asked", "no table", "forbidden by the key", "sent by the key"],
)
def test_the_position_goes_only_to_a_mount_point_that_asks_for_it_or_by_the_key(table, key, told):
    def base(link, request, heard):
        link.sendall(table if request.startswith(b"GET / ") else b"ICY 200 OK\r\n")
        if request.startswith(b"GET /BASE "):
            link.settimeout(1.0)
            with suppress(TimeoutError):
                heard.extend(link.recv(4096))
            link.sendall(FRAMES[0])

    with caster(base) as (port, heard):
        assert client(f"ntrip://127.0.0.1:{port}/BASE", None, *key)[1].get(timeout=10) == FRAMES[:1]
    assert (b"GGA" in heard) == told


def test_a_silent_caster_that_may_be_waiting_for_the_position_has_the_key_named(monkeypatch):
    monkeypatch.setattr(corrections, "SILENCE_S", 1.0)
    monkeypatch.setattr(corrections, "FIRST_RETRY_S", 1e6)

    def waits(link, request, _):
        link.sendall(source_table(asks=False) if request.startswith(b"GET / ") else b"ICY 200 OK\r\n")
        link.recv(4096)

    with caster(waits) as (port, _):
        assert "gnss.send_position" in problem_of(client(f"ntrip://127.0.0.1:{port}/BASE")[0])


def test_an_old_caster_that_chokes_on_version_2_is_asked_in_version_1():
    def old(link, request, _):
        link.sendall(b"ICY 200 OK\r\n" + FRAMES[0] if b"HTTP/1.0" in request else b"HTTP/1.0 400 Bad Request\r\n\r\n")
        link.recv(4096)

    with caster(old) as (port, _):
        assert client(f"ntrip://127.0.0.1:{port}/BASE")[1].get(timeout=10) == FRAMES[:1]


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_over_tls_only_a_trusted_caster_gets_the_password_from_its_file(tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    flags = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(["openssl", *flags.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    (tmp_path / "password").write_text(PASSWORD + "\r\n")
    with caster(virtual_base, context) as (port, heard):
        made, got = client(f"ntrips://me@127.0.0.1:{port}/BASE", str(tmp_path / "password"))
        assert "certificate" in problem_of(made)
        assert not heard
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert got.get(timeout=15)[0] == FRAMES[0]
    place = nmea.parse(re.search(rb"\$(GPGGA.*)\*", heard)[1].decode())
    assert (place.time_of_day, place.fields["lat"], place.fields["lon"]) == (3725, -33.5, -70.25)


def test_a_virtual_base_gives_an_rtk_fix_and_its_password_shows_nowhere(tmp_path):
    with caster(virtual_base) as (port, heard):
        url = f"ntrip://me:{PASSWORD}@127.0.0.1:{port}/BASE"
        with rig(RTK, gnss={"corrections": url}, record={"directory": str(tmp_path)}, log_level="debug") as r:
            health = r.wait(Health, lambda health: health.fix_type == "rtk_fixed")
            log, received = r.log(), list(r.bench.receiver.corrections)
    assert (health.corrections.source, health.corrections.reason) == (f"127.0.0.1:{port}/BASE", None)
    assert health.corrections.age < 3
    assert received == (FRAMES * 100)[: len(received)]
    assert b"GPGGA" in heard
    assert fusionctl(["report", str(tmp_path), "--out", str(tmp_path / "r.html")]) == 0
    (file,) = tmp_path.glob("*.mcap")
    assert Recording([file]).config.gnss.corrections == f"ntrip://me@127.0.0.1:{port}/BASE"
    assert not any(
        "s3cr" in text for text in (log, str(r.seen), (tmp_path / "r.html").read_text(), str(file.read_bytes()))
    )


def test_corrections_for_the_rover_of_a_moving_base_are_warned_of():
    scenario = {"gnss": RTK["gnss"] | {"baseline": [1.0, 0.0, 0.0]}}
    with caster(virtual_base) as (port, _), rig(scenario, gnss={"corrections": f"tcp://127.0.0.1:{port}"}) as r:
        r.wait(Health, lambda health: any("belong at the base" in each for each in health.warnings))


@pytest.mark.peers
@pytest.mark.parametrize(
    ("served", "url"),
    [("ntripc://me:word@:{}/BASE", "ntrip://me:word@127.0.0.1:{}/BASE"), ("tcpsvr://:{}", "tcp://127.0.0.1:{}")],
)
def test_every_frame_from_rtklibs_caster_arrives_through_its_restart(served, url):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    sent = []
    with rig(RTK, gnss={"corrections": url.format(port)}) as r:
        received = r.bench.receiver.corrections
        for _ in range(2):
            r.wait(Health, lambda health: "cannot reach it" in (health.corrections.reason or ""))
            with subprocess.Popen(["str2str", "-out", served.format(port)], stdin=subprocess.PIPE, bufsize=0) as base:
                try:
                    # A caster keeps nothing for a client that has yet to connect.
                    r.wait(
                        Health, lambda health, base=base: base.stdin.write(FRAMES[0]) and not health.corrections.reason
                    )
                    for _ in range(20):
                        sent += [frame(100 + len(sent) + k, 100 + 200 * k) for k in range(5)]
                        base.stdin.write(b"noise" + b"".join(sent[-5:]))
                        time.sleep(0.25)
                    r.wait(Health, lambda health, last=sent[-1]: last in received)
                finally:
                    base.kill()
    assert [each for each in received if each != FRAMES[0]] == sent
    numbers = [state.seq for state in r.all(State)]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))
