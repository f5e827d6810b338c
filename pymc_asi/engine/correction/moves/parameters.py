"""A random walk on the logs of a family's further parameters, along one axis of their spread.

Those that are tied to the coefficients, such as cutpoints, take them along: by the shift of the
surrogate's mean, which is a shear and needs no Jacobian. So is the way in which a scale follows the
others, to keep the total spread.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import bactrian_step
from pymc_asi.engine.collapsed.posterior.densities import log_density_at
from pymc_asi.engine.collapsed.posterior.state import State, rebuild
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.correction.likelihood.effects import PULLS
from pymc_asi.engine.correction.likelihood.parts import (
    Likelihood,
    gradient,
    log_normaliser,
    sum_rows,
)
from pymc_asi.engine.correction.points import (
    PROPOSED,
    Points,
    accept,
    log_g_shift,
    log_slab,
    measure,
)
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.source import copy, subtract
from pymc_asi.engine.linalg.triangular import solve_lower, solve_transposed
from pymc_asi.engine.settings import HELD_SLAB_SHARE


@routine
def move_parameters(
    state: State,
    target: Target,
    points: Points,
    replica: int,
    axis: int,
    scale: float,
    rng: Generator,
) -> float:
    """Returns the probability of acceptance. Unless they are tied, it needs η at the point."""
    head, likelihood, values = points.heads[replica], points.likelihood, points.parameters[replica]
    point, proposed, k = points.values[replica], points.vectors[PROPOSED], state.head.n_columns
    count, flat, step = likelihood.form.n_own, likelihood.form.n_flat, scale * bactrian_step(rng)
    before = log_parameter_prior(likelihood, values) + log_slab(state, flat, point)
    shift = log_g_shift(points, replica)
    copy(values, points.saved, count)
    for which in range(count):
        values[which] *= math.exp(step * likelihood.axes[axis, which])
    if likelihood.form.scaled and axis:
        _keep_normaliser(likelihood, values, head.log_normaliser)
    log_ratio = log_parameter_prior(likelihood, values) - before
    growth = log_g_shift(points, replica) - shift  # Of the slab's variance, unless g makes up.
    if growth and target.parameters.random_g and rng.random() < HELD_SLAB_SHARE:
        log_g = math.log(state.head.g) - shift
        log_ratio += log_g_density(target, log_g - growth) - log_g_density(target, log_g)
        growth = 0.0
    accepted, probability = False, 0.0
    if log_ratio > -math.inf:
        if len(likelihood.pulls):
            _shear(state, points, axis, step, point, proposed)
            value = measure(state, points, replica, proposed)
        else:
            copy(point, proposed, flat + k)
            value = sum_rows(likelihood, values, points.rows)
        rest = log_normaliser(likelihood, values)
        log_ratio += value - head.log_likelihood + (rest - head.log_normaliser)
        log_ratio += log_slab(state, flat, proposed) * math.exp(-growth) - 0.5 * k * growth
        log_ratio = log_ratio if log_ratio < math.inf else -math.inf
        accepted, probability = accept(points, replica, k, value, log_ratio, rng)
        head.log_normaliser = rest if accepted else head.log_normaliser
    if not accepted:
        copy(points.saved, values, count)
    elif growth:
        rebuild(state, target, state.head.g * math.exp(growth), state)
    return probability


@routine
def log_parameter_prior(likelihood: Likelihood, values: Floats) -> float:
    """Of the logs of those that are random."""
    starts, tables, total = likelihood.table_starts, likelihood.tables, 0.0
    for which in range(len(starts) - 1):
        first, stop = starts[which], starts[which + 1]
        if first < stop:
            at = math.log(values[which])
            total += log_density_at(tables[0, first:stop], tables[1, first:stop], at)
    return total


@kernel
def _keep_normaliser(likelihood: Likelihood, values: Floats, before: float) -> None:
    """By the scale, whose log has a share in it for each row."""
    rows = 0.0
    for count in likelihood.distinct[1]:
        rows += count
    values[0] *= math.exp((log_normaliser(likelihood, values) - before) / rows)


@kernel
def _shear(
    state: State, points: Points, axis: int, step: float, point: Floats, out: Floats
) -> None:
    likelihood, rows, k = points.likelihood, points.rows, state.head.n_columns
    flat, pulls = likelihood.form.n_flat, likelihood.pulls[axis]
    for i in range(len(pulls)):
        rows.outputs[likelihood.form.n_rows + i] = step * pulls[i]
    for at in range(rows.effects.shape[1]):
        rows.effects[PULLS, at] = 0.0
    gradient(likelihood, state.columns[:k], rows, out)
    solve_lower(state.factor, out[flat : flat + k])
    solve_transposed(state.factor, out[flat : flat + k])
    subtract(out[: flat + k], -1.0, point)
