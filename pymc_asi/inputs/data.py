"""A regression's data, checked and laid out for the engine."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.engine import FAMILIES, Floats, Matrix, Predictors, Projection, squared_norms
from pymc_asi.inputs.frames import read_table
from pymc_asi.inputs.layout import Layout, column_blocks, dense, plain_layout, require_finite
from pymc_asi.inputs.options import require_choice
from pymc_asi.inputs.rows import Rows
from pymc_asi.inputs.separation import unbounded_rows, warn_of_unbounded


@dataclass(frozen=True)
class Extras:
    """The optional parts of the data, as the user gave them."""

    always: Any = None
    groups: Any = None
    weights: Any = None
    offset: Any = None
    trials: Any = None


@dataclass(frozen=True)
class Data:
    """`predictors.always` holds X's forced columns, then those of `always_layout`, centred."""

    layout: Layout
    always_layout: Layout
    predictors: Predictors
    always_centres: Floats
    constant: np.ndarray  # By predictor: none of its columns varies.
    y: Floats
    weights: Floats
    offset: Floats
    trials: Floats  # 1, but for the binomial.
    family: str = "normal"
    classes: tuple[str, ...] = ()
    unbounded: bool = False  # The likelihood rises for ever along some flat coefficients.


def read_data(
    X: Any, y: Any, extras: Extras, *, family: str = "normal", standardize: bool, y_name: str = "y"
) -> Data:
    require_choice("family", family, FAMILIES)
    table = read_table(X, "X")
    if 0 in table.values.shape:
        raise ValueError(f"`X` is empty: its shape is {table.values.shape}.")
    rows = Rows(table.values.shape, table.row_index)
    trials = rows.trials(extras.trials, family)
    response, classes = rows.response(y, family, trials, y_name)
    weights = rows.weights(extras.weights)
    layout = plain_layout(table, "X")
    by_name = _is_names(extras.always, layout, len(response))
    forced = _positions(extras.always, layout) if by_name else []
    layout = replace(layout, forced=forced, groups=_group_labels(extras.groups, layout))
    if len(forced) == layout.n_variables:
        raise ValueError("`always` names every column of `X`, so there is nothing to select.")
    matrix = layout.expand(table, "X")
    require_finite(matrix, layout.column_names, table.row_index, "X")
    matrix, own_always = layout.split(matrix)
    always_layout, more_always = _read_always(None if by_name else extras.always, rows)
    always = np.hstack([own_always, more_always])

    centres, spreads = _centres_and_spreads(
        matrix, None if family == "normal" else weights * trials
    )
    scales = 1.0 / np.where(spreads > 0, spreads, 1.0) if standardize else np.ones(len(spreads))
    always_centres = always.mean(axis=0)
    data = Data(
        layout=layout,
        always_layout=always_layout,
        predictors=Predictors(
            matrix,
            centres,
            scales,
            layout.starts,
            np.ascontiguousarray((always - always_centres).T),
            mapped=isinstance(matrix, np.memmap),
        ),
        always_centres=always_centres,
        constant=np.add.reduceat(spreads, layout.starts[:-1]) == 0,
        y=response,
        weights=weights,
        trials=trials,
        offset=rows.offset(extras.offset),
        family=family,
        classes=tuple(classes),
    )
    _check_flat_part(data, y_name)
    if family != "normal" and always.shape[1]:
        rows_out = unbounded_rows(family, response, trials, data.predictors.always)
        if rows_out.any():
            names = always_names(layout, always_layout)
            levels = [
                (each.variables[i], each.levels[i])
                for each, chosen in ((layout, forced), (always_layout, always_layout.levels))
                for i in chosen
                if i in each.levels
            ]
            warn_of_unbounded(rows_out, always, names, levels, y_name)
            data = replace(data, unbounded=True)
    return data


def stored_by_column(data: Data) -> Data:
    """For weights that keep changing. Columns are then read at every use, so strides are dear."""
    predictors = data.predictors
    if predictors.mapped or not isinstance(predictors.matrix, np.ndarray):
        return data
    return replace(
        data, predictors=predictors._replace(matrix=np.asfortranarray(predictors.matrix))
    )


def always_names(layout: Layout, always_layout: Layout) -> list[Any]:
    own = layout.column_names[layout.owners < 0].tolist()
    if always_layout.names is None:
        return own + [f"always[{i}]" for i in range(len(always_layout.column_names))]
    return own + always_layout.column_names.tolist()


def warn_of_constants(data: Data, stacklevel: int) -> None:
    if data.constant.any():
        warnings.warn(
            f"`X` has constant column(s): {some(data.layout.predictors[data.constant])}. "
            "They say nothing about the response, and have no effect on the fit.",
            stacklevel=stacklevel + 1,
        )


def some(names: pd.Index, most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most].tolist())) + more


def _is_names(always: Any, layout: Layout, n: int) -> bool:
    if isinstance(always, str | int | np.integer):
        return True
    if not isinstance(always, list | tuple | set | pd.Index | np.ndarray):
        return False
    items = list(always)
    whole = all(isinstance(item, int | np.integer) for item in items)
    return (whole or all(isinstance(item, str) for item in items)) and (
        len(items) != n or (n < layout.n_variables and len(set(items)) == n and not whole)
    )


def _positions(always: Any, layout: Layout) -> list[int]:
    names = pd.Index([always] if np.isscalar(always) else list(always))
    at = layout.variables.get_indexer(names)
    if (at < 0).any():
        raise ValueError(
            f"`always` names {some(names[at < 0])}, but `X` has no such column. Pass names of "
            "X's columns, or an array with one row for each row of X."
        )
    return sorted(set(at.tolist()))


def _read_always(always: Any, rows: Rows) -> tuple[Layout, Floats]:
    if always is None:
        return Layout(0), np.zeros((rows.shape[0], 0))
    table = read_table(rows.align(always, "always"), "always")
    layout = plain_layout(table, "always")
    matrix = dense(layout.expand(table, "always"))
    require_finite(matrix, layout.column_names, table.row_index, "always")
    return layout, matrix


def _group_labels(groups: Any, layout: Layout) -> list[Any] | None:
    if groups is None:
        return None
    by_name = isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex)
    if isinstance(groups, Mapping) or by_name:
        mapping = dict(groups)
        unknown = pd.Index([name for name in mapping if name not in layout.variables])
        if len(unknown):
            raise ValueError(
                f"`groups` names {some(unknown)}, but `X` has no such column. "
                "It must map the name of a column to the label of its group."
            )
        groups = [mapping.get(name, name) for name in layout.variables]
    labels = pd.Index(list(groups))
    if len(labels) != layout.n_variables or labels.hasnans:
        raise ValueError(
            f"`groups` has {labels.notna().sum()} labels, but `X` has {layout.n_variables} "
            "columns. Give one label for each column."
        )
    return labels.tolist() if pd.api.types.is_integer_dtype(labels) else [str(x) for x in labels]


def _centres_and_spreads(matrix: Matrix, counts: Floats | None) -> tuple[Floats, Floats]:
    """Each row stands for `counts` rows, if those are given."""
    centres, spreads = np.zeros((2, matrix.shape[1]))
    shares = None if counts is None or np.ptp(counts) == 0 else counts / counts.sum()
    for block in column_blocks(matrix):
        values = dense(matrix[:, block])
        first = values[0 if shares is None else shares.argmax()].copy()
        values = values - first  # A constant column becomes exactly 0.
        shift = values.mean(axis=0) if shares is None else np.einsum("i,ij->j", shares, values)
        values -= shift
        if shares is not None:
            values *= np.sqrt(len(shares) * shares)[:, None]
        centres[block] = first + shift
        spreads[block] = np.sqrt(squared_norms(values.T) / len(values))
    if not np.isfinite(spreads).all():
        raise ValueError("`X` has values whose squares overflow. Rescale its columns.")
    return centres, spreads


def _check_flat_part(data: Data, y_name: str) -> None:
    projection = Projection(data.weights * data.trials, data.predictors.always)
    if projection.redundant:
        name = always_names(data.layout, data.always_layout)[projection.redundant[0]]
        raise ValueError(
            f"The `always` column {name!r} is constant, or a combination of those before it. "
            "Drop it: the intercept is in every model already."
        )
    if data.family == "normal" and not projection.apply(data.y - data.offset).any():
        raise ValueError(
            f"The intercept, `always` and `offset` explain `{y_name}` exactly, so nothing is "
            "left to select for. Drop some of them, or add rows."
        )
