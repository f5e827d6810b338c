"""One pass over the candidate columns: their centres and spreads, and what looks amiss."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Matrix, squared_norms
from pymc_asi.data.layout import column_blocks, dense
from pymc_asi.engine import Projection

# A spread within this many units in the last place of the centre is only rounding.
ROUNDING = 2.0
# Sizes whose squares, and sums of those, are safe.
LEAST = 1e-150
MOST = 1e150


class Survey(NamedTuple):
    centres: Floats
    spreads: Floats  # 0 for a column that is constant, but for rounding.
    copies_y: np.ndarray
    repeats_always: np.ndarray


def survey(matrix: Matrix, counts: Floats | None, y: Floats, always: Floats) -> Survey:
    """Each row stands for `counts` rows, if those are given. `always` has a column to a row."""
    n, width = matrix.shape
    centres, spreads, along_y, along_rest = np.zeros((4, width))
    shares = None if counts is None or np.ptp(counts) == 0 else counts / counts.sum()
    roots = np.ones(n) if shares is None else np.sqrt(n * shares)
    response = Projection(roots**2, always[:0]).apply(y)
    probes = [response / np.linalg.norm(response).clip(min=1e-300)]
    # A column in the span of `always` has nothing in common with a vector that is outside it.
    probes.append(Projection(roots**2, always).apply(np.cos(0.7 * np.arange(n) ** 2)))
    for block in column_blocks(matrix):
        values = dense(matrix[:, block])
        first = values[0 if shares is None else shares.argmax()].copy()
        values = values - first  # A constant column becomes exactly 0.
        shift = values.mean(axis=0) if shares is None else np.einsum("i,ij->j", shares, values)
        values -= shift
        require_moderate(values, "X", block.start)
        if shares is not None:
            values *= roots[:, None]
        centres[block] = first + shift
        spreads[block] = np.sqrt(squared_norms(values.T) / n)
        along_y[block], along_rest[block] = np.abs(np.array(probes) @ values)
    spreads[is_rounding(spreads, centres)] = 0.0
    norms = np.where(spreads > 0, np.sqrt(n) * spreads, np.nan)
    roomy = n > len(always) + 5  # With fewer rows either can happen by chance.
    copies_y = roomy & (along_y > (1.0 - 1e-12) * norms)
    return Survey(
        centres, spreads, copies_y, (roomy and len(always) > 0) & (along_rest < 1e-11 * norms)
    )


def is_rounding(spreads: Floats, centres: Floats) -> np.ndarray:
    return spreads <= ROUNDING * np.finfo(np.float64).eps * np.abs(centres)


def unit_of(*vectors: Floats) -> float:
    """A power of two, which changes no digit, near their size if that is far from 1."""
    size = max(np.abs(each).max() for each in vectors)
    return 1.0 if 1e-50 < size < 1e50 or not size else float(2.0 ** np.floor(np.log2(size)))


def unit_of_spread(y: Floats) -> float:
    """A power of two near the typical distance from the median, whatever the outliers."""
    distances = np.abs(y - np.median(y))
    return float(2.0 ** np.round(np.log2(np.median(distances[distances > 0]))))


def require_moderate(columns: Floats, argument: str, first: int = 0) -> None:
    sizes = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    if (wild := ~(sizes < MOST) | ((sizes > 0) & (sizes < LEAST))).any():
        raise ValueError(
            f"`{argument}` has values whose squares overflow or vanish: those of column number "
            f"{first + wild.argmax()} reach {sizes[wild.argmax()]:g}. Rescale it."
        )
