"""What sweeping X'X on a model's own columns gives: the cost of dropping any member, in O(1).

`State.swept` has the slopes, and the band of (LL')⁻¹ that the widest predictor spans: entry
(i, i - d) is in row VARIANCES + d. It follows the factor by rank-one updates, and feeds
nothing back to it, so the factor stays as accurate as Cholesky's method is.
"""

import math

from pymc_asi.engine.jit import Floats, Ints, Record, kernel, routine
from pymc_asi.engine.matrix.source import copy
from pymc_asi.engine.posterior.elementary import vector_log
from pymc_asi.engine.posterior.state import PEAKS, SLOPES, VARIANCES, State, drop_column, unlist
from pymc_asi.engine.posterior.target import PIVOT_FLOOR, add_fit_changes, shrinkage
from pymc_asi.engine.posterior.triangular import row_start, solve_lower, solve_transposed

# A variance that subtractions have brought this far below its peak has lost too many digits.
CANCELLATION = 1e-5


@routine
def _update(swept: Floats, regression: Floats, scale: float, slope: float) -> None:
    """Take in a column with this regression on the others, or with negated arguments, out."""
    slopes = swept[SLOPES]
    for i in range(len(regression)):
        slopes[i] -= slope * regression[i]
    for lag in range(min(len(swept) - VARIANCES, len(regression))):
        band, later = swept[VARIANCES + lag, lag:], regression[lag:]
        for i in range(len(later)):
            band[i] += scale * later[i] * regression[i]


@routine
def sweep_from(state: State, first: int, vector: Floats) -> None:
    """Take in the model's columns from `first` on."""
    swept = state.swept
    for k in range(first, state.head.n_columns):
        row = state.factor[row_start(k) :]
        copy(row, vector, k)
        solve_transposed(state.factor, vector[:k])
        vector[k] = -1.0
        for line in range(len(swept)):
            swept[line, k] = 0.0
        _update(swept, vector[: k + 1], row[k] * row[k], state.fitted[k] * row[k])
    state.head.swept = True


@routine
def drop_swept(state: State, starts: Ints, predictor: int, vectors: Floats) -> None:
    swept, head = state.swept, state.head
    peaks, variances = swept[PEAKS], swept[VARIANCES]
    for i in range(head.n_columns):
        peaks[i] = max(peaks[i], variances[i])
    first, stop = unlist(state, starts, predictor)
    for gone in range(stop - 1, first - 1, -1):
        reciprocal, fitted = drop_column(state, gone, vectors)
        for line in range(len(swept)):
            kept = swept[line, gone:]
            for i in range(head.n_columns - gone):
                kept[i] = kept[i + 1]
        regression = vectors[0, : head.n_columns]
        solve_transposed(state.factor, regression)
        _update(swept, regression, -reciprocal * reciprocal, -fitted * reciprocal)
    for i in range(head.n_columns):
        if variances[i] <= CANCELLATION * peaks[i]:
            head.swept = False


@routine
def copy_swept(source: Floats, out: Floats, columns: int) -> None:
    for line in range(min(len(source), VARIANCES + columns)):
        copy(source[line], out[line], columns)


@routine
def score_drops(
    state: State, starts: Ints, parameters: Record, room: Floats, vectors: Floats
) -> None:
    """Fill `vectors[0]` with the change in log evidence from dropping each member.

    `room` must hold a triangle as wide as the widest predictor.
    """
    head, out, gains = state.head, vectors[0, : state.head.n_members], vectors[1]
    shrink, reciprocal = shrinkage(parameters, head.g), 1.0 / head.g
    if head.n_members == head.n_columns:
        slopes, variances = state.swept[SLOPES], state.swept[VARIANCES]
        for i in range(len(out)):
            gains[i] = -shrink * slopes[i] * slopes[i] / variances[i]
            out[i] = -0.5 * vector_log(variances[i] * reciprocal)
    else:
        first = 0
        for i in range(len(out)):
            width = starts[state.members[i] + 1] - starts[state.members[i]]
            gain, log_volume = _measure_block(
                state.swept, first, reciprocal, room, vectors[2, :width]
            )
            gains[i], out[i] = -shrink * gain, -0.5 * log_volume
            first += width
    if parameters.zellner:
        refund = 0.5 * math.log1p(head.g)
        for i in range(len(out)):
            out[i] = refund * (starts[state.members[i] + 1] - starts[state.members[i]])
    add_fit_changes(parameters, head.residual, gains, out)


@kernel
def _measure_block(
    swept: Floats, first: int, scale: float, factor: Floats, whitened: Floats
) -> tuple[float, float]:
    """β'V⁻¹β and log|scale · V|, for a block's slopes β and their part V of the band."""
    gain, log_volume, volume = 0.0, 0.0, 1.0
    for i in range(len(whitened)):
        row = factor[row_start(i) : row_start(i) + i]
        for j in range(i):
            row[j] = swept[VARIANCES + i - j, first + i]
        solve_lower(factor, row)
        pivot, slope = swept[VARIANCES, first + i], swept[SLOPES, first + i]
        least = PIVOT_FLOOR * pivot
        for j in range(i):
            pivot -= row[j] * row[j]
            slope -= row[j] * whitened[j]
        pivot = max(pivot, least)
        factor[row_start(i) + i] = reciprocal = 1.0 / math.sqrt(pivot)
        whitened[i] = slope * reciprocal
        gain += whitened[i] * whitened[i]
        volume *= scale * pivot
        if not 1e-100 < volume < 1e100:
            log_volume, volume = log_volume + math.log(volume), 1.0
    return gain, log_volume + math.log(volume)
