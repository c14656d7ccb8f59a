"""The filter loop. Samples in, messages out; no I/O and no clock, so live running and replay are this one path."""

import datetime
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from math import inf, isfinite
from pathlib import PurePath
from statistics import median
from typing import Literal, NamedTuple

from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter.earth import TangentPlane
from fusiond.filter.estimators import choice
from fusiond.filter.estimators.base import GAP_S, ROUNDING, Estimator
from fusiond.filter.estimators.certainty import certainty
from fusiond.filter.estimators.robust import SILENT_STEP_M
from fusiond.filter.kernel.estimate import FAILURES, Diverged, Notice
from fusiond.filter.kernel.predictor import Predictor
from fusiond.filter.rotation import ZERO, norm
from fusiond.flags import Flags
from fusiond.intake import FASTEST_SPEED, Intake
from fusiond.messages import VERSION, Datum, Event, Origin, ResetCause, State, Valid
from fusiond.output import Output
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
CORRECTED = "a measurement corrected the estimate"
TOO_EARLY = "came before the filter had started"
SLOWEST_IMU_HZ = 15  # under it, a turn or a bump falls between the samples, and no sigma covers that
SLOW_IMU_HZ = 25  # under it, the estimate is clearly worse
STEPS_KEPT = 15  # for the IMU's rate, which is their median, so that a few gaps do not count
RELAPSE_S = 30.0  # a warm filter that diverges twice in this time is better off cold


class ForgetCalibration(NamedTuple):
    """The saved calibration has proved to be another IMU's."""

    t: float


class Suspended(NamedTuple):
    """Time has passed that the host's monotonic clock did not count, and the vehicle may have been moved."""

    t: float
    seconds: float


class ImuClock(NamedTuple):
    """The IMU's clock has ceased to keep real time, or does so again."""

    t: float
    wrong_rate: float | None


Create = Callable[[Config, dict[str, list[float]]], Estimator]
Item = Sample | ForgetCalibration | Suspended | ImuClock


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
        self.queue = EventQueue(config.gnss.latency, self.intake.drop)
        self.mode, self.resets, self.restarts = "initialising", 0, 0
        self.now = -inf  # the newest IMU sample's time
        self._output = Output(config)
        self._on_site = False  # with no origin, whether a source has made the site frame the output frame
        self._calibration = calibration or {}
        self.calibration_refuted = False  # the filter kept diverging under the one that it was given
        self._diverged_at = -inf
        self._defect: str | None = None  # the last error of the program's own that stopped the filter
        self._steps: deque[float] = deque(maxlen=STEPS_KEPT)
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
        self._output.restart()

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
        datum: Datum = "ellipsoid" if self.intake.above_ellipsoid else "mean sea level"
        return Origin(plane.lat, plane.lon, plane.alt, datum, source) if plane else None

    @property
    def geoid_separation(self) -> float | None:
        return self._output.separation

    def imu_slower_than(self, hertz: float) -> bool:
        return bool(self._steps) and median(self._steps) * (hertz - 0.5) > 1  # to the nearest hertz

    def warnings(self) -> Iterator[str]:
        if (rate := self.intake.wrong_clock_rate) is not None:
            yield f"the IMU's clock runs at {rate:.2f} times real time, so its samples are dropped; send them as they are measured"
        elif self.imu_slower_than(SLOW_IMU_HZ):
            cost = "nothing is valid" if self.imu_slower_than(SLOWEST_IMU_HZ) else "the estimate suffers"
            yield f"the IMU comes at only {1 / median(self._steps):.0f} Hz, so {cost}; send {SLOW_IMU_HZ} Hz or more"
        if self._output.zero_elsewhere and self.restarts and self.estimator.running and not self.estimator.stack.placed:
            yield "the position was lost when the filter started again, and needs a fix or a site source; the odometry goes on"
        if self._defect:
            yield self._defect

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
            self._restart("calibration", "the saved calibration was another device's")
        elif isinstance(sample, Suspended):
            self._start_warm("suspend", f"{sample.seconds:.0f} s passed unseen, as in a suspend of the computer")
        elif isinstance(sample, ImuClock):
            self.intake.wrong_clock_rate = sample.wrong_rate
        elif aid := self.intake.aid(sample):
            self._on_aid(aid)

    def finish(self) -> None:
        """No more will come, so the filter need not wait for late aids."""
        self._work(self.now, last=True)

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
            if sample.alt is not None and sample.ellipsoid_height is not None:
                self._output.separation = sample.ellipsoid_height - sample.alt
            if sample.utc is not None and sample.utc > EARLIEST_UTC:
                self._follow_utc(sample.utc - sample.t)
                self._date = self.estimator.date = datetime.date(1970, 1, 1) + datetime.timedelta(seconds=sample.utc)
        self.queue.push(t, sample, self.now, tolerance)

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
        self._on_site, self._output.origin = True, None
        self.queue = EventQueue(self.config.gnss.latency, self.intake.drop)
        if self.estimator.running and (self.estimator.stack.placed or self.estimator.stack.oriented):
            self._restart("site_frame", f"{name} measures in the site frame, and no origin ties that to the globe")

    def _on_bad_imu(self, sample: ImuSample) -> None:
        """A subscriber still gets its beat, with nothing in it that could be believed."""
        self._publish(self._output.blank(sample.t, None, "no_imu", self.resets))

    def _on_imu(self, sample: ImuSample) -> None:
        dt = sample.t - self.now if self.now > -inf else 0.0
        self.now = sample.t
        if dt:
            self._steps.append(dt)
        self.queue.drop_future(self.now)
        if dt > LONGEST_IMU_GAP_S:
            self._start_warm("imu_gap", f"the IMU was silent for {dt:.1f} s")
            dt = 0.0
        motion = self._predictor.push(sample, dt)
        if dt > GAP_S:  # the aids that came during a gap know more than one sample stretched across it
            self._work(self.now)
            motion = self._predictor.motion()
        utc, predictor = None if self.utc_offset is None else self.now + self.utc_offset, self._predictor
        self._publish(
            self._output.state(self.now, dt, utc, self.mode, self.resets, motion, predictor.rate, predictor.force)
        )
        if self.now - self._worked_at >= BATCH_S:
            self._work(self.now - self.queue.delay(self.now))

    def _position(self) -> Triple | None:
        motion = self._predictor.motion()
        output = self._output
        return output.placed(motion)[0][2] if motion and output.sure and output.sure.position else None

    def _work(self, horizon: float, last: bool = False) -> None:
        self._worked_at = self.now
        estimator, queue = self.estimator, self.queue
        try:
            while sample := self._predictor.release(horizon):
                while due := queue.pop(sample.t):
                    t, aid = due
                    estimator.advance(sample, t, early_tick=isinstance(aid, GnssFix))
                    if estimator.running and t > estimator.t - FIX_TOLERANCE_S:
                        estimator.fuse(aid)
                    else:
                        self.intake.drop(aid, TOO_EARLY)
                estimator.advance(sample, sample.t)
            if last:
                estimator.close_tick()
            estimator.settle()
            if estimator.revision != self._revision and self.now - self._taken_at > REFRESH_S:
                self._take_estimate()
        except FAILURES as error:
            self._recover(error)

    def _recover(self, error: Exception) -> None:
        """A sensor's values can bring a defect out, so it must not end the daemon. Nor does it count against the calibration."""
        if not self.estimator.diverged(error):
            where = traceback.extract_tb(error.__traceback__)[-1]
            self._defect = (
                f"a defect in fusiond stopped the filter; please report it: {type(error).__name__} at "
                f"{PurePath(where.filename).name}:{where.lineno}: {error}"
            )
            self._restart("defect", self._defect)
            return
        if self._calibration and self.now - self._diverged_at < RELAPSE_S:
            self._calibration, self.calibration_refuted = {}, True
        self._diverged_at = self.now
        self._restart("divergence", f"the filter diverged: {error}")

    def _take_estimate(self) -> None:
        estimator = self.estimator
        estimate = estimator.estimate()
        model, motion, frame, variances = (
            estimate.imu_model,
            estimate.motion,
            estimate.frame,
            estimate.covariance.diagonal(),
        )
        if not (isfinite(variances.sum() + sum(motion[0]) + sum(motion[2])) and variances.min() > -ROUNDING):
            raise Diverged("its covariance is no longer valid")
        if not (norm(motion[1]) < 2 * FASTEST_SPEED and norm(model.gyro_bias) < LARGEST_GYRO_BIAS):
            raise Diverged("its state is impossible")
        self._revision, self._taken_at, before = estimator.revision, self.now, self._position()
        output = self._output
        output.frame, first_fix = frame, frame.plane and not output.origin
        output.origin = output.origin or (frame.plane and frame.plane.moved_to(ZERO))  # it outlives a restart
        self._predictor.correct(motion, model, frame.gravity)
        sure = certainty(estimate, estimator.alternatives(), self.now - estimate.t, self.config, output.zero_elsewhere)
        valid = Valid() if self.imu_slower_than(SLOWEST_IMU_HZ) else sure.valid
        output.sure = sure._replace(valid=self._flags.steadied(valid, self.now))
        self._set_mode(estimator.mode, self.origin if first_fix else None)
        announced = any(each.quantity == "position" for each in estimator.notices)
        while estimator.notices:
            self._announce(estimator.notices.pop(0))
        if before and (after := self._position()) and not announced:
            step = [new - old for new, old in zip(after, before, strict=True)]
            if norm(step) > SILENT_STEP_M:
                self._announce(Notice("position", step, CORRECTED), "correction")

    def _start_warm(self, cause: ResetCause, reason: str) -> None:
        self._calibration = self.estimator.calibration()
        self._restart(cause, reason)

    def _restart(self, cause: ResetCause, reason: str) -> None:
        self.restarts += 1
        self._start()
        self._flags.steadied(self.valid, self.now)
        self._set_mode("initialising")
        self._announce(Notice("filter", [], reason), cause)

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

    def _announce(self, reset: Notice, cause: ResetCause | None = None) -> None:
        self.resets += 1
        event = Event(VERSION, self.now, "reset", self.mode, resets=self.resets, cause=cause)
        self._publish(replace(event, quantity=reset.quantity, step=reset.step or None, reason=reset.reason))
