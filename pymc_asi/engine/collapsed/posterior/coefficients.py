"""Exact draws of a model's slopes and noise level."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.factor import build
from pymc_asi.engine.collapsed.posterior.slab import (
    RESIDUAL_FLOOR,
    g_of_model,
    residual_freedom,
    shrinkage,
)
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.jit import Record, entry, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.jit.variates import chi_square, standard_normal
from pymc_asi.engine.linalg.triangular import solve_transposed
from pymc_asi.engine.linalg.vectors import copy, index_of


@routine
def draw_slopes(
    state: State, parameters: Record, slopes: Floats, rng: Generator
) -> tuple[float, float]:
    """Fill the start of `slopes`. Returns σ, and the model's own g."""
    k = state.head.n_columns
    explained = state.head.explained
    g = g_of_model(parameters, state.head.g, k, explained, state.evidence_space)
    shrink = shrinkage(parameters, g)
    variance = parameters.noise_variance
    if variance == 0.0:
        total = parameters.total_squares
        residual = max(total - shrink * explained, RESIDUAL_FLOOR * total)
        variance = residual / chi_square(residual_freedom(parameters, k), rng)

    sd = math.sqrt(shrink * variance)
    for i in range(k):
        slopes[i] = shrink * state.fitted[i] + sd * standard_normal(rng)
    solve_transposed(state.factor, slopes[:k])
    return math.sqrt(variance), g


@entry
def draw_for_models(
    space: State,
    target: Target,
    models: tuple[Ints, Floats, Floats],
    out: tuple[Ints, Floats, Floats],
    rng: Generator,
) -> None:
    """From members, local scales and g, to columns, slopes and σ. Each has a row for each model.

    The members are padded with -1. σ is NaN for a model that is impossible.
    """
    members, local_scales, g = models
    columns, slopes, sigma = out
    state = lend(space)
    for i in range(len(members)):
        size = index_of(members[i], -1)
        if size < 0:
            size = members.shape[1]
        if build(state, lend(target), members[i, :size], local_scales[i], g[i]):
            copy(state.columns, columns[i], state.head.n_columns)
            sigma[i], _ = draw_slopes(state, target.parameters, slopes[i], rng)
        else:
            sigma[i] = math.nan
