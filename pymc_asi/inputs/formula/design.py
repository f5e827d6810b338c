"""From a formula and a table to columns, and a recipe in plain data for doing the same again."""

import math
from collections.abc import Mapping
from functools import reduce
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.engine import Floats
from pymc_asi.inputs.columns import (
    as_numbers,
    empty_column,
    find_levels,
    level_codes,
    missing_value,
)
from pymc_asi.inputs.formula.expressions import (
    Coded,
    Evaluator,
    column_name,
    names_in,
    shown,
    tree_of,
)
from pymc_asi.inputs.formula.terms import expand, parse
from pymc_asi.inputs.frames import Table, read_table
from pymc_asi.inputs.memory import require_memory
from pymc_asi.inputs.names import nearest

MOST_COLUMNS = 200_000
Recipe = dict[str, Any]


class Factor(NamedTuple):
    """Numbers by row, or a level's code by row and the two ways of coding the levels."""

    values: np.ndarray
    suffixes: list[str]
    levels: list[str] | None = None
    contrasts: Floats | None = None  # If not the usual: each level against the first.

    def names(self, full: bool) -> list[str]:
        return [f"[{level}]" for level in self.levels] if full and self.levels else self.suffixes

    def columns(self, full: bool) -> Floats:
        if self.levels is None:
            return self.values
        if self.contrasts is not None and not full:
            return self.contrasts[self.values]
        return self.values[:, None] == np.arange(
            len(self.levels) - len(self.names(full)), len(self.levels)
        )  # type: ignore[no-any-return]


class Formula:
    """`reserved` names columns that '.' leaves out."""

    def __init__(
        self, text: str, table: Any, reserved: set[str], namespace: Mapping[str, Any]
    ) -> None:
        self.text, self.namespace = text, namespace
        self.response, right = parse(text)
        frame, index = _as_frame(table, "table")
        self._require_columns(names_in(self.response), frame)
        taken = reserved.union(names_in(self.response))
        self.terms = expand(right, lambda: [name for name in frame.columns if name not in taken])
        self.codes = list(dict.fromkeys(code for term in self.terms for code in term))
        for name in filter(None, map(column_name, self.codes)):
            self._require_columns([name], frame)
        self.names = list(
            dict.fromkeys(name for code in (self.response, *self.codes) for name in names_in(code))
        )
        for name in self.names:  # An array beside the table loses the same rows.
            if name not in frame.columns and np.shape(namespace.get(name, 0)) == (len(frame),):
                given = namespace[name]
                aligned = isinstance(given, pd.Series) and index is not None
                frame = frame.assign(**{name: given if aligned else np.asarray(given)})
        self.table = Table(frame, frame.columns.tolist(), index)

    def _require_columns(self, names: list[str], frame: pd.DataFrame) -> None:
        if names and not any(
            name in frame.columns or np.shape(self.namespace.get(name, 0)) == (len(frame),)
            for name in names
        ):
            raise ValueError(
                f"The formula uses {names[-1]!r}, but `table` has no such "
                f"column.{nearest(names[-1], frame.columns.tolist())}"
            )

    def used(self, table: Table) -> Table:
        return table.without(
            [at for at, name in enumerate(table.names or []) if name not in self.names]
        )

    def materialised(self, table: Table) -> tuple[Table, pd.Series, list[str], Recipe]:
        """The columns, the response, each column's term, and the recipe."""
        frame = table.values
        recipe: Recipe = {
            "text": self.text,
            "constants": {},
            "states": {},
            "foreign": [],
            "levels": {},
        }
        evaluate = _evaluator(frame, self.names, recipe, self.namespace, True, "table")
        factors = {code: _factor(code, evaluate, recipe) for code in self.codes}
        present = set(map(frozenset, [(), *self.terms]))
        # As in R: a factor has all its levels only where the term without it is absent.
        terms: list[dict[str, Any]] = [
            {
                "factors": list(term),
                "full": [frozenset(term) - {code} not in present for code in term],
                "label": label,
            }
            for term, label in zip(self.terms, _labels(self.terms), strict=True)
        ]
        recipe["terms"] = terms
        matrix, widths = _multiplied(terms, factors, len(frame))
        names, owners, varies = [], [], np.ptp(matrix, axis=0) > 0
        for term, own in zip(terms, np.split(varies, np.cumsum(widths)[:-1]), strict=True):
            own |= not own.any()  # An empty cell has no column, but a term keeps at least one.
            term["empty"] = np.flatnonzero(~own).tolist()
            names += list(compress(_column_names(term, factors), own))
            owners += [term["label"]] * int(own.sum())
        y = evaluate(tree_of(self.response))
        y = y.values if isinstance(y, Coded) else y
        if np.ndim(y) == 1 and not isinstance(y, pd.Series):
            y = pd.Series(np.asarray(y), frame.index)
        return (
            Table(matrix if varies.all() else matrix[:, varies], names, table.row_index),
            y,
            owners,
            recipe,
        )


def new_columns(recipe: Recipe, table: Table, context: Mapping[str, Any], argument: str) -> Table:
    """For new rows, with every transform as it was fitted."""
    frame, terms = _as_frame(table, argument)[0], recipe["terms"]
    codes = list(dict.fromkeys(code for term in terms for code in term["factors"]))
    evaluate = _evaluator(
        frame, [name for code in codes for name in names_in(code)], recipe, context, False, argument
    )
    matrix, widths = _multiplied(
        terms, {code: _factor(code, evaluate, recipe) for code in codes}, len(frame)
    )
    empty = [
        stop - width + at
        for term, stop, width in zip(terms, np.cumsum(widths), widths, strict=True)
        for at in term["empty"]
    ]
    return Table(np.delete(matrix, empty, axis=1), None, table.row_index)


def _as_frame(table: Any, argument: str) -> tuple[pd.DataFrame, pd.Index | None]:
    table = table if isinstance(table, Table) else read_table(table, argument, keep_types=True)
    if table.names is None:
        raise TypeError(
            f"With a formula, `{argument}` must be a data frame, whose columns have names."
        )
    frame = pd.DataFrame(table.values).set_axis(list(map(str, table.names)), axis=1)
    return frame.set_axis(
        pd.RangeIndex(len(frame)) if table.row_index is None else table.row_index
    ), table.row_index


def _evaluator(
    frame: pd.DataFrame,
    names: list[str],
    recipe: Recipe,
    namespace: Mapping[str, Any],
    fitting: bool,
    argument: str,
) -> Evaluator:
    for name in (name for name in names if name in frame.columns):
        missing, where = frame[name].isna().to_numpy(), f"Column {name!r} of `{argument}`"
        if missing.all() and len(frame) > 1:
            raise empty_column(where)
        if missing.any():
            raise missing_value(where, frame.index[missing.argmax()], "a missing value")
    return Evaluator(frame, recipe, namespace, fitting, argument)


def _name(code: str) -> str:
    return shown(code, "") if column_name(code) is not None else shown(code)


def _column_names(term: dict[str, Any], factors: dict[str, Factor]) -> list[str]:
    codes = term["factors"]
    stems = map(_name, codes) if len(codes) > 1 else [term["label"]]
    parts = zip(stems, codes, term["full"], strict=True)
    named = [[stem + end for end in factors[code].names(full)] for stem, code, full in parts]
    return list(map(":".join, product(*named)))


def _labels(terms: list[tuple[str, ...]]) -> list[str]:
    """A column named like another term gets backticks."""
    plain = pd.Index([":".join(map(_name, term)) for term in terms])
    return [
        ":".join(map(shown, term))
        if clash and any(":" in _name(code) or "(" in (column_name(code) or "") for code in term)
        else label
        for term, label, clash in zip(terms, plain, plain.duplicated(keep=False), strict=True)
    ]


def _factor(code: str, evaluate: Evaluator, recipe: Recipe) -> Factor:
    frame, argument = evaluate.frame, evaluate.argument
    where = (
        f"Column {_name(code)!r} of `{argument}`"
        if column_name(code) is not None
        else f"The formula's {_name(code)!r}"
    )
    value = evaluate(tree_of(code))
    value, contrasts, given_levels = value if isinstance(value, Coded) else (value, None, False)
    if isinstance(value, dict) or isinstance(getattr(value, "__wrapped__", None), dict):
        value = np.column_stack(
            [each for key, each in value.items() if not str(key).startswith("__")]
        )
    if np.shape(value)[:1] != (len(frame),) or np.ndim(value) > 2:
        raise ValueError(
            f"{where} must have a value for each of {len(frame)} rows, but its shape is "
            f"{np.shape(value)}."
        )
    if np.ndim(value) == 2:
        block = np.asarray(value, np.float64)
        return Factor(_finite(block, frame, where), [f"[{at + 1}]" for at in range(block.shape[1])])
    column = pd.Series(
        value if isinstance(value, pd.Series | pd.Categorical) else np.asarray(value)
    ).set_axis(frame.index)
    if evaluate.fitting and (given_levels is not False or as_numbers(column, where) is None):
        recipe["levels"][code] = _levels(column, given_levels, where)
    if code not in recipe["levels"]:
        if (numbers := as_numbers(column, where)) is None:
            raise TypeError(f"{where} holds labels, but held numbers in the fit.")
        return Factor(_finite(numbers[:, None], frame, where), [""])
    levels = recipe["levels"][code]
    codes = level_codes(column, levels, where)
    if contrasts is None or len(levels) < 2:
        return Factor(codes, [f"[{level}]" for level in levels[len(levels) > 1 :]], levels)
    if not hasattr(contrasts, "get_coding_matrix"):
        raise ValueError(
            f"{where} has contrasts that aren't Treatment, Sum, Helmert, Poly or Diff."
        )
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        contrasts.base = levels[
            level_codes(pd.Series([contrasts.base]), levels, f"The base of {where}")[0]
        ]
    coding = contrasts.get_coding_matrix(levels)
    return Factor(
        codes, [f"[{name}]" for name in coding.columns], levels, coding.to_numpy(np.float64)
    )


def _levels(column: pd.Series, given: Any, where: str) -> list[str]:
    """`given` is False for a column that is not inside C()."""
    if given is False:
        return find_levels(column, where)
    if column.dtype.kind == "f" and (column % 1 == 0).all():
        column = column.astype(np.int64)
    levels = find_levels(column.astype("category"), where)
    if given is None:
        return levels
    order = list(map(str, given))
    return [order[code] for code in np.unique(level_codes(pd.Series(levels), order, where))]


def _finite(numbers: Floats, frame: pd.DataFrame, where: str) -> Floats:
    if not np.isfinite(numbers).all():
        row, column = np.argwhere(~np.isfinite(numbers))[0]
        raise ValueError(
            f"{where} is {numbers[row, column]} in row {frame.index[row]}. Change the transform, "
            "or drop the row."
        )
    return numbers


def _multiplied(
    terms: list[dict[str, Any]], factors: dict[str, Factor], n: int
) -> tuple[Floats, list[int]]:
    """All columns, and each term's number of them. The size is checked before any is made."""
    parts = [
        [(factors[code], full) for code, full in zip(term["factors"], term["full"], strict=True)]
        for term in terms
    ]
    widths = [math.prod(len(factor.names(full)) for factor, full in part) for part in parts]
    if sum(widths) > MOST_COLUMNS:
        raise ValueError(
            f"The formula expands to {sum(widths):,} columns, and the limit is {MOST_COLUMNS:,}. "
            f"Its widest term is {terms[widths.index(max(widths))]['label']!r}, with "
            f"{max(widths):,}."
        )
    require_memory(
        16.0 * n * sum(widths), f"The formula's {sum(widths):,} columns", "Use fewer terms."
    )
    matrix, start = np.empty((n, sum(widths)), order="F"), 0
    for part, width in zip(parts, widths, strict=True):
        blocks = (factor.columns(full) for factor, full in part)
        matrix[:, start : start + width] = reduce(
            lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(n, -1), blocks
        )
        start += width
    return matrix, widths
