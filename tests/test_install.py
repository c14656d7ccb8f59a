"""`fusionctl install` into a folder, with its commands only noted. `make test-system` runs it for real."""

import socket
import subprocess
from pathlib import Path

import pytest

from fusiond import config
from fusiond.errors import InputError
from fusiond_tools.service import plan, ports, programs

UNIT = "etc/systemd/system/fusiond.service"
PROBED = "imu: {port: /dev/ttyUSB7}\ngnss: {port: /dev/ttyUSB8}\nrecord: {directory: /home/pilot/recordings}\n"
ADAPTER = {"ID_VENDOR_ID": "10c4", "ID_MODEL_ID": "ea60", "ID_USB_INTERFACE_NUM": "00", "ID_SERIAL_SHORT": "0001"}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "call", lambda *_, **__: None)
    monkeypatch.setattr(programs, "check_python", lambda: None)
    monkeypatch.setattr(programs, "copy_to", lambda target: target.mkdir(parents=True, exist_ok=True))
    monkeypatch.setattr(
        ports, "_properties", lambda port: ADAPTER | {"ID_PATH": f"usb-{port[-1]}"} if "USB" in port else {}
    )
    return tmp_path


def install(root, text=PROBED, force=False, bridges=()):
    (root / "mine.yaml").write_text(text or "")
    steps = list(plan.Plan(root).install(text and root / "mine.yaml", force, bridges))
    for step in steps:
        step.act()
    return "\n".join(step.words for step in steps)


def test_a_probed_configuration_gets_stable_ports_and_a_folder_that_the_service_can_write(root):
    install(root)
    installed = config.load(root / plan.CONFIG)
    assert (installed.imu.port, installed.gnss.port, installed.record.directory) == (
        "/dev/fusiond-imu",
        "/dev/fusiond-gnss",
        None,
    )
    assert (
        'ENV{ID_PATH}=="usb-8", SYMLINK+="fusiond-gnss"' in (root / plan.RULES).read_text()
    )  # their serials are alike


def test_an_upgrade_with_the_sensors_unplugged_changes_no_file(root):
    install(root)
    assert "write" not in install(root, None)


def test_installing_the_same_file_after_the_ports_changed_places_does_not_swap_the_sensors(root, monkeypatch):
    install(root)
    rules = (root / plan.RULES).read_text()
    monkeypatch.setattr(ports, "_properties", lambda port: ADAPTER | {"ID_PATH": f"usb-{15 - int(port[-1])}"})
    assert "now means the other sensor's" in install(root)
    assert (root / plan.RULES).read_text() == rules


def test_an_edited_file_is_kept_until_forced_and_then_kept_as_old(root):
    install(root)
    (root / plan.CONFIG).write_text("imu: {port: /dev/mine}")
    assert "fusiond.yaml, which you have edited" in install(root)
    install(root, PROBED + "platform: uav")
    assert (root / plan.CONFIG).read_text() == "imu: {port: /dev/mine}"
    assert config.load(root / f"{plan.CONFIG}.new").platform == "uav"
    install(root, PROBED + "platform: uav", force=True)
    assert (root / f"{plan.CONFIG}.old").read_text() == "imu: {port: /dev/mine}"
    assert config.load(root / plan.CONFIG).platform == "uav"


def test_undo_leaves_the_configuration_and_what_was_edited(root):
    install(root)
    (root / UNIT).write_text("mine")
    for step in list(plan.Plan(root).undo()):
        step.act()
    left = {str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir()}
    assert left == {"mine.yaml", UNIT, plan.CONFIG, plan.LEDGER}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("platform: uav", "imu.port is not set"),
        ("imu: {port: bench/vn100}", "cannot see bench/vn100"),
        (PROBED + "publish: {endpoint: 'ipc:///tmp/state'}", "use ipc:///run/fusiond/publish.sock"),
    ],
)
def test_what_the_service_could_not_run_is_refused_before_anything_changes(text, words, root):
    with pytest.raises(InputError, match=words):
        install(root, text)
    assert not (root / "etc").exists()


def test_only_corrections_open_the_network_and_their_password_is_kept_from_other_users(root):
    install(root)
    assert "IPAddressAllow" not in (root / plan.DROP_IN).read_text()
    said = install(root, PROBED.replace("USB8", "USB8, corrections: 'ntrip://me:s3cret@caster.invalid/BASE'"))
    secret = root / "etc/fusiond/caster.password"
    assert "IPAddressAllow=any" in (root / plan.DROP_IN).read_text()
    assert (secret.read_text(), secret.stat().st_mode & 0o777) == ("s3cret", 0o600)
    assert config.load(root / plan.CONFIG).gnss.password_file == "/etc/fusiond/caster.password"
    assert "s3cret" not in said + (root / plan.CONFIG).read_text()


def test_a_folders_name_stays_text_in_the_unit(root):
    install(root, PROBED.replace("/home/pilot/recordings", """'/srv/100%h "a"'"""))
    assert 'ReadWritePaths="-/srv/100%%h \\"a\\""\n' in (root / plan.DROP_IN).read_text()
    with pytest.raises(InputError, match="line break"):
        install(root, PROBED.replace("/home/pilot/recordings", '"/srv/a\\nExecStartPre=/bin/true"'), force=True)


def test_a_bridge_gets_a_unit_that_may_reach_its_target_alone(root):
    said = install(root, bridges=["--mavlink udpout:192.0.2.7:14550", "--nmea /dev/ttyAMA0,9600"])
    mavlink, nmea = ((root / plan.BRIDGE_DROP_IN.format(kind)).read_text() for kind in ("mavlink", "nmea"))
    assert "enable --now fusiond.service fusiond-bridge@mavlink.service fusiond-bridge@nmea.service" in said
    assert '--mavlink udpout:192.0.2.7:14550"\nIPAddressAllow=192.0.2.7\n' in mavlink
    assert "IPAddressAllow" not in nmea
    for flags, words in (("--ros2", "needs --ros-setup"), ("--nmea pty:/tmp/gps", "use pty:/run/fusiond-nmea/port")):
        with pytest.raises(InputError, match=words):
            install(root, bridges=[flags])


def test_the_copied_programs_run_by_themselves(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "EXTRAS", ())
    programs.copy_to(tmp_path / "opt")
    code = "import fusiond.daemon, fusiond.replay, numpy; print(fusiond.__file__, numpy.__file__)"
    found = subprocess.run([tmp_path / "opt/bin/python", "-Ic", code], capture_output=True, text=True, check=True)
    assert [path.startswith(str(tmp_path)) for path in found.stdout.split()] == [True, True]
    assert subprocess.run([tmp_path / "opt/bin/fusionctl", "--version"], capture_output=True).returncode == 0


@pytest.fixture
def names(monkeypatch):
    def look_up(host, *_, **__):
        if host != "mast.example":
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("192.0.2.9", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


@pytest.mark.parametrize(
    "gnss",
    [
        "port: 'gpsd://mast.example'",
        "port: 'tcp://mast.example:5000'",
        "port: /dev/ttyUSB8, corrections: 'tcp://mast.example:21'",
    ],
)
def test_a_host_name_opens_its_own_address_and_not_the_network_and_that_is_said(gnss, root, names):
    said = install(root, PROBED.replace("port: /dev/ttyUSB8", gnss))
    allowed = (root / plan.DROP_IN).read_text()
    assert "IPAddressAllow=192.0.2.9\n" in allowed and "=any" not in allowed
    assert "the service may use mast.example (192.0.2.9" in said
    with pytest.raises(InputError, match="cannot be looked up"):
        install(root, PROBED.replace("port: /dev/ttyUSB8", gnss.replace("mast", "gone")))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--ros2", None),
        ("--ros2 --ros2-network", "private network"),
        ("--mavlink udpin:0.0.0.0:14550", "private network"),
        ("--mavlink udpin:127.0.0.1:14550", None),
        ("--nmea tcp:mast.example:2000", "192.0.2.9"),
    ],
)
def test_no_bridge_is_given_the_whole_network(flags, words, root, names):
    (root / "mine.yaml").write_text(PROBED)
    steps = list(plan.Plan(root).install(root / "mine.yaml", False, [flags], Path("/opt/ros/jazzy/setup.sh")))
    for step in steps:
        step.act()
    allowed = (root / plan.BRIDGE_DROP_IN.format(flags.split()[0][2:])).read_text()
    assert "=any" not in allowed and ("IPAddressAllow" in allowed) == bool(words)
    assert not words or any("bridge may use" in step.words and words in step.words for step in steps)
