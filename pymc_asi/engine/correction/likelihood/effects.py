"""Random intercepts, as the compiled loop holds them.

Like the flat coefficients, they follow the slopes as they do under the surrogate. A replica holds
only their distance from that mean, after its further parameters. With K linear predictors, effect
gK + k is group g's in the k-th.
"""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import routine

# The rows of a replica's room for them: their values, the log prior's slopes, and scratch space.
VALUES, PULLS, SAVED, WANTED, FIRST_SUMS, SECOND_SUMS = range(6)


class Effects(NamedTuple):
    """Without groupings it is empty."""

    codes: Ints = np.zeros((0, 0), np.int64)  # By grouping and row. Groups are numbered through.
    starts: Ints = np.zeros(1, np.int64)  # Grouping f has the groups starts[f]:starts[f + 1].
    components: Ints = np.zeros((0, 0), np.int64)  # By pair of groupings: those that rows connect.
    base: Floats = np.zeros(0)
    shears: Floats = np.zeros((0, 0))  # By flat direction, and then by column of the target.
    # By linear predictor and row, the parabola's weight and its slope at 0.
    weights: Floats = np.zeros((0, 0))
    working: Floats = np.zeros((0, 0))
    precisions: Floats = np.zeros(0)  # Each effect's sum of the weights.


@routine
def add_to_rows(codes: Ints, values: Floats, width: int, eta: Floats) -> None:
    for k in range(width):
        own = eta[k * len(codes) :]
        for i in range(len(codes)):
            own[i] += values[codes[i] * width + k]


@routine
def add_to_groups(codes: Ints, by_row: Floats, width: int, factor: float, sums: Floats) -> None:
    for k in range(width):
        own = by_row[k * len(codes) :]
        for i in range(len(codes)):
            sums[codes[i] * width + k] += factor * own[i]
