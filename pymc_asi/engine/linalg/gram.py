"""Working out rows of the Gram matrix X'X: all of them, or some for a cache of bounded size."""

from collections.abc import Iterable

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine.jit import entry, kernel, routine, view
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.design import Design, is_copied, is_given, is_packed, n_rows
from pymc_asi.engine.linalg.packed import packed_products
from pymc_asi.engine.linalg.source import STREAMED_CHUNK, load_column, products
from pymc_asi.engine.linalg.vectors import four_dots

PACKED_CHUNK = 256


def fill_rows(design: Design, columns: Ints, slots: Ints, halt: Halt = NEVER) -> None:
    """Work out the Gram rows of `columns`, and hold them in `slots`: all, unless halted."""
    step = max(8, 2**16 // n_rows(design))  # As many as stay in the processor's cache.
    for first in range(0, len(columns), step):
        if halt[0]:
            return
        some = slice(first, first + step)
        design.slots["column"][slots[some]] = columns[some]
        design.slot_of[columns[some]] = _reservation(slots[some])
        _fill(design, columns[some])


def fill_whole(design: Design, blocks: Iterable[Floats]) -> None:
    """All of the Gram matrix and the norms, from blocks of rows of the projected columns."""
    design.mark_all_rows()
    design.gram_rows[:] = 0.0
    part = np.empty(design.gram_rows.shape)
    for block in blocks:
        _fill_whole(block, part)
        design.gram_rows[:] += part
    design.squared_norms[:] = design.gram_rows.diagonal()


def refill_rows(design: Design) -> None:
    """Work out again the rows that a partial cache is marked as holding."""
    if len(design.slots) and not design.has_all_rows:
        held = np.flatnonzero(design.slot_of >= 0)
        fill_rows(design, held, design.slot_of[held])


@kernel
def can_cache(design: Design, columns: int) -> bool:
    """Whether a sweep can read the Gram rows of a model of this many columns."""
    return columns <= len(design.slots) or is_packed(design) or is_given(design)


@routine
def cache_rows(design: Design, wanted: Ints) -> int:
    """Cache the Gram rows of `wanted` in place of the least recently used. Counts the new."""
    slots = design.slots
    if len(wanted) > len(slots):  # They are then worked out as they are read.
        return len(wanted)
    slot_of = design.slot_of
    missing = 0
    for i in range(len(wanted)):
        missing += slot_of[wanted[i]] < 0
    if is_given(design):
        return missing

    now = 0
    for slot in range(len(slots)):
        now = max(now, slots[slot].last_used + 1)
    for i in range(len(wanted)):
        if slot_of[wanted[i]] >= 0:
            slots[slot_of[wanted[i]]].last_used = now
    for i in range(len(wanted)):
        if slot_of[wanted[i]] < 0:
            _reserve_oldest_slot(design, wanted[i], now)
    if missing:
        _fill_reserved(design, wanted)
    return missing


@kernel
def _reserve_oldest_slot(design: Design, column: int, now: int) -> None:
    slots = design.slots
    oldest = 0
    for slot in range(len(slots)):
        if slots[slot].last_used < slots[oldest].last_used:
            oldest = slot
    if slots[oldest].column >= 0:
        design.slot_of[slots[oldest].column] = -1
    slots[oldest].column = column
    slots[oldest].last_used = now
    design.slot_of[column] = _reservation(oldest)


@kernel
def _reservation(slot: int | Ints) -> int | Ints:
    """Turns a slot into the mark for "reserved, and not yet filled", and the mark back."""
    return -2 - slot


@view
def _reserved_row(design: Design, column: int) -> Floats:
    return design.gram_rows[_reservation(design.slot_of[column])]


@routine
def _fill_reserved(design: Design, wanted: Ints) -> None:
    if is_packed(design):
        _fill_from_packed(design, wanted)
    elif is_copied(design):
        _fill_from_columns(design, wanted)
    else:
        _fill_from_source(design, wanted)
    for column in wanted:
        if design.slot_of[column] < 0:
            design.slot_of[column] = _reservation(design.slot_of[column])


@entry
def _fill(design: Design, wanted: Ints) -> None:
    _fill_reserved(lend(design), wanted)


@routine
def _fill_from_packed(design: Design, wanted: Ints) -> None:
    for first in range(0, len(design.slot_of), PACKED_CHUNK):
        for column in wanted:
            if design.slot_of[column] < 0:
                part = _reserved_row(design, column)[first : first + PACKED_CHUNK]
                packed_products(design.packed, n_rows(design), column, first, part)


@routine
def _fill_from_columns(design: Design, wanted: Ints) -> None:
    """Read X once, four columns at a time, however many rows are new."""
    columns = design.columns
    for first in range(0, len(columns), 4):
        for column in wanted:
            if design.slot_of[column] < 0:
                _four_products(columns, first, columns[column], _reserved_row(design, column))


@routine
def _fill_from_source(design: Design, wanted: Ints) -> None:
    """Read X once for as many new rows as there are buffers."""
    source = design.source
    start = 0
    while start < len(wanted):
        stop = start
        used = 0
        while stop < len(wanted) and used < len(source.buffers):
            if design.slot_of[wanted[stop]] < 0:
                load_column(source, wanted[stop], source.buffers[used])
                used += 1
            stop += 1
        for first in range(0, len(design.slot_of), STREAMED_CHUNK):
            used = 0
            for column in wanted[start:stop]:
                if design.slot_of[column] < 0:
                    part = _reserved_row(design, column)[first : first + STREAMED_CHUNK]
                    products(source, source.buffers[used], first, part)
                    used += 1
        start = stop


@entry
def _fill_whole(columns: Floats, gram: Floats) -> None:
    for first in range(0, len(columns), 4):
        for column in range(first, len(columns)):
            _four_products(columns, first, columns[column], gram[column])
    for column in range(len(columns)):
        for other in range(column):
            gram[other, column] = gram[column, other]


@kernel
def _four_products(columns: Floats, j0: int, x: Floats, row: Floats) -> None:
    """Of x with the columns from j0 on."""
    last = len(columns) - 1
    j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
    row[j0], row[j1], row[j2], row[j3] = four_dots(
        x, columns[j0], columns[j1], columns[j2], columns[j3]
    )
