"""What a vehicle's own motion shows of its installation, as settings that its owner should change."""

from collections.abc import Iterator
from math import acos, cos, degrees, exp

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.integrity.bias_test import LARGEST_SIGMAS
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block
from fusiond.filter.models.wheel import Wheel, vehicle_axes
from fusiond.filter.rotation import IDENTITY, Array, cross, norm
from fusiond.filter.status import Advice

MEMORY_S = 600.0  # hills and manoeuvres average out in this time
TELLING_TRAVEL_M = 30.0  # few vehicles reverse or slide for longer
NOTABLE = 0.15  # rad of mounting, m of lever arm, and share of the wheel's speed: less does little harm
UPSET = 0.8  # rad: no vehicle leans this far on average


class Installation:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._down = np.zeros(3)  # body axes, summed over time
        self._travel = np.zeros(3)  # m, body axes
        self._distance = self._slid = 0.0  # m

    def watch(self, navigator: Navigator, dt: float) -> None:
        core, kept = navigator.core, exp(-dt / MEMORY_S)
        self._down = kept * self._down + dt * core.state.body_to_ned[2]
        speed = norm(core.state.motion[1])
        seen = core.north is North.ALIGNED and navigator.placed_by()
        if seen and speed > LARGEST_SIGMAS * core.sigma(Block.VELOCITY, slice(2)):
            constraint = navigator.monitors.get("nonholonomic")
            self._travel = kept * self._travel + dt * np.dot(core.state.motion[1], core.state.body_to_ned)
            self._distance = kept * self._distance + dt * speed
            self._slid = kept * self._slid + dt * speed * bool(constraint and constraint.excluded)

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

    def _forward(self, navigator: Navigator) -> tuple[Array, int] | None:
        """The way that a rover mostly goes, and whether that is the filter's own forward or its opposite."""
        axes = navigator.scene.body_to_vehicle
        if axes is None or self.slides:
            return None
        forward = self._travel / norm(self._travel) if self._slipping else vehicle_axes(navigator.core.state, axes)[0]
        ahead = float(forward.dot(self._travel))
        if abs(ahead) < TELLING_TRAVEL_M / (3 if forward[0] * ahead > 0 else 1):
            return None
        # Where the configuration and the wheel agree that it reverses, it does.
        as_configured = (
            axes.trace() > 2 and navigator.monitors["wheel"].status.fused and navigator.model(Wheel).gain.value > 0
        )
        sign = 1 if ahead > 0 or as_configured else -1
        return sign * forward, sign

    def mounting(self, navigator: Navigator) -> Array | None:
        """From the configured body axes to a rover's own. Its roll takes the ground to be level on average."""
        if not (found := self._forward(navigator)):
            return None
        right = np.array(cross(self._down, found[0]))
        right /= norm(right)
        return np.array((found[0], right, cross(found[0], right)))

    def grade(self, navigator: Navigator) -> float:
        """Radians of the mounting's pitch that may be false: an ordinary receiver's wandering height passes for a hill."""
        found = None if navigator.gnss.precise else self._forward(navigator)
        return abs(float(found[0].dot(self._down))) / norm(self._down) if found else 0.0

    def arm(self, navigator: Navigator) -> Array | None:
        """What the lever arm lacks. In the air, an ordinary receiver's lagging velocity passes for one."""
        credible = navigator.scene.arm_free and (navigator.gnss.precise or self._config.platform == "rover")
        return navigator.core.state[Block.LEVER_ARM] if credible else None

    def wheel_scale(self, navigator: Navigator) -> float | None:
        found = self._forward(navigator) if self._config.nonholonomic else (IDENTITY[0], 1)
        if not (
            found and not self._slipping and "wheel" in navigator.monitors and navigator.monitors["wheel"].status.fused
        ):
            return None
        gain = navigator.model(Wheel).gain
        if gain.changes > 1 or (gain.changes and navigator.monitors["wheel"].excluded):
            return None
        learned = gain.value * (1 + navigator.core.state.scalar(Block.WHEEL_SCALE))
        return self._config.wheel.scale * found[1] * learned

    def advice(self, navigator: Navigator) -> Iterator[Advice]:
        config, core, mounting = self._config, navigator.core, self.mounting(navigator)
        angle = 0.0 if mounting is None else norm(rotation.to_rotvec(rotation.from_matrix(mounting)))
        if mounting is not None and angle > NOTABLE + self.grade(navigator):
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
        elif (arm := self.arm(navigator)) is not None and norm(arm) > max(
            NOTABLE, LARGEST_SIGMAS * core.sigma(Block.LEVER_ARM)
        ):
            value = (np.round(arm + config.gnss.lever_arm, 2) + 0.0).tolist()
            yield Advice(
                "gnss.lever_arm",
                value,
                f"the antenna is {norm(arm):.1f} m from where the configuration says; set gnss.lever_arm to {value}",
            )
        if (scale := self.wheel_scale(navigator)) and abs(scale / config.wheel.scale - 1) > NOTABLE:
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
