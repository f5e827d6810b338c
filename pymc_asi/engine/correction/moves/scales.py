"""Moves of g and of the local scales, where the chain holds the slopes."""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.scales import draw_scales
from pymc_asi.engine.collapsed.posterior.target import log_g_density
from pymc_asi.engine.correction.joint import (
    Joint,
    Proposal,
    accept,
    evaluate,
    log_unit_of_g,
    refactor,
    slopes_of,
)
from pymc_asi.engine.jit import routine
from pymc_asi.engine.jit.variates import bactrian_step
from pymc_asi.engine.linalg.vectors import copy


@routine
def move_scales_given_slopes(joint: Joint, rng: Generator) -> None:
    """For slopes that the data pin down. It needs no likelihood."""
    replica = joint.replica
    state = replica.state
    slopes = slopes_of(joint, joint.point.values)
    g = draw_scales(replica, slopes, log_unit_of_g(joint), state.local_scales, rng)
    if replica.target.parameters.nu > 0.0 or g != state.head.g:
        refactor(joint, g)


@routine
def move_g_with_slopes(joint: Joint, scale: float, with_flat: bool, rng: Generator) -> float:
    """For slopes whose size the prior sets: both scale together. Returns the chance of acceptance.

    `with_flat`, so do the flat coefficients, which keeps the boundary between separated classes.
    """
    state = joint.replica.state
    target = joint.replica.target
    log_g = math.log(state.head.g)
    step = scale * bactrian_step(rng)
    unitless = log_g - log_unit_of_g(joint)
    log_ratio = log_g_density(target, unitless + step) - log_g_density(target, unitless)
    if log_ratio == -math.inf:
        return 0.0

    # The slopes' Jacobian cancels the change in their prior density.
    n_flat = joint.likelihood.n_flat
    proposed = joint.space.proposed[: n_flat + state.head.n_columns]
    factor = math.exp(0.5 * step)
    copy(joint.point.values, proposed, len(proposed))
    for i in range(n_flat, len(proposed)):
        proposed[i] *= factor
    if with_flat:
        flat_mean = joint.likelihood.linear.flat_mean
        for i in range(n_flat):
            proposed[i] += (factor - 1.0) * (proposed[i] + flat_mean[i])
        log_ratio += 0.5 * step * n_flat

    value = evaluate(joint, state, proposed)
    log_ratio += value - joint.point.head.log_likelihood
    decision = accept(joint, state, Proposal(value, log_ratio), rng)
    if decision.accepted:
        refactor(joint, math.exp(log_g + step))
    return decision.probability
