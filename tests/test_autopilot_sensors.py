"""`bridge --sensors`, against stand-ins with the real autopilots' habits, and against a real ArduCopter's own bytes."""

import json
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from pymavlink import mavutil

from autopilots import ShakingPx4, StockRover
from fusiond.config import Config
from fusiond.inputs import SOURCE, Inputs
from fusiond.loop import FilterLoop
from fusiond.messages import State
from fusiond_drivers.samples import ImuSample
from fusiond_tools.bridges import mavlink, mavlink_sensors
from live import bridge
from test_bridges import daemon


def sensors_into(send, monkeypatch):
    monkeypatch.setattr(mavlink_sensors, "bind", lambda _: SimpleNamespace(send=send))
    return mavlink_sensors.MavlinkSensors("")


@pytest.fixture
def taken(monkeypatch):
    """The messages that the daemon gets in the last of some seconds, by topic, and the bridge's status."""

    def run(pilot, seconds, last=1.5):
        sent, end = [], time.monotonic() + seconds
        sensors = sensors_into(lambda frame: sent.append((time.monotonic(), frame)), monkeypatch)
        pilot.socket.settimeout(0.002)
        with closing(mavlink.MavlinkBridge(pilot.target, 30, "auto", None, sensors, odometry=False)) as made:
            pilot.run_until(lambda: made.listen() or time.monotonic() > end)
            frames = [frame.decode().partition(" ") for at, frame in sent if at > end - last]
            imu, fixes = ([json.loads(body) for its, _, body in frames if its == topic] for topic in ("imu", "fix"))
            return imu, fixes, made.peer

    return run


@pytest.mark.parametrize(("has_highres", "seconds"), [(True, 4.5), (False, 6.5)])
def test_a_stock_rover_gives_the_40_hz_that_it_allows_and_is_not_asked_again_for_more(has_highres, seconds, taken):
    rover = StockRover(has_highres)
    imu, fixes, _ = taken(rover, seconds)
    assert np.median(np.diff([each["t"] for each in imu])) == pytest.approx(1 / 40, abs=1e-4)
    assert rover.denials == 2 - has_highres
    assert np.diff([each["t"] for each in fixes]) == pytest.approx(rover.FIX_PERIOD_S)
    assert fixes[-1]["utc"] == pytest.approx(rover.UTC_AT_BOOT + fixes[-1]["t"], abs=0.002)
    assert (fixes[-1]["hdop"], fixes[-1]["sats"], fixes[-1]["ellipsoid_height"]) == (0.9, 9, None)


def test_ardupilots_field_in_microgauss_arrives_in_gauss(taken):
    copter = StockRover()
    copter.grants, copter.intervals = lambda _: True, {}
    imu, _, _ = taken(copter, 1.5)
    assert {tuple(np.round(each["mag"], 6)) for each in imu if each["mag"]} == {StockRover.FIELD}
    assert {each["pressure"] for each in imu} <= {95000, None}


@pytest.mark.parametrize("integrals", [200, 400])
def test_px4_gives_every_sample_so_that_its_rotors_do_not_alias_and_its_climb_is_no_travel(integrals, taken):
    px4 = ShakingPx4()
    px4.integrals_a_second = integrals
    imu, fixes, status = taken(px4, 2.5)
    assert np.diff([each["t"] for each in imu]) == pytest.approx(1 / integrals, abs=1e-5)
    assert abs(np.mean([each["accel"][0] for each in imu])) < 0.05
    assert "skips" not in status
    assert [each["velocity"] for each in fixes] == [None] * len(fixes) != []
    last = fixes[-1]
    assert (last["ellipsoid_height"] - last["alt"], last["heading"], last["hdop"]) == pytest.approx(
        (48, np.pi / 2, 2.5)
    )


def test_a_line_on_which_px4_skips_samples_is_warned_of_and_its_dead_reckoning_is_no_fix(taken):
    px4 = ShakingPx4()
    px4.line_share, px4.fix_type = 0.3, 8
    imu, fixes, status = taken(px4, 3)
    assert imu and not fixes and "skips IMU samples" in status


@pytest.mark.parametrize("flags", [(), ("--odometry",)])
def test_an_autopilot_whose_sensors_are_taken_gets_odometry_only_on_request(flags, tmp_path):
    rover, endpoint = StockRover(), f"ipc://{tmp_path}/state"
    taking = "--mavlink", rover.target, "--sensors", "--sensor-endpoint", f"ipc://{tmp_path}/sensors"
    with daemon(endpoint), bridge(endpoint, tmp_path / "log", *taking, *flags):
        rover.run_until(lambda: "HIGHRES_IMU" in rover.intervals)
        end = time.monotonic() + (20 if flags else 5)
        rover.run_until(lambda: rover.poses or time.monotonic() > end)
    assert bool(rover.poses) == bool(rover.origin) == bool(flags)


@pytest.fixture(scope="module")
def flight(reference):
    """All that the autopilot itself sent, up to the glitch of its fixes."""
    log = mavutil.mavlink_connection(str(reference / "logs" / "ap_sitl_copter.tlog"))
    sent = [each for each in iter(log.recv_msg, None) if each.get_srcComponent() == 1]
    return [each for each in sent if each._timestamp < sent[0]._timestamp + 95]


def test_a_real_arducopters_messages_give_a_heading_at_rest_and_its_track(flight, monkeypatch):
    now, waiting, states = [0.0], [], []
    inputs, loop = Inputs(), FilterLoop(Config(platform="uav"), states.append)

    def to_the_filter(frame):
        for item in inputs.decode(SOURCE + frame[:3].decode(), frame, round(now[0] * 1e9)):
            loop.push(item)

    line = SimpleNamespace(baud=None, written=0, write=len, read=lambda: waiting.pop() if waiting else b"")
    monkeypatch.setattr(mavlink, "Link", lambda *_, **__: line)
    for module in (mavlink, mavlink_sensors):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0], monotonic_ns=lambda: 1))
    made = mavlink.MavlinkBridge("", 30, "auto", None, sensors_into(to_the_filter, monkeypatch), odometry=False)
    for message in flight:
        now[0] = 1000 + message._timestamp - flight[0]._timestamp
        waiting.append(bytes(message.get_msgbuf()))
        made.listen()
    states = [each for each in states if isinstance(each, State)]
    assert next(each for each in states if each.t > 1040).valid.heading  # it armed at 43 s
    assert not loop.intake.tallies["mag"].drops["impossible value"] and not loop.intake.tallies["imu"].drops
    fix = [each for each in flight if each.get_type() == "GPS_RAW_INT"][-1]
    assert states[-1].valid.global_
    assert (states[-1].lat, states[-1].lon) == pytest.approx((fix.lat / 1e7, fix.lon / 1e7), abs=3e-5)


def test_a_quiet_imu_in_whole_milli_units_is_not_taken_for_stuck(flight):
    """RAW_IMU has that resolution. The noise is a real IMU's after ArduPilot's low-pass."""
    loop, rng = FilterLoop(Config(platform="uav"), lambda _: None), np.random.default_rng(1)
    for m in (each for each in flight if each.get_type() == "HIGHRES_IMU"):
        read = np.array((m.xgyro, m.ygyro, m.zgyro, m.xacc / 9.8, m.yacc / 9.8, m.zacc / 9.8))
        whole = np.round(1000 * read + rng.normal(0, 0.2, 6)) / 1000
        loop.intake.imu(ImuSample(m.time_usec * 1e-6, tuple(whole[:3]), tuple(9.8 * whole[3:])))
    assert not loop.intake.tallies["imu"].drops
