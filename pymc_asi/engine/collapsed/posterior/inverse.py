"""The part of (X'X + ridge)⁻¹ that gives the cost of dropping any member, in O(1).

`State.slopes` is that inverse times X'y. `State.band` has the diagonals that a swapped predictor's
block can reach: entry (i, i - d) of the inverse is band[d, i]. Both follow the factor by rank-one
updates. They feed nothing back to it, so the factor stays as accurate as Cholesky's method is.
"""

import math
from typing import Any

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.constraints import forbid_drops
from pymc_asi.engine.collapsed.posterior.factor import drop_column, strike_off
from pymc_asi.engine.collapsed.posterior.slab import PIVOT_FLOOR, score_models
from pymc_asi.engine.collapsed.posterior.state import State, Workspace, members_of
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.elementary import vector_log
from pymc_asi.engine.linalg.design import width_of
from pymc_asi.engine.linalg.triangular import row_start, solve_lower, solve_transposed
from pymc_asi.engine.linalg.vectors import add_multiple, copy, dot, remove_at
from pymc_asi.engine.settings import WIDEST_SWAPPED

# A variance that subtractions have brought this far below its peak has lost too many digits.
CANCELLATION = 1e-5


@kernel
def is_too_wide(starts: Ints, predictor: Any) -> Any:
    """To be swapped. In plain Python it takes an array of predictors too."""
    twice_the_mean = 2 * starts[-1] // (len(starts) - 1)
    most = min(max(twice_the_mean, WIDEST_SWAPPED[0]), WIDEST_SWAPPED[1])
    return starts[predictor + 1] - starts[predictor] > most


@routine
def _update(state: State, regression: Floats, variance: float, slope: float) -> None:
    """Take in a column with this regression on the others. Negated arguments take it out."""
    add_multiple(state.slopes[: len(regression)], -slope, regression)
    for lag in range(min(len(state.band), len(regression))):
        diagonal = state.band[lag, lag:]
        later = regression[lag:]
        for i in range(len(later)):
            diagonal[i] += variance * later[i] * regression[i]


@routine
def extend_inverse(state: State, first: int, workspace: Workspace) -> None:
    """Take in the model's columns from `first` on."""
    regression = workspace.row
    for k in range(first, state.head.n_columns):
        row = state.factor[row_start(k) :]
        copy(row, regression, k)
        solve_transposed(state.factor, regression[:k])
        regression[k] = -1.0
        state.slopes[k] = 0.0
        state.peaks[k] = 0.0
        for lag in range(min(len(state.band), k + 1)):
            state.band[lag, k] = 0.0
        _update(state, regression[: k + 1], row[k] * row[k], state.fitted[k] * row[k])
    state.head.has_inverse = True


@routine
def drop_with_inverse(state: State, target: Target, predictor: int, workspace: Workspace) -> None:
    head = state.head
    peaks = state.peaks
    variances = state.band[0]
    for i in range(head.n_columns):
        peaks[i] = max(peaks[i], variances[i])

    first = strike_off(state, target, predictor)
    for gone in range(first + width_of(target.design, predictor) - 1, first - 1, -1):
        reciprocal, fitted = drop_column(state, gone, workspace)
        k = head.n_columns
        remove_at(state.slopes[: k + 1], gone)
        remove_at(peaks[: k + 1], gone)
        for lag in range(min(len(state.band), k)):
            remove_at(state.band[lag, : k + 1], gone)
        regression = workspace.row[:k]
        solve_transposed(state.factor, regression)
        _update(state, regression, -reciprocal * reciprocal, -fitted * reciprocal)

    for i in range(head.n_columns):
        if variances[i] <= CANCELLATION * peaks[i]:
            head.has_inverse = False


@routine
def copy_inverse(source: State, out: State, columns: int) -> None:
    copy(source.slopes, out.slopes, columns)
    copy(source.peaks, out.peaks, columns)
    for lag in range(min(len(source.band), columns)):
        copy(source.band[lag], out.band[lag], columns)


@routine
def score_drops(state: State, target: Target, workspace: Workspace) -> None:
    """Fill `workspace.drop_gains` with the change in log evidence from dropping each member.

    It is -inf for one that another requires, or that is too wide to swap.
    """
    members = members_of(state)
    size = len(members)
    k = state.head.n_columns
    gains = workspace.drop_gains[: size + 1]  # At first, the changes in the log determinant.
    explained = workspace.drop_explained
    sizes = workspace.drop_sizes
    whole = dot(state.fitted[:k], state.fitted)
    if size == k:
        slopes = state.slopes
        variances = state.band[0]
        precisions = state.precisions
        for i in range(size):
            explained[i] = whole - slopes[i] * slopes[i] / variances[i]
            sizes[i] = k - 1.0
            gains[i] = vector_log(variances[i] * precisions[i])
    else:
        first = 0
        for i in range(size):
            width = width_of(target.design, members[i])
            measured = 0 if is_too_wide(target.design.starts, members[i]) else width
            lost, log_determinant = _measure_block(state, first, measured, workspace)
            explained[i] = whole - lost
            sizes[i] = k - width
            gains[i] = log_determinant
            first += width

    # The model itself is scored with them, so that its rounding is the same.
    gains[size] = 0.0
    explained[size] = whole
    sizes[size] = k
    score_models(target.parameters, state.head.g, sizes, explained, gains)
    own = gains[size]
    for i in range(size):
        gains[i] -= own

    forbid_drops(target.constraints, members, gains)
    if size < k:
        for i in range(size):
            if is_too_wide(target.design.starts, members[i]):
                gains[i] = -math.inf


@kernel
def _measure_block(
    state: State, first: int, width: int, workspace: Workspace
) -> tuple[float, float]:
    """β'V⁻¹β and log|precision · V|, for a block's slopes β and their part V of the inverse."""
    factor = workspace.block_factor
    whitened = workspace.block_slopes
    band = state.band
    squares = 0.0
    log_determinant = 0.0
    product = 1.0
    for i in range(width):
        column = first + i
        row = factor[row_start(i) : row_start(i) + i]
        for j in range(i):
            row[j] = band[i - j, column]
        solve_lower(factor, row)
        pivot = max(band[0, column] - dot(row, row), PIVOT_FLOOR * band[0, column])
        reciprocal = 1.0 / math.sqrt(pivot)
        factor[row_start(i) + i] = reciprocal
        whitened[i] = (state.slopes[column] - dot(row, whitened)) * reciprocal
        squares += whitened[i] * whitened[i]
        product *= state.precisions[first] * pivot
        if not 1e-100 < product < 1e100:
            log_determinant += math.log(product)
            product = 1.0
    return squares, log_determinant + math.log(product)
