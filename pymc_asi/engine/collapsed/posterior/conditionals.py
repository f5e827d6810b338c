"""One sweep over all predictors, for each one's probability given the rest of the model."""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.constraints import (
    has_interactions,
    has_relatives,
    interaction,
    is_supported,
)
from pymc_asi.engine.collapsed.posterior.factor import add_predictor, score
from pymc_asi.engine.collapsed.posterior.inverse import extend_inverse, is_too_wide, score_drops
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_odds, log_size_odds
from pymc_asi.engine.collapsed.posterior.slab import log_evidence, ridge, score_models, usable_pivot
from pymc_asi.engine.collapsed.posterior.state import copy_state, members_of
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.elementary import vector_exp, vector_log
from pymc_asi.engine.linalg.design import read_row, width_of
from pymc_asi.engine.linalg.triangular import row_start
from pymc_asi.engine.linalg.vectors import contains, subtract_rows

CHUNK = 256  # Columns go through in chunks that stay in the processor's cache.


class SweepSpace(NamedTuple):
    log_bayes_factors: Floats  # By column.
    probabilities: Floats  # By predictor. If none is a block, it is the same array.
    # The rest are for one chunk of columns, were each added to the model.
    solved: Floats  # Their rows of L, one to a column of this.
    pivots: Floats
    products: Floats  # With the model's residual.
    explained: Floats
    sizes: Floats
    baselines: Floats  # The log evidence to compare with, or inf if there is no such model.

    def for_models_of(self, columns: int) -> "SweepSpace":
        return self._replace(solved=np.zeros((columns + 1, CHUNK)))


def make_sweep_space(width: int, p: int) -> SweepSpace:
    by_column = np.zeros(width)
    by_predictor = by_column if width == p else np.zeros(p)
    return SweepSpace(by_column, by_predictor, np.zeros((1, CHUNK)), *np.zeros((5, CHUNK)))


@routine
def sweep(replica: Replica, space: SweepSpace, local_scale: float, scores_wide: bool) -> None:
    """Fill `space.probabilities`. `cache_rows` must have been called for the model's columns.

    The outsiders all have this `local_scale`, which must be a draw from its prior.
    A block that is too wide to swap gets its indicator, which has the same mean. With
    `scores_wide`, one that is out is scored all the same, so that the flips learn of it.
    """
    state = replica.state
    width = len(space.log_bayes_factors)
    variance = state.head.g * local_scale
    for first in range(0, width, CHUNK):
        count = min(CHUNK, width - first)
        _solve_chunk(replica, space, first, count, variance)
        _score_chunk(replica, space, first, count, variance)
    if width > len(space.probabilities):
        _score_blocks(replica, space, local_scale, scores_wide)

    # These turn log Bayes factors into probabilities, in place.
    values = space.probabilities
    _rule_out_additions(replica, values)
    _score_members(replica, values)
    _temper_and_add_joint_prior(replica, values)
    _to_probabilities(values, replica.target.log_odds)


@routine
def _solve_chunk(
    replica: Replica, space: SweepSpace, first: int, count: int, variance: float
) -> None:
    """Fill in `solved`, `pivots` and `products`."""
    state = replica.state
    target = replica.target
    pivots = space.pivots
    products = space.products
    squared_norms = target.design.squared_norms[first:]
    response_products = target.response_products[first:]
    added = ridge(target.parameters, 1.0 / variance)
    for j in range(count):
        pivots[j] = squared_norms[j] + added
        products[j] = response_products[j]
    for i in range(state.head.n_columns):
        row = state.factor[row_start(i) :]
        solved = space.solved[i, :count]
        read_row(target.design, state.columns[i], first, solved)
        subtract_rows(solved, row[:i], space.solved)
        reciprocal = row[i]
        fitted = state.fitted[i]
        for j in range(count):
            value = solved[j] * reciprocal
            solved[j] = value
            pivots[j] -= value * value
            products[j] -= fitted * value


@kernel
def _score_chunk(
    replica: Replica, space: SweepSpace, first: int, count: int, variance: float
) -> None:
    """Fill in `log_bayes_factors`: the change in log evidence from one more column."""
    state = replica.state
    parameters = replica.target.parameters
    g = state.head.g
    k = state.head.n_columns
    whole = state.head.explained
    own = math.inf
    if k < parameters.most_columns:
        own = log_evidence(parameters, g, k, whole, 0.0, state.evidence_space)

    out = space.log_bayes_factors[first : first + count]
    pivots = space.pivots
    products = space.products
    explained = space.explained
    sizes = space.sizes
    baselines = space.baselines
    squared_norms = replica.target.design.squared_norms[first:]
    added = ridge(parameters, 1.0 / variance)
    tolerance = parameters.rank_tolerance
    for j in range(count):
        pivot = usable_pivot(pivots[j], squared_norms[j], added, tolerance)
        baselines[j] = own if pivot > 0.0 else math.inf
        pivot = pivot if pivot > 0.0 else 1.0
        explained[j] = whole + products[j] ** 2 / pivot
        out[j] = variance * pivot
    for j in range(count):
        out[j] = vector_log(out[j])
        sizes[j] = k + 1.0
    score_models(parameters, g, sizes, explained, out)
    for j in range(count):
        out[j] -= baselines[j]


@kernel
def _score_blocks(
    replica: Replica, space: SweepSpace, local_scale: float, scores_wide: bool
) -> None:
    """An outsider of several columns has no shortcut: add it, and take it off again."""
    state = replica.state
    target = replica.target
    starts = target.design.starts
    trial = replica.workspace.trial
    copy_state(state, trial)
    for j in range(len(space.probabilities)):
        if width_of(target.design, j) == 1 or contains(members_of(state), j):
            space.probabilities[j] = space.log_bayes_factors[starts[j]]
            continue
        space.probabilities[j] = -math.inf
        wanted = scores_wide or not is_too_wide(starts, j)
        if wanted and add_predictor(trial, target, j, local_scale):
            score(trial, target.parameters)
            space.probabilities[j] = trial.head.log_evidence - state.head.log_evidence
            trial.head.n_members = state.head.n_members
            trial.head.n_columns = state.head.n_columns


@kernel
def _rule_out_additions(replica: Replica, values: Floats) -> None:
    constraints = replica.target.constraints
    members = members_of(replica.state)
    is_full = len(members) >= constraints.most
    if is_full or has_relatives(constraints):
        for j in range(len(values)):
            if is_full or not is_supported(constraints, members, j):
                values[j] = -math.inf


@kernel
def _score_members(replica: Replica, values: Floats) -> None:
    state = replica.state
    if not state.head.has_inverse:
        extend_inverse(state, 0, replica.workspace)
    score_drops(state, replica.target, replica.workspace)
    for i in range(state.head.n_members):
        values[state.members[i]] = -replica.workspace.drop_gains[i]


@kernel
def _temper_and_add_joint_prior(replica: Replica, values: Floats) -> None:
    """The joint prior is the part of each one's log odds that depends on the other members."""
    target = replica.target
    members = members_of(replica.state)
    size = len(members)
    power = replica.power
    hot_log_odds = replica.hot_log_odds
    of_outsider = log_size_odds(target, size) if size < target.parameters.n_free else 0.0
    for j in range(len(values)):
        values[j] = power * values[j] + (1.0 - power) * hot_log_odds[j] + of_outsider
    for i in range(size):
        values[members[i]] += log_size_odds(target, size - 1) - of_outsider

    if has_interactions(target.constraints):
        for j in range(len(values)):
            values[j] += interaction(target.constraints, members, j)
    if target.parameters.nested:
        nesting = count_nested(target, members)
        for j in range(len(values)):
            if abs(values[j]) < math.inf and target.log_odds[j] > -math.inf:
                values[j] += log_nested_odds(target, members, nesting, j)


@routine
def _to_probabilities(values: Floats, log_odds: Floats) -> None:
    """Add each one's own prior log odds, which decide alone where they are infinite."""
    for j in range(len(values)):
        prior = log_odds[j]
        total = prior + values[j] if prior < math.inf else prior
        chance = 1.0 / (1.0 + vector_exp(-total))
        values[j] = chance if prior > -math.inf else 0.0
