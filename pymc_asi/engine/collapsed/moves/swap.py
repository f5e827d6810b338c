"""The swap from the exact conditional: take an outsider in, then let one predictor go, or none.

Draw a candidate j with probability w_j, and let U be the model with j. The pairs of a model and a
candidate that lead to this U are U - i with i, of weight π(U - i) w_i, and U itself with any of its
members or with none. A Metropolised Gibbs step (Liu, 1996) among those adds, drops or swaps.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import NOTHING_PROPOSED, Outcome, decide
from pymc_asi.engine.collapsed.posterior.constraints import (
    has_interactions,
    interaction,
    is_supported,
)
from pymc_asi.engine.collapsed.posterior.factor import add_predictor, score
from pymc_asi.engine.collapsed.posterior.inverse import (
    copy_inverse,
    drop_with_inverse,
    extend_inverse,
    is_too_wide,
    score_drops,
)
from pymc_asi.engine.collapsed.posterior.replica import Replica, tempered_log_odds
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_odds, log_size_odds
from pymc_asi.engine.collapsed.posterior.state import members_of
from pymc_asi.engine.collapsed.proposals.candidates import (
    NO_CANDIDATE,
    Candidates,
    chance_of,
    draw_candidate,
)
from pymc_asi.engine.collapsed.proposals.change import Change, no_change
from pymc_asi.engine.collapsed.proposals.local_scales import (
    proposal_over_prior,
    propose_local_scale,
)
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.elementary import vector_exp
from pymc_asi.engine.jit.variates import random_index
from pymc_asi.engine.linalg.vectors import contains


@kernel
def swap(replica: Replica, proposals: Proposals, rng: Generator) -> Outcome:
    state = replica.state
    target = replica.target
    workspace = replica.workspace
    head = state.head
    old_size = head.n_members
    old_columns = head.n_columns

    candidate = draw_candidate(proposals.candidates, rng)
    entering = candidate != NO_CANDIDATE and not contains(members_of(state), candidate)
    can_start = _may_enter(replica, candidate) if entering else old_size > 0
    if not can_start:
        return NOTHING_PROPOSED

    # The state becomes U.
    if not head.has_inverse:
        extend_inverse(state, 0, workspace)
    if entering:
        if not add_predictor(
            state, target, candidate, propose_local_scale(replica, candidate, rng)
        ):
            change = _propose_blind_swap(replica, proposals.candidates, candidate, rng)
            return decide(replica, change, rng)
        copy_inverse(state, workspace.trial, old_columns)
        extend_inverse(state, old_columns, workspace)

    # Option i drops member i, and the last drops none. Either way, option `old_size` is to stay.
    size = head.n_members
    weights = workspace.drop_weights[: size + 1]
    _weigh_options(replica, proposals.candidates, weights)
    chosen, acceptance = choose_other(weights, old_size, rng)
    if chosen == old_size:
        if entering:
            head.n_members = old_size
            head.n_columns = old_columns
            copy_inverse(workspace.trial, state, old_columns)
        return Outcome(True, acceptance, 0)

    leaving = chosen < size
    if leaving:
        drop_with_inverse(state, target, state.members[chosen], workspace)
    score(state, target.parameters)
    return Outcome(True, acceptance, int(entering) + int(leaving))


@kernel
def _may_enter(replica: Replica, candidate: int) -> bool:
    target = replica.target
    if target.log_odds[candidate] == -math.inf or is_too_wide(target.design.starts, candidate):
        return False
    return is_supported(target.constraints, members_of(replica.state), candidate)


@kernel
def _weigh_options(replica: Replica, candidates: Candidates, weights: Floats) -> None:
    """Each option's posterior, times the chance of the candidates that lead from it to U."""
    target = replica.target
    members = members_of(replica.state)
    size = len(members)
    score_drops(replica.state, target, replica.workspace)
    log_ratios = replica.workspace.drop_gains  # They become log π(U - i) / π(U).
    size_odds = log_size_odds(target, size - 1)
    weights[size] = candidates.totals[0]
    for i in range(size):
        prior_odds = tempered_log_odds(replica, members[i]) + size_odds
        log_ratios[i] = replica.power * log_ratios[i] - prior_odds
        weights[i] = chance_of(candidates, members[i])
        weights[size] += weights[i]
        weights[i] *= proposal_over_prior(replica, members[i], replica.state.local_scales[i])
    if target.parameters.nested or has_interactions(target.constraints):
        _charge_joint_prior(replica, log_ratios)
    log_ratios[size] = 0.0 if size <= target.constraints.most else -math.inf

    top = log_ratios[size]
    for i in range(size):
        top = max(top, log_ratios[i])
    for i in range(size + 1):
        log_ratio = log_ratios[i] - top
        weights[i] *= vector_exp(log_ratio) if log_ratio > -math.inf else 0.0


@routine
def _charge_joint_prior(replica: Replica, log_ratios: Floats) -> None:
    """Take off the part of each member's prior log odds that depends on who the others are."""
    target = replica.target
    members = members_of(replica.state)
    for i in range(len(members)):
        log_ratios[i] -= interaction(target.constraints, members, members[i])
    if target.parameters.nested:
        nesting = count_nested(target, members)
        for i in range(len(members)):
            if log_ratios[i] > -math.inf:
                log_ratios[i] -= log_nested_odds(target, members, nesting, members[i])


@kernel
def choose_other(weights: Floats, current: int, rng: Generator) -> tuple[int, float]:
    """Propose any option but the current one, by weight.

    Returns the option that is taken, and the probability of acceptance.
    """
    own = weights[current]
    weights[current] = 0.0
    others = 0.0
    for i in range(len(weights)):
        others += weights[i]
    level = rng.random() * others
    for i in range(len(weights)):
        level -= weights[i]
        if level < 0.0:
            acceptance = others / max(others - weights[i] + own, others)
            return i if rng.random() < acceptance else current, acceptance
    return current, 0.0


@routine
def _propose_blind_swap(
    replica: Replica, candidates: Candidates, entering: int, rng: Generator
) -> Change:
    """With any member, where U is no model: under Zellner's slab, twins can't be in together.

    The way back meets the same U, and so is a blind swap too.
    """
    workspace = replica.workspace
    members = members_of(replica.state)
    if len(members) == 0:
        return no_change(workspace)
    leaving = members[random_index(len(members), rng)]
    if is_too_wide(replica.target.design.starts, leaving):
        return no_change(workspace)
    workspace.drops[0] = leaving
    workspace.adds[0] = entering
    ratio = chance_of(candidates, leaving) / chance_of(candidates, entering)
    return Change(workspace.drops[:1], workspace.adds[:1], math.log(ratio))
