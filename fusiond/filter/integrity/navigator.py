"""One hypothesis: a filter with every model, what it assumes, and what those assumptions have cost it."""

import datetime
import pickle
from collections.abc import Iterator
from functools import cache
from math import acos, exp, inf, pi
from typing import TypeVar

import numpy as np

from fusiond.config import Config, Kind, Platform
from fusiond.filter.alignment.course import Course
from fusiond.filter.alignment.hand_eye import Alignment
from fusiond.filter.alignment.heading import Offer
from fusiond.filter.integrity.fault_modes import OF_PLACES, RIVALS, Fault, FaultMode
from fusiond.filter.integrity.inflation import LARGEST_TILT
from fusiond.filter.integrity.innovation_monitor import InnovationMonitor
from fusiond.filter.integrity.ledger import FAULT_COST, FAULT_UPKEEP, UNALIGNED_COST, WIDENING_COSTS, Ledger
from fusiond.filter.integrity.protection import CLEAR, Estimate, Rival
from fusiond.filter.integrity.sub_solution import SLOW_FAULT_COST
from fusiond.filter.kernel.core import SAME_STEP_S, Core, Diverged
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Layout, Prior
from fusiond.filter.kernel.steps import Inflate, Reset
from fusiond.filter.kernel.vibration import ACCEL, GYRO, Shake
from fusiond.filter.models import gravity
from fusiond.filter.models.camera.vision import Vision
from fusiond.filter.models.catalogue import MODELS, SOURCES, priors_of
from fusiond.filter.models.gnss.receiver import Receiver
from fusiond.filter.models.gravity import LOST_ACCELERATION, START_VELOCITY_SIGMA
from fusiond.filter.models.model import Model, Scene
from fusiond.filter.models.placing import detach_velocity
from fusiond.filter.platforms import TUNINGS
from fusiond.filter.rotation import Array, norm, wrap
from fusiond_drivers.samples import AidSample, Quaternion, Triple

A = TypeVar("A", bound=Model)

FIRST_TILT_SIGMA = 0.15  # rad: levelled while accelerating at 1.5 m/s^2
GYRO_BIAS_SIGMA = 0.05  # rad/s: 5 deg/s lies within two sigmas
ACCEL_BIAS_SIGMA = 0.2  # m/s^2: 5 % of gravity lies within two and a half sigmas
SCALE_WALK = 3e-6  # per root second: warming up
GIVE_UP_TILT_SIGMA = 0.06  # rad: by then gravity is the better guide, and dead reckoning is worthless
GIVE_UP_UNAIDED_S = 10.0  # until then, a wide tilt sigma is only that of a fresh start
STEADY_FORCE_SHARE = 0.15  # of gravity
TOPPLED_S = 2.0  # no dive at just 1 g lasts this long
UNALIGNED_NOISE_S = 1.0  # with no heading, horizontal acceleration is noise that lasts about this long
WIDEST_TURN = pi / 6  # rad: a filter converges from a heading that is this far off

AIDING = (FaultMode.GNSS, FaultMode.BEACON, FaultMode.VISION, FaultMode.WHEEL)  # what observes the velocity
# Excluding these leaves axes of the velocity unchecked. That costs more once their sigma is beyond so many m/s.
UNCHECKED = {FaultMode.GNSS: (slice(2), 0.15), **dict.fromkeys((FaultMode.HEIGHT, FaultMode.BARO), (slice(2, 3), 0.4))}
RUNAWAY_UPKEEP = 5.0  # times the usual: fixes seldom keep travelling a false way, while a wrong heading does just that
LONGEST_COAST_S = 5.0  # fixes that run away for longer call even a well-aligned heading into question


@cache
def layout_for(platform: Platform, sources: tuple[tuple[str, Kind], ...] = (), with_past: bool = False) -> Layout:
    tuning = TUNINGS[platform]
    return Layout({
        Block.POSITION: Prior(0.0),
        Block.VELOCITY: Prior(tuning.velocity_spread),
        Block.ATTITUDE: Prior((FIRST_TILT_SIGMA, FIRST_TILT_SIGMA, 0.0)),
        Block.GYRO_BIAS: Prior(GYRO_BIAS_SIGMA, tuning.gyro_bias_walk),
        Block.ACCEL_BIAS: Prior(ACCEL_BIAS_SIGMA, tuning.accel_bias_walk),
        Block.GYRO_SCALE: Prior(tuning.gyro_scale_sigma, SCALE_WALK),
        **({Block.GYRO_SKEW: Prior(tuning.gyro_skew_sigma)} if tuning.gyro_skew_sigma else {}),
        Block.ACCEL_SCALE: Prior(tuning.accel_scale_sigma, SCALE_WALK),
        **{block: prior for kind in MODELS if platform in kind.PLATFORMS for block, prior in kind.priors(tuning).items()},
        **{key: prior for name, kind in sources for key, prior in priors_of(name, kind).items()},
    }, with_past)  # fmt: skip


class Navigator:
    def __init__(self, config: Config, t: float, attitude: Quaternion, force: float, with_past: bool = False) -> None:
        """`force` is what the accelerometer felt while it gave the attitude. Beyond 1 g, it was not level."""
        self.core = Core(
            layout_for(config.platform, tuple(config.kinds().items()), with_past), t, attitude, rotating_earth=True
        )
        leaning = acos(min(self.core.gravity / force, force / self.core.gravity))
        Inflate(Block.ATTITUDE, (leaning**2 / 2, leaning**2 / 2, 0.0)).apply(self.core)
        self.core.antenna = config.gnss.lever_arm
        self.scene = Scene(self.core)
        self.models = [kind(config) for kind in MODELS if config.platform in kind.PLATFORMS]
        self.models += [SOURCES[kind](config, name) for name, kind in config.kinds().items()]
        self.monitors = {name: monitor for model in self.models for name, monitor in model.monitors.items()}
        self.gnss, self.placers = self.model(Receiver), [model for model in self.models if model.places]
        self.cameras = {model.name: model for model in self.models if isinstance(model, Vision)}
        self.ledger = Ledger()
        self.prior = 0.0  # nats against it before any evidence: these choose the leader, but end no hypothesis
        self.knot = -1, np.empty((0, 0))  # for a smoother: where its last knot is stored, and the covariance there
        self._platform = config.platform
        self.takers = {model.name: model for model in self.models if model.name}
        self._toppled_s, self._related = 0.0, True
        self._agitation = 0.0  # m/s^2: the size of the acceleration, over about a second

    def clones(self, count: int) -> list["Navigator"]:
        frozen = pickle.dumps(self)
        return [pickle.loads(frozen) for _ in range(count)]

    def model(self, kind: type[A]) -> A:
        return next(model for model in self.models if isinstance(model, kind))

    @property
    def exclusions(self) -> dict[Fault, float]:
        return self.ledger.exclusions

    @property
    def cost(self) -> float:
        evidence = sum(monitor.bias_test.total for monitor in self.monitors.values())
        return self.ledger.total + evidence + self.scene.yaw.cost + sum(model.cost for model in self.models)

    def estimate(self) -> Estimate:
        return Estimate.of(self.core, self.scene.least_heading_sigma)

    def placed_by(self) -> list[str]:
        """The sensors whose fixes are in use."""
        t = self.core.state.t
        return [model.name for model in self.placers if any(each.status.in_use(t) for each in model.places)]

    @property
    def refuses_fixes(self) -> bool:
        """Whether it has excluded fixes, and hears no others."""
        t, places = self.core.state.t, [monitor for model in self.placers for monitor in model.places]
        return {each.excluded for each in places if each.excluded or each.heard(t)} == {True}

    def course(self) -> Course | None:
        """By the sensor that has spoken last."""
        return max(self.placers, key=lambda model: max(each.heard_at for each in model.places)).course()

    def camera_course(self) -> Course | None:
        return next(filter(None, (camera.tied_course(self.core) for camera in self.cameras.values())), None)

    def _owner(self, fault: Fault) -> Model:
        return next(model for model in self.models if any(each.faults[0] == fault for each in model.monitors.values()))

    def describe(self, fault: Fault) -> str:
        return fault.value if isinstance(fault, FaultMode) else self._owner(fault).describe(fault)

    def rivals_of(self, suspect: Fault) -> list[Fault]:
        """Who else may be at fault. So may a second sensor of its kind, but a beacon's own test points to it."""
        faults = dict.fromkeys([*FaultMode, *(monitor.faults[0] for monitor in self.monitors.values())])
        kinds = *RIVALS.get(suspect.like, ()), *{suspect.like} - {FaultMode.BEACON}
        return [fault for like in kinds for fault in faults if fault.like is like and fault != suspect]

    # What the journal holds

    def integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        for camera in self.cameras.values():
            if search := camera.search:
                search.integrate(self.core, gyro, accel, until - self.core.state.t)
        self.core.integrate(gyro, accel, until)

    def set_noise(self, psd: Array) -> None:
        self.core.gyro_psd, self.core.accel_psd = psd[GYRO], psd[ACCEL]

    def fuse(self, sample: AidSample, date: datetime.date | None) -> None:
        self.scene.date = date
        if self.scene.let_go:
            self.scene.let_go = False
            for model in self.models:
                model.let_go()
        self.core.take(self.takers[sample.source].observe(self.scene, sample))

    def align_camera(self, name: str, found: Alignment, least_scale: float) -> None:
        self.core.take(self.cameras[name].align(self.core, found, least_scale))

    def leave_camera_out(self, name: str, reason: str, at_fault: bool) -> None:
        self.cameras[name].leave_out(reason, at_fault)

    def tick(self, shake: Shake, dt: float) -> None:
        core, scene = self.core, self.scene
        core.propagate(SAME_STEP_S)
        self._check_down(dt)
        if scene.axes_related and not self._related:  # the fixes have stopped, and left a velocity in their own axes
            core.take(detach_velocity(scene))
        self._related = scene.axes_related
        scene.yaw.predict(core, dt)
        for model in self.models:
            core.take(model.tick(scene, shake, dt))
        core.take(scene.inflation.tick(float(core.accel_psd.mean()), dt))
        self._keep_accounts(dt)
        tuning = TUNINGS[self._platform]
        if not core.navigating:
            self._agitation += (1 - exp(-dt)) * (norm(core.state.acceleration) - self._agitation)
            core.take(
                gravity.hold_tilt(core, tuning, dt, scene.resting, self._agitation < STEADY_FORCE_SHARE * core.gravity)
            )
            if core.parked_sigma and not scene.resting:
                core.parked_sigma += tuning.likely_speed * dt
        elif not scene.axes_related:
            noise = norm(core.state.acceleration[:2]) ** 2 * UNALIGNED_NOISE_S * dt
            Inflate(Block.VELOCITY, (noise, noise, 0.0)).apply(core)
        elif self._unaided_s() > GIVE_UP_UNAIDED_S and core.sigma(Block.ATTITUDE, slice(2)) > GIVE_UP_TILT_SIGMA:
            core.take(gravity.park(tuning))
        elif core.placed and not core.heading_known:  # it knows how far it goes, but not which way
            astray = core.sigma(Block.POSITION, slice(2)), norm(core.state.motion[1][:2]) * dt
            Inflate(Block.POSITION, (2 * astray[0] * astray[1], 2 * astray[0] * astray[1], 0.0)).apply(core)

    def _unaided_s(self) -> float:
        aided_at = max(each.status.fused_at for each in self.monitors.values() if each.faults[0].like in AIDING)
        return self.core.state.t - aided_at if aided_at > -inf else 0.0

    def _check_down(self, dt: float) -> None:
        """A body that feels 1 g is not falling. If the estimate says that it is, it has down in the wrong place."""
        state, gravity = self.core.state, self.core.gravity
        steady = abs(norm(state.mean_force) / gravity - 1) < STEADY_FORCE_SHARE
        toppled = steady and state.acceleration[2] > LOST_ACCELERATION
        self._toppled_s = self._toppled_s + dt if toppled else 0.0
        if self._toppled_s > TOPPLED_S:
            raise Diverged("gravity was not where it thought")

    def _keep_accounts(self, dt: float) -> None:
        t = self.core.state.t
        if self.placed_by():
            self.ledger.borne_out(dt, wholly=self.core.north is North.ALIGNED and not self.scene.resting)
        if t - max(each.status.fused_at for model in self.placers for each in model.places) > LONGEST_COAST_S:
            self.scene.corrections.forget(self.core)
        self.scene.corrections.mark(self.core)
        mounting = self.scene.body_to_vehicle
        if (
            self.core.north is North.ALIGNING
            and mounting is not None
            and mounting.trace() < 2
            and not self.scene.resting
        ):
            self.ledger.paid += FAULT_UPKEEP / 2 * dt  # a configuration that long travel has not refuted is believed
        if self.core.north is North.ANTENNAS and self.scene.searched and self.ledger.total:
            self.prior = UNALIGNED_COST  # it needs an excuse, so its heading is one among the others
        for fault in list(self.exclusions):
            excluded = [monitor for monitor in self.monitors_of(fault) if monitor.excluded]
            if all(monitor.heard_at == -inf for monitor in excluded):  # one that has never spoken cannot come back
                self.ledger.paid += self.exclusions.pop(fault)
                for monitor in excluded:
                    monitor.readmit()
            elif fault.like is FaultMode.GNSS and excluded[0].stepped_back():
                # A step that is undone was a fault, however long it lasted.
                self.exclusions[fault] = min(self.exclusions[fault], FAULT_COST)
            elif any(monitor.heard(t) for monitor in excluded):
                axes, clear = UNCHECKED.get(fault.like, (slice(0), inf))
                vague = self.core.sigma(Block.VELOCITY, axes) / clear
                wild = fault.like in (FaultMode.GNSS, FaultMode.BARO) and self._owner(fault).runs_away(self.core)
                self.exclusions[fault] += FAULT_UPKEEP * max(vague, 1.0) * (RUNAWAY_UPKEEP if wild else 1.0) * dt

    # What it can be made to assume

    def monitors_of(self, fault: Fault) -> Iterator[InnovationMonitor]:
        return (monitor for monitor in self.monitors.values() if fault in monitor.faults)

    def assume(self, fault: Fault, until: float) -> bool:
        """Until that time at least. False if there is nothing to exclude."""
        seeing = any(camera.position.heard(self.core.state.t) for camera in self.cameras.values())
        disputed = (FaultMode.VISION, FaultMode.DRAG, *[FaultMode.IMU] * seeing)
        if fault.like in disputed and not (self.scene.under_fixes or self.scene.wheel_speed):
            return False  # with no third witness, their own checks are all there is
        fixed_arm = not self.scene.arm_free
        for model in self.models:
            self.core.take(model.assume(self.scene, fault, until))
        if fault in WIDENING_COSTS:
            self.ledger.paid += WIDENING_COSTS[fault]
            return fault is not FaultMode.ANTENNA or (fixed_arm and self.scene.arm_free)
        monitors = [monitor for monitor in self.monitors_of(fault) if not monitor.excluded]
        for monitor in monitors:
            monitor.exclude(until)
        if monitors:
            self.exclusions.setdefault(fault, FAULT_COST)
        return bool(monitors)

    def reset_to(self, fault: Fault, reopen: bool) -> bool:
        """Assumes that the suspect is right after all, and that the estimate is wrong. False if it cannot be."""
        model, t, doppler = self._owner(fault), self.core.state.t, self.gnss.velocity
        lasting = any(each.failing_for(t) > LONGEST_COAST_S for each in model.places)
        lost = model.runs_away(self.core) and (lasting or not self.ledger.established)
        lost |= fault is FaultMode.DOPPLER and FaultMode.SIDE_SLIP in self.exclusions  # two witnesses against the IMU
        # The course that a search came from may have been false, unless Doppler still bears it out.
        searching = self.core.north is North.ALIGNING and (doppler.disputes(t) or not doppler.heard(t))
        nis = model.surprise(self.scene, fault)
        if nis is None:
            return False
        self.core.take(model.reset_to_measurement(self.scene, fault))
        moved, faults = fault.like in OF_PLACES, [monitor.faults[0] for monitor in model.monitors.values()]
        vindicated = [each for each in faults if each == fault or (moved and each.like in OF_PLACES)]
        for each in vindicated:
            self.exclusions.pop(each, None)
            for monitor in self.monitors_of(each):
                monitor.readmit()
        for monitor in self.monitors.values():  # those that measure the same thing may have had the same complaint
            if fault.like in RIVALS.get(monitor.faults[0].like, ()):
                monitor.bias_test.explain()
        if moved and not (self.core.north is North.ALIGNED or self.scene.rested):
            self.unlearn(Block.GYRO_BIAS, Block.ACCEL_BIAS, Block.GNSS_LATENCY)  # all from fixes that led it astray
        self.ledger.overruled(nis, by_fixes=moved)
        self.scene.corrections.forget(self.core)
        if moved and (searching or lost) and reopen and self.core.heading_known:
            Offer(North.ALIGNING).apply(self.core)
            Inflate(Block.ATTITUDE, (LARGEST_TILT**2, LARGEST_TILT**2, 0.0)).apply(self.core)
            self.scene.searched = False
        return True

    def realign(self) -> None:
        """Assumes that the heading is wrong, and the yaw estimator right. The fixes that it rests on are then right too."""
        core, yaw, gnss = self.core, self.scene.yaw, self.gnss
        paid, course = self.ledger.paid + FAULT_COST - CLEAR, yaw.course()
        if gnss.position.disputes(core.state.t) or gnss.velocity.disputes(core.state.t):
            self.reset_to(FaultMode.GNSS, reopen=False)
        self.turn_to(yaw.turn, min(2 * yaw.sigma, WIDEST_TURN), course)
        self.unlearn(Block.GYRO_BIAS)
        self.ledger.paid = paid

    def turn_to(self, angle: float, sigma: float, course: Course) -> None:
        """Starts afresh on another heading, which is yet to be borne out."""
        core, speed = self.core, abs(course.velocity)
        level = course.sigma + START_VELOCITY_SIGMA + min(course.span, speed / 2)  # a course is as old as its span
        vague = level, level, core.sigma(Block.VELOCITY, slice(2, 3)) + speed * core.sigma(Block.ATTITUDE, slice(2))
        velocity = course.velocity.real, course.velocity.imag, core.state.motion[1][2]
        core.take((Offer(North.ALIGNING, wrap(angle), sigma), Reset(Block.VELOCITY, velocity, vague)))
        self.scene.yaw.predict(core, 0.0)
        for model in self.models:
            model.let_go()
        for monitor in self.monitors.values():
            if monitor.excluded:
                monitor.readmit()

    def unlearn(self, *blocks: Block) -> None:
        """What these have learned may be wrong by its whole size, or as far as at the start."""
        core = self.core
        for block in blocks:
            Inflate(block, np.minimum(np.square(core.state[block]), np.square(core.layout.priors[block].sigma))).apply(
                core
            )

    def alone(self) -> Iterator[tuple[str, Rival]]:
        """What each sensor says by itself, as a rival."""
        core, placing = self.core, self.placed_by()
        for model in self.models:
            if model.name in placing or not (placing and model.places):  # against other fixes, it takes two faults
                yield from model.alone(core)
            if turn := model.other_heading(core):
                yield "the heading", Rival((*[0.0] * 8, turn), core.sigmas(), CLEAR)
        if core.north is North.COMPASS:
            yaw = self.scene.yaw
            cost = max(SLOW_FAULT_COST - yaw.log_ratio(), CLEAR)
            yield "the heading", Rival((*[0.0] * 8, yaw.turn), core.sigmas(), cost)
