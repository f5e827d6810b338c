"""The projected design matrix and its cross products, with a bounded cache of Gram rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine.jit import Records, entry, kernel, record_type, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.packed import Packed, packed_cross_products, packed_products
from pymc_asi.engine.linalg.source import (
    GIVEN,
    STREAMED_CHUNK,
    Source,
    copy,
    dot,
    products,
    read_given,
    read_projected,
    weigh_rows,
)

CACHE_BYTES = 2**27
# Up to this many columns, all of X'X costs less than the rows that a run would ask for.
FULL_GRAM_COLUMNS = 1024
SHORT_COLUMN = 128  # Up to this length, a product is quicker than a look into a large cache.
PACKED_CHUNK = 256
# Packed rows are cheap to work out, and a smaller cache would seldom hold them for two passes.
FEWEST_PACKED_ROWS = 64

SLOT = record_type(column=np.int64, last_used=np.int64)


class Design(NamedTuple):
    """Products come from the first of the first three fields that isn't empty."""

    packed: Packed
    columns: Floats  # Projected, one to a row.
    source: Source
    squared_norms: Floats
    starts: Ints  # Predictor j is the columns starts[j]:starts[j + 1].
    gram_rows: Floats
    slot_of: Ints  # Each column's row in gram_rows, or -1.
    slots: Records


def make_design(
    packed: Packed, columns: Floats, source: Source, starts: Ints, cached_rows: int = 0
) -> Design:
    """A design whose norms and cache are yet to be filled."""
    width = int(starts[-1])
    return Design(
        packed, columns, source, np.zeros(width), starts, *_empty_cache(cached_rows, width)
    )


def whole_gram_pays(width: int, n: int) -> bool:
    """With n far above p it does, since an iteration then doesn't depend on n."""
    return width <= FULL_GRAM_COLUMNS or (width <= n and 8 * width**2 <= CACHE_BYTES)


def with_own_cache(design: Design, least_rows: int = 0) -> Design:
    """The same design for another chain. A whole Gram matrix is shared, being only read."""
    width = len(design.slot_of)
    if design.slot_of.min() >= 0 or design.source.layout.order == GIVEN:
        return design
    rows = min(width, max(least_rows, min(CACHE_BYTES // (8 * width), width // 2)))
    if len(design.packed.sums) and rows < min(FEWEST_PACKED_ROWS, width // 2):
        rows = 0
    source = design.source._replace(buffers=np.zeros_like(design.source.buffers))
    gram_rows, slot_of, slots = _empty_cache(rows, width)
    return design._replace(source=source, gram_rows=gram_rows, slot_of=slot_of, slots=slots)


def fill_rows(design: Design, columns: Ints, slots: Ints, halt: Halt = NEVER) -> None:
    """Work out the Gram rows of `columns`, and hold them in `slots`: all, unless halted."""
    step = max(8, 2**16 // design.columns.shape[1])  # As many as stay in the processor's cache.
    for first in range(0, len(columns), step):
        if halt[0]:
            return
        some, places = columns[first : first + step], slots[first : first + step]
        design.slots["column"][places] = some
        design.slot_of[some] = -2 - places  # See `_reservation`.
        _fill(design, some)


def fill_whole(design: Design, blocks: Iterable[Floats]) -> None:
    """All of the Gram matrix and the norms, from blocks of rows of the projected columns."""
    design.slot_of[:] = design.slots["column"] = np.arange(len(design.slot_of))
    design.gram_rows[:], part = 0.0, np.empty(design.gram_rows.shape)
    for block in blocks:
        _fill_whole(block, part)
        design.gram_rows[:] += part
    design.squared_norms[:] = design.gram_rows.diagonal()


def refill_rows(design: Design) -> None:
    """Work out again the rows that a partial cache is marked as holding."""
    if design.slot_of.min() < 0 and len(design.slots):
        held = np.flatnonzero(design.slot_of >= 0)
        fill_rows(design, held, design.slot_of[held])


def _empty_cache(rows: int, width: int) -> tuple[Floats, Ints, Records]:
    slots = np.zeros(rows, SLOT)
    slots["column"] = -1
    return np.empty((rows, width)), np.full(width, -1, np.int64), slots


@kernel
def cross_products(design: Design, others: Ints, column: int, out: Floats, loaded: bool) -> None:
    """Write the products of `column` with `others` to `out`, from the cache where it can.

    `loaded` says that the source's first buffer holds the column, as `weigh_rows` leaves it.
    """
    own_slot = design.slot_of[column]
    if own_slot >= 0 and (len(design.slots) == len(design.slot_of) or not _short(design)):
        row = design.gram_rows[own_slot]
        for i in range(len(others)):
            out[i] = row[others[i]]
    else:
        _work_out_products(design, others, column, out, loaded)


@kernel
def _short(design: Design) -> bool:
    return len(design.columns) > 0 and design.columns.shape[1] <= SHORT_COLUMN


@routine
def _work_out_products(
    design: Design, others: Ints, column: int, out: Floats, loaded: bool
) -> None:
    source, slot_of, gram_rows = design.source, design.slot_of, design.gram_rows
    columns = design.columns
    if len(design.packed.sums):
        packed_cross_products(design.packed, columns.shape[1], column, others, out)
        return
    for i in range(len(others)):
        slot = slot_of[others[i]]
        if source.layout.order == GIVEN:  # The members' rows stay in the processor's cache.
            read_given(source, others[i], column, out[i : i + 1])
        elif slot >= 0 and not _short(design):
            out[i] = gram_rows[slot, column]
        elif len(columns):
            out[i] = dot(columns[others[i]], columns[column])
        else:
            if not loaded:
                _load(source, column, 0)
                loaded = True
            products(source, source.buffers[0], others[i], out[i : i + 1])


@kernel
def _load(source: Source, column: int, buffer: int) -> None:
    read_projected(source, column, source.buffers[buffer])
    weigh_rows(source, source.buffers[buffer])


@kernel
def has_room(design: Design, columns: int) -> bool:
    """Whether a pass is possible at a model of this many columns."""
    return (
        columns <= len(design.slots) or len(design.packed.sums) > 0 or not design.columns.shape[1]
    )


@kernel
def read_row(design: Design, column: int, first: int, out: Floats) -> None:
    """Part of a Gram row that `cache_rows` was last asked for."""
    if design.slot_of[column] >= 0:
        copy(design.gram_rows[design.slot_of[column], first:], out, len(out))
    elif design.source.layout.order == GIVEN:
        read_given(design.source, column, first, out)
    else:
        packed_products(design.packed, design.columns.shape[1], column, first, out)


@routine
def cache_rows(design: Design, wanted: Ints) -> int:
    """Cache the Gram rows of `wanted` in place of the least recently used. Counts the new."""
    if not len(design.source.scales):  # The whole Gram matrix is at hand.
        return 0
    if len(wanted) > len(design.slots):
        return len(wanted)
    slots, missing, clock = design.slots, 0, 0
    for held in slots:
        clock = max(clock, held.last_used + 1)
    for column in wanted:
        if design.slot_of[column] >= 0:
            slots[design.slot_of[column]].last_used = clock
    for column in wanted:
        if design.slot_of[column] < 0:
            oldest = 0
            for slot in range(len(slots)):
                if slots[slot].last_used < slots[oldest].last_used:
                    oldest = slot
            if slots[oldest].column >= 0:
                design.slot_of[slots[oldest].column] = -1
            slots[oldest].column = column
            slots[oldest].last_used = clock
            design.slot_of[column] = _reservation(oldest)
            missing += 1
    if missing:
        _fill_reserved(design, wanted)
    return missing


@routine
def _fill_reserved(design: Design, wanted: Ints) -> None:
    if len(design.packed.sums):
        _fill_from_packed(design, wanted)
    elif len(design.columns):
        _fill_from_columns(design, wanted)
    else:
        _fill_from_source(design, wanted)
    for column in wanted:
        if design.slot_of[column] < 0:
            design.slot_of[column] = _reservation(design.slot_of[column])


@kernel
def _reservation(slot: int) -> int:
    """Turns a slot into the mark for "reserved, and not yet filled", and the mark back."""
    return -2 - slot


@routine
def _fill_from_packed(design: Design, wanted: Ints) -> None:
    n = design.columns.shape[1]
    for first in range(0, len(design.slot_of), PACKED_CHUNK):
        for column in wanted:
            if design.slot_of[column] < 0:
                row = design.gram_rows[_reservation(design.slot_of[column])]
                packed_products(design.packed, n, column, first, row[first : first + PACKED_CHUNK])


@routine
def _fill_from_columns(design: Design, wanted: Ints) -> None:
    """Read X once, four columns at a time, however many rows are new."""
    columns, slot_of = design.columns, design.slot_of
    for first in range(0, len(columns), 4):
        for column in wanted:
            if slot_of[column] < 0:
                row = design.gram_rows[_reservation(slot_of[column])]
                _four_products(columns, first, columns[column], row)


@kernel
def _four_products(columns: Floats, j0: int, x: Floats, row: Floats) -> None:
    last = len(columns) - 1
    j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
    x0, x1, x2, x3 = columns[j0], columns[j1], columns[j2], columns[j3]
    s0 = s1 = s2 = s3 = 0.0
    for i in range(len(x)):
        s0 += x[i] * x0[i]
        s1 += x[i] * x1[i]
        s2 += x[i] * x2[i]
        s3 += x[i] * x3[i]
    row[j0], row[j1], row[j2], row[j3] = s0, s1, s2, s3


@entry
def _fill_whole(columns: Floats, gram: Floats) -> None:
    for first in range(0, len(columns), 4):
        for column in range(first, len(columns)):
            _four_products(columns, first, columns[column], gram[column])
    for column in range(len(columns)):
        for other in range(column):
            gram[other, column] = gram[column, other]


@routine
def _fill_from_source(design: Design, wanted: Ints) -> None:
    """Read X once for as many new rows as there are buffers."""
    source, start = design.source, 0
    while start < len(wanted):
        stop, used = start, 0
        while stop < len(wanted) and used < len(source.buffers):
            if design.slot_of[wanted[stop]] < 0:
                _load(source, wanted[stop], used)
                used += 1
            stop += 1
        for first in range(0, len(design.slot_of), STREAMED_CHUNK):
            used = 0
            for column in wanted[start:stop]:
                if design.slot_of[column] < 0:
                    row = design.gram_rows[_reservation(design.slot_of[column])]
                    products(
                        source, source.buffers[used], first, row[first : first + STREAMED_CHUNK]
                    )
                    used += 1
        start = stop


@entry
def _fill(design: Design, wanted: Ints) -> None:
    _fill_reserved(lend(design), wanted)
