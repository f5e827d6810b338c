"""What sweeping X'X on a model's own columns gives: the cost of dropping any member, in O(1).

`State.swept` has the slopes, and the band of (LL')⁻¹ that a swapped predictor can span:
entry (i, i - d) is in row VARIANCES + d. It follows the factor by rank-one updates, and feeds
nothing back to it, so the factor stays as accurate as Cholesky's method is.
"""

import math
from typing import Any

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.slab import PIVOT_FLOOR, score_models
from pymc_asi.engine.collapsed.posterior.state import (
    PEAKS,
    SLOPES,
    VARIANCES,
    State,
    drop_column,
    unlist,
)
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.jit.elementary import vector_log
from pymc_asi.engine.linalg.source import copy, dot
from pymc_asi.engine.linalg.triangular import row_start, solve_lower, solve_transposed
from pymc_asi.engine.settings import WIDEST_SWAPPED

# A variance that subtractions have brought this far below its peak has lost too many digits.
CANCELLATION = 1e-5


@kernel
def is_too_wide(starts: Ints, predictor: Any) -> Any:
    """To be swapped. In plain Python it takes an array of predictors too."""
    usual = 2 * starts[-1] // (len(starts) - 1)
    most = min(max(usual, WIDEST_SWAPPED[0]), WIDEST_SWAPPED[1])
    return starts[predictor + 1] - starts[predictor] > most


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
        for line in range(min(len(swept), VARIANCES + k + 1)):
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
        for line in range(min(len(swept), VARIANCES + head.n_columns)):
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
    """Fill `vectors[0]` with the change in log evidence from dropping each member, and then none.

    It is -inf for one that is too wide. `room` must hold a triangle as wide as the others.
    """
    head, count, k = state.head, state.head.n_members, state.head.n_columns
    out, explained, sizes = vectors[0, : count + 1], vectors[1], vectors[2]
    whole, precisions = dot(state.fitted[:k], state.fitted), state.precisions
    if count == k:
        slopes, variances = state.swept[SLOPES], state.swept[VARIANCES]
        for i in range(count):
            explained[i], sizes[i] = whole - slopes[i] * slopes[i] / variances[i], k - 1.0
            out[i] = vector_log(variances[i] * precisions[i])
    else:
        first = 0
        for i in range(count):
            width = starts[state.members[i] + 1] - starts[state.members[i]]
            block = vectors[3, : 0 if is_too_wide(starts, state.members[i]) else width]
            gain, out[i] = _measure_block(state.swept, first, precisions[first], room, block)
            explained[i], sizes[i] = whole - gain, k - width
            first += width
    out[count], explained[count], sizes[count] = 0.0, whole, k
    score_models(parameters, head.g, sizes, explained, out)
    level = out[count]
    for i in range(count + 1):
        out[i] -= level
    for i in range(count if k > count else 0):
        out[i] = -math.inf if is_too_wide(starts, state.members[i]) else out[i]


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
