"""The swap from the exact conditional: take an outsider in, then let one predictor go, or none.

Pick j with probability w_j, and let U be the model with j. The pairs of a model and a pick that
lead to this U are U - i with the pick i, of weight π(U - i) w_i, and U itself with any of its
members or no pick at all. A Metropolised Gibbs step among those adds, drops or swaps, and j
finds the member that it can replace without being told.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_asi.engine.jit import Floats, Ints, kernel, routine, view
from pymc_asi.engine.lending import lend
from pymc_asi.engine.moves.change import Change, no_change, random_index
from pymc_asi.engine.posterior.elementary import vector_exp
from pymc_asi.engine.posterior.rules import forbid_drops, is_supported, position
from pymc_asi.engine.posterior.state import (
    Scratch,
    State,
    add_predictor,
    residual_of,
    score,
)
from pymc_asi.engine.posterior.swept import copy_swept, drop_swept, score_drops, sweep_from
from pymc_asi.engine.posterior.target import Heat, Target, heated_log_odds, log_size_odds

EVEN = 0.1  # The weight that is spread evenly, to that which goes by doubt.
LEAST_DOUBT = 0.1  # So that a member that looks certain comes back if it leaves.


class Picks(NamedTuple):
    """The weights w, as running totals from that of no pick to 1. Stacked, one to a rung."""

    totals: Floats
    guide: NDArray[np.int32]  # Entry b is where a search for b / p can start.


def make_picks(count: int, p: int) -> Picks:
    return Picks(np.zeros((count, p + 1)), np.zeros((count, p + 1), np.int32))


@view
def picks_at(stack: Picks, i: int) -> Picks:
    return lend(Picks(stack.totals[i], stack.guide[i]))


@routine
def set_picks(picks: Picks, promise: NDArray[np.float32], idle: float) -> None:
    """Pick those most that are most in doubt. A share `idle` of the swaps pick none."""
    totals, p, doubt, whole = picks.totals, len(promise), 1e-9, 0.0
    for j in range(p):
        totals[j + 1] = min(promise[j], max(1.0 - promise[j], LEAST_DOUBT))
        doubt += totals[j + 1]
    for j in range(p):
        whole += totals[j + 1] + doubt * EVEN / p
        totals[j + 1] = whole
    guide = picks.guide
    bucket, totals[0] = 0, idle
    for j in range(p):
        totals[j + 1] = 1.0 - (1.0 - idle) * (1.0 - totals[j + 1] / whole)
        while bucket <= p and (bucket < totals[j + 1] * p or j == p - 1):
            guide[bucket] = j
            bucket += 1


@kernel
def _weight(picks: Picks, j: int) -> float:
    return picks.totals[j + 1] - picks.totals[j]  # type: ignore[no-any-return]


@kernel
def pick(picks: Picks, rng: Generator) -> int:
    """-1 for no pick."""
    level = rng.random()
    if level < picks.totals[0]:
        return -1
    j = int(picks.guide[int(level * (len(picks.guide) - 1))])
    while picks.totals[j + 1] <= level:
        j += 1
    return j


@kernel
def pick_anyone(picks: Picks, rng: Generator) -> int:
    """Half the time evenly, for a move that finds what the picks have no reason to favour."""
    j = pick(picks, rng) if picks.totals[-1] > 0.0 and rng.random() < 0.5 else -1
    return j if j >= 0 else random_index(len(picks.guide) - 1, rng)


@kernel
def pick_outsider(members: Ints, picks: Picks, log_odds: Floats, rng: Generator) -> int:
    """-1 for no pick or a member, and -2 for a predictor that is never in."""
    j = pick(picks, rng)
    if j >= 0 and log_odds[j] == -math.inf:
        return -2
    return -1 if position(members, len(members), j) >= 0 else j


@kernel
def swap(
    state: State, target: Target, heat: Heat, picks: Picks, scratch: Scratch, rng: Generator
) -> tuple[Change, float, int]:
    """Returns the probability of acceptance and the indicators changed, after a `Change`.

    That is empty, unless U is no model: it then proposes one swap, for `decide`.
    """
    head, vectors, starts = state.head, scratch.vectors, target.design.starts
    size, k, residual = head.n_members, head.n_columns, head.residual
    entering = pick_outsider(state.members[:size], picks, target.log_odds, rng)
    if entering == -2 or (entering == -1 and size == 0):
        return no_change(), -1.0, 0
    if entering >= 0 and not is_supported(target.rules, state.members[:size], entering):
        return no_change(), -1.0, 0
    if not head.swept:
        sweep_from(state, 0, vectors[0])
    if entering >= 0:
        if not add_predictor(state, target, entering):
            return _swap_blindly(state.members[:size], entering, picks, scratch, rng), -1.0, 0
        copy_swept(state.swept, scratch.trial.swept, k)
        sweep_from(state, k, vectors[0])
        head.residual = residual_of(state, target.parameters)

    count = head.n_members
    score_drops(state, starts, target.parameters, scratch.trial.factor, vectors)
    forbid_drops(target.rules, state.members[:count], vectors[0])
    vectors[0, count] = 0.0 if count <= target.rules.most else -math.inf
    size_odds = log_size_odds(target.parameters, count - 1)
    weigh_options(state.members[:count], target.log_odds, size_odds, heat, picks, vectors)
    chosen, acceptance = choose_other(vectors[0, : count + 1], size, rng)
    if chosen == size:
        if entering >= 0:
            head.n_members, head.n_columns, head.residual = size, k, residual
            copy_swept(scratch.trial.swept, state.swept, k)
        return no_change(), acceptance, 0
    if chosen < count:
        drop_swept(state, starts, state.members[chosen], vectors)
    score(state, target.parameters)
    return no_change(), acceptance, int(entering >= 0) + int(chosen < count)


@kernel
def weigh_options(
    members: Ints, log_odds: Floats, size_odds: float, heat: Heat, picks: Picks, vectors: Floats
) -> None:
    """Turn `vectors[0]` into the weights of dropping each member, and then of dropping none."""
    options, weights, count = vectors[0], vectors[1], len(members)
    top, weights[count] = options[count], picks.totals[0]
    for i in range(count):
        prior = heated_log_odds(log_odds, heat, members[i]) + size_odds
        options[i], weights[i] = heat.temperature * options[i] - prior, _weight(picks, members[i])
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
    members: Ints, entering: int, picks: Picks, scratch: Scratch, rng: Generator
) -> Change:
    """Under Zellner's slab, twins can't be in together. The way back meets the same U."""
    if len(members) == 0:
        return no_change()
    scratch.adds[0], scratch.drops[0] = entering, members[random_index(len(members), rng)]
    return Change(1, 1, math.log(_weight(picks, scratch.drops[0]) / _weight(picks, entering)))
