"""X as the user stores it, centred, scaled, weighted and projected as it is read."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_asi.arrays import STORED_TYPES, Floats, Ints, Matrix
from pymc_asi.engine.jit import Record, entry, kernel, record_type, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.vectors import add_multiple, dot, fill

BY_COLUMN, BY_ROW, SPARSE, GIVEN = range(4)  # GIVEN: the matrix holds the cross products.
INT8, FLOAT32, FLOAT64 = range(3)  # In the order of STORED_TYPES.
LAYOUT = record_type(order=np.int64, type=np.int64, factor=np.float64)
BUFFERS = 8
STREAMED_CHUNK = 2048


class Source(NamedTuple):
    """One of the first three fields holds the values: so one compiled engine serves all."""

    int8: NDArray[np.int8]
    float32: NDArray[np.float32]
    float64: Floats
    # Of a sparse matrix: each value's row, and where each column starts.
    rows: NDArray[np.int32]
    pointers: Ints
    layout: Record
    centres: Floats
    scales: Floats
    root_weights: Floats
    basis: Floats  # Of the flat columns, one direction to a row.
    buffers: Floats  # For columns that have been read.


def make_source(matrix: Matrix, centres: Floats, scales: Floats, buffers: int = BUFFERS) -> Source:
    """A source with no weights and nothing to project out. The values are not copied."""
    layout = np.zeros(1, LAYOUT)[0]
    layout.type = STORED_TYPES.index(matrix.dtype)
    rows = np.zeros(0, np.int32)
    pointers = np.zeros(0, np.int64)
    if sparse.issparse(matrix):
        layout.order = SPARSE
        values = matrix.data
        rows = matrix.indices.astype(np.int32, copy=False)
        pointers = matrix.indptr.astype(np.int64)
    else:
        layout.order = BY_COLUMN if matrix.flags.f_contiguous else BY_ROW
        values = np.asarray(matrix).ravel(order="K")
    int8, float32, float64 = (
        _read_only(values if dtype == values.dtype else np.zeros(0, dtype))
        for dtype in STORED_TYPES
    )
    n = matrix.shape[0]
    return Source(
        int8=int8,
        float32=float32,
        float64=float64,
        rows=_read_only(rows),
        pointers=pointers,
        layout=layout,
        centres=centres,
        scales=scales,
        root_weights=np.ones(n),
        basis=np.zeros((0, n)),
        buffers=np.zeros((buffers, n)),
    )


def given_products(matrix: Matrix, factor: float) -> Source:
    """Cross products that are `factor` times a symmetric matrix of floats. It has no rows."""
    source = make_source(matrix, np.zeros(len(matrix)), np.ones(len(matrix)))
    source.layout.order = GIVEN
    source.layout.factor = factor
    return source._replace(
        root_weights=np.zeros(0), basis=np.zeros((0, 0)), buffers=np.zeros((0, 0))
    )


@routine
def read_given(source: Source, row: int, first: int, out: Floats) -> None:
    start = row * len(source.scales) + first
    factor = source.layout.factor
    narrow = source.float32[start:]
    wide = source.float64[start:]
    if source.layout.type == FLOAT32:
        for j in range(len(out)):
            out[j] = factor * narrow[j]
    else:
        for j in range(len(out)):
            out[j] = factor * wide[j]


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    """Numba compiles apart for writable and read-only arrays, and memory maps can be either."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


NO_SOURCE = given_products(np.zeros((0, 0)), 1.0)


@routine
def read_scaled(source: Source, column: int, out: Floats) -> None:
    if source.layout.type == INT8:
        _read(source.int8, source, column, out)
    elif source.layout.type == FLOAT32:
        _read(source.float32, source, column, out)
    else:
        _read(source.float64, source, column, out)
    centre = source.centres[column]
    scale = source.scales[column]
    for i in range(len(out)):
        out[i] = (out[i] - centre) * scale


@routine
def read_rows(source: Source, column: int, rows: Ints, out: Floats) -> None:
    """Some entries of a dense matrix, as `read_scaled` gives them."""
    width = len(source.scales)
    n = (len(source.int8) + len(source.float32) + len(source.float64)) // width
    by_column = source.layout.order == BY_COLUMN
    first = column * n if by_column else column
    step = 1 if by_column else width
    centre = source.centres[column]
    scale = source.scales[column]
    kind = source.layout.type
    for i in range(len(rows)):
        at = first + rows[i] * step
        if kind == INT8:
            value = float(source.int8[at])
        elif kind == FLOAT32:
            value = float(source.float32[at])
        else:
            value = source.float64[at]
        out[i] = (value - centre) * scale


@routine
def read_projected(source: Source, column: int, out: Floats) -> None:
    read_scaled(source, column, out)
    weigh_rows(source, out)
    for q in range(len(source.basis)):
        add_multiple(out, -dot(out, source.basis[q]), source.basis[q])


@kernel
def load_column(source: Source, column: int, out: Floats) -> None:
    """In the form that `products` takes."""
    read_projected(source, column, out)
    weigh_rows(source, out)


@routine
def _read(values: NDArray[Any], source: Source, column: int, out: Floats) -> None:
    scales = source.scales
    rows = source.rows
    n = len(out)
    if source.layout.order == SPARSE:
        fill(out, 0.0)
        for at in range(source.pointers[column], source.pointers[column + 1]):
            out[rows[at]] = values[at]
    elif source.layout.order == BY_COLUMN:
        own = values[column * n :]
        for i in range(n):
            out[i] = own[i]
    else:
        for i in range(n):
            out[i] = values[i * len(scales) + column]


@kernel
def weigh_rows(source: Source, projected: Floats) -> None:
    """Turn a projected vector into the form that `products` takes."""
    root_weights = source.root_weights
    for i in range(len(projected)):
        projected[i] *= root_weights[i]


@routine
def products(source: Source, vector: Floats, first: int, out: Floats) -> None:
    """Fill `out` with the products of `vector` and the projected columns from `first` on.

    The vector is already projected, so the columns needn't be.
    """
    if source.layout.type == INT8:
        _products(source.int8, source, vector, first, out)
    elif source.layout.type == FLOAT32:
        _products(source.float32, source, vector, first, out)
    else:
        _products(source.float64, source, vector, first, out)
    scales = source.scales[first:]
    for j in range(len(out)):
        out[j] *= scales[j]


def all_products(source: Source, projected: Floats) -> Floats:
    """The products of a projected vector and every projected column."""
    out = np.zeros(len(source.scales))
    _fill_products(source, projected * source.root_weights, out)
    return out


@entry
def _fill_products(source: Source, vector: Floats, out: Floats) -> None:
    for first in range(0, len(out), STREAMED_CHUNK):
        products(lend(source), vector, first, out[first : first + STREAMED_CHUNK])


@routine
def _products(
    values: NDArray[Any], source: Source, vector: Floats, first: int, out: Floats
) -> None:
    rows = source.rows
    n = len(vector)
    width = len(source.scales)
    centres = source.centres[first:]
    if source.layout.order == SPARSE:  # Centres apply only with an intercept, and then cancel.
        for j in range(len(out)):
            total = 0.0
            for at in range(source.pointers[first + j], source.pointers[first + j + 1]):
                total += values[at] * vector[rows[at]]
            out[j] = total
    elif source.layout.order == BY_COLUMN:
        for j in range(len(out)):
            own = values[(first + j) * n :]
            centre = centres[j]
            total = 0.0
            for i in range(n):
                total += (own[i] - centre) * vector[i]
            out[j] = total
    else:
        fill(out, 0.0)
        for i in range(0, n, 2):  # Two rows at a time halve the traffic through `out`.
            second = min(i + 1, n - 1)
            upper = values[i * width + first :]
            lower = values[second * width + first :]
            a = vector[i]
            b = vector[second] if second > i else 0.0
            for j in range(len(out)):
                out[j] += a * (upper[j] - centres[j]) + b * (lower[j] - centres[j])
