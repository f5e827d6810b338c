"""Moves of the slab's variance: random walks on log g, and draws of the local scales."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability, bactrian_step
from pymc_asi.engine.collapsed.posterior.coefficients import draw_slopes
from pymc_asi.engine.collapsed.posterior.state import (
    Scratch,
    State,
    build,
    copy_state,
    members_of,
    rebuild,
)
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.correction.points import (
    PROPOSED,
    Points,
    accept,
    log_g_shift,
    measure,
)
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.jit.variates import chi_square
from pymc_asi.engine.linalg.source import copy, dot
from pymc_asi.engine.settings import STEPS_GIVEN_SLOPES, WALK_ACCEPT


@kernel
def move_g(
    state: State, target: Target, power: float, scale: float, trial: State, rng: Generator
) -> float:
    """With the slopes integrated out. Returns the probability of acceptance."""
    log_g = math.log(state.head.g)
    proposed = log_g + scale * bactrian_step(rng)
    density = log_g_density(target, proposed)
    if density == -math.inf or not rebuild(state, target, math.exp(proposed), trial):
        return 0.0
    log_ratio = density - log_g_density(target, log_g)
    log_ratio += power * (trial.head.log_evidence - state.head.log_evidence)
    probability = acceptance_probability(log_ratio)
    if rng.random() < probability:
        copy_state(trial, state)
    return probability


@kernel
def adapt_g_scale(tuning: Record, acceptance: float) -> None:
    tuning.g_updates += 1
    tuning.g_scale *= math.exp(step_size(tuning.g_updates) * (acceptance - WALK_ACCEPT))


@routine
def move_scales(
    state: State, target: Target, power: float, scratch: Scratch, rng: Generator
) -> None:
    """Under Student's slab: draw the slopes, and then g and the local scales given those.

    That is reversible under the posterior, so a hotter replica corrects only for its temperature.
    """
    trial, slopes = scratch.trial, scratch.vectors[0]
    sigma = draw_slopes(state, target.parameters, trial.columns, slopes, rng)[0]
    for i in range(state.head.n_columns):
        slopes[i] /= sigma
    g = _draw_scales(state, target, slopes, 0.0, trial.local_scales, rng)
    if build(trial, target, members_of(state), trial.local_scales, g):
        log_ratio = (power - 1.0) * (trial.head.log_evidence - state.head.log_evidence)
        if rng.random() < acceptance_probability(log_ratio):
            copy_state(trial, state)


@routine
def move_scales_given_slopes(
    state: State, target: Target, points: Points, replica: int, rng: Generator
) -> None:
    """For slopes that the data pin down. It needs no look at the rows."""
    slopes = points.values[replica, points.likelihood.form.n_flat :]
    g = _draw_scales(state, target, slopes, log_g_shift(points, replica), state.local_scales, rng)
    if target.parameters.nu > 0.0 or g != state.head.g:
        rebuild(state, target, g, state)


@routine
def _draw_scales(
    state: State, target: Target, slopes: Floats, shift: float, local_scales: Floats, rng: Generator
) -> float:
    """Returns g, which moves with the local scales integrated out. Those are then drawn given it.

    `shift` is that of `log_g_shift`.
    """
    members, starts, nu = members_of(state), target.design.starts, target.parameters.nu
    squares = local_scales  # Each member's sum of squared slopes, until its scale is drawn.
    first = 0
    for i in range(len(members)):
        stop = first + starts[members[i] + 1] - starts[members[i]]
        squares[i] = dot(slopes[first:stop], slopes[first:stop])
        first = stop

    g = state.head.g
    if target.parameters.random_g:
        # Under Student's slab a member says less about g, however many columns it has.
        information = len(members) / 2.0 if nu > 0.0 else float(state.head.n_columns)
        level = _log_density_of_g(target, members, squares, g, shift)
        for _ in range(STEPS_GIVEN_SLOPES):
            proposed = g * math.exp(bactrian_step(rng) * 3.0 / math.sqrt(information + 1.0))
            value = _log_density_of_g(target, members, squares, proposed, shift)
            if math.log(1.0 - rng.random()) < value - level:
                g, level = proposed, value

    for i in range(len(members)):
        width = starts[members[i] + 1] - starts[members[i]]
        local_scales[i] = (nu + squares[i] / g) / chi_square(nu + width, rng) if nu > 0.0 else 1.0
    return g  # type: ignore[no-any-return]


@routine
def _log_density_of_g(
    target: Target, members: Ints, squares: Floats, g: float, shift: float
) -> float:
    """Of log g given the slopes, up to a constant."""
    starts, nu, log_g = target.design.starts, target.parameters.nu, math.log(g)
    total = log_g_density(target, log_g - shift)
    for i in range(len(members)):
        width = starts[members[i] + 1] - starts[members[i]]
        misfit = (nu + width) * math.log1p(squares[i] / (nu * g)) if nu > 0.0 else squares[i] / g
        total -= 0.5 * (width * log_g + misfit)
    return total


@routine
def move_g_with_slopes(
    state: State,
    target: Target,
    points: Points,
    replica: int,
    scale: float,
    whole: bool,
    rng: Generator,
) -> float:
    """For slopes whose size the prior sets: both scale together.

    With `whole` so do the flat coefficients, which keeps the boundary between separated classes.
    """
    flat, k, log_g = points.likelihood.form.n_flat, state.head.n_columns, math.log(state.head.g)
    step, own = scale * bactrian_step(rng), log_g - log_g_shift(points, replica)
    log_ratio = log_g_density(target, own + step) - log_g_density(target, own)
    if log_ratio == -math.inf:
        return 0.0
    proposed, factor = points.vectors[PROPOSED], math.exp(0.5 * step)
    copy(points.values[replica], proposed, flat + k)
    for i in range(flat, flat + k):
        proposed[i] *= factor
    for i in range(flat if whole else 0):
        proposed[i] += (factor - 1.0) * (proposed[i] + points.likelihood.flat_mean[i])
        log_ratio += 0.5 * step
    value = measure(state, points, replica, proposed)
    log_ratio += value - points.heads[replica].log_likelihood
    accepted, probability = accept(points, replica, k, value, log_ratio, rng)
    if accepted:
        rebuild(state, target, math.exp(log_g + step), state)
    return probability
