"""The hypotheses from which motion picks the heading. For a rover, each is also a way round for its IMU to be mounted."""

from cmath import phase
from collections.abc import Iterator
from math import cos, hypot, pi

import numpy as np

from fusiond.filter.alignment.course import Course
from fusiond.filter.integrity.fault_modes import FaultMode
from fusiond.filter.integrity.ledger import SLIP_COST, UNALIGNED_COST
from fusiond.filter.integrity.navigator import WIDEST_TURN, Navigator
from fusiond.filter.kernel.phase import North
from fusiond.filter.models.nonholonomic import MOUNTING_SIGMA
from fusiond.filter.rotation import IDENTITY, Array, cross, norm, wrap

AGAINST_REVERSING = 3.0  # nats: a prior, since a vehicle goes forward twenty times as often


def _ways(navigator: Navigator) -> Iterator[tuple[float, Array, float]]:
    """For each level body axis as the way of travel: where it points, the vehicle's axes, and the prior against it."""
    scene, body_to_ned = navigator.scene, navigator.core.state.body_to_ned
    upright = int(np.abs(body_to_ned[2]).argmax())
    square = abs(body_to_ned[2, upright]) > cos(2 * MOUNTING_SIGMA)  # so that it is the ground that leans
    down = IDENTITY[upright] * np.sign(body_to_ned[2, upright]) if square else body_to_ned[2]
    right = np.array(cross(down, IDENTITY[int(upright == 0)]))
    right /= norm(right)
    ahead = np.array(cross(right, down))
    for way in (ahead, -ahead, right, -right):
        reversing = scene.wheel_speed < 0 or (not scene.wheel_speed and way.dot(ahead) < -0.5)
        forward = -way if reversing else way
        axes = np.array((forward, cross(down, forward), down))
        prior = SLIP_COST * (axes.trace() < 2) + AGAINST_REVERSING * (reversing and not scene.wheel_speed)
        north, east, _ = body_to_ned.dot(way).tolist()
        yield phase(complex(north, east)), axes, float(prior)


def heading_hypotheses(navigator: Navigator, course: Course, on_wheels: bool) -> list[Navigator]:
    """Copies of the navigator. It stands among them itself if it has a heading to defend."""
    core, bearing = navigator.core, phase(course.velocity)
    navigator.scene.searched, navigator.prior = True, 0.0
    yaw = navigator.scene.yaw
    offsets = [wrap(2 * WIDEST_TURN * k) for k in range(round(pi / WIDEST_TURN))]
    turns: list[tuple[float, Array | None, float]] = [
        (yaw.turn + each, None, 0.0) for each in offsets if abs(each) < 3 * yaw.sigma
    ]
    sigma = min(2 * yaw.sigma, WIDEST_TURN)
    if on_wheels:
        turns = [(wrap(bearing - points), axes, prior) for points, axes, prior in _ways(navigator)]
        sigma = hypot(2 * MOUNTING_SIGMA, course.sigma / abs(course.velocity))
    speed = abs(course.velocity)
    if course.turn is not None:
        _, axes, prior = min(turns, key=lambda each: abs(wrap(each[0] - (course.turn or 0.0))))
        turns, sigma = [(course.turn, axes, 0.0)], course.sigma / speed
    members = navigator.clones(len(turns))
    for member, (turn, axes, prior) in zip(members, turns, strict=True):
        member.turn_to(turn, sigma, course)
        member.scene.body_to_vehicle = axes
        if axes is None and course.turn is None:  # a filter that starts this far off is sure too soon
            member.scene.inflation.forget_slowly(heading=sigma / 2)
        member.prior = prior + UNALIGNED_COST * (core.heading_known and FaultMode.SIDE_SLIP not in navigator.exclusions)
    if core.north is North.UNKNOWN:
        return members
    if core.north is North.ALIGNING:
        return [navigator, *members]
    _, navigator.scene.body_to_vehicle, _ = min(turns, key=lambda each: abs(wrap(each[0])))
    return [navigator, *members]
