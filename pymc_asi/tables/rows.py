"""Arguments with one value a row: aligned with X, and then read as numbers, counts or classes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.tables.columns import (
    alphabetical,
    as_numbers,
    labels_of,
    not_finite,
    refuse_disguised,
)
from pymc_asi.tables.frames import index_of, to_pandas

RESPONSES = ("y", "observed")


class Rows:
    """The rows of X, with which every other argument is matched."""

    def __init__(self, shape: tuple[int, int], index: pd.Index | None, name: str = "X") -> None:
        self.shape = shape
        self.index = index
        self.name = name

    def align(self, value: Any, argument: str) -> Any:
        """`value` in the order of X's rows. Two indexes must hold the same labels."""
        value = to_pandas(value, argument)
        length = np.shape(value)[0] if np.ndim(value) else 1
        if length != self.shape[0]:
            transposed = f"`{self.name}` looks transposed: pass its transpose."
            cure = transposed if length == self.shape[1] else "Pass one entry for each row."
            raise ValueError(
                f"`{argument}` has {length} rows, but `{self.name}` has {self.shape[0]} "
                f"(its shape is {self.shape}). {cure}"
            )
        own = index_of(value) if isinstance(value, pd.Series | pd.DataFrame) else None
        if own is not None and self.index is None:
            self.index = own
        if own is None or self.index is None or own.equals(self.index):
            return value
        if own.is_unique and self.index.is_unique and own.isin(self.index).all():
            return value.loc[self.index]
        raise ValueError(
            f"`{argument}` and `{self.name}` have different indexes, so their rows can't be "
            f"matched. Give them one index, or pass `{argument}.to_numpy()` to match by position."
        )

    def series(self, value: Any, argument: str) -> pd.Series:
        value = self.align(value, argument)
        if np.ndim(value) > 2 or (np.ndim(value) == 2 and np.shape(value)[1] != 1):
            raise ValueError(
                f"`{argument}` must be one column, but its shape is {np.shape(value)}."
            )
        if isinstance(value, pd.DataFrame):
            return value.iloc[:, 0]
        if isinstance(value, pd.Series | pd.Categorical):
            return pd.Series(value)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        return pd.Series(np.ravel(value) if np.ndim(value) != 1 else value, index=self.index)

    def column(self, value: Any, argument: str) -> "Column":
        """One number stands for all rows."""
        if np.ndim(value) == 0 and argument not in RESPONSES:
            value = np.full(self.shape[0], value)
        return Column(self.series(value, argument), argument)


class Column(NamedTuple):
    series: pd.Series
    argument: str

    @property
    def where(self) -> str:
        return f"`{self.argument}`"

    def numbers(self) -> Floats:
        if (values := as_numbers(self.series, self.where)) is None:
            raise self._not_numbers()
        if not np.isfinite(values).all():
            row = np.isfinite(values).argmin()
            raise not_finite(self.where, self.series.index[row], values[row])
        return np.array(values)

    def counts(self, cure: str) -> Floats:
        counts = self.numbers()
        whole = (counts >= 0) & (counts == np.round(counts))
        self.require(whole, "must hold counts (0, 1, 2, ...)", cure)
        return counts

    def weights(self) -> Floats:
        weights = self.numbers()
        self.require(weights > 0, "must be positive", "Correct it, or drop such rows.")
        moderate = (weights.max(initial=0) > 1e-100) & (weights < 1e100)
        self.require(moderate, "must be within 1e±100", "Rescale them.")
        return weights

    def events(self) -> Floats:
        """1 where a time isn't censored, and else 0. As in R, of 1 and 2 the event is the 2."""
        cure = f"Say which value is the event, as in `{self.argument}=status == "
        if as_numbers(self.series, self.where) is None:
            labels = sorted(set(labels_of(self.series, self.where)))
            raise TypeError(f"{self.where} holds labels: {some(labels)}. {cure}{labels[-1]!r}`.")
        events = self.numbers()
        if np.isin(events, (1, 2)).all() and events.max() == 2:
            events -= 1.0
        if not np.isin(events, (0, 1)).all():
            values = [float(f"{each:g}") for each in np.unique(events)]
            raise ValueError(
                f"{self.where} must be true or false, 0 or 1, or 1 or 2, but holds "
                f"{some(values)}. {cure}{values[-1]:g}`, or in a formula "
                f"`Surv(time, status == {values[-1]:g})`. Other outcomes then count as censored."
            )
        if not events.any():
            raise ValueError(
                f"{self.where} is never true, so there are no events to learn from. It must be "
                "true for an event, and false for a time that is censored."
            )
        return events

    def classes(self) -> tuple[Ints, list[str]]:
        """Each row's class, and the labels: in a categorical's own order, or else sorted."""
        values = as_numbers(self.series, self.where)
        labels = labels_of(self.series, self.where)
        if isinstance(self.series.dtype, pd.CategoricalDtype):
            values = self.series.cat.codes.to_numpy()
        if values is None:
            values = pd.Index(alphabetical(set(labels)), object).get_indexer(labels)
        _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
        if len(firsts) == 1:
            raise ValueError(
                f"{self.where} is constant: every row is {labels[0]!r}. It needs two classes."
            )
        return codes, labels[firsts].tolist()

    def varying(self, y: Floats) -> Floats:
        if (y == y[0]).all():
            raise ValueError(
                f"{self.where} is constant ({y[0]:g}), so there is nothing to explain."
            )
        return y

    def require(self, fine: np.ndarray, rule: str, cure: str) -> None:
        if not fine.all():
            label = self.series.index[fine.argmin()]
            value = self.numbers()[fine.argmin()]
            raise ValueError(f"{self.where} {rule}, but row {label} is {value:g}. {cure}")

    def _not_numbers(self) -> TypeError:
        labels = labels_of(self.series, self.where)
        if not isinstance(self.series.dtype, pd.CategoricalDtype):
            refuse_disguised(self.series, self.where)
        if pd.to_numeric(pd.Series(labels), errors="coerce").notna().all():
            return TypeError(
                f"{self.where} is a categorical of numbers. If they are amounts, use "
                "`.astype(float)`."
            )
        count = len(set(labels))
        cure = f"For {count} classes, use family='categorical', or give each a number"
        cure = "For two classes, use family='bernoulli'" if count == 2 else cure
        return TypeError(
            f"{self.where} must hold numbers, but holds labels such as {labels[0]!r}. "
            f"{cure if self.argument in RESPONSES else 'Convert it'}."
        )
