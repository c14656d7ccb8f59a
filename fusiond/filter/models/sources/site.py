"""A source that measures in the site frame. It can place the vehicle by itself, and shows its way of travel."""

from math import inf

import numpy as np

from fusiond.config import Config
from fusiond.filter.alignment.course import SPANS_S, Course, CourseTracker
from fusiond.filter.earth import TangentPlane
from fusiond.filter.kernel.core import View
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.state import Block, Key, State
from fusiond.filter.kernel.steps import Announce, Shift, Steps, TieToGlobe, TieToSite
from fusiond.filter.kernel.vibration import Shake
from fusiond.filter.models.gravity import START_VELOCITY_SIGMA, start_navigating
from fusiond.filter.models.model import Scene
from fusiond.filter.models.placing import unaligned
from fusiond.filter.models.sources.source import Source
from fusiond.filter.rotation import IDENTITY, ZERO, Array, Vector, norm, skew, triple
from fusiond_drivers.samples import Triple

ERROR_TIME_S = 10.0  # for which a place's slow error lasts: as long as one tag, or one wall, is in view


def sensor_place(state: State, lever_arm: Triple, lag: float) -> tuple[Array, dict[Key, Array | Vector]]:
    """Where a sensor was `lag` seconds ago, and the Jacobian of that."""
    arm = state.body_to_ned.dot(lever_arm)
    jacobian: dict[Key, Array | Vector] = {
        Block.POSITION: IDENTITY,
        Block.VELOCITY: IDENTITY * -lag,
        Block.ATTITUDE: skew(-arm),
    }
    return arm + state.motion[2] - state.velocity * lag, jacobian


class SiteSource(Source):
    def __init__(self, config: Config, name: str) -> None:
        super().__init__(config, name)
        self._origin = TangentPlane.at(ZERO, *config.origin) if config.origin else None
        self._tracker = CourseTracker()
        self._jitter = 0.0  # m: of the places that the tracker is given

    def _in_filter(self, core: View, point: Triple) -> Array:
        """With no origin, the site frame is the filter's own."""
        return np.array(core.plane.to_position(*self._origin.to_place(point)) if self._origin and core.plane else point)

    def _move_to(self, core: View, point: Triple, sigma: float) -> Steps:
        """Puts the sensor at this point of the site, wherever the estimate had it."""
        if not core.navigating:
            yield from start_navigating(core, ZERO, (self._tuning.likely_speed,) * 2 + (4 * START_VELOCITY_SIGMA,))
        here = sensor_place(core.state, self._lever_arm, 0.0)[0]
        if self._origin and not core.plane:
            yield TieToGlobe(*self._origin.to_place(point), triple(here))
        yield TieToSite(self._lever_arm)
        yield Shift(step := self._in_filter(core, point) - here, sigma)
        if norm(step) > sigma:
            yield Announce("position", step, f"{self.name} gave the place")

    def _allowed(self, core: View) -> Array | None:
        """Until the heading is sure, any error along the track would pass for a latency."""
        if core.north is North.ALIGNED:
            return None
        kept = np.eye(core.layout.size) if core.heading_known else unaligned(core)
        kept[core.layout.slices[self._latency]] = 0.0
        return kept

    def _travel(self, scene: Scene, t: float, place: Array, jitter: float) -> None:
        self._tracker.add(t, complex(place[0], place[1]), None)
        self._jitter, scene.fix_at = jitter, scene.core.state.t
        if self.course(SPANS_S[2]):
            scene.moving_at = t

    def course(self, longest: float = inf) -> Course | None:
        return (
            self._tracker.course(longest, self._jitter, self._jitter / 2, ERROR_TIME_S, None) if self._jitter else None
        )

    def tick(self, scene: Scene, shake: Shake, dt: float) -> Steps:
        state = scene.core.state
        self._tracker.turn(float(state.body_to_ned[2].dot(state.mean_rate)) * dt)
        return iter(())

    def _parting_speed(self, t: float) -> float:
        return max(monitor.parting_speed(t) * monitor.disputes(t) for monitor in self.places)

    def runs_away(self, core: View) -> bool:
        return 2 * self._parting_speed(core.state.t) > norm(core.state.motion[1][:2]) and bool(self.course(SPANS_S[3]))
