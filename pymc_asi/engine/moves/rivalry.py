"""What a pass notes in tuning: outsiders that could replace one member, or two.

These only set a proposal's weights, so they may cut corners and leave the sampler exact.
"""

import math

from numpy.random import Generator

from pymc_asi.engine.jit import Ints, kernel, routine
from pymc_asi.engine.moves.splits import note_trio
from pymc_asi.engine.moves.swaps import Sightings, note_rival
from pymc_asi.engine.posterior.pass_space import PassSpace, covariance, member_gain, regress_chunk
from pymc_asi.engine.posterior.state import State, members_of, position
from pymc_asi.engine.posterior.target import (
    Target,
    first_above,
    log_column_penalty,
    log_fit,
    log_size_odds,
    shrinkage,
    usable_pivot,
)

# A rival fits within MARGIN of the members that it replaces, and fits better by at least RELIEF
# once they have gone. Both are in log evidence.
MARGIN, RELIEF = 10.0, 1.0
# Each of the two members of a merge explains at least this share of what the rest leave of it.
LEAST_OVERLAP = 0.05


@routine
def note_rivalries(
    state: State,
    target: Target,
    temperature: float,
    space: PassSpace,
    first: int,
    count: int,
    sightings: Sightings,
    rng: Generator,
) -> None:
    """For a chunk that has been solved."""
    regress_chunk(state.head.n_columns, space, count)
    for i in range(state.head.n_columns):
        _find_rivals(state, target, temperature, space, i, first, count, sightings, rng)
    if len(sightings.trios):
        _rank_overlaps(state.head.n_columns, space, count)
        for j in range(count):
            if space.spare[1, j] > LEAST_OVERLAP * space.pivots[j]:
                a, b = int(space.spare[2, j]), int(space.spare[3, j])
                _find_merge(state, target, temperature, space, a, b, first, j, sightings, rng)


@kernel
def _free_predictor(target: Target, column: int) -> int:
    """The predictor that is this column alone, or -1 if it is part of a block or always in."""
    starts: Ints = target.design.starts
    j = column if len(starts) > starts[-1] else first_above(starts, column) - 1
    return j if starts[j + 1] - starts[j] == 1 and target.log_odds[j] < math.inf else -1


@kernel
def _unit(state: State, target: Target, temperature: float) -> float:
    """The squares that one unit of tempered log evidence explains."""
    parameters = target.parameters
    variance = parameters.noise_variance or state.head.residual / parameters.degrees_of_freedom
    return 2.0 * variance / temperature


@kernel
def _log_change(
    state: State, target: Target, column: int, lost: float, pivot: float, product: float
) -> float:
    """In log evidence, from losing these squares and adding the column. No penalty is refunded."""
    head, parameters = state.head, target.parameters
    pivot = usable_pivot(parameters, head.g, pivot, target.design.squared_norms[column])
    if pivot == 0.0:
        return -math.inf
    residual = head.residual + lost - shrinkage(parameters, head.g) * product * product / pivot
    fit = log_fit(parameters, residual) - log_fit(parameters, head.residual)
    return fit - log_column_penalty(parameters, head.g, pivot)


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
    head, parameters = state.head, target.parameters
    member = _free_predictor(target, state.columns[i])
    if member < 0:
        return
    gain, precision = member_gain(head, parameters, space, i), 1.0 / space.variances[i]
    unit, shrink = _unit(state, target, temperature), shrinkage(parameters, head.g)
    least, relief = (gain - MARGIN * unit) / shrink, RELIEF * unit / shrink
    slopes, passed, found = space.solved[i], space.spare[0], 0.0
    pull = space.coefficients[i] * precision
    for j in range(count):
        pivot = space.pivots[j] + slopes[j] * slopes[j] * precision
        explained = (space.products[j] + slopes[j] * pull) ** 2
        beside = space.products[j] ** 2 / max(space.pivots[j], 1e-9 * pivot)
        passed[j] = 1.0 if explained > max(least, beside + relief) * pivot else 0.0
        found += passed[j]
    refund = log_column_penalty(parameters, head.g, precision)
    for j in range(count if found else 0):
        rival = _free_predictor(target, first + j) if passed[j] else -1
        if rival >= 0 and position(members_of(state), rival) < 0:
            pivot = space.pivots[j] + slopes[j] * slopes[j] * precision
            product = space.products[j] + slopes[j] * pull
            change = refund + _log_change(state, target, first + j, gain, pivot, product)
            log_ratio = temperature * change + target.log_odds[rival] - target.log_odds[member]
            note_rival(sightings, member, rival, log_ratio, rng)


@routine
def _rank_overlaps(k: int, space: PassSpace, count: int) -> None:
    """Fill `spare` with the two most that a member alone explains of a column, and who does."""
    most, second, leader, runner_up = space.spare[0], space.spare[1], space.spare[2], space.spare[3]
    for j in range(count):
        most[j] = second[j] = leader[j] = runner_up[j] = -1.0
    for i in range(k):
        slopes, precision, index = space.solved[i], 1.0 / space.variances[i], float(i)
        for j in range(count):
            overlap, top, next_top = slopes[j] * slopes[j] * precision, most[j], second[j]
            led, ran = leader[j], runner_up[j]
            runner_up[j] = led if overlap > top else index if overlap > next_top else ran
            leader[j] = index if overlap > top else led
            second[j], most[j] = max(next_top, min(top, overlap)), max(top, overlap)


@routine
def _find_merge(
    state: State,
    target: Target,
    temperature: float,
    space: PassSpace,
    a: int,
    b: int,
    first: int,
    j: int,
    sightings: Sightings,
    rng: Generator,
) -> None:
    """Note column j of a chunk if it could take the place of the model's columns a and b."""
    head, parameters = state.head, target.parameters
    if min(a, b) < 0:
        return
    # Drop a, and then b, whose coefficient, variance and slope change once a has gone.
    shared = covariance(space, head.n_columns, a, b)
    lean, variance_a = shared / space.variances[a], space.variances[a]
    variance_b = space.variances[b] - lean * shared
    beta_a, slope_a = space.coefficients[a], space.solved[a, j]
    beta_b, slope_b = space.coefficients[b] - lean * beta_a, space.solved[b, j] - lean * slope_a
    pivot = space.pivots[j] + slope_a**2 / variance_a + slope_b**2 / variance_b
    product = space.products[j] + slope_a * beta_a / variance_a + slope_b * beta_b / variance_b
    shrink, unit = shrinkage(parameters, head.g), _unit(state, target, temperature)
    lost = shrink * (beta_a**2 / variance_a + beta_b**2 / variance_b)
    if not (variance_b > 0 and shrink * product**2 > (lost - 2.0 * MARGIN * unit) * pivot):
        return
    whole, one = _free_predictor(target, first + j), _free_predictor(target, state.columns[a])
    other = _free_predictor(target, state.columns[b])
    if min(whole, one, other) < 0 or position(members_of(state), whole) >= 0:
        return
    change = _log_change(state, target, first + j, lost, pivot, product)
    change += log_column_penalty(parameters, head.g, 1.0 / variance_a)
    change += log_column_penalty(parameters, head.g, 1.0 / variance_b)
    log_odds = target.log_odds[whole] - target.log_odds[one] - target.log_odds[other]
    log_odds -= log_size_odds(parameters, head.n_members - 1)
    note_trio(sightings, whole, one, other, temperature * change + log_odds, rng)
