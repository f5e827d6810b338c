"""One pass over all predictors, for each one's probability given the rest of the model."""

import math

from numpy.random import Generator

from pymc_asi.engine.jit import routine
from pymc_asi.engine.moves.rivalry import note_rivalries
from pymc_asi.engine.moves.swaps import Sightings, note_rival
from pymc_asi.engine.posterior.elementary import vector_exp, vector_log
from pymc_asi.engine.posterior.pass_space import (
    CHUNK,
    PassSpace,
    member_bayes_factor,
    solve_chunk,
    solve_members,
)
from pymc_asi.engine.posterior.state import Scratch, State, evaluate_change, members_of, position
from pymc_asi.engine.posterior.target import (
    PIVOT_FLOOR,
    RANK_TOLERANCE,
    RESIDUAL_FLOOR,
    Target,
    log_size_odds,
    shrinkage,
)


@routine
def conditional_pass(
    state: State,
    target: Target,
    temperature: float,
    space: PassSpace,
    scratch: Scratch,
    sightings: Sightings,
    rng: Generator,
) -> None:
    """Fill `space.probabilities`, and note rivals if `sightings` has any room.

    `cache_rows` must have been called for the model's columns.
    """
    head, parameters = state.head, target.parameters
    width = len(target.response_products)
    solve_members(state, space)
    for first in range(0, width, CHUNK):
        count = min(CHUNK, width - first)
        solve_chunk(state, target, space, first, count)
        _score_chunk(state, target, space, first, count)
        if len(sightings.entries):
            note_rivalries(state, target, temperature, space, first, count, sightings, rng)
    for i in range(head.n_columns):
        space.log_bayes_factors[state.columns[i]] = member_bayes_factor(head, parameters, space, i)

    starts, size = target.design.starts, head.n_members
    outside = log_size_odds(parameters, size) if size < parameters.n_free else 0.0
    if width > len(target.log_odds):  # Otherwise the two vectors are one.
        for j in range(len(target.log_odds)):
            space.probabilities[j] = space.log_bayes_factors[starts[j]]
        _score_blocks(state, target, temperature, space, scratch, sightings, rng)
    for j in members_of(state):
        space.probabilities[j] += (log_size_odds(parameters, size - 1) - outside) / temperature
    for j in range(len(target.log_odds)):
        prior, log_bayes_factor = target.log_odds[j], space.probabilities[j]
        log_odds = prior + (outside + temperature * log_bayes_factor if prior < math.inf else 0.0)
        chance = 1.0 / (1.0 + vector_exp(-log_odds))
        space.probabilities[j] = chance if prior > -math.inf else 0.0


@routine
def _score_chunk(state: State, target: Target, space: PassSpace, first: int, count: int) -> None:
    """`usable_pivot`, `log_fit` and `log_column_penalty`, in loops that vectorise."""
    head, parameters, pivots = state.head, target.parameters, space.pivots
    norms, out = target.design.squared_norms[first:], space.log_bayes_factors[first:]
    g, gains, shrink = head.g, space.spare[0], shrinkage(parameters, head.g)
    if parameters.zellner:
        saturated = head.n_columns >= parameters.degrees_of_freedom
        penalty = math.inf if saturated else 0.5 * math.log1p(g)
        for j in range(count):
            usable = pivots[j] > RANK_TOLERANCE * norms[j]
            gains[j] = shrink * space.products[j] ** 2 / pivots[j] if usable else 0.0
            out[j] = -penalty if usable else -math.inf
    else:
        for j in range(count):
            pivot = max(pivots[j], 1.0 / g, PIVOT_FLOOR * norms[j])
            gains[j] = space.products[j] ** 2 / pivot
            out[j] = -0.5 * vector_log(g * pivot)
    if parameters.noise_variance > 0.0:
        weight = 0.5 / parameters.noise_variance
        for j in range(count):
            out[j] += weight * gains[j]
    else:
        residual, floor = head.residual, RESIDUAL_FLOOR * parameters.total_squares
        weight, reciprocal = 0.5 * parameters.degrees_of_freedom, 1.0 / max(residual, floor)
        for j in range(count):
            out[j] -= weight * vector_log(max(residual - gains[j], floor) * reciprocal)


@routine
def _try_change(state: State, target: Target, scratch: Scratch, n_drops: int, n_adds: int) -> float:
    """One copy of `evaluate_change` for both uses below."""
    return evaluate_change(state, target, scratch, n_drops, n_adds)


@routine
def _score_blocks(
    state: State,
    target: Target,
    temperature: float,
    space: PassSpace,
    scratch: Scratch,
    sightings: Sightings,
    rng: Generator,
) -> None:
    """Predictors of several columns have no shortcut: try each flip, and each swap."""
    starts, members = target.design.starts, members_of(state)
    for j in range(len(target.log_odds)):
        block, inside = starts[j + 1] - starts[j] > 1, int(position(members, j) >= 0)
        scratch.drops[0] = scratch.adds[0] = j
        if block:
            change = _try_change(state, target, scratch, inside, 1 - inside)
            space.probabilities[j] = -change if inside else change
        if inside or len(sightings.entries) == 0:
            continue
        for member in members:
            if block or starts[member + 1] - starts[member] > 1:
                scratch.drops[0] = member
                log_ratio = temperature * _try_change(state, target, scratch, 1, 1)
                log_ratio += target.log_odds[j] - target.log_odds[member]
                note_rival(sightings, member, j, log_ratio, rng)
