"""Faults of devices, links and peers, against the real daemon."""

import math
import signal
import time

import numpy as np
import pytest
import zmq

from fusiond import replay
from fusiond.cli import main
from fusiond.client import Event, Health, State, Subscriber
from fusiond_drivers import streams
from fusiond_tools.sim import Fault
from live import rig


def test_without_the_imu_it_says_so_and_after_a_replug_it_goes_on():
    with rig() as r:
        r.working()
        r.bench.inject(Fault("imu", "unplug", 0, 2.5))
        r.wait(Event, lambda event: event.mode == "no_imu")
        health = r.wait(Health)
        assert (health.mode, health.valid.attitude, health.valid.position) == ("no_imu", False, False)
        assert "cannot open" in health.sensors["imu"].reason
        r.working()
        assert r.bench.vn100.commands.count(b"VNWRG,06,0") == 2


def test_a_replugged_or_rebooted_receiver_and_a_rebooted_imu_are_configured_again():
    with rig() as r:
        r.working()
        for fault in (Fault("gnss", "unplug", 0, 1), Fault("gnss", "reboot"), Fault("imu", "reboot")):
            r.bench.inject(fault)
            r.until(r.bench.time() + 1)
            r.working()
        assert r.bench.receiver.commands.count(b"PMTK220,100") == 3
        assert r.bench.vn100.outputs[75][0] == 1


def test_bit_errors_are_dropped_and_counted():
    with rig() as r:
        r.working()
        for sensor in ("imu", "gnss"):
            r.bench.inject(Fault(sensor, "noise", 0, 2, 0.005))
        health = r.until(r.bench.time() + 2)
        assert health.sensors["imu"].drop_reasons["bad CRC"] > 10
        assert health.sensors["gnss"].drops > 3
        r.working()
        assert max(r.bench.error(state).horizontal or 0 for state in r.all(State)[-300:]) < 6


def test_clumped_packets_keep_their_spacing():
    with rig({"faults": [{"sensor": "imu", "kind": "clump", "size": 0.05}]}) as r:
        r.working()
        r.until(5)
    assert np.percentile(np.abs(np.diff([state.t for state in r.all(State)[-200:]]) - 0.01), 90) < 0.001


def test_impossible_stuck_and_saturated_values_are_survived():
    with rig() as r:
        r.working()
        for k, size in enumerate((math.nan, math.inf, 1e30)):
            r.bench.inject(Fault("imu", "value", 0.5 * k, 0.5 * k + 0.2, size))
            r.bench.inject(Fault("mag", "value", 0.5 * k + 0.2, 0.5 * k + 0.4, size))
        assert r.wait(State, lambda state: state.mode == "no_imu").attitude is None
        r.bench.inject(Fault("imu", "stuck", 2, 3.2))
        r.sensor("imu", lambda imu: imu.drop_reasons.get("stuck at one value", 0) > 10)
        r.working()
        r.bench.inject(Fault("imu", "value", 0, 1, (34.9, -34.9, 34.9, 156.9, 156.9, -156.9)))
        r.until(r.bench.time() + 1)
        r.working()
        assert r.wait(Health).sensors["mag"].drop_reasons["impossible value"] > 10


@pytest.mark.parametrize("step", [-500.0, 3.0])
def test_any_clock_may_step(step):
    with rig() as r:
        r.working()
        r.wait(Health, lambda health: "vslam" in health.mode)
        for sensor in ("imu", "gnss", "vslam", "wheel"):
            r.bench.inject(Fault(sensor, "clock_step", size=step))
        r.until(r.bench.time() + 3)
        r.wait(Health, lambda health: health.mode == "gnss+vslam+wheel+mag+baro")
        r.good_state()
    assert np.diff([state.t for state in r.all(State)]).min() >= 0


def test_a_subscriber_that_stops_reading_costs_the_others_nothing():
    with rig(imu={"rate": 800, "baud": 921600}) as r, zmq.Context() as context, context.socket(zmq.SUB) as deaf:
        deaf.setsockopt(zmq.RCVHWM, 1)
        deaf.subscribe("")
        deaf.connect(r.bench.endpoint)
        with Subscriber(State, endpoint=r.bench.endpoint, latest=True) as controller:
            newest = r.wait(State, lambda state: state.seq > 3500)
            assert controller.receive(25).seq > newest.seq - 800
    assert set(np.diff([state.seq for state in r.all(State)])) == {1}


def test_malformed_oversized_stale_and_flooding_input_is_refused(tmp_path):
    def good():
        return streams.encode(streams.WheelMessage(time.monotonic(), 3.06))

    with zmq.Context() as context, context.socket(zmq.PUB) as sender:
        sender.setsockopt(zmq.LINGER, 0)
        endpoint = f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}"
        with rig(wheel={"endpoint": endpoint}) as r:
            r.working()
            r.sensor("wheel", lambda wheel: sender.send(good()) or wheel.received)  # a silent sender is dialled anew
            for data in (b"wheel {", b"wheel " + b"x" * 10_000, b'wheel {"t":1,"sent":60,"speed":3}'):
                sender.send(data)
            for _ in range(20_000):
                sender.send(good())
            wheel = r.sensor("wheel", lambda wheel: wheel.drop_reasons.get("flooding"))
            assert {"malformed", "too long", "stale"} <= wheel.drop_reasons.keys()
            sender.send(b"wheel " + bytes(1_000_000))
            received = r.until(r.bench.time() + 1).sensors["wheel"].received
            r.sensor("wheel", lambda wheel: sender.send(good()) or wheel.received > received)
            r.working()


@pytest.mark.parametrize("stall", [1.0, 5.0])
def test_a_stalled_daemon_calls_no_old_state_valid_says_that_it_is_behind_and_recovers(stall, tmp_path):
    with rig(record={"directory": str(tmp_path)}) as r:
        r.working()
        r.process.send_signal(signal.SIGSTOP)
        stopped = time.monotonic()
        time.sleep(stall)
        resumed = time.monotonic()
        r.process.send_signal(signal.SIGCONT)
        r.working()
    health = next(health for health in r.all(Health) if health.mode == "behind")
    assert (health.backlog > stall / 2, health.valid.attitude, "behind" in health.warnings[0]) == (True, False, True)
    assert not [state for state in r.all(State) if stopped < state.t < resumed and state.valid.attitude]
    assert max(r.bench.error(state).horizontal for state in r.all(State) if state.valid.global_) < 8
    assert main(["replay", str(tmp_path), "--out", str(tmp_path / "out.csv")]) == 0
    last = r.all(State)[-1]
    assert replay.row(last.t, last) in (tmp_path / "out.csv").read_bytes()
