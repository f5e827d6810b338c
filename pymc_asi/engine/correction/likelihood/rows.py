"""The log likelihood of all rows, and its gradient."""

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.effects import (
    add_to_groups,
    add_to_rows,
    log_effect_normaliser,
    log_effect_prior,
)
from pymc_asi.engine.correction.likelihood.holes import gradient_of_holes
from pymc_asi.engine.correction.likelihood.parts import Likelihood, has_holes, n_groupings
from pymc_asi.engine.correction.likelihood.space import RowSpace
from pymc_asi.engine.jit import kernel, routine, view
from pymc_asi.engine.jit.external import call
from pymc_asi.engine.linalg.source import read_scaled
from pymc_asi.engine.linalg.vectors import add_multiple, copy, dot, fill


@routine
def predict_rows(
    likelihood: Likelihood, columns: Ints, values: Floats, effect_noise: Floats, space: RowSpace
) -> None:
    """Set `space.eta`, and any effects, to those of a point."""
    linear = likelihood.linear
    effects = likelihood.effects
    slopes = values[likelihood.n_flat :]
    effect_values = space.effects.values
    _multiply(likelihood, columns, slopes, space)
    copy(effects.base, effect_values, len(effect_values))
    for q in range(likelihood.n_flat):  # One at a time will do, as the two sets are dual.
        shift = values[q] - dot(space.eta, linear.loadings[q])
        add_multiple(space.eta, shift, linear.directions[q])
        space.holes.flat[q] = linear.flat_mean[q] + shift
        if n_groupings(likelihood):
            add_multiple(effect_values, shift, effects.shears[q])
    add_multiple(space.eta, 1.0, linear.base)

    if n_groupings(likelihood):
        add_multiple(effect_values, 1.0, effect_noise)
        for j in range(len(columns)):
            add_multiple(effect_values, slopes[j], effects.shears[likelihood.n_flat + columns[j]])
        for grouping in range(n_groupings(likelihood)):
            add_to_rows(effects.terms, grouping, effect_values, space.eta)


@kernel
def _multiply(likelihood: Likelihood, columns: Ints, all_slopes: Floats, space: RowSpace) -> None:
    """Set η to Xβ."""
    n = likelihood.rows.n
    width = likelihood.linear.width
    copied = likelihood.linear.columns
    # Four columns at a time spare the traffic through η.
    in_fours = len(columns) // (4 * width) * (4 * width) if len(copied) else 0
    for k in range(width):
        eta = space.eta[k * n : (k + 1) * n]
        slopes = all_slopes[k:]
        fill(eta, 0.0)
        for j0 in range(0, in_fours, 4 * width):
            j1, j2, j3 = j0 + width, j0 + 2 * width, j0 + 3 * width
            x0, x1 = copied[columns[j0] // width], copied[columns[j1] // width]
            x2, x3 = copied[columns[j2] // width], copied[columns[j3] // width]
            b0, b1, b2, b3 = slopes[j0], slopes[j1], slopes[j2], slopes[j3]
            for i in range(n):
                eta[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]
        for j in range(in_fours, len(columns), width):
            add_multiple(eta, slopes[j], read_column(likelihood, space, columns[j] // width))


@routine
def sum_rows(likelihood: Likelihood, parameters: Floats, space: RowSpace) -> float:
    """At `space.eta`, with the log prior of the effects there. It fills `space.outputs`."""
    rows = likelihood.rows
    width = likelihood.linear.width
    total = call(likelihood.address, rows.n, width, rows.data, parameters, space.eta, space.outputs)
    if n_groupings(likelihood):
        total += log_effect_prior(likelihood, parameters, space.effects)
    return total


@routine
def log_normaliser(likelihood: Likelihood, parameters: Floats) -> float:
    """The rest of the log likelihood, as far as the further parameters enter it."""
    further = likelihood.further
    data = further.normaliser_data
    total = 0.0
    if further.normaliser:
        total = call(further.normaliser, data.shape[1], 0, data, parameters, data, data)
    return total + log_effect_normaliser(likelihood, parameters)


@routine
def gradient(likelihood: Likelihood, columns: Ints, space: RowSpace, out: Floats) -> None:
    """Of the log likelihood, at the point last evaluated. This uses up the rows' slopes."""
    n = likelihood.rows.n
    n_flat = likelihood.n_flat
    linear = likelihood.linear
    width = linear.width
    effects = likelihood.effects
    by_row = row_slopes(likelihood, space)
    by_effect = space.effects.pulls
    for grouping in range(n_groupings(likelihood)):
        add_to_groups(effects.terms, grouping, by_row, by_effect)
    fill(out[: n_flat + len(columns)], 0.0)
    if has_holes(likelihood):
        gradient_of_holes(likelihood, columns, by_row, space.holes, out)
    for q in range(n_flat):
        out[q] += dot(by_row, linear.directions[q])
        if n_groupings(likelihood):
            out[q] += dot(by_effect, effects.shears[q])
        add_multiple(by_row, -out[q], linear.loadings[q])
    for j in range(len(columns)):
        column = read_column(likelihood, space, columns[j] // width)
        out[n_flat + j] += dot(column, by_row[j % width * n :])
        if n_groupings(likelihood):
            out[n_flat + j] += dot(by_effect, effects.shears[n_flat + columns[j]])


@view
def row_slopes(likelihood: Likelihood, space: RowSpace) -> Floats:
    return space.outputs[likelihood.rows.n : likelihood.rows.n + len(space.eta)]


@view
def read_column(likelihood: Likelihood, space: RowSpace, column: int) -> Floats:
    if len(likelihood.linear.columns):
        return likelihood.linear.columns[column]  # type: ignore[no-any-return]
    slot = column % len(space.cached_columns)
    if space.cached_columns[slot] != column:
        space.cached_columns[slot] = column
        read_scaled(likelihood.linear.source, column, space.cached[slot])
    return space.cached[slot]  # type: ignore[no-any-return]


@routine
def gather_data(likelihood: Likelihood, chosen: Ints, space: RowSpace) -> None:
    """Of a few rows, for `sum_few_rows`."""
    data = likelihood.rows.data
    for field in range(len(data)):
        values = data[field]
        gathered = space.few.data[field * len(chosen) :]
        for i in range(len(chosen)):
            gathered[i] = values[chosen[i]]


@kernel
def sum_few_rows(likelihood: Likelihood, m: int, parameters: Floats, space: RowSpace) -> float:
    """At `space.few.eta`. It fills `space.few.outputs`."""
    few = space.few
    return call(likelihood.address, m, 1, few.data, parameters, few.eta, few.outputs)
