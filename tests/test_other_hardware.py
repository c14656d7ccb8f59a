"""The real daemon with no serial port: over ZeroMQ, TCP and gpsd, and behind an autopilot."""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymavlink.dialects.v20 import common

from autopilots import SYSTEM, Px4
from fusiond import cli, config, messages
from fusiond.client import Health, State
from fusiond.inputs import SOURCE, Inputs
from fusiond.loop import FilterLoop
from fusiond.storage.recording import Recording
from fusiond_drivers import streams
from fusiond_drivers.samples import GnssFix
from fusiond_tools import cli as fusionctl
from fusiond_tools.bridges import mavlink_sensors
from fusiond_tools.dataset import Dataset, metres_between
from fusiond_tools.sentences import sentences
from fusiond_tools.sim import Bench
from fusiond_tools.sim.publishers import bind
from live import CRUISE, attach, bridge, rig

EXAMPLES = Path(__file__).parents[1] / "examples"
OFF = {"enabled": False}
KINDS = {f"my_{kind}": {"kind": kind} for kind in streams.KINDS}
SOURCES = KINDS | {"my_range": {"kind": "range", "beacons": [[-9, -9, -3], [-9, 30, 0], [30, 30, -3], [30, -9, 0]]}}


def test_every_input_shares_one_endpoint_and_its_recording_replays_bit_for_bit(tmp_path):
    path = [{"seconds": 2}, {"seconds": 60, "speed": 6, "turn_rate": 0.3}]
    with (
        Bench({"path": path, "sources": SOURCES, "vslam": OFF, "wheel": OFF}, ports=False) as bench,
        attach(bench, name="rover 7", record={"directory": str(tmp_path)}) as r,
    ):
        health = r.wait(Health, lambda h: all(h.sensors[name].fused for name in (*SOURCES, "gnss", "mag", "baro")))
        assert bench.error(r.good_state()).horizontal < 0.5
    assert (health.name, len(health.run)) == ("rover 7", 16)
    assert cli.main(["replay", str(tmp_path), "--out", str(tmp_path / "out.csv")]) == 0
    live = [each.position[0] for each in Recording(sorted(tmp_path.glob("*.mcap"))).outputs("state") if each.position]
    north = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["north"]
    assert set(live) <= set(north.tolist()) and len(live) > 200


def test_a_real_drive_over_zeromq_is_followed(reference):
    with Bench(reference / "recordings" / "comma2k19", ports=False) as bench, attach(bench) as r:
        assert bench.error(r.good_state()).horizontal < 6
        assert "port" not in bench.config()["imu"]


def test_the_example_imu_gives_an_attitude_and_strangers_beside_it_are_counted(tmp_path):
    imu, other = (f"ipc://{tmp_path}/{name}" for name in ("imu", "other"))
    stranger = bind(other)
    settings = {"imu": {"port": None, "endpoint": imu}, "gnss": {"port": None, "endpoint": other}}

    def heard(health):
        for frame in (b'tags {"t": 1}', b"\xff\xfe", b'fix {"t": 1, "lat": "north"}', b"fix " + b" " * 5000):
            stranger.send(frame)
        return health.unknown_topics and len(health.sensors["gnss"].drop_reasons) == 2 and health.warnings

    def goes_on(health):
        stranger.send(b"frames " + bytes(100_000))
        stranger.send(b'fix {"t": %f, "lat": 47, "lon": 8}' % time.monotonic())
        return health.sensors["gnss"].received > 1

    with subprocess.Popen([sys.executable, EXAMPLES / "imu_publisher.py", imu]) as publisher, rig(**settings) as r:
        try:
            r.wait(State, lambda state: state.valid.attitude)
            health = r.wait(Health, heard)
            r.wait(Health, goes_on)
        finally:
            publisher.kill()
            stranger.close()
    assert set(health.unknown_topics) == {"tags", "(others)"}
    assert "tags" in health.warnings[0]
    assert set(health.sensors["gnss"].drop_reasons) == {"malformed", "too long"}


NUMBERS = st.one_of(st.floats(-50, 50), st.floats(allow_nan=False, allow_infinity=False), st.none())


@given(
    st.lists(st.tuples(st.sampled_from(["imu", "fix", *KINDS]), st.lists(NUMBERS, min_size=8, max_size=8)), max_size=25)
)
def test_no_message_kills_the_loop(drawn):
    settings = config.parse({"sources": KINDS, "origin": [47, 8, 400]})
    inputs, loop = Inputs(settings), FilterLoop(settings, messages.encode)
    quiet = ("imu", [0, 0, 0, 0, 0, -9.8, None, None])
    for k, (topic, v) in enumerate([quiet] * 6 + [each for one in drawn for each in (one, quiet)] + [quiet] * 6):
        body = dict(zip(("north", "east", "down", "range", "vx", "vy", "speed", "sigma"), v, strict=True))
        body |= {
            "gyro": v[:3],
            "accel": v[3:6],
            "pressure": v[6],
            "lat": v[0],
            "lon": v[1],
            "velocity": v[2:5],
            "utc": v[5],
        }
        body |= {"t": k * 0.05, "position": v[:3], "attitude": [1, 0, 0, 0], "alt": v[6], "sigma_h": v[7]}
        for item in inputs.decode(SOURCE + topic, f"{topic} {json.dumps(body)}".encode(), round(k * 5e7)):
            loop.push(item)
    counted = sum(each.drops.total() for each in inputs.decoders.values())
    counted += sum(tally.received for name, tally in loop.intake.tallies.items() if name != "baro")
    assert counted == 12 + 2 * len(drawn)


@contextmanager
def receiver_on_tcp():
    """It hangs up on its first client after a second."""
    server, stop = socket.create_server(("127.0.0.1", 0)), threading.Event()
    server.settimeout(0.1)

    def serve():
        patience = 10
        while not stop.is_set():
            try:
                with server.accept()[0] as client:
                    for _ in range(patience):
                        made = sentences(GnssFix(0, 47.5, 8.5, 300.0, 0.0, 0.0, hdop=1.0, sats=9), time.time(), 5)
                        client.sendall(made["GGA"] + made["RMC"])
                        if stop.wait(0.1):
                            break
                patience = 1000
            except OSError:
                pass

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield server.getsockname()[1]
    finally:
        stop.set()
        thread.join()
        server.close()


def test_a_receiver_behind_tcp_is_read_and_dialled_again():
    with receiver_on_tcp() as port, rig({"path": [{"seconds": 60}]}, gnss={"port": f"tcp://127.0.0.1:{port}"}) as r:
        r.sensor("gnss", lambda gnss: gnss.received > 15)
        assert r.wait(State, lambda state: state.valid.global_).lat == pytest.approx(47.5, abs=1e-5)
        assert "the other end has closed it" in r.log()


@pytest.mark.peers
@pytest.mark.parametrize("kind", ["mtk", "ublox8"])
def test_a_receiver_behind_a_real_gpsd_is_followed(kind):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (
        Bench({"path": CRUISE, "gnss": {"kind": kind}}) as bench,
        subprocess.Popen(["gpsd", "-N", "-n", "-s", "9600", "-S", str(port), bench.gnss_port.resolve()]) as gpsd,
        attach(bench, gnss={"port": f"gpsd://127.0.0.1:{port}"}) as r,
    ):
        try:
            r.good_state()
            sensor = r.sensor("gnss", lambda gnss: gnss.fused > 8)
        finally:
            gpsd.kill()
    assert not sensor.reason and sensor.drops < 3


@pytest.mark.peers
def test_of_two_receivers_behind_a_real_gpsd_none_is_taken_until_one_is_named():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with Bench({"path": CRUISE}) as bench, Bench({"path": CRUISE, "origin": [48, 9, 400]}) as other:
        devices = [str(each.gnss_port.resolve()) for each in (other, bench)]
        with subprocess.Popen(["gpsd", "-N", "-n", "-s", "9600", "-S", str(port), *devices]) as gpsd:
            try:
                with attach(bench, gnss={"port": f"gpsd://127.0.0.1:{port}"}) as r:
                    sensor = r.sensor("gnss", lambda gnss: "several receivers" in (gnss.reason or ""))
                assert all(each in sensor.reason for each in devices) and not sensor.received
                with attach(bench, gnss={"port": f"gpsd://127.0.0.1:{port}{devices[1]}"}) as r:
                    r.good_state()
            finally:
                gpsd.kill()


@pytest.mark.peers
def test_the_cpp_subscriber_compiles_and_prints_the_position(tmp_path):
    program = tmp_path / "subscriber"
    subprocess.run(
        ["g++", "-std=c++17", "-Wall", "-Werror", EXAMPLES / "subscriber.cpp", "-o", program, "-lzmq"], check=True
    )
    with (
        rig({"path": [{"seconds": 60}]}) as r,
        subprocess.Popen([program, r.bench.endpoint], stdout=subprocess.PIPE, text=True) as process,
    ):
        line = next(each for _, each in zip(range(250), process.stdout, strict=False) if each.startswith("north"))
        state = r.wait(State)
        process.kill()
    assert [float(each) for each in line.split()[1:4:2]] == pytest.approx(state.position[:2], abs=1.5)


class LoggedPx4(Px4):
    """Plays a log's tables, as fast as they were logged, once it has been asked for them."""

    def __init__(self, tables, start):
        super().__init__()
        self.socket.settimeout(0.003)
        self.tables, self.start, self.asked, self.zero = tables, start, set(), None
        self.rows = {name: int(tables[name][:, 0].searchsorted(start)) for name in ("imu", "gnss")}

    def _take(self, message):
        super()._take(message)
        if message.get_type() == "COMMAND_LONG" and message.command == common.MAV_CMD_SET_MESSAGE_INTERVAL:
            self.asked.add(int(message.param1))
            self.zero = self.zero or time.monotonic() - self.start

    def play(self):
        for name, row in self.rows.items() if self.zero else ():
            self.rows[name] = int(self.tables[name][:, 0].searchsorted(time.monotonic() - self.zero))
            for values in self.tables[name][row : self.rows[name]].tolist():
                getattr(self, f"send_{name}")(*values)

    def send_imu(self, t, *v):
        mag, baro = (self.tables[name][self.tables[name][:, 0].searchsorted(t), 1:] for name in ("mag", "baro"))
        self.mav.highres_imu_send(round(t * 1e6), *v[3:], *v[:3], *mag, baro[0] / 100, 0, 0, 20, 0x1FFF)
        self.mav.global_position_int_send(round(t * 1e3), 1, 1, 0, 0, 0, 0, 0, 0)

    def send_gnss(self, t, lat, lon, alt, vn, ve, vd, sigma_h, sigma_v, *_):
        course = round(np.degrees(np.arctan2(ve, vn)) * 100) % 36000
        self.mav.gps_raw_int_send(
            round(t * 1e6), 3, round(lat * 1e7), round(lon * 1e7), round(alt * 1e3), 100, 150,
            round(100 * np.hypot(vn, ve)), course, 15, 0, round(1e3 * sigma_h), round(1e3 * sigma_v),
        )  # fmt: skip


def test_a_px4_log_played_as_mavlink_is_followed(reference, tmp_path):
    assert (
        fusionctl.main(["import", str(reference / "logs" / "px4_quad_v117.ulg"), "--out", str(tmp_path / "log")]) == 0
    )
    tables, endpoint = Dataset.read(tmp_path / "log").tables, f"ipc://{tmp_path}/sensors"
    px4, states = LoggedPx4(tables, start=tables["imu"][0, 0] + 48.0), []
    settings = {name: {"port": None, "endpoint": endpoint} for name in ("imu", "gnss")}
    flags = "--mavlink", px4.target, "--sensors", "--sensor-endpoint", endpoint
    with (
        rig({"vslam": OFF, "wheel": OFF}, platform="uav", **settings) as r,
        bridge(r.bench.endpoint, tmp_path / "said", *flags),
    ):

        def enough():
            px4.play()
            while message := r._messages.receive(0):
                states.extend([message] * (isinstance(message, State) and message.valid.global_))
            return states and states[-1].t - states[0].t > 6 and {"mag", "baro"} < set(states[-1].mode.split("+"))

        px4.run_until(enough)
    truth = tables["truth"][np.isfinite(tables["truth"][:, 1])]
    theirs = np.array([np.interp(states[-1].t - px4.zero, truth[:, 0], truth[:, k]) for k in (1, 2, 3)])
    assert np.hypot(*metres_between(np.array((states[-1].lat, states[-1].lon, states[-1].alt)), theirs)[:2]) < 3
    assert not px4.poses and not px4.origin
    assert (
        f"PX4, system {SYSTEM}" in (said := (tmp_path / "said").read_text())
        and "taking HIGHRES_IMU, taking fixes" in said
    )


def test_ardupilots_raw_units_are_converted_and_our_own_nmea_is_not_taken_back(monkeypatch):
    sent = []
    monkeypatch.setattr(mavlink_sensors, "bind", lambda _: type("Socket", (), {"send": sent.append}))
    taker = mavlink_sensors.MavlinkSensors("")
    taker.take(common.MAVLink_scaled_pressure_message(0, 950.0, 0, 20))
    taker.take(common.MAVLink_raw_imu_message(5_000_000, 0, 0, -1000, 100, 0, 0, 200, 0, 400))
    imu, mag, baro = streams.StreamDecoder("imu").feed(sent.pop(), 5.5)
    assert (*imu.gyro, *imu.accel, *mag.field, baro.pressure, imu.t) == pytest.approx(
        (0.1, 0, 0, 0, 0, -9.80665, 0.2, 0, 0.4, 95000, 5.5)
    )

    def fix(k):
        return common.MAVLink_gps_raw_int_message(
            k, 3, 470_000_000 + 100 * k, 80_000_000, 400_000, 100, 100, 200, 0, 12
        )

    taker.remember(State(1, 1, 0.0, lat=47.00001, lon=8.0, alt=400.0, velocity=(2.0, 0.0, 0.0)))
    for k in (0, 0, 1, 2):
        taker.take(fix(k))
    assert [json.loads(each[4:])["lat"] for each in sent] == [47.0]
    assert "our own NMEA" in str(taker)
