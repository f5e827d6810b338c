"""One model and its Cholesky factor, updated in O(k²) as predictors come and go."""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.constraints import interaction, is_allowed, position
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_prior, log_size_odds
from pymc_asi.engine.collapsed.posterior.slab import log_evidence, ridge, usable_pivot
from pymc_asi.engine.collapsed.posterior.target import Target, measure_column
from pymc_asi.engine.jit import Record, kernel, record_type, routine, view
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.design import cross_products
from pymc_asi.engine.linalg.source import copy, dot
from pymc_asi.engine.linalg.triangular import row_start, solve_lower

HEAD = record_type(
    n_members=np.int64,
    n_columns=np.int64,
    g=np.float64,
    explained=np.float64,  # The sum of the squares of `fitted`.
    log_evidence=np.float64,
    factored=np.bool_,  # If not, only the members, their local scales and g mean anything.
    swept=np.bool_,  # Whether `State.swept` is up to date.
)
SLOPES, PEAKS, VARIANCES = range(3)  # The first rows of `State.swept`.


class State(NamedTuple):
    """A model. With one more leading axis on every field, a stack of them.

    `factor` packs the rows of L, where LL' = X'X + ridge, with the reciprocal on the
    diagonal. `fitted` is L⁻¹X'y. `columns` follows the order of `members`. For `swept`, see
    the module of that name.
    """

    head: Record
    members: Ints
    local_scales: Floats  # By member.
    columns: Ints
    precisions: Floats  # By column, of the slab: 1 / (g λ).
    factor: Floats
    fitted: Floats
    swept: Floats
    work: Floats  # For `log_evidence`.


class Scratch(NamedTuple):
    """Room for a proposed change and the model that it leads to."""

    trial: State
    spare: State
    drops: Ints
    adds: Ints
    added_scales: Floats  # The local scales of `adds`.
    vectors: Floats


def make_states(count: int, capacity: int, widest: int = 1) -> State:
    """For models of `capacity` columns, in which predictors of `widest` can be swapped."""
    return State(
        np.zeros(count, HEAD),
        np.zeros((count, capacity), np.int64),
        np.ones((count, capacity)),
        np.zeros((count, capacity), np.int64),
        np.zeros((count, capacity)),
        np.zeros((count, row_start(capacity))),
        np.zeros((count, capacity)),
        np.zeros((count, VARIANCES + widest, capacity)),
        np.zeros((count, 3)),
    )


def make_scratch(capacity: int, widest: int = 1) -> Scratch:
    drops, adds = np.zeros((2, capacity), np.int64)
    trial, spare = (state_at(make_states(1, capacity, band), 0) for band in (widest, 0))
    return Scratch(trial, spare, drops, adds, np.ones(capacity), np.zeros((4, capacity + 1)))


@view
def state_at(stack: State, i: int) -> State:
    return lend(
        State(
            stack.head[i],
            stack.members[i],
            stack.local_scales[i],
            stack.columns[i],
            stack.precisions[i],
            stack.factor[i],
            stack.fitted[i],
            stack.swept[i],
            stack.work[i],
        )
    )


@view
def members_of(state: State) -> Ints:
    return state.members[: state.head.n_members]


@routine
def copy_state(source: State, out: State) -> None:
    k = source.head.n_columns
    copy(source.members, out.members, source.head.n_members)
    copy(source.local_scales, out.local_scales, source.head.n_members)
    copy(source.columns, out.columns, k)
    copy(source.precisions, out.precisions, k)
    copy(source.fitted, out.fitted, k)
    copy(source.factor, out.factor, row_start(k))
    out.head.n_members = source.head.n_members
    out.head.n_columns = k
    out.head.g = source.head.g
    out.head.explained = source.head.explained
    out.head.log_evidence = source.head.log_evidence
    out.head.swept = False


@routine
def add_predictor(state: State, target: Target, predictor: int, local_scale: float) -> bool:
    """Append a predictor. False, with the model as it was, if there is no such model."""
    design, parameters, head = target.design, target.parameters, state.head
    factor, fitted = state.factor, state.fitted
    k = head.n_columns
    precision = 1.0 / (head.g * local_scale)
    for column in range(design.starts[predictor], design.starts[predictor + 1]):
        if k == len(state.columns) or k >= parameters.most_columns:
            return False
        row = factor[row_start(k) : row_start(k) + k]
        if parameters.lazy:
            measure_column(target, column)
        cross_products(design, state.columns[:k], column, row, parameters.lazy)
        solve_lower(factor, row)
        norm = design.squared_norms[column]
        added = ridge(parameters, precision)
        pivot, product = norm + added, target.response_products[column]
        for i in range(k):
            pivot -= row[i] * row[i]
            product -= row[i] * fitted[i]
        pivot = usable_pivot(pivot, norm, added, parameters.rank_tolerance)
        if pivot == 0.0:
            return False
        reciprocal = 1.0 / math.sqrt(pivot)
        factor[row_start(k) + k] = reciprocal
        fitted[k] = product * reciprocal
        state.columns[k] = column
        state.precisions[k] = precision
        k += 1
    state.members[head.n_members] = predictor
    state.local_scales[head.n_members] = local_scale
    head.n_members += 1
    head.n_columns = k
    return True


@routine
def drop_column(state: State, gone: int, vectors: Floats) -> tuple[float, float]:
    """Remove a row of L, and restore the triangle below it with Givens rotations.

    `vectors[0]` is left with the row that would add the column back. Returns that row's
    reciprocal diagonal and its entry of `fitted`, up to a common sign.
    """
    factor, fitted, columns = state.factor, state.fitted, state.columns
    leaving, cosines, sines = vectors[0], vectors[1], vectors[2]
    row = factor[row_start(gone) :]
    for j in range(gone):
        leaving[j] = row[j]
    diagonal, spill = 1.0 / row[gone], fitted[gone]
    for i in range(gone, state.head.n_columns - 1):
        old, new = factor[row_start(i + 1) :], factor[row_start(i) :]
        for j in range(gone):
            new[j] = old[j]
        carry = old[gone]
        for j in range(gone, i):
            cosine, sine, value = cosines[j], sines[j], old[j + 1]
            new[j] = cosine * carry + sine * value
            carry = cosine * value - sine * carry
        reciprocal = old[i + 1]
        cotangent = carry * reciprocal
        sines[i] = sine = 1.0 / math.sqrt(1.0 + cotangent * cotangent)
        cosines[i] = cosine = cotangent * sine
        new[i] = reciprocal * sine
        leaving[i], diagonal = cosine * diagonal, -sine * diagonal
        value = fitted[i + 1]
        fitted[i] = cosine * spill + sine * value
        spill = cosine * value - sine * spill
        columns[i] = columns[i + 1]
        state.precisions[i] = state.precisions[i + 1]
    state.head.n_columns -= 1
    return 1.0 / diagonal, spill


@kernel
def unlist(state: State, starts: Ints, predictor: int) -> tuple[int, int]:
    """Strike a member off. Returns the range of its columns, which the caller must drop."""
    members = state.members
    head = state.head
    for i in range(position(members, head.n_members, predictor), head.n_members - 1):
        members[i] = members[i + 1]
        state.local_scales[i] = state.local_scales[i + 1]
    head.n_members -= 1
    first = position(state.columns, head.n_columns, starts[predictor])
    return first, first + starts[predictor + 1] - starts[predictor]


@routine
def score(state: State, parameters: Record) -> None:
    """Work out the log evidence from the factor."""
    head, k = state.head, state.head.n_columns
    log_volume, product = 0.0, 1.0
    for i in range(k):
        product *= state.precisions[i] * state.factor[row_start(i) + i] ** 2
        if not 1e-100 < product < 1e100:
            log_volume, product = log_volume + math.log(product), 1.0
    head.explained = dot(state.fitted[:k], state.fitted)
    log_determinant = -(log_volume + math.log(product))
    head.log_evidence = log_evidence(
        parameters, head.g, k, head.explained, log_determinant, state.work
    )


@routine
def evaluate_change(
    state: State, target: Target, scratch: Scratch, n_drops: int, n_adds: int
) -> float:
    """Put the changed model in `scratch.trial`. Returns the change in log evidence."""
    trial = scratch.trial
    copy_state(state, trial)
    for i in range(n_drops):
        first, stop = unlist(trial, target.design.starts, scratch.drops[i])
        for column in range(stop - 1, first - 1, -1):
            drop_column(trial, column, scratch.vectors)
    for i in range(n_adds):
        if not add_predictor(trial, target, scratch.adds[i], scratch.added_scales[i]):
            return -math.inf
    if not is_allowed(target.constraints, members_of(trial)):
        return -math.inf
    score(trial, target.parameters)
    return trial.head.log_evidence - state.head.log_evidence


@routine
def build(out: State, target: Target, members: Ints, local_scales: Floats, g: float) -> bool:
    """Factor a model afresh, also in place. False if some member had to be left out."""
    head = out.head
    head.n_members = head.n_columns = 0
    head.g = g if target.parameters.random_g or target.parameters.scaled else target.parameters.g
    for i in range(len(members)):
        add_predictor(out, target, members[i], local_scales[i])
    score(out, target.parameters)
    head.factored, head.swept = True, False
    return bool(head.n_members == len(members))


@kernel
def rebuild(state: State, target: Target, g: float, out: State) -> bool:
    """The same model at another g. `out` may be `state` itself."""
    return build(out, target, members_of(state), state.local_scales, g)


@kernel
def local_scale_of(state: State, member: int) -> float:
    return state.local_scales[position(state.members, state.head.n_members, member)]  # type: ignore[no-any-return]


@routine
def log_prior(target: Target, members: Ints) -> float:
    """A model's log prior, up to a constant. Predictors that are always in add nothing."""
    total, log_odds = 0.0, target.log_odds
    for i in range(len(members)):
        total += interaction(target.constraints, members[:i], members[i])
        if log_odds[members[i]] < math.inf:
            total += log_odds[members[i]] + log_size_odds(target, i)
    if target.parameters.nested:
        total += log_nested_prior(target, count_nested(target, members))
    return total


@kernel
def log_posterior(state: State, target: Target) -> float:
    prior = log_prior(target, members_of(state))
    return prior + state.head.log_evidence  # type: ignore[no-any-return]
