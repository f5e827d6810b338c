"""Missing predictors as unknowns: one completion of the table, and how each other differs from it.

A hole takes one of a few values. So every column that depends on holes, be it through a spline or
an interaction, can be worked out ahead of the run and looked up in it.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.copula import Variable, fit_copula, hole_numbers
from pymc_asi.data.formula.design import names_and_filled, new_columns, require_by_row
from pymc_asi.data.layout import Layout, dense, describe
from pymc_asi.data.regression import Data
from pymc_asi.engine import Copula, Entries, Holes
from pymc_asi.tables.frames import Table

MOST_LATENTS = 100
MOST_CELLS = 2_000_000  # Rows times latent variables.
MOST_INCOMPLETE_ROWS = 10_000
MOST_TABULATED = 2**24
CURE = "Use missing='drop', or fewer columns or rows."


class Unknowns(NamedTuple):
    """`places` has each variable's column in `filled`."""

    variables: list[Variable]
    places: list[int]
    copula: Copula
    filled: Table


def unknowns_in(table: Table, names: Collection[Any] | None, argument: str) -> Unknowns:
    """Of the columns with these names, or of all."""
    n, width = table.values.shape
    labels = table.names or list(range(width))
    places = [at for at, name in enumerate(labels) if names is None or name in names]
    _require_few("columns", len(places), MOST_LATENTS)
    _require_few("cells", n * len(places), MOST_CELLS)
    values = table.values
    frame = pd.DataFrame(values.toarray() if sparse.issparse(values) else values).copy()
    if table.row_index is not None:
        frame = frame.set_axis(table.row_index)
    variables = [
        Variable.of(labels[at], frame.iloc[:, at], describe(labels[at], argument)) for at in places
    ]
    size = sum(each.width for each in variables)
    _require_few("columns, with a factor counted by its levels", size, MOST_LATENTS)
    _require_few("cells", n * size, MOST_CELLS)
    own = frame.iloc[:, places]
    _require_few("incomplete rows", int(own.isna().any(axis=1).sum()), MOST_INCOMPLETE_ROWS)

    copula = fit_copula(variables, own)
    levels = copula.observed.copy()
    levels[levels < 0] = copula.levels
    for variable, at, own_levels in zip(variables, places, levels, strict=True):
        if frame.iloc[:, at].hasnans:
            frame.isetitem(at, variable.filled(frame.iloc[:, at], own_levels))
    return Unknowns(variables, places, copula, table._replace(values=frame))


def _require_few(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"missing='impute' takes at most {most:,} {what}, and here there are {count:,}. {CURE}"
        )


class _Source(NamedTuple):
    """A formula's term, or a plain column."""

    label: Any
    places: list[int]  # Of the table's columns that it is made of.
    columns: Ints  # Its own, among the user's in input order.
    evaluate: Callable[[pd.DataFrame], Floats]  # From just those columns of the table.


def _sources(layout: Layout, table: Table, context: Mapping[str, Any]) -> Iterator[_Source]:
    if layout.formula is None:
        for at, name in enumerate(layout.variables):
            own = Layout(1, [name], {0: layout.levels[at]} if at in layout.levels else {})
            yield _Source(name, [at], layout.columns_of_variable(at), partial(_expanded, own))
        return
    require_by_row(layout.formula)
    for term in layout.formula["terms"]:
        names = names_and_filled(term["factors"])[0]
        places = [at for at, name in enumerate(table.names or ()) if name in names]
        columns = np.flatnonzero(layout.labels == term["label"])
        evaluate = partial(_evaluated, layout.formula | {"terms": [term]}, context)
        yield _Source(term["label"], places, columns, evaluate)


def _expanded(layout: Layout, frame: pd.DataFrame) -> Floats:
    return dense(layout.expand(Table(frame, layout.names, None), "X"))


def _evaluated(recipe: dict[str, Any], context: Mapping[str, Any], frame: pd.DataFrame) -> Floats:
    table = Table(frame, frame.columns.tolist(), frame.index)
    return dense(new_columns(recipe, table, context, "table").values)


class _Pattern(NamedTuple):
    """The rows in which a source lacks just these variables."""

    source: _Source
    variables: Ints
    rows: Ints


def with_holes(data: Data, unknowns: Unknowns, context: Mapping[str, Any]) -> Data:
    """`data` was read from the filled table."""
    is_missing = unknowns.copula.observed < 0
    patterns = []
    for source in _sources(data.layout, unknowns.filled, context):
        own = np.flatnonzero(np.isin(unknowns.places, source.places))
        kinds, which = np.unique(is_missing[own].T, axis=0, return_inverse=True)
        for at in np.flatnonzero(kinds.any(axis=1)):
            patterns.append(_Pattern(source, own[kinds[at]], np.flatnonzero(which.ravel() == at)))
    coding = _coding_of(data)
    _require_small_tables(patterns, unknowns, coding)
    entries = _entries(patterns, unknowns, coding) if patterns else Entries()
    return replace(data, variables=tuple(unknowns.variables), holes=Holes(entries, unknowns.copula))


def _coding_of(data: Data) -> sparse.csr_array:
    """From the user's columns in input order, to the engine's candidates and then the forced."""
    layout = data.layout
    forced = np.flatnonzero(layout.owners < 0)
    n_candidates = len(layout.order)
    size = n_candidates + len(forced)
    if data.coding is None:
        weights = sparse.diags_array(data.predictors.scales, shape=(size, n_candidates))
    else:
        weights = data.coding.weights[:size]
    as_forced = sparse.eye_array(size, len(data.predictors.always), k=-n_candidates)
    both = sparse.hstack([weights, as_forced], "csr")
    return sparse.csr_array(both[np.argsort(np.append(layout.order, forced))])


def _require_small_tables(
    patterns: list[_Pattern], unknowns: Unknowns, coding: sparse.csr_array
) -> None:
    sizes = [
        len(each.rows)
        * math.prod(len(unknowns.variables[at].values) for at in each.variables)
        * len(np.unique(coding[each.source.columns].indices))
        for each in patterns
    ]
    if sum(sizes) > MOST_TABULATED:
        worst = patterns[sizes.index(max(sizes))]
        raise ValueError(
            f"missing='impute' would have to work out {sum(sizes):,} values of the terms, and the "
            f"limit is {MOST_TABULATED:,}. The most are for {worst.source.label!r}, where "
            f"{len(worst.rows):,} rows lack {len(worst.variables)} of its columns. Leave such "
            "terms out, or use missing='drop'."
        )


def _entries(patterns: list[_Pattern], unknowns: Unknowns, coding: sparse.csr_array) -> Entries:
    numbers = hole_numbers(unknowns.copula.observed)
    depth = max(len(each.variables) for each in patterns)
    parts = []
    tables = []
    for pattern in patterns:
        shape = [len(unknowns.variables[at].values) for at in pattern.variables]
        weights = coding[pattern.source.columns]
        columns = np.unique(weights.indices).astype(np.int64)
        differences = _differences(pattern, unknowns, shape)
        tables.append(np.einsum("rlu,uc->crl", differences, weights[:, columns].toarray()).ravel())

        count = len(columns) * len(pattern.rows)
        holes, strides = np.zeros((2, count, depth), np.int64)
        own = numbers[np.ix_(pattern.variables, pattern.rows)].T
        holes[:, : len(shape)] = np.tile(own, (len(columns), 1))
        strides[:, : len(shape)] = math.prod(shape) // np.cumprod(shape)
        lengths = np.full(count, math.prod(shape))
        rows = np.tile(pattern.rows, len(columns))
        parts.append((np.repeat(columns, len(pattern.rows)), rows, lengths, holes, strides))

    columns, rows, lengths, holes, strides = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(columns, kind="stable")
    return Entries(
        starts=np.searchsorted(columns[order], np.arange(coding.shape[1] + 1)),
        rows=rows[order],
        firsts=(np.cumsum(lengths) - lengths)[order],
        holes=holes[order],
        strides=strides[order],
        tables=np.concatenate(tables),
    )


def _differences(pattern: _Pattern, unknowns: Unknowns, shape: list[int]) -> Floats:
    """From the filled table's: by row, by combination of the holes' levels, and by column."""
    source = pattern.source
    frame = unknowns.filled.values.iloc[pattern.rows, source.places]
    combinations = np.indices(shape).reshape(len(shape), -1)
    expanded = frame.iloc[np.repeat(np.arange(len(frame)), combinations.shape[1])].copy()
    for at, levels in zip(pattern.variables, combinations, strict=True):
        place = source.places.index(unknowns.places[at])
        values = pd.Series(unknowns.variables[at].values, dtype=frame.dtypes.iloc[place])
        expanded.isetitem(place, values.array.take(np.tile(levels, len(frame))))
    by_row = source.evaluate(expanded).reshape(len(frame), combinations.shape[1], -1)
    return by_row - source.evaluate(frame)[:, None]
