"""How well each outsider could replace the member that is most like it.

The twin of a member is of no use beside it, so its conditional probability says nothing of its
PIP. These scores do. They only guide proposals, so they may cut corners.
"""

import math

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.densities import first_above
from pymc_asi.engine.collapsed.posterior.pass_space import PassSpace, subtract_rows
from pymc_asi.engine.collapsed.posterior.slab import log_evidence, ridge, usable_pivot
from pymc_asi.engine.collapsed.posterior.state import SLOPES, VARIANCES, State
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering
from pymc_asi.engine.jit import kernel
from pymc_asi.engine.linalg.triangular import row_start
from pymc_asi.engine.settings import LEAST_OVERLAP

LARGEST_LOG_ODDS = 60.0  # Within the range of float32.


@kernel
def score_replacements(
    state: State,
    target: Target,
    tempering: Tempering,
    space: PassSpace,
    first: int,
    count: int,
    vector: Floats,
) -> None:
    """For a chunk that has been solved, put the odds of each replacement in `space.shares`."""
    head, parameters, starts = state.head, target.parameters, target.design.starts
    overlaps, closest = space.spare[0], space.spare[1]
    k, outsiders_ridge = head.n_columns, ridge(parameters, space.precision[0])
    level = log_evidence(parameters, head.g, k, head.explained, 0.0, state.work)
    _find_closest(state, space, count, vector)
    for j in range(count):
        if overlaps[j] <= LEAST_OVERLAP * max(space.pivots[j], 0.0):
            continue
        i, column = int(closest[j]), first + j
        variance, norm = state.swept[VARIANCES, i], target.design.squared_norms[column]
        added = ridge(parameters, state.precisions[i])  # It takes the member's local scale.
        pivot = space.pivots[j] + overlaps[j] + (added - outsiders_ridge)
        pivot = usable_pivot(pivot, norm, added, parameters.rank_tolerance)
        outsider = first_above(starts, column) - 1
        log_odds = target.log_odds[outsider]
        log_odds -= target.log_odds[first_above(starts, state.columns[i]) - 1]
        if pivot > 0.0 and abs(log_odds) < math.inf:
            pull = state.swept[SLOPES, i] / variance
            gain = (space.products[j] + space.solved[i, j] * pull) ** 2 / pivot
            explained, growth = (
                head.explained + gain - pull * pull * variance,
                math.log(pivot * variance),
            )
            change = log_evidence(parameters, head.g, k, explained, growth, state.work) - level
            odds = math.exp(min(tempering.power * change + log_odds, LARGEST_LOG_ODDS))
            if odds > space.shares[outsider]:
                space.shares[outsider], space.places[outsider] = odds, i


@kernel
def _find_closest(state: State, space: PassSpace, count: int, vector: Floats) -> None:
    """Turn `solved` into each outsider's regression on the members, and find its main term."""
    k, overlaps, closest = state.head.n_columns, space.spare[0], space.spare[1]
    for j in range(count):
        overlaps[j] = 0.0
    for i in range(k - 1, -1, -1):
        for below in range(i + 1, k):
            vector[below] = state.factor[row_start(below) + i]
        slopes = space.solved[i, :count]
        subtract_rows(slopes, vector[i + 1 : k], space.solved[i + 1 :])
        reciprocal, precision = state.factor[row_start(i) + i], 1.0 / state.swept[VARIANCES, i]
        for j in range(count):
            slope = slopes[j] = slopes[j] * reciprocal
            overlap, most, leader = slope * slope * precision, overlaps[j], closest[j]
            overlaps[j], closest[j] = max(overlap, most), float(i) if overlap > most else leader


@kernel
def share_places(state: State, space: PassSpace, totals: Floats) -> None:
    """Turn the odds into probabilities: a member and those that could replace it share 1."""
    shares, places = space.shares, space.places
    for i in range(state.head.n_members):
        shares[state.members[i]] = 0.0
    for i in range(state.head.n_columns):
        totals[i] = 1.0
    for j in range(len(shares)):
        if shares[j] > 0.0:
            totals[places[j]] += shares[j]
    for j in range(len(shares)):
        if shares[j] > 0.0:
            shares[j] /= totals[places[j]]
