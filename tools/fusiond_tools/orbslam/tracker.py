"""Turns engines' results into `pose` messages: numbers the maps, and replaces an engine that is lost, dead or old."""

import time
from collections.abc import Callable
from math import inf

import numpy as np
import structlog

from fusiond.filter import rotation
from fusiond_drivers.streams import PoseMessage
from fusiond_tools.orbslam.engines import Phase, Result
from fusiond_tools.orbslam.worker import Worker

log = structlog.get_logger()

OVERDUE = 1.5  # times its life: an old engine goes then, though its successor has no map yet, as at rest


def first_map_number() -> int:
    """Differs between runs, so that the daemon takes a restarted sidecar's map as new."""
    return time.time_ns() // 1_000_000


class Tracker:
    def __init__(self, start: Callable[[], Worker], reset_after: float, life: int, real_time: bool = True) -> None:
        """An engine's `life` is in frames, from its first pose. Out of `real_time`, frames wait for every engine."""
        self._start, self._reset_after, self._life, self._real_time = start, reset_after, life, real_time
        self._map = first_map_number()
        self._phase: Phase | None = None
        self._first_t: float | None = None
        self._last_t, self._lost_since = -inf, inf
        self._engine, self._age, self._mapless = start(), 0, True
        self._successor: Worker | None = None

    def await_engine(self) -> None:
        self._engine.loaded(wait=True)

    def close(self) -> None:
        self._engine.close()
        if self._successor:
            self._successor.close()

    def _replace(self, why: str) -> None:
        log.info(f"slam: {why}; starting a new map")
        self._engine.close()
        self._engine, self._successor = self._successor or self._start(), None
        self._age, self._mapless, self._lost_since = 0, True, inf

    def _run(self, image: np.ndarray, t: float) -> Result:
        """An old engine's successor gets the same frames, and takes over once it tracks, so that no pose is missed."""
        if not self._engine.loaded(wait=not self._real_time):
            if self._engine.hangs_loading:
                self._replace("the engine hangs as it loads")
            return Result(Phase.STARTING)
        if self._age >= self._life:
            self._successor = self._successor or self._start()
        heir = self._successor if self._successor and self._successor.loaded(wait=not self._real_time) else None
        for engine in filter(None, (self._engine, heir)):
            engine.give(image, t)
        result, fresh = self._engine.result(), heir and heir.result()
        if heir and fresh is None:  # it reads no more frames, and the next would block the sidecar
            log.info("slam: the engine's successor has crashed or hangs")
            heir.close()
            self._successor = None
        self._age += bool(self._age or (result and result.phase is Phase.TRACKING))
        if result is None:
            self._replace("the engine has crashed or hangs")
        elif (fresh and fresh.phase is Phase.TRACKING) or self._age > OVERDUE * self._life:
            self._replace("the engine has grown old")
        else:
            return result
        return fresh or Result(Phase.STARTING)

    def track(self, image: np.ndarray, t: float) -> PoseMessage | None:
        """None for a frame that is no later than the last, which would make the engine drop its map."""
        if t <= self._last_t:
            return None
        self._last_t = t
        if self._first_t is None:
            self._first_t = t
        phase, pose = self._run(image, t - self._first_t)
        if phase is not self._phase:
            log.info(f"slam: {phase.name.lower()}")
        self._phase = phase
        self._lost_since = min(self._lost_since, t) if phase is Phase.LOST else inf
        self._mapless |= phase is Phase.STARTING
        if t - self._lost_since > self._reset_after:
            self._replace("lost for too long")
        if pose is None or not np.isfinite(pose).all():
            return PoseMessage(t, tracking=False, map=self._map)
        self._map, self._mapless = self._map + self._mapless, False
        return PoseMessage(
            t, map=self._map, position=rotation.triple(pose[:3, 3]), attitude=rotation.from_matrix(pose[:3, :3])
        )
