"""Turns an engine's results into `pose` messages: numbers its maps, and resets it when it stays lost."""

import time
from math import inf

import numpy as np
import structlog

from fusiond.filter import rotation
from fusiond_drivers.streams import PoseMessage
from fusiond_tools.orbslam.engines import Engine, Phase

log = structlog.get_logger()


def first_map_number() -> int:
    """Differs between runs, so that the daemon takes a restarted sidecar's map as new."""
    return time.time_ns() // 1_000_000


class Tracker:
    def __init__(self, engine: Engine, reset_after: float) -> None:
        self._engine, self._reset_after = engine, reset_after
        self._map = first_map_number()
        self._mapless = True
        self._phase: Phase | None = None
        self._first_t: float | None = None
        self._last_t, self._lost_since = -inf, inf

    def track(self, image: np.ndarray, t: float) -> PoseMessage | None:
        """None for a frame that is no later than the last, which would make the engine drop its map."""
        if t <= self._last_t:
            return None
        self._last_t = t
        if self._first_t is None:
            self._first_t = t
        phase, pose = self._engine.track(image, t - self._first_t)
        if phase is not self._phase:
            log.info(f"slam: {phase.name.lower()}")
        self._phase = phase
        self._lost_since = min(self._lost_since, t) if phase is Phase.LOST else inf
        self._mapless |= phase is Phase.STARTING
        if t - self._lost_since > self._reset_after:
            log.warning("slam: lost for too long; starting a new map")
            self._engine.reset()
            self._mapless, self._lost_since = True, inf
        if pose is None or not np.isfinite(pose).all():
            return PoseMessage(t, tracking=False, map=self._map)
        self._map, self._mapless = self._map + self._mapless, False
        return PoseMessage(
            t, map=self._map, position=rotation.triple(pose[:3, 3]), attitude=rotation.from_matrix(pose[:3, :3])
        )
