"""The magnetometer in three axes, with its hard iron, gain and delay, and the local field, learned in use."""

import datetime
from math import atan2, dist, hypot, inf

import numpy as np

from fusiond.config import Config
from fusiond.filter import earth
from fusiond.filter.alignment.heading import Offer, Withdraw, wanted
from fusiond.filter.integrity.fault_modes import FaultMode
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor, Update
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Prior, State
from fusiond.filter.kernel.steps import Inflate, Reset, Steps
from fusiond.filter.kernel.update import Observation
from fusiond.filter.models.model import THINNED_S, Model, Scene
from fusiond.filter.platforms import TUNINGS, Tuning
from fusiond.filter.rotation import IDENTITY, Array, Vector, cross, norm, skew, wrap
from fusiond_drivers.samples import MagSample, Triple

EARTH_FIELD_RANGE = (0.2, 0.7)  # gauss, anywhere on the surface
PLAUSIBLE_DISTANCE = 0.08  # gauss from the model's strength and dip, within which a sensor is taken as calibrated
WEAKEST_HORIZONTAL = 0.03  # gauss: near the magnetic poles there is no heading to find
SIGMA = 0.016  # gauss: soft iron and stray fields
LOOSE_FIT = 1.3  # of the learned noise's variance: beyond it, something is not modelled
GAIN_SIGMA = 0.1  # real ones read up to a fifth weak
MODEL_SIGMA = 0.01  # gauss: the crust and buildings, which the World Magnetic Model leaves out
UNKNOWN_SIGMA = 0.5  # gauss: a field or a hard iron of which nothing is known
LEARNED_HEADING_SIGMA = 0.1  # rad: a learned field's direction gives the heading once it is known this well
LONGEST_PASSING_S = 20.0  # a magnet has passed by then; a longer disagreement is a new hard iron or a new place
MODEL_RADIUS_M = 50_000.0  # the model's field changes by about MODEL_SIGMA / 5 over this distance


def field_in_body(state: State, reading: Vector, field_ned: Vector, variance: float, load: float = 0.0) -> Observation:
    """`load` is that of the motors, 1 in a hover."""
    (xx, yy, xy, xz, yz), gain = state[Block.SOFT_IRON].tolist(), 1 + state.scalar(Block.MAG_GAIN)
    ned_to_reading = np.array(((gain + xx, xy, xz), (xy, gain + yy, yz), (xz, yz, gain - xx - yy))).dot(
        state.body_to_ned.T
    )
    x, y, z = np.dot(field_ned, state.body_to_ned).tolist()
    field = ned_to_reading.dot(field_ned)
    sweep = np.array(cross(state.rate, field))
    iron = state[Block.HARD_IRON] + load * state[Block.MOTOR_FIELD]
    return Observation(
        residual=reading - (field + sweep * state.scalar(Block.MAG_LATENCY) + iron),
        jacobian={
            Block.ATTITUDE: ned_to_reading.dot(skew(field_ned)),
            Block.MAGNETIC_FIELD: ned_to_reading,
            Block.HARD_IRON: IDENTITY,
            Block.SOFT_IRON: np.array(((x, 0, y, z, 0), (0, y, x, 0, z), (-z, -z, 0, x, y))),
            Block.MOTOR_FIELD: IDENTITY * load,
            Block.MAG_GAIN: (x, y, z),
            Block.MAG_LATENCY: sweep,
        },
        variance=variance,
    )


def model_field(core: View, date: datetime.date | None) -> Triple | None:
    return earth.magnetic_field(core.plane.lat, core.plane.lon, date) if core.plane else None


def plausible(seen_ned: Array, model: Triple | None) -> bool:
    """Whether strength and dip, which need no heading, are the Earth's."""
    north, east, down = seen_ned.tolist()
    if hypot(north, east) < WEAKEST_HORIZONTAL:
        return False
    if model is None:
        return EARTH_FIELD_RANGE[0] < hypot(north, east, down) < EARTH_FIELD_RANGE[1]
    return dist((hypot(north, east), down), (hypot(*model[:2]), model[2])) < PLAUSIBLE_DISTANCE


def face_north(seen_ned: Vector, model: Triple | None, sigma: float) -> Offer:
    """Turns the estimate so that a field seen in it has the model's declination, or none without a model."""
    angle = wrap((atan2(model[1], model[0]) if model else 0.0) - atan2(seen_ned[1], seen_ned[0]))
    return Offer(North.COMPASS, angle, sigma, f"the magnetometer gave {'true' if model else 'magnetic'} north")


def _projection(core: View, iron: bool, heading: bool) -> Array:
    """Until it has been seen to fit closely, errors that no state models would become tilt and accelerometer bias."""
    slices, down = core.layout.slices, core.state.body_to_ned[2]
    kept = np.zeros(core.layout.size)
    kept[slices[Block.HARD_IRON].start : slices[Block.MAG_GAIN].start] = iron
    kept[slices[Block.MAG_GAIN].start : slices[Block.MAG_LATENCY].stop] = 1.0
    kept[[slices[block].stop - 1 for block in (Block.ATTITUDE, *core.state.maps_to_ned)]] = heading
    projection = np.diag(kept)
    projection[slices[Block.GYRO_BIAS], slices[Block.GYRO_BIAS]] = heading * np.outer(down, down)
    return projection


class Magnetometer(Model):
    name = "mag"
    PERIOD_S = THINNED_S

    @classmethod
    def priors(cls, tuning: Tuning) -> dict[Block, Prior]:
        return {
            Block.HARD_IRON: Prior(
                tuning.hard_iron_sigma, walk=tuning.hard_iron_sigma / 100
            ),  # gauss; warmth renews it in hours
            Block.SOFT_IRON: Prior(tuning.soft_iron_sigma),
            Block.MAG_GAIN: Prior(GAIN_SIGMA),
            Block.MAGNETIC_FIELD: Prior(0.0, walk=1e-5),  # gauss
            Block.MAG_LATENCY: Prior(0.02),  # s: a magnetometer is filtered harder than a gyro
        }

    def __init__(self, config: Config) -> None:
        self._monitor = InnovationMonitor(
            (FaultMode.COMPASS,), config.gate, "gauss", axes=3, smooth=True, evidence_within=1.0
        )
        self.monitors = {"mag": self._monitor}
        self._started = False
        self._suspect = False  # its calibration has been seen to be wrong
        self._field_walk = TUNINGS[config.platform].field_walk
        self._model: Triple | None = None
        self._model_position: Triple = (inf, inf, inf)
        self._ironed = False  # whether its hard iron is being learned
        self._probation_until = -inf  # one that starts far off corrects only itself, until then and until it fits
        self._last_t = 0.0
        self._other_north = 0.0  # rad: where else a plausible field has put north, with no turn between

    def let_go(self) -> None:
        self._started = False
        self._monitor.readmit()

    def observe(self, scene: Scene, sample: MagSample) -> Steps:
        core, state, monitor = scene.core, scene.core.state, self._monitor
        if norm(sample.field) < WEAKEST_HORIZONTAL:
            monitor.status.fault_probability = monitor.chain.update(inf)
            monitor.status.refuse("reads zero: is it unplugged?")
            return
        if core.plane and dist(core.plane.position, self._model_position) > MODEL_RADIUS_M:
            self._model, self._model_position = model_field(core, scene.date), core.plane.position
            self._started = False
        if monitor.failing_for(sample.t) > LONGEST_PASSING_S:
            self._started, self._suspect = False, True
        if not self._started and core.north is North.ALIGNING:
            monitor.status.refuse("waiting for motion to show the heading", "waiting")
            return
        if not self._started:
            yield from self._start(core, sample.field)
        elif core.navigating:
            travelled = norm(state.motion[1]) * (sample.t - self._last_t)
            yield Inflate(Block.MAGNETIC_FIELD, self._field_walk**2 * travelled)
        elif not scene.resting:  # at about a metre a second; and with no other north, the field's own is north
            yield Inflate(Block.MAGNETIC_FIELD, self._field_walk**2 * (sample.t - self._last_t) * np.array((1, 0, 1)))
        self._last_t = sample.t
        observation = field_in_body(
            state, sample.field, state[Block.MAGNETIC_FIELD], SIGMA**2 * max(monitor.noise), scene.load
        )
        yield Update(monitor, observation, only=self._allowed(scene))
        if not monitor.accepted and core.north is North.COMPASS:
            seen = state.body_to_ned.dot(sample.field - state[Block.HARD_IRON]) / (1 + state.scalar(Block.MAG_GAIN))
            self._other_north = face_north(seen, self._model, 0.0).angle * plausible(seen, self._model)
        elif not self._suspect:
            self._other_north = 0.0
        if not core.heading_known:
            yield from self._find_north(core)

    def other_heading(self, core: View) -> float:
        return self._other_north * (core.north is not North.ALIGNED)

    def _allowed(self, scene: Scene) -> Array | None:
        """What it may correct. None is everything."""
        core, fits = scene.core, max(self._monitor.noise) < LOOSE_FIT
        checked = core.north in (North.ALIGNED, North.ANTENNAS)
        if fits and core.state.t > self._probation_until:
            self._probation_until = -inf
        probation = checked and self._probation_until > -inf
        if checked and fits and not probation:
            return None
        # With no other heading, a field that varies from place to place would pass for a little iron, and turn north.
        self._ironed |= checked or not fits
        return _projection(core, iron=self._ironed and not scene.resting, heading=not probation)

    def _start(self, core: View, reading: Triple) -> Steps:
        state, model = core.state, self._model
        seen = state.body_to_ned.dot(reading - state[Block.HARD_IRON])
        gain = self._likely_gain(core, seen)
        seen /= gain
        calibrated = plausible(seen, model) and not self._suspect
        if calibrated and wanted(core.north, North.COMPASS):
            yield face_north(seen, model, 1.0)._replace(velocity_known=core.plane is not None)
            seen = state.body_to_ned.dot(reading - state[Block.HARD_IRON]) / gain
        elif not self._suspect:
            yield Withdraw(North.COMPASS)  # the model now shows this sensor to be off
        if model and core.heading_known:
            yield Reset(Block.MAGNETIC_FIELD, model, MODEL_SIGMA)
        elif calibrated:
            yield Reset(
                Block.MAGNETIC_FIELD, (hypot(seen[0], seen[1]), 0.0, seen[2]), (UNKNOWN_SIGMA, 0.0, UNKNOWN_SIGMA)
            )
        else:
            yield Reset(Block.MAGNETIC_FIELD, seen, UNKNOWN_SIGMA)
        yield Reset(Block.MAG_GAIN, gain - 1, GAIN_SIGMA if model else 0.0)
        if calibrated:  # what strength and dip show of a hard iron, the heading may hide as well
            yield Inflate(
                Block.HARD_IRON,
                (norm(seen - state[Block.MAGNETIC_FIELD]) ** 2 + (norm(seen) * (gain - 1) / 2) ** 2) / 2,
            )
        else:
            yield Reset(
                Block.HARD_IRON, reading - gain * np.dot(state[Block.MAGNETIC_FIELD], state.body_to_ned), UNKNOWN_SIGMA
            )
        self._started, self._ironed = True, not calibrated
        far_off = core.sigma(Block.HARD_IRON) > 2 * PLAUSIBLE_DISTANCE
        self._probation_until = state.t + LONGEST_PASSING_S if far_off else -inf
        self._monitor.readmit()

    def _likely_gain(self, core: View, seen: Array) -> float:
        """A reading far from the model's strength has a hard iron in it, and says nothing of the gain."""
        gain = norm(seen) / norm(self._model) if self._model else 1.0
        return gain if abs(gain - 1) < 2.5 * GAIN_SIGMA and not self._suspect else 1.0

    def _find_north(self, core: View) -> Steps:
        """Turning separates the field from the hard iron, after which an uncalibrated sensor gives north too."""
        field = core.state[Block.MAGNETIC_FIELD].copy()
        horizontal = hypot(field[0], field[1])
        if (
            horizontal > WEAKEST_HORIZONTAL
            and core.sigma(Block.MAGNETIC_FIELD, slice(2)) < LEARNED_HEADING_SIGMA * horizontal
        ):
            yield face_north(field, self._model, LEARNED_HEADING_SIGMA)._replace(velocity_known=core.plane is not None)
        else:
            self._monitor.status.reason = "is not calibrated; learning its hard iron, which needs turns"
            self._monitor.status.code = "waiting"
