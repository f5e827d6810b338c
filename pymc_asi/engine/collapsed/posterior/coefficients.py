"""Exact draws of a model's slopes and noise level."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.slab import (
    RESIDUAL_FLOOR,
    g_of_model,
    residual_freedom,
    shrinkage,
)
from pymc_asi.engine.collapsed.posterior.state import State, build, state_at
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.jit import Record, entry, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.jit.variates import chi_square
from pymc_asi.engine.linalg.triangular import solve_transposed


@routine
def draw_slopes(
    state: State, parameters: Record, columns: Ints, slopes: Floats, rng: Generator
) -> tuple[float, float]:
    """Fill the start of `columns` and `slopes`. Returns σ, and the model's own g."""
    variance, k, explained = parameters.noise_variance, state.head.n_columns, state.head.explained
    g = g_of_model(parameters, state.head.g, k, explained, state.work)
    shrink, spare, total = shrinkage(parameters, g), 0.0, parameters.total_squares
    if variance == 0.0:
        residual = max(total - shrink * explained, RESIDUAL_FLOOR * total)
        variance = residual / chi_square(residual_freedom(parameters, k), rng)
    for i in range(k):
        noise = spare
        if i % 2 == 0:  # Box and Muller's pair of normals.
            radius = math.sqrt(-2.0 * shrink * variance * math.log(1.0 - rng.random()))
            angle = 2.0 * math.pi * rng.random()
            noise, spare = radius * math.cos(angle), radius * math.sin(angle)
        columns[i], slopes[i] = state.columns[i], shrink * state.fitted[i] + noise
    solve_transposed(state.factor, slopes[:k])
    return math.sqrt(variance), g


@entry
def draw_for_models(
    states: State,
    target: Target,
    members: Ints,
    local_scales: Floats,
    g: Floats,
    columns: Ints,
    slopes: Floats,
    sigma: Floats,
    rng: Generator,
) -> None:
    """Fill a row of `columns`, `slopes` and `sigma` for each of `members`: NaN if impossible."""
    state, width = state_at(states, 0), members.shape[1]
    for i in range(len(members)):
        size = position(members[i], width, -1)
        model = members[i, : size if size >= 0 else width]
        if build(state, lend(target), model, local_scales[i], g[i]):
            sigma[i] = draw_slopes(state, target.parameters, columns[i], slopes[i], rng)[0]
        else:
            sigma[i] = math.nan
