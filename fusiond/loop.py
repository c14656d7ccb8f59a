"""The filter loop. Samples in, messages out; no I/O and no clock, so live running and replay are this one path."""

import datetime
from collections.abc import Callable
from math import inf, isfinite
from typing import NamedTuple

from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter.earth import TangentPlane
from fusiond.filter.estimators import choice
from fusiond.filter.estimators.base import GAP_S, Estimator
from fusiond.filter.integrity.protection import Certainty, certainty
from fusiond.filter.kernel.core import FAILURES, Diverged, Notice
from fusiond.filter.kernel.phase import Phase
from fusiond.filter.kernel.predictor import Predictor
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.rotation import ZERO, inverse, norm, rotate
from fusiond.flags import Flags
from fusiond.intake import FASTEST_SPEED, Intake
from fusiond.messages import VERSION, Event, State, Valid
from fusiond.queue import FIX_TOLERANCE_S, TOLERANCE_S, EventQueue
from fusiond_drivers.samples import AidSample, GnssFix, HeadingSample, ImuSample, PoseSample, Sample, Triple

LONGEST_IMU_GAP_S = 4.0  # after a longer one the attitude is anyone's guess, and the filter starts again
BATCH_S = 0.087  # the filter takes IMU samples in runs this long, which spreads the cost of each visit
REFRESH_S = 0.085  # the predictor is corrected no oftener: the IMU drifts by millimetres in this time
EARLIEST_UTC = 1.2623e9  # 2010: an earlier date is a week rollover or a receiver's default clock
LARGEST_GYRO_BIAS = 1.0  # rad/s: no working gyro is this far off, so the filter has diverged
SILENT_STEP_M = 0.45  # the docs promise 0.5 m, as a subscriber sees it between two states
RELAPSE_S = 30.0  # a warm filter that diverges twice in this time is better off cold


class ForgetCalibration(NamedTuple):
    """The saved calibration has proved to be another IMU's."""

    t: float


class Hurry(NamedTuple):
    """The daemon has become short of processor, or has ceased to be."""

    t: float
    short: bool


class _Frame(NamedTuple):
    """What the predictor's motion means, as of its last correction."""

    phase: Phase
    parked: Triple
    plane: TangentPlane | None
    gravity: float


Item = Sample | ForgetCalibration | Hurry


class FilterLoop:
    def __init__(
        self,
        config: Config,
        publish: Callable[[State | Event], None],
        calibration: dict[str, list[float]] | None = None,
        create: Callable[[Config, dict[str, list[float]]], Estimator] = choice.create,
    ) -> None:
        self.config, self._publish, self._create = config, publish, create
        self.intake = Intake(config)
        self.queue = EventQueue(config.gnss.latency)
        self.mode, self.resets, self.restarts = "initialising", 0, 0
        self.now = -inf  # the newest IMU sample's time
        self.origin: TangentPlane | None = None
        self._calibration = calibration or {}
        self.calibration_refuted = False  # the filter kept diverging under the one that it was given
        self._diverged_at = -inf
        self._hurried = False
        self._flags = Flags()
        self._seq = 0
        self._utc_offset: float | None = None
        self._date = config.date
        self._start()

    def _start(self) -> None:
        self.estimator = self._create(self.config, self._calibration)
        self.estimator.date = self._date
        self._predictor = Predictor()
        self._certainty: Certainty | None = None
        self._revision = 0
        self._worked_at = self._taken_at = -inf
        self._frame = _Frame(Phase.ATTITUDE, ZERO, None, 0.0)

    @property
    def valid(self) -> Valid:
        return self._certainty.valid if self._certainty else Valid()

    @property
    def depth(self) -> int:
        return len(self.queue) + len(self._predictor)

    def push(self, sample: Item) -> None:
        if isinstance(sample, ImuSample):
            if imu := self.intake.imu(sample):
                self._on_imu(imu)
            else:
                self._on_bad_imu(sample)
        elif isinstance(sample, ForgetCalibration):
            self._calibration = {}
            self._restart("the saved calibration was another device's")
        elif isinstance(sample, Hurry):
            self._hurried = sample.short
        elif aid := self.intake.aid(sample):
            self._on_aid(aid)

    def _on_aid(self, sample: AidSample) -> None:
        t, tolerance = sample.t, TOLERANCE_S
        if isinstance(sample, HeadingSample):
            t -= self.estimator.gnss_latency()
        elif isinstance(sample, PoseSample):
            t -= self.estimator.pose_delay()
        elif isinstance(sample, GnssFix):
            t, tolerance = t - self.estimator.gnss_latency(), FIX_TOLERANCE_S
            if sample.utc is not None and sample.utc > EARLIEST_UTC:
                self._utc_offset = sample.utc - t
                self._date = self.estimator.date = datetime.date(1970, 1, 1) + datetime.timedelta(seconds=sample.utc)
        if reason := self.queue.push(t, sample, self.now, tolerance):
            self.intake.drop(sample, reason)

    def _on_bad_imu(self, sample: ImuSample) -> None:
        """A subscriber still gets its beat, with nothing in it that could be believed."""
        self._seq += 1
        self._publish(State(VERSION, self._seq, sample.t, mode="no_imu", resets=self.resets))

    def _on_imu(self, sample: ImuSample) -> None:
        dt = sample.t - self.now if self.now > -inf else 0.0
        self.now = sample.t
        if dt > LONGEST_IMU_GAP_S:
            self._calibration = self.estimator.calibration()
            self._restart(f"the IMU was silent for {dt:.1f} s")
            dt = 0.0
        motion = self._predictor.push(sample, dt)
        if dt > GAP_S:  # the aids that came during a gap know more than one sample stretched across it
            self._work(self.now)
            motion = self._predictor.motion()
        self._publish(self._state(motion))
        if self.now - self._worked_at >= BATCH_S or self.estimator.busy:
            self._work(self.now - self.queue.delay(self.now))

    def _state(self, motion: Motion | None) -> State:
        self._seq += 1
        t, sure, predictor = self.now, self._certainty, self._predictor
        utc = None if self._utc_offset is None else t + self._utc_offset
        if motion is None or sure is None:
            return State(VERSION, self._seq, t, utc, mode=self.mode, resets=self.resets)
        (attitude, velocity, position), (lat, lon, alt) = self._published(motion)
        gravity = self._frame.gravity
        (fx, fy, fz), (gx, gy, gz) = predictor.force, rotate(inverse(attitude), (0.0, 0.0, gravity))
        return State(
            VERSION, self._seq, t, utc, lat, lon, alt,
            position if sure.position else None, velocity if sure.velocity else None, attitude,
            predictor.rate, (fx + gx, fy + gy, fz + gz),
            sure.position, sure.velocity, sure.attitude, self.mode, sure.valid, self.resets, sure.protection,
            sure.heading_source,
        )  # fmt: skip

    def _published(self, motion: Motion) -> tuple[Motion, tuple[float | None, float | None, float | None]]:
        """The predictor's motion as subscribers get it, and its place on the globe."""
        (phase, parked, plane, _), (attitude, velocity, position) = self._frame, motion
        if phase is Phase.HEIGHT:
            position, velocity = (*parked[:2], position[2]), (0.0, 0.0, velocity[2])
        elif phase is Phase.ATTITUDE:
            position = parked
        if not (plane and self.origin):
            return (attitude, velocity, position), (None, None, None)
        place = plane.to_place(position)
        return (attitude, velocity, self.origin.to_position(*place)), place

    def _position(self) -> Triple | None:
        motion = self._predictor.motion()
        return self._published(motion)[0][2] if motion and self._certainty and self._certainty.position else None

    def _work(self, horizon: float) -> None:
        self._worked_at = self.now
        estimator, queue = self.estimator, self.queue
        try:
            while sample := self._predictor.release(horizon):
                while due := queue.pop(sample.t):
                    t, aid = due
                    estimator.advance(sample, t, early_tick=isinstance(aid, GnssFix))
                    if estimator.cores and t > estimator.core.state.t - FIX_TOLERANCE_S:
                        estimator.fuse(aid)
                    else:
                        self.intake.drop(aid, "came before the filter had started")
                estimator.advance(sample, sample.t)
            estimator.deliberate(self._hurried)
            if estimator.revision != self._revision and self.now - self._taken_at > REFRESH_S:
                self._take_estimate()
        except FAILURES as error:
            if self._calibration and self.now - self._diverged_at < RELAPSE_S:
                self._calibration, self.calibration_refuted = {}, True
            self._diverged_at = self.now
            self._restart(f"the filter diverged: {error}")

    def _take_estimate(self) -> None:
        estimator = self.estimator
        core = estimator.core
        model, motion = core.imu_model, core.state.motion
        variances = core.covariance.diagonal()
        if not (isfinite(variances.sum() + sum(motion[0]) + sum(motion[2])) and variances.min() > -1e-6):
            raise Diverged("its covariance is no longer valid")
        if not (norm(motion[1]) < 2 * FASTEST_SPEED and norm(model.gyro_bias) < LARGEST_GYRO_BIAS):
            raise Diverged("its state is impossible")
        self._revision, self._taken_at, before = estimator.revision, self.now, self._position()
        self._frame = _Frame(core.phase, core.parked_position, core.plane, core.gravity)
        if self.origin:
            core.origin = self.origin  # it outlives a restart
        self.origin = core.origin
        self._predictor.correct(motion, model, core.gravity)
        self._certainty = certainty(
            core, estimator.estimate(), estimator.rivals(), self.now - core.state.t, self.config.limits
        )
        self._certainty = self._certainty._replace(valid=self._flags.steadied(self._certainty.valid, self.now))
        self._set_mode(estimator.mode)
        if before and (after := self._position()) and all(each.quantity != "position" for each in core.resets):
            step = [new - old for new, old in zip(after, before, strict=True)]
            if norm(step) > SILENT_STEP_M:
                core.resets.append(Notice("position", step, "a measurement corrected the estimate"))
        while core.resets:
            self._announce(core.resets.pop(0))

    def _restart(self, reason: str) -> None:
        self.restarts += 1
        self._start()
        self._set_mode("initialising")
        self._announce(Notice("filter", [], reason))

    def _set_mode(self, mode: str) -> None:
        if mode != self.mode:
            self._publish(Event(VERSION, self.now, "mode", mode, previous=self.mode, resets=self.resets))
            self.mode = mode

    def _announce(self, reset: Notice) -> None:
        self.resets += 1
        event = Event(VERSION, self.now, "reset", self.mode, resets=self.resets)
        self._publish(replace(event, quantity=reset.quantity, step=reset.step or None, reason=reset.reason))
