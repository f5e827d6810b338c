"""A proposed change of model, and the Metropolis-Hastings decision on it."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_asi.arrays import Ints
from pymc_asi.engine.collapsed.moves.rescaling import rescale
from pymc_asi.engine.collapsed.posterior.constraints import interaction, is_allowed, position
from pymc_asi.engine.collapsed.posterior.inverse import drop_swept, sweep_from
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_prior, log_size_odds
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import (
    Scratch,
    State,
    add_predictor,
    copy_state,
    evaluate_change,
    members_of,
    score,
)
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering, tempered_log_odds
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.source import copy

# What a move is counted as.
FLIP, SWAP, JUMP, RELATIVES, CORRECTION, EXCHANGE = range(6)


class Change(NamedTuple):
    """What a move proposes. The predictors are in `Scratch.drops` and `Scratch.adds`."""

    kind: int
    n_drops: int
    n_adds: int
    log_proposal_ratio: float  # The way back over the way there.


@kernel
def no_change(kind: int) -> Change:
    return Change(kind, 0, 0, 0.0)


@kernel
def random_index(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@kernel
def bactrian_step(rng: Generator) -> float:
    """For a random walk whose steps are dear, so that none is tiny."""
    step = 2.0 * rng.random() - 1.0
    return step + math.copysign(0.5, step)


@kernel
def acceptance_probability(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0.0 else math.exp(log_ratio)


@routine
def log_prior_change(
    target: Target, tempering: Tempering, members: Ints, change: Change, scratch: Scratch
) -> float:
    total, size, ties = 0.0, len(members), target.constraints
    drops, adds = scratch.drops[: change.n_drops], scratch.adds[: change.n_adds]
    for i in range(len(drops)):
        total -= tempered_log_odds(target.log_odds, tempering, drops[i])
        total -= interaction(ties, members, drops[i]) - interaction(ties, drops[:i], drops[i])
    for i in range(len(adds)):
        total += tempered_log_odds(target.log_odds, tempering, adds[i])
        total += interaction(ties, members, adds[i]) - interaction(ties, drops, adds[i])
        total += interaction(ties, adds[:i], adds[i])
    if total > -math.inf:
        new_size = size - change.n_drops + change.n_adds
        for others in range(min(size, new_size), max(size, new_size)):
            odds = log_size_odds(target, others)
            total += odds if new_size > size else -odds
        if target.parameters.nested:
            total += _log_nested_change(target, members, drops, adds, scratch.trial.members)
    return total


@routine
def _log_nested_change(
    target: Target, members: Ints, drops: Ints, adds: Ints, changed: Ints
) -> float:
    """`changed` is room for the new members."""
    if len(members) - len(drops) + len(adds) > len(changed):
        return -math.inf
    size = len(adds)
    copy(adds, changed, size)
    for i in range(len(members)):
        if position(drops, len(drops), members[i]) < 0:
            changed[size] = members[i]
            size += 1
    if not is_allowed(target.constraints, changed[:size]):
        return -math.inf
    before = log_nested_prior(target, count_nested(target, members))
    return log_nested_prior(target, count_nested(target, changed[:size])) - before


@kernel
def log_prior_flip(
    state: State,
    target: Target,
    tempering: Tempering,
    predictor: int,
    leaving: int,
    local_scale: float,
    scratch: Scratch,
) -> float:
    """Of one predictor's flip, which it leaves in `scratch` for `evaluate_change`."""
    scratch.drops[0] = scratch.adds[0] = predictor
    scratch.added_scales[0] = local_scale
    change = Change(FLIP, leaving, 1 - leaving, 0.0)
    return log_prior_change(target, tempering, members_of(state), change, scratch)


@kernel
def decide(
    state: State,
    target: Target,
    tempering: Tempering,
    change: Change,
    with_g: bool,
    scratch: Scratch,
    rng: Generator,
) -> tuple[float, int]:
    """Returns the probability of acceptance, and the number of indicators that changed."""
    log_ratio = change.log_proposal_ratio
    log_ratio += log_prior_change(target, tempering, members_of(state), change, scratch)
    if log_ratio == -math.inf:
        return 0.0, 0
    for i in range(change.n_adds):
        scratch.added_scales[i] = draw_local_scale(target.parameters, rng)
    gain = evaluate_change(state, target, scratch, change.n_drops, change.n_adds)
    if with_g and gain > -math.inf and rng.random() < 0.5:
        log_ratio += rescale(state, target, scratch, change.n_drops, change.n_adds, rng)
        gain = scratch.trial.head.log_evidence - state.head.log_evidence
    probability = acceptance_probability(log_ratio + tempering.power * gain)
    if rng.random() >= probability:
        return probability, 0
    count = change.n_drops + change.n_adds
    if (
        state.head.swept
        and 4 * count < state.head.n_members
        and scratch.trial.head.g == state.head.g
    ):
        _follow_swept(state, target, change, scratch)
    else:
        copy_state(scratch.trial, state)
    return probability, count


@routine
def _follow_swept(state: State, target: Target, change: Change, scratch: Scratch) -> None:
    """Making a small change again costs less than sweeping the trial from its first column."""
    for i in range(change.n_drops):
        drop_swept(state, target.design.starts, scratch.drops[i], scratch.vectors)
    first = state.head.n_columns
    for i in range(change.n_adds):
        if not add_predictor(state, target, scratch.adds[i], scratch.added_scales[i]):
            copy_state(scratch.trial, state)  # Only rounding can bring this about.
            return
    if state.head.swept:
        sweep_from(state, first, scratch.vectors[0])
    score(state, target.parameters)
