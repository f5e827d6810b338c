"""Sums over the points that a chain has seen, from which the next surrogate is fitted."""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.correction.joint import Joint
from pymc_asi.engine.correction.likelihood.parts import OF_ROWS, Likelihood, has_holes
from pymc_asi.engine.correction.likelihood.rows import row_slopes, sum_rows
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import add_multiple, copy


class Notes(NamedTuple):
    """With d = η - centre, `rows` has these sums for each row.

    For one linear predictor: d, d², d³ and d⁴, and then the log likelihood times 1, d and d².
    For several: each entry of d, and then each slope in η, times 1 and each entry of d.
    """

    rows: Floats
    parameters: Floats  # The lower triangle of the cross products of 1 and their logs.
    imputed: Floats  # What the missing predictors add to η.

    @property
    def n_points(self) -> float:
        return float(self.parameters[0, 0])


def make_notes(likelihood: Likelihood) -> Notes:
    width = likelihood.linear.width
    n = likelihood.rows.n if likelihood.kind == OF_ROWS else 0
    size = len(likelihood.further.table_starts)
    rows = np.zeros((7 if width == 1 else 2 * width * (1 + width), n))
    return Notes(rows, np.zeros((size, size)), np.zeros(width * n * has_holes(likelihood)))


@routine
def take_notes(joint: Joint, notes: Notes) -> None:
    """Of the rows as they are, under the surrogate's further parameters: others would add noise."""
    likelihood = joint.likelihood
    space = joint.rows
    pivot = likelihood.further.pivot
    ratio = joint.point.parameters[0] / likelihood.further.usual[0]
    for i in range(len(pivot)):  # η follows a shape, as in `move_shape`.
        space.eta[i] = pivot[i] + ratio * (space.eta[i] - pivot[i])
    sum_rows(likelihood, likelihood.further.usual, space)
    copy(space.eta, space.distances, len(space.eta))
    add_multiple(space.distances, -1.0, likelihood.linear.centre)
    if likelihood.linear.width == 1:
        _note_values(space.distances, space.outputs, notes.rows)
    else:
        _note_slopes(space.distances, row_slopes(likelihood, space), notes.rows)

    add_multiple(notes.imputed, 1.0, space.holes.eta)
    for a in range(len(notes.parameters)):
        for b in range(a + 1):
            notes.parameters[a, b] += _one_or_log(joint, a) * _one_or_log(joint, b)


@kernel
def _one_or_log(joint: Joint, index: int) -> float:
    return math.log(joint.point.parameters[index - 1]) if index else 1.0


@kernel
def _note_values(distances: Floats, log_likelihoods: Floats, sums: Floats) -> None:
    for i in range(len(distances)):
        power = 1.0
        for order in range(4):
            if order < 3:
                sums[4 + order, i] += log_likelihoods[i] * power
            power *= distances[i]
            sums[order, i] += power


@kernel
def _note_slopes(distances: Floats, slopes: Floats, sums: Floats) -> None:
    n = sums.shape[1]
    width = len(distances) // n
    for a in range(2 * width):
        own = distances[a * n :] if a < width else slopes[(a - width) * n :]
        first = a * (1 + width)
        add_multiple(sums[first], 1.0, own)
        for b in range(width):
            total = sums[first + 1 + b]
            other = distances[b * n :]
            for i in range(n):
                total[i] += own[i] * other[i]
