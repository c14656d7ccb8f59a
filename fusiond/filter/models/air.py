"""Rotors resist a multirotor's motion through the air, so its accelerometer is also a rough airspeed sensor.

A wing has no such drag along its way, and a force against sideslip across it.
"""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from fusiond.filter.kernel.batch import length, skew, times, transposed
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.stack import ATTITUDE, VELOCITY, Kind, Stack, Variable
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.models.event import Event, Mode
from fusiond.filter.models.model import USUAL_TICK_S, Channel, Context, Model, Quantity, Rows
from fusiond.filter.rotation import IDENTITY, Array, norm

WIND_SIGMA, WIND_WALK = 3.0, 0.15  # m/s: a breeze that shifts by 1 m/s in a minute
SHEAR = 0.17  # m/s per root metre of climb: each height has its own wind
BLUFF_SPEED = 20.0  # m/s: at which a multirotor's body, whose drag is quadratic, has as much as its rotors
TYPICAL_DRAG = 0.18  # 1/s, give or take as much
SIGMA = 0.28  # m/s^2: gusts and control moments, widened since they last longer than a sample
ALIASED_S = 15.0  # times the vibration's spectral density: what shakes faster than the IMU samples looks like drag
FLYING_SPEED = 1.5  # m/s: faster than a vehicle is carried or rolls about on the ground
STALL_SPEED, STALL_RATE = 6.0, 1.0  # m/s, 1/s: a wing is slower over the ground only for moments
LEAST_THRUST = 1 / 3  # of gravity: with less it falls, or its thrust is not along z
RECTIFIED = 0.3  # s^2/m per root second, of a change in the vibration's square: 3 m/s^2 of it can shift a part by 2
NOTICED_S = 1.0  # such a change is clear about this late, and the shift has been in the velocity since
SHAKING_MEMORY_S = 2.0  # a change of vibration is measured against its mean over this time


def add_wind(stack: Stack) -> Variable:
    wind = stack.add("wind", (WIND_SIGMA,) * 2, WIND_WALK, kind=Kind.VECTOR)  # m/s, north and east
    stack.followers[VELOCITY][wind] = IDENTITY[:2]
    return wind


def through_air(velocity: Array, wind: Array) -> Array:
    return velocity - wind @ IDENTITY[:2]


class Air(Model):
    PLATFORMS = ("uav",)

    def __init__(self, context: Context, name: str) -> None:
        super().__init__(context, name)
        stack, self._channel = (
            self.stack,
            Channel("drag", Quantity.VELOCITY, (1.0, 50.0), constraint=True, lasting=True),
        )
        self._wind = add_wind(stack)
        self._drag = stack.add("drag", (TYPICAL_DRAG,), 0.001, TYPICAL_DRAG)  # 1/s, at low speed
        self._side_drag = stack.add("side_drag", (0.1,), 0.001)  # 1/s more, sideways
        self._mounting = stack.add("mounting", (0.07, 0.07), 2e-4)  # rad: how much of the thrust each axis feels
        self._flying, self._shaking = False, 0.0
        gusty = Mode("the air is gusty", walks={self._wind: 2.0})
        winged = self._winged = Mode(
            "the vehicle has wings", walks={self._mounting: (0.1, 0.0)}
        )  # its thrust is along its way
        seen_in = (self._channel,)
        self.events = [
            Event("the air became gusty", 1e-2, 3.0, seen_in, starts=gusty, steps={self._wind: 3.0}),
            Event("the air calmed", 0.05, 2.0, seen_in, ends=[gusty]),
            Event("the vehicle has wings", 1e-4, 5.0, seen_in, 0.1, starts=winged, clears={self._drag: 1.0},
                  steps={self._side_drag: 0.2, self._mounting: (0.2, 0.0)}),
            Event("the vehicle hovers on rotors", 1e-3, 5.0, seen_in, ends=[winged], moves={self._drag: TYPICAL_DRAG},
                  steps={self._drag: TYPICAL_DRAG}),
        ]  # fmt: skip

    def tick(self, dt: float) -> None:
        stack = self.stack
        # Vibration rectifies: part of it becomes a bias along the thrust, which comes and goes with it.
        shaking = sqrt(self.context.shake.variance[ACCEL].mean())
        change = max(abs(shaking - self._shaking) - min(shaking, self._shaking) / 2, 0.0)
        self._shaking += (shaking - self._shaking) * dt / SHAKING_MEMORY_S
        rectified = (RECTIFIED * change * max(shaking, self._shaking)) ** 2 * dt
        if rectified:
            along = stack.dense(
                1, {stack.variables["accel_bias"]: IDENTITY[2], VELOCITY: -NOTICED_S * stack.attitude[:, None, :, 2]}
            )
            stack.covariance += transposed(along) * rectified @ along
        stack.variance(self._wind)[:] += SHEAR**2 * abs(stack[VELOCITY].item(stack.leader, 2)) * dt * stack.navigating

    def assume(self, now: Instant, dt: float) -> Iterator[Rows]:
        stack, shake = self.stack, self.context.shake
        fast = stack.navigating and norm(stack[VELOCITY][stack.leader, :2]) > FLYING_SPEED
        self._flying = stack.navigating and not shake.still and (self._flying or fast)
        thrust = stack.mean_force[2]
        if not self._flying or thrust > -LEAST_THRUST * stack.gravity:
            return
        if norm(stack[VELOCITY][stack.leader]) < STALL_SPEED:
            stack.log_weights -= np.multiply(self.context.in_mode(self._winged), STALL_RATE * dt)
        air, to_level_axes = through_air(stack[VELOCITY], stack[self._wind]), transposed(stack.attitude)[:, :2]
        speed, airspeed = length(air)[:, None] + 1e-9, times(to_level_axes, air)
        growth, drag = 1 + speed / BLUFF_SPEED, stack[self._drag] + stack[self._side_drag] * (0.0, 1.0)
        by_direction = (-drag * growth)[:, :, None] * to_level_axes
        by_velocity = by_direction - (drag * airspeed)[:, :, None] * (air / (BLUFF_SPEED * speed))[:, None]
        by_drag = (-airspeed * growth)[:, :, None]
        vague = (stack.variance(VELOCITY)[:, :2] + stack.variance(self._wind)).sum(1, keepdims=True)
        yield Rows(
            self._channel,
            stack.mean_force[:2] - stack[self._mounting] * thrust + drag * growth * airspeed,
            {
                VELOCITY: by_velocity,
                ATTITUDE: by_direction @ skew(air),
                self._wind: -by_velocity[:, :, :2],
                self._drag: by_drag,
                self._side_drag: by_drag * ((0.0,), (1.0,)),
                self._mounting: np.eye(2) * thrust,
            },
            (SIGMA**2 + ALIASED_S * shake.period * shake.variance[ACCEL][:2]) * (USUAL_TICK_S / dt),
            vague * (stack.variance(self._drag) + np.square(drag) * stack.variance(ATTITUDE)[:, 2:]),
        )
