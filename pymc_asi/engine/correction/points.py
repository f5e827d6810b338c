"""A model's coefficients under the true likelihood, and how they follow a change of model.

Under the surrogate the slopes are L⁻ᵀ(fitted + u), for a standard normal u. The true posterior
is the surrogate's times exp(remainder). Nothing here depends on the order of a model's columns:
that order comes from the chain's past, and a move that saw it would be biased.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.state import (
    State,
    add_predictor,
    copy_state,
    make_states,
    state_at,
)
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.correction.likelihood.parts import (
    Likelihood,
    RowSpace,
    evaluate,
    log_normaliser,
    make_moments,
    make_row_space,
)
from pymc_asi.engine.correction.likelihood.subsample import evaluate_given, make_counts, recount
from pymc_asi.engine.jit import Record, Records, kernel, record_type, routine
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.source import copy, dot
from pymc_asi.engine.linalg.triangular import row_start, solve_lower, solve_transposed

POINT = record_type(
    log_likelihood=np.float64,
    log_normaliser=np.float64,
    age=np.int64,  # Blocks since it was placed.
    placed=np.bool_,  # If not, it is yet to be drawn from the surrogate.
    measured=np.bool_,  # Whether `log_likelihood` is up to date.
)
PROPOSED, STANDARD, SPARE, MOMENTUM = range(4)  # The rows of `Points.vectors`.


class Points(NamedTuple):
    """One for each replica at the coldest temperature. Hotter ones sample the surrogate alone."""

    likelihood: Likelihood
    heads: Records
    values: Floats
    parameters: Floats  # The further ones, and then the noise of any random effects.
    saved: Floats  # Room for the first of those.
    spare: State
    vectors: Floats
    rows: RowSpace
    counts: Ints  # For a subsample.
    moments: Floats  # In tuning, the sums of `note_rows`.
    totals: Floats  # Over the same terms, the cross products of 1 and the parameters' logs.


def make_points(
    likelihood: Likelihood, replicas: int, capacity: int, widest: int, old: Points | None
) -> Points:
    """With copies of as many `old` points as there is room for."""
    capacity = capacity if likelihood.form.address else 0
    heads, width = np.zeros(replicas, POINT), likelihood.form.n_flat + capacity
    values, parameters = np.zeros((replicas, width)), np.tile(likelihood.parameters, (replicas, 1))
    spare, vectors = state_at(make_states(1, capacity, widest), 0), np.zeros((MOMENTUM + 1, width))
    if old is None:
        moments, totals = make_moments(likelihood), np.zeros((len(likelihood.table_starts),) * 2)
        rows = make_row_space(likelihood), make_counts(likelihood, replicas)
        own = parameters, np.zeros(MOST_PARAMETERS), spare, vectors
        return Points(likelihood, heads, values, *own, *rows, moments, totals)
    kept = old.values[:replicas, :width]
    values[:, : kept.shape[1]] = kept
    heads[:], parameters[:] = old.heads[:replicas], old.parameters[:replicas]
    return old._replace(
        heads=heads,
        values=values,
        parameters=parameters,
        spare=spare,
        vectors=vectors,
        counts=old.counts[:replicas].copy(),
    )


@routine
def standardise(state: State, flat: int, point: Floats, out: Floats) -> None:
    copy(point, out, flat)
    slopes, standard = point[flat:], out[flat:]
    for i in range(state.head.n_columns):
        row, slope = state.factor[row_start(i) :], slopes[i]
        for j in range(i):
            standard[j] += row[j] * slope
        standard[i] = slope / row[i] - state.fitted[i]


@routine
def unstandardise(state: State, flat: int, standard: Floats, out: Floats) -> None:
    copy(standard, out, flat)
    for i in range(state.head.n_columns):
        out[flat + i] = standard[flat + i] + state.fitted[i]
    solve_transposed(state.factor, out[flat : flat + state.head.n_columns])


@kernel
def log_slab(state: State, flat: int, point: Floats) -> float:
    """Without its constant."""
    slopes, precisions = point[flat:], state.precisions
    total = 0.0
    for i in range(state.head.n_columns):
        total += precisions[i] * slopes[i] * slopes[i]
    return -0.5 * total


@routine
def log_g_shift(points: Points, replica: int) -> float:
    """A state's g is the slab's variance. Where that has a unit, the target's prior is for one."""
    if not points.likelihood.form.scaled:
        return 0.0
    return 2.0 * math.log(points.parameters[replica, 0] / points.likelihood.parameters[0])


@routine
def remainder(state: State, points: Points, point: Floats, log_likelihood: float) -> float:
    """The log likelihood less the surrogate's, which the factor gives without a look at a row."""
    flat, k, standard = points.likelihood.form.n_flat, state.head.n_columns, points.vectors[SPARE]
    standardise(state, flat, point, standard)
    squares = dot(standard[: flat + k], standard) - dot(state.fitted[:k], state.fitted)
    return log_likelihood + log_slab(state, flat, point) + 0.5 * squares


@kernel
def is_subsampled(points: Points) -> bool:
    return len(points.likelihood.subsample.totals) > 0


@routine
def measure(state: State, points: Points, replica: int, point: Floats) -> float:
    columns, parameters = state.columns[: state.head.n_columns], points.parameters[replica]
    if is_subsampled(points):
        counts = points.counts[replica]
        return evaluate_given(points.likelihood, counts, columns, point, points.rows)
    return evaluate(points.likelihood, columns, point, parameters, points.rows)


@routine
def prepare(state: State, points: Points, replica: int, rng: Generator) -> None:
    """Place and measure a point that needs it."""
    head, point, flat = points.heads[replica], points.values[replica], points.likelihood.form.n_flat
    if not head.placed:
        standard = points.vectors[STANDARD]
        for i in range(flat + state.head.n_columns):
            standard[i] = standard_normal(rng)
        unstandardise(state, flat, standard, point)
        head.placed, head.measured, head.age = True, False, 0
    if is_subsampled(points):
        columns, counts = state.columns[: state.head.n_columns], points.counts[replica]
        if recount(points.likelihood, counts, columns, point, points.rows.room, rng):
            head.measured = False
    if not head.measured:
        head.log_likelihood, head.measured = measure(state, points, replica, point), True
        head.log_normaliser = log_normaliser(points.likelihood, points.parameters[replica])


@routine
def carry(
    before: State,
    after: State,
    union: State,
    target: Target,
    points: Points,
    replica: int,
    rng: Generator,
) -> tuple[float, float]:
    """Propose a point for `after`. Returns its log likelihood, and the change in the remainder.

    Lu is normal with the model's cross products as its covariance. It is extended to the union
    of the two models by its conditional, and cut down to the new one: so the way back is as
    likely as the way there, and the slopes that stay move just enough to make room. A member
    that has left and come back with another local scale is in the union twice.
    """
    flat, point, proposed = (
        points.likelihood.form.n_flat,
        points.values[replica],
        points.vectors[PROPOSED],
    )
    copy_state(before, union)
    for i in range(after.head.n_members):
        member, local_scale = after.members[i], after.local_scales[i]
        at = position(before.members, before.head.n_members, member)
        new = at < 0 or before.local_scales[at] != local_scale
        if new and not add_predictor(union, target, member, local_scale):
            return -math.inf, -math.inf
    standardise(before, flat, point, points.vectors[STANDARD])
    standard, k = points.vectors[STANDARD, flat:], after.head.n_columns
    for i in range(before.head.n_columns, union.head.n_columns):
        standard[i] = standard_normal(rng)
    carried = points.vectors[SPARE]
    copy(point, carried, flat)
    for i in range(k):
        at = union.head.n_columns - 1
        while union.columns[at] != after.columns[i]:  # The later of two is the new one.
            at -= 1
        row = union.factor[row_start(at) :]
        carried[flat + i] = dot(row[:at], standard) + standard[at] / row[at]
    solve_lower(after.factor, carried[flat : flat + k])
    unstandardise(after, flat, carried, proposed)
    value = measure(after, points, replica, proposed)
    old = remainder(before, points, point, points.heads[replica].log_likelihood)
    return value, remainder(after, points, proposed, value) - old


@routine
def accept(
    points: Points, replica: int, k: int, value: float, log_ratio: float, rng: Generator
) -> tuple[bool, float]:
    """Decide on the proposed point, which has k slopes. Returns the decision and its odds."""
    head: Record = points.heads[replica]
    probability = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio < 0.0 else 0.0
    if rng.random() >= probability:
        return False, probability
    copy(points.vectors[PROPOSED], points.values[replica], points.likelihood.form.n_flat + k)
    head.log_likelihood = value
    return True, probability
