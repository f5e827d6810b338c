"""One flip, judged by the true posterior alone. It goes where the surrogate would never propose.

Half the time the slopes are carried over. Otherwise they stay, and new ones come from a wide
range of scales: the surrogate can be far out for a column that few rows speak about.
"""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.metropolis import log_prior_flip
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import Scratch, State, copy_state, evaluate_change
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering
from pymc_asi.engine.correction.points import (
    PROPOSED,
    Points,
    accept,
    carry,
    measure,
)
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.source import copy
from pymc_asi.engine.settings import DIRECT_REACH


@routine
def flip_directly(
    state: State,
    target: Target,
    tempering: Tempering,
    predictor: int,
    points: Points,
    replica: int,
    scratch: Scratch,
    rng: Generator,
) -> None:
    leaving = int(position(state.members, state.head.n_members, predictor) >= 0)
    local_scale = own_or_drawn_scale(state, target, predictor, rng)
    log_ratio = log_prior_flip(state, target, tempering, predictor, leaving, local_scale, scratch)
    if log_ratio == -math.inf or is_too_wide(target.design.starts, predictor):
        return
    gain, trial = evaluate_change(state, target, scratch, leaving, 1 - leaving), scratch.trial
    if gain == -math.inf:
        return
    if rng.random() < 0.5:
        value, rest = carry(state, trial, points.spare, target, points, replica, rng)
        log_ratio += gain + rest
    else:
        g = state.head.g * local_scale
        log_ratio += _propose_blindly(state, target, predictor, leaving, g, points, replica, rng)
        value = measure(trial, points, replica, points.vectors[PROPOSED])
        log_ratio += value - points.heads[replica].log_likelihood
    if accept(points, replica, trial.head.n_columns, value, log_ratio, rng)[0]:
        copy_state(trial, state)


@routine
def own_or_drawn_scale(state: State, target: Target, predictor: int, rng: Generator) -> float:
    at = position(state.members, state.head.n_members, predictor)
    return state.local_scales[at] if at >= 0 else draw_local_scale(target.parameters, rng)  # type: ignore[no-any-return]


@kernel
def _propose_blindly(
    state: State,
    target: Target,
    predictor: int,
    leaving: int,
    g: float,
    points: Points,
    replica: int,
    rng: Generator,
) -> float:
    """Fill in the proposed point. Returns the log of the slab's density over the proposal's.

    `g` is the variance of this predictor's slab.
    """
    flat, k = points.likelihood.form.n_flat, state.head.n_columns
    point, proposed, starts = points.values[replica], points.vectors[PROPOSED], target.design.starts
    first, width = starts[predictor], starts[predictor + 1] - starts[predictor]
    at = flat + (position(state.columns, k, first) if leaving else k)
    copy(point, proposed, at)
    if leaving:
        copy(point[at + width :], proposed[at:], flat + k - at - width)
    total = 0.0
    for i in range(width):
        norm = target.design.squared_norms[first + i]
        if not leaving:
            proposed[at + i] = blind_slope(norm, g, rng)
        total += log_slab_over_blind(point[at + i] if leaving else proposed[at + i], norm, g)
    return -total if leaving and total > -math.inf else total


@routine
def blind_slope(squared_norm: float, g: float, rng: Generator) -> float:
    """Even up to the surrogate's standard error, and even in the logarithm beyond it."""
    unit, reach = _blind_range(squared_norm, g)
    return unit * math.sinh(reach * (2.0 * rng.random() - 1.0))


@routine
def log_slab_over_blind(slope: float, squared_norm: float, g: float) -> float:
    """Of the two densities, or -inf beyond the reach of `blind_slope`."""
    unit, reach = _blind_range(squared_norm, g)
    if abs(slope) > unit * math.sinh(reach):
        return -math.inf
    volume = 2.0 * reach * math.sqrt((slope * slope + unit * unit) / (2.0 * math.pi * g))
    return math.log(volume) - 0.5 * slope * slope / g


@kernel
def _blind_range(squared_norm: float, g: float) -> tuple[float, float]:
    unit = 1.0 / math.sqrt(squared_norm + 1.0 / g)
    return unit, math.log(2.0 * DIRECT_REACH * math.sqrt(g) / unit)
