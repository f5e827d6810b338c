"""The projected design matrix, and the cross products of its columns."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import Records, kernel, record_type, routine
from pymc_asi.engine.linalg.packed import Packed, packed_cross_products, packed_products
from pymc_asi.engine.linalg.source import GIVEN, Source, load_column, products, read_given
from pymc_asi.engine.linalg.vectors import copy, dot, four_dots

CACHE_BYTES = 2**27
# Up to this many columns, all of X'X costs less than the rows that a run would ask for.
FULL_GRAM_COLUMNS = 1024
SHORT_COLUMN = 256  # Up to this length, a product is quicker than a read from a large cache.
SHORT_COLUMNS_CACHED = 256  # Only sweeps read their rows, and more would cost more in new memory.
# Packed rows are cheap to work out, and a smaller cache would seldom hold them for two sweeps.
FEWEST_PACKED_ROWS = 64

SLOT = record_type(column=np.int64, last_used=np.int64)


class Design(NamedTuple):
    """Products come from `packed` if X is packed, from `columns` if it is copied, or from `source`.

    `gram_rows` holds all rows of the Gram matrix X'X, or is a cache of some: see `gram`.
    """

    packed: Packed
    columns: Floats  # Projected, one to a row. Without any, it still has the length of one.
    source: Source
    squared_norms: Floats
    starts: Ints  # Predictor j is the columns starts[j]:starts[j + 1].
    gram_rows: Floats
    slot_of: Ints  # Each column's row in `gram_rows`, or -1.
    slots: Records

    @property
    def has_all_rows(self) -> bool:
        """Whether all of the Gram matrix has been worked out."""
        return bool(self.slot_of.min() >= 0)

    def mark_all_rows(self) -> None:
        self.slot_of[:] = np.arange(len(self.slot_of))
        self.slots["column"] = self.slot_of


def make_design(
    packed: Packed, columns: Floats, source: Source, starts: Ints, cached_rows: int = 0
) -> Design:
    """A design whose norms and cache are yet to be filled."""
    width = int(starts[-1])
    cache = _empty_cache(cached_rows, width)
    return Design(packed, columns, source, np.zeros(width), starts, *cache)


def whole_gram_pays(width: int, n: int) -> bool:
    """With n far above p it does, since an iteration then doesn't depend on n."""
    return width <= FULL_GRAM_COLUMNS or (width <= n and 8 * width**2 <= CACHE_BYTES)


def with_own_cache(design: Design, least_rows: int = 0) -> Design:
    """The same design for another chain. A whole Gram matrix is shared, being only read."""
    if design.has_all_rows or is_given(design):
        return design
    width = len(design.slot_of)
    affordable = min(CACHE_BYTES // (8 * width), width // 2)
    if _has_short_columns(design):
        affordable = min(affordable, SHORT_COLUMNS_CACHED)
    rows = min(width, max(least_rows, affordable))
    if is_packed(design) and rows < min(FEWEST_PACKED_ROWS, width // 2):
        rows = 0
    source = design.source._replace(buffers=np.zeros_like(design.source.buffers))
    gram_rows, slot_of, slots = _empty_cache(rows, width)
    return design._replace(source=source, gram_rows=gram_rows, slot_of=slot_of, slots=slots)


def _empty_cache(rows: int, width: int) -> tuple[Floats, Ints, Records]:
    slots = np.zeros(rows, SLOT)
    slots["column"] = -1
    return np.empty((rows, width)), np.full(width, -1, np.int64), slots


@kernel
def is_packed(design: Design) -> bool:
    return len(design.packed.sums) > 0


@kernel
def is_copied(design: Design) -> bool:
    return len(design.columns) > 0


@kernel
def is_given(design: Design) -> bool:
    """Whether it has cross products and no X."""
    return bool(design.source.layout.order == GIVEN)


@kernel
def holds_whole_gram(design: Design) -> bool:
    return len(design.slots) == len(design.slot_of)


@kernel
def n_rows(design: Design) -> int:
    return design.columns.shape[1]  # type: ignore[no-any-return]


@kernel
def width_of(design: Design, predictor: int) -> int:
    return design.starts[predictor + 1] - design.starts[predictor]  # type: ignore[no-any-return]


@kernel
def cross_products(design: Design, others: Ints, column: int, out: Floats, loaded: bool) -> None:
    """Write the products of `column` with `others` to `out`, from the cache where it can.

    `loaded` says that the source's first buffer holds the column, as `load_column` leaves it.
    """
    slot = design.slot_of[column]
    if slot >= 0 and (holds_whole_gram(design) or not _has_short_columns(design)):
        row = design.gram_rows[slot]
        for i in range(len(others)):
            out[i] = row[others[i]]
    else:
        _work_out_products(design, others, column, out, loaded)


@kernel
def _has_short_columns(design: Design) -> bool:
    return is_copied(design) and n_rows(design) <= SHORT_COLUMN


@routine
def _work_out_products(
    design: Design, others: Ints, column: int, out: Floats, loaded: bool
) -> None:
    if is_packed(design):
        packed_cross_products(design.packed, n_rows(design), column, others, out)
        return
    if _has_short_columns(design):
        _multiply_short_columns(design.columns, others, column, out)
        return
    source = design.source
    columns = design.columns
    for i in range(len(others)):
        slot = design.slot_of[others[i]]
        if is_given(design):  # The members' rows stay in the processor's cache.
            read_given(source, others[i], column, out[i : i + 1])
        elif slot >= 0:
            out[i] = design.gram_rows[slot, column]
        elif is_copied(design):
            out[i] = dot(columns[others[i]], columns[column])
        else:
            if not loaded:
                load_column(source, column, source.buffers[0])
                loaded = True
            products(source, source.buffers[0], others[i], out[i : i + 1])


@kernel
def _multiply_short_columns(columns: Floats, others: Ints, column: int, out: Floats) -> None:
    last = len(others) - 1
    for i0 in range(0, len(others), 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        a, b, c, d = (
            columns[others[i0]],
            columns[others[i1]],
            columns[others[i2]],
            columns[others[i3]],
        )
        out[i0], out[i1], out[i2], out[i3] = four_dots(columns[column], a, b, c, d)


@kernel
def read_row(design: Design, column: int, first: int, out: Floats) -> None:
    """Part of a Gram row that `cache_rows` was last asked for."""
    if design.slot_of[column] >= 0:
        copy(design.gram_rows[design.slot_of[column], first:], out, len(out))
    elif is_given(design):
        read_given(design.source, column, first, out)
    else:
        packed_products(design.packed, n_rows(design), column, first, out)
