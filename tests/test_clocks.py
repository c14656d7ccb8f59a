"""Clocks that run wrong, stand still in a suspend, lie near the host's, or stamp a whole batch at once."""

import time

import numpy as np
import pytest

import fusiond
from drives import Drive, scenario, streets
from fusiond import pace
from fusiond.client import Health
from fusiond.config import Config
from fusiond.health import HealthReporter
from fusiond.inputs import SOURCE, Inputs
from fusiond.loop import FilterLoop
from fusiond.messages import Event, State
from fusiond_drivers import streams
from fusiond_tools.dataset import columns
from fusiond_tools.sim import sensors
from fusiond_tools.sim.publishers import bind
from live import rig

TABLES = sensors.generate(scenario("gnss wheel", path=streets(30))).tables


def heard(arrival=lambda t: t, stamp=lambda t: t + 5000, names=("imu", "gnss")):
    """The drive over ZeroMQ. Each function takes a true time."""
    published, inputs = [], Inputs()
    loop, messages = FilterLoop(Config(), published.append), []
    for name in names:
        for t, *v in TABLES[name].tolist():
            message = {
                "imu": lambda v, t=t: streams.ImuMessage(stamp(t), v[:3], v[3:]),
                "gnss": lambda v, t=t: streams.FixMessage(stamp(t), *v[:3], (v[3], v[4], None)),
                "wheel": lambda v, t=t: streams.WheelMessage(stamp(t), v[0]),
            }[name](v)
            messages.append((arrival(t), {"gnss": SOURCE + "fix", "imu": SOURCE + "imu"}.get(name, name), message))
    times = {}
    for now, channel, message in sorted(messages, key=lambda each: each[0]):
        for item in inputs.decode(channel, streams.encode(message), round(now * 1e9)):
            loop.push(item)
            times[getattr(item, "source", None)] = now - item.t
    states, resets = ([each for each in published if isinstance(each, kind)] for kind in (State, Event))
    restarts = [each for each in resets if each.quantity == "filter"]
    return states, restarts, HealthReporter(loop, inputs).report(now), times


@pytest.mark.parametrize(("rate", "within"), [(4, 1.2), (0.5, 1.2), (0.7, 1.2), (1.1, 3), (0.95, 7)])
def test_an_imu_whose_clock_does_not_keep_real_time_is_named_and_nothing_is_valid(rate, within):
    states, _, health, _ = heard(arrival=lambda t: t / rate)
    assert not any(each.valid.attitude or each.valid.position for each in states if each.t > within)
    assert f"the IMU's clock runs at {rate:.2f} times real time" in health.warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_poor_crystal_a_rough_link_and_a_stall_are_no_wrong_clock(seed):
    rng = np.random.default_rng(seed)

    def arrival(t):
        return 1.01 * max(t, 11.2 * (t > 10)) + rng.exponential(0.002) + -t % 0.05

    states, restarts, health, _ = heard(arrival, names=["imu"])
    assert "clock" not in str((health.warnings, health.sensors["imu"].drop_reasons))
    assert states[-1].valid.attitude and not restarts


def test_the_daemon_blames_a_slow_clock_and_not_the_processor(tmp_path):
    endpoint, rng, said = f"ipc://{tmp_path}/imu", np.random.default_rng(1), []
    with bind(endpoint) as imu, rig(imu={"port": None, "endpoint": endpoint}) as r:
        while len(said) < 4:
            assert r.bench.time() < 40
            accel = rng.normal((0, 0, -9.8), 0.02).tolist()
            imu.send(streams.encode(streams.ImuMessage(time.monotonic() / 2, rng.normal(0, 1e-3, 3).tolist(), accel)))
            time.sleep(0.01)
            said += [each for each in iter(lambda: r._messages.receive(0), None) if isinstance(each, Health) and each.sensors["imu"].received]  # fmt: skip
    assert "clock runs at 0.5" in said[-1].warnings[0] and not said[-1].valid.attitude
    assert "processor" not in str(said[-1].warnings)


def test_after_a_suspend_that_the_imus_clock_counted_the_filter_starts_again():
    states, (restart,), _, _ = heard(stamp=lambda t: t + 5000 + 600 * (t > 20))
    assert restart.t == pytest.approx(20, abs=0.1) and "600 s" in restart.reason
    assert not any(each.valid.heading for each in states if 20.03 < each.t < 22)
    assert states[-1].valid.global_


def test_a_suspend_that_only_the_boot_clock_counted_restarts_the_filter_too(monkeypatch):
    watch, published = pace.Pace(0.0), []
    assert not watch.suspended_for()
    monkeypatch.setattr(time, "clock_gettime", lambda clock, real=time.clock_gettime: real(clock) + 90)
    slept = watch.suspended_for()
    assert (slept, watch.suspended_for()) == (pytest.approx(90, abs=0.5), 0)
    loop = FilterLoop(Config(), published.append)
    for item in Inputs().decode("suspended", b"%.1f" % slept, 0):
        loop.push(item)
    assert [each.cause for each in published] == ["suspend"]


def test_one_wild_stamp_from_the_imu_is_no_suspend():
    states, restarts, _, _ = heard(stamp=lambda t: t + 5000 + 600 * (abs(t - 20) < 0.001))
    assert not restarts and all(each.valid.global_ for each in states if each.t > 15)


def test_a_second_board_that_booted_a_second_after_the_host_is_not_late():
    _, _, _, ages = heard(arrival=lambda t: t + 100.002, stamp=lambda t: t + 99, names=("imu", "wheel"))
    assert max(ages.values()) < 0.01
    _, _, _, ages = heard(arrival=lambda t: t + 100.4, stamp=lambda t: t + 100, names=["wheel"])
    assert ages["wheel"] == pytest.approx(0.4)


@pytest.mark.parametrize("period", [0.1, 0.07])
def test_samples_that_a_logger_stamped_in_batches_are_spread_out(period):
    tables = {name: dict(zip(columns(name), TABLES[name].T, strict=False)) for name in ("imu", "gnss")}
    true = tables["imu"]["t"]
    even = fusiond.estimate(tables)
    batched = fusiond.estimate(tables | {"imu": tables["imu"] | {"t": np.ceil(true / period - 1e-6) * period}})
    later = true > 15
    assert abs(batched["t"] - true)[later].max() < 0.021
    turn = 2 * np.degrees(np.arctan2(batched["qz"], batched["qw"]) - np.arctan2(even["qz"], even["qw"]))
    assert abs(turn[later]).max() < 1


def test_such_batches_are_spread_out_over_zeromq_too():
    states, _, health, _ = heard(
        lambda t: np.ceil(t * 10) / 10 + t * 1e-6, lambda t: float(np.ceil(t * 10) / 10 + 5000)
    )
    assert np.diff([each.t for each in states[100:]]) == pytest.approx(0.02, abs=0.021)
    assert health.sensors["imu"].drops < 0.03 * len(TABLES["imu"])


@pytest.mark.parametrize("name", ["imu", "gnss", "wheel"])
def test_one_pushed_sample_that_is_stamped_far_ahead_costs_that_sample(name):
    running, spoiled = fusiond.Filter(), False
    rows = sorted((row[0], table, row) for table in TABLES if table != "truth" for row in TABLES[table].tolist())
    for t, table, row in rows[: len(rows) // 2]:
        ahead = 1000 * (table == name and t > 10 and not spoiled)
        spoiled |= bool(ahead)
        running.push(table, **dict(zip(columns(table), row, strict=False)) | {"t": t + ahead})
    assert running.state.mode == "gnss+wheel" and running.state.t < 20
    assert [count for why, count in running.health().sensors[name].drop_reasons.items() if "ahead" in why] == [1]
    assert not [each for each in running.events() if each.quantity == "filter"]


@pytest.mark.parametrize(
    ("rate", "valid", "warned"), [(1, False, True), (10, False, True), (20, True, True), (25, True, False)]
)
def test_a_slow_imu_is_warned_of_and_a_very_slow_one_gives_nothing_valid(rate, valid, warned):
    def thin(dataset):
        dataset.lost["imu"][np.arange(len(dataset.lost["imu"])) % (100 // rate) > 0] = True

    drive = Drive("gnss", path=[{"seconds": 10}], imu={"rate": 100}, edit=thin)
    assert drive.valid.any() == valid
    assert (f"only {rate} Hz" in str(drive.health[-1].warnings)) == warned
