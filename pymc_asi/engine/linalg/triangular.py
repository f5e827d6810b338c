"""Solves with a lower triangle that is packed by rows, with reciprocals on its diagonal.

Four rows go at a time: one alone would leave the processor waiting on a single sum.
"""

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit import kernel, routine


@kernel
def row_start(row: int) -> int:
    return (row * (row + 1)) >> 1


@routine
def solve_lower(factor: Floats, values: Floats) -> None:
    """Replace `values` by L⁻¹ times them."""
    whole = len(values) // 4 * 4
    for i in range(0, whole, 4):
        r0, r1 = factor[row_start(i) :], factor[row_start(i + 1) :]
        r2, r3 = factor[row_start(i + 2) :], factor[row_start(i + 3) :]
        s0, s1, s2, s3 = values[i], values[i + 1], values[i + 2], values[i + 3]
        for j in range(i):
            s0 -= r0[j] * values[j]
            s1 -= r1[j] * values[j]
            s2 -= r2[j] * values[j]
            s3 -= r3[j] * values[j]
        values[i] = x0 = s0 * r0[i]
        values[i + 1] = x1 = (s1 - r1[i] * x0) * r1[i + 1]
        values[i + 2] = x2 = (s2 - r2[i] * x0 - r2[i + 1] * x1) * r2[i + 2]
        values[i + 3] = (s3 - r3[i] * x0 - r3[i + 1] * x1 - r3[i + 2] * x2) * r3[i + 3]
    for i in range(whole, len(values)):
        row, total = factor[row_start(i) :], values[i]
        for j in range(i):
            total -= row[j] * values[j]
        values[i] = total * row[i]


@routine
def solve_transposed(factor: Floats, values: Floats) -> None:
    """Replace `values` by L⁻ᵀ times them."""
    whole = len(values) // 4 * 4
    for i in range(len(values) - 1, whole - 1, -1):
        row = factor[row_start(i) :]
        values[i] = x = values[i] * row[i]
        for j in range(i):
            values[j] -= row[j] * x
    for i in range(whole - 4, -1, -4):
        r0, r1 = factor[row_start(i) :], factor[row_start(i + 1) :]
        r2, r3 = factor[row_start(i + 2) :], factor[row_start(i + 3) :]
        values[i + 3] = x3 = values[i + 3] * r3[i + 3]
        values[i + 2] = x2 = (values[i + 2] - r3[i + 2] * x3) * r2[i + 2]
        values[i + 1] = x1 = (values[i + 1] - r3[i + 1] * x3 - r2[i + 1] * x2) * r1[i + 1]
        values[i] = x0 = (values[i] - r3[i] * x3 - r2[i] * x2 - r1[i] * x1) * r0[i]
        for j in range(i):
            values[j] -= r0[j] * x0 + r1[j] * x1 + r2[j] * x2 + r3[j] * x3
