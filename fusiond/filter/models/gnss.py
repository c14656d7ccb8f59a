"""A receiver's position and Doppler velocity, with its slow error, its latency and its antenna's lever arm."""

from collections.abc import Hashable, Iterator
from math import exp, hypot, inf, log

import numpy as np

from fusiond.filter.kernel.batch import DOWN, length, skew, times
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, POSITION, VELOCITY, Kind, Stack, Variable
from fusiond.filter.models import fixes as stated
from fusiond.filter.models.directions import both, displaced, turned
from fusiond.filter.models.event import HEIGHT, LEVEL, Event, Mode
from fusiond.filter.models.model import (
    HORIZONTAL,
    STAMP_JITTER_S,
    VERTICAL,
    Channel,
    Context,
    Model,
    Quantity,
    Refusal,
    Rows,
)
from fusiond.filter.models.placing import UNPLACED_SIGMA, PositionFault, tie_to_globe
from fusiond.filter.models.repeats import Repeats
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.rotation import IDENTITY, ZERO, Array, from_rotvec, norm, to_matrix
from fusiond_drivers.samples import GnssFix

WHITE_SHARE = 0.2  # of the stated sigma: the part that is new in every fix
DOPPLER_SIGMAS = np.array((0.15, 0.15, 0.3))  # m/s: in a consumer receiver
DOPPLER_RANGE = (1.0, 50.0)  # of the learned factor on their variance
FIRST_DOPPLER_SIGMA = 2.0  # m/s about the first one: wide, as the same fix is about to narrow it
STATED_SPEED_SHARE = 0.5  # a receiver's speed accuracy covers all three axes, with a margin
SMOOTHING_JITTER_S = 0.05  # a receiver smooths its velocity by a lag that varies
LATENCY_SIGMA = 0.12  # s: the spread of common receivers about a guess
VELOCITY_LAG_SIGMA = 0.2  # s: a receiver made for cars smooths its velocity over up to a second
WANDER_M = 450.0  # over this, dead reckoning strays by a fix's sigma beyond all models, so old fixes lose weight
PRECISE_SIGMA_M = 0.1  # only RTK with its integers is better
JUMP_M = 15.0  # by a reflection
# An RTK receiver without its integers states its noise, and not the metres of bias that reflections near the ground give.
FLOAT_SIGMA_M = 0.35  # such a solution states about this
FLOAT_SPREAD = 1.8  # give or take this factor,
FLOAT_UNDERSTATED = 5.0  # and is this many times worse


def antenna_velocity(
    stack: Stack, then: Instant, arm: Array, lag: Array, force: Array
) -> tuple[Array, Array, dict[Variable, Array | float]]:
    """As it was `lag` earlier, under this specific force in the body's axes; the acceleration; and the Jacobian of the first."""
    swing, force = times(then.attitude @ skew(then.rate), arm), stack.attitude @ force
    acceleration = force + DOWN * stack.gravity
    by_attitude = skew(force * lag - swing + then.gained)
    return then.velocity + swing - acceleration * lag, acceleration, {VELOCITY: IDENTITY, ATTITUDE: by_attitude}


class Gnss(Model):
    ORIENTS = True

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._config = self.stack, context.config.gnss
        self._error = stack.add("gnss_error", ZERO)  # m: the slow part of a fix's error
        self._latency = stack.add("gnss_latency", (LATENCY_SIGMA,), 2e-4)  # s, beyond the configured one
        self._velocity_lag = stack.add("gnss_velocity_lag", (VELOCITY_LAG_SIGMA,))  # s, beyond the position's
        self._arm = stack.add("lever_arm", ZERO, kind=Kind.LEVER_ARM)  # m, beyond the configured one
        self._doppler_error = stack.add("doppler_error", ZERO)  # m/s
        self._position = Channel(name, Quantity.POSITION, (0.1, 25.0))
        self._height = Channel("gnss_height", Quantity.HEIGHT, (0.1, 25.0))
        self._velocity = Channel("gnss_velocity", Quantity.VELOCITY, DOPPLER_RANGE)
        self._climb = Channel("gnss_climb", Quantity.HEIGHT, DOPPLER_RANGE)
        level, height = (self._position, self._velocity), (self._height, self._climb)
        self._fault = PositionFault(stack, name, level, height, self._error, JUMP_M)
        self._repeats, self._sigmas = Repeats(), np.zeros(3)
        self._last: GnssFix | None = None
        self._newest = -inf, 0.0, 0.0  # the tick in which the last fix came, and its place
        self._smoothed_force = stack.mean_force  # as the receiver smooths its velocity, in the body's axes

        restless = Mode("the fixes' error changes quickly", walks={self._error: 0.5})
        reflected = Mode("the Doppler velocity is wrong", walks={self._doppler_error: 0.7}, concerns=name)
        biased = Mode("the Doppler velocity drifts", walks={self._doppler_error: 0.15}, concerns=name)
        unmeasured = Mode("the antenna is not where gnss.lever_arm has it")
        dopplers = self._velocity, self._climb
        chassis = (
            {stack.variables["mounting"]: (0.0, 0.2), stack.variables["chassis"]: (1.0, 0, 0)}
            if "chassis" in stack.variables
            else {}
        )
        hidden_arm = displaced(LEVEL, self._arm, in_body_axes=True)
        self.unmeasured_arm = Event(
            "the antenna's lever arm was not measured", initially=3e-5, starts=unmeasured, spreads=hidden_arm
        )
        self.events = [
            *self._fault.events,
            Event("the fixes' error began to change quickly", 3e-3, 5.0, (self._position, self._height),
                  starts=restless, steps={self._error: 0.5}),
            Event("the fixes' error steadied", 3e-2, 3.0, level, ends=[restless]),
            Event("the Doppler velocity went wrong", 3e-4, 3.0, dopplers, starts=reflected,
                  steps={self._doppler_error: 0.7}),
            Event("the Doppler velocity began to drift", 1e-4, 4.0, level, starts=biased, steps={self._doppler_error: 0.5}),
            Event("the Doppler velocity came back", 0.1, 1.0, dopplers, ends=[reflected, biased],
                  clears={self._doppler_error: 1.0}),
            Event("gnss.latency is far off", 1e-6, 20.0, level, 0.01, steps={self._latency: 0.4, self._velocity_lag: 0.4}),
            self.unmeasured_arm,
            Event("the antenna's lever arm is wrong", 3e-7, 10.0, level, always=True, starts=unmeasured, spreads=hidden_arm),
            # Its swing in turns has been taken for the vehicle's own, and has bent the heading.
            Event("the antenna's lever arm has misled the estimate", 3e-5, seen_in=level, always=True, starts=unmeasured, steps=chassis,
                  spreads=both(hidden_arm, turned(0.2))),
        ]  # fmt: skip

    @property
    def precise(self) -> bool:
        return bool(self._sigmas[0] < PRECISE_SIGMA_M)

    def tick(self, dt: float) -> None:
        stack = self.stack
        self._repeats.feel(stack.acceleration[stack.leader], dt)
        travelled = norm(stack[VELOCITY][stack.leader]) * dt
        stack.shift(np.zeros(3), LEVEL * min(self._sigmas[0], stated.RANGE_ERROR_M[1]) * (travelled / WANDER_M) ** 0.5)
        lag = stack[self._velocity_lag].item(stack.leader)
        kept = max(1 - dt / max(lag + dt / 2, dt), 0.0)
        before = self._smoothed_force @ to_matrix(from_rotvec(stack.mean_rate * dt))
        self._smoothed_force = stack.mean_force + kept * (before - stack.mean_force)

    def stream(self, fix: GnssFix) -> Hashable | None:
        """A poor fix must not replace a good one, nor a repeat the fix that it repeats, whose time is the true one."""
        if stated.poor_quality(fix):
            return self.name, "poor"
        before, self._newest = self._newest, (self.stack.t, fix.lat, fix.lon)
        return None if self._newest == before else self.name

    def screen(self, fix: GnssFix) -> Refusal | None:
        if poor := stated.poor_quality(fix):
            return Refusal(poor)
        stack, self._mended = self.stack, self._repeats.mended(fix)
        speed, sigma = norm(stack[VELOCITY][stack.leader, :2]), stack.variance(VELOCITY)[stack.leader].max() ** 0.5
        reason = self._repeats.refusal(speed, sigma, self._mended, self._last)
        return Refusal(reason) if reason else None

    def prepare(self, fix: GnssFix, then: Instant) -> None:
        stack, velocity, arm = self.stack, stated.velocity(fix), np.array(self._config.lever_arm)
        if not stack.plane:
            tie_to_globe(self.context, (fix.lat, fix.lon, fix.alt or 0.0), arm)
        if not stack.placed:
            stack.shift(LEVEL * (self._place(fix) - stack[POSITION] - stack.attitude @ arm), UNPLACED_SIGMA)
        stack.placed, stack.latency = True, stack.latency or self._latency
        if velocity:
            start_navigating(self.stack, velocity, FIRST_DOPPLER_SIGMA)
        else:
            start_navigating(self.stack, 0.0, LEVEL * self.tuning.likely_speed + HEIGHT * FIRST_DOPPLER_SIGMA)
        if stated.has_height(fix) and not stack.height_placed:
            stack.height_placed, below = True, self._place(fix)[2] - stack[POSITION][:, 2:]
            stack.shift(HEIGHT * below, UNPLACED_SIGMA * HEIGHT)
        self._age_error(fix)
        self._last = fix

    def _age_error(self, fix: GnssFix) -> None:
        """One Gauss-Markov step, towards the sigma that this fix has."""
        horizontal, vertical = stated.sigmas(fix)
        old, new = self._sigmas, np.array((horizontal, horizontal, vertical))
        if fix.quality == 5 or (fix.sigma_h and self.context.config.platform == "rover"):
            new *= 1 + (FLOAT_UNDERSTATED - 1) * exp(-(log(horizontal / FLOAT_SIGMA_M, FLOAT_SPREAD) ** 2))
        # A sigma that shrinks, as when RTK locks, brings a new error as well as a smaller one.
        elapsed = max(fix.t - self._last.t, 0.0) if self._last else inf
        kept = exp(-elapsed / self.tuning.gnss_error_time) * np.square(new / np.maximum(old, new))
        self.stack.fade(self._error, kept, np.square(new) - np.square(kept * old))
        self._sigmas = new

    def _place(self, fix: GnssFix) -> Array:
        assert self.stack.plane
        return np.array(self.stack.plane.to_position(fix.lat, fix.lon, fix.alt or 0.0))

    def measure(self, fix: GnssFix, then: Instant) -> Iterator[Rows]:
        stack = self.stack
        lag = stack[self._latency] + (then.t - fix.t + self._config.latency)
        arm = stack[self._arm] + self._config.lever_arm
        antenna, velocity, jacobian = then.point(arm, lag)
        swinging = then.attitude @ skew(then.rate)
        jacobian |= {
            self._error: IDENTITY,
            self._fault.offset: IDENTITY,
            self._latency: -velocity[:, :, None],
            self._arm: then.attitude - swinging * lag[:, :, None],
        }
        horizontal, vertical = stated.sigmas(fix)
        white = np.maximum(WHITE_SHARE * (LEVEL * horizontal + HEIGHT * vertical), stated.LEAST_SIGMA_M / 2)
        rows = Rows(
            self._position,
            self._place(fix) - antenna - stack[self._error] - stack[self._fault.offset],
            jacobian,
            np.square(white) + LEVEL * (STAMP_JITTER_S * norm(velocity[stack.leader])) ** 2,
            stack.variance(VELOCITY) * stack.variance(self._latency),
        )
        yield rows.only(HORIZONTAL, self._position)
        if stated.has_height(fix):
            yield rows.only(VERTICAL, self._height)
        if measured := stated.velocity(self._mended):
            rows = self._doppler(fix, np.array(measured), then, lag, arm, swinging)
            yield rows.only(HORIZONTAL, self._velocity)
            if fix.vd is not None:
                yield rows.only(VERTICAL, self._climb)

    def _doppler(self, fix: GnssFix, measured: Array, then: Instant, lag: Array, arm: Array, swinging: Array) -> Rows:
        stack = self.stack
        velocity, acceleration, jacobian = antenna_velocity(
            stack, then, arm, lag + stack[self._velocity_lag], self._smoothed_force
        )
        predicted = velocity + stack[self._fault.rate] + stack[self._doppler_error]
        jitter = hypot(SMOOTHING_JITTER_S, stack[self._velocity_lag].item(stack.leader))  # none smooths evenly
        least = (STATED_SPEED_SHARE * (fix.sigma_speed or 0.0)) ** 2 + LEVEL * self._repeats.variance
        unsteady = (jitter * length(acceleration[stack.leader])) ** 2
        return Rows(
            self._velocity,
            measured - predicted,
            {
                **jacobian,
                self._arm: swinging,
                self._latency: -acceleration[:, :, None],
                self._velocity_lag: -acceleration[:, :, None],
                self._fault.rate: IDENTITY,
                self._doppler_error: IDENTITY,
            },
            np.maximum(np.square(DOPPLER_SIGMAS), least) + unsteady,
        )
