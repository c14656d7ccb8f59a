"""What the filter learns by itself: the mounting, the lever arm, the latency and the wheel's scale."""

from collections.abc import Callable, Iterable
from math import degrees, hypot, inf
from typing import Any

import numpy as np
from msgspec.structs import replace

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.estimators.installation import NOTABLE
from fusiond.filter.estimators.robust import Robust
from fusiond.filter.kernel.estimate import North
from fusiond.filter.kernel.preintegration import Tick
from fusiond.filter.models.gnss import Gnss
from fusiond.loop import FilterLoop, Item
from fusiond.messages import Health
from fusiond_drivers.samples import PoseSample
from fusiond_tools.calibration.finding import CannotTell, Finding, rounded
from fusiond_tools.trace import Trace

PASSES = 4
MOST_STATES = 100_000  # in the trace, however long the run
NEARLY = 1.2  # a later value replaces an earlier one unless its sigma is this much worse
# For each key: the widest sigma that is worth writing, and the change under which another pass would find nothing new.
PRECISION = {
    "imu.rotation": (0.02, 0.03),  # rad
    "gnss.lever_arm": (0.1, 0.1),  # m
    "gnss.latency": (0.05, 0.03),  # s
    "wheel.scale": (0.005, 0.1),
}


class _Surveyor(Robust):
    """Takes the lever arm as unknown, without waiting for evidence against it."""

    def _update(self, tick: Tick) -> None:
        super()._update(tick)
        gnss = self.models.get("gnss")
        if self.north is North.ALIGNED and isinstance(gnss, Gnss) and gnss.precise and not self.sigma("lever_arm"):
            for index in range(len(self.stack)):
                gnss.unmeasured_arm.befall(self.stack, index)


class Pass:
    """One replay. Each value is the best of the times when the estimate was sound, however the run ended."""

    def __init__(self, items: Iterable[Item], config: Config, duration: float) -> None:
        self.config, self.upset, self.slides = config, False, False
        self._best: dict[str, tuple[Any, float, float]] = {}  # the value, its sigma, and its distance from the setting
        self._least: dict[str, float] = {}
        blind = (item for item in items if not isinstance(item, PoseSample))  # its rotation may be quite wrong
        self.trace = Trace(
            blind, lambda publish: FilterLoop(config, publish, create=_Surveyor), duration / MOST_STATES, self._watch
        )

    def _offer(self, key: str, value: Any, sigma: float, change: float) -> None:
        self._least[key] = min(self._least.get(key, inf), sigma)
        if sigma < min(NEARLY * self._least[key], PRECISION[key][0]):
            self._best[key] = value, sigma, change

    def _watch(self, loop: FilterLoop, health: Health) -> None:
        robust, config = loop.estimator, self.config
        assert isinstance(robust, Robust)
        if not health.valid.attitude:
            return
        installation = robust.installation
        if not self._best:
            self.upset = installation.upset
        self.slides |= installation.slides
        if health.doubts or not health.valid.global_ or health.sensors["gnss"].reason:
            return
        latency = robust.gnss_latency()
        self._offer(
            "gnss.latency", rounded(latency, 3), robust.sigma("gnss_latency"), abs(latency - config.gnss.latency)
        )
        if found := installation.arm():
            arm, sigma = found
            self._offer(
                "gnss.lever_arm",
                rounded(arm + config.gnss.lever_arm, 3),
                sigma,
                rotation.norm(arm),
            )
        if (mounting := installation.mounting()) is not None:
            angle = rotation.norm(rotation.to_rotvec(turn := rotation.from_matrix(mounting)))
            value = rotation.multiply(turn, rotation.normalised(config.imu.rotation))
            sigma = hypot(robust.sigma("mounting"), installation.grade() / 3)
            self._offer("imu.rotation", rounded(value, 5), sigma, angle)
        if (scale := installation.wheel_scale()) and not health.sensors["wheel"].reason:
            self._offer(
                "wheel.scale", rounded(scale, 4), robust.sigma("wheel_scale"), abs(scale / config.wheel.scale - 1)
            )

    @property
    def misaligned(self) -> bool:
        """Whether its body axes are known not to be the vehicle's."""
        return self._best["imu.rotation"][2] > NOTABLE if "imu.rotation" in self._best else self.upset

    def corrected(self, mount: bool) -> Config | None:
        """The configuration for another pass, if one is needed. A new mounting changes the axes of all else."""
        found = {key: each for key, each in self._best.items() if mount or key != "imu.rotation"}
        if self.misaligned:
            found.pop("gnss.lever_arm", None)
        if all(change < PRECISION[key][1] for key, (_, _, change) in found.items()):
            return None
        config = self.config
        for key, (value, _, _) in found.items():
            section, inner = key.split(".")
            changed = replace(getattr(config, section), **{inner: tuple(value) if np.ndim(value) else value})
            config = replace(config, **{section: changed})
        return config

    def mounting(self) -> Finding:
        config = self.config
        if "imu.rotation" in self._best:
            value, sigma, _ = self._best["imu.rotation"]
            return Finding({"rotation": value}, f"{rotation.in_degrees(value)}, sigma {degrees(sigma):.1f} deg")
        upset = "; and it is not upright, so set imu.rotation by hand" * self.upset
        if config.platform != "rover" or not config.nonholonomic or self.slides:
            raise CannotTell(f"only a vehicle on wheels that do not slide shows which way is forward{upset}")
        raise CannotTell(f"drive forwards for 100 m or more under GNSS, with turns and changes of speed{upset}")

    def receiver(self) -> Finding:
        if "gnss.latency" not in self._best:
            raise CannotTell("latency shows only when the velocity changes; speed up, brake and turn under GNSS")
        latency, sigma, _ = self._best["gnss.latency"]
        if self.misaligned or "gnss.lever_arm" not in self._best:
            need = "imu.rotation first" if self.misaligned else "RTK and many turns"
            return Finding({"latency": latency}, f"sigma {sigma:.3f} s; the lever arm needs {need}")
        arm, arm_sigma, _ = self._best["gnss.lever_arm"]
        note = f"sigmas {sigma:.3f} s and {arm_sigma:.2f} m; measure the antenna's height by hand"
        return Finding({"latency": latency, "lever_arm": arm}, note)

    def wheel(self) -> Finding:
        if self.config.platform != "rover":
            raise CannotTell("a wheel is fused on a rover only")
        if "wheel.scale" not in self._best:
            raise CannotTell("it did not travel far enough under GNSS; drive 100 m or more")
        scale, sigma, _ = self._best["wheel.scale"]
        return Finding({"scale": scale}, f"sigma {sigma:.4f}")


def settle(read: Callable[[str], Iterable[Item]], config: Config, duration: float, mount: bool) -> Pass:
    """Replays until it ends with the values that it started from, so that the first guesses leave no bias."""
    for number in range(1, PASSES):
        done = Pass(read(f"replaying, pass {number}"), config, duration)
        if not (corrected := done.corrected(mount)):
            return done
        config = corrected
        del done
    return Pass(read(f"replaying, pass {PASSES}"), config, duration)
