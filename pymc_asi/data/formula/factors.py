"""A factor's value as columns, and the products of factors that make up a term."""

import math
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.data.formula.evaluation import Evaluator
from pymc_asi.data.formula.functions import Coded, columns_of
from pymc_asi.data.formula.syntax import column_name, tree_of
from pymc_asi.tables.columns import as_numbers, find_levels, level_codes

LOGICAL = ["False", "True"]  # Truth values are a factor, as in R.
Part = dict[str, bool]  # Of a term: its factors' codes, and whether each has all its levels.


class Factor(NamedTuple):
    """Numbers by row, or a level's code by row and the two ways of coding the levels."""

    label: str
    values: np.ndarray
    suffixes: list[str]
    levels: list[str] | None = None
    contrasts: Floats | None = None  # If not the usual: each level against the first.

    def names(self, full: bool) -> list[str]:
        return [f"[{level}]" for level in self.levels] if full and self.levels else self.suffixes

    def columns(self, full: bool) -> Any:
        if self.levels is None:
            return self.values
        if self.contrasts is not None and not full:
            return self.contrasts[self.values]
        count = len(self.levels)
        return self.values[:, None] == np.arange(count - len(self.names(full)), count)


def read_factor(code: str, label: str, evaluate: Evaluator) -> Factor:
    frame = evaluate.frame
    recipe = evaluate.recipe
    where = f"The formula's {label!r}"
    where = where if column_name(code) is None else f"Column {label!r} of `{evaluate.argument}`"
    value = evaluate(tree_of(code))
    value, contrasts, given_levels = value if isinstance(value, Coded) else (value, None, False)
    value = columns_of(value)
    if np.shape(value)[:1] != (len(frame),) or np.ndim(value) > 2 or not np.size(value):
        raise ValueError(
            f"{where} must have a value for each of {len(frame)} rows, but its shape is "
            f"{np.shape(value)}."
        )
    if np.ndim(value) == 2:
        block = _finite(np.asarray(value, np.float64), frame, where)
        return Factor(label, block, [f"[{at + 1}]" for at in range(block.shape[1])])
    value = value if isinstance(value, pd.Series | pd.Categorical) else np.asarray(value)
    column = pd.Series(value).set_axis(frame.index)
    if evaluate.fitting and given_levels is False and pd.api.types.infer_dtype(column) == "boolean":
        recipe["levels"][code] = LOGICAL
        recipe.setdefault("logicals", []).append(code)
    elif evaluate.fitting and (given_levels is not False or as_numbers(column, where) is None):
        recipe["levels"][code] = _levels(column, given_levels, where)
    if code not in recipe["levels"]:
        if (numbers := as_numbers(column, where)) is None:
            raise TypeError(f"{where} holds labels, but held numbers in the fit.")
        return Factor(label, _finite(numbers[:, None], frame, where), [""])
    levels = recipe["levels"][code]
    codes = level_codes(column, levels, where)
    if code in recipe.get("logicals", ()):  # Its one contrast goes by its own name.
        return Factor(label, codes, [""], levels)
    if contrasts is None or len(levels) < 2:
        return Factor(label, codes, [f"[{level}]" for level in levels[len(levels) > 1 :]], levels)
    if not hasattr(contrasts, "get_coding_matrix"):
        raise ValueError(
            f"{where} has contrasts that aren't Treatment, Sum, Helmert, Poly or Diff."
        )
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        [base] = level_codes(pd.Series([contrasts.base]), levels, f"The base of {where}")
        contrasts.base = levels[base]
    coding = contrasts.get_coding_matrix(levels)
    suffixes = [f"[{name}]" for name in coding.columns]
    return Factor(label, codes, suffixes, levels, coding.to_numpy(np.float64))


def _levels(column: pd.Series, given: Any, where: str) -> list[str]:
    """`given` is False for a column that is not inside C()."""
    if given is False:
        return find_levels(column, where)
    if column.dtype.kind == "f" and (column % 1 == 0).all():
        column = column.astype(np.int64)
    levels = find_levels(column.astype("category"), where)
    if given is None:
        return levels
    order = list(dict.fromkeys(map(str, given)))
    return [order[code] for code in np.unique(level_codes(pd.Series(levels), order, where))]


def _finite(numbers: Floats, frame: pd.DataFrame, where: str) -> Floats:
    if not np.isfinite(numbers).all():
        row, column = np.argwhere(~np.isfinite(numbers))[0]
        raise ValueError(
            f"{where} is {numbers[row, column]} in row {frame.index[row]}. Change the transform, "
            "or drop the row."
        )
    return numbers


def parts_of(
    term: tuple[str, ...], factors: dict[str, Factor], spanned: set[frozenset[str]]
) -> list[Part]:
    """What a term adds to those before it, with nothing twice: the rule of patsy and formulaic.

    A product of factors spans that of its contrasts, and those with some factors left out. Of
    these the new ones are kept, and two that differ in one factor are joined.
    """
    new = []
    waiting = [term]
    while waiting:
        codes = waiting.pop()
        if frozenset(codes) not in spanned:
            spanned.add(frozenset(codes))
            new.append(codes)
            coded = (code for code in codes if len(factors[code].levels or ()) > 1)
            waiting += [tuple(each for each in codes if each != code) for code in coded]
    parts: dict[frozenset[tuple[str, bool]], Part] = {}
    for codes in sorted(new, key=lambda codes: (len(codes), [each not in codes for each in term])):
        part = dict.fromkeys(codes, False)
        for code in reversed(codes):
            if parts.pop(frozenset(part.items() - {(code, False)}), None) is not None:
                part[code] = True
        parts[frozenset(part.items())] = part
    return list(parts.values())


def width_of(parts: list[Part], factors: dict[str, Factor]) -> int:
    return sum(math.prod(len(factors[code].names(part[code])) for code in part) for part in parts)


def names_of(term: dict[str, Any], factors: dict[str, Factor]) -> list[str]:
    def named(code: str, full: bool) -> list[str]:
        stem = factors[code].label if len(term["factors"]) > 1 else term["label"]
        return [stem + suffix for suffix in factors[code].names(full)]

    products = (product(*map(named, part, part.values())) for part in term["parts"])
    return [":".join(names) for each in products for names in each]


def multiplied(part: Part, factors: dict[str, Factor]) -> Any:
    blocks = (factors[code].columns(full) for code, full in part.items())
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), blocks)


def cells_of(term: dict[str, Any], factors: dict[str, Factor]) -> pd.DataFrame:
    """By row, the level of each of the term's factors that has levels."""
    coded = (factors[code] for code in term["factors"] if factors[code].levels)
    return pd.DataFrame({each.label: np.array(each.levels)[each.values] for each in coded})
