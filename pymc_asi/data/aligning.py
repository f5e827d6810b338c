"""Bringing the arguments that have a value for each row together, and leaving rows out."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_asi.checks.names import find, nearest
from pymc_asi.checks.notices import warn
from pymc_asi.data.layout import column_blocks, describe
from pymc_asi.tables.columns import empty_column
from pymc_asi.tables.frames import Table, read_table
from pymc_asi.tables.rows import Column, Rows

BY_ROW = ("weights", "offset", "trials", "event", "start")


@dataclass(frozen=True)
class Extras:
    """The optional parts of the data, as the user gave them."""

    always: Any = None
    groups: Any = None
    weights: Any = None
    offset: Any = None
    trials: Any = None
    event: Any = None
    strata: Any = None
    random: Any = None
    random_cov: Any = None
    treatment: Any = None
    # These two are for fitting a result's data again.
    start: Any = None
    random_terms: Any = ()


def split_survival(y: Any, extras: Extras) -> tuple[Any, Extras]:
    """scikit-survival's y has two fields: whether the event was seen, and the time."""
    fields = (y.dtype.names or ()) if isinstance(y, np.ndarray) else ()
    events = [name for name in fields if y.dtype[name] == np.bool_]
    if len(fields) != 2 or len(events) != 1:
        return y, extras
    if extras.event is not None:
        raise ValueError(f"`y` has the events, as its field {events[0]!r}. Leave `event` out.")
    [time] = set(fields) - set(events)
    return y[time], replace(extras, event=y[events[0]])


def named_columns(extras: Extras) -> dict[str, str]:
    return {name: value for name, value in values_by_row(extras).items() if isinstance(value, str)}


def values_by_row(extras: Extras) -> dict[str, Any]:
    values = {name: getattr(extras, name) for name in BY_ROW}
    return {name: value for name, value in values.items() if value is not None}


def given_by_row(extras: Extras) -> dict[str, str]:
    """For `Layout.by_row`."""
    return dict.fromkeys(values_by_row(extras), "") | named_columns(extras)


def with_named_columns(table: Table, extras: Extras, argument: str) -> Extras:
    """With the table's column in the place of each name."""
    values = {}
    for extra, name in named_columns(extras).items():
        [at] = find([name], pd.Index(table.names or []))
        if at < 0:
            raise ValueError(
                f"`{extra}` is {name!r}, but `{argument}` has no such column."
                f"{nearest(name, table.names or [])} Pass a column's name, or one value for each "
                "row."
            )
        values[extra] = table.column(at)
    return replace(extras, **values)


class Aligned(NamedTuple):
    """All that has a value for each row, in one order. `columns` has "y" and the like."""

    table: Table
    always: Table | None
    columns: dict[str, Column]

    @classmethod
    def of(
        cls, table: Table, given: dict[str, Any], always: Any, names: dict[str, str]
    ) -> "Aligned":
        """`names` has the user's words for "table", and for some columns."""
        rows = Rows(table.values.shape, table.row_index, names["table"])
        columns = {key: rows.column(value, names.get(key, key)) for key, value in given.items()}
        flat = None if always is None else read_table(rows.align(always, "always"), "always")
        return cls(table._replace(row_index=rows.index), flat, columns)

    def kept(self, dropping: bool, filled: Collection[Any], argument: str) -> "Aligned":
        """Without the rows of weight 0 and, if `dropping`, the incomplete ones.

        Rows keep their labels, or their numbers. The columns in `filled` may have missing values.
        """
        table, always, columns = self
        keep = np.ones(table.values.shape[0], bool)
        if "weights" in columns:
            keep = ~columns["weights"].series.isin([0]).to_numpy()
        if dropping:
            gaps: dict[str, Any] = {}
            for each in columns.values():
                gaps[each.where] = gaps.get(each.where, False) | each.series.isna().to_numpy()
            gaps |= _gaps(table, argument) | ({} if always is None else _gaps(always, "always"))
            keep = _complete(
                keep, {name: gaps[name] for name in gaps if name not in map(repr, filled)}
            )
        if keep.all():
            return self
        if not keep.any():
            raise ValueError(
                "No row is left once those that are incomplete or have weight 0 are out."
            )
        index = (pd.RangeIndex(len(keep)) if table.row_index is None else table.row_index)[keep]
        cut = {
            key: each._replace(series=each.series[keep].set_axis(index))
            for key, each in columns.items()
        }
        return Aligned(table.rows(keep, index), always and always.rows(keep, index), cut)


def incomplete_rows(table: Table, names: Collection[Any] | None) -> np.ndarray:
    """Those with a missing value in one of these columns, or in any."""
    if names is not None and table.names is not None:
        at = find(names, pd.Index(table.names))
        table = table.columns(at[at >= 0])
    found = np.zeros(table.values.shape[0], bool)
    for _, missing in _missing(table):
        found |= missing
    return found


def _gaps(table: Table, argument: str) -> dict[str, np.ndarray]:
    """By column that has any, the rows that are missing."""
    gaps = {}
    for name, missing in _missing(table):
        if missing.all():
            raise empty_column(describe(name, argument))
        gaps[repr(name)] = missing
    return gaps


def _missing(table: Table) -> Iterator[tuple[Any, np.ndarray]]:
    values = table.values
    frame = isinstance(values, pd.DataFrame)
    if not frame and values.dtype.kind != "f":
        return
    for block in column_blocks(values):
        part = values.iloc[:, block] if frame else values[:, block]
        missing = np.asarray(pd.isna(part.toarray() if sparse.issparse(part) else part))
        for at in np.flatnonzero(missing.any(axis=0)).tolist():
            name = block.start + at if table.names is None else table.names[block.start + at]
            yield name, missing[:, at]


def _complete(keep: np.ndarray, gaps: dict[str, np.ndarray]) -> np.ndarray:
    counts = {name: int((rows & keep).sum()) for name, rows in gaps.items()}
    counts = {name: count for name, count in counts.items() if count}
    if not counts:
        return keep
    complete = keep & ~np.any([gaps[name] for name in counts], axis=0)
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    causes = ", ".join(f"{name} ({counts[name]})" for name in worst[:10])
    more = f" and {len(worst) - 10} more columns" if len(worst) > 10 else ""
    warn(
        f"Left out {keep.sum() - complete.sum()} of {len(keep)} rows, for missing values in "
        f"{causes}{more}."
    )
    return complete  # type: ignore[no-any-return]
