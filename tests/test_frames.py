"""The origin, the odometry, the output's point, and the covariances."""

import numpy as np
import pytest

from drives import fault, scenario, streets
from fusiond import config
from fusiond.filter.earth import TangentPlane
from fusiond.filter.rotation import from_euler
from fusiond.loop import FilterLoop
from fusiond.messages import Event, State
from fusiond_tools import attitudes
from fusiond_tools.sim import sensors
from fusiond_tools.sim.facts import settings_for

ORIGIN = [47.001, 8.002, 400.0]


def published(settings, aids="gnss wheel", **keys):
    made, seen = scenario(aids, **{"path": streets(30)} | keys), []
    loop = FilterLoop(config.parse(settings_for(made) | settings), seen.append)
    for sample in sensors.generate(made).samples():
        loop.push(sample)
    return [each for each in seen if isinstance(each, State)], [each for each in seen if isinstance(each, Event)], loop


def test_with_an_origin_a_position_is_from_there_or_is_not_given():
    states, events, loop = published({"origin": ORIGIN}, path=streets(30)[:3], faults=[fault("gnss", "outage", 0, 6)])
    early = [each for each in states if 2 < each.t < 6]
    assert not any(each.position or each.valid.position for each in early)
    assert all(each.valid.velocity and each.odometry for each in early)
    last = states[-1]
    assert last.position == pytest.approx(TangentPlane.at((0, 0, 0), *ORIGIN).to_position(last.lat, last.lon, last.alt))
    assert loop.origin.source == "configuration"
    assert not any(each.origin for each in events)


def test_without_one_an_event_says_where_it_came_to_be():
    _, events, loop = published({}, path=[{"seconds": 2}])
    (said,) = (each for each in events if each.origin)
    assert said.origin == loop.origin
    assert (said.origin.source, said.origin.lat) == ("first fix", pytest.approx(47, abs=1e-4))
    assert f"{said.origin.lat:.7f}" in said.reason


def test_the_odometry_never_steps_through_a_new_heading_a_jump_and_a_restart():
    faults = [fault("gnss", "offset", 0, 9, [60, 0, 0]), fault("imu", "value", 22, 22.3, [0, 0, 35, 0, 0, -9.8])]
    states, events, _ = published({}, "gnss", heading=2.5, faults=faults)
    assert {each.quantity for each in events} >= {"heading", "position", "filter"}
    states = [each for each in states if each.odometry]
    t, position = np.array([each.t for each in states]), np.array([each.odometry.position for each in states])
    attitude = np.array([each.odometry.attitude for each in states])
    spinning = (t[1:] > 21.99) & (t[1:] < 22.35)
    assert t[0] < 0.5 and np.diff(t).max() < 0.021
    assert np.linalg.norm(np.diff(position, axis=0), axis=1).max() < 0.02 * 15
    assert attitudes.angle_between(attitude[1:], attitude[:-1])[~spinning].max() < 0.025
    assert np.linalg.norm(np.diff(position, axis=0), axis=1)[(t[1:] > 14) & (t[1:] < 18)].sum() == pytest.approx(
        16, rel=0.1
    )


def test_the_state_is_carried_to_the_outputs_point_and_axes_with_its_covariance():
    arm, turn, full = (-4.0, 1.0, 0.5), from_euler(np.pi, 0, 0), {"publish": {"covariance": True}}
    path = streets(30)[:3]
    at_imu = published(full, path=path)[0][-1]
    moved = published(full | {"output": {"lever_arm": arm, "rotation": {"roll": 180}}}, path=path)[0][-1]
    in_world = attitudes.rotate(at_imu.attitude, arm)
    assert moved.position == pytest.approx(at_imu.position + in_world, abs=1e-3)
    swing = attitudes.rotate(at_imu.attitude, np.cross(at_imu.angular_rate, arm))
    assert moved.velocity == pytest.approx(at_imu.velocity + swing)
    assert attitudes.angle_between(moved.attitude, attitudes.multiply(at_imu.attitude, turn)) < 1e-6
    assert moved.angular_rate == pytest.approx(np.multiply(at_imu.angular_rate, (1, -1, -1)))
    assert moved.sigma_velocity != pytest.approx(at_imu.sigma_velocity, rel=0.01)
    for name in ("position", "velocity", "attitude"):
        matrix = np.reshape(getattr(moved.covariance, name), (3, 3))
        assert np.sqrt(matrix.diagonal()) == pytest.approx(getattr(moved, f"sigma_{name}"))
        assert (matrix == matrix.T).all() and matrix[0, 1] and np.linalg.eigvalsh(matrix).min() > 0


def test_a_long_arm_on_an_unknown_heading_may_point_any_way():
    last = published({"output": {"lever_arm": [10, 0, 0]}}, "gnss", path=[{"seconds": 3}])[0][-1]
    assert np.hypot(*last.sigma_position[:2]) > 10 * 2**0.5  # the RMS distance between two points of a circle
    assert last.covariance is None
