"""The magnetometer in three axes, with its irons, gain and delay, and the local field, all learned in use."""

from collections.abc import Iterator
from math import dist, hypot, inf

import numpy as np

from fusiond.filter import earth
from fusiond.filter.kernel.batch import DOWN, from_rotvec, length, skew, times, transposed
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, VELOCITY, Kind
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.inertial import LOST, OTHER_HEADINGS
from fusiond.filter.models.model import Channel, Context, Model, Quantity, Refusal, Rows
from fusiond.filter.rotation import IDENTITY, ZERO, norm
from fusiond_drivers.samples import MagSample, Triple

EARTH_FIELD_RANGE = (0.2, 0.7)  # gauss, anywhere on the surface
WEAKEST_FIELD = 0.03  # gauss: less is no reading
HORIZONTAL_RANGE, VERTICAL_RANGE = (0.1, 0.4), (-0.6, 0.6)  # gauss: the Earth's field, where a compass is of use
SIGMA = 0.016  # gauss: stray fields
GAIN_SIGMA = 0.1  # real ones read up to a fifth weak
TURNED_SIGMA = 0.5  # rad, about each quarter turn by which a compass may be mounted wrong
UNPLACED_FIELD_SIGMA = 0.1  # gauss: of the strength and the dip, before a fix says where on the Earth it is
MODEL_SIGMA = 0.01  # gauss: the crust and buildings, which the World Magnetic Model leaves out
MODEL_RADIUS_M = 50_000.0  # the model's field changes by about MODEL_SIGMA / 5 over this distance
MOTOR_FIELD_SIGMA = 0.05  # gauss at the load of a hover: the power leads, a hand's breadth away
RUNNING_MOTORS = 0.1  # (m/s^2)^2 of vibration
WALKING_SPEED = 1.0  # m/s: taken for the travel of a body that moves while nothing measures its speed
# A symmetric matrix with no trace, from its xx, yy, xy, xz and yz.
_SOFT_IRON = np.array((
    ((1, 0, 0), (0, 0, 0), (0, 0, -1)),
    ((0, 0, 0), (0, 1, 0), (0, 0, -1)),
    ((0, 1, 0), (1, 0, 0), (0, 0, 0)),
    ((0, 0, 1), (0, 0, 0), (1, 0, 0)),
    ((0, 0, 0), (0, 0, 1), (0, 1, 0)),
), float)  # fmt: skip


class Compass(Model):
    ORIENTS = True

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, tuning = self.stack, self.tuning
        self._channel = Channel(name, Quantity.ATTITUDE, (1.0, 20.0), lasting=True)
        iron = tuning.hard_iron_sigma  # warmth renews it in hours
        self._iron = stack.add("hard_iron", (iron,) * 3, iron / 100)  # gauss
        self._soft_iron = stack.add("soft_iron", (tuning.soft_iron_sigma,) * 5)
        self._gain = stack.add("mag_gain", (GAIN_SIGMA,))  # gain - 1
        self._field = stack.add("magnetic_field", ZERO, 1e-5, kind=Kind.VECTOR)  # gauss
        self._latency = stack.add("mag_latency", (0.02,))  # s: a magnetometer is filtered harder than a gyro
        self._yaw = stack.add("mag_yaw", (0.0,))  # rad, from the IMU's axes to its own
        self._stray = stack.add("stray_field", ZERO)  # gauss, body axes
        flies = context.config.platform == "uav"
        self._motors = stack.add("motor_field", (MOTOR_FIELD_SIGMA,) * 3) if flies else None
        self._started = False
        self._model_at: Triple = (inf, inf, inf)  # where the model's field was last looked up
        disturbed = Mode("a stray field disturbs the compass", name, {self._stray: 0.05})
        offset = Mode("a steady field offsets the compass", name)
        stack.followers[self._iron] = {self._iron: IDENTITY}
        seen_in = (self._channel,)
        self.events = [
            Event("a stray field reached the compass", 1e-3, 5.0, seen_in, starts=disturbed, steps={self._stray: 0.1}),
            Event("a magnet came near the compass", 1e-3, seen_in=seen_in, starts=offset, steps={self._stray: 0.25}),
            Event("the stray field passed", 0.05, 2.0, seen_in, ends=[disturbed, offset], clears={self._stray: 1.0}),
            Event("the stray field stayed, as a new hard iron", 0.02, 4.0, seen_in, ends=[disturbed, offset],
                  absorbs={self._stray: self._iron}, clears={self._stray: 1.0}),
            Event("the compass is not calibrated", initially=2e-3, starts=Mode("the compass is not calibrated"),
                  steps={self._iron: 0.5, self._soft_iron: 0.1}),
            *(Event("the compass is turned", initially=2e-5, moves={self._yaw: angle}, steps={self._yaw: TURNED_SIGMA})
              for angle in (0.0, *OTHER_HEADINGS)),
            *(Event("the compass is turned, and gave a wrong heading", 3e-7, 9.0, (Quantity.POSITION,), turns=-angle,
                    moves={self._yaw: angle}, steps=LOST | {self._yaw: TURNED_SIGMA, self._iron: 0.05})
              for angle in OTHER_HEADINGS),
        ]  # fmt: skip

    def screen(self, sample: MagSample) -> Refusal | None:
        return Refusal("reads zero: is it unplugged?") if norm(sample.field) < WEAKEST_FIELD else None

    def tick(self, dt: float) -> None:
        stack, walk = self.stack, self.tuning.field_walk**2 * dt
        if stack.navigating:
            stack.variance(self._field)[:] += walk * norm(stack[VELOCITY][stack.leader])
        elif not self.context.resting:  # with no other north, the field's own is north
            stack.variance(self._field)[:, ::2] += walk * WALKING_SPEED

    def prepare(self, sample: MagSample, then: Instant) -> None:
        stack, plane = self.stack, self.stack.plane
        if plane and dist(plane.position, self._model_at) > MODEL_RADIUS_M:
            model = earth.magnetic_field(plane.lat, plane.lon, self.context.date)
            stack.reset(self._field, model, MODEL_SIGMA)
            self._model_at = plane.position
        elif not self._started:
            north, east, down = then.attitude[stack.leader] @ (sample.field - stack[self._iron][stack.leader])
            field = np.clip(hypot(north, east), *HORIZONTAL_RANGE), 0.0, np.clip(down, *VERTICAL_RANGE)
            stack.reset(self._field, field, (UNPLACED_FIELD_SIGMA, 0.0, UNPLACED_FIELD_SIGMA))
            self.context.magnetic_north = True
        self._started = True

    def measure(self, sample: MagSample, then: Instant) -> Iterator[Rows]:
        stack = self.stack
        field, by_attitude = then.in_body(stack[self._field])
        turn = from_rotvec(-stack[self._yaw] * DOWN)
        distortion = IDENTITY * (1 + stack[self._gain][:, None]) + (
            stack[self._soft_iron] @ _SOFT_IRON.reshape(5, 9)
        ).reshape(-1, 3, 3)
        sweeping = skew(then.rate)
        to_sensor = turn @ (IDENTITY + sweeping * stack[self._latency][:, None])
        in_body, to_reading = times(to_sensor, field), distortion @ to_sensor
        predicted = times(distortion, in_body) + stack[self._iron] + stack[self._stray]
        jacobian = {
            ATTITUDE: to_reading @ by_attitude,
            self._field: to_reading @ transposed(then.attitude),
            self._iron: IDENTITY,
            self._stray: IDENTITY,
            self._soft_iron: (_SOFT_IRON @ in_body.T).T,
            self._yaw: distortion @ skew(in_body)[:, :, 2:],
            self._gain: in_body[:, :, None],
            self._latency: distortion @ turn @ sweeping @ field[:, :, None],
        }
        if self._motors and self.context.shake.variance[ACCEL].sum() > RUNNING_MOTORS:
            load = norm(stack.mean_force) / stack.gravity
            predicted, jacobian[self._motors] = predicted + load * stack[self._motors], IDENTITY * load
        curvature = np.square(length(stack[self._field][:, :2]) * stack.variance(ATTITUDE).sum(1))[:, None] / 2
        yield Rows(self._channel, sample.field - predicted, jacobian, SIGMA**2, curvature)
