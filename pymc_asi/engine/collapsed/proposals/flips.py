"""The proposal that ASI and EIA share: each predictor flips with its own probability."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.state import Workspace
from pymc_asi.engine.collapsed.proposals.change import Change, no_change
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import log_uniform
from pymc_asi.engine.linalg.vectors import contains

# With ζ near 1 on a flat target every indicator flips in every step, and the chain is periodic.
MAX_ZETA = 0.9
STEEPEST_RATE = -math.log1p(-MAX_ZETA) / MAX_ZETA


class FlipProposal(NamedTuple):
    """Predictor j is added with probability ζ·add[j] and dropped with ζ·drop[j].

    `rates` is a binary tree of sums, whose root is entry 1. Its leaves, from entry p on, bound the
    Poisson rate of each addition.
    """

    add: Floats
    drop: Floats
    rates: Floats


def make_flips(p: int) -> FlipProposal:
    return FlipProposal(np.zeros(p), np.zeros(p), np.zeros(2 * p))


@routine
def propose_flips(
    members: Ints, proposal: FlipProposal, zeta: float, workspace: Workspace, rng: Generator
) -> Change:
    """Half the time ζ is scaled down at random.

    On a flat target it would otherwise flip nearly everything at once, which is often accepted
    and goes nowhere.
    """
    zeta *= min(1.0, 2.0 * (1.0 - rng.random()))
    adds = workspace.adds
    n_adds = draw_additions(proposal, zeta, members, adds, rng)
    if n_adds < 0:
        return no_change(workspace)

    drops = workspace.drops
    n_drops = 0
    log_ratio = 0.0
    for i in range(len(members) - 1, -1, -1):  # The last rows of a factor are the cheapest to drop.
        j = members[i]
        if rng.random() < zeta * proposal.drop[j]:
            drops[n_drops] = j
            n_drops += 1
            log_ratio += math.log(proposal.add[j] / proposal.drop[j])
    for i in range(n_adds):
        log_ratio += math.log(proposal.drop[adds[i]] / proposal.add[adds[i]])
    return Change(drops[:n_drops], adds[:n_adds], log_ratio)


@kernel
def margin(p: int) -> float:
    """The paper's ε, and its κ: over all predictors, a tenth of a needless addition a step."""
    return 0.1 / p


@routine
def shift_logit(value: float, shift: float, low: float, high: float) -> float:
    """Add `shift` on the logit scale of the interval, staying strictly inside it."""
    share = min(max((value - low) / (high - low), 1e-9), 1.0 - 1e-9)
    odds = share / (1.0 - share) * math.exp(shift)
    return low + (high - low) * odds / (1.0 + odds)


@kernel
def _rate_bound(add: float) -> float:
    """-log(1 - ζ·add) is at most ζ times this, for every allowed ζ.

    That is because -log(1 - x)/x rises with x, and is at most 1/√(1 - x).
    """
    return add * min(1.0 / math.sqrt(1.0 - MAX_ZETA * add), STEEPEST_RATE)


@routine
def rebuild_rates(proposal: FlipProposal) -> None:
    add = proposal.add
    rates = proposal.rates
    p = len(add)
    leaves = rates[p:]
    for j in range(p):
        leaves[j] = _rate_bound(add[j])
    stop = p
    while stop > 1:  # In runs of nodes whose children are all done.
        start = (stop + 1) >> 1
        nodes = rates[start:stop]
        children = rates[2 * start :]
        for i in range(len(nodes)):
            nodes[i] = children[2 * i] + children[2 * i + 1]
        stop = start


@kernel
def set_add(proposal: FlipProposal, predictor: int, add: float) -> None:
    rates = proposal.rates
    node = len(proposal.add) + predictor
    proposal.add[predictor] = add
    rates[node] = _rate_bound(add)
    while node > 1:
        node >>= 1
        rates[node] = rates[2 * node] + rates[2 * node + 1]


@kernel
def draw_additions(
    proposal: FlipProposal, zeta: float, members: Ints, out: Ints, rng: Generator
) -> int:
    """Draw the outsiders to add, in O(log p) each. Returns their number, or -1 if too many.

    A predictor is added if its Poisson process, of rate -log(1 - ζ·add), has any event. The
    events come from one process over the tree's bounds, thinned to the true rates.
    """
    rates = proposal.rates
    p = len(proposal.add)
    count = 0
    clock = 0.0
    while True:
        clock -= log_uniform(rng) / zeta
        if clock >= rates[1]:
            return count
        leaf = _leaf_at(rates, clock)
        predictor = leaf - p
        if contains(members, predictor) or contains(out[:count], predictor):
            continue
        chance = zeta * proposal.add[predictor]
        level = rng.random() * zeta * rates[leaf]
        if level < chance or level < -math.log1p(-chance):  # The first test spares a logarithm.
            if count == len(out):
                return -1
            out[count] = predictor
            count += 1


@kernel
def _leaf_at(rates: Floats, offset: float) -> int:
    """Where `offset` falls, with the leaves laid end to end. No branch has to be predicted."""
    node = 1
    while 2 * node < len(rates):
        left = rates[2 * node]
        goes_right = offset >= left
        offset -= left * goes_right
        node = 2 * node + goes_right
    return node
