"""Errors against the filter's own sigmas."""

import numpy as np
import pytest

from drives import STREETS, Drive, fault, scenario, streets
from fusiond import config
from fusiond.filter import rotation
from fusiond.loop import FilterLoop
from fusiond_tools.dataset import metres_between
from fusiond_tools.sim import motion, sensors
from fusiond_tools.sim.facts import settings_for


def nees_of_a_run(seed, platform):
    """Position, velocity and attitude against their full covariance, over the second half of a run."""
    rng = np.random.default_rng(seed)
    imu = {
        "gyro_bias": rng.normal(0, 0.01, 3).tolist(),
        "accel_bias": rng.normal(0, 0.1, 3).tolist(),
        "vibration": 0.2,
        "rate": 25,
    }
    run = scenario(
        "gnss mag baro vslam wheel",
        seed=seed,
        platform=platform,
        heading=rng.uniform(-3, 3),
        imu=imu,
        gnss={"rate": 5},
        path=[{"seconds": 2}, *STREETS],
    )
    true = motion.simulate(run)
    loop, values = FilterLoop(config.parse(settings_for(run)), lambda _: None), []
    for sample in sensors.generate(run, true).samples():
        loop.push(sample)
        if sample.t > 16 + len(values):
            estimate = loop.estimator.estimate()
            row, (attitude, velocity, position) = round(estimate.t * 25), estimate.motion
            error = np.r_[
                metres_between(true.place[row], np.array(estimate.frame.plane.to_place(position))),
                true.velocity[row] - velocity,
                rotation.difference(true.attitude[row], attitude),
            ]
            values.append(error @ np.linalg.solve(estimate.covariance, error))
    return np.mean(values)


@pytest.mark.parametrize("runs", [8, pytest.param(50, marks=pytest.mark.long)])
@pytest.mark.parametrize("platform", ["rover", "uav"])
def test_mean_nees_is_within_a_factor_of_two_of_its_expected_value(platform, runs):
    mean = np.mean([nees_of_a_run(seed, platform) for seed in range(runs)])
    print(f"{platform}: mean NEES {mean:.2f} of 9")
    assert 9 / 2 < mean < 9 * 2


OFF_BEAT = {"imu": {"rate": 100}, "vslam": {"rate": 13}}  # poses that fall between the covariance's steps


@pytest.mark.parametrize(
    ("platform", "aids", "keys"),
    [
        ("rover", "wheel", {}),
        ("rover", "wheel vslam", OFF_BEAT),
        ("handheld", "vslam", {}),
        ("uav", "vslam", OFF_BEAT),
        ("uav", "baro", {}),
    ],
)
def test_what_cannot_see_north_does_not_give_back_a_heading_that_an_imu_gap_lost(platform, aids, keys):
    """For its first seconds, the velocity from before the gap says a little. After that, nothing does."""
    faults = [fault("gnss", "outage", 38), fault("imu", "outage", 40.5, 42)]
    faults += [fault("vslam", "new_map", 40, 42.5)] * ("vslam" in aids)
    drive = Drive(f"gnss {aids}", platform=platform, path=streets(90), faults=faults, **keys)
    sigma = drive.sigma_attitude[drive.between(53), 2]
    assert sigma.min() > (0.85 if platform == "handheld" else 0.93) * sigma[0]
    assert drive.worst_heading(53) < 3 * np.degrees(sigma.min())


def test_a_velocity_from_the_camera_is_as_turned_as_the_heading():
    faults = [fault("gnss", "outage", 38), fault("imu", "outage", 40.5, 42), fault("vslam", "new_map", 40, 42.5)]
    drive = Drive("gnss vslam baro", platform="uav", path=streets(60), faults=faults)
    sigma = drive.sigma_attitude[drive.between(43), 2]
    assert "vslam" in drive.health[-1].mode
    assert sigma.min() > 0.8 * sigma[0]  # the wind, which was known before the gap, says a little


def test_standing_still_does_not_give_back_a_heading_that_an_imu_gap_lost():
    path, gap = (
        [*streets(30), {"seconds": 5, "speed": 0}, {"seconds": 40, "speed": 0}],
        fault("imu", "outage", 65, 66.5),
    )
    drive = Drive("gnss", path=path, faults=[gap], gnss={"velocity": False, "rate": 1})
    sigma = drive.sigma_attitude[drive.between(67), 2]
    assert sigma[0] > 0.1
    assert sigma.min() > 0.8 * sigma[0]  # the first fixes' corrections of the velocity pass for a little motion


@pytest.mark.parametrize("gate", [0.9, 0.99])
def test_clean_data_is_called_an_outlier_no_oftener_than_the_gate_says(gate):
    def roughen(dataset):
        dataset.tables["baro"][:, 1] += np.random.default_rng(1).normal(0, 8, len(dataset.tables["baro"]))

    baro = Drive("baro", {"gate": gate}, roughen, path=[{"seconds": 200}], imu={"rate": 25}).health[-1].sensors["baro"]
    assert (1 - gate) / 4 < baro.refused / (baro.fused + baro.refused) < 1.5 * (1 - gate)
