"""A column of the user's table, and the fitted rows as they would be at another value of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.data.formula.design import new_columns, require_by_row, terms_with
from pymc_asi.data.formula.syntax import names_in
from pymc_asi.data.layout import dense
from pymc_asi.results.prediction.fitted import fitted_rows
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.table import table_of
from pymc_asi.tables.frames import Table

PERCENTILES = (5, 25, 50, 75, 95)
FEW_VALUES = 7  # A number that has no more is shown at each of them.


@dataclass(frozen=True)
class Column:
    """The matrices have the model's columns that depend on this one."""

    name: Any
    observed: pd.Series
    levels: list[Any] | None
    rows: Ints  # Of the fit, for which the table was stored.
    fitted: Floats
    at: Callable[[Any], Floats]  # With every row at this value.
    coefficients: Floats  # By class, draw and model's column.

    @property
    def is_discrete(self) -> bool:
        return self.levels is not None or self.observed.nunique() <= FEW_VALUES

    def usual_values(self) -> list[Any]:
        if self.levels is not None:
            return self.levels
        if self.is_discrete:
            return np.unique(self.observed.dropna()).tolist()  # type: ignore[no-any-return]
        found = np.nanpercentile(self.observed, PERCENTILES, method="nearest")
        return np.unique(found).tolist()  # type: ignore[no-any-return]

    def checked(self, values: Any) -> list[Any]:
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if self.levels is not None:
            known = {str(each): each for each in self.levels}
            known |= {each: each for each in self.levels}
            found = [known.get(each, known.get(str(each))) for each in values]
            if None in found:
                raise ValueError(
                    f"`values` has {values[found.index(None)]!r}, which is no level of "
                    f"{self.name!r}. It has {some(self.levels, 20)}."
                )
            return found
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
        if not np.isfinite(numbers).all():
            raise ValueError(f"{self.name!r} holds numbers, so `values` must be finite numbers.")
        return numbers.tolist()


def changeable_columns(
    selection: Selection, X: Any, context: Mapping[str, Any] | None
) -> tuple[list[Any], Callable[[int], Column]]:
    """Their names, and a function that reads one by its place among them."""
    layout = selection.layout
    if "y" not in selection.recovered:
        raise ValueError("`effects` needs rows, which summary statistics don't have.")
    if layout.formula is None:
        names = layout.shown(layout.variables).tolist()
        return names, partial(_plain, selection, names, X)
    table = _table(selection, X)
    names = [name for name in table.columns if terms_with(layout.formula, name)]
    return names, lambda at: _in_formula(selection, table, names[at], context or {})


def inclusion_of(selection: Selection, names: list[Any]) -> Floats:
    """For each of those columns, the largest inclusion probability of a term that it enters."""
    layout = selection.layout
    owners = layout.predictors.get_indexer(layout.labels)
    by_variable = np.append(selection.pip, 1.0)[owners]
    by_variable[layout.forced] = 1.0
    if layout.formula is None:
        return np.asarray(by_variable)
    return np.array([by_variable[_variables_with(selection, name)].max() for name in names])


def _table(selection: Selection, X: Any) -> pd.DataFrame:
    if "table" in selection.recovered:
        return table_of(selection.recovered)
    if X is None:
        raise ValueError("A result of format 3 or earlier doesn't hold its table. Pass it as `X=`.")
    table = pd.DataFrame(selection.layout.new_table(X, "X").values)
    if len(table) != selection.recovered.sizes["row"]:
        raise ValueError("`X` must have the rows that were fitted, and no others.")
    return table.reset_index(drop=True)


def _variables_with(selection: Selection, name: str) -> Ints:
    """A formula's columns that depend on this one of the table."""
    layout = selection.layout
    assert layout.formula is not None
    labels = [term["label"] for term in terms_with(layout.formula, name)]
    return np.flatnonzero(pd.Index(layout.groups or ()).isin(labels))


def _in_formula(
    selection: Selection, table: pd.DataFrame, name: str, context: Mapping[str, Any]
) -> Column:
    formula = selection.layout.formula
    assert formula is not None
    recipe = formula | {"terms": terms_with(formula, name)}
    require_by_row(recipe)
    observed = table[name]

    def columns_of(frame: pd.DataFrame) -> Floats:
        rows = Table(frame, frame.columns.tolist(), frame.index)
        return dense(new_columns(recipe, rows, context, "values").values)

    def at(value: Any) -> Floats:
        return columns_of(table.assign(**{name: pd.Series(value, table.index, dtype)}))

    levels = None
    dtype = None
    if observed.dtype.kind not in "iuf":
        dtype = observed.dtype
        levels = observed.dropna().drop_duplicates().sort_values().tolist()
    elif _is_factor(formula, name, observed):
        levels = np.unique(observed.dropna()).tolist()
    coefficients = _coefficients(selection, _variables_with(selection, name))
    rows = table.index.to_numpy()
    return Column(name, observed, levels, rows, columns_of(table), at, coefficients)


def _is_factor(formula: dict[str, Any], name: str, observed: pd.Series) -> bool:
    """Whether a term takes the numbers themselves for labels."""
    own = (levels for code, levels in formula["levels"].items() if name in names_in(code))
    return observed.nunique() in map(len, own)


def _plain(selection: Selection, names: list[Any], X: Any, variable: int) -> Column:
    layout = selection.layout
    columns = layout.columns_of_variable(variable)
    fitted = _fitted_columns(selection, columns, X)
    levels = layout.levels.get(variable)

    def at(value: Any) -> Floats:
        row = [value] if levels is None else [value == each for each in levels[1:]] or [0]
        return np.broadcast_to(np.array(row, np.float64), fitted.shape)

    observed = pd.Series(fitted[:, 0])
    rows = np.arange(len(fitted))
    return Column(
        names[variable], observed, levels, rows, fitted, at, _coefficients(selection, columns)
    )


def _fitted_columns(selection: Selection, columns: Ints, X: Any) -> Floats:
    """Of one variable. `columns` are in input order."""
    layout = selection.layout
    stored = selection.recovered
    forced = np.flatnonzero(layout.owners < 0)
    if columns[0] in forced:
        return np.asarray(stored["always_X"].values[:, np.searchsorted(forced, columns)])
    places = np.flatnonzero(np.isin(layout.order, columns))
    if np.isin(places, stored["stored_column"]).all():
        return dense(stored["X"].sel(stored_column=places).values)
    if X is None:
        raise ValueError("X was too large to keep in the result. Pass it again, as `X=`.")
    return dense(fitted_rows(selection, X, None)[:, places])


def _coefficients(selection: Selection, columns: Ints) -> Floats:
    return np.array([each[:, columns].toarray() for each in selection.coefficients()])
