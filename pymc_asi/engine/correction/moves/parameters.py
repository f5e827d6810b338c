"""A random walk on the logs of a family's further parameters, along one axis of their spread.

Those that are correlated with the coefficients, such as cutpoints, take them along by the shift of
the surrogate's mean. And a scale follows the other parameters, to keep the total spread. Both are
shears, which need no Jacobian.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.densities import log_density_at
from pymc_asi.engine.collapsed.posterior.state import columns_of
from pymc_asi.engine.collapsed.posterior.target import log_g_density
from pymc_asi.engine.correction.joint import (
    Decision,
    Joint,
    Proposal,
    accept,
    evaluate,
    log_slab,
    log_unit_of_g,
    refactor,
    slopes_of,
)
from pymc_asi.engine.correction.likelihood.effects import groups_of
from pymc_asi.engine.correction.likelihood.parts import (
    FurtherParameters,
    is_random,
    n_groupings,
    n_terms,
)
from pymc_asi.engine.correction.likelihood.rows import (
    gradient,
    log_normaliser,
    row_slopes,
    sum_rows,
)
from pymc_asi.engine.correction.moves.bands import follow_parameters, go_to, standardise_effects
from pymc_asi.engine.correction.settings import HELD_SLAB_SHARE
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import bactrian_step
from pymc_asi.engine.linalg.triangular import solve_lower, solve_transposed
from pymc_asi.engine.linalg.vectors import add_multiple, copy, dot, fill


@routine
def move_parameters(joint: Joint, axis: int, scale: float, rng: Generator) -> float:
    """Returns the probability of acceptance. Unless they have `pulls`, it needs η at the point."""
    state = joint.replica.state
    target = joint.replica.target
    further = joint.likelihood.further
    parameters = joint.point.parameters
    step = scale * bactrian_step(rng)
    old_unit = log_unit_of_g(joint)
    log_ratio = -log_parameter_prior(further, parameters)
    n_parameters = len(further.table_starts) - 1
    copy(parameters, joint.space.saved_parameters, n_parameters)
    moves_effects = further.scaled and axis == 0 and n_terms(joint.likelihood) > 0
    term = _largest_term(joint)
    log_determinant = standardise_effects(joint, term) if moves_effects else 0.0
    for which in range(further.n_own):
        parameters[which] *= math.exp(step * further.axes[axis, which])
    if further.scaled and axis > 0:
        _keep_normaliser(joint)
    if moves_effects:
        _keep_sizes_of_effects(joint)
    log_ratio += log_parameter_prior(further, parameters)

    # The slab's variance is g σ². It grows with σ, unless g makes up for that.
    log_growth = log_unit_of_g(joint) - old_unit
    if log_growth != 0.0 and target.parameters.random_g and rng.random() < HELD_SLAB_SHARE:
        log_g = math.log(state.head.g) - old_unit
        log_ratio += log_g_density(target, log_g - log_growth) - log_g_density(target, log_g)
        log_growth = 0.0

    decision = Decision(False, 0.0)
    if log_ratio > -math.inf:
        value = _propose_values(joint, axis, step)
        if moves_effects:
            value, log_jacobian = follow_parameters(joint, term, log_determinant)
            log_ratio += log_jacobian
        decision = _decide(joint, Proposal(value, log_ratio), log_growth, rng)
    if not decision.accepted:
        copy(joint.space.saved_parameters, parameters, n_parameters)
        if moves_effects:
            go_to(joint, term, joint.rows.effects.saved)
    elif log_growth != 0.0:
        refactor(joint, state.head.g * math.exp(log_growth))
    return decision.probability


@routine
def move_shape(joint: Joint, scale: float, rng: Generator) -> float:
    """Keep shape × (η - pivot) as it is. Returns the probability of acceptance.

    With few events, that product is all that the data tell, and no shear follows the curve.
    """
    state = joint.replica.state
    linear = joint.likelihood.linear
    further = joint.likelihood.further
    parameters = joint.point.parameters
    n_flat = joint.likelihood.n_flat
    step = scale * bactrian_step(rng)
    shape = parameters[0]
    log_ratio = -log_parameter_prior(further, parameters)
    parameters[0] = shape * math.exp(step)
    log_ratio += log_parameter_prior(further, parameters)

    proposed = joint.space.proposed[: n_flat + state.head.n_columns]
    log_ratio -= step * len(proposed)  # The Jacobian.
    for i in range(len(proposed)):
        pivot = 0.0
        if i < n_flat:
            pivot = dot(linear.loadings[i], further.pivot) - dot(linear.loadings[i], linear.base)
        proposed[i] = pivot + (joint.point.values[i] - pivot) * math.exp(-step)
    decision = _decide(joint, Proposal(evaluate(joint, state, proposed), log_ratio), 0.0, rng)
    if not decision.accepted:
        parameters[0] = shape
    return decision.probability


@kernel
def _largest_term(joint: Joint) -> int:
    """Its effects follow σ. With about one for each row, they would else hold it in place."""
    terms = joint.likelihood.effects.terms
    largest = 0
    most = 0
    for term in range(n_terms(joint.likelihood)):
        first, stop = groups_of(terms, term)
        if stop - first > most:
            largest = term
            most = stop - first
    return largest


@kernel
def _keep_sizes_of_effects(joint: Joint) -> None:
    """The sds are in units of σ, so those that are free make up for its change."""
    further = joint.likelihood.further
    parameters = joint.point.parameters
    for which in range(further.n_own, further.n_own + n_groupings(joint.likelihood)):
        if is_random(further, which):
            parameters[which] *= joint.space.saved_parameters[0] / parameters[0]


@kernel
def _propose_values(joint: Joint, axis: int, step: float) -> float:
    """Returns their log likelihood, under the point's new parameters."""
    state = joint.replica.state
    proposed = joint.space.proposed
    if len(joint.likelihood.further.pulls):
        _shear(joint, axis, step, proposed)
        return evaluate(joint, state, proposed)
    copy(joint.point.values, proposed, joint.likelihood.n_flat + state.head.n_columns)
    return sum_rows(joint.likelihood, joint.point.parameters, joint.rows)


@kernel
def _decide(joint: Joint, proposal: Proposal, log_growth: float, rng: Generator) -> Decision:
    """The proposal's ratio so far has the priors of the parameters and of g."""
    state = joint.replica.state
    head = joint.point.head
    normaliser = log_normaliser(joint.likelihood, joint.point.parameters)
    log_ratio = proposal.log_ratio + (proposal.log_likelihood - head.log_likelihood)
    log_ratio += normaliser - head.log_normaliser
    log_ratio += log_slab(state, slopes_of(joint, joint.space.proposed)) * math.exp(-log_growth)
    log_ratio -= log_slab(state, slopes_of(joint, joint.point.values))
    log_ratio -= 0.5 * state.head.n_columns * log_growth
    if log_ratio == math.inf:  # An overflow.
        log_ratio = -math.inf
    decision = accept(joint, state, Proposal(proposal.log_likelihood, log_ratio), rng)
    if decision.accepted:
        head.log_normaliser = normaliser
    return decision


@routine
def log_parameter_prior(further: FurtherParameters, parameters: Floats) -> float:
    """Of the logs of those that are random."""
    total = 0.0
    for which in range(len(further.table_starts) - 1):
        if is_random(further, which):
            first = further.table_starts[which]
            stop = further.table_starts[which + 1]
            nodes = further.tables[0, first:stop]
            densities = further.tables[1, first:stop]
            total += log_density_at(nodes, densities, math.log(parameters[which]))
    return total


@kernel
def _keep_normaliser(joint: Joint) -> None:
    """By changing the scale, whose log is in the normaliser once for each row."""
    counts = joint.likelihood.further.normaliser_data[1]
    n = 0.0
    for i in range(len(counts)):
        n += counts[i]
    parameters = joint.point.parameters
    change = log_normaliser(joint.likelihood, parameters) - joint.point.head.log_normaliser
    parameters[0] *= math.exp(change / n)


@kernel
def _shear(joint: Joint, axis: int, step: float, out: Floats) -> None:
    """The point's values, moved as the surrogate's mean would be by this step."""
    state = joint.replica.state
    likelihood = joint.likelihood
    by_row = row_slopes(likelihood, joint.rows)
    fill(by_row, 0.0)
    add_multiple(by_row, step, likelihood.further.pulls[axis])
    fill(joint.rows.effects.pulls, 0.0)
    gradient(likelihood, columns_of(state), joint.rows, out)
    values = out[: likelihood.n_flat + state.head.n_columns]
    solve_lower(state.factor, values[likelihood.n_flat :])
    solve_transposed(state.factor, values[likelihood.n_flat :])
    add_multiple(values, 1.0, joint.point.values)
