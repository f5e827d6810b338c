"""How a user's variables map to predictors, and predictors to columns of numbers."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import decoded, find, misreading, nearest
from pymc_asi.data.formula.design import label_of, names_and_filled, new_columns
from pymc_asi.tables.columns import (
    as_numbers,
    dummies,
    empty_column,
    find_levels,
    not_finite,
)
from pymc_asi.tables.frames import Table, read_new_table


@dataclass(frozen=True)
class Layout:
    """Variables are X's own columns, known by position. A predictor is one, or a group of them.

    `forced` variables are in every model, and have no indicator.
    """

    n_variables: int
    names: list[Any] | None = None
    levels: dict[int, list[str]] = field(default_factory=dict)
    forced: list[int] = field(default_factory=list)
    groups: list[Any] | None = None
    given: dict[str, Any] = field(default_factory=dict)  # See `Table`.
    formula: dict[str, Any] | None = None  # Its recipe. The variables are then its columns.
    # Of `weights`, `offset`, `trials` and `event`, those that the fit had: a column's name, or "".
    by_row: dict[str, str] | None = None
    indicators: list[Any] | None = None  # The groups' order, if not that of their first use.
    # If given, new rows need only these predictors and what is forced, and the rest are 0.
    read_for: list[int] | None = None

    def to_json(self) -> str:
        saved = (each.name for each in fields(self) if each.name != "read_for")
        return json.dumps({name: getattr(self, name) for name in saved})

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        values = json.loads(text)
        values["levels"] = {int(key): value for key, value in values["levels"].items()}
        return cls(**values)

    def shown(self, labels: pd.Index) -> pd.Index:
        """With the names as the user gave them."""
        numbered = self.names is not None and pd.api.types.is_integer_dtype(self.variables)
        if not (self.given or numbered) or pd.api.types.is_integer_dtype(labels):
            return labels
        given = self.given or {str(name): name for name in self.names or ()}
        names = [decoded(given.get(label, label)) for label in labels]
        if len(
            {len(name) if isinstance(name, tuple) else -at for at, name in enumerate(names)}
        ) == 1 and isinstance(names[0], tuple):
            return pd.MultiIndex.from_tuples(names)
        mixed = len(set(map(type, names))) > 1
        return pd.Index(names, object if mixed else None, name=labels.name, tupleize_cols=False)

    def find(self, wanted: Iterable[Any], labels: pd.Index) -> np.ndarray:
        """Positions, or -1. A formula's term is found whatever its spaces and order."""
        wanted = list(wanted)
        at = find(wanted, labels)
        if self.formula is not None and (at < 0).any():

            def loosely(label: Any) -> frozenset[str]:
                return frozenset(re.sub(r"[\s`]", "", str(label)).replace('"', "'").split(":"))

            places = {loosely(label): place for place, label in enumerate(labels)}
            at = np.where(at < 0, [places.get(loosely(name), -1) for name in wanted], at)
        return at

    def factors(self, variables: Iterable[int]) -> list[tuple[Any, list[str]]]:
        """The names and levels of those that are factors. A formula's are all listed."""
        if self.formula is not None:
            return [
                (label_of(code, self.formula), each)
                for code, each in self.formula["levels"].items()
            ]
        return [(self.variables[i], self.levels[i]) for i in variables if i in self.levels]

    @cached_property
    def variables(self) -> pd.Index:
        return pd.RangeIndex(self.n_variables) if self.names is None else pd.Index(self.names)

    @cached_property
    def labels(self) -> pd.Index:
        """Each variable's predictor, by name. A forced variable stands for itself."""
        if self.groups is None:
            return self.variables
        if self.formula is not None:
            return pd.Index(self.groups)
        own = dict(zip(self.forced, self.variables[self.forced], strict=True))
        return pd.Index([own.get(i, label) for i, label in enumerate(self.groups)])

    @cached_property
    def _free(self) -> Ints:
        return np.delete(np.arange(self.n_variables), self.forced)

    @cached_property
    def predictors(self) -> pd.Index:
        if self.indicators is not None:
            return pd.Index(self.indicators)
        return self.labels[self._free].unique()

    @cached_property
    def _variable_of_column(self) -> Ints:
        """For the columns in input order, with factors expanded."""
        widths = np.ones(self.n_variables, np.int64)
        for variable, levels in self.levels.items():
            widths[variable] = max(1, len(levels) - 1)
        return np.repeat(np.arange(self.n_variables), widths)

    @property
    def labels_of_columns(self) -> pd.Index:
        return self.labels[self._variable_of_column]

    def columns_of_variable(self, variable: int) -> Ints:
        return np.flatnonzero(self._variable_of_column == variable)

    def among_forced(self, variables: list[int]) -> Ints:
        """The places of these variables' columns among the forced ones."""
        return np.flatnonzero(np.isin(self._variable_of_column[self.owners < 0], variables))

    @cached_property
    def owners(self) -> Ints:
        """Each column's predictor, in input order; -1 for a forced column."""
        owners = np.full(self.n_variables, -1)
        if self.groups is None:
            owners[self._free] = np.arange(len(self._free))
        else:
            owners[self._free] = self.predictors.get_indexer(self.labels[self._free])
        return owners[self._variable_of_column]

    @cached_property
    def order(self) -> Ints:
        """The candidate columns, brought together by predictor."""
        return np.argsort(self.owners, kind="stable")[(self.owners < 0).sum() :]

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(np.bincount(self.owners[self.order]))])

    @cached_property
    def column_names(self) -> pd.Index:
        """In input order. A dummy is named `variable[level]`."""
        if not self.levels:
            return self.variables
        names: list[str] = []
        for i, name in enumerate(self.variables):
            levels = self.levels.get(i, [])[1:]
            names += [f"{name}[{level}]" for level in levels] or [str(name)]
        return pd.Index(names)

    def expand(self, table: Table, argument: str) -> Matrix:
        """The table's columns as numbers, in input order."""
        if not isinstance(table.values, pd.DataFrame) and not self.levels:
            return table.values
        frame = pd.DataFrame(table.values)
        blocks = []
        width = len(self._variable_of_column)
        require_memory(
            16.0 * len(frame) * width,
            f"`{argument}` as {width:,} columns",
            "Use fewer rows, or merge some levels.",
        )
        for i, name in enumerate(self.variables):
            column = frame.iloc[:, i]
            where = describe(name, argument)
            if i in self.levels:
                blocks.append(dummies(column, self.levels[i], where))
            elif (values := as_numbers(column, where)) is not None:
                blocks.append(values[:, None])
            else:
                raise TypeError(f"{where} holds labels, but held numbers in the fit.")
        return np.hstack(blocks)

    def split(self, matrix: Matrix) -> tuple[Matrix, Floats]:
        """The candidate columns, not copied if they are in order already, and the forced ones."""
        forced = dense(matrix[:, np.flatnonzero(self.owners < 0)])
        in_order = np.array_equal(self.order, np.arange(matrix.shape[1]))
        return (matrix if in_order else matrix[:, self.order]), forced

    @cached_property
    def _read_columns(self) -> np.ndarray:
        """By column in input order, whether new rows need it."""
        if self.read_for is None:
            return np.ones(len(self.owners), bool)
        return np.isin(self.owners, [-1, *self.read_for])

    @cached_property
    def _read_variables(self) -> Ints:
        return np.unique(self._variable_of_column[self._read_columns])

    @cached_property
    def _read_terms(self) -> list[dict[str, Any]]:
        assert self.formula is not None
        labels = set(self.labels[self._read_variables])
        return [term for term in self.formula["terms"] if term["label"] in labels]

    @property
    def read_formula(self) -> dict[str, Any] | None:
        """With only the terms that new rows need."""
        return None if self.formula is None else self.formula | {"terms": self._read_terms}

    def needed(self) -> tuple[Any, Any]:
        """The names that new rows may need, and those of them that may have missing values."""
        if self.formula is None:
            return self.variables[self._read_variables], ()
        codes = {code for term in self._read_terms for code in term["factors"]}
        return names_and_filled(codes.union(self.formula.get("offsets", ())))

    def new_table(self, rows: Any, argument: str) -> Table:
        names = (self if self.read_for is None else replace(self, read_for=None)).needed()[0]
        return read_new_table(rows, names, argument, self.formula is not None)

    def read_new(
        self, table: Table, argument: str, context: Mapping[str, Any] | None = None
    ) -> Matrix:
        """New rows as `expand` gives them. Columns are matched by name where both have names."""
        if self.read_for is not None and table.names is not None and self.names is not None:
            matrix = np.zeros((table.values.shape[0], len(self.owners)))
            if self._read_columns.any():
                matrix[:, self._read_columns] = dense(
                    self._part().read_new(table, argument, context)
                )
            return matrix
        if self.formula is not None:
            table = new_columns(self.formula, table, context or {}, argument)
        if self.names is not None and table.names is not None:
            at = find(self.variables, pd.Index(table.names))
            if (at < 0).any():
                missing = self.variables[at < 0].tolist()
                raise ValueError(
                    f"`{argument}` lacks the column(s) "
                    f"{missing[:10]}.{nearest(missing[0], table.names) or ' Add them.'}"
                )
            table = table.columns(at)
        elif table.values.shape[1] != self.n_variables:
            raise ValueError(
                f"`{argument}` has {table.values.shape[1]} column(s), and the fit had "
                f"{self.n_variables}. Pass one row for each new case, with the same columns."
            )
        matrix = self.expand(table, argument)
        require_finite(matrix, self.column_names, table.row_index, argument)
        return matrix

    def _part(self) -> "Layout":
        """Of the variables that new rows need."""
        kept = self._read_variables.tolist()
        levels = {at: self.levels[each] for at, each in enumerate(kept) if each in self.levels}
        return Layout(len(kept), self.variables[kept].tolist(), levels, formula=self.read_formula)


def describe(name: Any, argument: str) -> str:
    return f"Column {name!r} of `{argument}`"


def plain_layout(table: Table, argument: str) -> Layout:
    """The layout of a table with no groups and nothing forced."""
    width = table.values.shape[1]
    layout = Layout(width, table.names, given=dict(table.given))
    if isinstance(table.values, pd.DataFrame):
        for i, name in enumerate(layout.variables):
            column = table.values.iloc[:, i]
            where = describe(name, argument)
            if len(column) > 1 and column.isna().all():
                raise empty_column(where)
            try:
                if as_numbers(column, where) is None:
                    layout.levels[i] = find_levels(column, where)
            except (TypeError, ValueError) as error:
                if width > 1 or re.search(r"[;\t|]", str(name)):
                    error.args = (f"{error}{misreading(layout.names or [])}",)
                raise
    return layout


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=np.float64)


def column_blocks(matrix: Matrix) -> list[slice]:
    """Runs of columns that are small enough to copy."""
    step = max(1, 2**20 // max(1, matrix.shape[0]))
    return [slice(first, first + step) for first in range(0, matrix.shape[1], step)]


def require_finite(matrix: Matrix, names: pd.Index, index: pd.Index | None, argument: str) -> None:
    if matrix.dtype.kind != "f" or (sparse.issparse(matrix) and np.isfinite(matrix.data).all()):
        return
    for block in column_blocks(matrix):
        values = dense(matrix[:, block]) if sparse.issparse(matrix) else matrix[:, block]
        if not np.isfinite(values).all():
            column, row = np.argwhere(~np.isfinite(values.T))[0]
            where = describe(names[block].tolist()[column], argument)
            if len(values) > 1 and np.isnan(values[:, column]).all():
                raise empty_column(where)
            raise not_finite(where, row if index is None else index[row], values[row, column])
