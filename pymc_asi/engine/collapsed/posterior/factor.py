"""A model's Cholesky factor and evidence, updated in O(k²) as predictors come and go."""

import math

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.sizes import log_prior
from pymc_asi.engine.collapsed.posterior.slab import log_evidence, ridge, usable_pivot
from pymc_asi.engine.collapsed.posterior.state import State, Workspace, columns_of, members_of
from pymc_asi.engine.collapsed.posterior.target import Target, measure_column
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.linalg.design import cross_products, width_of
from pymc_asi.engine.linalg.triangular import row_start, solve_lower
from pymc_asi.engine.linalg.vectors import copy, dot, fill, index_of, remove_at


@routine
def add_predictor(state: State, target: Target, predictor: int, local_scale: float) -> bool:
    """Append a predictor. False, with the model as it was, if there is no such model."""
    design = target.design
    parameters = target.parameters
    head = state.head
    factor = state.factor
    fitted = state.fitted
    k = head.n_columns
    precision = 1.0 / (head.g * local_scale)
    added = ridge(parameters, precision)
    for column in range(design.starts[predictor], design.starts[predictor + 1]):
        if k == len(state.columns) or k >= parameters.most_columns:
            return False
        if parameters.lazy:
            measure_column(target, column)
        row = factor[row_start(k) : row_start(k) + k]
        cross_products(design, state.columns[:k], column, row, parameters.lazy)
        solve_lower(factor, row)

        squared_norm = design.squared_norms[column]
        pivot = squared_norm + added
        product = target.response_products[column]
        for i in range(k):
            pivot -= row[i] * row[i]
            product -= row[i] * fitted[i]
        pivot = usable_pivot(pivot, squared_norm, added, parameters.rank_tolerance)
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
def drop_predictor(state: State, target: Target, predictor: int, workspace: Workspace) -> None:
    first = strike_off(state, target, predictor)
    for column in range(first + width_of(target.design, predictor) - 1, first - 1, -1):
        drop_column(state, column, workspace)


@kernel
def strike_off(state: State, target: Target, predictor: int) -> int:
    """Remove it from the members. Returns the place of its first column, which is still in."""
    members = members_of(state)
    at = index_of(members, predictor)
    remove_at(members, at)
    remove_at(state.local_scales[: len(members)], at)
    state.head.n_members -= 1
    return index_of(columns_of(state), target.design.starts[predictor])


@routine
def drop_column(state: State, gone: int, workspace: Workspace) -> tuple[float, float]:
    """Remove a row of L, and restore the triangle below it with Givens rotations.

    `workspace.row` is left with the row that would add the column back at the end. Returns that
    row's reciprocal diagonal and its entry of `fitted`, up to a common sign.
    """
    factor = state.factor
    fitted = state.fitted
    leaving = workspace.row
    cosines = workspace.cosines
    sines = workspace.sines
    copy(factor[row_start(gone) :], leaving, gone)
    diagonal = 1.0 / factor[row_start(gone) + gone]
    leaving_fitted = fitted[gone]
    for i in range(gone, state.head.n_columns - 1):
        # Row i + 1 moves up, through the rotations so far.
        old = factor[row_start(i + 1) :]
        new = factor[row_start(i) :]
        copy(old, new, gone)
        carry = old[gone]
        for j in range(gone, i):
            cosine = cosines[j]
            sine = sines[j]
            value = old[j + 1]
            new[j] = cosine * carry + sine * value
            carry = cosine * value - sine * carry

        # One more rotation takes up the entry that now lies above the diagonal.
        reciprocal = old[i + 1]
        cotangent = carry * reciprocal
        sine = 1.0 / math.sqrt(1.0 + cotangent * cotangent)
        cosine = cotangent * sine
        sines[i] = sine
        cosines[i] = cosine
        new[i] = reciprocal * sine
        leaving[i] = cosine * diagonal
        diagonal *= -sine
        value = fitted[i + 1]
        fitted[i] = cosine * leaving_fitted + sine * value
        leaving_fitted = cosine * value - sine * leaving_fitted
        state.columns[i] = state.columns[i + 1]
        state.precisions[i] = state.precisions[i + 1]
    state.head.n_columns -= 1
    return 1.0 / diagonal, leaving_fitted


@routine
def score(state: State, parameters: Record) -> None:
    """Work out the log evidence from the factor."""
    head = state.head
    k = head.n_columns
    # Logarithms are dear, so one is taken only before a product would overflow.
    log_determinant = 0.0
    product = 1.0
    for i in range(k):
        product *= state.precisions[i] * state.factor[row_start(i) + i] ** 2
        if not 1e-100 < product < 1e100:
            log_determinant -= math.log(product)
            product = 1.0
    log_determinant -= math.log(product)
    head.explained = dot(state.fitted[:k], state.fitted)
    head.log_evidence = log_evidence(
        parameters, head.g, k, head.explained, log_determinant, state.evidence_space
    )


@routine
def build(out: State, target: Target, members: Ints, local_scales: Floats, g: float) -> bool:
    """Factor a model afresh, also in place. False if some member had to be left out."""
    head = out.head
    parameters = target.parameters
    head.n_members = 0
    head.n_columns = 0
    head.g = g if parameters.random_g or parameters.scaled else parameters.g
    for i in range(len(members)):
        add_predictor(out, target, members[i], local_scales[i])
    score(out, parameters)
    head.has_factor = True
    head.has_inverse = False
    return bool(head.n_members == len(members))


@kernel
def rebuild(state: State, target: Target, g: float, out: State) -> bool:
    """The same model at another g. `out` may be `state` itself."""
    return build(out, target, members_of(state), state.local_scales, g)


@routine
def build_diagonal(state: State, target: Target, g: float) -> None:
    """In O(k²), a factor that treats the columns as orthogonal. It gives no evidence."""
    design = target.design
    head = state.head
    fill(state.factor[: row_start(head.n_columns)], 0.0)
    k = 0
    for i in range(head.n_members):
        precision = 1.0 / (g * state.local_scales[i])
        for _ in range(width_of(design, state.members[i])):
            pivot = design.squared_norms[state.columns[k]] + precision
            state.factor[row_start(k) + k] = 1.0 / math.sqrt(pivot)
            state.precisions[k] = precision
            state.fitted[k] = 0.0
            k += 1
    head.g = g
    head.explained = 0.0
    head.log_evidence = -math.inf
    head.has_inverse = False


@kernel
def log_posterior(state: State, target: Target) -> float:
    """Given g and the local scales, and up to a constant."""
    return log_prior(target, members_of(state)) + state.head.log_evidence  # type: ignore[no-any-return]
