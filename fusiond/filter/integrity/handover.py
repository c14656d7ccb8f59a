"""A change of leader is a step in what is published, of which a controller must hear."""

from fusiond.filter import rotation
from fusiond.filter.integrity.hypothesis import Hypothesis
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.steps import Announce
from fusiond.filter.rotation import norm


def hand_over(old: Hypothesis, new: Hypothesis) -> None:
    """Announces each step that is larger than the sigmas had allowed for."""
    core, before, sigmas = new.navigator.core, old.navigator.core, old.estimate.sigmas
    core.resets, before.resets, core.origin = before.resets, [], before.origin or core.origin
    exclusions = ", ".join(new.navigator.describe(each) for each in new.navigator.exclusions)
    reason = f"the evidence is now against {exclusions}" if exclusions else "the evidence is now for another estimate"
    turn = rotation.difference(core.state.attitude, before.state.attitude)[2]
    if abs(turn) > min(sigmas[8], new.estimate.sigmas[8]):
        Announce("heading", (turn,), "motion showed another heading" if core.north is North.ALIGNING else reason).apply(
            core
        )
    if core.navigating and before.navigating:
        if norm(step := core.state.position - before.state.position) > max(sigmas[:3]):
            Announce("position", step, reason).apply(core)
        if norm(slip := core.state.velocity - before.state.velocity) > 2 * max(sigmas[3:6]):
            Announce("velocity", slip, reason).apply(core)
