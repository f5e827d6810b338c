"""Exact draws of a model's slopes and noise level."""

import math

from numpy.random import Generator

from pymc_asi.engine.jit import Floats, Ints, entry
from pymc_asi.engine.matrix.source import subtract
from pymc_asi.engine.posterior.state import State, build, position, row_start, state_at
from pymc_asi.engine.posterior.target import RESIDUAL_FLOOR, Target, shrinkage


@entry
def draw_slopes(
    states: State,
    target: Target,
    members: Ints,
    g: Floats,
    columns: Ints,
    slopes: Floats,
    sigma: Floats,
    rng: Generator,
) -> None:
    """Fill a row of `columns`, `slopes` and `sigma` for each row of `members`.

    `sigma` is NaN for a model that has probability zero.
    """
    state, parameters = state_at(states, 0), target.parameters
    for draw in range(len(members)):
        size = position(members[draw], -1)
        if not build(
            state, target, members[draw, : size if size >= 0 else members.shape[1]], g[draw]
        ):
            sigma[draw] = math.nan
            continue
        variance = parameters.noise_variance
        if variance == 0.0:
            residual = max(state.head.residual, RESIDUAL_FLOOR * parameters.total_squares)
            variance = 0.5 * residual / rng.standard_gamma(0.5 * parameters.degrees_of_freedom)
        sigma[draw] = math.sqrt(variance)
        shrink, out = shrinkage(parameters, state.head.g), slopes[draw]
        for i in range(state.head.n_columns):
            columns[draw, i] = state.columns[i]
            out[i] = shrink * state.fitted[i] + math.sqrt(shrink * variance) * rng.standard_normal()
        for i in range(state.head.n_columns - 1, -1, -1):
            row = state.factor[row_start(i) :]
            out[i] *= row[i]
            subtract(out[:i], out[i], row)
