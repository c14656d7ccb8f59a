"""What a vehicle's own motion shows of its installation, as settings that its owner should change."""

from collections.abc import Iterator, Mapping
from math import acos, cos, degrees, exp

import numpy as np

from fusiond.filter import rotation
from fusiond.filter.kernel.stack import VELOCITY
from fusiond.filter.models.chassis import OnWheels
from fusiond.filter.models.gnss import Gnss
from fusiond.filter.models.model import Context, Model
from fusiond.filter.pool.mixture import Mixture
from fusiond.filter.rotation import IDENTITY, Array, cross, norm
from fusiond.filter.status import CLEAR_SIGMAS, RECENT_S, Advice

PERIOD_S = 0.95  # of its looks at the pool
MEMORY_S = 600.0  # hills and manoeuvres average out in this time
TELLING_TRAVEL_M = 30.0  # few vehicles reverse or slide for longer
NOTABLE = 0.15  # rad of mounting, m of lever arm, and share of the wheel's speed: less does little harm
UPSET = 0.8  # rad: no vehicle leans this far on average


class Installation:
    """It only reads the pool, so it changes no estimate."""

    def __init__(self, context: Context, models: Mapping[str, Model]) -> None:
        self._context, self._config, self._models = context, context.config, models
        self._t = context.stack.t
        self._down = np.zeros(3)  # body axes, summed over time
        self._travel = np.zeros(3)  # m, body axes
        self._distance = self._slid = 0.0  # m: in all, and while it slid
        self._spun = self._slipped = 0.0  # m: while the wheel read anything, and while it was off by a share
        self._index = 0  # of the published hypothesis

    def watch(self, mixture: Mixture, aligned: bool) -> None:
        stack, self._index = self._context.stack, mixture.index
        if (dt := stack.t - self._t) < PERIOD_S:
            return
        self._t, kept = stack.t, exp(-dt / MEMORY_S)
        velocity, attitude = stack[VELOCITY][mixture.index], stack.attitude[mixture.index]
        self._down, speed = kept * self._down + dt * attitude[2], norm(velocity)
        seen = aligned and stack.t - self._context.placed_at < RECENT_S
        if seen and speed > CLEAR_SIGMAS * mixture.sigmas[mixture.index, 3:5].max():
            sliding = sum(each for mode, each in mixture.modes().items() if mode.subject == "nonholonomic")
            wheel = [(mode, each) for mode, each in mixture.modes().items() if mode.faulty == "wheel"]
            self._travel = kept * self._travel + dt * velocity @ attitude
            self._distance = kept * self._distance + dt * speed
            self._slid = kept * self._slid + dt * speed * min(sliding, 1.0)
            self._spun = kept * self._spun + dt * speed * sum(each for mode, each in wheel if mode.walks)
            self._slipped = kept * self._slipped + dt * speed * sum(each for mode, each in wheel if not mode.walks)

    def _value(self, name: str) -> Array:
        stack = self._context.stack
        return np.asarray(stack[stack.variables[name]][self._index])

    @property
    def _precise(self) -> bool:
        return isinstance(gnss := self._models.get("gnss"), Gnss) and gnss.precise

    @property
    def upset(self) -> bool:
        """Whether the configured down is plainly not the vehicle's."""
        size = norm(self._down)
        return self._config.platform != "handheld" and size > 3 and acos(self._down[2] / size) > UPSET

    @property
    def _slipping(self) -> bool:
        return self._slid > max(TELLING_TRAVEL_M, self._distance / 2)

    @property
    def slides(self) -> bool:
        """Travel that keeps to one way in the body's axes is no slide, but a mounting that the filter has not found."""
        return self._slipping and norm(self._travel) < cos(NOTABLE) * self._distance

    def _forward(self) -> tuple[Array, int] | None:
        """The way that a rover mostly goes, and whether that is the filter's own forward or its opposite."""
        chassis = self._models.get("nonholonomic")
        if not isinstance(chassis, OnWheels) or self.slides:
            return None
        axes = chassis.axes()[self._index]
        forward = self._travel / norm(self._travel) if self._slipping else axes[0]
        ahead = float(forward.dot(self._travel))
        if abs(ahead) < TELLING_TRAVEL_M / (3 if forward[0] * ahead > 0 else 1):
            return None
        # Where the configuration and the wheel agree that it reverses, it does.
        as_configured = axes.trace() > 2 and "wheel" in self._models and self._value("wheel_scale").item() > -1
        sign = 1 if ahead > 0 or as_configured else -1
        return sign * forward, sign

    def mounting(self) -> Array | None:
        """From the configured body axes to a rover's own. Its roll takes the ground to be level on average."""
        if not (found := self._forward()):
            return None
        right = np.array(cross(self._down, found[0]))
        right /= norm(right)
        return np.array((found[0], right, cross(found[0], right)))

    def grade(self) -> float:
        """Radians of the mounting's pitch that may be false: an ordinary receiver's wandering height passes for a hill."""
        found = None if self._precise else self._forward()
        return abs(float(found[0].dot(self._down))) / norm(self._down) if found else 0.0

    def arm(self) -> tuple[Array, float] | None:
        """What the lever arm lacks, and its sigma. In the air, an ordinary receiver's lagging velocity passes for one."""
        stack = self._context.stack
        arm = stack.variables.get("lever_arm")
        sigma = stack.variance(arm)[self._index].max() ** 0.5 if arm else 0.0
        return (
            (self._value("lever_arm"), sigma) if sigma and (self._precise or self._config.platform == "rover") else None
        )

    def wheel_scale(self) -> float | None:
        """None where no one scale fits."""
        found = self._forward() if self._config.nonholonomic else (IDENTITY[0], 1)
        if not found or self._slipping or "wheel" not in self._models or self._spun > self._distance / 2:
            return None
        slip = self._value("wheel_slip").item() * (self._slipped > max(self._distance / 2, TELLING_TRAVEL_M))
        return float(self._config.wheel.scale * found[1] * (1 + self._value("wheel_scale").item() + slip))

    def advice(self) -> Iterator[Advice]:
        config, mounting = self._config, self.mounting()
        angle = 0.0 if mounting is None else norm(rotation.to_rotvec(rotation.from_matrix(mounting)))
        if mounting is not None and angle > NOTABLE + self.grade():
            yield self._turn(
                mounting,
                f"going by its travel, the IMU is mounted {degrees(angle):.0f} deg from where the configuration says",
            )
        elif mounting is None and self.upset:
            down = self._down / norm(self._down)
            right = np.array(cross(down, IDENTITY[2 * int(abs(down[0]) > 0.5)]))
            right /= norm(right)
            yield self._turn(
                np.array((cross(right, down), right, down)), "the IMU is not upright, and its yaw is only a guess"
            )
        elif (arm := self.arm()) and norm(arm[0]) > max(NOTABLE, CLEAR_SIGMAS * arm[1]):
            value = (np.round(arm[0] + config.gnss.lever_arm, 2) + 0.0).tolist()
            yield Advice(
                "gnss.lever_arm",
                value,
                f"the antenna is {norm(arm[0]):.1f} m from where the configuration says; set gnss.lever_arm to {value}",
            )
        if (scale := self.wheel_scale()) and abs(scale / config.wheel.scale - 1) > NOTABLE:
            yield Advice(
                "wheel.scale", round(scale, 3), f"the wheel's sign or unit is wrong; set wheel.scale to {scale:.3g}"
            )
        if self.slides:
            yield Advice("nonholonomic", False, "the vehicle slides for most of its way; set nonholonomic to false")

    def _turn(self, mounting: Array, why: str) -> Advice:
        turn = rotation.from_matrix(mounting.dot(rotation.to_matrix(rotation.normalised(self._config.imu.rotation))))
        return Advice(
            "imu.rotation",
            [round(each, 4) + 0.0 for each in turn],
            f"{why}; set imu.rotation to {rotation.in_degrees(turn)}",
        )
