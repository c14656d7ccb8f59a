"""The loop's own promises: bounds, restarts, and never a NaN."""

import json

import numpy as np
import pytest
import structlog
from hypothesis import given, settings
from hypothesis import strategies as st

import fusiond
from drives import Drive, fault, scenario, streets
from fusiond import config, messages, queue
from fusiond.config import Config
from fusiond.health import HealthReporter
from fusiond.inputs import Inputs
from fusiond.logs import REPEATS_SHOWN, RepeatLimiter
from fusiond.loop import FilterLoop
from fusiond.messages import State
from fusiond_drivers.samples import BaroSample, GnssFix, ImuSample, MagSample, PoseSample, RangeSample, WheelSample
from fusiond_tools.dataset import columns
from fusiond_tools.sim import sensors
from fusiond_tools.trace import Trace


def test_the_queue_releases_in_order_of_measurement_and_refuses_the_late():
    dropped = []
    events = queue.EventQueue(0.1, lambda sample, why: dropped.append((sample.t, why)))
    for t in (0.5, 0.2, 0.9):
        events.push(t, WheelSample(t, 0.0), now=1.0)
    assert events.delay(1.0) == pytest.approx(0.8 + queue.MARGIN_S)
    assert [events.pop(0.6)[0], events.pop(0.6)[0], events.pop(0.6)] == [0.2, 0.5, None]
    events.push(0.3, WheelSample(0.3, 0.0), now=1.0)
    assert dropped == [(0.3, "came too late")]


def test_without_the_imu_the_queue_stays_bounded_and_nothing_is_published():
    published = []
    loop = FilterLoop(Config(), published.append)
    for k in range(3 * queue.CAPACITY):
        loop.push(WheelSample(0.1 * k, 1.0))
    health = HealthReporter(loop).report(0.1 * k)
    assert (published, health.mode, health.queue_depth) == ([], "no_imu", queue.CAPACITY)
    assert health.sensors["wheel"].drop_reasons == {"the queue was full": 2 * queue.CAPACITY}


def test_late_poses_are_fused_as_if_on_time():
    run = scenario("gnss vslam", path=streets(60), faults=[fault("gnss", "outage", 30)])
    dataset, fused, errors = sensors.generate(run), [], []
    for delay in (0.0, 0.7):
        samples = sorted(dataset.samples(), key=lambda each: each.t + delay * isinstance(each, PoseSample))
        trace = Trace.of(samples, Config())
        assert trace.loop.intake.tallies["vslam"].drops.total() < 10
        fused.append(trace.health[-1].sensors["vslam"].fused)
        errors.append(trace.horizontal_error(dataset.tables["truth"])[trace.between(30)].max())
    assert fused[1] == pytest.approx(fused[0], rel=0.05)
    assert errors[1] < errors[0] + 0.5


def test_a_diverged_filter_restarts_and_says_so():
    published = []
    loop, spoiled = FilterLoop(Config(), published.append), False
    for sample in sensors.generate(scenario("gnss mag", path=streets(30))).samples():
        if sample.t > 15 and not spoiled:
            origin, spoiled = loop.origin, True
            loop.estimator.stack.covariance[:] = np.nan
        loop.push(sample)
    (restart,) = [each for each in published if getattr(each, "quantity", None) == "filter"]
    assert "diverged" in restart.reason
    assert all(np.isfinite(each.position).all() for each in published if isinstance(each, State) and each.position)
    assert all(each.valid.global_ for each in published if isinstance(each, State) and each.t > 20)
    assert loop.origin == origin


def test_after_a_long_imu_gap_it_starts_again():
    drive = Drive("gnss mag", path=streets(30), faults=[fault("imu", "outage", 12, 20)])
    assert drive.reset_times("filter") == [pytest.approx(20)]
    assert drive.worst(23) < 5


NUMBER = st.floats() | st.floats(-20, 20)
TRIPLE = st.tuples(NUMBER, NUMBER, NUMBER)
WILD = st.one_of(
    st.builds(ImuSample, st.just(0.0), TRIPLE, TRIPLE),
    st.builds(MagSample, st.just(0.0), TRIPLE),
    st.builds(BaroSample, st.just(0.0), NUMBER),
    st.builds(WheelSample, st.just(0.0), NUMBER),
    st.builds(
        PoseSample, st.just(0.0), TRIPLE, st.just((1.0, 0.0, 0.0, 0.0)) | st.tuples(NUMBER, NUMBER, NUMBER, NUMBER)
    ),
    st.builds(GnssFix, st.just(0.0), NUMBER, NUMBER, NUMBER, NUMBER, NUMBER, sigma_h=NUMBER, hdop=NUMBER),
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("estimator", ["robust", "mjls", "hdff", "ekf26"])
@settings(max_examples=25)
@given(st.lists(WILD, min_size=10, max_size=30))
def test_no_values_stop_the_loop_or_put_a_gap_in_a_vector(estimator, wild):
    published = []
    loop = FilterLoop(Config(estimator=estimator), published.append)
    for k, sample in enumerate(wild):
        sample.t = 0.3 + 0.1 * k
        for step in range(5):
            loop.push(ImuSample(sample.t - 0.09 + 0.02 * step, (0.0, 0.0, 0.0), (0.0, 0.0, -9.8)))
        loop.push(sample)
    for message in published:
        body = json.loads(messages.encode(message).partition(b" ")[2])
        assert not any(None in value for value in body.values() if isinstance(value, list))
    assert messages.decode(messages.encode(HealthReporter(loop).report(5.0))).estimator == estimator


def test_a_repeated_log_line_is_held_back_and_counted():
    now, shown = [0.0], []
    limiter = RepeatLimiter(lambda: now[0])
    for now[0] in [0.0] * 100 + [60.0]:
        try:
            shown.append(limiter(None, "info", {"event": "again"}))
        except structlog.DropEvent:
            continue
    assert len(shown) == REPEATS_SHOWN + 1
    assert shown[-1]["repeats_dropped"] == 100 - REPEATS_SHOWN


def test_a_calibration_under_which_the_filter_keeps_diverging_is_dropped():
    published = []
    loop = FilterLoop(Config(), published.append, {"gyro_bias": [4.0, 0.0, 0.0]})
    for sample in sensors.generate(scenario("gnss mag", path=streets(30))).samples():
        loop.push(sample)
    assert (loop.calibration_refuted, loop.restarts) == (True, 2)
    assert published[-1].valid.global_


def test_a_restart_holds_the_flags_down_as_any_other_fall_does():
    drive = Drive("gnss mag", path=streets(30), faults=[fault("imu", "outage", 10, 20)])
    assert drive.loop.restarts == 1
    assert not drive.valid[drive.between(20, 22)].any() and drive.valid[-1].all()


def test_a_defect_is_not_called_divergence_and_does_not_cost_the_calibration(monkeypatch):
    published = []
    loop = FilterLoop(Config(), published.append, {"gyro_bias": [0.001, 0.0, 0.0]})
    monkeypatch.setattr(type(loop.estimator), "_update", lambda *_: np.zeros(2) + np.zeros(3))
    for sample in sensors.generate(scenario("gnss", path=[{"seconds": 3}])).samples():
        loop.push(sample)
    reasons = {each.reason for each in published if getattr(each, "quantity", None) == "filter"}
    assert loop.restarts > 2 and not loop.calibration_refuted
    assert all("defect" in each and "test_loop.py" in each and "diverged" not in each for each in reasons)
    assert reasons <= set(HealthReporter(loop).report(3.0).warnings)


@pytest.mark.parametrize("smooth", [False, True])
def test_after_a_restart_without_fixes_the_position_is_not_valid_until_a_fix_comes(smooth):
    faults = [fault("imu", "outage", 12, 18), fault("gnss", "outage", 10, 50)]
    dataset = sensors.generate(scenario("gnss wheel baro", path=streets(60), faults=faults))

    def estimate(*names):
        kept = {name: dataset.tables[name][~dataset.lost[name]] for name in names}
        return fusiond.estimate(
            {name: dict(zip(columns(name), rows.T, strict=False)) for name, rows in kept.items()}, smooth=smooth
        )

    with pytest.warns(UserWarning, match="the position was lost"):
        rows = estimate("imu", "wheel", "baro")
    before, after = rows[rows["t"] < 12][-10], rows[rows["t"] > 18]
    assert before["valid_position"] and before["north"] > 10 and after["valid_velocity"][-1]
    assert not (after["valid_position"].any() or after["valid_height"].any())
    assert np.nanmax(abs(np.diff(rows["odometry_x"]))) < 0.25
    assert estimate("imu", "wheel", "baro", "gnss")["valid_global"][-1]


@pytest.mark.parametrize("fix", [{"quality": 0}, {"quality": 6}, {"quality": 8}, {"quality": -1}, {"sats": 0}])
def test_what_is_no_measured_fix_is_refused_from_a_table_a_filter_and_zeromq_alike(fix):
    good = {"t": 1.0, "lat": 47.0, "lon": 8.0, "quality": 9, "sats": 8}
    bad = good | {"t": 1.2, "lat": 47.001} | fix
    running, inputs, loop = fusiond.Filter(), Inputs(), FilterLoop(Config(), print)
    for each in (good, bad):
        running.push("gnss", **each)
        for item in inputs.decode("source/fix", b"fix " + json.dumps(each).encode(), round(each["t"] * 1e9)):
            loop.push(item)
    pushed, sent = running.health(), HealthReporter(loop, inputs).report(1.2)
    assert pushed.sensors["gnss"].drop_reasons == sent.sensors["gnss"].drop_reasons
    assert (pushed.sensors["gnss"].drops, pushed.fix_type) == (1, "differential")
    imu = dict.fromkeys(columns("imu"), np.zeros(100)) | {"t": np.arange(100) / 50, "az": np.full(100, -9.8)}
    with pytest.warns(UserWarning, match="gnss: 1 of 2 samples were dropped"):
        fusiond.estimate({"imu": imu, "gnss": {name: [good[name], bad[name]] for name in good}})


@pytest.mark.parametrize(("separation", "alt", "datum"), [(None, 498, "ellipsoid"), (48, 450, "mean sea level")])
def test_fixes_that_have_only_the_ellipsoids_height_say_so_or_are_converted(separation, alt, datum):
    running = fusiond.Filter({"gnss": {"geoid_separation": separation}})
    for k in range(150):
        if k % 10 == 0:
            running.push("gnss", t=k / 50, lat=47.0, lon=8.0, ellipsoid_height=498.0)
        state = running.push("imu", t=k / 50, gx=0, gy=0, gz=0, ax=0, ay=0, az=-9.8)
    assert state.valid.height and (state.alt, state.ellipsoid_height) == pytest.approx((alt, 498), abs=0.3)
    assert running.health().origin.datum == datum


@pytest.mark.parametrize(
    ("noise", "resolution", "stuck"), [(0.3, 1, False), (0.15, 1, False), (3, 1, True), (0.3, 1e-6, True)]
)
def test_only_an_imu_whose_noise_shows_through_its_resolution_can_be_called_stuck(noise, resolution, stuck):
    loop, rng = FilterLoop(Config(), print), np.random.default_rng(1)
    values = np.round(rng.normal(0.4, noise, (400, 6)) / resolution) * resolution / 1000 + (0, 0, 0, 0, 0, -9.8)
    for k in range(500):
        row = values[min(k, 399)].tolist()
        loop.intake.imu(ImuSample(k / 100, tuple(row[:3]), tuple(row[3:])))
    assert (loop.intake.tallies["imu"].drops.total() > 0) == stuck


def test_a_source_that_floods_the_queue_loses_its_own_samples_and_no_fix():
    sources = {f"uwb{k}": {"kind": "range"} for k in range(4)}
    loop = FilterLoop(config.parse({"origin": [47, 8, 400], "sources": sources}), print)
    for tick in range(15):
        loop.push(GnssFix(tick / 10, 47.0, 8.0))
        for beacon in range(400):
            loop.push(RangeSample(tick / 10, f"uwb{beacon % 4}", (beacon, 0.0, 0.0), 5.0))
    assert not loop.intake.tallies["gnss"].drops
    assert loop.intake.tallies["uwb0"].drops["the queue was full"]
