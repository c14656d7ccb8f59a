"""The default estimator may be unsure, but never sure and wrong: its bounds, its flags and its doubts."""

import numpy as np
import pytest

from benchmarks.draws import draw
from benchmarks.verdicts import judge
from drives import Drive, fault, streets
from fusiond import config
from fusiond.errors import InputError
from fusiond.filter.estimators.robust import Robust
from fusiond.filter.pool.protection import INTEGRITY_RISK, protection_level
from fusiond.flags import Flags
from fusiond.loop import FilterLoop
from fusiond.messages import State, Valid

RTK = {"kind": "f9p", "sigma": 0.015, "noise": 0.005}
LANES = [{"seconds": 5}, *[{"seconds": 25, "speed": 0.4}, {"seconds": 8, "speed": 0.3, "turn_rate": 0.39}] * 3]
CRAWL = [{"seconds": 3}, *[{"seconds": 20, "speed": 2}, {"seconds": 8, "speed": 1.5, "turn_rate": 0.2}] * 4]
FLIGHT = [{"seconds": 3}, *[{"seconds": 8, "speed": 5}, {"seconds": 7, "speed": 3, "turn_rate": 0.4}] * 5]


def seconds_beyond(drive):
    """For how long a valid position, height or heading lay outside its level."""
    errors = np.c_[drive.error, np.abs(drive.position_error(drive.truth)[:, 2]), np.radians(np.abs(drive.turn[:, 2]))]
    beyond = (errors > drive.protection) & drive.valid[:, [4, 4, 1]]
    return beyond.any(axis=1).sum() * np.median(np.diff(drive.t))


def coast(dataset, start=35, end=42):
    """The receiver carries on in a straight line, and still claims a fix."""
    fixes = dataset.tables["gnss"]
    first, last = np.searchsorted(fixes[:, 0], (start, end))
    step = (fixes[first, 1:4] - fixes[first - 10, 1:4]) / 10
    fixes[first:last, 1:4] = fixes[first, 1:4] + np.arange(last - first)[:, None] * step
    fixes[first:last, 4:7] = fixes[first, 4:7]


def creep(dataset, start=50, speed=0.6):
    """It sets in gently, with a velocity to match, so that no innovation shows it."""
    fixes = dataset.tables["gnss"]
    north = speed * ((fixes[:, 0] - start) / 15).clip(0, 1)
    fixes[:, 1] += np.cumsum(north * np.gradient(fixes[:, 0])) / 111_000
    fixes[:, 4] += north


LIES = {
    "a coasting receiver": {"aids": "gnss wheel mag", "path": streets(60), "edit": coast},
    "fixes dragged away": {
        "aids": "gnss wheel",
        "path": streets(90),
        "faults": [fault("gnss", "drift", 40, 70, [1, 1, 0])],
    },
    "fixes that step": {"aids": "gnss", "path": streets(90), "faults": [fault("gnss", "offset", 30, size=[30, 0, 0])]},
    "fixes that creep": {"aids": "gnss wheel", "path": CRAWL, "edit": creep},
    "fixes that sink": {
        "aids": "gnss baro mag",
        "platform": "uav",
        "path": FLIGHT,
        "faults": [fault("gnss", "drift", 30, 60, [0, 0, 1.5])],
    },
    "a dead encoder": {"aids": "gnss wheel mag", "path": LANES, "faults": [fault("wheel", "value", 40, size=0)]},
    "a reversed wheel": {
        "aids": "gnss wheel mag",
        "path": streets(60),
        "wheel": {"scale": 1},
        "faults": [fault("wheel", "scale", 0, size=-1)],
    },
    "a crabbing car": {"aids": "gnss", "path": [*streets(30), {"seconds": 30, "speed": 5, "sideways": 1.5}]},
    "a motor's field": {
        "aids": "gnss mag baro",
        "platform": "uav",
        "path": [{"seconds": 50}],
        "faults": [fault("mag", "drift", 10, 14, [0, 0.035, 0]), fault("mag", "offset", 14, size=[0, 0.14, 0])],
    },
}


@pytest.mark.parametrize("lie", LIES)
def test_the_levels_hold_while_one_sensor_lies(lie):
    drive = Drive(**LIES[lie])
    assert seconds_beyond(drive) < 1
    assert drive.valid[drive.between(10), 3].mean() > 0.3


def test_without_the_alternatives_they_would_not(monkeypatch):
    monkeypatch.setattr(Robust, "alternatives", lambda _: [])
    assert seconds_beyond(Drive(**LIES["fixes that step"])) > 5


def test_a_knocked_gyro_is_named_and_learned_again_and_no_other_sensor_is_blamed():
    drive = Drive("gnss wheel", path=streets(90), faults=[fault("imu", "offset", 45, size=[0, 0, 0.03, 0, 0, 0])])
    assert any("the gyro's bias stepped" in each for health in drive.health[45:60] for each in health.doubts)
    assert drive.worst(45) < 5
    assert drive.worst_heading(60) < 2
    assert drive.at(60).mode == "gnss+wheel"


@pytest.mark.parametrize("seed", range(20_000, 20_004))
def test_a_random_fault_on_a_random_vehicle_misleads_nobody(seed):
    assert not judge(draw(seed)).wrong


def test_a_level_is_the_bound_that_the_mixture_exceeds_with_the_integrity_risk():
    rng, mixture = np.random.default_rng(1), [(1.0, 0.0, 1.0), (0.01, 20.0, 2.0), (1e-6, 500.0, 1.0)]
    level, draws = protection_level(mixture), rng.normal(size=(2, 1_000_000))
    risk = sum(
        weight * np.mean(np.hypot(far + sigma * draws[0], sigma * draws[1]) > level) for weight, far, sigma in mixture
    )
    assert INTEGRITY_RISK / 100 < risk < INTEGRITY_RISK


def test_every_step_of_over_half_a_metre_is_announced():
    drive = Drive("gnss", platform="uav", path=FLIGHT, faults=[fault("gnss", "outage", t, t + 6) for t in (25, 45, 65)])
    steps = np.linalg.norm(np.diff(drive.position, axis=0) - drive.velocity[1:] * np.diff(drive.t)[:, None], axis=1)
    stepped = drive.t[1:][steps > 0.5]
    assert (stepped > 30).any()
    assert abs(stepped[:, None] - drive.reset_times("position")).min(axis=1).max() < 0.03


def test_a_flag_that_has_fallen_rises_only_once_it_has_held():
    flags, pattern = Flags(), [False, True, False, True, False, True, True, True]
    seen = [flags.steadied(Valid(attitude=flag), t).attitude for t, flag in enumerate(pattern)]
    assert seen == [False, True, False, False, False, False, False, True]
    again = [flags.steadied(Valid(attitude=t > 8), t).attitude for t in (7.5, 9, 10, 11, 12)]
    assert again == [False, False, False, False, True]


@pytest.mark.parametrize("platform", ["rover", "uav"])
def test_with_healthy_sensors_the_levels_are_tight_and_nothing_is_doubted(platform):
    drive = Drive("gnss mag baro", platform=platform, path=FLIGHT)
    assert seconds_beyond(drive) == 0
    assert np.median(drive.protection[drive.between(20), 0]) < 8
    assert drive.valid[drive.between(20)].all()
    assert not any(health.doubts for health in drive.health[20:])


@pytest.mark.parametrize(
    ("aids", "lie", "words"),
    [
        (
            "gnss wheel",
            fault("gnss", "offset", 40, 55, [30, 0, 0]),
            "the positions from gnss are offset",
        ),
        (
            "gnss",
            fault("gnss", "offset", 40, 55, [30, 0, 0]),
            "the positions from gnss are offset",
        ),
        ("gnss wheel", fault("wheel", "scale", 40, 55, 1.5), "the wheel slips"),
        ("gnss baro", fault("gnss", "offset", 40, 55, [0, 0, 40]), "the height from gnss is offset"),
    ],
)
def test_the_doubt_names_the_culprit_and_then_closes(aids, lie, words):
    drive = Drive(aids, path=streets(90), faults=[lie])
    assert drive.at(47).doubts[0].startswith(words)
    assert not drive.at(35).doubts
    assert not drive.health[-1].doubts


def test_a_kidnapping_is_invalid_at_once_and_valid_again_when_the_fixes_have_won():
    drive = Drive("gnss", path=[*streets(30), {"seconds": 110}], faults=[fault("gnss", "offset", 40, size=[300, 0, 0])])
    assert not drive.valid[drive.between(41, 50), 3].any()
    assert drive.valid[-1, 3]
    assert drive.error[-1] == pytest.approx(300, abs=5)


def test_a_tumble_is_invalid_at_once():
    def tumble(dataset):
        imu = dataset.tables["imu"]
        imu[(imu[:, 0] > 30) & (imu[:, 0] < 30.07), 2] = 34.9

    drive = Drive("gnss mag baro", platform="uav", path=FLIGHT, edit=tumble)
    assert not drive.valid[drive.between(30.4, 30.6)].any()
    assert drive.valid[drive.between(50)].all()
    assert drive.worst(50) < 6


def test_limits_set_how_large_a_level_is_still_valid():
    keys = {"path": streets(60), "gnss": RTK, "faults": [fault("gnss", "outage", 40, 55)]}
    mower, car = (Drive("gnss", {"limits": {"horizontal": limit}}, **keys) for limit in (0.25, 50))
    assert mower.valid[mower.between(20, 40), 3].all()
    assert not mower.valid[mower.between(45, 55), 3].any()
    assert mower.error[mower.valid[:, 3]].max() < 0.2
    assert car.valid[car.between(20), 3].all()


def test_a_limit_must_be_positive():
    with pytest.raises(InputError, match=r"limits\.heading"):
        config.parse({"limits": {"heading": 0}})


def test_the_heading_rests_on_the_compass_until_motion_proves_it():
    drive, sources = Drive("gnss mag", path=streets(30, rest=10)), {}
    loop = FilterLoop(
        drive.loop.config, lambda m: isinstance(m, State) and sources.update({round(m.t): m.heading_source})
    )
    for sample in drive.dataset.samples():
        loop.push(sample)
    assert (sources[8], sources[35]) == ("compass", "motion")


def test_a_slow_mower_with_rtk_finds_its_heading():
    drive = Drive("gnss", path=LANES, gnss=RTK, heading=2.5)
    assert drive.valid[drive.between(60), 1].all()
    assert drive.worst_heading(60) < 10
    assert seconds_beyond(drive) == 0


def test_an_imu_mounted_sideways_gives_its_own_heading():
    sideways = {"rotation": [0.7071068, 0, 0, 0.7071068]}
    drive = Drive("gnss", {"imu": {"rotation": [1, 0, 0, 0]}}, imu=sideways, path=streets(60))
    assert np.abs(drive.turn[drive.valid[:, 1], 2]) == pytest.approx(90, abs=15)
    assert drive.valid[drive.between(30), 1].all()
    assert drive.worst(20) < 5


def test_until_the_heading_is_known_the_level_covers_the_lever_arm():
    drive = Drive("gnss", gnss=RTK | {"lever_arm": [1.2, 0, -1]}, heading=3.0, path=streets(30, rest=15))
    assert drive.worst(5, 14) > 1
    assert seconds_beyond(drive) == 0
    assert drive.worst(35) < 0.2


def test_fixed_solutions_soon_win_over_a_biased_float():
    def float_first(dataset):
        fixes = dataset.tables["gnss"]
        early = fixes[:, 0] < 40
        fixes[early, 1] += 1.5 / 111_000
        fixes[early, 7:9] = 0.3

    assert Drive("gnss mag", gnss=RTK, path=LANES[:4], edit=float_first).worst(43) < 0.15


def test_a_parked_vehicle_does_not_follow_float_solutions_away_from_its_fixed_place():
    def float_later(dataset):
        fixes = dataset.tables["gnss"]
        late = fixes[:, 0] > 45
        fixes[late, 1] += 17 / 111_000
        fixes[late, 7:9] = 0.6
        fixes[:, 4:7] = np.nan

    drive = Drive("gnss", gnss=RTK | {"rate": 1}, path=[*streets(30), {"seconds": 45}], edit=float_later)
    assert drive.worst(44) < 1


def test_fixes_that_step_about_while_their_velocity_is_zero_give_no_heading():
    steps = [fault("gnss", "offset", t, size=[1, 0, 0]) for t in range(10, 20)]
    drive = Drive("gnss", gnss=RTK, path=[{"seconds": 25}], faults=steps)
    assert not drive.valid[:, 1].any()
    assert seconds_beyond(drive) < 1


def test_a_search_that_began_on_a_false_course_begins_again():
    def creep(dataset):
        """At rest, the receiver says that it moves at half a metre a second."""
        fixes = dataset.tables["gnss"]
        fixes[fixes[:, 0] < 20, 4:6] += (0.35, 0.35)

    drive = Drive("gnss", heading=0, imu={"vibration": 1}, path=streets(30, rest=20), edit=creep)
    assert drive.valid[drive.between(40), 1].all()
    assert drive.worst_heading(40) < 5


def test_a_shift_of_the_accelerometer_by_vibration_does_not_pass_for_a_fall():
    def shake(dataset):
        imu, rng = dataset.tables["imu"], np.random.default_rng(1)
        imu[:, 4:7] += (imu[:, :1] - 30).clip(0, 1) * (3 * rng.normal(size=(len(imu), 3)) + (0, 0, 2))

    drive = Drive("gnss baro mag", platform="uav", path=FLIGHT[:6], edit=shake, imu={"vibration": 1.0})
    assert abs(drive.velocity[drive.between(30), 2]).max() < 2.5
