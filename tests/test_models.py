"""A model reads the filter and yields steps. Only the steps change it."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import fusiond.filter
from drives import Drive, fault, streets
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.increment import Increment
from fusiond.filter.kernel.state import Block, Layout, Prior
from fusiond.filter.kernel.steps import Fade, Redefine, Reset, Shift, Turn
from fusiond.filter.rotation import IDENTITY, from_euler


@pytest.mark.parametrize("platform", ["rover", "uav"])
def test_no_model_changes_the_filter_between_its_steps(platform, monkeypatch):
    taken = set()

    def contents(core):
        core.propagate()
        state = core.state
        return pickle.dumps((core.covariance, state.values, state.motion, state.maps_to_ned, core.north, core.phase))

    def take(core, steps):
        before = contents(core)
        for step in steps:
            assert contents(core) == before
            step.apply(core)
            taken.add(type(step).__name__)
            before = contents(core)
        assert contents(core) == before

    monkeypatch.setattr(Core, "take", take)
    faults = [fault("gnss", "offset", 20, 25, [30, 0, 20]), fault("vslam", "new_map", 15, 16, 2)]
    Drive("gnss mag baro vslam wheel", platform=platform, path=streets(30), faults=faults)
    assert taken > {"Update", "Reset", "Inflate", "Redefine", "Shift", "Offer"}


@pytest.mark.parametrize(
    "step",
    [
        Reset(Block.WIND, 1.0, 0.0),
        Fade(Block.GNSS_ERROR, np.array((0.9, 0.8, 0.7)), (0, 0, 0)),
        Redefine(Block.MAP_ANCHOR, (1, 2, 3), {Block.POSITION: IDENTITY, Block.MAP_LOG_SCALE: (1, 2, 3)}),
        Shift((1, 2, 3), 0.0),
        Turn(2.0, 0.0),
    ],
    ids=lambda step: type(step).__name__,
)
def test_a_reset_is_linear_in_the_covariance(step):
    layout = Layout(dict.fromkeys(Block, Prior(1.0)))

    def mapped(covariance):
        core = Core(layout, 0.0, from_euler(0.1, 0.2, 0.3), False)
        core.covariance = covariance.copy()
        step.apply(core)
        return core.covariance

    first, second = (np.cov(rows) for rows in np.random.default_rng(1).normal(size=(2, layout.size, 100)))
    assert mapped(first + 2 * second) == pytest.approx(mapped(first) + 2 * mapped(second))
    assert np.linalg.eigvalsh(mapped(first)).min() > -1e-9


def test_the_heading_has_one_owner():
    root = Path(fusiond.filter.__file__).parent
    owners = {path.name for path in root.rglob("*.py") if "core.north = " in path.read_text()}
    assert owners == {"heading.py", "pooled.py"}  # the pool has a core of its own, which only mirrors it


def test_summed_samples_move_a_coning_and_sculling_body_as_the_single_ones_do():
    single = summed = plain = strapdown.AT_REST
    increment, t = Increment(0.0), 0.0
    for k in range(1, 2001):
        angle = 2 * np.pi * 6 * k / 1000
        gyro, accel = (np.sin(angle), np.cos(angle), 0.0), (0.0, 5 * np.cos(angle), -9.8)
        single = strapdown.step(single, gyro, accel, 9.8, 0.001)
        increment.add(gyro, accel, k / 1000)
        if k % 25 == 0:
            angles = 2 * np.pi * 6 * np.arange(k - 24, k + 1) / 1000
            mean = np.sin(angles).mean(), np.cos(angles).mean()
            plain = strapdown.step(plain, (*mean, 0.0), (0.0, 5 * mean[1], -9.8), 9.8, 0.025)
            rate, force, until = increment.take()
            summed, t = strapdown.step(summed, rate, force, 9.8, until - t), until
    for part in (0, 1):
        assert math.dist(summed[part], single[part]) < math.dist(plain[part], single[part]) / 20
