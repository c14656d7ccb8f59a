"""The real daemon over pseudo-terminals: set-up of the devices, the wire, and the service."""

import json
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zmq

from fusiond.client import Health, State, Subscriber
from fusiond.publisher import is_local
from fusiond_drivers.sentence import frame
from fusiond_tools.cli import main as fusionctl
from fusiond_tools.sim import Bench, Fault
from live import CRUISE, attach, rig

STATE_FIELDS = "version seq t utc lat lon alt position velocity attitude angular_rate acceleration sigma_position sigma_velocity sigma_attitude mode valid resets protection heading_source odometry covariance ellipsoid_height"


def test_factory_devices_are_configured_and_every_sensor_is_fused():
    with rig() as r, zmq.Context() as context, context.socket(zmq.SUB) as raw:
        r.working()
        health = r.wait(Health, lambda health: health.mode == "gnss+vslam+wheel+mag+baro")
        raw.subscribe("state")
        raw.connect(r.bench.endpoint)
        (wire,) = raw.recv_multipart()
        imu, gnss = r.bench.vn100.commands, r.bench.receiver.commands
    topic, _, body = wire.partition(b" ")
    assert (topic, list(json.loads(body))) == (b"state", STATE_FIELDS.split())
    assert list(json.loads(body)["valid"]) == ["attitude", "heading", "velocity", "position", "global", "height"]
    assert set(np.diff([state.seq for state in r.all(State)])) == {1}
    assert b"VNWRG,75,1,8,06,0001,003E" in imu
    assert b"VNWNV" not in imu
    assert {b"PMTK251,115200", b"PMTK220,100", b"PMTK300,100,0,0,0,0", b"PMTK386,0"} <= set(gnss)
    assert health.sensors["imu"].device.startswith("VN-100T-CR")
    assert health.sensors["vslam"].clock_skew > 1e9
    assert r.process.returncode == 0


@pytest.mark.parametrize("estimator", ["mjls", "hdff", "ekf26"])
def test_a_published_estimator_runs_live(estimator):
    with rig(estimator=estimator) as r:
        r.until(5)
        r.good_state()
        health = r.wait(Health)
    assert health.mode == {"mjls": "VSO-G-GP", "hdff": "magnetometer-healthy", "ekf26": "INS/VSLAM/WSS/GNSS"}[estimator]
    assert bool(health.transitions) == (estimator == "hdff")


def test_outputs_left_by_another_driver_are_switched_off():
    bench = Bench({"path": CRUISE})
    bench.vn100.hear(frame("VNWRG,76,1,16,01,0120") + frame("VNASY,0"), 0.0)
    with bench, attach(bench) as r:
        r.working()
    assert (bench.vn100.ascii_output, bench.vn100.outputs[76][0], bench.vn100.paused) == (0, 0, False)


def test_a_refused_output_is_explained_and_the_device_is_not_left_mute():
    bench = Bench({"path": CRUISE})
    bench.vn100.refuse_binary = True
    with bench, attach(bench) as r:
        imu = r.sensor("imu", lambda imu: 35 < imu.rate < 45 and imu.reason)
        r.good_state()
    assert "100 Hz needs 6000 B/s and 115200 baud carries 11520" in imu.reason


def test_listening_only_sends_nothing():
    with rig(imu={"configure": False}, gnss={"configure": False}) as r:
        r.good_state()
        assert r.bench.vn100.commands + r.bench.receiver.commands == []


def test_swapped_ports_are_named():
    with (
        Bench({"path": CRUISE}) as bench,
        attach(bench, imu={"port": str(bench.gnss_port)}, gnss={"port": str(bench.imu_port)}) as r,
    ):
        assert "a VN-100 is on" in r.sensor("gnss", lambda gnss: "swapped" in gnss.reason).reason
        assert not r.all(State)


def test_a_missing_port_stalls_nothing_else(tmp_path):
    with rig(gnss={"port": str(tmp_path / "absent")}) as r:
        state = r.wait(State, lambda state: state.valid.position)
        assert not state.valid.global_
        assert "No such file" in r.until(4).sensors["gnss"].reason
        assert r.log().count("cannot open") == 1


def test_a_port_that_takes_a_second_to_open_and_close_does_not_hold_up_the_imu(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, threading, serial\n"
        "def checked(method):\n"
        "    def call(self):\n"
        "        if self.port.endswith('gnss'):\n"
        "            on_loop = threading.current_thread() is threading.main_thread()\n"
        "            words = method.__name__ + (' blocks' if on_loop else ' aside')\n"
        "            os.write(2, words.encode())  # in one piece, or the daemon's own log cuts into it\n"
        "            threading.Event().wait(1)\n"
        "        method(self)\n"
        "    return call\n"
        "serial.Serial.open, serial.Serial.close = checked(serial.Serial.open), checked(serial.Serial.close)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with rig() as r:
        r.working()
        r.bench.inject(Fault("gnss", "unplug", 0, 1))
        r.until(r.bench.time() + 2)
        r.working()
        log = r.log()
    assert "open aside" in log
    assert "close aside" in log
    assert "blocks" not in log


def test_systemd_hears_ready_watchdog_status_and_stopping(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path.name}{id(systemd)}")
        systemd.settimeout(25)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{tmp_path.name}{id(systemd)}")
        monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
        with rig() as r:
            assert systemd.recv(200) == b"READY=1"
            assert any(systemd.recv(200).startswith(b"WATCHDOG=1\nSTATUS=gnss+") for _ in range(100))
            while r.bench.time() < 5:  # long enough to learn a bias
                systemd.recv(200)
            r.process.terminate()
            assert any(systemd.recv(200) == b"STOPPING=1" for _ in range(100))
            assert r.process.wait(25) == 0
    assert (tmp_path / "calibration.json").exists()
    assert list((tmp_path / "recordings").glob("*.mcap"))


def test_a_second_daemon_on_one_endpoint_is_refused(tmp_path):
    with zmq.Context() as context, context.socket(zmq.PUB) as first:
        (tmp_path / "c.yaml").write_text(
            f"publish: {{endpoint: 'tcp://127.0.0.1:{first.bind_to_random_port('tcp://127.0.0.1')}'}}"
        )
        done = subprocess.run(
            [sys.executable, "-m", "fusiond", "run", "--config", tmp_path / "c.yaml"],
            capture_output=True,
            text=True,
            timeout=25,
        )
    assert done.returncode == 2
    assert "is another fusiond running?" in done.stderr


def test_a_second_daemon_leaves_the_firsts_ipc_endpoint_alone():
    with rig() as r:
        r.wait(Health)
        (second := r.bench.directory / "second.yaml").write_text(f"publish: {{endpoint: '{r.bench.endpoint}'}}")
        command = [sys.executable, "-m", "fusiond", "run", "--config", second]
        done = subprocess.run(command, capture_output=True, text=True, timeout=25)
        with Subscriber(Health, endpoint=r.bench.endpoint) as newcomer:
            assert newcomer.receive(20)
    assert (done.returncode, "is another fusiond running?" in done.stderr) == (2, True)


def test_a_hangup_stops_it_with_the_calibration_saved_and_the_recording_closed(tmp_path):
    parked = {"path": [{"seconds": 200}]}  # nothing is saved during a search for the heading
    with rig(parked, record={"directory": str(tmp_path)}, calibration_file=str(tmp_path / "c.json")) as r:
        r.until(r.bench.time(r.good_state().t) + 4)
        r.process.send_signal(signal.SIGHUP)
        assert r.process.wait(25) == 0
    assert (tmp_path / "c.json").exists()
    assert next(tmp_path.glob("*.mcap")).read_bytes().endswith(b"\x89MCAP0\r\n")


def test_only_a_listed_key_may_subscribe(tmp_path, capsys):
    fusionctl(["keygen", str(tmp_path / "server")])
    server, (friend, friends_secret), (_, strangers_secret) = (
        capsys.readouterr().out.strip(),
        zmq.curve_keypair(),
        zmq.curve_keypair(),
    )
    assert (tmp_path / "server.key_secret").stat().st_mode & 0o077 == 0
    publish = {"secret_key_file": str(tmp_path / "server.key_secret"), "allowed_keys": [friend.decode()]}
    with (
        Bench({"path": CRUISE}) as bench,
        bench.daemon(publish=publish),
        Subscriber(State, endpoint=bench.endpoint) as plain,
        Subscriber(State, endpoint=bench.endpoint, server_key=server, secret_key=strangers_secret.decode()) as stranger,
        Subscriber(State, endpoint=bench.endpoint, server_key=server, secret_key=friends_secret.decode()) as allowed,
    ):
        assert all(allowed.receive(25) for _ in range(150))
        assert (plain.receive(0), stranger.receive(0)) == (None, None)


def test_only_loopback_and_ipc_count_as_local():
    endpoints = [
        "tcp://127.0.0.1:1",
        "ipc:///a",
        "tcp://[::1]:1",
        "tcp://*:1",
        "tcp://0.0.0.0:1",
        "tcp://127.0.0.1.example:1",
    ]
    assert [is_local(each) for each in endpoints] == [True] * 3 + [False] * 3


def test_the_daemon_imports_nothing_of_the_tools():
    code = "import sys, fusiond.daemon, fusiond.replay; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=Path.home()
    ).stdout.split()
    assert "numpy" in loaded
    assert not {"fusiond_tools", "scipy", "pandas", "matplotlib", "cv2", "pymavlink"} & set(loaded)


def test_a_configuration_that_failed_is_tried_again():
    bench = Bench({"path": CRUISE})
    bench.vn100.refuse_binary = True
    with bench, attach(bench) as r:
        r.sensor("imu", lambda imu: "not configured" in (imu.reason or ""))
        bench.vn100.refuse_binary = False
        r.working()
