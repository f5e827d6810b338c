"""The swap from the exact conditional: take an outsider in, then let one predictor go, or none.

Draw a candidate j with probability w_j, and let U be the model with j. The pairs of a model and a
candidate that lead to this U are U - i with i, of weight π(U - i) w_i, and U itself with any of its
members or with none. A Metropolised Gibbs step among those adds, drops or swaps, and j finds the
member that it can replace without being told.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.metropolis import SWAP, Change, no_change, random_index
from pymc_asi.engine.collapsed.posterior.constraints import (
    forbid_drops,
    interaction,
    is_supported,
    position,
)
from pymc_asi.engine.collapsed.posterior.inverse import (
    copy_swept,
    drop_swept,
    is_too_wide,
    score_drops,
    sweep_from,
)
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_odds, log_size_odds
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import Scratch, State, add_predictor, score
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering, tempered_log_odds
from pymc_asi.engine.jit import kernel, routine, view
from pymc_asi.engine.jit.elementary import vector_exp
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.settings import EVEN_WEIGHT, FOCUSED_WEIGHT, LEAST_DOUBT


class Candidates(NamedTuple):
    """The weights w, as running totals from that of no candidate to 1. One row a temperature."""

    totals: Floats
    guide: NDArray[np.int32]  # Entry b is where a search for b / p can start.


def make_candidates(count: int, p: int) -> Candidates:
    return Candidates(np.zeros((count, p + 1)), np.zeros((count, p + 1), np.int32))


@view
def candidates_at(stack: Candidates, i: int) -> Candidates:
    return lend(Candidates(stack.totals[i], stack.guide[i]))


@routine
def set_candidates(
    candidates: Candidates,
    proposal_weights: NDArray[np.float32],
    focus: NDArray[np.float32],
    idle: float,
) -> None:
    """Favour those that are most in doubt. A share `idle` of the swaps have no candidate."""
    totals, p, doubt, whole = candidates.totals, len(proposal_weights), 1e-9, 0.0
    for j in range(p):
        totals[j + 1] = min(proposal_weights[j], max(1.0 - proposal_weights[j], LEAST_DOUBT))
        doubt += totals[j + 1]
    for j in range(p):
        focused = FOCUSED_WEIGHT * focus[j] if len(focus) else 0.0
        whole += totals[j + 1] + doubt * (EVEN_WEIGHT / p + focused)
        totals[j + 1] = whole
    guide = candidates.guide
    bucket, totals[0] = 0, idle
    for j in range(p):
        totals[j + 1] = 1.0 - (1.0 - idle) * (1.0 - totals[j + 1] / whole)
        while bucket <= p and (bucket < totals[j + 1] * p or j == p - 1):
            guide[bucket] = j
            bucket += 1


@kernel
def _weight(candidates: Candidates, j: int) -> float:
    return candidates.totals[j + 1] - candidates.totals[j]  # type: ignore[no-any-return]


@kernel
def draw_candidate(candidates: Candidates, rng: Generator) -> int:
    """-1 for no candidate."""
    level = rng.random()
    if level < candidates.totals[0]:
        return -1
    j = int(candidates.guide[int(level * (len(candidates.guide) - 1))])
    while candidates.totals[j + 1] <= level:
        j += 1
    return j


@kernel
def any_candidate(candidates: Candidates, rng: Generator) -> int:
    """Half the time evenly, for a move that finds what the weights have no reason to favour."""
    j = (
        draw_candidate(candidates, rng)
        if candidates.totals[-1] > 0.0 and rng.random() < 0.5
        else -1
    )
    return j if j >= 0 else random_index(len(candidates.guide) - 1, rng)


@kernel
def outside_candidate(
    members: Ints, candidates: Candidates, log_odds: Floats, rng: Generator
) -> int:
    """-1 for no candidate or a member, and -2 for a predictor that is never in."""
    j = draw_candidate(candidates, rng)
    if j >= 0 and log_odds[j] == -math.inf:
        return -2
    return -1 if position(members, len(members), j) >= 0 else j


@kernel
def swap(
    state: State,
    target: Target,
    tempering: Tempering,
    candidates: Candidates,
    scratch: Scratch,
    rng: Generator,
) -> tuple[Change, float, int]:
    """Returns the probability of acceptance and the indicators changed, after a `Change`.

    That is empty, unless U is no model: it then proposes one swap, for `decide`.
    """
    head, vectors, starts = state.head, scratch.vectors, target.design.starts
    size, k = head.n_members, head.n_columns
    entering = outside_candidate(state.members[:size], candidates, target.log_odds, rng)
    if entering == -2 or (entering == -1 and size == 0):
        return no_change(SWAP), -1.0, 0
    if entering >= 0 and (
        is_too_wide(starts, entering)
        or not is_supported(target.constraints, state.members[:size], entering)
    ):
        return no_change(SWAP), -1.0, 0
    if not head.swept:
        sweep_from(state, 0, vectors[0])
    if entering >= 0:
        if not add_predictor(state, target, entering, draw_local_scale(target.parameters, rng)):
            members = state.members[:size]
            return _swap_blindly(members, entering, starts, candidates, scratch, rng), -1.0, 0
        copy_swept(state.swept, scratch.trial.swept, k)
        sweep_from(state, k, vectors[0])

    count = head.n_members
    score_drops(state, starts, target.parameters, scratch.trial.factor, vectors)
    forbid_drops(target.constraints, state.members[:count], vectors[0])
    for i in range(count if len(target.constraints.interactions) else 0):
        tie = interaction(target.constraints, state.members[:count], state.members[i])
        vectors[0, i] -= tie / tempering.power
    if target.parameters.nested:
        _charge_nested(target, state.members[:count], tempering.power, vectors[0])
    vectors[0, count] = 0.0 if count <= target.constraints.most else -math.inf
    size_odds = log_size_odds(target, count - 1)
    weigh_options(state.members[:count], target.log_odds, size_odds, tempering, candidates, vectors)
    chosen, acceptance = choose_other(vectors[0, : count + 1], size, rng)
    if chosen == size:
        if entering >= 0:
            head.n_members, head.n_columns = size, k
            copy_swept(scratch.trial.swept, state.swept, k)
        return no_change(SWAP), acceptance, 0
    if chosen < count:
        drop_swept(state, starts, state.members[chosen], vectors)
    score(state, target.parameters)
    return no_change(SWAP), acceptance, int(entering >= 0) + int(chosen < count)


@routine
def _charge_nested(target: Target, members: Ints, power: float, drops: Floats) -> None:
    """Take each member's prior log odds off what dropping it gains. The prior is not tempered."""
    nesting = count_nested(target, members)
    for i in range(len(members)):
        if drops[i] > -math.inf:
            drops[i] -= log_nested_odds(target, members, nesting, members[i]) / power


@kernel
def weigh_options(
    members: Ints,
    log_odds: Floats,
    size_odds: float,
    tempering: Tempering,
    candidates: Candidates,
    vectors: Floats,
) -> None:
    """Turn `vectors[0]` into the weights of dropping each member, and then of dropping none."""
    options, weights, count = vectors[0], vectors[1], len(members)
    top, weights[count] = options[count], candidates.totals[0]
    for i in range(count):
        prior = tempered_log_odds(log_odds, tempering, members[i]) + size_odds
        options[i], weights[i] = (
            tempering.power * options[i] - prior,
            _weight(candidates, members[i]),
        )
        weights[count] += weights[i]
        top = max(top, options[i])
    for i in range(count + 1):
        log_ratio = options[i] - top
        options[i] = weights[i] * vector_exp(log_ratio) if log_ratio > -math.inf else 0.0


@kernel
def choose_other(weights: Floats, current: int, rng: Generator) -> tuple[int, float]:
    """Propose any option but the current one, by weight. Returns where that ends, and the odds."""
    own, others = weights[current], 0.0
    weights[current] = 0.0
    for i in range(len(weights)):
        others += weights[i]
    level = rng.random() * others
    for i in range(len(weights)):
        level -= weights[i]
        if level < 0.0:
            acceptance = others / max(others - weights[i] + own, others)
            return i if rng.random() < acceptance else current, acceptance
    return current, 0.0


@kernel
def _swap_blindly(
    members: Ints,
    entering: int,
    starts: Ints,
    candidates: Candidates,
    scratch: Scratch,
    rng: Generator,
) -> Change:
    """Under Zellner's slab, twins can't be in together. The way back meets the same U."""
    if len(members) == 0:
        return no_change(SWAP)
    scratch.adds[0], scratch.drops[0] = entering, members[random_index(len(members), rng)]
    if is_too_wide(starts, scratch.drops[0]):
        return no_change(SWAP)
    return Change(
        SWAP, 1, 1, math.log(_weight(candidates, scratch.drops[0]) / _weight(candidates, entering))
    )
