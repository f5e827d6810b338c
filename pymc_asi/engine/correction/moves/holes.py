"""Moves of the missing predictors, given the model and its slopes (Bartlett et al., 2015).

A hole is offered a draw from the predictors' own model, given the rest of its row. The row's
likelihood then decides.
"""

import math

from numpy.random import Generator

from pymc_asi.engine.correction.joint import Joint, evaluate_point
from pymc_asi.engine.correction.moves.copula import level_of, move_copula
from pymc_asi.engine.correction.moves.effects import accepts, keeps_sweep
from pymc_asi.engine.correction.settings import COPULA_CHANCE, MOST_HOLE_PASSES
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import random_index, standard_normal


@routine
def move_holes(joint: Joint, rng: Generator) -> None:
    """It takes and leaves the rows at the point."""
    copula = joint.likelihood.holes.copula
    if rng.random() < COPULA_CHANCE:
        move_copula(copula, joint.point, joint.rows.holes, rng)
    for _ in range(min(math.ceil(len(copula.missing) / len(copula.rows)), MOST_HOLE_PASSES)):
        _move_one_in_each_row(joint, rng)


@kernel
def _move_one_in_each_row(joint: Joint, rng: Generator) -> None:
    """Where the rows' terms only approximate the likelihood, that then judges all of them."""
    rows = joint.likelihood.holes.copula.rows
    space = joint.rows.holes
    head = joint.point.head
    share = 1.0 if joint.likelihood.rows.separable else min(1.0, 2.0 * rng.random())
    for i in range(len(rows)):
        space.old_terms[i] = joint.rows.outputs[rows[i]]
        space.chosen[i] = -1
        if rng.random() < share:
            _propose(joint, i, rng)

    evaluate_point(joint)
    expected = head.log_likelihood
    for i in range(len(rows)):
        gain = joint.rows.outputs[rows[i]] - space.old_terms[i]
        if gain == 0.0 or _accepts_row(gain, rng):
            expected += gain
        else:
            _take_back(joint, i)

    value = evaluate_point(joint)
    if keeps_sweep(joint, value - expected, rng):
        head.log_likelihood = value
        return
    for i in range(len(rows)):
        _take_back(joint, i)
    evaluate_point(joint)


@kernel
def _accepts_row(gain: float, rng: Generator) -> bool:
    return (0.0 < gain < math.inf) or accepts(gain, rng)


@kernel
def _propose(joint: Joint, i: int, rng: Generator) -> None:
    """For one of the latent variables that the i-th incomplete row lacks."""
    copula = joint.likelihood.holes.copula
    space = joint.rows.holes
    point = joint.point
    row = copula.rows[i]
    first = copula.row_starts[i]
    chosen = first + random_index(copula.row_starts[i + 1] - first, rng)
    latent = copula.missing[chosen, 0]
    hole = copula.missing[chosen, 1]
    space.chosen[i] = chosen
    space.old_levels[i] = point.levels[hole]
    space.old_latents[i] = point.latents[latent, row]

    precisions = point.precision[latent]
    pull = 0.0
    for other in range(len(precisions)):
        pull += precisions[other] * point.latents[other, row]
    noise = standard_normal(rng) * math.sqrt(precisions[latent])
    point.latents[latent, row] += (noise - pull) / precisions[latent]
    point.levels[hole] = level_of(copula, point.latents, copula.owners[latent], row)


@kernel
def _take_back(joint: Joint, i: int) -> None:
    copula = joint.likelihood.holes.copula
    space = joint.rows.holes
    chosen = space.chosen[i]
    if chosen >= 0:
        joint.point.latents[copula.missing[chosen, 0], copula.rows[i]] = space.old_latents[i]
        joint.point.levels[copula.missing[chosen, 1]] = space.old_levels[i]
