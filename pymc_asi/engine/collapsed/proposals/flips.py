"""The proposal that ASI and EIA share: each predictor flips with its own probability."""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.metropolis import FLIP, Change, no_change
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.state import Scratch
from pymc_asi.engine.jit import kernel, routine, view
from pymc_asi.engine.jit.lending import lend

# With ζ near 1 on a flat target every indicator flips in every step, and the chain is periodic.
MAX_ZETA = 0.9
STEEPEST_RATE = -math.log1p(-MAX_ZETA) / MAX_ZETA


class FlipProposal(NamedTuple):
    """Predictor j is added with probability ζ·add[j] and dropped with ζ·drop[j].

    `rates` is a binary tree of sums whose leaves, from index p on, bound the Poisson rate of
    each addition. With one more leading axis on every field, one proposal a temperature.
    """

    add: Floats
    drop: Floats
    rates: Floats


def make_proposals(count: int, p: int) -> FlipProposal:
    return FlipProposal(np.zeros((count, p)), np.zeros((count, p)), np.zeros((count, 2 * p)))


@view
def proposal_at(stack: FlipProposal, i: int) -> FlipProposal:
    return lend(FlipProposal(stack.add[i], stack.drop[i], stack.rates[i]))


@kernel
def propose_flips(
    members: Ints, proposal: FlipProposal, zeta: float, scratch: Scratch, rng: np.random.Generator
) -> Change:
    """Half the time ζ is scaled down at random.

    On a flat target it would otherwise flip nearly everything at once, which is often accepted
    and goes nowhere.
    """
    zeta *= min(1.0, 2.0 * (1.0 - rng.random()))
    n_adds = draw_additions(proposal, zeta, members, scratch.adds, rng)
    if n_adds < 0:
        return no_change(FLIP)
    n_drops, log_ratio = 0, 0.0
    for i in range(len(members) - 1, -1, -1):  # The last rows are the cheapest to drop.
        j = members[i]
        if rng.random() < zeta * proposal.drop[j]:
            scratch.drops[n_drops] = j
            n_drops += 1
            log_ratio += math.log(proposal.add[j] / proposal.drop[j])
    for i in range(n_adds):
        log_ratio += math.log(proposal.drop[scratch.adds[i]] / proposal.add[scratch.adds[i]])
    return Change(FLIP, n_drops, n_adds, log_ratio)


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

    For -log(1 - x)/x rises with x, and is at most 1/√(1 - x).
    """
    return add * min(1.0 / math.sqrt(1.0 - MAX_ZETA * add), STEEPEST_RATE)


@routine
def rebuild_rates(proposal: FlipProposal) -> None:
    add = proposal.add
    rates, p = proposal.rates, len(add)
    leaves = rates[p:]
    for j in range(p):
        leaves[j] = _rate_bound(add[j])
    stop = p
    while stop > 1:  # In runs of nodes whose children are all done.
        start = (stop + 1) >> 1
        nodes, children = rates[start:stop], rates[2 * start :]
        for i in range(len(nodes)):
            nodes[i] = children[2 * i] + children[2 * i + 1]
        stop = start


@kernel
def set_add(proposal: FlipProposal, predictor: int, add: float) -> None:
    rates, node = proposal.rates, len(proposal.add) + predictor
    proposal.add[predictor] = add
    rates[node] = _rate_bound(add)
    while node > 1:
        node >>= 1
        rates[node] = rates[2 * node] + rates[2 * node + 1]


@kernel
def draw_additions(
    proposal: FlipProposal,
    zeta: float,
    members: Ints,
    out: Ints,
    rng: np.random.Generator,
) -> int:
    """Draw the outsiders to add, in O(log p) each. Returns their number, or -1 if too many.

    A predictor is added if its Poisson process, of rate -log(1 - ζ·add), has any event. The
    events come from one process over the tree's bounds, thinned to the true rates.
    """
    rates, p = proposal.rates, len(proposal.add)
    count, clock = 0, 0.0
    while True:
        clock -= math.log(1.0 - rng.random()) / zeta
        if clock >= rates[1]:
            return count
        node, offset = 1, clock
        while node < p:
            left = rates[2 * node]
            right = offset >= left
            offset -= left * right
            node = 2 * node + right
        predictor = node - p
        if position(members, len(members), predictor) < 0 and position(out, count, predictor) < 0:
            chance = zeta * proposal.add[predictor]
            level = rng.random() * zeta * rates[node]
            if level < chance or level < -math.log1p(-chance):
                if count == len(out):
                    return -1
                out[count] = predictor
                count += 1
