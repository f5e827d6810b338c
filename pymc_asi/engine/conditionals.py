"""One pass over all predictors: each one's conditional probability, and the members' rivals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.engine.jit import Floats, Ints, Record, kernel, routine
from pymc_asi.engine.source import dot, subtract
from pymc_asi.engine.state import (
    Scratch,
    State,
    evaluate_change,
    members_of,
    position,
    row_start,
)
from pymc_asi.engine.swaps import Sightings, note_rival
from pymc_asi.engine.target import (
    Target,
    first_above,
    log_column_penalty,
    log_fit,
    log_size_odds,
    ridge,
    shrinkage,
    usable_pivot,
)

CHUNK = 256
# A rival fits within RIVAL_MARGIN of the member that it replaces, and fits better by at least
# RIVAL_RELIEF once that member has gone. Both are in log evidence.
RIVAL_MARGIN = 10.0
RIVAL_RELIEF = 1.0


class PassSpace(NamedTuple):
    """Room for a pass. Outsiders go through in chunks that stay in the processor's cache."""

    log_bayes_factors: Floats  # By column.
    probabilities: Floats  # By predictor: the result.
    solved: Floats  # L⁻¹ times the members' Gram rows, for one chunk.
    pivots: Floats
    products: Floats  # With the model's residual.
    coefficients: Floats
    variances: Floats  # The diagonal of (LL')⁻¹.


def make_pass_space(target: Target, room: int) -> PassSpace:
    return PassSpace(
        np.zeros(len(target.response_products)),
        np.zeros(len(target.log_odds)),
        np.zeros((room + 1, CHUNK)),
        np.zeros(max(CHUNK, room)),
        np.zeros(CHUNK),
        np.zeros(room),
        np.zeros(room),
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

    The Gram rows of the model's columns must be cached.
    """
    head, parameters = state.head, target.parameters
    width = len(target.response_products)
    solve_members(state, space)
    for first in range(0, width, CHUNK):
        count = min(CHUNK, width - first)
        _solve_chunk(state, target, space, first, count)
        _score_chunk(state, target, space, first, count)
        if len(sightings.entries):
            _regress_chunk(state, space, count)
            for i in range(head.n_columns):
                _find_rivals(state, target, temperature, space, i, first, count, sightings, rng)
    for i in range(head.n_columns):
        space.log_bayes_factors[state.columns[i]] = member_bayes_factor(head, parameters, space, i)

    starts, size = target.design.starts, head.n_members
    outside = log_size_odds(parameters, size) if size < parameters.n_free else 0.0
    for j in range(len(target.log_odds)):
        space.probabilities[j] = space.log_bayes_factors[starts[j]]
    if width > len(target.log_odds):
        _score_blocks(state, target, temperature, space, scratch, sightings, rng)
    for j in members_of(state):
        space.probabilities[j] += (log_size_odds(parameters, size - 1) - outside) / temperature
    for j in range(len(target.log_odds)):
        log_odds = target.log_odds[j]
        if abs(log_odds) < math.inf:
            log_odds += outside + temperature * space.probabilities[j]
        space.probabilities[j] = 1.0 / (1.0 + math.exp(min(-log_odds, 700.0)))


@kernel
def _log_bayes_factor(
    parameters: Record, g: float, pivot: float, product: float, residual: float
) -> float:
    """For adding a column to a model with this residual, less that model's `log_fit`."""
    if pivot == 0.0:
        return -math.inf
    gain = shrinkage(parameters, g) * product * product / pivot
    return log_fit(parameters, residual - gain) - log_column_penalty(parameters, g, pivot)


@kernel
def _member_gain(head: Record, parameters: Record, space: PassSpace, i: int) -> float:
    return shrinkage(parameters, head.g) * space.coefficients[i] ** 2 / space.variances[i]


@kernel
def member_bayes_factor(head: Record, parameters: Record, space: PassSpace, i: int) -> float:
    without = log_fit(parameters, head.residual + _member_gain(head, parameters, space, i))
    penalty = log_column_penalty(parameters, head.g, 1.0 / space.variances[i])
    return log_fit(parameters, head.residual) - without - penalty


@routine
def solve_members(state: State, space: PassSpace) -> None:
    """Fill in the coefficients and variances of the model's columns."""
    k = state.head.n_columns
    for i in range(k):
        inverse = space.pivots[: k - i]  # Column i of L⁻¹, from the diagonal down.
        for row in range(i, k):
            entries = state.factor[row_start(row) + i :]
            known = dot(inverse[: row - i], entries)
            inverse[row - i] = ((row == i) - known) * entries[row - i]
        space.variances[i] = dot(inverse, inverse)
        space.coefficients[i] = dot(inverse, state.fitted[i:])


@routine
def _solve_chunk(state: State, target: Target, space: PassSpace, first: int, count: int) -> None:
    design, pivots, products = target.design, space.pivots, space.products[:count]
    for j in range(count):
        pivots[j] = design.squared_norms[first + j] + ridge(target.parameters, state.head.g)
        products[j] = target.response_products[first + j]
    for i in range(state.head.n_columns):
        row, solved = state.factor[row_start(i) :], space.solved[i, :count]
        gram = design.gram_rows[design.slot_of[state.columns[i]], first:]
        for j in range(count):
            solved[j] = gram[j]
        for earlier in range(i):
            subtract(solved, row[earlier], space.solved[earlier])
        reciprocal = row[i]
        for j in range(count):
            solved[j] *= reciprocal
            pivots[j] -= solved[j] * solved[j]
        subtract(products, state.fitted[i], solved)


@routine
def _score_chunk(state: State, target: Target, space: PassSpace, first: int, count: int) -> None:
    head, parameters = state.head, target.parameters
    fit = log_fit(parameters, head.residual)
    saturated = parameters.zellner and head.n_columns >= parameters.degrees_of_freedom
    for j in range(count):
        norm = target.design.squared_norms[first + j]
        pivot = 0.0 if saturated else usable_pivot(parameters, head.g, space.pivots[j], norm)
        space.log_bayes_factors[first + j] = (
            _log_bayes_factor(parameters, head.g, pivot, space.products[j], head.residual) - fit
        )


@routine
def _regress_chunk(state: State, space: PassSpace, count: int) -> None:
    """Turn `solved` into the coefficients of each outsider's regression on the members."""
    for i in range(state.head.n_columns - 1, -1, -1):
        row, solved = state.factor[row_start(i) :], space.solved[i, :count]
        reciprocal = row[i]
        for j in range(count):
            solved[j] *= reciprocal
        for earlier in range(i):
            subtract(space.solved[earlier, :count], row[earlier], solved)


@kernel
def _single_predictor(starts: Ints, column: int) -> int:
    """The predictor that is this column alone, or -1 if the column is part of a block."""
    j = first_above(starts, column) - 1
    return j if starts[j + 1] - starts[j] == 1 else -1


@routine
def _find_rivals(
    state: State,
    target: Target,
    temperature: float,
    space: PassSpace,
    i: int,
    first: int,
    count: int,
    sightings: Sightings,
    rng: Generator,
) -> None:
    """Note the columns of a chunk that could take the place of the model's column i."""
    head, parameters, starts = state.head, target.parameters, target.design.starts
    member = _single_predictor(starts, state.columns[i])
    if member < 0 or target.log_odds[member] == math.inf:
        return
    gain, precision = _member_gain(head, parameters, space, i), 1.0 / space.variances[i]
    variance = parameters.noise_variance or head.residual / parameters.degrees_of_freedom
    unit = 2.0 * variance / temperature  # The squares that one unit of log evidence explains.
    shrink, coefficient = shrinkage(parameters, head.g), space.coefficients[i]
    own = log_fit(parameters, head.residual) - log_column_penalty(parameters, head.g, precision)
    for j in range(count):
        slope = space.solved[i, j]
        pivot = space.pivots[j] + slope * slope * precision
        product = space.products[j] + slope * coefficient * precision
        explained = shrink * product * product
        if explained < (gain - RIVAL_MARGIN * unit) * pivot:
            continue
        beside = shrink * space.products[j] ** 2 / max(space.pivots[j], 1e-9 * pivot)
        if not explained > (beside + RIVAL_RELIEF * unit) * pivot:
            continue
        rival = _single_predictor(starts, first + j)
        if rival < 0 or position(members_of(state), rival) >= 0:
            continue
        pivot = usable_pivot(parameters, head.g, pivot, target.design.squared_norms[first + j])
        swapped = _log_bayes_factor(parameters, head.g, pivot, product, head.residual + gain)
        log_ratio = temperature * (swapped - own) + target.log_odds[rival] - target.log_odds[member]
        note_rival(sightings, member, rival, log_ratio, rng)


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
