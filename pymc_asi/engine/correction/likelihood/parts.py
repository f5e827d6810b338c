"""The true likelihood of a model's coefficients, where the target is only a surrogate for it.

A point is the flat columns' standard normal noise, and then the slopes in the order of the
model's columns. With K linear predictors, the target's column jK + k is X's column j in the k-th.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.effects import (
    PULLS,
    SECOND_SUMS,
    VALUES,
    Effects,
    add_to_groups,
    add_to_rows,
)
from pymc_asi.engine.jit import Record, kernel, record_type, routine, view
from pymc_asi.engine.jit.external import MOST_FIELDS, MOST_PARAMETERS, SPARE_OUTPUTS, call
from pymc_asi.engine.jit.variates import poisson_bound
from pymc_asi.engine.linalg.source import NO_SOURCE, Source, copy, dot, read_scaled, subtract
from pymc_asi.engine.settings import SMALL_SUPPORT, SUBSAMPLED_SHARE

FORM = record_type(
    address=np.int64,  # Of the log likelihood, less what is free of η. 0 if there is none.
    normaliser=np.int64,  # Of the rest, as far as the further parameters enter it. Or 0.
    n_flat=np.int64,
    n_rows=np.int64,  # 0 for one that reads the point itself.
    n_linear=np.int64,
    n_own=np.int64,  # The family's further parameters. The sds of any groupings come after them.
    n_kept=np.int64,  # The random effects that a draw keeps.
    of_model=np.bool_,  # It is one more factor of the target, and reads only the columns.
    scaled=np.bool_,  # The first parameter is the unit of the slab and of the random effects.
    separable=np.bool_,  # The rows' terms add up to it.
    by_column=np.bool_,  # And it has one linear predictor, with an intercept.
)
HELD_BYTES, MOST_HELD = 2**24, 509


class Subsample(NamedTuple):
    """For very many rows: see the module of that name. Otherwise it is empty."""

    parabolas: Floats = np.zeros((0, 4))  # By row, a bound and three coefficients.
    totals: Floats = np.zeros(0)  # Running, of the bounds of the rows that aren't always read.
    always: Ints = np.zeros(0, np.int64)
    loadings: Floats = np.zeros((0, 0))  # By flat column, of each column of X.
    # In 1 and the point: the sum of the parabolas, and what is negative within the region.
    quadratics: Floats = np.zeros((2, 0, 0))

    @property
    def usual_rows(self) -> float:
        return len(self.always) + float(self.totals[-1:].sum())


class Likelihood(NamedTuple):
    """η = base + Xβ + directions'(noise - loadings · Xβ), with its K parts end to end.

    So the flat coefficients follow the slopes as they do under the surrogate, whatever that is.
    Any random effects are added to η, and their log prior to the log likelihood.
    """

    form: Record
    data: Floats = np.zeros((0, 0))  # By field and row, for the function at `form.address`.
    distinct: Floats = np.zeros((0, 0))  # The same for the normaliser.
    source: Source = NO_SOURCE
    columns: Floats = np.zeros((0, 0))  # X as the model sees it, one to a row, if it is copied.
    base: Floats = np.zeros(0)
    flat_mean: Floats = np.zeros(0)  # The base is the offset, and directions times this.
    directions: Floats = np.zeros((0, 0))
    loadings: Floats = np.zeros((0, 0))
    centre: Floats = np.zeros(0)  # The η about which the surrogate was expanded.
    parameters: Floats = np.ones(MOST_PARAMETERS)  # Where the further ones start.
    tables: Floats = np.zeros((2, 0))  # Their priors, end to end. One that is fixed has none.
    table_starts: Ints = np.zeros(1, np.int64)
    axes: Floats = np.zeros((0, 0))  # Along which the logs of the family's own move.
    pulls: Floats = np.zeros((0, 0))  # How the rows' slopes change along each, if they are tied.
    effects: Effects = Effects()
    subsample: Subsample = Subsample()

    @classmethod
    def of_point(cls, address: int, flat: int, of_model: bool = False) -> "Likelihood":
        """Its function gets the number of columns as n, the columns as data, and the point."""
        return cls(make_form(address=address, n_flat=flat, of_model=of_model))


def make_form(**fields: int) -> Record:
    return np.array([tuple(fields.get(name, 0) for name in FORM.names or ())], FORM)[0]


NO_LIKELIHOOD = Likelihood.of_point(0, 0)


class RowSpace(NamedTuple):
    eta: Floats
    shifts: Floats
    outputs: Floats  # Each row's log likelihood, and then its slopes in η.
    held: Floats  # Columns that aren't copied, each in the slot that its number gives it.
    held_columns: Ints
    support: Ints  # A few rows, and then room to work on them.
    room: Floats
    effects: Floats


def make_row_space(likelihood: Likelihood) -> RowSpace:
    n, size = int(likelihood.form.n_rows), len(likelihood.base)
    slots = 0 if len(likelihood.columns) or n == 0 else min(MOST_HELD, 1 + HELD_BYTES // (8 * n))
    outputs = np.zeros(size + (1 + SPARE_OUTPUTS) * n)
    held, few = (np.zeros((slots, n)), np.full(slots, -1)), most_rows(likelihood)
    support, room = np.zeros(few, np.int64), np.zeros(few * (4 + SPARE_OUTPUTS + MOST_FIELDS))
    effects = np.zeros((SECOND_SUMS + 1, len(likelihood.effects.base)))
    return RowSpace(np.zeros(size), np.zeros(size), outputs, *held, support, room, effects)


def most_rows(likelihood: Likelihood) -> int:
    """Of a subsample, but for once in 1e20 times, or else of a column that moves on its own."""
    subsample, n = likelihood.subsample, int(likelihood.form.n_rows)
    if not len(subsample.totals):
        return min(n, max(SMALL_SUPPORT, int(SUBSAMPLED_SHARE * n)))
    mean = 2.0 * float(subsample.totals[-1])
    return len(subsample.always) + poisson_bound(mean)


@routine
def gather_data(likelihood: Likelihood, chosen: Ints, out: Floats) -> None:
    for field in range(len(likelihood.data)):
        values, part = likelihood.data[field], out[field * len(chosen) :]
        for i in range(len(chosen)):
            part[i] = values[chosen[i]]


@routine
def evaluate(
    likelihood: Likelihood, columns: Ints, point: Floats, parameters: Floats, rows: RowSpace
) -> float:
    """The log likelihood, or -inf. `rows` is left at the point."""
    if likelihood.form.n_rows:
        _predict_rows(likelihood, columns, point, rows)
        if len(likelihood.effects.codes):
            _add_effects(likelihood, columns, point, parameters, rows)
        value = sum_rows(likelihood, parameters, rows)
    else:
        value = call(likelihood.form.address, len(columns), 0, columns, parameters, point, point)
    return value if value < math.inf else -math.inf


@routine
def sum_rows(likelihood: Likelihood, parameters: Floats, rows: RowSpace) -> float:
    """At `rows.eta`, and the effects there. It fills `rows.outputs`."""
    form, data, starts = likelihood.form, likelihood.data, likelihood.effects.starts
    total = call(form.address, form.n_rows, form.n_linear, data, parameters, rows.eta, rows.outputs)
    for grouping in range(len(starts) - 1):
        first, stop = starts[grouping] * form.n_linear, starts[grouping + 1] * form.n_linear
        values, pulls = rows.effects[VALUES, first:stop], rows.effects[PULLS, first:stop]
        precision = 1.0 / effect_variance(likelihood, parameters, grouping)
        for at in range(len(values)):
            pulls[at] = -precision * values[at]
        total += 0.5 * dot(values, pulls)
    return total


@routine
def log_normaliser(likelihood: Likelihood, parameters: Floats) -> float:
    address, data, starts = (
        likelihood.form.normaliser,
        likelihood.distinct,
        likelihood.effects.starts,
    )
    total = call(address, data.shape[1], 0, data, parameters, data, data) if address else 0.0
    for grouping in range(len(starts) - 1):
        count = (starts[grouping + 1] - starts[grouping]) * likelihood.form.n_linear
        total -= 0.5 * count * math.log(effect_variance(likelihood, parameters, grouping))
    return total


@kernel
def effect_variance(likelihood: Likelihood, parameters: Floats, grouping: int) -> float:
    unit = parameters[0] if likelihood.form.scaled else 1.0
    return (unit * parameters[likelihood.form.n_own + grouping]) ** 2  # type: ignore[no-any-return]


def make_moments(likelihood: Likelihood) -> Floats:
    width, n = int(likelihood.form.n_linear), int(likelihood.form.n_rows)
    n = 0 if len(likelihood.subsample.totals) else n
    return np.zeros((7 if width == 1 else 2 * width * (1 + width), n))


@routine
def note_rows(likelihood: Likelihood, rows: RowSpace, sums: Floats) -> None:
    """Add to the sums from which a surrogate is fitted, with d = η - centre.

    For one linear predictor they are of d to d⁴, and of the log likelihood times 1, d and d². For
    several, of each entry of d and then of the slopes, times 1 and each entry of d. The further
    parameters are the surrogate's own, since others would add noise, and `rows` is left at those.
    """
    n, width, shifts = likelihood.form.n_rows, likelihood.form.n_linear, rows.shifts
    sum_rows(likelihood, likelihood.parameters, rows)
    copy(rows.eta, shifts, len(shifts))
    subtract(shifts, 1.0, likelihood.centre)
    for i in range(n if width == 1 else 0):
        power = 1.0
        for order in range(4):
            if order < 3:
                sums[4 + order, i] += rows.outputs[i] * power
            power *= shifts[i]
            sums[order, i] += power
    for a in range(2 * width if width > 1 else 0):
        own = shifts[a * n :] if a < width else rows.outputs[(1 + a - width) * n :]
        subtract(sums[a * (1 + width)], -1.0, own)
        for b in range(width):
            total, other = sums[a * (1 + width) + 1 + b], shifts[b * n :]
            for i in range(n):
                total[i] += own[i] * other[i]


@kernel
def _predict_rows(likelihood: Likelihood, columns: Ints, point: Floats, rows: RowSpace) -> None:
    n, width, copied = likelihood.form.n_rows, likelihood.form.n_linear, likelihood.columns
    flat, whole = likelihood.form.n_flat, (len(columns) // width & ~3) * width * (len(copied) > 0)
    for k in range(width):
        eta, slopes = rows.eta[k * n : (k + 1) * n], point[flat + k :]
        for i in range(n):
            eta[i] = 0.0
        for j in range(0, whole, 4 * width):  # Four at a time spare the traffic through η.
            j1, j2, j3 = j + width, j + 2 * width, j + 3 * width
            x0, x1 = copied[columns[j] // width], copied[columns[j1] // width]
            x2, x3 = copied[columns[j2] // width], copied[columns[j3] // width]
            b0, b1, b2, b3 = slopes[j], slopes[j1], slopes[j2], slopes[j3]
            for i in range(n):
                eta[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]
        for j in range(whole, len(columns), width):
            subtract(eta, -slopes[j], read_column(likelihood, rows, columns[j] // width))
    copy(likelihood.effects.base, rows.effects[VALUES], rows.effects.shape[1])
    for q in range(flat):  # One at a time will do, as the two sets are dual.
        shift = dot(rows.eta, likelihood.loadings[q]) - point[q]
        subtract(rows.eta, shift, likelihood.directions[q])
        if len(likelihood.effects.codes):
            subtract(rows.effects[VALUES], shift, likelihood.effects.shears[q])
    subtract(rows.eta, -1.0, likelihood.base)


@routine
def _add_effects(
    likelihood: Likelihood, columns: Ints, point: Floats, parameters: Floats, rows: RowSpace
) -> None:
    effects, values, flat = likelihood.effects, rows.effects[VALUES], likelihood.form.n_flat
    subtract(values, -1.0, parameters[MOST_PARAMETERS:])
    for j in range(len(columns)):
        subtract(values, -point[flat + j], effects.shears[flat + columns[j]])
    for grouping in range(len(effects.codes)):
        add_to_rows(effects.codes[grouping], values, likelihood.form.n_linear, rows.eta)


@routine
def gradient(likelihood: Likelihood, columns: Ints, rows: RowSpace, out: Floats) -> None:
    """Of the log likelihood, at the point last evaluated. This uses up the rows' slopes."""
    n, width, flat = likelihood.form.n_rows, likelihood.form.n_linear, likelihood.form.n_flat
    pulls = rows.outputs[n : n + n * width]
    effects, by_effect = likelihood.effects, rows.effects[PULLS]
    for grouping in range(len(effects.codes)):
        add_to_groups(effects.codes[grouping], pulls, width, 1.0, by_effect)
    for q in range(flat):
        out[q] = dot(pulls, likelihood.directions[q])
        out[q] += dot(by_effect, effects.shears[q]) if len(by_effect) else 0.0
        subtract(pulls, out[q], likelihood.loadings[q])
    for j in range(len(columns)):
        out[flat + j] = dot(
            read_column(likelihood, rows, columns[j] // width), pulls[j % width * n :]
        )
        out[flat + j] += (
            dot(by_effect, effects.shears[flat + columns[j]]) if len(by_effect) else 0.0
        )


@view
def read_column(likelihood: Likelihood, rows: RowSpace, column: int) -> Floats:
    if len(likelihood.columns):
        return likelihood.columns[column]  # type: ignore[no-any-return]
    slot = column % len(rows.held_columns)
    if rows.held_columns[slot] != column:
        rows.held_columns[slot] = column
        read_scaled(likelihood.source, column, rows.held[slot])
    return rows.held[slot]  # type: ignore[no-any-return]
