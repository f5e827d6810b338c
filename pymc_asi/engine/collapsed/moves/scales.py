"""Moves of the slab's variance: random walks on log g, and draws of the local scales."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability
from pymc_asi.engine.collapsed.posterior.coefficients import draw_slopes
from pymc_asi.engine.collapsed.posterior.factor import build, rebuild
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import copy_state, members_of
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.jit.elementary import vector_log
from pymc_asi.engine.jit.variates import bactrian_step, chi_square, log_uniform
from pymc_asi.engine.linalg.design import width_of
from pymc_asi.engine.linalg.vectors import dot
from pymc_asi.engine.settings import LOCAL_SCALES_SHARE, STEPS_GIVEN_SLOPES, WALK_ACCEPT


@kernel
def has_scales(target: Target) -> bool:
    """Whether g or the local scales are random."""
    return bool(target.parameters.random_g or target.parameters.nu > 0.0)


@routine
def move_scales(replica: Replica, tuning: Record, rng: Generator) -> None:
    parameters = replica.target.parameters
    is_student = parameters.nu > 0.0
    if is_student and (not parameters.random_g or rng.random() < LOCAL_SCALES_SHARE):
        move_scales_through_slopes(replica, rng)
        return
    acceptance = move_g(replica, tuning.g_scale, rng)
    if tuning.adapting:
        tuning.g_updates += 1
        tuning.g_scale *= math.exp(step_size(tuning.g_updates) * (acceptance - WALK_ACCEPT))


@kernel
def move_g(replica: Replica, scale: float, rng: Generator) -> float:
    """With the slopes integrated out. Returns the probability of acceptance."""
    state = replica.state
    target = replica.target
    trial = replica.workspace.trial
    log_g = math.log(state.head.g)
    proposed = log_g + scale * bactrian_step(rng)
    density = log_g_density(target, proposed)
    if density == -math.inf or not rebuild(state, target, math.exp(proposed), trial):
        return 0.0
    log_ratio = density - log_g_density(target, log_g)
    log_ratio += replica.power * (trial.head.log_evidence - state.head.log_evidence)
    probability = acceptance_probability(log_ratio)
    if rng.random() < probability:
        copy_state(trial, state)
    return probability


@kernel
def move_scales_through_slopes(replica: Replica, rng: Generator) -> None:
    """Under Student's slab: draw the slopes, and then g and the local scales given those.

    That is reversible under the posterior, so a hotter replica corrects only for its temperature.
    """
    state = replica.state
    trial = replica.workspace.trial
    slopes = replica.workspace.slopes
    sigma, _ = draw_slopes(state, replica.target.parameters, slopes, rng)
    for i in range(state.head.n_columns):
        slopes[i] /= sigma
    g = draw_scales(replica, slopes, 0.0, trial.local_scales, rng)
    if build(trial, replica.target, members_of(state), trial.local_scales, g):
        log_ratio = (replica.power - 1.0) * (trial.head.log_evidence - state.head.log_evidence)
        if rng.random() < acceptance_probability(log_ratio):
            copy_state(trial, state)


@routine
def draw_scales(
    replica: Replica, slopes: Floats, log_unit: float, local_scales: Floats, rng: Generator
) -> float:
    """Returns g, which moves with the local scales integrated out. Those are then drawn given it.

    The prior of g is for g / exp(`log_unit`).
    """
    target = replica.target
    members = members_of(replica.state)
    nu = target.parameters.nu
    squares = replica.workspace.slope_squares[: len(members)]
    widths = replica.workspace.widths
    first = 0
    for i in range(len(members)):
        own = slopes[first : first + width_of(target.design, members[i])]
        squares[i] = dot(own, own)
        widths[i] = len(own)
        first += len(own)

    g: float = replica.state.head.g
    if target.parameters.random_g:
        # Under Student's slab a member says less about g, however many columns it has.
        information = len(members) / 2.0 if nu > 0.0 else float(replica.state.head.n_columns)
        density = _log_density_of_g(replica, squares, g, log_unit)
        for _ in range(STEPS_GIVEN_SLOPES):
            proposed = g * math.exp(bactrian_step(rng) * 3.0 / math.sqrt(information + 1.0))
            new_density = _log_density_of_g(replica, squares, proposed, log_unit)
            if log_uniform(rng) < new_density - density:
                g = proposed
                density = new_density

    if nu > 0.0:
        for i in range(len(members)):
            local_scales[i] = (nu + squares[i] / g) / chi_square(nu + widths[i], rng)
    return g


@routine
def _log_density_of_g(replica: Replica, squares: Floats, g: float, log_unit: float) -> float:
    """Of log g given each member's sum of squared slopes, up to a constant."""
    nu = replica.target.parameters.nu
    widths = replica.workspace.widths
    misfit = 0.0
    if nu > 0.0:
        for i in range(len(squares)):
            misfit += (nu + widths[i]) * vector_log(1.0 + squares[i] / (nu * g))
    else:
        for i in range(len(squares)):
            misfit += squares[i] / g
    log_g = math.log(g)
    log_prior = log_g_density(replica.target, log_g - log_unit)
    return log_prior - 0.5 * (replica.state.head.n_columns * log_g + misfit)  # type: ignore[no-any-return]
