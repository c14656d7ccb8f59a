"""The pool of hypotheses: it raises no alarm when all is well, and blames the right sensor when it is not."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import fusiond
from benchmarks import events
from drives import Drive, fault, streets
from fusiond.filter import earth
from fusiond.filter.pool import pool, reduction
from fusiond.filter.rotation import to_euler, wrap

FILTER = Path(fusiond.__file__).parent / "filter"
HEADING, POSITION = 1, 3  # among the flags
ROOM = [[-8, -6, -2.8], [-8, 12, -0.3], [14, 12, -2.8], [14, -6, -0.3], [3, -7, -2.5], [3, 13, -1.5]]
LAPS = [{"seconds": 2}, {"seconds": 3, "speed": 1.5}, {"seconds": 25, "speed": 1.5, "turn_rate": 0.45}]


def story(drive):
    return [each.event.description for each in drive.loop.estimator.pool.published.history]


def within_its_levels(drive):
    placed, headed = drive.valid[:, POSITION], drive.valid[:, HEADING]
    heading_error = np.radians(abs(drive.turn[:, 2]))
    return (drive.error < drive.protection[:, 0])[placed].all() and (heading_error < drive.protection[:, 2])[
        headed
    ].all()


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("platform", ["rover", "uav"])
def test_with_healthy_sensors_no_flag_falls_and_no_sensor_is_blamed(platform, seed):
    drive = Drive("gnss mag baro vslam wheel", platform=platform, seed=seed, heading=2.0 * seed, path=streets(30))
    assert drive.valid[drive.between(10)].all()
    assert within_its_levels(drive)
    assert max(each.fault_probability or 0 for health in drive.health for each in health.sensors.values()) < 0.5


def test_errors_are_as_large_as_the_sigmas_say():
    squares = []
    for seed in range(6):
        drive = Drive("gnss", seed=seed, heading=seed, path=streets(30), imu={"rate": 25})
        rows = drive.between(15)
        errors = np.c_[drive.position_error(drive.truth), np.radians(drive.turn)][rows]
        squares.append(np.square(errors / np.c_[drive.sigma_position, drive.sigma_attitude][rows]).mean())
    assert 1 / 3 < np.mean(squares) < 2


def test_the_heading_is_not_valid_until_motion_has_shown_it():
    drive = Drive("gnss", heading=2.7, path=streets(30, rest=15))
    assert not drive.valid[drive.between(0, 15), HEADING].any()
    assert drive.valid[drive.between(22), HEADING].all()
    assert drive.worst_heading(25) < 3


def test_a_calibrated_compass_gives_the_heading_at_rest():
    drive = Drive("gnss mag", heading=-2.0, path=[{"seconds": 20}])
    assert drive.valid[drive.between(3), HEADING].all()
    assert within_its_levels(drive)


def test_with_no_aid_it_holds_the_tilt_and_claims_nothing_else():
    drive = Drive("", platform="handheld", path=[{"seconds": 20}])
    assert drive.worst_tilt(3) < 1.5
    assert drive.valid[-1].tolist() == [True] + [False] * 5


def test_fixes_that_jump_are_estimated_and_trusted_again_when_they_return():
    drive = Drive("gnss", path=streets(60), faults=[fault("gnss", "offset", 30, 45, [25, -10, 0])])
    assert drive.worst(20) < 5
    assert drive.at(40).sensors["gnss"].fault_probability > 0.7
    assert "the positions from gnss are offset" in " ".join(drive.at(40).doubts)
    assert drive.at(48).sensors["gnss"].fault_probability < 0.05
    assert story(drive) == ["the positions from gnss jumped", "the positions from gnss came back"]


def test_an_offset_that_lasts_is_adopted_and_the_level_covers_both_places_meanwhile():
    drive = Drive("gnss", path=streets(90), faults=[fault("gnss", "offset", 0, 20, [25, 0, 0])])
    assert drive.worst(25, 30) > 20
    assert (drive.error < drive.protection[:, 0])[drive.between(23)].all()
    assert drive.worst(85) < 5
    assert [event.reason for event in drive.resets if event.quantity == "position" and abs(event.step[0]) > 15] == [
        "the positions from gnss were right all along"
    ]


def test_a_wheel_that_spins_is_blamed_and_the_fixes_are_not():
    drive = Drive("gnss wheel", path=streets(60), faults=[fault("wheel", "offset", 30, 40, 3.0)])
    assert drive.worst(20) < 5
    assert drive.at(35).sensors["wheel"].fault_probability > 0.9
    assert drive.at(35).sensors["gnss"].fault_probability < 0.1
    assert drive.at(45).mode == "gnss+wheel"


def test_the_heading_holds_while_a_magnet_passes():
    drive = Drive("gnss mag", path=[{"seconds": 35}], faults=[fault("mag", "offset", 10, 25, [0.1, -0.15, 0.05])])
    assert np.ptp(drive.turn[drive.between(8), 2]) < 1.5
    assert drive.at(15).sensors["mag"].fault_probability > 0.6  # or it has a new hard iron
    assert (drive.at(15).mode, drive.at(30).mode) == ("gnss", "gnss+mag")


def test_a_camera_finds_its_scale_and_carries_an_outage_through_a_new_map():
    faults = [fault("vslam", "new_map", 20, 21), fault("gnss", "outage", 40)]
    drive = Drive("gnss vslam", path=streets(60), faults=faults)
    assert drive.worst(40) < 6
    assert within_its_levels(drive)
    assert drive.health[-1].mode == "vslam"


@pytest.mark.parametrize("source", [{"kind": "range", "beacons": ROOM, "rate": 5}, {"kind": "position", "noise": 0.03}])
def test_a_site_source_alone_gives_the_place(source):
    drive = Drive("", path=LAPS, sources={"site": source})
    assert drive.valid[drive.between(3), POSITION].all()
    assert drive.worst(20) < 0.3


def test_the_same_input_gives_the_same_bits_and_the_pool_stays_bounded(monkeypatch):
    sizes, age = [], pool.Pool.age
    monkeypatch.setattr(pool.Pool, "age", lambda self, dt: (sizes.append(len(self.stack)), age(self, dt)))
    faults = [fault("gnss", "offset", 12, 16, [9, 9, 9]), fault("mag", "offset", 13, 15, [0.2, 0, 0])]
    first, second = (Drive("gnss mag wheel", path=streets(30), faults=faults) for _ in range(2))
    assert np.array_equal(first.position, second.position, equal_nan=True)
    assert max(sizes) <= pool.CROWDED
    assert np.median(sizes) < reduction.MOST_ON_TRIAL


def test_a_mower_that_steers_by_it_never_has_to_stop():
    """It mows lanes under RTK, pivots at their ends, and halts whenever a flag is down."""
    rng, dt = np.random.default_rng(1), 0.02
    plane = earth.TangentPlane.at((0, 0, 0), 47.0, 8.0, 400.0)
    settings = {"origin": [47.0, 8.0, 400.0], "gnss": {"latency": 0.0}, "limits": {"horizontal": 0.2}}
    estimator, goals = fusiond.Filter(settings), [5 + 0j, 5 + 1j, 1j, 2j]
    place, heading, speed, rate, started, halted = 0j, 0.7, 0.0, 0.0, False, 0
    wanted = 0.0, 0.0
    for step in range(3000):
        t, before = step * dt, speed
        speed, rate = speed + np.clip(wanted[0] - speed, -dt, dt), rate + np.clip(wanted[1] - rate, -2 * dt, 2 * dt)
        place += (speed + before) / 2 * np.exp(1j * (heading + rate * dt / 2)) * dt
        heading += rate * dt
        gyro = rng.normal((0.004, -0.003, rate + 0.005), 0.002 + 0.02 * speed)
        accel = rng.normal(((speed - before) / dt, speed * rate, -9.807), 0.02 + 0.3 * speed)
        state = estimator.push(
            "imu", t=t, **dict(zip(["gx", "gy", "gz", "ax", "ay", "az"], (*gyro, *accel), strict=True))
        )
        if step % 5 == 0:
            lat, lon, alt = plane.to_place(rng.normal((place.real, place.imag, 0), 0.01))
            estimator.push("gnss", t=t, lat=lat, lon=lon, alt=alt, sigma_h=0.02, sigma_v=0.03)
            estimator.push("wheel", t=t, speed=1.02 * speed)
        if not (state.valid.position and state.valid.heading):
            halted += started
            wanted = 0.5 * (t > 3 and not started), 0.0  # with no heading yet, it creeps forward blind
            continue
        started, to_goal = True, goals[0] - complex(*state.position[:2])
        assert abs(complex(*state.position[:2]) - place) < state.protection.horizontal
        off = wrap(np.angle(to_goal) - to_euler(state.attitude)[2])
        wanted = 0.5 * (abs(off) < 0.2), np.clip(2 * off, -0.8, 0.8)
        if abs(to_goal) < 0.15 and not (goals := goals[1:]):
            break
    assert not goals
    assert abs(place - 2j) < 0.2
    assert halted == 0


def test_the_pool_names_no_sensor_and_imports_run_one_way():
    layers = ["kernel", "models", "pool", "estimators", "smoother"]
    for rank, layer in enumerate(layers[:-1]):
        for path in (FILTER / layer).glob("*.py"):
            imports = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert not [each for each in imports for above in layers[rank + 1 :] if f"filter.{above}" in each], path
    text = " ".join(path.read_text() for path in (FILTER / "pool").glob("*.py"))
    assert not re.findall(r"\b(gnss|wheel|compass|camera|vslam|baro|beacon)", text, re.IGNORECASE)


def test_the_manual_has_the_table_of_events_as_the_code_has_it():
    assert events.table() in (Path(__file__).parents[1] / "docs" / "integrity.md").read_text()
