"""A vehicle's life, in order, on one booted machine: install, use, faults, a reboot, an upgrade and the removal."""

import json
import re
import time
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
import yaml
from guest import Guest

import fake_orbslam2
import scene
from fusiond import messages
from fusiond_drivers.gnss import rtcm
from fusiond_tools.dataset import metres_between
from fusiond_tools.sim import Bench
from fusiond_tools.sim.facts import settings_for

pytestmark = pytest.mark.system
LAP = [{"seconds": 10, "speed": 6}, {"seconds": 10, "speed": 3, "turn_rate": 0.3}]
VALID = "fusionctl watch --check --require attitude heading position global --timeout 120"
SLOW = {"imu": {"rate": 25}, "gnss": {"rate": 2}}  # what an emulated processor can follow


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    booted = Guest(tmp_path_factory.mktemp("guest"))
    yield booted
    booted.close()


@pytest.fixture(scope="module")
def bench():
    with Bench({"path": LAP, "repeat": 120, "gnss": {"kind": "ublox9", "baud": 38400}}) as playing:
        yield playing


def unit(guest, key):
    return guest.run(f"systemctl show --value -p {key} fusiond").strip()


def health(guest):
    return json.loads(guest.run("fusionctl watch --json health | head -n 1"))


def write(guest, path, settings):
    guest.run(f"cat > {path} <<'END'\n{json.dumps(settings, default=str)}\nEND")


def test_a_probed_configuration_installs_from_a_wheel_and_gives_a_valid_state(guest, bench):
    for name, port in (("imu", bench.imu_port), ("gnss", bench.gnss_port)):
        guest.plug(name, port)
        guest.until(f"ls /dev/serial/by-id/*_{name}-*")
    print(guest.as_user("env/bin/fusionctl probe /dev/ttyUSB0 /dev/ttyUSB1"))
    guest.run("sed -i -e '/^imu:/a\\  rate: 25' -e '/^gnss:/a\\  rate: 2' /home/pilot/fusiond.yaml")
    assert "write /etc/fusiond/fusiond.yaml" in guest.as_user(
        "env/bin/fusionctl install --config fusiond.yaml --dry-run"
    )
    assert guest.attempt("ls -d /etc/fusiond /opt/fusiond")[1].count("No such file") == 2
    print(guest.as_user("sudo env/bin/fusionctl install --config=~/fusiond.yaml"))
    print(guest.as_user(VALID))
    assert "port: /dev/fusiond-imu" in guest.run("cat /etc/fusiond/fusiond.yaml")
    assert guest.run("readlink /dev/fusiond-imu /dev/fusiond-gnss").split() == ["ttyUSB0", "ttyUSB1"]
    assert guest.run("cat /sys/bus/usb-serial/devices/ttyUSB0/latency_timer").strip() == "1"
    assert health(guest)["recorder"] == "recording"
    assert unit(guest, "NRestarts") == "0"


def test_unplugged_adapters_come_back_under_their_names_in_any_order(guest, bench):
    guest.unplug("imu")
    guest.unplug("gnss")
    guest.until("systemctl show -p StatusText fusiond | grep no_imu")
    assert "cannot open /dev/fusiond-imu" in health(guest)["sensors"]["imu"]["reason"]
    for name, port in (("gnss", bench.gnss_port), ("imu", bench.imu_port)):
        guest.plug(name, port)
        guest.until(f"test -e /dev/fusiond-{name}")
    guest.as_user(VALID)
    assert unit(guest, "NRestarts") == "0"


def test_the_watchdog_restarts_a_stopped_process(guest):
    guest.run(f"kill -STOP {unit(guest, 'MainPID')}")
    guest.until("systemctl show -p NRestarts fusiond | grep =1")
    guest.as_user(VALID)
    assert "Watchdog timeout" in guest.run("journalctl -u fusiond")


def test_after_a_reboot_it_starts_warm_and_the_last_run_is_readable(guest):
    guest.until("grep gyro_bias /var/lib/fusiond/calibration.json", seconds=200)
    guest.reboot()
    guest.as_user(VALID)
    assert "starting warm" in guest.run("journalctl -b -u fusiond")
    listed = guest.run("fusionctl runs /var/lib/fusiond/recordings")
    said = guest.run("fusiond replay /var/lib/fusiond/recordings --run 2 --out /tmp/run.csv")
    print(listed, said)
    assert "warning" not in said
    assert guest.run("tail -n 1 /tmp/run.csv").split(",")[23:28] == ["1"] * 5
    assert unit(guest, "NRestarts") == "0"


def test_an_upgrade_keeps_what_was_edited_and_a_group_member_can_use_an_ipc_socket(guest):
    guest.run("echo 'publish: {endpoint: \"ipc:///run/fusiond/state\"}' >> /etc/fusiond/fusiond.yaml")
    guest.run("echo '# mine' >> /etc/systemd/system/fusiond.service; usermod -aG fusiond pilot")
    said = guest.as_user("sudo env/bin/fusionctl install --config fusiond.yaml")
    print(said)
    assert said.count("which you have edited") == 2
    guest.as_user(f"{VALID} --endpoint ipc:///run/fusiond/state")
    assert "# mine" in guest.run("cat /etc/systemd/system/fusiond.service")


# Run in the guest: a base on an address that is not loopback's, and a listener for the bridge.
NEIGHBOURS = """
import fcntl, socket, struct, threading, time
probe, SET_ADDRESS = socket.socket(type=socket.SOCK_DGRAM), 0x8916
fcntl.ioctl(probe, SET_ADDRESS, struct.pack("16sH2x4s16x", b"lo:1", socket.AF_INET, socket.inet_aton("192.0.2.1")))
probe.bind(("192.0.2.1", 10110))
def listen():
    while True:
        with open("/tmp/nmea", "ab") as file:
            file.write(probe.recv(1000))
def serve(link):
    if b"bWU6czNjcmV0" in link.recv(1000):
        link.sendall(b"ICY 200 OK\\r\\n")
        while not link.sendall(bytes.fromhex("%s")):
            time.sleep(1)
threading.Thread(target=listen).start()
server = socket.create_server(("192.0.2.1", 2101))
while True:
    threading.Thread(target=serve, args=server.accept()[:1]).start()
"""


def test_corrections_reach_the_receiver_and_a_bridge_runs_beside_the_daemon(guest, bench):
    frame = b"\xd3\x00\x04base"
    frame += rtcm.crc(frame).to_bytes(3)
    guest.run(
        f"cat > /root/neighbours.py <<'END'\n{NEIGHBOURS % frame.hex()}\nEND\nsystemd-run python3 /root/neighbours.py"
    )
    guest.run("sed -i '/^gnss:/a\\  corrections: ntrip://me:s3cret@192.0.2.1:2101/BASE' /home/pilot/fusiond.yaml")
    # The adapters have changed places since the probe, and --force would believe its names.
    guest.run("sed -i -e s/ttyUSB0/fusiond-imu/ -e s/ttyUSB1/fusiond-gnss/ /home/pilot/fusiond.yaml")
    flags = '--bridge="--nmea udp:192.0.2.1:10110 --nmea-rate 1"'
    print(guest.as_user(f"sudo fusionctl install --config fusiond.yaml --force {flags}"))
    guest.until("fusionctl watch --json health | head -n 1 | grep '\"frames\":[1-9]'")
    deadline = time.monotonic() + 60
    while frame not in list(bench.receiver.corrections):
        assert time.monotonic() < deadline, "no frame reached the receiver"
        time.sleep(1)
    guest.until("grep GPRMC.*,A, /tmp/nmea")
    guest.run("systemctl restart fusiond; rm /tmp/nmea")
    guest.until("grep GPRMC.*,A, /tmp/nmea")
    status = guest.run("systemctl show -p StatusText -p NRestarts fusiond-bridge@nmea")
    assert "StatusText=nmea: udp:192.0.2.1:10110" in status
    assert "NRestarts=0" in status
    assert guest.attempt("journalctl -u 'fusiond*' | grep s3cret")[0] == 1
    assert guest.run("grep -rl s3cret /etc/fusiond /etc/systemd /var/lib/fusiond").split() == [
        "/etc/fusiond/caster.password"
    ]
    assert guest.attempt("runuser -u pilot cat /etc/fusiond/caster.password")[0] == 1
    guest.run("systemctl stop fusiond-bridge@nmea")  # an emulated processor has none to spare for the next test


@contextmanager
def plugged(guest, bench):
    for name, port in (("imu", bench.imu_port), ("gnss", bench.gnss_port)):
        guest.plug(name, port)
        guest.until(f"test -e /dev/fusiond-{name}")
    with bench:
        yield


def test_the_service_fuses_a_real_drive_with_no_restart(guest, reference):
    drive = Bench(reference / "recordings" / "comma2k19")
    settings = settings_for(drive.scenario)
    for name, rate in SLOW.items():
        settings[name] |= rate | {"port": f"/dev/fusiond-{name}"}
    write(guest, "/home/pilot/drive.yaml", settings)
    guest.as_user("sudo fusionctl install --config drive.yaml --force")
    for name in SLOW:
        guest.unplug(name)
    guest.run("systemctl restart fusiond")  # it has started on the other bench's fixes, a continent away
    guest.run("fusionctl watch --json state > /tmp/states 2>&1 & echo $! > /tmp/watcher")
    with plugged(guest, drive):
        time.sleep(drive.end - drive.time() - 1)
        last = health(guest)
    lines = guest.run("kill $(cat /tmp/watcher); awk 'NR % 10 == 0' /tmp/states")
    states = [messages.decode(b"state " + line.encode()) for line in lines.splitlines()[:-1]]
    valid = [state for state in states if state.valid.global_ and state.utc]
    modes = [(mode, len(list(run))) for mode, run in groupby(state.mode for state in states)]
    assert valid, f"{modes}; {last}"
    truth = drive.truth()
    # The guest's clock is its own, but the simulated receiver's is noon at the drive's start.
    places = [
        np.interp([state.utc % 86400 - 43200 for state in valid], truth[:, 0] - truth[0, 0], truth[:, k])
        for k in (1, 2, 3)
    ]
    error = np.hypot(*metres_between(np.array([(s.lat, s.lon, s.alt) for s in valid]), np.column_stack(places)).T[:2])
    print(
        f"{len(valid)} of {len(states)} sampled states valid; median error {np.median(error):.1f} m; {last['sensors']['gnss']}"
    )
    assert len(valid) > 0.8 * len(states) > 80, modes
    assert np.median(error) < 5
    assert unit(guest, "NRestarts") == "0"
    journal = guest.run(f"journalctl _PID={unit(guest, 'MainPID')}")
    assert "reset: filter" not in journal


def test_the_sidecars_unit_reads_a_camera_feeds_the_daemon_and_stops_while_its_engine_loads(guest, tmp_path):
    """The camera is the kernel's own test device, and the engine the fake."""
    scene.write_vocabulary(tmp_path / "words", 2, 2)
    lens = re.sub("Camera.(width|height).*", "", scene.SETTINGS.replace("Camera1", "Camera"))
    for path, text in {
        "/etc/fusiond/ORBvoc.txt": (tmp_path / "words").read_text(),
        "/etc/fusiond/camera.yaml": lens,
        "/opt/fusiond/lib/python3.11/site-packages/orbslam2.py": Path(fake_orbslam2.__file__).read_text(),
    }.items():
        guest.run(f"cat > {path} <<'END'\n{text}\nEND")
    guest.as_user("env/bin/pip -q install --no-index -f /var/tmp/wheels opencv-python-headless")
    settings = yaml.safe_load(guest.run("cat /etc/fusiond/fusiond.yaml"))
    write(guest, "/home/pilot/camera.yaml", settings | {"vslam": {"endpoint": "tcp://127.0.0.1:5601"}})
    guest.as_user("sudo env/bin/fusionctl install --config camera.yaml --force")
    guest.run("modprobe vivid && udevadm settle && systemctl restart fusiond && systemctl enable --now fusiond-orbslam")
    guest.until("journalctl -u fusiond-orbslam | tee /dev/stderr | grep 'slam: tracking'", seconds=90)
    guest.until("systemctl is-active fusiond")
    first = health(guest)["sensors"]["vslam"]["received"]
    time.sleep(5)
    assert health(guest)["sensors"]["vslam"]["received"] > first
    assert guest.run("systemctl show --value -p NRestarts fusiond-orbslam").strip() == "0"
    guest.run("echo FAKE_LOADING_S=600 > /etc/fusiond/orbslam.env && systemctl restart fusiond-orbslam")
    guest.until("test $(journalctl -u fusiond-orbslam | grep -c 'Loading ORB') = 2")
    guest.run("systemctl stop fusiond-orbslam")
    assert guest.run("systemctl show --value -p Result fusiond-orbslam").strip() == "success"
    guest.run("cd /etc/fusiond && rm ORBvoc.txt camera.yaml orbslam.env")


def test_undoing_it_leaves_only_the_configuration_and_the_recordings(guest):
    print(guest.as_user("sudo fusionctl install --undo"))
    left = guest.run(
        "find /etc /opt /usr/local /var/lib -name '*fusion*' -not -name '*.mcap' -not -name '*.old' -not -name '*.d'"
    ).split()
    assert sorted(left) == ["/etc/fusiond", "/etc/fusiond/fusiond.yaml", "/var/lib/fusiond"]
    assert guest.attempt("systemctl is-active fusiond")[1].strip() == "inactive"
    assert guest.run("ls /var/lib/fusiond/recordings")
