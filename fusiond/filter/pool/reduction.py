"""Keeps the pool small: the alike merge, and the outweighed go."""

from collections.abc import Sequence
from math import pi

import numpy as np

from fusiond.filter.kernel import batch
from fusiond.filter.kernel.stack import ATTITUDE, HEADING, LINEAR_TURN, Stack
from fusiond.filter.pool.hypothesis import Hypothesis

HEADINGS = 8  # in the first generation: each is then near enough to the truth for one Jacobian
PRUNED_NATS = 16.0  # behind the leader: far beyond the integrity risk, since likelihoods are never quite right
PRUNED_ON_TRIAL_NATS = 30.0  # a rare event starts far behind
LIKELY_NATS = 6.0  # behind the leader: a likelier hypothesis is kept though another has had the same event
MOST_SETTLED = 9  # and three more for each further heading
MOST_ON_TRIAL = 56  # the first generation: every heading, for each of a few mistakes of installation
WIDER_SIGMAS = 2.0  # a hypothesis cannot stand for one that is this many times vaguer in any state
_NO_SIGMA = 1e-9  # of a fault's state that is closed


def families(stack: Stack, hypotheses: Sequence[Hypothesis]) -> list[tuple[float, frozenset[str]]]:
    """Hypotheses are of one family if they blame the same sensors, and have about the same heading."""
    headings = batch.tilt_and_heading(stack.attitude @ stack.attitude[stack.leader].T)[:, 2]
    sectors = (np.rint(headings * (HEADINGS / (2 * pi))) % HEADINGS).tolist()
    return [(sector, each.faulty) for sector, each in zip(sectors, hypotheses, strict=True)]


def survivors(stack: Stack, hypotheses: Sequence[Hypothesis]) -> list[int]:
    """The likeliest first. One that stands for others has been given their weight."""
    weights = stack.log_weights
    weights -= weights.max()
    order = [index for index in np.argsort(-weights, kind="stable").tolist() if weights[index] > -PRUNED_ON_TRIAL_NATS]
    on_trial = [
        index for index in order
        if hypotheses[index].on_trial_until > stack.t and weights[index] > hypotheses[index].refuted_at
    ]  # fmt: skip
    judged = [index for index in order if index not in on_trial and weights[index] > -PRUNED_NATS]
    stands_for = _stands_for(stack, judged)
    settled: dict[int, int] = {}
    for rank, index in enumerate(judged):
        modes = hypotheses[index].modes
        twins = (kept for at, kept in settled.items() if stands_for[at][rank] and hypotheses[kept].modes == modes)
        if (twin := next(twins, None)) is None:
            settled[rank] = index
        else:
            weights[twin] = np.logaddexp(weights[twin], weights[index])
    family = families(stack, hypotheses)
    heads = {family[index]: index for index in reversed(settled.values())}.values()
    kinds = {(family[index], hypotheses[index].last_event): index for index in reversed(settled.values())}.values()
    needed = (index for index in settled.values() if index in kinds or weights[index] > -LIKELY_NATS)
    by_need = sorted(needed, key=lambda index: (index not in heads, not hypotheses[index].first_generation))
    most = MOST_SETTLED + 3 * (len({sector for sector, _ in map(family.__getitem__, heads)}) - 1)
    on_trial.sort(key=lambda index: bool(hypotheses[index].history) and not hypotheses[index].first_generation)
    kept = {order[0], *by_need[:most], *on_trial[:MOST_ON_TRIAL]}
    return [index for index in order if index in kept]


def _stands_for(stack: Stack, indices: list[int]) -> list[list[bool]]:
    """For each pair, whether the second lies within a sigma of the first in every state, and is not much vaguer.

    However vague the heading is, one Jacobian cannot stand for two that are far apart.
    """
    values, attitudes = stack.values[indices], stack.attitude[indices]
    sigmas = np.sqrt(abs(stack.diagonal[indices])) + _NO_SIGMA
    sigmas[:, HEADING] = np.minimum(sigmas[:, HEADING], LINEAR_TURN)
    apart = values - values[:, None]
    apart[:, :, ATTITUDE.where] = batch.tilt_and_heading(attitudes @ batch.transposed(attitudes)[:, None])
    pairs: list[list[bool]] = (np.maximum(abs(apart), sigmas / WIDER_SIGMAS) < sigmas[:, None]).all(2).tolist()
    return pairs
