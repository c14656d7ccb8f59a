"""The sources that a user names: a position in the site frame, a velocity in the sensor's axes, and an airspeed."""

from collections.abc import Iterator
from math import exp, inf

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel import batch
from fusiond.filter.kernel.batch import length, skew, times, transposed
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, VELOCITY
from fusiond.filter.models.air import add_wind, through_air
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import Channel, Context, Model, Quantity, Refusal, Rows
from fusiond.filter.models.placing import UNPLACED_SIGMA, PositionFault, from_site, place_at
from fusiond.filter.models.unaided import start_navigating
from fusiond.filter.rotation import IDENTITY, ZERO, Array
from fusiond_drivers.samples import AirspeedSample, PositionSample, SourceSample, VelocitySample

LATENCY_SIGMA = 0.1  # s: a driver that stamps a sample as it arrives
NOISE_RANGE = 900.0  # either way: how far the variance of a sensor that states none may be from the usual of its kind
QUIETEST = 0.25  # of a stated variance: a sensor is taken to be little better than it says
SLOW_SHARE = 0.6  # of a position's sigma: the part that lasts, and that no number of samples averages out,
SLOW_ERROR_S = 10.0  # for as long as one tag, or one wall, is in view
SITE_JUMP_M = 5.0  # by a tag that is mistaken for another
SLOWEST_AIRSPEED = 5.0  # m/s: under it, a pitot tube reads its own offset, and the air may come from any side


class Source(Model):
    SIGMA: float  # of the usual sensor of this kind
    MEASURES: Quantity

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._config = context.config.sources[name]
        self._lever_arm = np.array(self._config.lever_arm)
        self._latency = self.stack.add(f"{name}.latency", (LATENCY_SIGMA,), 2e-4)
        self._channel = Channel(name, self.MEASURES)

    def _lag(self, sample: SourceSample, then: Instant) -> Array:
        return self.stack[self._latency] + (then.t - sample.t)

    def _variance(self, sample: SourceSample) -> float:
        self._channel.noise_range = QUIETEST if sample.sigma else 1 / NOISE_RANGE, NOISE_RANGE
        return (sample.sigma or self.SIGMA) ** 2


class Position(Source):
    ORIENTS = True
    SIGMA = 0.3  # m: between motion capture and a tag at the edge of its range
    MEASURES = Quantity.POSITION

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._error, self._t = self.stack.add(f"{name}.error", ZERO), -inf
        self._height = Channel(f"{name}.height", Quantity.HEIGHT)
        self._fault = PositionFault(self.stack, name, [self._channel], [self._height], self._error, SITE_JUMP_M)
        self.events = self._fault.events

    def prepare(self, sample: PositionSample, then: Instant) -> None:
        if not (self.stack.placed and self.stack.navigating):
            start_navigating(self.stack, 0.0, self.tuning.likely_speed)
            place_at(self.context, sample.position, self._lever_arm, UNPLACED_SIGMA)
        self.stack.latency = self.stack.latency or self._latency
        kept, self._t = exp(-abs(sample.t - self._t) / SLOW_ERROR_S), sample.t
        slow = SLOW_SHARE**2 * self._variance(sample) * max(self._channel.noise, bool(sample.sigma))
        self.stack.fade(self._error, kept, slow * (1 - kept**2))
        self._height.noise_range = self._channel.noise_range

    def measure(self, sample: PositionSample, then: Instant) -> Iterator[Rows]:
        stack = self.stack
        place, velocity, jacobian = then.point(self._lever_arm, self._lag(sample, then))
        rows = Rows(
            self._channel,
            from_site(self.context, sample.position) - place - stack[self._error] - stack[self._fault.offset],
            jacobian | {self._error: IDENTITY, self._fault.offset: IDENTITY, self._latency: -velocity[:, :, None]},
            np.full(3, self._variance(sample)),
            stack.variance(VELOCITY) * stack.variance(self._latency),
        )
        yield rows.only(slice(2), self._channel)
        yield rows.only(slice(2, 3), self._height)


class Speed(Source):
    """It has a scale, and it can read anything for a while."""

    MEASURES = Quantity.VELOCITY
    SCALE_SIGMA: float
    AXES: int

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._scale = self.stack.add(f"{name}.scale", (self.SCALE_SIGMA,), 5e-4)  # gain - 1
        self._offset = self.stack.add(f"{name}.offset", (0.0,) * self.AXES)  # m/s
        wild, seen_in = Mode(f"{name} reads wrong", name, {self._offset: 5 * self.SIGMA}), (self._channel,)
        self.events = [
            Event(
                f"{name} began to read wrong", 1e-3, 5.0, seen_in, starts=wild, steps={self._offset: 10 * self.SIGMA}
            ),
            Event(f"{name} came back", 0.05, 1.0, seen_in, ends=[wild], clears={self._offset: 1.0}),
            Event(f"the scale of {name} changed", 1e-4, 5.0, seen_in, 2e-3, steps={self._scale: 0.5}),
        ]

    def learned_scale(self, index: int) -> float | None:
        return 1 + self.stack[self._scale].item(index)


class Velocity(Speed):
    SIGMA = 0.2  # m/s: optical flow
    SCALE_SIGMA = 0.05  # a rangefinder's error, or that of the speed of sound
    AXES = 3

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._mounting = self.stack.add(f"{name}.rotation", (0.05,) * 3)  # rad, body axes: mounted by eye
        self._to_body = rotation.to_matrix(rotation.normalised(self._config.rotation or rotation.NO_ROTATION))

    def _measured(self, sample: VelocitySample) -> tuple[list[int], Array]:
        axes = [axis for axis, each in enumerate(sample.velocity) if each is not None]
        return axes, np.array([sample.velocity[axis] for axis in axes], float)

    def screen(self, sample: VelocitySample) -> Refusal | None:
        level = self.stack.attitude[self.stack.leader, :2] @ self._to_body[:, self._measured(sample)[0]]
        if not self.stack.navigating and np.square(level).sum() < 0.5:
            return Refusal("measures no level axis, so it waits for a sensor that does")
        return None

    def prepare(self, sample: VelocitySample, then: Instant) -> None:
        axes, measured = self._measured(sample)
        sigma = self.tuning.velocity_spread + rotation.norm(measured) / 2
        start_navigating(self.stack, self._to_body[:, axes] @ measured, sigma, in_body_axes=True)

    def measure(self, sample: VelocitySample, then: Instant) -> Iterator[Rows]:
        stack, (axes, measured), lag = self.stack, self._measured(sample), self._lag(sample, then)
        in_body, jacobian = then.body_velocity(self._lever_arm, IDENTITY)
        changing = times(transposed(stack.attitude), stack.acceleration) + in_body @ skew(then.rate)
        in_body, gain = in_body - changing * lag, 1 + stack[self._scale]
        to_sensor = self._to_body.T[axes] @ batch.from_rotvec(-stack[self._mounting])
        unscaled, scaled = times(to_sensor, in_body), to_sensor * gain[:, None]
        earlier = scaled @ (IDENTITY + skew(then.rate) * lag[:, None])
        yield Rows(
            self._channel,
            measured - gain * unscaled - stack[self._offset][:, axes],
            {
                **{variable: earlier @ np.asarray(part) for variable, part in jacobian.items()},
                self._scale: unscaled[:, :, None],
                self._mounting: scaled @ skew(in_body) @ (IDENTITY + skew(stack[self._mounting] / 2)),
                self._latency: -scaled @ changing[:, :, None],
                self._offset: IDENTITY[axes],
            },
            self._variance(sample),
            stack.variance(ATTITUDE)[:, 2:] * stack.variance(VELOCITY)[:, :2].sum(1, keepdims=True),
        )


class Airspeed(Speed):
    SIGMA = 1.0  # m/s: gusts
    SCALE_SIGMA = 0.1  # the tube's place on the airframe, and the air's density
    AXES = 1

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        self._wind = add_wind(self.stack)

    def screen(self, sample: AirspeedSample) -> Refusal | None:
        if sample.speed < SLOWEST_AIRSPEED:
            return Refusal(f"reads under {SLOWEST_AIRSPEED:g} m/s, where it says little")
        return None if self.stack.navigating else Refusal("waiting for the velocity", "waiting")

    def measure(self, sample: AirspeedSample, then: Instant) -> Iterator[Rows]:
        stack, lag = self.stack, self._lag(sample, then)
        velocity = then.point(self._lever_arm, lag)[1]
        air = through_air(velocity - stack.acceleration * lag, stack[self._wind])
        speed, gain = length(air)[:, None] + 1e-9, 1 + stack[self._scale]
        along = (air * gain / speed)[:, None]
        vague = (stack.variance(VELOCITY)[:, :2] + stack.variance(self._wind)).sum(1, keepdims=True)
        yield Rows(
            self._channel,
            sample.speed - gain * speed - stack[self._offset],
            {
                VELOCITY: along,
                ATTITUDE: along @ skew(then.gained + then.velocity - velocity),
                self._wind: -along[:, :, :2],
                self._scale: speed[:, None],
                self._latency: -along @ stack.acceleration[:, :, None],
                self._offset: 1.0,
            },
            self._variance(sample),
            np.square(vague / sample.speed) / 4,
        )
