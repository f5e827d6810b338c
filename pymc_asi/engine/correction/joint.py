"""A model with its coefficients, under the true likelihood, and how they follow a change of model.

Under the surrogate the slopes are L⁻ᵀ(fitted + u), for a standard normal u. The true posterior
is the surrogate's times exp(remainder). Nothing here depends on the order of a model's columns:
that order comes from the chain's past, and a move that saw it would be biased.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.factor import add_predictor, build_diagonal, rebuild
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import (
    State,
    columns_of,
    copy_state,
    make_state,
    members_of,
)
from pymc_asi.engine.correction.likelihood.holes import add_holes
from pymc_asi.engine.correction.likelihood.parts import (
    OF_MODEL,
    OF_ROWS,
    OF_SUBSAMPLE,
    Likelihood,
    has_holes,
)
from pymc_asi.engine.correction.likelihood.rows import log_normaliser, predict_rows, sum_rows
from pymc_asi.engine.correction.likelihood.space import RowSpace
from pymc_asi.engine.correction.likelihood.subsample import evaluate_given_counts, perhaps_recount
from pymc_asi.engine.correction.points import Point
from pymc_asi.engine.jit import kernel, routine, view
from pymc_asi.engine.jit.closures import Handle, call_closure
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.triangular import row_start, solve_lower, solve_transposed
from pymc_asi.engine.linalg.vectors import copy, dot, index_of


class PointSpace(NamedTuple):
    """Where the moves work. The vectors are as long as a point's values can be."""

    before: State  # The model at the start of a subchain.
    proposed: Floats
    standard: Floats  # The flat columns' noise, and then u.
    carried: Floats  # The same, for another model.
    momentum: Floats
    force: Floats
    saved_parameters: Floats


def make_point_space(n_flat: int, capacity: int, widest: int) -> PointSpace:
    vectors = np.zeros((5, n_flat + capacity))
    return PointSpace(make_state(capacity, widest), *vectors, np.zeros(MOST_PARAMETERS))  # type: ignore[call-arg]


class Joint(NamedTuple):
    """A replica at the coldest temperature, as the correction's moves see it."""

    replica: Replica
    point: Point
    likelihood: Likelihood
    space: PointSpace
    rows: RowSpace


class Proposal(NamedTuple):
    """What goes with the values in `PointSpace.proposed`."""

    log_likelihood: float
    log_ratio: float  # Of acceptance.


class Decision(NamedTuple):
    accepted: bool
    probability: float


@view
def slopes_of(joint: Joint, values: Floats) -> Floats:
    return values[joint.likelihood.n_flat :]


@routine
def evaluate(joint: Joint, state: State, values: Floats) -> float:
    """The log likelihood of these values for that model, or -inf. It leaves the rows there."""
    likelihood = joint.likelihood
    point = joint.point
    columns = columns_of(state)
    if likelihood.kind == OF_ROWS:
        predict_rows(likelihood, columns, values, point.effect_noise, joint.rows)
        if has_holes(likelihood):
            add_holes(likelihood, columns, slopes_of(joint, values), point.levels, joint.rows)
        total = sum_rows(likelihood, point.parameters, joint.rows)
    elif likelihood.kind == OF_SUBSAMPLE:
        total = evaluate_given_counts(likelihood, point, columns, values, joint.rows)
    else:
        total = call_closure(Handle(likelihood.address, likelihood.context), columns, values)
    return total if total < math.inf else -math.inf  # NaN too.


@kernel
def evaluate_point(joint: Joint) -> float:
    return evaluate(joint, joint.replica.state, joint.point.values)


@routine
def standardise(state: State, n_flat: int, values: Floats, out: Floats) -> None:
    """From slopes to u."""
    copy(values, out, n_flat)
    slopes = values[n_flat:]
    standard = out[n_flat:]
    for i in range(state.head.n_columns):
        row = state.factor[row_start(i) :]
        slope = slopes[i]
        for j in range(i):
            standard[j] += row[j] * slope
        standard[i] = slope / row[i] - state.fitted[i]


@routine
def unstandardise(state: State, n_flat: int, standard: Floats, out: Floats) -> None:
    copy(standard, out, n_flat)
    for i in range(state.head.n_columns):
        out[n_flat + i] = standard[n_flat + i] + state.fitted[i]
    solve_transposed(state.factor, out[n_flat : n_flat + state.head.n_columns])


@kernel
def log_slab(state: State, slopes: Floats) -> float:
    """Without its constant."""
    precisions = state.precisions
    total = 0.0
    for i in range(state.head.n_columns):
        total += precisions[i] * slopes[i] * slopes[i]
    return -0.5 * total


@routine
def log_unit_of_g(joint: Joint) -> float:
    """A state's g is the slab's variance, which has the point's σ² as a factor, if there is a σ.

    The target's prior on g has the surrogate's σ² instead. This is the log of their ratio.
    """
    further = joint.likelihood.further
    if not further.scaled:
        return 0.0
    return 2.0 * math.log(joint.point.parameters[0] / further.usual[0])


@routine
def remainder(joint: Joint, state: State, values: Floats, log_likelihood: float) -> float:
    """The log likelihood less the surrogate's, which the factor gives without reading a row."""
    n_flat = joint.likelihood.n_flat
    k = state.head.n_columns
    standard = joint.space.standard[: n_flat + k]
    standardise(state, n_flat, values, standard)
    squares = dot(standard, standard) - dot(state.fitted[:k], state.fitted)
    return log_likelihood + log_slab(state, values[n_flat:]) + 0.5 * squares


@routine
def refactor(joint: Joint, g: float) -> None:
    """For this g and the present local scales, a factor of the kind that the replica has."""
    state = joint.replica.state
    if joint.point.head.is_diagonal:
        build_diagonal(state, joint.replica.target, g)
    else:
        rebuild(state, joint.replica.target, g, state)


@kernel
def complete_factor(joint: Joint) -> None:
    """Before anything that reads the surrogate's evidence."""
    if joint.point.head.is_diagonal:
        joint.point.head.is_diagonal = False
        refactor(joint, joint.replica.state.head.g)


@routine
def prepare(joint: Joint, rng: Generator) -> None:
    """Place and evaluate a point that needs it."""
    state = joint.replica.state
    likelihood = joint.likelihood
    point = joint.point
    head = point.head
    parameters = joint.replica.target.parameters
    # A replica that has been moved has the target's fixed g, which is for the surrogate's σ.
    if parameters.scaled and not parameters.random_g and not (head.placed and head.evaluated):
        refactor(joint, parameters.g * math.exp(log_unit_of_g(joint)))
    if not head.placed:
        standard = joint.space.standard
        for i in range(likelihood.n_flat + state.head.n_columns):
            standard[i] = standard_normal(rng)
        unstandardise(state, likelihood.n_flat, standard, point.values)
        head.placed = True
        head.evaluated = False
        head.age = 0
    if likelihood.kind == OF_SUBSAMPLE:
        perhaps_recount(likelihood, point, columns_of(state), joint.rows, rng)
    if not head.evaluated:
        head.log_likelihood = evaluate_point(joint)
        head.log_normaliser = log_normaliser(likelihood, point.parameters)
        head.evaluated = True


@routine
def carry(joint: Joint, before: State, after: State, rng: Generator) -> Proposal:
    """Propose values for `after`, from the point's for `before`. The ratio is of the remainders.

    Lu is normal with the model's cross products as its covariance. It is extended to the union
    of the two models by its conditional, and cut down to the new one. So the way back is as
    likely as the way there, and the slopes that stay move just enough to allow for the change.
    """
    union = joint.replica.workspace.spare
    if not _unite(joint, before, after, union):
        return Proposal(-math.inf, -math.inf)
    n_flat = joint.likelihood.n_flat
    point = joint.point
    space = joint.space
    standardise(before, n_flat, point.values, space.standard)
    u = space.standard[n_flat:]
    for i in range(before.head.n_columns, union.head.n_columns):
        u[i] = standard_normal(rng)

    copy(point.values, space.carried, n_flat)
    carried = space.carried[n_flat : n_flat + after.head.n_columns]
    for i in range(len(carried)):
        at = union.head.n_columns - 1
        while union.columns[at] != after.columns[i]:  # The later of two is the new one.
            at -= 1
        row = union.factor[row_start(at) :]
        carried[i] = dot(row[:at], u) + u[at] / row[at]
    solve_lower(after.factor, carried)
    unstandardise(after, n_flat, space.carried, space.proposed)

    log_likelihood = evaluate(joint, after, space.proposed)
    old = remainder(joint, before, point.values, point.head.log_likelihood)
    return Proposal(log_likelihood, remainder(joint, after, space.proposed, log_likelihood) - old)


@kernel
def _unite(joint: Joint, before: State, after: State, union: State) -> bool:
    """A member that has left and come back with another local scale is in the union twice."""
    copy_state(before, union)
    for i in range(after.head.n_members):
        member = after.members[i]
        local_scale = after.local_scales[i]
        at = index_of(members_of(before), member)
        is_new = at < 0 or before.local_scales[at] != local_scale
        if is_new and not add_predictor(union, joint.replica.target, member, local_scale):
            return False
    return True


@routine
def accept(joint: Joint, state: State, proposal: Proposal, rng: Generator) -> Decision:
    """Decide on the proposed values, which are for that model. The caller changes the model."""
    probability = 0.0  # For NaN too.
    if proposal.log_ratio > -math.inf:
        probability = math.exp(min(proposal.log_ratio, 0.0))
    if rng.random() >= probability:
        return Decision(False, probability)
    copy(joint.space.proposed, joint.point.values, joint.likelihood.n_flat + state.head.n_columns)
    joint.point.head.log_likelihood = proposal.log_likelihood
    return Decision(True, probability)


@routine
def correct(joint: Joint, before: State, after: State, rng: Generator) -> Decision:
    """Decide on a change of model that the surrogate has accepted."""
    if joint.likelihood.kind == OF_MODEL:
        value = evaluate(joint, after, joint.point.values)
        proposal = Proposal(value, value - joint.point.head.log_likelihood)
    else:
        proposal = carry(joint, before, after, rng)
    return accept(joint, after, proposal, rng)
