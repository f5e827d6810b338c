"""One column of a user's table as numbers: itself, or the dummies of a factor."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.engine import Floats

MOST_LEVELS = 100
_NUMBER = r"\s*[-+(]?\s*[$€£<>]?\s*(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*"
_DATE = r"\s*(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4})([ T]\d.*)?\s*"


def as_numbers(column: pd.Series, where: str) -> Floats | None:
    """The column's values if it holds numbers, and None if it holds labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind.startswith(("date", "time", "period", "interval")):
        raise TypeError(
            f"{where} holds dates or times. Turn it into a number (days since a start, say) "
            "or a categorical, or drop it."
        )
    if kind == "complex":
        raise TypeError(f"{where} holds complex numbers. Pass real ones.")
    numeric = pd.api.types.is_numeric_dtype(column) or all(
        isinstance(value, numbers.Number | np.bool_) for value in column.dropna()
    )
    return column.to_numpy(dtype=np.float64, na_value=np.nan) if numeric else None


def labels_of(column: pd.Series, where: str) -> np.ndarray:
    missing = column.isna().to_numpy()
    if missing.any():
        raise missing_value(where, column.index[missing.argmax()], "a missing value")
    return np.array([str(value) for value in column], dtype=object)


def find_levels(column: pd.Series, where: str) -> list[str]:
    """The levels that occur: in a categorical's own order, or else sorted."""
    seen = set(labels_of(column, where))
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in column.cat.categories if str(level) in seen]
    else:
        levels = sorted(seen)
        refuse_disguised(levels, where)
    n = len(column)
    if len(levels) == n > 2 or len(levels) > min(MOST_LEVELS, max(20, n // 2)):
        raise ValueError(
            f"{where} has {len(levels)} different levels in {n} rows, so it looks like an ID. "
            "Drop it, merge its levels, or pass dummy columns of your own with `groups`."
        )
    return levels


def refuse_disguised(levels: list[str], where: str) -> None:
    text = pd.Series(levels, dtype=object)
    for pattern, what in ((_DATE, "dates"), (_NUMBER, "numbers")):
        matches = text.str.fullmatch(pattern)
        if matches.mean() > 0.5:
            odd = "" if matches.all() else f", beside {text[~matches].iloc[0]!r}"
            raise TypeError(
                f"{where} holds {what} written as text, such as {text[matches].iloc[0]!r}{odd}. "
                "Convert it to numbers, or, if the values are labels, to a categorical."
            )


def dummies(column: pd.Series, levels: list[str], where: str) -> Floats:
    """One column for each level but the first. A lone level keeps its constant column."""
    labels = labels_of(column, where)
    codes = pd.Index(levels).get_indexer(pd.Index(labels))
    if (codes < 0).any():
        raise ValueError(
            f"{where} has the level {labels[codes.argmin()]!r}, which the fit never saw. "
            f"Its levels are {levels}."
        )
    return (codes[:, None] == np.arange(len(levels) > 1, len(levels))).astype(np.float64)


def missing_value(where: str, row: Any, what: str) -> ValueError:
    return ValueError(f"{where} has {what} in row {row}. Fill it in, or drop the row.")


def not_finite(where: str, row: Any, value: float) -> ValueError:
    what = "a missing value (NaN)" if np.isnan(value) else f"an infinite value ({value})"
    return missing_value(where, row, what)
