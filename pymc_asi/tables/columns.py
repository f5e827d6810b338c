"""One column of a user's table as numbers: itself, or the dummies of a factor."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn

MOST_LEVELS = 5000
MOST_BANDS = 12  # Such as "0", "1", "2" and "3+".
_NUMBER = r"\s*[-+−(]?\s*[$€£]?\s*(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?\s*[-%$€£)]?\s*"
_BOUND = r"\s*[<>≤≥]=?\s*[-+]?[\d.,]+\s*"
_BAND = r"\s*([<>≤≥]=?\s*\d+|\d+\s*\+|\d+\s*[-–]\s*\d+)\s*"
_OPEN_BAND = r"\s*\d+\s*-\s*"  # "65-" beside "40-64". Alone, it is a number with its minus last.
_DATE = r"\s*(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4})([ T]\d.*)?\s*"
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u2060\ufeff]")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", ".", "?", "-", "--"}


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
    if column.dtype.kind in "biu" or isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.factorize()  # Equal values of other kinds can differ as text.
        return np.array([str(value) for value in distinct], dtype=object)[codes]
    return np.array([str(value) for value in column], dtype=object)


def alphabetical(labels: Iterable[str]) -> list[str]:
    """As R sorts them: without regard to case, and of two that are then equal the lower first."""
    return sorted(labels, key=lambda label: (label.casefold(), label.swapcase()))


def find_levels(column: pd.Series, where: str) -> list[str]:
    """The levels that occur: in a categorical's own order, or else sorted."""
    seen = set(labels_of(column, where))
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in column.cat.categories if str(level) in seen]
    else:
        levels = alphabetical(seen)
        refuse_disguised(column, where)
    n = len(column)
    if len(levels) == n > 2 or len(levels) > max(20, n // 2):
        raise ValueError(
            f"{where} has {len(levels)} different levels in {n} rows, so it looks like an ID. "
            "If it labels groups of rows, pass it as `random=`. Else drop it, merge its levels, or "
            "pass dummy columns of your own with `groups`."
        )
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{where} has {len(levels):,} levels, and the limit is {MOST_LEVELS:,}. Merge some, "
            "or give them random effects with `random=`."
        )
    warn_of_stray_levels(levels, where)
    return levels


def warn_of_stray_levels(levels: list[str], where: str) -> None:
    texts = (_INVISIBLE.sub("", unicodedata.normalize("NFKC", level)) for level in levels)
    plain = pd.Index(
        [re.sub(r"(?<=\w)[.。]$", "", " ".join(text.split())).casefold() for text in texts]
    )
    if plain.has_duplicates:
        alike = pd.Index(levels)[plain.duplicated(keep=False)]
        more = ", or in Unicode form or a full stop" * any(
            re.search("[^ -~]|[.]$", each) is not None for each in alike
        )
        warn(
            f"{where} has levels that differ only in spaces or letter case{more}: {some(alike)}. "
            "They are taken as different. To merge them, use "
            "`.str.normalize('NFKC').str.strip(' .').str.lower()`."
        )
    if plain.isin(_MISSING).any():
        warn(
            f"{where} has the level(s) {some(pd.Index(levels)[plain.isin(_MISSING)])}, which may "
            "mean missing, and are taken as levels like the rest. If they do, read them with "
            "`na_values=`, and pass missing='impute' or 'drop'."
        )


def refuse_disguised(column: Any, where: str) -> None:
    """Numbers or dates that were read as text. `column` has them in the order of the rows."""
    cells = pd.Series(column).dropna().astype(str).astype(object)
    text = cells.drop_duplicates()
    bands = text.str.fullmatch(_BAND)
    if (
        len(text) <= MOST_BANDS
        and bands.any()
        and (bands | text.str.fullmatch(rf"\s*\d+\s*|{_OPEN_BAND}")).all()
    ):
        return
    dates = text.str.fullmatch(_DATE)
    plain = text.str.fullmatch(_NUMBER)
    bounds = text.str.fullmatch(_BOUND) & plain.any()
    if dates.mean() > 0.5:
        what = f"dates written as text, such as {text[dates].iloc[0]!r}"
        cure = "Convert it to numbers"
    elif (plain | bounds).mean() > 0.5:
        what = f"numbers written as text, such as {text[plain].iloc[0]!r}"
        cure = "Convert it to numbers, skip any line of units in its file with `skiprows=[1]`"
        signs = text[plain & text.str.contains(r"−|\d\s*-\s*$")]
        if bounds.any():
            what += f", beside {text[bounds].iloc[0]!r}, which is a bound and not a number"
            cure = "Put a number in its place"
        elif not plain.all():
            stray = text[~plain]
            what += f", beside {stray.iloc[0]!r} in row {stray.index[0]}"
            cure = "If that means missing, read it with `na_values=`; else convert it to numbers"
            if (
                stray.tolist() == [cells.iloc[0]]
                and cells.iloc[0].strip().casefold() not in _MISSING
            ):
                cure = "If that line has units, read it with `skiprows=[1]`; else mend the cell"
        elif len(signs):
            kind = "the minus sign U+2212" if "−" in signs.iloc[0] else "its minus at the end"
            what = f"{signs.iloc[0]!r} in row {signs.index[0]}, which has {kind}, and so is text"
            cure = "Put a plain '-' in front instead, and use `pd.to_numeric`"
        elif text.str.contains(",").any():
            cure = "Read it with decimal=',' or thousands=','"
    else:
        return
    raise TypeError(
        f"{where} holds {what}. {cure}, or, if the values are labels, make it a categorical."
    )


def level_codes(column: pd.Series, levels: list[str], where: str) -> Ints:
    """A level that is a number or a truth value matches however that is written."""
    labels, which = np.unique(labels_of(column, where), return_inverse=True)
    codes = pd.Index(levels).get_indexer(pd.Index(labels))
    values = {_as_value(level): code for code, level in enumerate(levels)}
    for at in np.flatnonzero(codes < 0):
        codes[at] = values.get(_as_value(labels[at]), -1) if len(values) == len(levels) else -1
    if (codes < 0).any():
        raise ValueError(
            f"{where} has the level {labels[codes.argmin()]!r}, which the fit never saw. "
            f"Its levels are {some(levels, 20)}."
        )
    return codes[which]  # type: ignore[no-any-return]


def _as_value(label: str) -> float | str:
    try:
        return float({"True": "1", "False": "0"}.get(label, label))
    except ValueError:
        return label


def dummies(column: pd.Series, levels: list[str], where: str) -> Floats:
    """One column for each level but the first. A lone level keeps its constant column."""
    codes = level_codes(column, levels, where)
    return (codes[:, None] == np.arange(len(levels) > 1, len(levels))).astype(np.float64)


def missing_value(where: str, row: Any, what: str) -> ValueError:
    cure = "Fill it in, or drop the row."
    if "missing" in what:
        cure = (
            "With missing='impute', `fit` takes a missing predictor for an unknown of the model. "
            "With missing='drop', `fit` and `predict` leave the row out."
        )
    return ValueError(f"{where} has {what} in row {row}. {cure}")


def empty_column(where: str) -> ValueError:
    return ValueError(
        f"{where} is empty, as a separator at the end of each line of a file leaves one. Drop "
        "it: `.dropna(axis=1, how='all')`."
    )


def not_finite(where: str, row: Any, value: float) -> ValueError:
    what = "a missing value (NaN)" if np.isnan(value) else f"an infinite value ({value})"
    return missing_value(where, row, what)
