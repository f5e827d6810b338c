"""The linear algebra of a pass: the members' coefficients, and outsiders against the members."""

from typing import NamedTuple

import numpy as np

from pymc_asi.engine.jit import Floats, Record, kernel, routine
from pymc_asi.engine.matrix.design import read_row
from pymc_asi.engine.matrix.source import dot
from pymc_asi.engine.posterior.state import State, row_start
from pymc_asi.engine.posterior.target import Target, log_column_penalty, log_fit, ridge, shrinkage

CHUNK = 256


class PassSpace(NamedTuple):
    """Room for a pass. Outsiders go through in chunks that stay in the processor's cache."""

    log_bayes_factors: Floats  # By column.
    probabilities: Floats  # By predictor: the result.
    solved: Floats  # L⁻¹ times the members' Gram rows, for one chunk.
    pivots: Floats
    products: Floats  # With the model's residual.
    spare: Floats  # Rows as long as a chunk.
    inverse: Floats  # L⁻¹, one column to a row.
    coefficients: Floats
    variances: Floats  # The diagonal of (LL')⁻¹.


def make_pass_space(target: Target, room: int, other: PassSpace | None = None) -> PassSpace:
    """The long vectors are shared with `other`, and with each other if no predictor is a block."""
    width, p = len(target.response_products), len(target.log_odds)
    by_column = np.zeros(width)
    vectors = other or (by_column, by_column if width == p else np.zeros(p))
    return PassSpace(
        vectors[0],
        vectors[1],
        np.zeros((room + 1, CHUNK)),
        np.zeros(CHUNK),
        np.zeros(CHUNK),
        np.zeros((4, CHUNK)),
        np.zeros((room, room)),
        np.zeros(room),
        np.zeros(room),
    )


@kernel
def member_gain(head: Record, parameters: Record, space: PassSpace, i: int) -> float:
    """The squares that the model's column i explains beside the others."""
    return shrinkage(parameters, head.g) * space.coefficients[i] ** 2 / space.variances[i]


@kernel
def member_bayes_factor(head: Record, parameters: Record, space: PassSpace, i: int) -> float:
    without = log_fit(parameters, head.residual + member_gain(head, parameters, space, i))
    penalty = log_column_penalty(parameters, head.g, 1.0 / space.variances[i])
    return log_fit(parameters, head.residual) - without - penalty


@routine
def solve_members(state: State, space: PassSpace) -> None:
    """Fill in the inverse factor, and the coefficients and variances of the model's columns."""
    k = state.head.n_columns
    for i in range(k):
        inverse = space.inverse[i, i:k]
        for row in range(i, k):
            entries = state.factor[row_start(row) + i :]
            known = dot(inverse[: row - i], entries)
            inverse[row - i] = ((row == i) - known) * entries[row - i]
        space.variances[i] = dot(inverse, inverse)
        space.coefficients[i] = dot(inverse, state.fitted[i:])


@kernel
def covariance(space: PassSpace, k: int, a: int, b: int) -> float:
    """An entry of (LL')⁻¹."""
    return dot(space.inverse[a, max(a, b) : k], space.inverse[b, max(a, b) : k])


@routine
def _add_rows(out: Floats, sign: float, multiples: Floats, rows: Floats) -> None:
    """Add signed multiples of rows, four at a time to spare the traffic through `out`."""
    whole = len(multiples) & ~3
    for i in range(0, whole, 4):
        r0, r1, r2, r3 = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        m0, m1 = sign * multiples[i], sign * multiples[i + 1]
        m2, m3 = sign * multiples[i + 2], sign * multiples[i + 3]
        for j in range(len(out)):
            out[j] += m0 * r0[j] + m1 * r1[j] + m2 * r2[j] + m3 * r3[j]
    for i in range(whole, len(multiples)):
        row, multiple = rows[i], sign * multiples[i]
        for j in range(len(out)):
            out[j] += multiple * row[j]


@routine
def solve_chunk(state: State, target: Target, space: PassSpace, first: int, count: int) -> None:
    """Fill in `solved`, `pivots` and `products`."""
    design, pivots, products = target.design, space.pivots, space.products
    norms, own = design.squared_norms[first:], target.response_products[first:]
    added = ridge(target.parameters, state.head.g)
    for j in range(count):
        pivots[j], products[j] = norms[j] + added, own[j]
    for i in range(state.head.n_columns):
        row, solved = state.factor[row_start(i) :], space.solved[i, :count]
        read_row(design, state.columns[i], first, solved)
        _add_rows(solved, -1.0, row[:i], space.solved)
        reciprocal, fitted = row[i], state.fitted[i]
        for j in range(count):
            value = solved[j] = solved[j] * reciprocal
            pivots[j] -= value * value
            products[j] -= fitted * value


@routine
def regress_chunk(k: int, space: PassSpace, count: int) -> None:
    """Turn `solved` into the coefficients of each outsider's regression on the k members."""
    for i in range(k):
        solved, inverse = space.solved[i, :count], space.inverse[i, i:k]
        diagonal = inverse[0]
        for j in range(count):
            solved[j] *= diagonal
        _add_rows(solved, 1.0, inverse[1:], space.solved[i + 1 :])
