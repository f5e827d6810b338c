"""A change of model that takes g along, where the two models call for different g."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.slab import standard_squares
from pymc_asi.engine.collapsed.posterior.state import (
    Scratch,
    State,
    evaluate_change,
    local_scale_of,
    rebuild,
)
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.source import copy
from pymc_asi.engine.linalg.triangular import solve_transposed
from pymc_asi.engine.settings import RESCALING_NOISE


@routine
def rescale(
    state: State, target: Target, scratch: Scratch, n_drops: int, n_adds: int, rng: Generator
) -> float:
    """Perhaps give `scratch.trial` a g that stands to its slopes as the present one does.

    Returns what that adds to the log ratio, beside the evidence.
    """
    trial, parameters, vector = scratch.trial, target.parameters, scratch.vectors[0]
    sd, new_sd = _spread(state), _spread(trial)
    mean, new_mean = _centre(state, parameters, vector), _centre(trial, parameters, vector)
    if abs(new_mean - mean) <= min(sd, new_sd):
        return 0.0
    log_g, step = math.log(state.head.g), standard_normal(rng)
    proposed = new_mean + new_sd * ((log_g - mean) / sd + RESCALING_NOISE * step)
    log_ratio = log_g_density(target, proposed) - log_g_density(target, log_g)
    if log_ratio == -math.inf or not rebuild(trial, target, math.exp(proposed), trial):
        return -math.inf
    dropped_scales = scratch.vectors[3]
    for i in range(n_drops):
        dropped_scales[i] = local_scale_of(state, scratch.drops[i])
    back = Scratch(
        scratch.spare, trial, scratch.adds, scratch.drops, dropped_scales, scratch.vectors
    )
    if evaluate_change(trial, target, back, n_adds, n_drops) == -math.inf:
        return -math.inf
    mean, new_mean = _centre(back.trial, parameters, vector), _centre(trial, parameters, vector)
    if abs(new_mean - mean) <= min(sd, new_sd):
        return -math.inf
    step_back = ((log_g - mean) / sd - (proposed - new_mean) / new_sd) / RESCALING_NOISE
    return log_ratio + _log_density(step_back, sd) - _log_density(step, new_sd)


@routine
def _centre(state: State, parameters: Record, slopes: Floats) -> float:
    """Of log g given the model, roughly."""
    head, k = state.head, state.head.n_columns
    copy(state.fitted, slopes, k)
    solve_transposed(state.factor, slopes[:k])
    squares = 0.0
    for i in range(k):
        squares += head.g * state.precisions[i] * slopes[i] * slopes[i]
    squares = standard_squares(parameters, squares, head.explained)
    return math.log((squares + head.g) / (k + 1.0))


@kernel
def _spread(state: State) -> float:
    return math.sqrt(2.0 / (state.head.n_columns + 1.0))


@kernel
def _log_density(step: float, sd: float) -> float:
    return -0.5 * step * step - math.log(sd)
