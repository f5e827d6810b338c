"""From the surrogate's posterior to the true one, by a surrogate transition (Liu, 2001, §9.4.3).

A subchain of moves, each drawn at random, is reversible under the surrogate. So it can be accepted
as a whole by the change in the remainder, with one evaluation of the likelihood.
"""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.loop import make_moves, round_length
from pymc_asi.engine.collapsed.memory import Memory
from pymc_asi.engine.collapsed.posterior.inverse import copy_inverse
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import State, copy_state, members_of
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.collapsed.tallies import FLIPS, count_decision
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.joint import Decision, Joint, correct
from pymc_asi.engine.correction.memory import Correction
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.vectors import contains

FEWEST_MOVES_PER_ITERATION = 0.01


@routine
def run_subchain(memory: Memory, correction: Correction, joint: Joint, rng: Generator) -> None:
    replica = joint.replica
    state = replica.state
    before = joint.space.before
    _copy_with_inverse(state, before)

    mean = round_length(memory.control) * memory.control.moves_per_iteration
    count = math.ceil(2.0 * mean * (1.0 - rng.random()))
    # Slopes can be carried from model to model only at one g.
    holding_g = Replica(
        state,
        replica.target,
        replica.power,
        replica.hot_log_odds,
        replica.typical_scales,
        False,
        replica.workspace,
    )
    make_moves(memory, lend(holding_g), 0, count, rng)

    decision = Decision(False, 1.0)
    flips = _count_differences(before, state)
    if flips:
        decision = correct(joint, before, state, rng)
        count_decision(correction.counts, decision.probability)
        correction.counts[FLIPS] += flips * decision.probability
    if not decision.accepted:
        _copy_with_inverse(before, state)
    if memory.proposals.tuning[0].adapting:
        _adapt_length(memory, correction, decision.probability)


@kernel
def _adapt_length(memory: Memory, correction: Correction, acceptance: float) -> None:
    subchains = correction.subchains
    subchains.updates += 1
    factor = math.exp(step_size(subchains.updates) * (acceptance - settings.SUBCHAIN_ACCEPT))
    moves = max(memory.control.moves_per_iteration * factor, FEWEST_MOVES_PER_ITERATION)
    memory.control.moves_per_iteration = min(moves, subchains.most_moves_per_iteration)


@kernel
def _count_differences(one: State, other: State) -> int:
    """The predictors that are in just one of the two models."""
    own = members_of(one)
    others = members_of(other)
    shared = 0
    for i in range(len(others)):
        shared += (i < len(own) and own[i] == others[i]) or contains(own, others[i])
    return len(own) + len(others) - 2 * shared


@routine
def _copy_with_inverse(source: State, out: State) -> None:
    copy_state(source, out)
    if source.head.has_inverse:
        copy_inverse(source, out, source.head.n_columns)
        out.head.has_inverse = True
