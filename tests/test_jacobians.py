"""Every Jacobian against finite differences, and the mechanisation against exact motion."""

import numpy as np
import pytest

from drives import scenario
from fusiond.filter import rotation
from fusiond.filter.alignment.heading import Offer
from fusiond.filter.earth import TangentPlane
from fusiond.filter.kernel import propagation, strapdown
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.predictor import Predictor
from fusiond.filter.kernel.state import NAVIGATION, Block, Layout, Own, Prior, State
from fusiond.filter.kernel.steps import Reset
from fusiond.filter.models import air, antennas, barometer, gravity, magnetometer, nonholonomic, wheel
from fusiond.filter.models.camera import measurement as camera
from fusiond.filter.models.gnss import measurement as gnss
from fusiond.filter.models.sources import airspeed, position, ranges, velocity
from fusiond_drivers.samples import ImuSample
from fusiond_tools.dataset import metres_between
from fusiond_tools.sim import motion

OWN = {block: Own(block, "it") for block in Block if block >= Block.ROTATION}
LAYOUT = Layout(dict.fromkeys([*Block, *OWN.values()], Prior(1.0)))
ARM, CAMERA = (0.8, -0.4, -1.1), (0.5, 0.5, 0.5, 0.5)
TURNED = np.array(((0.0, 1, 0), (0, 0, 1), (1, 0, 0)))


def some_state():
    state = State(LAYOUT, 0.0)
    state.motion = rotation.from_euler(0.2, -0.3, 2.0), (-3.0, 7.0, 1.0), (10.0, -20.0, 3.0)
    state.maps_to_ned[Block.MAP_ROTATION] = rotation.from_euler(1.0, 0.4, -0.7)
    state[Block.MAGNETIC_FIELD], state[Block.MAP_ANCHOR], state[Block.MAP_LOG_SCALE] = (
        (0.2, 0.03, 0.4),
        (9, -18, 2),
        1.2,
    )
    state[Block.DRAG], state[Block.WIND], state[Block.WHEEL_SCALE] = (0.2, 0.3), (2, -1), 0.03
    state[Block.SOFT_IRON], state[Block.MAG_GAIN] = (0.05, -0.02, 0.03, 0.01, -0.04), -0.2
    state.rate = state.mean_rate = (0.2, -0.1, 0.4)
    state.mean_force, state.acceleration = (0.5, -1.0, -9.0), (1.0, -0.5, 0.2)
    return state


def differences(function, state, step=1e-6):
    def nudged(error):
        twin = state.copy()
        twin.correct(error)
        return np.asarray(function(twin))

    return np.column_stack([(nudged(step * axis) - nudged(-step * axis)) / (2 * step) for axis in np.eye(LAYOUT.size)])


def exact_pose(state):
    """The vision models take their Jacobians at the prediction, so they are checked where that is the measurement."""
    to_map = rotation.inverse(state.maps_to_ned[Block.MAP_ROTATION])
    offset = camera.camera_in_ned(state, ARM) - state[Block.MAP_ANCHOR]
    return np.array(rotation.rotate(to_map, offset)) / np.exp(1.2), rotation.multiply(
        to_map, camera.camera_to_ned(state, CAMERA)
    )


def lag(state):
    return 0.05 + state.scalar(OWN[Block.LATENCY])


SEEN, FACING = exact_pose(some_state())
MODELS = {
    "antenna position": lambda s: gnss.antenna_position(s, np.zeros(3), ARM, 0.05, 1.0),
    "antenna velocity": lambda s: gnss.antenna_velocity(s, np.zeros(3), ARM, 0.05, 1.0),
    "magnetometer": lambda s: magnetometer.field_in_body(s, np.zeros(3), s[Block.MAGNETIC_FIELD], 1.0, 1.3),
    "barometer": lambda s: barometer.height(s, 95000.0, 1.0),
    "wheel speed": lambda s: wheel.wheel_speed(s, 5.0, ARM, 1.0),
    "no sliding": lambda s: nonholonomic.no_sliding(s, ARM, 1.0),
    "wheel speed, turned": lambda s: wheel.wheel_speed(s, 5.0, ARM, 1.0, TURNED),
    "no sliding, turned": lambda s: nonholonomic.no_sliding(s, ARM, 1.0, TURNED),
    "drag": lambda s: air.air_drag(s, 1.0),
    "sideslip": lambda s: air.no_sideslip(s, 1.0),
    "two antennas": lambda s: antennas.bearing(s, 1.0, ARM, 1.0),
    "gravity": lambda s: gravity.gravity_direction(s, np.zeros(3), 9.8, 1.0),
    "zero velocity": lambda s: gravity.zero_velocity(s, 1.0),
    "zero rate": lambda s: gravity.zero_rate(s, np.zeros(3), 1.0),
    "camera position": lambda s: camera.camera_position(s, SEEN, s[Block.MAP_ANCHOR], ARM, 1.0),
    "range": lambda s: ranges.beacon_range(s, np.ones(3), 20.0, ARM, lag(s), "it", 3),
    "position": lambda s: position.site_position(
        s, np.ones(3), ARM, lag(s), 1.0, OWN[Block.PLACE_ERROR], OWN[Block.LATENCY]
    ),
    "velocity": lambda s: velocity.sensor_velocity(s, np.ones(3), TURNED * [[1], [1], [0]], ARM, lag(s), 1.0, "it"),
    "airspeed": lambda s: airspeed.true_airspeed(s, 9.0, ARM, lag(s), 1.0, "it"),
    "camera attitude": lambda s: camera.camera_attitude(s, FACING, CAMERA, 1.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_measurement_jacobian_matches_finite_differences(name):
    state = some_state()
    observation = MODELS[name](state)
    numeric = -differences(lambda s: MODELS[name](s).residual, state)
    np.testing.assert_allclose(LAYOUT.matrix(len(numeric), observation.jacobian), numeric, atol=1e-5)


def test_the_transition_matches_finite_differences():
    start, dt, rate, force = some_state(), 0.1, (0.2, -0.1, 0.4), (0.5, -1.0, -9.0)

    def advanced(state):
        state = state.copy()
        for _ in range(10):
            state.motion = strapdown.step(state.motion, *state.imu_model().correct(rate, force), 9.8, dt / 10)
        return state

    end = advanced(start)
    mean = (start.body_to_ned + end.body_to_ned) / 2
    pushed = mean @ force
    rows = propagation.transition(LAYOUT, mean, rate, force, pushed * dt, pushed * dt**2 / 2, dt)
    numeric = differences(lambda s: advanced(s).minus(end)[NAVIGATION], start)
    np.testing.assert_allclose(rows, numeric[:, LAYOUT.inertial], atol=1.5e-3)
    assert not numeric[:, LAYOUT.inertial.stop :].any()


def test_a_perfect_imu_dead_reckons_ten_kilometres_over_the_turning_earth():
    true = motion.simulate(
        scenario("", path=[{"seconds": 100, "speed": 40}, {"seconds": 150, "speed": 40, "turn_rate": 0.01}])
    )
    core = Core(LAYOUT, 0.0, tuple(true.attitude[0]), rotating_earth=True)
    Reset(Block.VELOCITY, true.velocity[0], 1.0).apply(core)
    core.tie_to_globe(*true.place[0], (0.0, 0.0, 0.0))
    Offer(North.ALIGNED).apply(core)
    for t, rate, force in zip(true.t[1:].tolist(), true.rate[1:].tolist(), true.force[1:].tolist(), strict=True):
        core.integrate(rate, force, t)
        core.propagate(0.09)
    assert np.linalg.norm(metres_between(np.array(core.plane.to_place(core.state.motion[2])), true.place[-1])) < 3


def test_the_predictor_agrees_with_integrating_from_the_horizon():
    rng, predictor, direct = np.random.default_rng(1), Predictor(), some_state().motion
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
