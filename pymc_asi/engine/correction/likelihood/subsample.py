"""The true likelihood from a few of very many rows, exactly.

Row i's log likelihood is its parabola plus a remainder r, which lies within ±M in a region about
the posterior. The chain also holds a count for each row, which is Poisson with mean M + r there,
and M elsewhere (Zhang and De Sa, 2019). Given the counts, exp Σr becomes Π(1 + r/M) over the rows
that were counted. Outside the region every row is read. The rows with a large M always are.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.densities import first_above
from pymc_asi.engine.correction.likelihood.parts import (
    Likelihood,
    RowSpace,
    Subsample,
    evaluate,
    gather_data,
    most_rows,
)
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.external import SPARE_OUTPUTS, call
from pymc_asi.engine.linalg.source import read_rows, subtract
from pymc_asi.engine.settings import CROSSING_CHANCE, RECOUNT_CHANCE

BOUND, CONSTANT, LINEAR, SQUARE = range(4)  # The columns of `Subsample.parabolas`.
PARABOLAS, REGION = range(2)
COUNT, SIDE, FIRST = range(3)  # A replica's counts are these two, and then its rows.
EITHER, INSIDE, OUTSIDE = range(3)


def make_counts(likelihood: Likelihood, replicas: int) -> Ints:
    always, counts = (
        likelihood.subsample.always,
        np.zeros((replicas, FIRST + most_rows(likelihood)), np.int64),
    )
    counts[:, COUNT], counts[:, FIRST : FIRST + len(always)] = len(always), always
    return counts


@routine
def evaluate_given(
    likelihood: Likelihood,
    counts: Ints,
    columns: Ints,
    point: Floats,
    rows: RowSpace,
) -> float:
    """The log likelihood given the counts, or -inf on the wrong side of the region's edge."""
    subsample, room = likelihood.subsample, rows.room
    side = _side(subsample, columns, point)
    if counts[SIDE] != EITHER and counts[SIDE] != side:
        return -math.inf
    if side == OUTSIDE:
        return evaluate(likelihood, columns, point, likelihood.parameters, rows)
    chosen = counts[FIRST : FIRST + counts[COUNT]]
    _find_remainders(likelihood, chosen, columns, point, room)
    total = _quadratic(subsample, PARABOLAS, columns, point)
    for i in range(len(subsample.always)):
        total += room[i]
    for i in range(len(subsample.always), len(chosen)):
        total += _log_factor(room[i], subsample.parabolas[chosen[i], BOUND])
    return total if total < math.inf else -math.inf


@routine
def recount(
    likelihood: Likelihood,
    counts: Ints,
    columns: Ints,
    point: Floats,
    room: Floats,
    rng: Generator,
) -> bool:
    """Perhaps draw new counts. And mostly keep the next moves on this side, as crossing is dear."""
    subsample = likelihood.subsample
    side, first = _side(subsample, columns, point), len(subsample.always)
    counts[SIDE] = EITHER if rng.random() < CROSSING_CHANCE else side
    if rng.random() >= RECOUNT_CHANCE:
        return False
    chosen, count, clock = counts[FIRST + first :], 0, -0.5 * math.log(1.0 - rng.random())
    while clock < subsample.totals[-1] and count < len(chosen):  # At twice the rate M.
        chosen[count] = first_above(subsample.totals, clock)
        count, clock = count + 1, clock - 0.5 * math.log(1.0 - rng.random())
    _find_remainders(likelihood, chosen[:count], columns, point, room)
    kept = 0
    for i in range(count):
        remainder = room[i] if side == INSIDE else 0.0
        if rng.random() < _thinning(remainder, subsample.parabolas[chosen[i], BOUND]):
            chosen[kept] = chosen[i]
            kept += 1
    counts[COUNT] = first + kept
    return True


@kernel
def _log_factor(remainder: float, bound: float) -> float:
    return math.log1p(remainder / bound)


@kernel
def _thinning(remainder: float, bound: float) -> float:
    return 0.5 * (1.0 + remainder / bound)


@kernel
def _side(subsample: Subsample, columns: Ints, point: Floats) -> int:
    return INSIDE if _quadratic(subsample, REGION, columns, point) < 0.0 else OUTSIDE


@routine
def _quadratic(subsample: Subsample, which: int, columns: Ints, point: Floats) -> float:
    matrix, flat = subsample.quadratics[which], len(subsample.loadings)
    total: float = matrix[0, 0]
    for i in range(flat + len(columns)):
        row = matrix[1 + (i if i < flat else flat + columns[i - flat])]
        inner = 2.0 * row[0]
        for j in range(flat + len(columns)):
            inner += row[1 + (j if j < flat else flat + columns[j - flat])] * point[j]
        total += inner * point[i]
    return total


@routine
def _find_remainders(
    likelihood: Likelihood,
    chosen: Ints,
    columns: Ints,
    point: Floats,
    room: Floats,
) -> None:
    """Of the chosen rows, at the start of `room`."""
    subsample = likelihood.subsample
    m, flat, outputs = len(chosen), len(subsample.loadings), 2 + SPARE_OUTPUTS
    values, eta, data = room[:m], room[outputs * m : (outputs + 1) * m], room[(outputs + 1) * m :]
    for i in range(m):
        eta[i] = likelihood.base[chosen[i]]
    for j in range(len(columns)):
        read_rows(likelihood.source, columns[j], chosen, values)
        subtract(eta, -point[flat + j], values)
    for q in range(flat):
        shift = point[q]
        for j in range(len(columns)):
            shift -= subsample.loadings[q, columns[j]] * point[flat + j]
        for i in range(m):
            eta[i] += shift * likelihood.directions[q, chosen[i]]
    gather_data(likelihood, chosen, data)
    call(likelihood.form.address, m, 1, data, likelihood.parameters, eta, room)
    for i in range(m):
        parabola = subsample.parabolas[chosen[i]]
        values[i] -= parabola[CONSTANT] + eta[i] * (parabola[LINEAR] + eta[i] * parabola[SQUARE])
