"""One pass over all predictors, for each one's probability given the rest of the model."""

import math

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.constraints import (
    forbid_drops,
    interaction,
    is_supported,
    position,
)
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide, score_drops, sweep_from
from pymc_asi.engine.collapsed.posterior.pass_space import CHUNK, PassSpace, subtract_rows
from pymc_asi.engine.collapsed.posterior.replacements import score_replacements, share_places
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_odds, log_size_odds
from pymc_asi.engine.collapsed.posterior.slab import (
    log_evidence,
    ridge,
    score_models,
    usable_pivot,
)
from pymc_asi.engine.collapsed.posterior.state import (
    Scratch,
    State,
    add_predictor,
    copy_state,
    score,
)
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.elementary import vector_exp, vector_log
from pymc_asi.engine.linalg.design import read_row
from pymc_asi.engine.linalg.triangular import row_start


@kernel
def conditional_pass(
    state: State,
    target: Target,
    tempering: Tempering,
    space: PassSpace,
    scratch: Scratch,
    replacing: bool,
    searching: bool,
    local_scale: float,
) -> None:
    """Fill `space.probabilities`, and if `replacing`, `space.shares`.

    The outsiders all have this `local_scale`, which must be a draw from its prior.
    A block that is too wide to swap gets its indicator, which has the same mean. If `searching`,
    one that is out is scored, so that the flips learn of it.
    `cache_rows` must have been called for the model's columns.
    """
    head, parameters, starts = state.head, target.parameters, target.design.starts
    width, size, out = len(target.response_products), head.n_members, space.probabilities
    shares = space.shares
    space.precision[0] = 1.0 / (head.g * local_scale)
    if not head.swept:
        sweep_from(state, 0, scratch.vectors[0])
    for j in range(len(shares) if replacing else 0):
        shares[j] = 0.0
    for first in range(0, width, CHUNK):
        count = min(CHUNK, width - first)
        _solve_chunk(state, target, space, first, count)
        _score_chunk(state, target, space, space.log_bayes_factors[first : first + count], first)
        if replacing:
            score_replacements(state, target, tempering, space, first, count, scratch.vectors[0])
    if width > len(out):  # Otherwise the two vectors are one.
        _score_blocks(state, target, space, scratch.trial, searching, local_scale)

    outside = log_size_odds(target, size) if size < parameters.n_free else 0.0
    score_drops(state, starts, parameters, scratch.trial.factor, scratch.vectors)
    members, constraints = state.members[:size], target.constraints
    for j in range(len(out) if len(constraints.relatives) or size >= constraints.most else 0):
        if size >= constraints.most or not is_supported(constraints, members, j):
            out[j] = -math.inf
    forbid_drops(constraints, members, scratch.vectors[0])
    for i in range(size):
        inside = (log_size_odds(target, size - 1) - outside) / tempering.power
        out[state.members[i]] = inside - scratch.vectors[0, i]
    for j in range(len(out) if len(constraints.interactions) else 0):
        out[j] += interaction(constraints, members, j) / tempering.power
    if parameters.nested:
        nesting = count_nested(target, members)
        for j in range(len(out)):
            if abs(out[j]) < math.inf and target.log_odds[j] > -math.inf:
                out[j] += log_nested_odds(target, members, nesting, j) / tempering.power
    _to_probabilities(out, target.log_odds, outside, tempering)
    if replacing:
        share_places(state, space, scratch.vectors[0])


@routine
def _solve_chunk(state: State, target: Target, space: PassSpace, first: int, count: int) -> None:
    """Fill in `solved`, `pivots` and `products`."""
    design, pivots, products = target.design, space.pivots, space.products
    norms, own = design.squared_norms[first:], target.response_products[first:]
    added = ridge(target.parameters, space.precision[0])
    for j in range(count):
        pivots[j], products[j] = norms[j] + added, own[j]
    for i in range(state.head.n_columns):
        row, solved = state.factor[row_start(i) :], space.solved[i, :count]
        read_row(design, state.columns[i], first, solved)
        subtract_rows(solved, row[:i], space.solved)
        reciprocal, fitted = row[i], state.fitted[i]
        for j in range(count):
            value = solved[j] = solved[j] * reciprocal
            pivots[j] -= value * value
            products[j] -= fitted * value


@kernel
def _score_chunk(state: State, target: Target, space: PassSpace, out: Floats, first: int) -> None:
    """The change in log evidence from one more column."""
    head, parameters, pivots, products = state.head, target.parameters, space.pivots, space.products
    norms, g, whole, k = target.design.squared_norms[first:], head.g, head.explained, head.n_columns
    explained, sizes, levels = space.spare[0], space.spare[1], space.spare[2]
    added, tolerance = ridge(parameters, space.precision[0]), parameters.rank_tolerance
    variance = 1.0 / space.precision[0]
    level = log_evidence(parameters, g, k, whole, 0.0, state.work)
    level = level if k < parameters.most_columns else math.inf
    for j in range(len(out)):
        pivot = usable_pivot(pivots[j], norms[j], added, tolerance)
        levels[j] = level if pivot > 0.0 else math.inf
        pivot = pivot if pivot > 0.0 else 1.0
        explained[j], out[j] = whole + products[j] ** 2 / pivot, variance * pivot
    for j in range(len(out)):
        out[j], sizes[j] = vector_log(out[j]), k + 1.0
    score_models(parameters, g, sizes, explained, out)
    for j in range(len(out)):
        out[j] -= levels[j]


@kernel
def _score_blocks(
    state: State,
    target: Target,
    space: PassSpace,
    trial: State,
    searching: bool,
    local_scale: float,
) -> None:
    """An outsider of several columns has no shortcut: add it, and take it off again."""
    starts, head = target.design.starts, state.head
    copy_state(state, trial)
    for j in range(len(space.probabilities)):
        change = space.log_bayes_factors[starts[j]]
        if starts[j + 1] - starts[j] > 1 and position(state.members, head.n_members, j) < 0:
            change = -math.inf
            if (searching or not is_too_wide(starts, j)) and add_predictor(
                trial, target, j, local_scale
            ):
                score(trial, target.parameters)
                change = trial.head.log_evidence - head.log_evidence
                trial.head.n_members, trial.head.n_columns = head.n_members, head.n_columns
        space.probabilities[j] = change


@routine
def _to_probabilities(
    values: Floats, log_odds: Floats, size_odds: float, tempering: Tempering
) -> None:
    """From log Bayes factors."""
    power, hot_log_odds = tempering.power, tempering.hot_log_odds
    for j in range(len(values)):
        prior, rest = log_odds[j], power * values[j] + (1.0 - power) * hot_log_odds[j]
        chance = 1.0 / (1.0 + vector_exp(-prior - (size_odds + rest if prior < math.inf else 0.0)))
        values[j] = chance if prior > -math.inf else 0.0
