"""From a formula and a table to columns, and a recipe in plain data for doing the same again."""

import ast
import builtins
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import nearest
from pymc_asi.checks.notices import warn
from pymc_asi.data.formula import factors as coding
from pymc_asi.data.formula.evaluation import Evaluator, no_column
from pymc_asi.data.formula.factors import Factor, read_factor
from pymc_asi.data.formula.first_version import FirstEvaluator, upgraded
from pymc_asi.data.formula.functions import (
    CONSTANTS,
    FILLERS,
    FUNCTIONS,
    Coded,
    Survival,
    response_of,
)
from pymc_asi.data.formula.jacobian import log_jacobian
from pymc_asi.data.formula.syntax import column_name, names_in, quoted, shown, sides, tree_of
from pymc_asi.data.formula.terms import Terms
from pymc_asi.engine import Projection
from pymc_asi.tables.columns import empty_column, missing_value
from pymc_asi.tables.frames import Table, read_table

MOST_COLUMNS = 200_000
RECIPE_VERSION = 2  # To be raised whenever a code would be evaluated in another way.
MODULES = ("np", "numpy", "pd", "contr")
Recipe = dict[str, Any]


class FormulaColumns(NamedTuple):
    columns: Table
    response: Any
    offset: Floats | None
    owners: list[str]  # Each column's term.
    recipe: Recipe
    log_jacobian: Floats | None  # Of the response's transform.


@contextmanager
def _within_depth() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ValueError(
            "The formula has too long a chain of operators. Work that part out in the table."
        ) from None


class Formula:
    """`reserved` names columns that '.' leaves out. Those in `filled` may have missing values."""

    @_within_depth()
    def __init__(
        self, text: str, table: Any, reserved: set[str], namespace: Mapping[str, Any]
    ) -> None:
        self.text = text
        self.namespace = namespace
        frame, index = _as_frame(table, "table")
        read = Terms(text, frame.columns)
        self.response = read.response
        self.labels = read.labels
        self.random = read.random
        self.strata = read.strata
        times = [part.time for part in self.random if part.time is not None]
        groups = [part.groups for part in self.random]
        taken = reserved.union(names_in(self.response), times, *groups, *self.strata)
        terms = read.expanded([name for name in frame.columns if name not in taken])
        offsets = {} if callable(namespace.get("offset")) else _offsets(terms)
        self.terms = [term for term in terms if term not in offsets and term != (self.response,)]
        self.offsets = list(offsets.values())
        self.codes = list(dict.fromkeys(code for term in self.terms for code in term))
        slopes = [code for part in self.random for term in part.slopes for code in term]
        others = [self.response, *self.offsets, *slopes, *map(quoted, times)]
        used = dict.fromkeys([*others, *self.codes])
        self.names, self.filled = names_and_filled(used)
        self.predictors = names_and_filled(self.codes)[0]
        # Nothing but the terms depends on these, so they can be imputed.
        self.imputable = self.predictors - names_and_filled(others)[0] - self.filled
        for time in set(times) - set(frame.columns):
            raise no_column(time, frame, "table")
        for name in (name for code in self.labels for name in names_in(code)):
            if name not in frame.columns and np.shape(namespace.get(name, 0)) == (len(frame),):
                given = namespace[name]  # An array beside the table loses the same rows.
                aligned = isinstance(given, pd.Series) and index is not None
                frame = frame.assign(**{name: given if aligned else np.asarray(given)})
        for code in self.labels:
            if (unknown := self._unknown(code, frame)) is not None and code in used:
                raise no_column(unknown, frame, "table")
            if unknown is not None:
                raise ValueError(
                    f"The formula takes out {unknown!r}, but `table` has no such column."
                    f"{nearest(unknown, frame.columns.tolist()) or ' Leave that out.'}"
                )
        if (self.response,) in terms:
            warn(f"The response {self.labels[self.response]!r} is left out of the formula's terms.")
        if not self.terms:
            hint = " Write random effects beside them, as in y ~ a + (1 | group)."
            raise ValueError(f"The formula has no term to select.{hint if self.random else ''}")
        self.table = Table(frame, frame.columns.tolist(), index)

    def _unknown(self, code: str, frame: pd.DataFrame) -> str | None:
        """The first name that nothing defines, with any dotted end."""
        if (name := column_name(code)) is not None:
            return None if name in frame.columns else name
        if re.search(r"\b(lambda|for)\b|:=", code):  # These bind names of their own.
            return None
        known = frame.columns, self.namespace, FUNCTIONS, CONSTANTS, MODULES, vars(builtins)
        for name in names_in(code):
            if not any(name in each for each in known) and f"contr.{name}" not in FUNCTIONS:
                dotted = re.search(rf"\b{re.escape(name)}(\.\w+\b(?!\())*", code)
                return name if dotted is None else dotted[0]
        return None

    def used(self, table: Table) -> Table:
        unused = [at for at, name in enumerate(table.names or []) if name not in self.names]
        return table.without(unused)

    @_within_depth()
    def materialised(self, table: Table, full_rank: bool) -> FormulaColumns:
        """With `full_rank`, a term has no column that its lower terms and its own others give."""
        _require_complete(table.values, self.names - self.filled, "table")
        columns, owners, evaluate = self.columns_of(self.terms, table, full_rank)
        recipe = evaluate.recipe
        recipe["offsets"] = self.offsets
        y = _response(evaluate(tree_of(self.response)), table.values.index)
        jacobian = log_jacobian(self.response, evaluate)
        return FormulaColumns(columns, y, _offset(evaluate), owners, recipe, jacobian)

    def columns_of(
        self, terms: Sequence[tuple[str, ...]], table: Table, full_rank: bool
    ) -> tuple[Table, list[str], Evaluator]:
        """Also each column's term, and the evaluator, which holds the recipe."""
        frame = table.values
        all_codes = dict.fromkeys(code for term in terms for code in term)
        labels = {code: self.labels.get(code, shown(code, "")) for code in all_codes}
        recipe: Recipe = {
            "version": RECIPE_VERSION,
            "text": self.text,
            "offsets": [],
            "constants": {},
            "states": {},
            "foreign": [],
            "levels": {},
            "labels": {code: labels[code] for code in labels if column_name(code) is None},
        }
        evaluate = Evaluator(frame, recipe, self.namespace, True, "table")
        factors = {code: read_factor(code, labels[code], evaluate) for code in all_codes}

        spanned: set[frozenset[str]] = {frozenset()}
        recipe["terms"] = []
        for codes, label in zip(terms, _labels(terms, labels), strict=True):
            parts = coding.parts_of(codes, factors, spanned)
            recipe["terms"].append({"factors": list(codes), "label": label, "parts": parts})
        matrix, places = _multiplied(recipe["terms"], factors, len(frame))

        names: list[str] = []
        owners: list[str] = []
        kept = np.ptp(matrix, axis=0) > 0
        for term in recipe["terms"]:
            own = kept[places[frozenset(term["factors"])]]
            if full_rank and 1 < own.sum() < 2 * len(frame):  # Any wider is warned of.
                own[_aliased(term["factors"], matrix, places)] = False
            if not own.any():  # An empty cell has no column, but a term keeps one.
                own[0] = True
            term["empty"] = np.flatnonzero(~own).tolist()
            names += compress(coding.names_of(term, factors), own)
            owners += [term["label"]] * int(own.sum())
            _note_cells(term, factors)

        columns = Table(matrix if kept.all() else matrix[:, kept], names, table.row_index)
        return columns, owners, evaluate


@_within_depth()
def new_columns(recipe: Recipe, table: Table, context: Mapping[str, Any], argument: str) -> Table:
    """For new rows, with every transform as it was fitted."""
    terms = recipe["terms"] if "version" in recipe else list(map(upgraded, recipe["terms"]))
    codes = dict.fromkeys(code for term in terms for code in term["factors"])
    evaluate = _for_new_rows(recipe, codes, table, context, argument)
    factors = {code: read_factor(code, label_of(code, recipe), evaluate) for code in codes}
    matrix, places = _multiplied(terms, factors, len(evaluate.frame))
    empty = [
        places[frozenset(term["factors"])].start + at for term in terms for at in term["empty"]
    ]
    return Table(np.delete(matrix, empty, axis=1), None, table.row_index)


@_within_depth()
def unseen_cells(recipe: Recipe, table: Table, context: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """For each term that has any, which new rows are in a cell that no fitted row was in."""
    terms = [term for term in recipe["terms"] if "cells" in term]
    codes = dict.fromkeys(code for term in terms for code in term["factors"])
    evaluate = _for_new_rows(recipe, codes, table, context, "X_new")
    factors = {code: read_factor(code, label_of(code, recipe), evaluate) for code in codes}
    found = {}
    for term in terms:
        cells = coding.cells_of(term, factors)
        unseen = ~pd.MultiIndex.from_frame(cells).isin([*map(tuple, term["cells"])])
        if unseen.any():
            found[term["label"]] = unseen
            warn(
                f"Row {evaluate.frame.index[unseen.argmax()]} of `X_new` is in the cell "
                f"{cells.iloc[unseen.argmax()].to_dict()} of {term['label']!r}, which the fit "
                "never had. Its prediction leaves out what that cell would add."
            )
    return found


def require_by_row(recipe: Recipe) -> None:
    for text in recipe.get("across_rows", ()):
        if any(
            text in label_of(code, recipe) for each in recipe["terms"] for code in each["factors"]
        ):
            raise ValueError(
                f"The formula's {text!r} gives a row a value that depends on the other rows, so "
                "new rows can't be treated as the fitted ones were. Make it a column of the table, "
                "or use scale(), center(), poly() or bs(), which remember."
            )


@_within_depth()
def new_offset(recipe: Recipe, table: Table, context: Mapping[str, Any]) -> Floats | None:
    return _offset(_for_new_rows(recipe, recipe.get("offsets", []), table, context, "X_new"))


@_within_depth()
def new_response(recipe: Recipe, table: Table, context: Mapping[str, Any]) -> Any:
    code = Terms(recipe["text"], list(map(str, table.names or ()))).response
    return _for_new_rows(recipe, [code], table, context, "X_new")(tree_of(code))


def terms_with(recipe: Recipe, name: str) -> list[dict[str, Any]]:
    """Those that a column of the table enters."""
    return [term for term in recipe["terms"] if name in names_and_filled(term["factors"])[0]]


def names_and_filled(codes: Collection[str]) -> tuple[set[str], set[str]]:
    """The names that may be columns, and those of them whose missing values are seen to."""
    names: set[str] = set()
    bare: set[str] = set()
    for code in codes:
        calls = (node for node in ast.walk(tree_of(code)) if isinstance(node, ast.Call))
        fillers = (node for node in calls if ast.unparse(node.func).split(".")[-1] in FILLERS)
        own = set(names_in(code))
        names |= own
        bare |= own.difference(*map(names_in, fillers))
    return names, names - bare


def label_of(code: str, recipe: Recipe) -> str:
    plain = shown(code) if column_name(code) is None else shown(code, "")
    return str(recipe.get("labels", {}).get(code, plain))


def transformed_response(recipe: Recipe) -> str | None:
    left = sides(recipe["text"])[0]
    return (
        None if re.fullmatch(r"[\w.]+|[QI]\([\w.]+\)|Surv\([\w. =]+[,)].*", left) else shown(left)
    )


def _for_new_rows(
    recipe: Recipe, codes: Collection[str], table: Table, context: Mapping[str, Any], argument: str
) -> Evaluator:
    frame = _as_frame(table, argument)[0]
    names, filled = names_and_filled(codes)
    _require_complete(frame, names - filled, argument)
    kind = Evaluator if "version" in recipe else FirstEvaluator
    return kind(frame, recipe, context, False, argument)


def _offsets(terms: list[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """Their arguments. An offset anywhere else is refused as a function that we lack."""
    trees = {
        term: tree_of(term[0]) for term in terms if len(term) == 1 and term[0][:7] == "offset("
    }
    return {
        term: ast.unparse(tree.args[0])
        for term, tree in trees.items()
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and len(tree.args) == 1
    }


def _offset(evaluate: Evaluator) -> Any:
    codes = evaluate.recipe.get("offsets", [])
    found = [read_factor(code, f"offset({shown(code)})", evaluate) for code in codes]
    for each in found:
        if each.suffixes != [""]:
            raise TypeError(f"The formula's {each.label!r} must be one column of numbers.")
    return sum(each.values[:, 0] for each in found) if found else None


def _as_frame(table: Any, argument: str) -> tuple[pd.DataFrame, pd.Index | None]:
    table = table if isinstance(table, Table) else read_table(table, argument, keep_types=True)
    if table.names is None:
        raise TypeError(
            f"With a formula, `{argument}` must be a data frame, whose columns have names."
        )
    frame = pd.DataFrame(table.values).set_axis(list(map(str, table.names)), axis=1)
    index = pd.RangeIndex(len(frame)) if table.row_index is None else table.row_index
    return frame.set_axis(index), table.row_index


def _require_complete(frame: pd.DataFrame, names: set[str], argument: str) -> None:
    for name in (name for name in frame.columns if name in names):
        missing = frame[name].isna().to_numpy()
        where = f"Column {name!r} of `{argument}`"
        if missing.all() and len(frame) > 1:
            raise empty_column(where)
        if missing.any():
            raise missing_value(where, frame.index[missing.argmax()], "a missing value")


def _note_cells(term: dict[str, Any], factors: dict[str, Any]) -> None:
    """Of an interaction of factors: the combinations of levels that occur, unless all do."""
    levels = [factors[code].levels for code in term["factors"]]
    sizes = [len(each) for each in levels if each]
    if len(sizes) > 1:
        cells = coding.cells_of(term, factors).drop_duplicates()
        if len(cells) < math.prod(sizes):
            term["cells"] = cells.to_numpy().tolist()


def _response(y: Any, index: pd.Index) -> Any:
    """From the value of a formula's left side."""
    if isinstance(y, Coded):
        y = response_of(y)
    if isinstance(y, list):
        raise ValueError("The formula needs one response, or cbind(hits, misses).")
    if not isinstance(y, Survival | pd.Series) and np.shape(y) == (len(index),):
        return pd.Series(np.asarray(y), index)
    return y


def _labels(terms: Sequence[tuple[str, ...]], labels: dict[str, str]) -> list[str]:
    """A column named like another term gets backticks."""
    plain = pd.Index([":".join(map(labels.__getitem__, term)) for term in terms])
    found = plain.tolist()
    for at in np.flatnonzero(plain.duplicated(keep=False)).tolist():
        term = terms[at]
        if any(re.search("[:(]", column_name(code) or "") for code in term):
            quoted = [labels[code] if column_name(code) is None else shown(code) for code in term]
            found[at] = ":".join(quoted)
    return found  # type: ignore[no-any-return]


def _aliased(codes: list[str], matrix: Floats, places: dict[frozenset[str], slice]) -> list[int]:
    parts = (some for size in range(len(codes)) for some in combinations(codes, size + 1))
    blocks = [matrix[:, places[key]] for key in map(frozenset, parts) if key in places]
    first = sum(block.shape[1] for block in blocks[:-1])
    redundant = Projection(np.ones(len(matrix)), np.hstack(blocks).T).redundant
    return [at - first for at in redundant if at >= first]


def _multiplied(
    terms: list[Any], factors: dict[str, Factor], n: int
) -> tuple[Floats, dict[frozenset[str], slice]]:
    """All columns, and where each term's are. The size is checked before any is made."""
    widths = [coding.width_of(term["parts"], factors) for term in terms]
    if (total := sum(widths)) > MOST_COLUMNS:
        raise ValueError(
            f"The formula expands to {total:,} columns, and the limit is {MOST_COLUMNS:,}. "
            f"Its widest term is {terms[widths.index(max(widths))]['label']!r}, with "
            f"{max(widths):,}."
        )
    require_memory(16.0 * n * total, f"The formula's {total:,} columns", "Use fewer terms.")
    matrix = np.empty((n, total), order="F")
    places = {}
    stop = 0
    for term, width in zip(terms, widths, strict=True):
        places[frozenset(term["factors"])] = slice(stop, stop + width)
        for part in term["parts"]:
            block = coding.multiplied(part, factors)
            matrix[:, stop : (stop := stop + block.shape[1])] = block
    return matrix, places
