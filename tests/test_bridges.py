"""The real bridge, fed states by a stand-in for the daemon, and read by other people's programs."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from itertools import count

import numpy as np
import pytest
from msgspec.structs import replace
from pymavlink.dialects.v20 import common

from autopilots import ArduPilot, Px4
from fusiond import messages
from fusiond.filter.rotation import from_euler, multiply, rotate, to_euler
from fusiond.messages import Health, Odometry, Origin, State, Valid
from fusiond_tools.attitudes import angle_between
from fusiond_tools.bridges import nmea
from fusiond_tools.bridges.links import Link
from fusiond_tools.bridges.mavlink import MavlinkBridge
from fusiond_tools.bridges.odom import Odom
from fusiond_tools.cli import main
from fusiond_tools.sim.publishers import bind
from live import bridge

ALL, SIGMAS = Valid(*[True] * 6), (1.0, 1.0, 2.0)
# 111.2 m north of its origin, and 10 m above it.
FLYING = State(1, 0, 0.0, 1.78e9, 47.001, 8.0, 460.0, (111.2, 0.0, -10.0), (3.0, 4.0, 0.0), from_euler(0.1, 0.2, 2.0),
               (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), SIGMAS, SIGMAS, SIGMAS, "gnss", ALL)  # fmt: skip


@contextmanager
def daemon(endpoint):
    """Yields a list, whose last state is published."""
    publisher, states, stop = bind(endpoint), [FLYING], threading.Event()

    def publish():
        for seq in count(1):
            publisher.send(messages.encode(replace(states[-1], seq=seq, t=time.monotonic() - 0.03)))
            publisher.send(messages.encode(Health(1, 0.0, "robust", "gnss", ALL, {}, Origin(47.0, 8.0, 450.0))))
            if stop.wait(0.01):
                break
        publisher.close()
        publisher.context.term()

    (thread := threading.Thread(target=publish)).start()
    try:
        yield states
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize(
    ("kind", "frame"), [(Px4, common.MAV_FRAME_LOCAL_NED), (ArduPilot, common.MAV_FRAME_LOCAL_FRD)]
)
def test_each_autopilot_gets_its_frame_the_origin_and_the_time(kind, frame, tmp_path):
    pilot, endpoint = kind(), f"ipc://{tmp_path}/state"
    with daemon(endpoint), bridge(endpoint, tmp_path / "log", "--mavlink", pilot.target):
        pilot.run_until(lambda: pilot.origin and len(pilot.poses) > 60 and pilot.offsets)
    pose = pilot.poses[-1]
    assert (pose.frame_id, pose.get_srcSystem(), pilot.origin) == (frame, 7, (470000000, 80000000, 450000))
    assert (*pilot.place_of(pose), pose.z) == pytest.approx((FLYING.lat, FLYING.lon, -10), abs=1e-7)
    assert rotate(pose.q, (pose.vx, pose.vy, pose.vz)) == pytest.approx(FLYING.velocity, abs=1e-4)
    measured = pose.time_usec * 1e-6
    assert measured + np.median(pilot.offsets) == pytest.approx(pilot.boot_time(measured), abs=0.005)
    assert f"{kind.__name__.replace('Px4', 'PX4')}, system 7, on udpout" in (tmp_path / "log").read_text()


def test_an_autopilot_keeps_its_own_origin_and_is_told_of_a_daemon_that_came_back(tmp_path):
    pilot, endpoint = Px4(origin=(470020000, 80000000, 400000), armed=True), f"ipc://{tmp_path}/state"
    with bridge(endpoint, tmp_path / "log", "--mavlink", pilot.target):
        with daemon(endpoint):
            pilot.run_until(lambda: len(pilot.poses) > 40)
        before, pilot.poses = pilot.poses[-1], []
        with daemon(endpoint):
            pilot.run_until(lambda: len(pilot.poses) > 20)
    assert (before.x, before.z, pilot.moves) == pytest.approx((-111.2, -60, 0), abs=0.1)
    assert pilot.poses[-1].reset_counter == before.reset_counter + 1


@pytest.mark.parametrize("kind", [Px4, ArduPilot])
def test_kilometres_from_its_origin_an_autopilot_finds_the_place_to_a_centimetre(kind, tmp_path):
    pilot, endpoint = kind(origin=(469700000, 79600000, 400000), armed=True), f"ipc://{tmp_path}/state"
    with daemon(endpoint), bridge(endpoint, tmp_path / "log", "--mavlink", pilot.target):
        pilot.run_until(lambda: pilot.poses)
    assert pilot.place_of(pilot.poses[0]) == pytest.approx((FLYING.lat, FLYING.lon), abs=1e-7)


def test_no_pose_from_another_origin_reaches_a_flying_px4_at_any_start_of_the_bridge(tmp_path):
    pilot, endpoint = Px4(origin=(470020000, 80000000, 400000), armed=True), f"ipc://{tmp_path}/state"
    with daemon(endpoint):
        for wanted in (20, 40):
            with bridge(endpoint, tmp_path / "log", "--mavlink", pilot.target):
                pilot.run_until(lambda wanted=wanted: len(pilot.poses) > wanted)
    assert {(round(pose.x), pose.frame_id) for pose in pilot.poses} == {(-111, common.MAV_FRAME_LOCAL_NED)}


def test_a_flying_autopilot_that_gives_no_origin_gets_nothing(tmp_path):
    pilot, endpoint = Px4(armed=True), f"ipc://{tmp_path}/state"
    with daemon(endpoint), bridge(endpoint, tmp_path / "log", "--mavlink", pilot.target):
        pilot.run_until(lambda: pilot.offsets)
        pilot.run_for(4)
    assert (pilot.poses, pilot.origin) == ([], None)


def test_px4_is_given_the_silence_that_it_needs_to_take_north_after_a_start_indoors(tmp_path):
    pilot, endpoint = Px4(origin=(470000000, 80000000, 450000)), f"ipc://{tmp_path}/state"
    with daemon(endpoint) as states:
        states.append(replace(FLYING, valid=replace(ALL, heading=False, global_=False)))
        with bridge(endpoint, tmp_path / "log", "--mavlink", pilot.target):
            pilot.run_until(lambda: pilot.poses)
            assert not pilot.yaw_aligned
            states.append(FLYING)
            pilot.run_until(lambda: pilot.poses[-1].frame_id == common.MAV_FRAME_LOCAL_NED)
    assert pilot.yaw_aligned


INDOORS = replace(FLYING, lat=None, lon=None, alt=None, valid=replace(ALL, global_=False), heading_source="compass")


def sends(pilot, made, state, seq):
    """Whether that state is passed on, once the bridge knows the pilot's present state."""
    end = time.monotonic() + 0.3
    pilot.run_until(lambda: made.listen() or time.monotonic() > end)
    before = made.sent
    made.send(replace(state, seq=seq))
    return made.sent > before


def test_a_daemon_that_restarts_in_flight_without_fixes_is_not_heard_until_the_autopilot_disarms():
    pilot, seq = ArduPilot(origin=(470000000, 80000000, 450000)), count(1000)
    with closing(MavlinkBridge(pilot.target, 30, "auto", None)) as made:
        pilot.run_until(lambda: made.listen() or made.send(replace(INDOORS, seq=next(seq))) or made.sent)
        pilot.armed = True
        assert sends(pilot, made, INDOORS, next(seq))
        assert [sends(pilot, made, INDOORS, again) for again in (50, 80, 5000)] == [False] * 3
        pilot.armed = False
        assert sends(pilot, made, INDOORS, 5030)


def test_without_a_fix_the_compasss_north_is_turned_to_true_north_at_the_autopilots_origin():
    pilot, seq = ArduPilot(origin=(-353632610, 1491652299, 584090)), count(1)  # Canberra, 12 to 13 degrees east
    with closing(MavlinkBridge(pilot.target, 30, "auto", None)) as made:
        pilot.run_until(lambda: made.listen() or made.send(replace(INDOORS, seq=next(seq))) or pilot.poses)
    pose = pilot.poses[0]
    assert np.degrees([np.arctan2(pose.y, pose.x), to_euler(pose.q)[2] - 2.0]) == pytest.approx(12.5, abs=0.7)
    assert rotate(INDOORS.attitude, (pose.vx, pose.vy, pose.vz)) == pytest.approx(INDOORS.velocity, abs=1e-4)


def test_an_ardupilot_that_loses_the_origin_after_its_boot_is_given_it_again():
    pilot = ArduPilot()
    with closing(MavlinkBridge(pilot.target, 30, "auto", None)) as made:
        made.health = Health(1, 0.0, "robust", "gnss", ALL, {}, Origin(47.0, 8.0, 450.0))
        pilot.run_until(lambda: made.listen() or (pilot.origin and "no origin" not in made.peer))
        pilot.origin = None
        pilot.run_until(lambda: made.listen() or pilot.origin)
    assert pilot.moves == 2


def test_a_height_above_the_ellipsoid_is_not_passed_on_as_one_above_the_sea():
    pilot, state = ArduPilot(origin=(470000000, 80000000, 450000)), replace(FLYING, ellipsoid_height=FLYING.alt)
    health = Health(1, 0.0, "robust", "gnss", ALL, {}, Origin(47.0, 8.0, 498.0, "ellipsoid"))
    with (
        closing(MavlinkBridge(pilot.target, 30, "auto", None)) as made,
        closing(nmea.NmeaBridge(pilot.target, 5)) as gps,
    ):
        made.health = gps.health = health
        pilot.run_until(lambda: made.listen() or ("ArduPilot" in made.peer and "no origin" not in made.peer))
        assert [sends(pilot, made, state, 1), sends(pilot, gps, state, 1)] == [False, False]
        assert "gnss.geoid_separation" in made.peer and "gnss.geoid_separation" in gps.peer


def test_nmea_has_no_fix_while_the_height_is_not_valid():
    assert b",A," in nmea.encode(FLYING)
    assert b",A," not in nmea.encode(replace(FLYING, valid=replace(ALL, height=False)))


def test_odom_goes_on_from_where_it_was_when_the_daemon_restarts():
    odom, east = Odom(), from_euler(0, 0, np.pi / 2)
    before = odom.follow(replace(FLYING, seq=900, t=1.0, odometry=Odometry((50.0, 15.0, 0.0), east)))
    assert odom.follow(State(1, 1, 5.0)) is None
    first, second = (
        odom.follow(replace(FLYING, seq=30 + k, t=6.0 + k, odometry=Odometry((k, 0.0, 0.0), from_euler(0, 0, 0))))
        for k in range(2)
    )
    assert (*first.position, *first.attitude) == pytest.approx((*before.position, *before.attitude))
    assert np.subtract(second.position, first.position) == pytest.approx((1, 0, 0))  # ahead, which is east


@pytest.mark.parametrize("flag", ["attitude", "heading", "velocity", "position", "height"])
def test_nothing_is_sent_that_is_not_valid(flag):
    pilot, seq = ArduPilot(origin=(470000000, 80000000, 450000)), count(1)
    with closing(MavlinkBridge(pilot.target, 30, "auto", None)) as made:
        pilot.run_until(lambda: made.listen() or made.send(replace(FLYING, seq=next(seq))) or made.sent)
        made.send(replace(FLYING, seq=next(seq), valid=replace(ALL, **{flag: False})))
        assert made.sent == 1
        made.send(replace(FLYING, seq=next(seq)))
        assert made.sent == 2


def test_the_rate_fits_a_slow_line_and_a_bad_target_is_refused(capsys):
    assert 15 < MavlinkBridge("/dev/absent,57600", 30, "auto", None).rate < 5760 / 245
    assert main(["bridge", "--nmea", "somewhere"]) == 2
    assert "somewhere is not udpout:HOST:PORT" in capsys.readouterr().err


def until(condition):
    deadline = time.monotonic() + 10
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def test_a_serial_link_outlasts_an_unplugged_port(tmp_path):
    link = Link(f"{tmp_path}/port,57600")
    for _ in range(2):
        master, slave = os.openpty()
        (tmp_path / "port").symlink_to(os.ttyname(slave))
        until(lambda: link.write(b"hello"))
        assert os.read(master, 5) == b"hello"
        (tmp_path / "port").unlink(), os.close(master), os.close(slave)
        until(lambda: not link.read() and not link.write(b"lost") and link.problem)


def test_a_tcp_link_outlasts_its_peer():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        link = Link(f"tcp:127.0.0.1:{server.getsockname()[1]}")
        for _ in range(2):
            until(lambda: link.write(b"hello"))
            with server.accept()[0] as peer:
                assert peer.recv(5) == b"hello"
            until(lambda: not link.read() and link.problem)


@pytest.mark.skipif(not shutil.which("gpsdecode"), reason="gpsd's gpsdecode is not installed")
@pytest.mark.parametrize("lost", ["global_", "velocity"])
def test_gpsd_reads_the_nmea_and_sees_no_fix_without_a_place_or_a_velocity(lost):
    states = [replace(FLYING, utc=1.78e9 + k, valid=replace(ALL, **{lost: k < 5})) for k in range(10)]
    said = subprocess.run(["gpsdecode"], input=b"".join(map(nmea.encode, states)), capture_output=True).stdout
    fixes = [each for each in map(json.loads, said.splitlines()) if each["class"] == "TPV"]
    fix = [each for each in fixes if each["mode"] == 3 and "speed" in each][-1]
    assert [fix[key] for key in ("lat", "lon", "altMSL", "speed", "track")] == pytest.approx(
        (47.001, 8, 460, 5, 53.13), abs=0.01
    )
    assert fixes[-1]["mode"] == 1


def test_the_nmea_bridge_says_no_fix_while_the_daemon_is_away(tmp_path):
    endpoint = f"ipc://{tmp_path}/state"
    command = [sys.executable, "-m", "fusiond_tools", "bridge", "--endpoint", endpoint, "--nmea", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for _ in range(2):
            with daemon(endpoint):
                assert any(b",A,4700.06" in line for _, line in zip(range(300), process.stdout, strict=False))
            assert any(b",V," in line for _, line in zip(range(300), process.stdout, strict=False))
        process.terminate()
    assert process.returncode == 0


def test_odom_never_jumps_and_a_reset_goes_into_map():
    odom, poses = Odom(), []
    for k in range(100):
        heading, east = (0.0, 0.0) if k < 50 else (1.0, 30.0)
        attitude, position = from_euler(0, 0, heading), (0.02 * k, east, -1.0)
        state = replace(FLYING, t=0.01 * k, attitude=attitude, velocity=rotate(attitude, (2, 0, 0)), position=position)
        state.odometry = Odometry((0.02 * k, 0.0, 0.0), from_euler(0, 0, 0))
        poses.append(odom.follow(state))
    assert np.diff([each.position for each in poses], axis=0) == pytest.approx(np.tile((0, 0.02, 0), (99, 1)))
    assert angle_between([each.attitude for each in poses], from_euler(0, 0, np.pi / 2)).max() < 1e-6
    in_map = odom.in_map(position)
    assert np.add(in_map.position, rotate(in_map.attitude, poses[-1].position)) == pytest.approx((30, 1.98, 1))
    assert angle_between(multiply(in_map.attitude, poses[-1].attitude), from_euler(0, 0, np.pi / 2 - 1)) < 1e-6
