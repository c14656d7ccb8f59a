"""What all sensors of position share: how they place the vehicle, and the ways in which they go wrong."""

from collections.abc import Sequence
from math import atan2, exp

import numpy as np

from fusiond.filter.earth import TangentPlane, magnetic_field
from fusiond.filter.kernel.stack import POSITION, VELOCITY, Kind, Sigma, Stack, Variable
from fusiond.filter.models.directions import displaced, further
from fusiond.filter.models.event import HEIGHT, LEVEL, Event, Mode
from fusiond.filter.models.inertial import LOST, OTHER_HEADINGS
from fusiond.filter.models.model import Channel, Context
from fusiond.filter.rotation import ZERO, Array, triple
from fusiond_drivers.samples import Triple

FIRST_FIXES_S = 4.0  # a sensor that has only just found itself is often wrong
UNPLACED_SIGMA = 300.0  # m: wide enough for a first fix to overrule


def tie_to_globe(context: Context, place: Triple, lever_arm: Array) -> None:
    """Places the origin so that the leader's track so far stays where it is."""
    stack = context.stack
    if context.magnetic_north:
        north, east, _ = magnetic_field(place[0], place[1], context.date)
        stack.turn(np.full(len(stack), atan2(east, north)), 0.0)
    sensor = stack[POSITION][stack.leader] + stack.attitude[stack.leader] @ lever_arm
    stack.use_plane(TangentPlane.at(triple(sensor), *place))


def from_site(context: Context, point: Triple) -> Array:
    """With no origin, the site frame is the filter's own."""
    origin, plane = context.config.origin, context.stack.plane
    return np.array(plane.to_position(*TangentPlane.at(ZERO, *origin).to_place(point)) if origin and plane else point)


def place_at(context: Context, point: Triple, lever_arm: Array, sigma: float) -> None:
    """Puts a sensor at this point of the site, wherever the hypotheses had it."""
    stack, origin = context.stack, context.config.origin
    if origin and not stack.plane:
        tie_to_globe(context, TangentPlane.at(ZERO, *origin).to_place(point), lever_arm)
    stack.shift(from_site(context, point) - stack[POSITION] - stack.attitude @ lever_arm, sigma)
    stack.placed = stack.height_placed = True


class PositionFault:
    """An offset of a sensor's positions, and its rate, on the map and in height."""

    def __init__(
        self, stack: Stack, name: str, level: Sequence[Channel], height: Sequence[Channel], error: Variable, size: float
    ) -> None:
        """`size` is that of a typical jump, in metres. A second channel on the map is one of velocity."""
        offset = self.offset = stack.add(f"{name}.offset", ZERO, kind=Kind.VECTOR)  # m
        rate = self.rate = stack.add(f"{name}.offset_rate", ZERO, kind=Kind.VECTOR)  # m/s
        stack.integrals.append((offset, rate))
        shifted = Mode(f"the positions from {name} are offset", name)
        creeping = Mode(f"the positions from {name} creep away", name, {rate: 0.04 * LEVEL})
        wild = Mode(f"the positions from {name} wander", name, {rate: 1.5 * LEVEL, offset: LEVEL})
        sunk = Mode(f"the height from {name} is offset", concerns=name)
        on_map: dict[Variable, Sigma] = {offset: LEVEL, rate: LEVEL}
        in_height, taken_in = {offset: HEIGHT, rate: HEIGHT}, {offset: POSITION, rate: VELOCITY}
        wrong = [shifted, creeping, wild]
        bias = {stack.variables["gyro_bias"]: 0.005, stack.variables["accel_bias"]: 0.1}
        first_t, self.events = stack.t, list[Event]()

        def credible() -> float:
            """A sensor that is far vaguer than the estimate, as a float solution is after a fixed one, seldom refutes it."""
            ours, theirs = (stack.variance(each)[stack.leader, :2].max() for each in (POSITION, error))
            return float(np.clip(4 * ours / (theirs + 1e-9), 0.01, 1.0))

        if level[1:]:
            parting = stack.add(f"{name}.parting", (0.0, 0.0), kind=Kind.VECTOR)  # m/s that the velocity does not show
            stack.integrals.append((offset, parting))
            on_map[parting] = 1.0
            self.events += [
                Event(f"the positions from {name} parted from its velocity", 3e-5, 5.0, level[:1], starts=creeping,
                      steps={parting: 0.8, offset: 0.3 * LEVEL}),
            ]  # fmt: skip
        self.events += [
            Event(f"the first positions from {name} were false", 0.02, seen_in=(level[0], height[0]), voids=name,
                  fading=lambda: exp((first_t - stack.t) / FIRST_FIXES_S), spreads=displaced(np.full(3, 5 * size))),
            Event("the estimate had drifted further than its sigma", 2e-3, seen_in=level[:1], spreads=further(2.5, error)),
            Event(f"the positions from {name} jumped", 3e-4, seen_in=level[:1], starts=shifted,
                  clears=on_map, steps={offset: size * LEVEL}),
            Event(f"the positions from {name} jumped far", 3e-5, seen_in=level[:1], starts=shifted,
                  clears=on_map, steps={offset: 50 * size * LEVEL}),
            Event(f"the positions from {name} began to creep", 3e-5, 3.0, level, starts=creeping,
                  steps={rate: 0.8 * LEVEL, offset: 0.3 * LEVEL}),
            Event(f"the positions from {name} began to wander", 1e-4, seen_in=level, starts=wild,
                  steps={rate: 0.5 * LEVEL}),
            Event(f"the positions from {name} steadied", 0.1, 1.0, level, starts=shifted, ends=[wild],
                  clears={rate: LEVEL}),
            Event(f"the positions from {name} stopped creeping", 0.02, seen_in=level, starts=shifted, ends=[creeping],
                  clears={variable: axes for variable, axes in on_map.items() if variable is not offset}, steps={offset: 0.3 * LEVEL}),
            Event(f"the positions from {name} came back", 0.09, 1.0, level, ends=wrong, clears=on_map),
            Event(f"the positions from {name} came back, to an estimate that had drifted", 0.03, seen_in=level[:1],
                  ends=wrong, clears=on_map, steps={VELOCITY: 0.2 * LEVEL}, spreads=further(3.5, error)),
            Event(f"the positions from {name} were right all along", 7e-3, 2.0, level, ends=wrong, fading=credible,
                  absorbs=taken_in, clears=on_map),
            *(Event(f"the positions from {name} were right, and the heading was not", 7e-4, 4.0, level,
                    needs=[creeping, wild], ends=wrong, absorbs=taken_in, clears=on_map, turns=angle, steps=LOST | bias)
              for angle in (0.0, *OTHER_HEADINGS)),
            Event(f"the height from {name} jumped", 1e-4, seen_in=height[:1], starts=sunk, clears=in_height,
                  steps={offset: size * HEIGHT}),
            Event(f"the height from {name} began to creep", 2e-5, 5.0, height, starts=sunk, steps={rate: 2 * HEIGHT}),
            Event(f"the height from {name} came back", 0.05, 2.0, height, ends=[sunk], clears=in_height),
            Event(f"the height from {name} was right all along", 1e-2, 2.0, height, ends=[sunk], absorbs=taken_in,
                  clears=in_height),
        ]  # fmt: skip
