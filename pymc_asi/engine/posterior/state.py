"""One model and its Cholesky factor, updated in O(k²) as predictors come and go."""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.engine.jit import Floats, Ints, Record, kernel, record_type, routine, view
from pymc_asi.engine.matrix.design import cross_products
from pymc_asi.engine.matrix.source import dot
from pymc_asi.engine.posterior.target import (
    Target,
    log_fit,
    log_size_odds,
    measure_column,
    ridge,
    shrinkage,
    usable_pivot,
)

HEAD = record_type(
    n_members=np.int64,
    n_columns=np.int64,
    g=np.float64,
    residual=np.float64,
    log_evidence=np.float64,
)


class State(NamedTuple):
    """A model. With one more leading axis on every field, a stack of them.

    `factor` packs the rows of L, where LL' = X'X + ridge, with the reciprocal on the
    diagonal. `fitted` is L⁻¹X'y. `columns` follows the order of `members`.
    """

    head: Record
    members: Ints
    columns: Ints
    factor: Floats
    fitted: Floats


class Scratch(NamedTuple):
    """Room for a proposed change and the model that it leads to."""

    trial: State
    drops: Ints
    adds: Ints
    rotations: Floats


def make_states(count: int, capacity: int) -> State:
    return State(
        np.zeros(count, HEAD),
        np.zeros((count, capacity), np.int64),
        np.zeros((count, capacity), np.int64),
        np.zeros((count, row_start(capacity))),
        np.zeros((count, capacity)),
    )


def make_scratch(capacity: int) -> Scratch:
    indices = np.zeros((2, capacity), np.int64)
    trial = state_at(make_states(1, capacity), 0)
    return Scratch(trial, indices[0], indices[1], np.zeros((capacity, 2)))


@view
def state_at(stack: State, i: int) -> State:
    return State(
        stack.head[i], stack.members[i], stack.columns[i], stack.factor[i], stack.fitted[i]
    )


@view
def members_of(state: State) -> Ints:
    return state.members[: state.head.n_members]


@kernel
def row_start(row: int) -> int:
    return (row * (row + 1)) >> 1


@kernel
def position(values: Ints, value: int) -> int:
    """Where `value` stands in `values`, or -1."""
    for i in range(len(values)):
        if values[i] == value:
            return i
    return -1


@kernel
def copy_state(source: State, out: State) -> None:
    k = source.head.n_columns
    for i in range(k):
        out.members[i] = source.members[i]
        out.columns[i] = source.columns[i]
        out.fitted[i] = source.fitted[i]
    for i in range(row_start(k)):
        out.factor[i] = source.factor[i]
    out.head.n_members = source.head.n_members
    out.head.n_columns = k
    out.head.g = source.head.g
    out.head.residual = source.head.residual
    out.head.log_evidence = source.head.log_evidence


@kernel
def add_predictor(state: State, target: Target, predictor: int) -> bool:
    """Append a predictor. False, with `state` spoilt, if there is no such model."""
    design, parameters, head = target.design, target.parameters, state.head
    for column in range(design.starts[predictor], design.starts[predictor + 1]):
        k = head.n_columns
        if k == len(state.columns) or (parameters.zellner and k >= parameters.degrees_of_freedom):
            return False
        row = state.factor[row_start(k) : row_start(k) + k]
        if parameters.lazy:
            measure_column(target, column)
        cross_products(design, state.columns[:k], column, row, parameters.lazy)
        start = 0
        for i in range(k):
            row[i] = (row[i] - dot(state.factor[start : start + i], row)) * state.factor[start + i]
            start += i + 1
        norm = design.squared_norms[column]
        pivot = norm + ridge(parameters, head.g) - dot(row, row)
        pivot = usable_pivot(parameters, head.g, pivot, norm)
        if pivot == 0.0:
            return False
        reciprocal = 1.0 / math.sqrt(pivot)
        state.factor[start + k] = reciprocal
        state.fitted[k] = (target.response_products[column] - dot(row, state.fitted)) * reciprocal
        state.columns[k] = column
        head.n_columns += 1
    state.members[head.n_members] = predictor
    head.n_members += 1
    return True


@kernel
def drop_predictor(state: State, starts: Ints, predictor: int, rotations: Floats) -> None:
    head = state.head
    first = position(state.columns[: head.n_columns], starts[predictor])
    for offset in range(starts[predictor + 1] - starts[predictor] - 1, -1, -1):
        _drop_column(state, first + offset, rotations)
    for i in range(position(members_of(state), predictor), head.n_members - 1):
        state.members[i] = state.members[i + 1]
    head.n_members -= 1


@kernel
def _drop_column(state: State, gone: int, rotations: Floats) -> None:
    """Remove a row of L, and restore the triangle below it with Givens rotations."""
    spill = state.fitted[gone]
    for i in range(gone, state.head.n_columns - 1):
        old, new = state.factor[row_start(i + 1) :], state.factor[row_start(i) :]
        for j in range(gone):
            new[j] = old[j]
        carry = old[gone]
        for j in range(gone, i):
            cosine, sine, value = rotations[j, 0], rotations[j, 1], old[j + 1]
            new[j] = cosine * carry + sine * value
            carry = cosine * value - sine * carry
        reciprocal = old[i + 1]
        cotangent = carry * reciprocal
        sine = 1.0 / math.sqrt(1.0 + cotangent * cotangent)
        cosine = cotangent * sine
        rotations[i, 0], rotations[i, 1] = cosine, sine
        new[i] = reciprocal * sine
        value = state.fitted[i + 1]
        state.fitted[i] = cosine * spill + sine * value
        spill = cosine * value - sine * spill
        state.columns[i] = state.columns[i + 1]
    state.head.n_columns -= 1


@kernel
def score(state: State, parameters: Record) -> None:
    """Work out the residual and the log evidence from the factor."""
    head, k = state.head, state.head.n_columns
    if parameters.zellner:
        log_volume = -0.5 * k * math.log1p(head.g)
    else:
        log_volume, product, scale = 0.0, 1.0, 1.0 / math.sqrt(head.g)
        for i in range(k):
            product *= scale * state.factor[row_start(i) + i]
            if product < 1e-150:
                log_volume += math.log(product)
                product = 1.0
        log_volume += math.log(product)
    explained = dot(state.fitted[:k], state.fitted)
    head.residual = parameters.total_squares - shrinkage(parameters, head.g) * explained
    head.log_evidence = log_volume + log_fit(parameters, head.residual)


@kernel
def evaluate_change(
    state: State, target: Target, scratch: Scratch, n_drops: int, n_adds: int
) -> float:
    """Put the changed model in `scratch.trial`. Returns the change in log evidence."""
    trial = scratch.trial
    copy_state(state, trial)
    for predictor in scratch.drops[:n_drops]:
        drop_predictor(trial, target.design.starts, predictor, scratch.rotations)
    for predictor in scratch.adds[:n_adds]:
        if not add_predictor(trial, target, predictor):
            return -math.inf
    score(trial, target.parameters)
    return trial.head.log_evidence - state.head.log_evidence


@routine
def build(out: State, target: Target, members: Ints, g: float) -> bool:
    """Factor a model afresh. False if there is no such model."""
    out.head.n_members = out.head.n_columns = 0
    out.head.g = g if target.parameters.random_g else target.parameters.g
    for predictor in members:
        if not add_predictor(out, target, predictor):
            return False
    score(out, target.parameters)
    return True


@kernel
def log_prior(target: Target, members: Ints) -> float:
    """A model's log prior, up to a constant. Predictors that are always in add nothing."""
    total = 0.0
    for i in range(len(members)):
        if target.log_odds[members[i]] < math.inf:
            total += target.log_odds[members[i]] + log_size_odds(target.parameters, i)
    return total


@kernel
def log_prior_change(target: Target, size: int, drops: Ints, adds: Ints) -> float:
    total = 0.0
    for predictor in drops:
        total -= target.log_odds[predictor]
    for predictor in adds:
        total += target.log_odds[predictor]
    if total > -math.inf:
        new_size = size - len(drops) + len(adds)
        for others in range(min(size, new_size), max(size, new_size)):
            odds = log_size_odds(target.parameters, others)
            total += odds if new_size > size else -odds
    return total
