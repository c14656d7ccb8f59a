"""The stacked filters' Jacobians against finite differences, and their update against the textbook."""

from copy import deepcopy

import numpy as np
import pytest

from drives import Drive
from fusiond.filter.estimators.pooled import Pooled
from fusiond.filter.kernel.stacked import batch
from fusiond.filter.kernel.stacked.prediction import Instant, predict
from fusiond.filter.kernel.stacked.preintegration import Preintegrator
from fusiond.filter.kernel.stacked.stack import ATTITUDE, HEADING, POSITION, VELOCITY, Kind, Stack
from fusiond.filter.kernel.stacked.update import update
from fusiond.filter.pool.measurement import TEMPER, Measurement
from fusiond.filter.pool.pool import Pool
from fusiond.filter.sensors.model import Channel, Quantity, Rows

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
    then = Instant(stack, mark, felt.since(mark))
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
    Measurement(stack, [rows]).apply()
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
        update(stack, stack.dense(3, {POSITION: np.eye(3)}), np.full((1, 3), size), np.ones((1, 3)))
        moved.append(np.linalg.norm(stack[POSITION] - before))
    assert moved[1] < moved[0] / 50


def test_a_velocity_in_the_bodys_axes_never_shows_the_heading():
    rng = np.random.default_rng(5)
    stack = moving_stack(rng)
    stack.covariance[0] = np.diag([1, 1, 1, 4, 4, 4, 1e-4, 1e-4, 0.0])
    stack.turn(np.zeros(1), 0.3)
    felt = Preintegrator(0.0)
    for _ in range(50):
        predicted, jacobian = Instant(stack, felt.start, felt.since(felt.start)).body_velocity(np.zeros(3), np.eye(3))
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
    found, ticks, instant = {}, [], Pooled._instant

    def compare(estimator, rows_at, mark):
        stack = estimator.stack
        for index, rows in enumerate(rows_at(instant(estimator, mark))):
            columns = []
            for state in range(stack.values.shape[1]):
                nudge = np.tile(STEP * np.eye(stack.values.shape[1])[state], (len(stack), 1))
                stack.correct(nudge)
                columns.append((rows.residual - list(rows_at(instant(estimator, mark)))[index].residual)[0] / STEP)
                stack.correct(-nudge)
            jacobian = stack.dense(rows.residual.shape[1], rows.jacobian)[0]
            found[rows.channel.name, index] = jacobian, np.transpose(columns), abs(rows.residual[0]).max()

    def remember(estimator, original=Pooled._update):
        ticks.append((estimator, estimator._waiting))
        original(estimator)

    def update_after_comparing(pool, rows, original=Pool.update):
        estimator, waiting = ticks.pop()
        if 25 < estimator.stack.t < 25.35:
            for model, sample, mark in {each.model: each for each in waiting}.values():
                compare(estimator, lambda then, model=model, sample=sample: model.measure(sample, then), mark)
            # Zero velocity differs on purpose: it must not seem to show the heading.
            for model in (each for each in estimator._assumptions if each.name != "standstill"):
                compare(estimator, lambda now, model=model: model.assume(now, 0.1), estimator._felt.mark())
        original(pool, rows)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Pooled, "_update", remember)
        patch.setattr(Pool, "update", update_after_comparing)
        Drive(
            "gnss mag baro vslam wheel",
            {"estimator": "pool"},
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
        turning = 2 * residual * (name == "vslam")  # its residual is taken in the camera's axes, and turns with them
        assert jacobian == pytest.approx(numerical, rel=0.02, abs=0.03 + turning), name
