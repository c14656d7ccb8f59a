"""The stacked filters' Jacobians against finite differences, and their update against the textbook."""

from copy import deepcopy

import numpy as np
import pytest

from drives import Drive, scenario
from fusiond.filter import rotation
from fusiond.filter.earth import TangentPlane
from fusiond.filter.estimators.robust import Robust
from fusiond.filter.kernel import batch, strapdown
from fusiond.filter.kernel.prediction import Instant, predict
from fusiond.filter.kernel.predictor import Predictor
from fusiond.filter.kernel.preintegration import Preintegrator
from fusiond.filter.kernel.stack import ATTITUDE, HEADING, POSITION, VELOCITY, Kind, Stack
from fusiond.filter.kernel.update import update
from fusiond.filter.models.model import Channel, Quantity, Rows
from fusiond.filter.pool.measurement import TEMPER, Measurement
from fusiond_drivers.samples import ImuSample
from fusiond_tools.dataset import metres_between
from fusiond_tools.sim import motion

STEP = 1e-6
SOURCES = {
    "tags": {"kind": "position", "lever_arm": [0.3, 0.0, -0.2]},
    "flow": {"kind": "velocity", "lever_arm": [0.1, 0.2, 0.1]},
    "pitot": {"kind": "airspeed", "lever_arm": [0.5, 0.0, 0.0]},
    "beacons": {"kind": "range", "beacons": [[-30, -30, -3], [60, -20, -1], [70, 80, -5], [-20, 70, -9]]},
}


def moving_stack(rng, extra=0):
    stack = Stack(0.0, batch.from_rotvec(rng.normal(size=3)), {})
    stack.add("extra", (1.0,) * extra)
    stack[POSITION][:], stack[VELOCITY][:] = rng.normal(0, 5, (2, 3))
    root = rng.normal(size=(9 + extra,) * 2)
    stack.covariance[0] = root @ root.T / 10
    return stack


def nudged(stack, state, step):
    twin = deepcopy(stack, {id(each): each for each in stack.variables.values()})
    twin.correct(np.tile(step * np.eye(stack.values.shape[1])[state], (len(stack), 1)))
    return twin


def test_the_transition_matches_finite_differences():
    rng = np.random.default_rng(1)
    stack, felt = moving_stack(rng, 18), Preintegrator(0.0)
    for step in range(1, 11):
        felt.add((0.3, -0.5, 0.8), (1.0, -2.0, -9.0), step / 100)
    arguments = felt.since(felt.start), np.zeros(18), np.zeros(6)
    twins = [nudged(stack, state, STEP) for state in range(27)]
    transition = predict(stack, *arguments)[0]
    for state, twin in enumerate(twins):
        predict(twin, *arguments)
        turn = batch.to_rotvec(twin.attitude[0] @ stack.attitude[0].T)
        change = np.r_[(twin.values - stack.values)[0, :6], turn]
        assert change / STEP == pytest.approx(transition[:, state], abs=1e-5)


def test_an_instant_is_the_state_that_the_filter_had_then():
    stack, felt = moving_stack(np.random.default_rng(2), 18), Preintegrator(0.0)
    earlier = nudged(stack, 0, 0.0)
    for step in range(1, 11):
        felt.add((0.3, -0.5 * step, 0.8), (1.0, -2.0, -step), step / 100)
        if step == 4:
            mark = felt.mark()
            predict(earlier, felt.since(felt.start), np.zeros(18), np.zeros(6))
    predict(stack, felt.since(felt.start), np.zeros(18), np.zeros(6))
    then = Instant(stack, felt.moment(mark))
    assert then.attitude == pytest.approx(earlier.attitude, abs=1e-9)
    assert then.velocity == pytest.approx(earlier[VELOCITY], abs=1e-9)
    assert then.position == pytest.approx(earlier[POSITION], abs=1e-9)


def test_an_update_is_kalmans_and_a_weight_is_a_gaussian_likelihood():
    stack = moving_stack(np.random.default_rng(3))
    stack.take([0, 0])
    stack.covariance[1] *= 4
    stack.covariance[:, 3:6, :3] = stack.covariance[:, :3, 3:6] = 0.0  # so that the velocity is not corrected
    stack.covariance += 3 * np.eye(9)
    prior, before, residual = stack.covariance.copy(), stack[POSITION].copy(), np.array([0.5, -1.0, 0.2])
    rows = Rows(Channel("place", Quantity.POSITION), np.tile(residual, (2, 1)), {POSITION: np.eye(3)}, 0.3)
    Measurement(stack, [rows], 3.5).apply()
    innovation = prior[:, :3, :3] + 0.3 * np.eye(3)
    gain = prior[:, :, :3] @ np.linalg.inv(innovation)
    assert stack[POSITION] == pytest.approx(before + gain[:, :3] @ residual)
    assert stack.covariance == pytest.approx(prior - gain @ prior[:, :3])
    likelihood = -(residual @ np.linalg.inv(innovation) @ residual + np.linalg.slogdet(innovation)[1]) / 2
    assert stack.log_weights == pytest.approx(TEMPER * likelihood)


def test_an_outlier_moves_the_estimate_less_the_further_out_it_is():
    moved = []
    for size in (10.0, 1000.0):
        stack = moving_stack(np.random.default_rng(4))
        before = stack[POSITION].copy()
        update(stack, stack.dense(3, {POSITION: np.eye(3)}), np.full((1, 3), size), np.ones((1, 3)), 3.5)
        moved.append(np.linalg.norm(stack[POSITION] - before))
    assert moved[1] < moved[0] / 50


def test_a_velocity_in_the_bodys_axes_never_shows_the_heading():
    rng = np.random.default_rng(5)
    stack = moving_stack(rng)
    stack.covariance[0] = np.diag([1, 1, 1, 4, 4, 4, 1e-4, 1e-4, 0.0])
    stack.turn(np.zeros(1), 0.3)
    felt = Preintegrator(0.0)
    for _ in range(50):
        predicted, jacobian = Instant(stack, felt.moment(felt.start)).body_velocity(np.zeros(3), np.eye(3))
        update(stack, stack.dense(3, jacobian), rng.normal((3, 0, 0), 0.5, (1, 3)) - predicted, np.full((1, 3), 0.3))
    assert stack.covariance[0, HEADING, HEADING] == pytest.approx(0.3**2, rel=0.01)


def test_a_turn_keeps_the_vehicle_in_place_and_takes_its_map_along():
    stack = moving_stack(np.random.default_rng(6))
    anchor = stack.add("anchor", (1.0,) * 3, value=(3.0, 4.0, 5.0), kind=Kind.POINT)

    def seen():
        return np.r_[
            stack[POSITION][0], np.r_[stack[VELOCITY], stack[anchor] - stack[POSITION]].dot(stack.attitude[0]).ravel()
        ]

    before, attitude = seen(), stack.attitude[0]
    stack.turn(np.array([2.0]), 0.1)
    assert seen() == pytest.approx(before)
    assert batch.tilt_and_heading(stack.rotations[ATTITUDE][0] @ attitude.T) == pytest.approx([0, 0, 2.0], abs=1e-12)


@pytest.fixture(scope="module", params=["rover", "uav"])
def differences(request):
    """For each channel, in a turn at speed: its Jacobian, and the same by finite differences."""
    found = {}

    def compare(stack, rows_at, moment):
        for index, rows in enumerate(rows_at(Instant(stack, moment))):
            columns = []
            for state in range(stack.values.shape[1]):
                nudge = np.tile(STEP * np.eye(stack.values.shape[1])[state], (len(stack), 1))
                stack.correct(nudge)
                columns.append((rows.residual - list(rows_at(Instant(stack, moment)))[index].residual)[0] / STEP)
                stack.correct(-nudge)
            jacobian = stack.dense(rows.residual.shape[1], rows.jacobian)[0]
            found[rows.channel.name, index] = jacobian, np.transpose(columns), abs(rows.residual[0]).max()

    def prepare_and_compare(estimator, tick, original=Robust._prepare):
        taken, stack = original(estimator, tick), estimator.stack
        if 25 < stack.t < 25.35:
            for model, sample, moment in {each[0]: each for each in taken}.values():
                compare(stack, lambda then, model=model, sample=sample: model.measure(sample, then), moment)
            # Zero velocity differs on purpose: it must not seem to show the heading.
            for model in (each for each in estimator.models.values() if each.name != "standstill"):
                compare(stack, lambda now, model=model: model.assume(now, 0.1), tick.now)
        return taken

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Robust, "_prepare", prepare_and_compare)
        Drive(
            "gnss mag baro vslam wheel",
            platform=request.param,
            path=[{"seconds": 3}, {"seconds": 8, "speed": 8}, {"seconds": 16, "speed": 7, "turn_rate": 0.3}],
            gnss={"lever_arm": [0.5, -0.3, -1.0], "baseline": [1.0, 0.2, 0.0]},
            sources=SOURCES,
        )
    return request.param, found


def test_every_models_jacobian_matches_finite_differences(differences):
    platform, found = differences
    own = {"wheel", "nonholonomic"} if platform == "rover" else {"drag"}
    built_in = {"gnss", "gnss_height", "gnss_velocity", "mag", "baro", "heading", "vslam", "vslam_attitude"}
    assert {name for name, _ in found} >= own | built_in | set(SOURCES)
    # What is left out is of the second order, such as a latency times the slope of a velocity.
    for (name, _), (jacobian, numerical, residual) in found.items():
        turning = 2 * residual * (name == "vslam")  # its residual turns with the camera's mounting too
        assert jacobian == pytest.approx(numerical, rel=0.02, abs=0.03 + turning), name


def test_a_perfect_imu_dead_reckons_ten_kilometres_over_the_turning_earth():
    path = [{"seconds": 100, "speed": 40}, {"seconds": 150, "speed": 40, "turn_rate": 0.01}]
    true = motion.simulate(scenario("", path=path))
    stack, felt = Stack(0.0, rotation.to_matrix(true.attitude[0]), {}), Preintegrator(0.0)
    stack.add("biases", (0.0,) * 6)
    stack[VELOCITY][:], stack.oriented = true.velocity[0], True
    stack.use_plane(TangentPlane.at((0.0, 0.0, 0.0), *true.place[0]))
    for row in range(1, len(true.t)):
        felt.add(true.rate[row].tolist(), true.force[row].tolist(), true.t.item(row))
        if row % 5 == 0 or row == len(true.t) - 1:
            predict(stack, felt.since(felt.start), np.zeros(6), np.zeros(6))
            felt.restart(strapdown.ImuModel())
    assert np.linalg.norm(metres_between(np.array(stack.plane.to_place(stack.motion(0)[2])), true.place[-1])) < 3


def test_the_predictor_agrees_with_integrating_from_the_horizon():
    rng, predictor, direct = (
        np.random.default_rng(1),
        Predictor(),
        (rotation.from_euler(0.2, -0.3, 2.0), (-3.0, 7.0, 1.0), (10.0, -20.0, 3.0)),
    )
    samples = [ImuSample(100 + 0.01 * k, tuple(rng.normal(size=3)), tuple(rng.normal(0, 5, 3))) for k in range(100)]
    for sample in samples[:80]:
        predictor.push(sample, 0.01)
    while predictor.release(samples[29].t):
        pass
    predictor.correct(direct, strapdown.ImuModel(), 9.8)
    for sample in samples[80:]:
        predicted = predictor.push(sample, 0.01)
    for sample in samples[30:]:
        direct = strapdown.step(direct, sample.gyro, sample.accel, 9.8, 0.01)
    np.testing.assert_allclose(np.concatenate(predicted), np.concatenate(direct), atol=1e-9)


def test_a_chart_crosses_the_date_line():
    plane = TangentPlane.at((0.0, 0.0, 0.0), -17.0, 179.9999, 0.0)
    lat, lon, alt = plane.to_place((0.0, 100.0, 0.0))
    assert -180 < lon < -179.99
    assert plane.to_position(lat, lon, alt) == pytest.approx((0, 100, 0), abs=1e-6)
