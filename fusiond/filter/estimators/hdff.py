"""The hybrid data fusion filter of Santana, Borges and Ishihara. Steps i to vii, and equations, are the paper's.

An interacting bank of two EKFs. In one the magnetometer is healthy (24), and in the other it reads zero plus wide
noise (25). The transition matrix is learned. docs/estimators.md lists the departures from the paper.
"""

import numpy as np

from fusiond.config import Config
from fusiond.filter.earth import pressure_altitude
from fusiond.filter.estimators.base import Start
from fusiond.filter.estimators.markov import Chain
from fusiond.filter.estimators.published import MAG_SIGMA, Observation, Published
from fusiond.filter.kernel import batch
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.preintegration import Moment, Tick
from fusiond.filter.kernel.stack import ATTITUDE, Stack
from fusiond.filter.kernel.update import Whitened
from fusiond.filter.models.barometer import height
from fusiond.filter.models.placing import UNPLACED_SIGMA
from fusiond.filter.rotation import Array
from fusiond_drivers.samples import AidSample, BaroSample, GnssFix, MagSample

OUTPUT, HEALTHY, FAULTY = range(3)  # in the stack
BARO_WALK = 0.1  # m per root second: pressure is not yet the altitude of (12)
FAULT_SIGMA = 0.4  # gauss: about the Earth's own field, so that it covers zero and any stray reading
BARO_SIGMA = 2.0  # m
FIRST_COUNTS = ((1.0, 1.0), (1.0, 1.0))  # nothing is known of the transitions
CHAIN_MEMORY = 300.0  # steps; short, since the update is slow for a rare mode's row


def mix(stack: Stack, weights: Array) -> None:
    """Each filter becomes the mixture that its row of weights gives. Attitudes mix as small rotations about one of them."""
    reference, offsets = stack.attitude[HEALTHY], stack.values.copy()
    offsets[:, ATTITUDE.where] = batch.to_rotvec(stack.attitude @ reference.T)
    stack.values = weights @ offsets
    spread = offsets - stack.values[:, None]
    stack.covariance = (
        np.tensordot(weights, stack.covariance, 1) + batch.transposed(spread * weights[:, :, None]) @ spread
    )
    stack.rotations[ATTITUDE] = batch.from_rotvec(stack[ATTITUDE]) @ reference
    stack[ATTITUDE][:] = 0.0


class Hdff(Published):
    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        super().__init__(config, calibration)
        self.chain = Chain(FIRST_COUNTS, CHAIN_MEMORY, fault_probability=0.5)
        self._weights = np.array((0.0, 0.5, 0.5))  # of the filters as they now stand
        self._log_odds = 0.0  # of the faulty filter over the healthy one, since they were mixed
        self._baro_started = False

    def start(self, start: Start) -> None:
        """Following the IMU is step iii."""
        super().start(start)
        self._baro_bias = self.stack.add("baro_bias", (0.0,), BARO_WALK)
        self.stack.take([0] * 3)

    @property
    def mode(self) -> str:
        if not self.statuses["mag"].fused + self.statuses["mag"].refused:
            return "no-magnetometer"
        return "magnetometer-faulty" if self.chain.fault_probability > 0.5 else "magnetometer-healthy"

    def transitions(self) -> dict[str, list[list[float]]]:
        return {"mag": self.chain.transitions}

    def _end(self, tick: Tick) -> None:
        mix(self.stack, np.vstack((self._weights, np.eye(3)[HEALTHY:])))  # vi

    def _fuse(self, sample: AidSample, moment: Moment) -> None:
        if isinstance(sample, MagSample):
            self._fuse_mag(sample, moment)
        elif isinstance(sample, GnssFix):
            place = self._place(sample, moment)
            self._accept(
                "gnss", self._weigh(*self._fix_observations(sample, place, moment, with_velocity=True)), HEALTHY
            )
        elif not isinstance(sample, BaroSample):
            self._ignore(sample)
        elif self.stack.navigating:
            self._fuse_pressure(sample, moment)
        else:
            self.statuses["baro"].refuse("waiting for a fix", "waiting")

    def _weigh(self, *observations: Observation) -> Whitened:
        """Step iv."""
        whitened = self._correct(*observations)
        likelihoods = whitened.log_likelihoods()
        self._log_odds += float(likelihoods[FAULTY] - likelihoods[HEALTHY])
        return whitened

    def _fuse_pressure(self, sample: BaroSample, moment: Moment) -> None:
        stack, (above, jacobian) = self.stack, height(Instant(self.stack, moment))
        bias = pressure_altitude(sample.pressure) - above
        if not self._baro_started:
            stack.reset(self._baro_bias, bias, UNPLACED_SIGMA)
            self._baro_started = True
        observation = Observation(bias - stack[self._baro_bias], jacobian | {self._baro_bias: 1.0}, BARO_SIGMA**2)
        self._accept("baro", self._weigh(observation), HEALTHY)

    def _fault_probability(self, log_odds: float) -> float:
        return self.chain.update(log_odds)  # v and vii

    def _fuse_mag(self, sample: MagSample, moment: Moment) -> None:
        status = self.statuses["mag"]
        self._learn_field(sample.field, moment)
        if self.field is None:
            status.refuse("its field is not the Earth's")
            return
        residual, jacobian, _ = self._field_observation(
            Instant(self.stack, moment), sample.field, self.field, MAG_SIGMA
        )  # (24)
        residual[FAULTY], np.asarray(jacobian[ATTITUDE])[FAULTY] = (
            sample.field,
            0.0,
        )  # (25): it says nothing of the state
        whitened = self._weigh(Observation(residual, jacobian, np.square([[MAG_SIGMA], [MAG_SIGMA], [FAULT_SIGMA]])))
        fault = status.fault_probability = self._fault_probability(self._log_odds)
        if fault < 0.5:
            self._accept("mag", whitened, HEALTHY)
        else:
            status.refuse("the faulty mode is the likelier")
        joint = np.array(self.chain.transitions) * ((1 - fault,), (fault,))
        self._weights[HEALTHY:], self._log_odds = joint.sum(axis=0), 0.0  # i
        mixing = np.eye(3)
        mixing[HEALTHY:, HEALTHY:] = (joint / self._weights[HEALTHY:]).T
        mix(self.stack, mixing)  # ii
