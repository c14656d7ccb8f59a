"""The magnetic field in three axes, with the hard iron, the local field and the sensor's delay learned in use."""

import datetime
from math import atan2, dist, hypot, inf

import numpy as np

from fusiond.config import Config
from fusiond.filter import earth
from fusiond.filter.core import Core
from fusiond.filter.rotation import IDENTITY, Array, Vector, cross, norm, skew, wrap
from fusiond.filter.state import Block, Prior, State
from fusiond.filter.trust import Trust
from fusiond.filter.update import Observation
from fusiond_drivers.samples import MagSample, Triple

PRIORS = {
    Block.HARD_IRON: Prior(0.02, walk=1e-4),  # gauss: what a calibration leaves; currents and warmth move it
    Block.MAGNETIC_FIELD: Prior(0.0, walk=1e-5),  # gauss
    Block.MAG_LATENCY: Prior(0.02),  # s: a magnetometer is filtered harder than a gyro
}
SIGMA = 0.012  # gauss: soft iron and stray fields
READINGS_ALIKE = 5.0  # those last for much of a second
NOISE_RANGE = (1.0, 4.0)
MODEL_SIGMA = 0.01  # gauss: the crust and buildings, which the World Magnetic Model leaves out
FIELD_WALK = {"rover": 3e-3, "uav": 1e-4, "handheld": 1e-4}  # gauss per root metre: steel lies along roads
UNKNOWN_SIGMA = 0.5  # gauss: a field or a hard iron of which nothing is known
EARTH_FIELD_RANGE = (0.2, 0.7)  # gauss, anywhere on the surface
PLAUSIBLE_DISTANCE = 0.08  # gauss from the model's strength and dip, within which a sensor is taken as calibrated
WEAKEST_READING = 0.02  # gauss: a loose plug reads zero
WEAKEST_HORIZONTAL = 0.03  # gauss: near the magnetic poles there is no heading to find
LEARNED_HEADING_SIGMA = 0.1  # rad: a learned field's direction gives the heading once it is known this well
UNKNOWN_HEADING_SIGMA = 1.0  # rad
PATIENCE_S = 20.0  # a passing magnet is gone by then; a longer disagreement is a new hard iron or a new place
MODEL_RADIUS_M = 50_000.0  # the model's field changes by about MODEL_SIGMA / 5 over this distance


def field_in_body(state: State, reading: Vector, field_ned: Vector, variance: float) -> Observation:
    ned_to_body = state.body_to_ned.T
    field = ned_to_body.dot(field_ned)
    sweep = np.array(cross(state.rate, field))
    return Observation(
        residual=reading - (field + sweep * state.scalar(Block.MAG_LATENCY) + state[Block.HARD_IRON]),
        jacobian={
            Block.ATTITUDE: ned_to_body.dot(skew(field_ned)),
            Block.MAGNETIC_FIELD: ned_to_body,
            Block.HARD_IRON: IDENTITY,
            Block.MAG_LATENCY: sweep,
        },
        variance=variance,
    )


def model_field(core: Core, date: datetime.date | None) -> Triple | None:
    return earth.magnetic_field(core.chart.lat, core.chart.lon, date) if core.chart else None


def plausible(seen_ned: Array, model: Triple | None) -> bool:
    """Whether strength and dip, which need no heading, are the Earth's."""
    north, east, down = seen_ned.tolist()
    if hypot(north, east) < WEAKEST_HORIZONTAL:
        return False
    if model is None:
        return EARTH_FIELD_RANGE[0] < hypot(north, east, down) < EARTH_FIELD_RANGE[1]
    return dist((hypot(north, east), down), (hypot(*model[:2]), model[2])) < PLAUSIBLE_DISTANCE


def face_north(core: Core, seen_ned: Vector, model: Triple | None, sigma: float) -> None:
    """Turns the estimate so that a field seen in it has the model's declination, or none without a model."""
    angle = wrap((atan2(model[1], model[0]) if model else 0.0) - atan2(seen_ned[1], seen_ned[0]))
    core.turn(angle, sigma)
    core.heading_known = True
    core.announce("heading", (angle,), f"the magnetometer gave {'true' if model else 'magnetic'} north")


class Magnetometer:
    def __init__(self, config: Config) -> None:
        self.trust = Trust(config.gate, "gauss", NOISE_RANGE, axes=3, most_alike=READINGS_ALIKE)
        self.date = config.date
        self.started = False
        self.suspect = False  # its calibration has been seen to be wrong
        self._field_walk = FIELD_WALK[config.platform]
        self._model: Triple | None = None
        self._model_position: Triple = (inf, inf, inf)
        self._last_t = 0.0

    def fuse(self, core: Core, sample: MagSample, heading_proven: bool) -> None:
        """`heading_proven` says that motion has shown the heading, so the magnetometer must not set it."""
        state = core.state
        if norm(sample.field) < WEAKEST_READING:
            self.trust.status.fault_probability = self.trust.chain.update(inf)
            self.trust.status.refuse("reads zero: is it unplugged?")
            return
        if core.chart and dist(core.chart.position, self._model_position) > MODEL_RADIUS_M:
            self._model, self._model_position = model_field(core, self.date), core.chart.position
            self.started = False
        if self.trust.failing_for(sample.t) > PATIENCE_S:
            self.started, self.suspect = False, True
        if not self.started:
            self._start(core, sample.field, heading_proven)
        elif core.navigating:
            travelled = norm(state.motion[1]) * (sample.t - self._last_t)
            core.loosen(Block.MAGNETIC_FIELD, self._field_walk**2 * travelled)
        self._last_t = sample.t
        self.trust.fuse(
            core, field_in_body(state, sample.field, state[Block.MAGNETIC_FIELD], SIGMA**2 * max(self.trust.noise))
        )
        if not core.heading_known:
            self._find_north(core)

    def _start(self, core: Core, reading: Triple, heading_proven: bool) -> None:
        state, model = core.state, self._model
        seen = state.body_to_ned.dot(reading - state[Block.HARD_IRON])
        calibrated = plausible(seen, model) and not self.suspect
        if calibrated and heading_proven and model:
            calibrated = norm(seen - model) < PLAUSIBLE_DISTANCE
        elif calibrated and not heading_proven:
            face_north(core, seen, model, UNKNOWN_HEADING_SIGMA)
        elif not heading_proven and not self.suspect:
            core.heading_known = False  # it came from this sensor, which the model now shows to be off
        if model and core.heading_known:
            core.restart(Block.MAGNETIC_FIELD, model, MODEL_SIGMA)
        elif calibrated:
            field = hypot(seen[0], seen[1]), 0.0, seen[2]
            core.restart(Block.MAGNETIC_FIELD, field, (UNKNOWN_SIGMA, 0.0, UNKNOWN_SIGMA))
        else:
            core.restart(Block.MAGNETIC_FIELD, seen, UNKNOWN_SIGMA)
        if not calibrated:
            hard_iron = reading - np.dot(state[Block.MAGNETIC_FIELD], state.body_to_ned)
            core.restart(Block.HARD_IRON, hard_iron, UNKNOWN_SIGMA)
        self.started = True
        self.trust.forgive()

    def _find_north(self, core: Core) -> None:
        """Turning separates the field from the hard iron, after which an uncalibrated sensor gives north too."""
        field = core.state[Block.MAGNETIC_FIELD].copy()
        horizontal = hypot(field[0], field[1])
        if (
            horizontal > WEAKEST_HORIZONTAL
            and core.sigma(Block.MAGNETIC_FIELD, slice(2)) < LEARNED_HEADING_SIGMA * horizontal
        ):
            face_north(core, field, self._model, LEARNED_HEADING_SIGMA)
        else:
            self.trust.status.reason = "is not calibrated; learning its hard iron, which needs turns"
