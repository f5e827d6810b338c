"""Many tries at one column's slope and indicator, which read only the rows that it changes.

A column that the rows say little about has a skewed posterior that no parabola fits. The flat
columns take up its commonest value, so those rows keep their η. The others are its support.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.trial import log_prior_change, try_change
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import columns_of, copy_state
from pymc_asi.engine.collapsed.proposals.change import flip_of
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.joint import Joint, evaluate_point, slopes_of
from pymc_asi.engine.correction.likelihood.rows import gather_data, read_column, sum_few_rows
from pymc_asi.engine.correction.moves.direct import (
    blind_slope,
    log_slab_over_blind,
    own_or_drawn_scale,
)
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import log_uniform, random_index
from pymc_asi.engine.linalg.design import width_of
from pymc_asi.engine.linalg.vectors import dot, index_of, remove_at


class SparseColumn(NamedTuple):
    """What the tries need to know of it."""

    support: int  # The number of rows.
    squared_norm: float
    variance: float  # Of its slab.
    log_flip_odds: float  # Under the prior.


class Slope(NamedTuple):
    is_in: bool
    value: float
    gain: float  # In log likelihood, over the slope that the column had.


@routine
def move_column(joint: Joint, predictor: int, rows_are_at_point: bool, rng: Generator) -> bool:
    """Of a block it moves one slope. If it tries at all, it returns True, with η at the point."""
    replica = joint.replica
    state = replica.state
    design = replica.target.design
    is_block = width_of(design, predictor) > 1
    index = design.starts[predictor] + random_index(width_of(design, predictor), rng)
    at = index_of(columns_of(state), index)
    was_in = at >= 0
    if is_block and not was_in:
        return False
    support = _find_support(joint, index)
    if support == 0:
        return False
    if not rows_are_at_point:
        evaluate_point(joint)

    local_scale = own_or_drawn_scale(replica, predictor, rng)
    odds = -math.inf if is_block else _try_flip(replica, predictor, was_in, local_scale)
    column = SparseColumn(support, design.squared_norms[index], state.head.g * local_scale, odds)
    slopes = slopes_of(joint, joint.point.values)
    old = Slope(was_in, slopes[at] if was_in else 0.0, 0.0)
    new = _try_slopes(joint, column, old, rng)

    _shift_rows(joint, support, new.value - old.value)
    joint.point.head.log_likelihood += new.gain
    if new.is_in:
        slopes[at if was_in else state.head.n_columns] = new.value
    elif was_in:
        remove_at(slopes[: state.head.n_columns], at)
    if new.is_in != was_in:
        copy_state(replica.workspace.trial, state)
    return True


@kernel
def _try_flip(replica: Replica, predictor: int, is_member: bool, local_scale: float) -> float:
    """The prior log odds of the flip, which it leaves in the workspace's `trial`."""
    replica.workspace.added_scales[0] = local_scale
    change = flip_of(predictor, is_member, replica.workspace)
    log_odds = log_prior_change(replica, change)
    if log_odds > -math.inf and try_change(replica, change) > -math.inf:
        return log_odds
    return -math.inf


@kernel
def _try_slopes(joint: Joint, column: SparseColumn, old: Slope, rng: Generator) -> Slope:
    """An independence sampler, which proposes in and out equally often."""
    weight = _log_weight(column, old.is_in, old.value)
    if weight == -math.inf:  # No proposal could come back to it.
        return old
    gather_data(joint.likelihood, joint.rows.few.chosen[: column.support], joint.rows)
    before = _sum_support(joint, column.support, 0.0)
    current = old
    for _ in range(settings.COLUMN_TRIES):
        is_in = rng.random() < 0.5
        value = blind_slope(column.squared_norm, column.variance, rng) if is_in else 0.0
        new_weight = _log_weight(column, is_in, value)
        if is_in != old.is_in:
            new_weight += column.log_flip_odds
        if new_weight > -math.inf and (is_in or current.is_in):
            gain = _sum_support(joint, column.support, value - old.value) - before
            if log_uniform(rng) < gain + new_weight - (current.gain + weight) < math.inf:
                current = Slope(is_in, value, gain)
                weight = new_weight
    return current


@kernel
def _log_weight(column: SparseColumn, is_in: bool, slope: float) -> float:
    """The slope's prior density over its proposal's."""
    return log_slab_over_blind(slope, column.squared_norm, column.variance) if is_in else 0.0


@routine
def _find_support(joint: Joint, column: int) -> int:
    """The number of rows that differ from the commonest value. 0 if they are too many.

    It leaves them in `few.chosen`, and their differences in `few.column`.
    """
    values = read_column(joint.likelihood, joint.rows, column)
    commonest = _commonest(values)
    chosen = joint.rows.few.chosen
    differences = joint.rows.few.column
    squared_norm = joint.replica.target.design.squared_norms[column]
    few = max(settings.SMALL_SUPPORT, int(settings.SMALL_SUPPORT_SHARE * len(values)))
    count = 0
    for i in range(len(values)):
        if values[i] != commonest:
            if count == len(chosen):
                return 0
            if count == few and _is_informed(squared_norm, differences[:count]):
                return 0
            chosen[count] = i
            differences[count] = values[i] - commonest
            count += 1
    return count


@kernel
def _commonest(values: Floats) -> float:
    """By Boyer and Moore's majority vote among evenly spaced rows. 0 if no value leads."""
    leader = 0.0
    lead = 0
    for i in range(0, len(values), 1 + len(values) // settings.VOTING_ROWS):
        if lead == 0:
            leader = values[i]
        lead += 1 if values[i] == leader else -1
    return leader if lead > 1 else 0.0


@kernel
def _is_informed(squared_norm: float, differences: Floats) -> bool:
    """Whether the support's weights have a large sum. They don't if it is all of one class."""
    mean_square = dot(differences, differences) / len(differences)
    return squared_norm > settings.LITTLE_INFORMATION * mean_square


@routine
def _sum_support(joint: Joint, support: int, step: float) -> float:
    """Its log likelihood, were the slope larger by `step`."""
    few = joint.rows.few
    chosen = few.chosen
    differences = few.column
    eta = few.eta
    present = joint.rows.eta
    for i in range(support):
        eta[i] = present[chosen[i]] + step * differences[i]
    return sum_few_rows(joint.likelihood, support, joint.point.parameters, joint.rows)


@kernel
def _shift_rows(joint: Joint, support: int, step: float) -> None:
    """η, and the flat columns' noise, for a slope that is larger by `step`."""
    if step == 0.0:
        return
    few = joint.rows.few
    for i in range(support):
        row = few.chosen[i]
        change = step * few.column[i]
        joint.rows.eta[row] += change
        for q in range(joint.likelihood.n_flat):
            joint.point.values[q] += change * joint.likelihood.linear.loadings[q, row]
