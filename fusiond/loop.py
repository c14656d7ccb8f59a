"""The filter loop. Samples in, messages out; no I/O and no clock, so live running and replay are this one path."""

import datetime
from collections.abc import Callable
from math import inf, isfinite
from typing import Literal, NamedTuple

from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter.earth import TangentPlane
from fusiond.filter.estimators import choice
from fusiond.filter.estimators.base import GAP_S, Estimator
from fusiond.filter.integrity.protection import certainty
from fusiond.filter.kernel.core import FAILURES, Diverged, Notice
from fusiond.filter.kernel.predictor import Predictor
from fusiond.filter.rotation import norm
from fusiond.flags import Flags
from fusiond.intake import FASTEST_SPEED, Intake
from fusiond.messages import VERSION, Event, Origin, State, Valid
from fusiond.output import Frame, Output
from fusiond.queue import FIX_TOLERANCE_S, TOLERANCE_S, EventQueue
from fusiond_drivers.samples import (
    AidSample,
    GnssFix,
    HeadingSample,
    ImuSample,
    MagSample,
    PoseSample,
    PositionSample,
    RangeSample,
    Sample,
    SourceSample,
    Triple,
)

LONGEST_IMU_GAP_S = 4.0  # after a longer one the attitude is anyone's guess, and the filter starts again
BATCH_S = 0.087  # the filter takes IMU samples in runs this long, which spreads the cost of each visit
REFRESH_S = 0.085  # the predictor is corrected no oftener: the IMU drifts by millimetres in this time
EARLIEST_UTC = 1.2623e9  # 2010: an earlier date is a week rollover or a receiver's default clock
UTC_STEP_S = 0.6  # more than any jitter, and less than a leap second
UTC_SMOOTHING = 0.03  # a fix: under the 5 ms between the samples of a fast IMU, for 0.1 s of jitter
LARGEST_GYRO_BIAS = 1.0  # rad/s: no working gyro is this far off, so the filter has diverged
SILENT_STEP_M = 0.45  # the docs promise 0.5 m, as a subscriber sees it between two states
CORRECTED = "a measurement corrected the estimate"
RELAPSE_S = 30.0  # a warm filter that diverges twice in this time is better off cold


class ForgetCalibration(NamedTuple):
    """The saved calibration has proved to be another IMU's."""

    t: float


class Hurry(NamedTuple):
    """The daemon has become short of processor, or has ceased to be."""

    t: float
    short: bool


Create = Callable[[Config, dict[str, list[float]]], Estimator]
Item = Sample | ForgetCalibration | Hurry


class FilterLoop:
    def __init__(
        self,
        config: Config,
        publish: Callable[[State | Event], None],
        calibration: dict[str, list[float]] | None = None,
        create: Create = choice.create,
    ) -> None:
        self.config, self._publish, self._create = config, publish, create
        self.intake = Intake(config)
        self.queue = EventQueue(config.gnss.latency)
        self.mode, self.resets, self.restarts = "initialising", 0, 0
        self.now = -inf  # the newest IMU sample's time
        self._output = Output(config)
        self._on_site = False  # with no origin, whether a source has made the site frame the output frame
        self._calibration = calibration or {}
        self.calibration_refuted = False  # the filter kept diverging under the one that it was given
        self._diverged_at = -inf
        self._hurried = False
        self._flags = Flags()
        self.utc_offset: float | None = None  # from a sample's time, if that is known before any fix
        self._arrival_offset: float | None = None  # from a fix's arrival to its UTC
        self._date = config.date
        self._start()

    def _start(self) -> None:
        self.estimator = self._create(self.config, self._calibration)
        self.estimator.date = self._date
        self._predictor = Predictor()
        self._revision = 0
        self._worked_at = self._taken_at = -inf
        self._output.sure = None

    @property
    def valid(self) -> Valid:
        return self._output.sure.valid if self._output.sure else Valid()

    @property
    def origin_plane(self) -> TangentPlane | None:
        return self._output.origin

    @property
    def origin(self) -> Origin | None:
        plane = self._output.origin
        source: Literal["configuration", "first fix"] = "configuration" if self.config.origin else "first fix"
        return Origin(plane.lat, plane.lon, plane.alt, source=source) if plane else None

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

    def finish(self) -> None:
        """No more will come, so the filter need not wait for late aids."""
        self._work(self.now)

    def _on_aid(self, sample: AidSample) -> None:
        t, tolerance = sample.t, TOLERANCE_S
        if isinstance(sample, PositionSample | RangeSample) and not (self.config.origin or self._on_site):
            self._move_to_site(sample.source)
        if self._on_site and isinstance(sample, GnssFix | HeadingSample | MagSample):
            self.intake.drop(sample, "the site frame's north is not known to be true; set origin")
            return
        if isinstance(sample, SourceSample):
            t, tolerance = t - self.estimator.delay(sample.source), FIX_TOLERANCE_S
        elif isinstance(sample, HeadingSample):
            t -= self.estimator.gnss_latency()
        elif isinstance(sample, PoseSample):
            t -= self.estimator.delay(sample.source)
        elif isinstance(sample, GnssFix):
            t, tolerance = t - self.estimator.gnss_latency(), FIX_TOLERANCE_S
            if sample.utc is not None and sample.utc > EARLIEST_UTC:
                self._follow_utc(sample.utc - sample.t)
                self._date = self.estimator.date = datetime.date(1970, 1, 1) + datetime.timedelta(seconds=sample.utc)
        if reason := self.queue.push(t, sample, self.now, tolerance):
            self.intake.drop(sample, reason)

    def _follow_utc(self, offset: float) -> None:
        """A logger's stamps jitter, and UTC must not."""
        known = (
            offset
            if self._arrival_offset is None or abs(offset - self._arrival_offset) > UTC_STEP_S
            else self._arrival_offset
        )
        self._arrival_offset = known + UTC_SMOOTHING * (offset - known)
        self.utc_offset = self._arrival_offset + self.estimator.gnss_latency()

    def _move_to_site(self, name: str) -> None:
        """Nothing ties the site to the globe, so what is known of the globe must go."""
        self._on_site, self._output.origin, self.queue = True, None, EventQueue(self.config.gnss.latency)
        if any(core.placed or core.heading_known for core in self.estimator.cores):
            self._restart(f"{name} measures in the site frame, and no origin ties that to the globe")

    def _on_bad_imu(self, sample: ImuSample) -> None:
        """A subscriber still gets its beat, with nothing in it that could be believed."""
        self._publish(self._output.blank(sample.t, None, "no_imu", self.resets))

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
        utc, predictor = None if self.utc_offset is None else self.now + self.utc_offset, self._predictor
        self._publish(
            self._output.state(self.now, dt, utc, self.mode, self.resets, motion, predictor.rate, predictor.force)
        )
        if self.now - self._worked_at >= BATCH_S or self.estimator.busy:
            self._work(self.now - self.queue.delay(self.now))

    def _position(self) -> Triple | None:
        motion = self._predictor.motion()
        output = self._output
        return output.placed(motion)[0][2] if motion and output.sure and output.sure.position else None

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
        output = self._output
        output.frame = Frame(core.phase, core.parked_position, core.plane, core.gravity)
        first_fix = core.origin and not output.origin
        core.origin = output.origin = output.origin or core.origin  # it outlives a restart
        self._predictor.correct(motion, model, core.gravity)
        sure = certainty(core, estimator.estimate(), estimator.rivals(), self.now - core.state.t, self.config)
        output.sure = sure._replace(valid=self._flags.steadied(sure.valid, self.now))
        self._set_mode(estimator.mode, self.origin if first_fix else None)
        if before and (after := self._position()) and all(each.quantity != "position" for each in core.resets):
            step = [new - old for new, old in zip(after, before, strict=True)]
            if norm(step) > SILENT_STEP_M:
                core.resets.append(Notice("position", step, CORRECTED))
        while core.resets:
            self._announce(core.resets.pop(0))

    def _restart(self, reason: str) -> None:
        self.restarts += 1
        self._start()
        self._flags.steadied(self.valid, self.now)
        self._set_mode("initialising")
        self._announce(Notice("filter", [], reason))

    def _set_mode(self, mode: str, origin: Origin | None = None) -> None:
        """A new origin comes with the mode that its fix brings."""
        if mode != self.mode or origin:
            reason = (
                f"the origin is where it started: {origin.lat:.7f}, {origin.lon:.7f}, {origin.alt:.2f}"
                if origin
                else None
            )
            self._publish(
                Event(VERSION, self.now, "mode", mode, self.mode, reason=reason, resets=self.resets, origin=origin)
            )
            self.mode = mode

    def _announce(self, reset: Notice) -> None:
        self.resets += 1
        event = Event(VERSION, self.now, "reset", self.mode, resets=self.resets)
        self._publish(replace(event, quantity=reset.quantity, step=reset.step or None, reason=reset.reason))
