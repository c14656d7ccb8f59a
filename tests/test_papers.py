"""The published estimators do what their papers say."""

import itertools

import pytest

from drives import Drive, fault, streets
from fusiond.config import Config, Mjls
from fusiond.filter.estimators import choice
from fusiond.filter.estimators.mjls import LowPassScale
from fusiond.filter.rotation import ZERO
from fusiond_drivers.samples import GnssFix, ImuSample
from fusiond_tools.papers import helix, ladder, park

UP = (0.0, 0.0, -9.8)


def start(estimator):
    for t in (0.0, 0.1, 0.2):
        estimator.advance(ImuSample(t, ZERO, UP), t)


@pytest.mark.long
def test_the_park_walk_goes_through_the_papers_modes():
    outcome = park.reproduce(quick=True)
    assert outcome.notes == ["modes: M-G-GP > VSO-G-GP > VSO-G-VSP > VSO-G-GP > VSO-G-VSP"]
    gps, slam, always, mjls, robust = outcome.figures.values()
    assert mjls < min(slam, always) / 2
    assert robust < gps


@pytest.mark.long
def test_on_the_helix_the_bank_holds_where_a_plain_ekf_is_lost():
    clean, plain, bank, _, to_faulty, to_healthy = helix.reproduce(quick=True).figures.values()
    assert bank < min(5, 2 * clean)
    assert plain > 15
    assert (to_faulty, to_healthy) == pytest.approx((0.05, 0.1), rel=0.6)


@pytest.mark.long
def test_each_rung_of_the_ladder_lowers_the_error():
    *rungs, settling, inertial, wheel, vision, _ = ladder.reproduce(quick=True).figures.values()
    assert rungs == sorted(rungs, reverse=True)
    assert settling < 55
    assert vision < min(20, wheel, inertial)


@pytest.mark.parametrize(("estimator", "states"), [("mjls", 15), ("ekf26", 26)])
def test_the_state_has_the_papers_size(estimator, states):
    made = choice.create(Config(estimator=estimator), {})
    start(made)
    assert made.stack.covariance.shape == (1, states, states)


def test_the_scale_is_the_papers_low_pass():
    scale = LowPassScale(Mjls(ready_after=2))
    for reference, seen in ((0, 0), (20, 10), (40, 15), (60, 16)):
        scale.add((reference, 0, 0), (seen, 0, 0))
    assert (scale.ready, scale.value) == (True, 0.75 * 2 + 0.25 * 4)


def test_mjls_falls_back_through_the_modes_of_its_table():
    faults = [
        fault("vslam", "outage", 25),
        fault("mag", "scale", 30, size=1.2),
        fault("gnss", "outage", 35),
        fault("imu", "offset", 39, size=[0, 0, 0, 0, 0, -1]),
    ]
    modes = [
        mode
        for start, end, mode in Drive(
            "gnss mag vslam", {"estimator": "mjls"}, path=[{"seconds": 45, "speed": 8}], faults=faults
        ).modes()
        if end - start > 2
    ]
    assert modes == ["VSO-G-GP", "VSO-G-VSP", "M-G-GP", "NS-G-GP", "NS-G-NS", "NS-NS-NS"]


def test_ekf26_has_eight_modes():
    absent = itertools.product([False, True], repeat=3)
    faults = [
        fault(sensor, "outage", 20 + 5 * k, 25 + 5 * k)
        for k, flags in enumerate(absent)
        for sensor, gone in zip(("gnss", "wheel", "vslam"), flags, strict=True)
        if gone
    ]
    drive = Drive("gnss wheel vslam", {"estimator": "ekf26"}, path=streets(60), faults=faults)
    assert len({mode for _, _, mode in drive.modes()} - {"initialising"}) == 8
    assert drive.health[-1].scales["wheel"][0] == pytest.approx(1.02, abs=0.01)


@pytest.mark.parametrize(("change", "words"), [({"hdop": 7.0}, "HDOP"), ({"cn0": 20.0}, "C/N0")])
def test_ekf26_screens_fixes(change, words):
    made = choice.create(Config(estimator="ekf26"), {})
    start(made)
    made.fuse(GnssFix(0.0, 47.0, 8.0, **change))
    made.advance(ImuSample(0.5, ZERO, UP), 0.5)
    made.settle()
    assert words in made.statuses["gnss"].reason
    assert made.stack.plane is None
