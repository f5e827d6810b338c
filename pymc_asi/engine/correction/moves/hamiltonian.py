"""New coefficients for the same model, by split Hamiltonian Monte Carlo (Shahbaba et al., 2014).

The surrogate's part is followed exactly. With no leapfrog steps this is the preconditioned
Crank-Nicolson move, which needs no gradient and so gets out of a wall that is too steep for them.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.state import columns_of
from pymc_asi.engine.correction.joint import (
    Joint,
    Proposal,
    accept,
    evaluate,
    log_slab,
    slopes_of,
    standardise,
    unstandardise,
)
from pymc_asi.engine.correction.likelihood.rows import gradient
from pymc_asi.engine.jit import routine
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.triangular import solve_lower
from pymc_asi.engine.linalg.vectors import dot


@routine
def move_coefficients(joint: Joint, angle: float, leapfrog_steps: int, rng: Generator) -> float:
    """Returns the probability of acceptance. A leapfrog step needs the rows at the point."""
    state = joint.replica.state
    n_flat = joint.likelihood.n_flat
    values = joint.point.values
    proposed = joint.space.proposed
    standard = joint.space.standard[: n_flat + state.head.n_columns]
    momentum = joint.space.momentum[: len(standard)]
    standardise(state, n_flat, values, standard)
    for i in range(len(momentum)):
        momentum[i] = standard_normal(rng)
    value = joint.point.head.log_likelihood
    before = value + log_slab(state, slopes_of(joint, values)) - 0.5 * dot(momentum, momentum)

    cosine = math.cos(angle)
    sine = math.sin(angle)
    half_step = math.tan(0.5 * angle)  # With this, a remainder that is linear is followed exactly.
    if leapfrog_steps:
        _update_momentum(joint, values, half_step)
    for step in range(max(leapfrog_steps, 1)):
        for i in range(len(standard)):
            u = standard[i]
            standard[i] = cosine * u + sine * momentum[i]
            momentum[i] = cosine * momentum[i] - sine * u
        unstandardise(state, n_flat, standard, proposed)
        value = evaluate(joint, state, proposed)
        if value == -math.inf:
            return 0.0
        if leapfrog_steps:
            is_last = step == leapfrog_steps - 1
            _update_momentum(joint, proposed, half_step if is_last else 2.0 * half_step)

    after = value + log_slab(state, slopes_of(joint, proposed)) - 0.5 * dot(momentum, momentum)
    return accept(joint, state, Proposal(value, after - before), rng).probability


@routine
def _update_momentum(joint: Joint, values: Floats, length: float) -> None:
    """By the gradient of the remainder in the standard coordinates."""
    state = joint.replica.state
    n_flat = joint.likelihood.n_flat
    k = state.head.n_columns
    force = joint.space.force
    gradient(joint.likelihood, columns_of(state), joint.rows, force)
    for i in range(k):
        force[n_flat + i] -= state.precisions[i] * values[n_flat + i]
    solve_lower(state.factor, force[n_flat : n_flat + k])
    standard = joint.space.standard
    momentum = joint.space.momentum
    for i in range(n_flat + k):
        momentum[i] += length * (force[i] + standard[i])
