"""The true likelihood from a few of very many rows, exactly.

Row i's log likelihood is its parabola plus a remainder r, which lies within ±M in a region about
the posterior. The chain also holds a count for each row, which is Poisson with mean M + r there,
and M elsewhere (Zhang and De Sa, 2019). Given the counts, exp Σr becomes Π(1 + r/M) over the rows
that were counted. Outside the region every row is read. The rows with a large M always are.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.parts import Likelihood, Subsample
from pymc_asi.engine.correction.likelihood.rows import (
    gather_data,
    predict_rows,
    sum_few_rows,
    sum_rows,
)
from pymc_asi.engine.correction.likelihood.space import RowSpace
from pymc_asi.engine.correction.points import Point
from pymc_asi.engine.correction.settings import CROSSING_CHANCE, MOST_RARE_ROWS, RECOUNT_CHANCE
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import log_uniform
from pymc_asi.engine.linalg.source import read_rows
from pymc_asi.engine.linalg.vectors import add_multiple, first_above

EITHER, INSIDE, OUTSIDE = range(3)  # The side of the region's edge to which a point is held.


@routine
def evaluate_given_counts(
    likelihood: Likelihood, point: Point, columns: Ints, values: Floats, space: RowSpace
) -> float:
    """The log likelihood of these values, given the point's counts. -inf on the wrong side."""
    subsample = likelihood.subsample
    side = _side(likelihood, columns, values)
    if point.head.side != EITHER and point.head.side != side:
        return -math.inf
    if side == OUTSIDE:
        predict_rows(likelihood, columns, values, point.effect_noise, space)
        return sum_rows(likelihood, likelihood.further.usual, space)

    total = _quadratic(subsample.parabolas_sum, likelihood.n_flat, columns, values)
    chosen = point.counted[: point.head.n_counted]
    _find_remainders(likelihood, chosen, columns, values, space)
    remainders = space.few.outputs
    for i in range(len(subsample.always)):
        total += remainders[i]
    for i in range(len(subsample.always), len(chosen)):
        total += _log_factor(remainders[i], subsample.bounds[chosen[i]])
    return total


@routine
def perhaps_recount(
    likelihood: Likelihood, point: Point, columns: Ints, space: RowSpace, rng: Generator
) -> None:
    """It also mostly holds the next moves to this side of the edge, as crossing is dear."""
    subsample = likelihood.subsample
    side = _side(likelihood, columns, point.values)
    point.head.side = EITHER if rng.random() < CROSSING_CHANCE else side
    if rng.random() >= RECOUNT_CHANCE:
        return

    # Events come at twice the rate M, and are thinned to M + r.
    chosen = point.counted[len(subsample.always) :]
    count = 0
    clock = -0.5 * log_uniform(rng)
    while clock < subsample.totals[-1] and count < len(chosen):
        chosen[count] = first_above(subsample.totals, clock)
        count += 1
        clock -= 0.5 * log_uniform(rng)
    _find_remainders(likelihood, chosen[:count], columns, point.values, space)
    kept = 0
    for i in range(count):
        remainder = space.few.outputs[i] if side == INSIDE else 0.0
        if rng.random() < _thinning(remainder, subsample.bounds[chosen[i]]):
            chosen[kept] = chosen[i]
            kept += 1
    point.head.n_counted = len(subsample.always) + kept
    point.head.evaluated = False


@kernel
def has_rare_rows(subsample: Subsample) -> bool:
    """Whether a few rows are always read, as those of a rare column are."""
    return 0 < len(subsample.always) <= MOST_RARE_ROWS


@kernel
def _log_factor(remainder: float, bound: float) -> float:
    return math.log1p(remainder / bound)


@kernel
def _thinning(remainder: float, bound: float) -> float:
    return 0.5 * (1.0 + remainder / bound)


@kernel
def _side(likelihood: Likelihood, columns: Ints, values: Floats) -> int:
    form = _quadratic(likelihood.subsample.region, likelihood.n_flat, columns, values)
    return INSIDE if form < 0.0 else OUTSIDE


@routine
def _quadratic(matrix: Floats, n_flat: int, columns: Ints, values: Floats) -> float:
    """The matrix has a row for 1, for each flat column and for every column of X."""
    total: float = matrix[0, 0]
    for i in range(n_flat + len(columns)):
        row = matrix[_row_of(i, n_flat, columns)]
        inner = 2.0 * row[0]
        for j in range(n_flat + len(columns)):
            inner += row[_row_of(j, n_flat, columns)] * values[j]
        total += inner * values[i]
    return total


@kernel
def _row_of(value: int, n_flat: int, columns: Ints) -> int:
    return 1 + (value if value < n_flat else n_flat + columns[value - n_flat])


@routine
def _find_remainders(
    likelihood: Likelihood, chosen: Ints, columns: Ints, values: Floats, space: RowSpace
) -> None:
    """Of the chosen rows, at the start of `space.few.outputs`."""
    linear = likelihood.linear
    subsample = likelihood.subsample
    m = len(chosen)
    slopes = values[likelihood.n_flat :]
    eta = space.few.eta[:m]
    for i in range(m):
        eta[i] = linear.base[chosen[i]]
    for j in range(len(columns)):
        read_rows(linear.source, columns[j], chosen, space.few.column)
        add_multiple(eta, slopes[j], space.few.column)
    for q in range(likelihood.n_flat):
        shift = values[q]
        for j in range(len(columns)):
            shift -= subsample.loadings[q, columns[j]] * slopes[j]
        for i in range(m):
            eta[i] += shift * linear.directions[q, chosen[i]]

    gather_data(likelihood, chosen, space)
    sum_few_rows(likelihood, m, likelihood.further.usual, space)
    remainders = space.few.outputs
    for i in range(m):
        parabola = subsample.parabolas[chosen[i]]
        remainders[i] -= parabola[0] + eta[i] * (parabola[1] + eta[i] * parabola[2])
