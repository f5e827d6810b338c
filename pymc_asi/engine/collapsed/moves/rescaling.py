"""A change of model that takes g along, where the two models call for different g."""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.trial import apply_change
from pymc_asi.engine.collapsed.posterior.factor import rebuild
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.slab import standard_squares
from pymc_asi.engine.collapsed.posterior.state import State, copy_state, local_scale_of
from pymc_asi.engine.collapsed.posterior.target import log_g_density
from pymc_asi.engine.collapsed.proposals.change import Change
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.triangular import solve_transposed
from pymc_asi.engine.linalg.vectors import copy
from pymc_asi.engine.settings import RESCALING_NOISE


@routine
def rescale(replica: Replica, change: Change, rng: Generator) -> float:
    """Perhaps give the trial a g that stands to its slopes as the present g does to its own.

    Returns what that adds to the log acceptance ratio, beside the evidence.
    """
    state = replica.state
    target = replica.target
    workspace = replica.workspace
    trial = workspace.trial
    sd = _sd_of_log_g(state)
    new_sd = _sd_of_log_g(trial)
    mean = _mean_of_log_g(replica, state)
    new_mean = _mean_of_log_g(replica, trial)
    if abs(new_mean - mean) <= min(sd, new_sd):
        return 0.0

    log_g = math.log(state.head.g)
    step = standard_normal(rng)
    proposed = new_mean + new_sd * ((log_g - mean) / sd + RESCALING_NOISE * step)
    log_ratio = log_g_density(target, proposed) - log_g_density(target, log_g)
    if log_ratio == -math.inf or not rebuild(trial, target, math.exp(proposed), trial):
        return -math.inf

    # The way back works out both means at the new g, and must also choose to rescale.
    for i in range(len(change.drops)):
        workspace.dropped_scales[i] = local_scale_of(state, change.drops[i])
    back = workspace.spare
    copy_state(trial, back)
    reverse = Change(change.adds, change.drops, 0.0)
    if not apply_change(replica, back, reverse, workspace.dropped_scales):
        return -math.inf
    mean = _mean_of_log_g(replica, back)
    new_mean = _mean_of_log_g(replica, trial)
    if abs(new_mean - mean) <= min(sd, new_sd):
        return -math.inf
    step_back = ((log_g - mean) / sd - (proposed - new_mean) / new_sd) / RESCALING_NOISE
    return log_ratio + _log_density(step_back, sd) - _log_density(step, new_sd)


@routine
def _mean_of_log_g(replica: Replica, state: State) -> float:
    """Given the model, roughly."""
    head = state.head
    k = head.n_columns
    slopes = replica.workspace.slopes[:k]
    copy(state.fitted, slopes, k)
    solve_transposed(state.factor, slopes)
    squares = 0.0
    for i in range(k):
        squares += head.g * state.precisions[i] * slopes[i] * slopes[i]
    squares = standard_squares(replica.target.parameters, squares, head.explained)
    return math.log((squares + head.g) / (k + 1.0))


@kernel
def _sd_of_log_g(state: State) -> float:
    return math.sqrt(2.0 / (state.head.n_columns + 1.0))


@kernel
def _log_density(step: float, sd: float) -> float:
    return -0.5 * step * step - math.log(sd)
