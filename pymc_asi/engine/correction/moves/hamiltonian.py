"""New coefficients for the same model, by split Hamiltonian Monte Carlo (Shahbaba et al., 2014).

The surrogate's part is followed exactly. With no leapfrog steps this is the preconditioned
Crank-Nicolson move, which needs no gradient and so gets out of a wall that is too steep for them.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.correction.likelihood.parts import gradient
from pymc_asi.engine.correction.points import (
    MOMENTUM,
    PROPOSED,
    SPARE,
    STANDARD,
    Points,
    accept,
    log_slab,
    measure,
    standardise,
    unstandardise,
)
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.source import dot
from pymc_asi.engine.linalg.triangular import solve_lower


@routine
def move_coefficients(
    state: State,
    points: Points,
    replica: int,
    angle: float,
    leapfrog_steps: int,
    rng: Generator,
) -> float:
    """Returns the probability of acceptance. A leapfrog step needs the rows at the point."""
    flat, k, point = points.likelihood.form.n_flat, state.head.n_columns, points.values[replica]
    standard, momentum = points.vectors[STANDARD, : flat + k], points.vectors[MOMENTUM, : flat + k]
    proposed, value = points.vectors[PROPOSED], points.heads[replica].log_likelihood
    standardise(state, flat, point, standard)
    for i in range(len(momentum)):
        momentum[i] = standard_normal(rng)
    before = value + log_slab(state, flat, point) - 0.5 * dot(momentum, momentum)

    # With this step, a remainder that is linear is followed exactly.
    cosine, sine, length = math.cos(angle), math.sin(angle), math.tan(0.5 * angle)
    if leapfrog_steps:
        _update_momentum(state, points, point, length)
    for step in range(max(leapfrog_steps, 1)):
        for i in range(len(standard)):
            u, p = standard[i], momentum[i]
            standard[i], momentum[i] = cosine * u + sine * p, cosine * p - sine * u
        unstandardise(state, flat, standard, proposed)
        value = measure(state, points, replica, proposed)
        if value == -math.inf:
            return 0.0
        if leapfrog_steps:
            _update_momentum(
                state,
                points,
                proposed,
                length * (2.0 if step < leapfrog_steps - 1 else 1.0),
            )
    after = value + log_slab(state, flat, proposed) - 0.5 * dot(momentum, momentum)
    return accept(points, replica, k, value, after - before, rng)[1]


@routine
def _update_momentum(state: State, points: Points, point: Floats, length: float) -> None:
    flat, k, force = points.likelihood.form.n_flat, state.head.n_columns, points.vectors[SPARE]
    gradient(points.likelihood, state.columns[:k], points.rows, force)
    for i in range(k):
        force[flat + i] -= state.precisions[i] * point[flat + i]
    solve_lower(state.factor, force[flat : flat + k])
    standard, momentum = points.vectors[STANDARD], points.vectors[MOMENTUM]
    for i in range(flat + k):
        momentum[i] += length * (force[i] + standard[i])


@kernel
def jittered(size: float, rng: Generator) -> float:
    """Now and then far smaller, for a corner of the posterior that is stiffer than the rest."""
    return size * (1.0 - 0.3 * rng.random()) * (1.0 if rng.random() < 0.9 else rng.random() ** 3)
