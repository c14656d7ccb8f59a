"""The habits of real devices, played by the simulator against the real daemon."""

import numpy as np
import pytest

from drives import scenario, streets
from fusiond import config
from fusiond.client import Health, State
from fusiond_drivers.sentence import frame
from fusiond_drivers.vectornav.decoder import VectorNavDecoder
from fusiond_drivers.vectornav.packets import layout_at
from fusiond_tools.cli import main
from fusiond_tools.commands import probe
from fusiond_tools.sim import Bench, sensors
from fusiond_tools.sim.vn100 import Vn100
from fusiond_tools.trace import Trace, rms
from live import CRUISE, attach, rig


@pytest.mark.parametrize(
    ("kind", "baud", "platform", "rate", "model"),
    [("ublox8", 9600, "uav", 10, 8), ("ublox9", 38400, "rover", 8, 0), ("f9p", 38400, "uav", 5, 8)],
)
def test_a_ublox_loses_its_stored_habits_and_keeps_its_satellites_and_corrections(kind, baud, platform, rate, model):
    with rig({"platform": platform, "gnss": {"kind": kind, "baud": baud, "dynamic_model": 2, "static_hold": 2.5}}) as r:
        r.sensor("gnss", lambda gnss: gnss.rate > 3 and not gnss.reason)
        r.until(r.bench.time() + 1)
        receiver = r.bench.receiver
        assert (receiver.every["PVT"], receiver.baud, receiver.period) == (1, 115200, 1 / rate)
        assert (receiver.dynamic_model, receiver.static_hold, receiver.input_mask) == (model, 0, 0x23)
        assert r.wait(Health).sensors["gnss"].device.startswith("u-blox")
        r.wait(State, lambda state: state.valid.global_ and r.bench.error(state).horizontal < 6)


@pytest.mark.parametrize(("device", "host", "rate"), [(230400, 115200, 100), (115200, 460800, 200)])
def test_the_baud_is_found_and_changed_on_the_second_uart(device, host, rate):
    with rig({"imu": {"baud": device, "uart": 2}}, imu={"baud": host, "rate": rate}) as r:
        r.sensor("imu", lambda imu: imu.rate > 0.9 * rate and not imu.reason)
        r.good_state()
        vn100 = r.bench.vn100
        assert (vn100.baud, vn100.outputs[75][0], vn100.filter[1:3]) == (host, 2, (800 // rate,) * 2)


def error_through(commands, tone, folder):
    """RMS over a drive with an outage, of an 800 Hz VN-100 that has been given these commands."""
    outage = {"sensor": "gnss", "kind": "outage", "start": 40, "end": 55}
    run = scenario(
        "gnss",
        platform="uav",
        imu={"rate": 800, "tone": tone, "tone_frequency": 100.1},
        path=streets(60),
        faults=[outage],
    )
    dataset, decoder, samples = sensors.generate(run), VectorNavDecoder(), []
    device = Vn100(folder / "port", run.imu, dataset, [])
    device.send = lambda data, t: samples.extend(decoder.feed(data, t))
    device.hear(b"".join(frame(command.decode()) for command in commands), 0.0)
    device.speak(0.0)
    device.speak(run.duration)
    device.close()
    del dataset.tables["imu"]
    samples = sorted([*samples, *dataset.samples()], key=lambda sample: sample.t)
    trace = Trace.of(samples, config.parse({"platform": "uav", "mag": {"enabled": False}}))
    rows, truth = trace.between(20), dataset.tables["truth"]
    return np.array((rms(trace.horizontal_error(truth)[rows]), rms(trace.attitude_error(truth)[rows])))


def test_a_rotor_at_the_output_rate_does_not_alias_once_the_daemon_has_set_the_vn100_up(tmp_path):
    with rig() as r:
        r.sensor("imu", lambda imu: imu.rate > 90)
    given = r.bench.vn100.commands
    quiet, humming = (error_through(given, tone, tmp_path) for tone in (0.0, 3.0))
    aliased = error_through([command for command in given if b",85" not in command], 3.0, tmp_path)
    print(quiet, humming, aliased)
    assert all(humming < 1.4 * quiet)
    assert all(aliased > 2 * quiet)


@pytest.mark.parametrize("uart", [1, 2])
def test_an_autopilot_on_the_vn100s_other_uart_keeps_its_outputs(uart):
    other, packet = 3 - uart, layout_at(b"\xfa\x01\x21\x00", 0)
    with Bench({"path": CRUISE, "imu": {"uart": uart}}) as bench:
        bench.vn100.outputs |= {75: (3, 16, packet), 76: (other, 80, packet)}
        with attach(bench) as r:
            r.sensor("imu", lambda imu: 90 < imu.rate < 110 and not imu.reason)
        writes = [each.decode().split(",")[1:3] for each in bench.vn100.commands if each.startswith(b"VNWRG,7")]
    assert {each: output[:2] for each, output in bench.vn100.outputs.items()} == {
        75: (other, 16),
        76: (other, 80),
        77: (uart, 8),
    }
    assert all(int(uarts) & other for register, uarts in writes if register in ("75", "76"))


def test_probe_prefers_a_receiver_that_has_a_fix(tmp_path, monkeypatch):
    found = {"/imu": ("imu", False), "/blind": ("gnss", False), "/good": ("gnss", True)}
    monkeypatch.setattr(
        probe, "examine", lambda port: probe.Found(port, found[port][0], "", 115200, True, found[port][1])
    )
    assert main(["probe", *found, "--out", str(tmp_path / "f.yaml")]) == 0
    assert config.load(tmp_path / "f.yaml").gnss.port == "/good"
