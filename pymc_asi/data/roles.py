"""Which of X's columns are always in, and which enter together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.checks.names import find, is_whole, nearest, some
from pymc_asi.checks.notices import warn
from pymc_asi.data.layout import Layout


def names_columns(always: Any, n: int, p: int) -> bool:
    """Whether `always` points at some of p columns, and is not itself a column of n rows."""
    if isinstance(always, str | int | float | np.integer):
        return True
    if not isinstance(always, list | tuple | set | pd.Index | np.ndarray | pd.Series):
        return False
    if getattr(always, "ndim", 1) != 1:
        return False
    items = list(always)
    if any(isinstance(item, list | np.ndarray) for item in items):
        return False
    if len(items) != n:
        numeric = any(isinstance(item, float | np.floating) for item in items)
        return _is_mask(items) or not (
            isinstance(always, pd.Series) or (numeric and len(items) > p)
        )
    return n < p and len(set(items)) == n and all(isinstance(item, str) for item in items)


def _is_mask(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, bool | np.bool_) for item in items)


def forced_variables(always: Any, layout: Layout, argument: str = "always") -> list[int]:
    """From names, a group's label, a mask, or positions where no name is a number."""
    lone = np.isscalar(always) or (isinstance(always, tuple) and str(always) in layout.given)
    items = [always] if lone else list(always)
    if _is_mask(items):
        if len(items) != layout.n_variables:
            raise ValueError(
                f"`always` is a mask of {len(items)} entries, but `X` has {layout.n_variables} "
                "columns. Give one entry for each."
            )
        if isinstance(always, pd.Series):
            at = find(always.index, layout.variables)
            if (at >= 0).all():
                return sorted(at[always.to_numpy(bool)].tolist())
        return np.flatnonzero(items).tolist()
    groups = layout.labels.unique()
    by_label = layout.find(items, groups)
    by_name = find(items, layout.variables) if layout.formula is None else np.full(len(items), -1)
    numbered = not layout.formula and not any(
        is_whole(name) for name in layout.shown(layout.variables)
    )
    forced: set[int] = set()
    for item, name, label in zip(items, by_name.tolist(), by_label.tolist(), strict=True):
        if name >= 0:
            forced.add(name)
        elif label >= 0:
            forced.update(np.flatnonzero(layout.labels == groups[label]).tolist())
        elif numbered and is_whole(item) and 0 <= item < layout.n_variables:
            forced.add(int(item))
        elif layout.formula is not None:
            raise ValueError(
                f"`{argument}` names {item!r}, but the formula's terms are {some(groups, 20)}."
            )
        else:
            other_form = (
                ", or an array with one row for each row of X" if argument == "always" else ""
            )
            raise ValueError(
                f"`{argument}` names {item!r}, but `X` has no such "
                f"column.{nearest(item, layout.names or [])} Pass names of X's columns{other_form}."
            )
    return sorted(forced)


def treated_variables(treatment: Any, layout: Layout, n: int) -> list[int]:
    if treatment is None:
        return []
    if not names_columns(treatment, n, layout.n_variables):
        raise TypeError(
            "`treatment` must name a column of `X`, or a term of the formula. Put its values there."
        )
    return forced_variables(treatment, layout, "treatment")


def with_lower_terms(
    forced: list[int], lower: Mapping[str, list[str]], layout: Layout
) -> list[int]:
    """A term that is in every model brings its lower terms along."""
    needed = [each for label in layout.labels[forced] for each in lower.get(label, ())]
    if not needed:
        return forced
    return sorted({*forced, *np.flatnonzero(layout.labels.isin(needed)).tolist()})


def group_labels(groups: Any, layout: Layout) -> list[Any] | None:
    if groups is None:
        return None
    by_name = isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex)
    if isinstance(groups, Mapping) or by_name:
        mapping = dict(groups)
        at = find(mapping, layout.variables)
        if (at < 0).any():
            unknown = [name for name, place in zip(mapping, at, strict=True) if place < 0]
            raise ValueError(
                f"`groups` names {some(unknown)}, but `X` has no such column. "
                "It must map the name of a column to the label of its group."
            )
        labels = dict(zip(at.tolist(), mapping.values(), strict=True))
        taken = set(map(str, labels.values()))
        joined = [
            name
            for i, name in enumerate(layout.variables)
            if i not in labels and str(name) in taken
        ]
        if joined:
            warn(
                f"`groups` has the label {some(joined)}, which is also the name of a column that "
                "it doesn't list, so that column joins the group. If it shouldn't, choose "
                "another label."
            )
        groups = [labels.get(i, name) for i, name in enumerate(layout.variables)]
    index = pd.Index(list(groups), tupleize_cols=False)
    if len(index) != layout.n_variables or index.hasnans:
        raise ValueError(
            f"`groups` has {index.notna().sum()} labels, but `X` has {layout.n_variables} "
            "columns. Give one label for each column."
        )
    return index.tolist() if pd.api.types.is_integer_dtype(index) else [str(x) for x in index]
