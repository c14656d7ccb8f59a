"""The Rauch-Tung-Striebel smoother, on knots a second apart.

The filter carries a copy of its error state as of the last knot (stochastic cloning). Every update, reset and inflation
then keeps the two related by itself, whatever the models do. At the next knot, the copy is regressed on the present:

    error[k] = shift + gain @ error[k + 1] + noise

and that is all that the backward pass needs. Each hypothesis chains its own knots, so the winner's chain has a faulty
sensor left out from before the onset.
"""

import pickle
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from fusiond.filter.earth import TangentPlane
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.kernel.phase import North, Phase
from fusiond.filter.kernel.state import NAVIGATION, State
from fusiond.filter.kernel.strapdown import ImuModel, Motion
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import Triple

RIDGE = 1e-10  # on correlations: states that are copies of each other make them singular


class Setting(NamedTuple):
    """What a filter's state meant at a knot."""

    t: float
    phase: Phase
    north: North
    plane: TangentPlane | None
    placed: bool
    antenna: Triple
    gravity: float
    least_heading_sigma: float
    excluded: tuple[str, ...]  # the faults that it assumed
    resets: int  # how often it had been reset to a sensor


class _Link(NamedTuple):
    """A knot as it was filtered, and how the one before it depends on it."""

    setting: Setting
    motion: Motion
    values: Array
    before: int  # where that one is in the file
    live: np.ndarray  # the states that have any variance, here and there
    live_before: np.ndarray
    shift: Array
    gain: np.ndarray
    noise: np.ndarray  # the upper triangle


class Knot(NamedTuple):
    setting: Setting
    motion: Motion
    imu_model: ImuModel
    covariance: Array  # of position, velocity and attitude


class KnotFile:
    """Three hours of knots would not fit the memory."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def add(self, navigator: Navigator, t: float) -> None:
        core = navigator.core
        core.propagate()
        state, size, covariance = core.state, core.layout.present.stop, core.covariance
        sigmas = np.sqrt(covariance.diagonal().clip(0))
        live, before = np.flatnonzero(sigmas[:size]), size + np.flatnonzero(sigmas[size:])
        scale = sigmas[live]
        correlations = covariance[np.ix_(live, live)] / np.outer(scale, scale) + RIDGE * np.eye(len(live))
        cross = covariance[np.ix_(before, live)]
        gain = np.linalg.solve(correlations, (cross / scale).T).T / scale
        noise = (covariance[np.ix_(before, before)] - gain.dot(cross.T))[np.triu_indices(len(before))]
        setting = Setting(
            state.t, core.phase, core.north, core.plane, core.placed, core.antenna, core.gravity,
            navigator.scene.least_heading_sigma, tuple(map(navigator.describe, navigator.exclusions)),
            navigator.ledger.resets,
        )  # fmt: skip
        link = _Link(
            setting, state.motion, state.values[:size], navigator.knot[0], live.astype("u2"), (before - size).astype("u2"),
            state.values[size:], gain.astype("f4"), noise.astype("f4"),
        )  # fmt: skip
        navigator.knot = self._stream.seek(0, 2), covariance[:size, :size].copy()
        pickle.dump(link, self._stream)
        state.values[size:] = 0.0
        core.covariance = np.tile(navigator.knot[1], (2, 2))

    def backwards(self, navigator: Navigator) -> Iterator[Knot]:
        """From a navigator's last knot back to its first."""
        layout, (last, covariance) = navigator.core.layout, navigator.knot
        size, error = layout.present.stop, np.zeros(layout.size)
        while last >= 0:
            self._stream.seek(last)
            link: _Link = pickle.load(self._stream)
            state = State(layout, link.setting.t)
            state.motion, state.values[:size] = link.motion, link.values
            state.correct(error)
            yield Knot(link.setting, state.motion, state.imu_model(), covariance[NAVIGATION, NAVIGATION].copy())
            last, live, before = link.before, link.live, link.live_before
            noise = np.zeros((len(before),) * 2)
            noise[np.triu_indices(len(before))] = link.noise
            earlier = np.zeros((size, size))
            earlier[np.ix_(before, before)] = noise + np.triu(noise, 1).T
            earlier[np.ix_(before, before)] += link.gain.dot(covariance[np.ix_(live, live)]).dot(link.gain.T)
            change, error[:size] = link.gain.dot(error[live]), link.shift
            error[before] += change
            covariance = earlier
