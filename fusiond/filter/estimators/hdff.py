"""The hybrid data fusion filter of Santana, Borges and Ishihara. Steps i to vii, and equations, are the paper's.

An interacting bank of two EKFs. In one the magnetometer is healthy (24), and in the other it reads zero plus wide
noise (25). The transition matrix is learned. docs/estimators.md lists the departures from the paper.
"""

from collections.abc import Sequence

import numpy as np

from fusiond.config import Config
from fusiond.filter.estimators.published import INERTIAL_PRIORS, MAG_SIGMA, Published
from fusiond.filter.integrity.markov import Chain
from fusiond.filter.kernel.core import Core
from fusiond.filter.kernel.state import Block, Key, Layout, Prior, State
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models import barometer, magnetometer
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import AidSample, BaroSample, GnssFix, MagSample, Quaternion

PRIORS: dict[Key, Prior] = INERTIAL_PRIORS | {
    Block.BARO_BIAS: Prior(0.0, walk=0.1)
}  # m: pressure is not yet the altitude of (12)
FAULT_SIGMA = 0.4  # gauss: about the Earth's own field, so that it covers zero and any stray reading
BARO_SIGMA = 2.0  # m
FIRST_COUNTS = ((1.0, 1.0), (1.0, 1.0))  # nothing is known of the transitions
CHAIN_MEMORY = 300.0  # steps; short, since the update is slow for a rare mode's row


def mixture(filters: Sequence[Core], weights: Sequence[float]) -> tuple[State, Array]:
    """The mean and covariance of weighted filters. Attitudes mix as small rotations about the weightiest."""
    state = filters[int(np.argmax(weights))].state.copy()
    offsets = np.array([core.state.minus(state) for core in filters])
    mean = np.dot(weights, offsets)
    state.correct(mean)
    spread = offsets - mean
    covariance: Array = (spread.T * weights).dot(spread)
    for core, weight in zip(filters, weights, strict=True):
        covariance += weight * core.covariance
    return state, covariance


class Hdff(Published):
    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        super().__init__(config, calibration)
        self.chain = Chain(FIRST_COUNTS, CHAIN_MEMORY, fault_probability=0.5)
        self._weights = [0.5, 0.5]  # of the filters as they now stand
        self._log_odds = 0.0  # of the faulty filter over the healthy one, since they were mixed
        self._baro_started = False

    def _start(self, t: float, attitude: Quaternion) -> None:
        """The output, then the healthy filter, then the faulty one. Following the IMU is step iii."""
        layout = Layout(PRIORS)
        self.cores = [Core(layout, t, attitude, rotating_earth=False) for _ in range(3)]

    @property
    def mode(self) -> str:
        if not self._statuses["mag"].fused + self._statuses["mag"].refused:
            return "no-magnetometer"
        return "magnetometer-faulty" if self.chain.fault_probability > 0.5 else "magnetometer-healthy"

    def transitions(self) -> dict[str, list[list[float]]]:
        return {"mag": self.chain.transitions}

    def _tick(self, dt: float) -> None:
        self._hold_still()

    def _fuse(self, sample: AidSample) -> None:
        for core in self.cores:
            core.propagate()
        if isinstance(sample, MagSample):
            self._fuse_mag(sample)
        elif isinstance(sample, GnssFix):
            place = self._place(sample)
            self._correct(
                "gnss", [self._fix_observations(core, sample, place, with_velocity=True) for core in self.cores[1:]]
            )
        elif not isinstance(sample, BaroSample):
            self._ignore(sample)
        elif not self.core.navigating:
            self._statuses["baro"].refuse("waiting for a fix", "waiting")
        elif self._baro_started:
            self._correct(
                "baro", [[barometer.height(core.state, sample.pressure, BARO_SIGMA**2)] for core in self.cores[1:]]
            )
        else:
            for core in self.cores:
                core.take(barometer.find_bias(core, sample.pressure))
            self._baro_started = True

    def _correct(self, sensor: str, observations: list[list[Observation]]) -> None:
        """Step iv for the rows that both modes share."""
        healthy, faulty = (core.fuse(*each) for core, each in zip(self.cores[1:], observations, strict=True))
        self._log_odds += faulty.log_likelihood() - healthy.log_likelihood()
        self._statuses[sensor].accept(self._t, healthy)
        self._output()

    def _output(self) -> None:
        self.core.adopt(*mixture(self.cores[1:], self._weights))  # vi

    def _fault_probability(self, log_odds: float) -> float:
        return self.chain.update(log_odds)  # v and vii

    def _fuse_mag(self, sample: MagSample) -> None:
        _, healthy, faulty = self.cores
        status = self._statuses["mag"]
        self._learn_field(sample.field)
        if self.field is None:
            status.refuse("its field is not the Earth's")
            return
        believed = healthy.fuse(
            magnetometer.field_in_body(healthy.state, sample.field, self.field, MAG_SIGMA**2)
        )  # iv, (24)
        doubted = faulty.innovation(
            Observation(sample.field, {}, FAULT_SIGMA**2)
        )  # iv, (25): it says nothing of the state
        fault = self._fault_probability(self._log_odds + doubted.log_likelihood() - believed.log_likelihood())
        self._weights, self._log_odds = [1 - fault, fault], 0.0
        self._output()
        self._mix()
        status.fault_probability = fault
        if fault < 0.5:
            status.accept(self._t, believed)
        else:
            status.refuse("the faulty mode is the likelier")

    def _mix(self) -> None:
        joint = np.array(self.chain.transitions) * np.array(self._weights)[:, None]
        predicted = joint.sum(axis=0)  # i
        mixed = [mixture(self.cores[1:], (joint[:, mode] / predicted[mode]).tolist()) for mode in range(2)]  # ii
        for core, (state, covariance) in zip(self.cores[1:], mixed, strict=True):
            core.adopt(state, covariance)
        self._weights = predicted.tolist()
