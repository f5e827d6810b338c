"""The predictors' own model: each is a function of latent normal variables (Hoff, 2007)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import decoded, encoded
from pymc_asi.engine import PRIOR_ROWS, Copula
from pymc_asi.tables.columns import as_numbers, empty_column, find_levels, level_codes, not_finite

MOST_LEVELS = 32  # Of a number. With more values, these are quantiles at even normal scores.
LAST_CUT = 2.5
FEW_TIES = 0.02  # A value with a smaller share of the rows has its normal score as its latent one.
FILLING_ROUNDS = 10


class Variable(NamedTuple):
    """A column of the table. A hole in it takes one of `values`, all of which were observed."""

    name: Any
    values: list[Any]
    cuts: list[float] | None  # Between the values, if they have an order.
    is_number: bool

    @classmethod
    def of(cls, name: Any, column: pd.Series, where: str) -> "Variable":
        known = column.dropna()
        if known.empty:
            raise empty_column(where)
        numbers = as_numbers(known, where)
        if numbers is None:
            codes = level_codes(known, find_levels(known, where), where)
        elif np.isinf(numbers).any():
            raise not_finite(where, known.index[np.isinf(numbers).argmax()], np.inf)
        keys = codes if numbers is None else numbers
        _, donors, counts = np.unique(keys, return_index=True, return_counts=True)
        cuts = ndtri(counts.cumsum()[:-1] / len(known))
        if numbers is not None and len(donors) > MOST_LEVELS:
            cuts = np.linspace(-LAST_CUT, LAST_CUT, MOST_LEVELS - 1)
            half = 0.5 * (cuts[1] - cuts[0])
            ranks = len(known) * ndtr(np.append(cuts - half, LAST_CUT + 2.0 * half))
            donors = np.argsort(numbers, kind="stable")[ranks.astype(int)]
        is_ordered = (
            numbers is not None or len(donors) <= 2 or getattr(known.dtype, "ordered", False)
        )
        values = known.iloc[donors].tolist()
        return cls(name, values, cuts.tolist() if is_ordered else None, numbers is not None)

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Variable":
        name, values, cuts, is_number = plain
        return cls(name, list(map(decoded, values)), cuts, is_number)

    def as_plain(self) -> list[Any]:
        return [encoded(self.name), list(map(encoded, self.values)), self.cuts, self.is_number]

    @property
    def width(self) -> int:
        """Its number of latent variables."""
        return len(self.values) - 1 if self.cuts is None else 1

    def levels_in(self, column: pd.Series, where: str) -> Ints:
        """For a number, that of the nearest value. A hole has -1."""
        is_known = column.notna().to_numpy()
        levels = np.full(len(column), -1)
        known = column[is_known]
        if not self.is_number:
            levels[is_known] = level_codes(known, list(map(str, self.values)), where)
        elif (numbers := as_numbers(known, where)) is not None:
            values = np.array(self.values, np.float64)
            levels[is_known] = np.searchsorted(0.5 * (values[1:] + values[:-1]), numbers)
        return levels

    def levels_at(self, latents: Floats) -> Ints:
        """From its latent variables, which are on the first axis."""
        if self.cuts is not None:
            return np.searchsorted(self.cuts, latents[0], "right")
        return np.concatenate([np.zeros_like(latents[:1]), latents]).argmax(axis=0)  # type: ignore[no-any-return]

    def filled(self, column: pd.Series, levels: Ints) -> pd.Series:
        """With these levels in its holes."""
        holes = column.isna().to_numpy()
        values = column.to_numpy(object, copy=True)
        values[holes] = np.array(self.values, object)[levels[holes]]
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if is_categorical and set(self.values) <= set(column.cat.categories):
            return pd.Series(values, column.index, column.dtype)
        return pd.Series(values, column.index).infer_objects()


def starts_of(variables: list[Variable] | tuple[Variable, ...]) -> Ints:
    """Of each one's latent variables."""
    return np.cumsum([0, *(each.width for each in variables)], dtype=np.int64)


def fit_copula(variables: list[Variable], frame: pd.DataFrame) -> Copula:
    """With each hole at about its conditional mean. `frame` has a column for each variable."""
    n = len(frame)
    starts = starts_of(variables)
    columns = [frame.iloc[:, at] for at in range(len(variables))]
    observed = np.array([v.levels_in(c, "") for v, c in zip(variables, columns, strict=True)])
    parts = map(_latents_and_bounds, variables, columns, observed)
    latents, lower, upper = (np.vstack(each) for each in zip(*parts, strict=True))
    owners = np.repeat(np.arange(len(variables)), np.diff(starts))
    is_missing = observed[owners] < 0
    latents = _with_conditional_means(np.vstack([latents, np.ones(n)]), is_missing)

    levels = np.array(
        [v.levels_at(latents[a:b]) for v, a, b in zip(variables, starts, starts[1:], strict=False)]
    )
    rows, missing = np.nonzero(is_missing.T)
    incomplete, counts = np.unique(rows, return_counts=True)
    cuts = [[*(each.cuts or ()), np.inf] for each in variables]
    return Copula(
        latents=latents,
        lower=lower,
        upper=upper,
        observed=observed,
        owners=owners,
        starts=starts,
        cuts=np.concatenate(cuts),
        cut_starts=np.cumsum([0, *map(len, cuts)], dtype=np.int64),
        rows=incomplete,
        row_starts=np.cumsum([0, *counts], dtype=np.int64),
        missing=np.column_stack([missing, hole_numbers(observed)[owners[missing], rows]]),
        levels=levels[observed < 0],
    )


def hole_numbers(observed: Ints) -> Ints:
    """By variable and row. They mean nothing where there is no hole."""
    return np.cumsum(observed < 0).reshape(observed.shape) - 1


def _latents_and_bounds(
    variable: Variable, column: pd.Series, levels: Ints
) -> tuple[Floats, Floats, Floats]:
    """A start, and the range that the rank of each observed value allows."""
    is_known = levels >= 0
    if variable.cuts is None:
        signs = np.where(np.arange(1, len(variable.values))[:, None] == levels, 0.8, -0.8)
        return signs * is_known, np.full(signs.shape, -np.inf), np.full(signs.shape, np.inf)
    keys = as_numbers(column, "") if variable.is_number else np.where(is_known, levels, np.nan)
    below = (pd.Series(keys).rank(method="min").to_numpy() - 1.0) / is_known.sum()
    up_to = pd.Series(keys).rank(method="max").to_numpy() / is_known.sum()
    scores = np.where(is_known, ndtri(0.5 * (below + up_to)), 0.0)
    is_wide = up_to - below > FEW_TIES * (len(variable.values) == MOST_LEVELS)
    lower = np.where(is_wide, ndtri(below), scores)
    return scores[None], lower[None], np.where(is_wide, ndtri(up_to), scores)[None]


def second_moments(latents: Floats) -> Floats:
    """The posterior mean of the latent variables' covariance, given them."""
    products = np.einsum("ai,bi->ab", latents, latents) + PRIOR_ROWS * np.eye(len(latents))
    return products / (latents.shape[1] + PRIOR_ROWS)  # type: ignore[no-any-return]


def _with_conditional_means(latents: Floats, is_missing: np.ndarray) -> Floats:
    """The covariance is that of the first round, in which holes stand at 0. It errs towards 0."""
    with threadpool_limits(1):  # BLAS's rounding depends on its threads.
        precision = np.linalg.inv(second_moments(latents))
        for _ in range(FILLING_ROUNDS):
            for at in np.flatnonzero(is_missing.any(axis=1)):
                rows = is_missing[at]
                latents[at, rows] -= precision[at] @ latents[:, rows] / precision[at, at]
    return latents


def drawn_levels(
    variables: list[Variable],
    moments: Floats,
    observed: Ints,
    sweeps: int,
    rng: np.random.Generator,
) -> Ints:
    """For new rows, by Gibbs sampling. Both arrays of levels are by variable and row."""
    precision = np.linalg.inv(moments)
    starts = starts_of(variables)
    latents = np.zeros((starts[-1] + 1, observed.shape[1]))
    latents[-1] = 1.0
    for _ in range(sweeps):
        for variable, levels, first in zip(variables, observed, starts, strict=False):
            for at in range(first, first + variable.width):
                sd = precision[at, at] ** -0.5
                mean = latents[at] - sd**2 * (precision[at] @ latents)
                own = latents[first : first + variable.width]
                low, high = ndtr((_bounds(variable, levels, own, at - first) - mean) / sd)
                share = rng.uniform(low, np.maximum(high, low)).clip(1e-12, 1.0 - 1e-12)
                latents[at] = mean + sd * ndtri(share)
    parts = np.split(latents[:-1], starts[1:-1])
    return np.array(list(map(Variable.levels_at, variables, parts)))


def _bounds(variable: Variable, levels: Ints, latents: Floats, which: int) -> Floats:
    """On one of a variable's latents, given its others."""
    if variable.cuts is not None:
        edges = np.array([-np.inf, *variable.cuts, np.inf])
        bounds = edges[[levels, levels + 1]]
    else:
        scores = np.vstack([np.zeros(len(levels)), latents])
        winner = np.take_along_axis(scores, levels[None], axis=0)[0]
        rival = np.delete(scores, which + 1, axis=0).max(axis=0)
        wins = levels == which + 1
        bounds = np.array([np.where(wins, rival, -np.inf), np.where(wins, np.inf, winner)])
    return np.where(levels < 0, [[-np.inf], [np.inf]], bounds)
