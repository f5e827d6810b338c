"""Room for a pass. Outsiders go through in chunks that stay in the processor's cache."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit import routine

CHUNK = 256


class PassSpace(NamedTuple):
    log_bayes_factors: Floats  # By column.
    probabilities: Floats  # By predictor, as are the next two.
    shares: NDArray[np.float32]  # Of the place of the member that it could replace.
    places: NDArray[np.int32]  # That member's column in the model.
    solved: Floats  # L⁻¹ times the members' Gram rows, for one chunk.
    pivots: Floats
    products: Floats  # With the model's residual.
    spare: Floats  # Rows as long as a chunk.
    precision: Floats  # One number: the slab's, for the outsiders of this pass.


def make_pass_space(width: int, p: int, room: int, other: PassSpace | None = None) -> PassSpace:
    """The long vectors are shared with `other`, and two of them if no predictor is a block."""
    if other is not None:
        return other._replace(solved=np.zeros((room + 1, CHUNK)))
    by_column = np.zeros(width)
    return PassSpace(
        by_column,
        by_column if width == p else np.zeros(p),
        np.zeros(p, np.float32),
        np.zeros(p, np.int32),
        np.zeros((room + 1, CHUNK)),
        np.zeros(CHUNK),
        np.zeros(CHUNK),
        np.zeros((3, CHUNK)),
        np.zeros(1),
    )


@routine
def subtract_rows(out: Floats, multiples: Floats, rows: Floats) -> None:
    """Subtract multiples of rows, four at a time to spare the traffic through `out`."""
    whole = len(multiples) & ~3
    for i in range(0, whole, 4):
        r0, r1, r2, r3 = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        m0, m1, m2, m3 = multiples[i], multiples[i + 1], multiples[i + 2], multiples[i + 3]
        for j in range(len(out)):
            out[j] -= m0 * r0[j] + m1 * r1[j] + m2 * r2[j] + m3 * r3[j]
    for i in range(whole, len(multiples)):
        row, multiple = rows[i], multiples[i]
        for j in range(len(out)):
            out[j] -= multiple * row[j]
