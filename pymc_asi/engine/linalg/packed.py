"""Genotypes and dummies at two bits an entry, so that a cross product is a count of bits.

This serves any X whose every column has at most three equally spaced values, however scaled.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray
from scipy import sparse

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.source import Source, all_products

LARGEST_BYTES = 2**32
# A column with less than this share of its squares left by the flat columns has only rounding.
NEGLIGIBLE_SHARE = 1e-11


class Packed(NamedTuple):
    """A column's lowest, middle and highest values are coded -1, 0 and 1."""

    nonzero: NDArray[np.uint64]  # One column to a row, as is the next.
    negative: NDArray[np.uint64]
    sums: Ints  # Of the codes.
    units: Floats  # What the model sees for a step of one code, over the root of n.
    loadings: Floats  # By column, on the flat columns after the intercept.


def unpacked() -> Packed:
    bits = np.zeros((0, 0), np.uint64)
    return Packed(bits, bits, np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0)))


def pack(matrix: Matrix, source: Source) -> tuple[Packed, Floats] | None:
    """The packed matrix and its projected columns' squared norms, if it can be packed.

    The source must have an intercept and equal weights.
    """
    n, width = matrix.shape
    words = math.ceil(n / 64)
    stored = 12 * matrix.nnz if sparse.issparse(matrix) else matrix.nbytes
    if 16 * words * width > min(stored, LARGEST_BYTES):
        return None
    planes = np.zeros((2, width, words), np.uint64)
    steps = np.zeros(width)
    count = max(1, 2**18 // n)
    for first in range(0, width, count):
        block = slice(first, first + count)
        values = matrix[:, block].toarray() if sparse.issparse(matrix) else matrix[:, block]
        coded = _code(np.ascontiguousarray(values.T))
        if coded is None:
            return None
        steps[block], *masks = coded
        for plane, mask in zip(planes, masks, strict=True):
            plane[block].view(np.uint8)[:, : math.ceil(n / 8)] = np.packbits(mask, axis=1)

    nonzero, negative = (np.bitwise_count(plane).sum(axis=1, dtype=np.int64) for plane in planes)
    sums = nonzero - 2 * negative
    units = steps * source.scales * source.root_weights[0] / np.sqrt(n)
    loadings = np.zeros((width, len(source.basis) - 1))
    for q, direction in enumerate(source.basis[1:]):
        loadings[:, q] = all_products(source, direction)
    centred = (n * nonzero - sums**2) * units**2
    norms = centred - np.square(loadings).sum(axis=1)
    explained = norms <= NEGLIGIBLE_SHARE * centred
    units[explained] = loadings[explained] = norms[explained] = 0.0
    return Packed(planes[0], planes[1], sums, units, loadings), norms


def _code(columns: NDArray[Any]) -> tuple[Floats, NDArray[np.bool_], NDArray[np.bool_]] | None:
    """Each column's step between codes, and where its codes are nonzero and negative."""
    low = columns.min(axis=1, keepdims=True)
    high = columns.max(axis=1, keepdims=True)
    step = (high.astype(np.float64) - low) / 2
    if columns.dtype.kind == "f":  # Standardising leaves the middle value off by its rounding.
        middle = np.abs(columns - (low + step)) <= 1e-14 * step
    else:
        middle = columns == np.where(step % 1, low, low + step).astype(columns.dtype)
    negative = columns == low
    nonzero = negative | (columns == high)
    return (step[:, 0], nonzero, negative) if (nonzero | middle).all() else None


@intrinsic
def _count_bits(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, values: builder.ctpop(values[0])


@routine
def packed_products(packed: Packed, n: int, column: int, first: int, out: Floats) -> None:
    """Fill `out` with the products of a projected column and those from `first` on."""
    nonzero = packed.nonzero[column]
    negative = packed.negative[column]
    for at in range(len(out)):
        out[at] = _product(packed, n, nonzero, negative, column, first + at)


@routine
def packed_cross_products(packed: Packed, n: int, column: int, others: Ints, out: Floats) -> None:
    nonzero = packed.nonzero[column]
    negative = packed.negative[column]
    for at in range(len(others)):
        out[at] = _product(packed, n, nonzero, negative, column, others[at])


@kernel
def _product(
    packed: Packed, n: int, nonzero: NDArray[Any], negative: NDArray[Any], column: int, other: int
) -> float:
    other_nonzero = packed.nonzero[other]
    other_negative = packed.negative[other]
    total = np.int64(0)
    for i in range(len(nonzero)):
        both = nonzero[i] & other_nonzero[i]
        opposed = both & (negative[i] ^ other_negative[i])
        total += np.int64(_count_bits(both)) - 2 * np.int64(_count_bits(opposed))
    centred = n * total - packed.sums[column] * packed.sums[other]  # In integers, so exact.
    product: float = centred * (packed.units[column] * packed.units[other])
    for q in range(packed.loadings.shape[1]):
        product -= packed.loadings[column, q] * packed.loadings[other, q]
    return product
