"""Credible sets: rival predictors of which at least one is in the model."""

from collections.abc import Callable
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.arrays import Floats
from pymc_asi.checks.options import require_between
from pymc_asi.compat import Result
from pymc_asi.results.stored.assembly import LEAST_SET_PIP, MOST_STORED_VARIANTS, unit_columns
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.reading import Selection

# A set starts from a predictor with this PIP, or from a member of one of so many draws.
LEAST_SEED_PIP = 0.005
SEED_DRAWS = 8
ROWS_ONE_BY_ONE = 64  # Of correlations. After these, all are worked out at once.
DUPLICATE = 1.0 - 1e-9
NEAR_COPY = 0.99
UNSEEN_DRAWS = 3  # What no draw includes may have been due in so many, by the rule of three.
# A rival is at most this many times as likely beside the set as in its absence.
RIVALRY = 0.5
PURE = 0.5  # The least correlation among members that are no rivals, whatever is asked.


class CredibleSet(NamedTuple):
    members: list[int]
    coverage: float
    min_correlation: float


def credible_sets(
    idata: Result,
    coverage: float = 0.95,
    *,
    min_correlation: float = 0.5,
    var_name: Names = None,
) -> pd.DataFrame:
    """Disjoint sets of rivals, each holding a predictor of the model with probability `coverage`.

    Parameters
    ----------
    idata
        A result of `pm.sample`, `fit` or `recover`.
    coverage
        The least share of the draws in which some member of a set is included.
    min_correlation
        The least absolute correlation between two members. A result of `pm.sample` knows the
        correlations only after `recover`; until then this is not applied, and NaN is reported.
    var_name
        The indicator variable, or a list of them. By default "gamma", or else all of them.

    Returns
    -------
    pandas.DataFrame
        One row a set: its `predictors` (likeliest first), `size`, `coverage` and `min_correlation`.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> asi.credible_sets(idata)["predictors"].tolist()
    [('a',)]
    """
    require_between("coverage", coverage, 0, 1)
    if min_correlation != 0:
        require_between("min_correlation", min_correlation, 0, 1)
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    return table_of_sets(selection, find_sets(selection, coverage, min_correlation))


def table_of_sets(selection: Selection, found: list[CredibleSet]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "predictors": [tuple(selection.names[each.members].tolist()) for each in found],
            "size": [len(each.members) for each in found],
            "coverage": [each.coverage for each in found],
            "min_correlation": [each.min_correlation for each in found],
        }
    ).rename_axis("set")


def find_sets(
    selection: Selection, coverage: float = 0.95, min_correlation: float = 0.5
) -> list[CredibleSet]:
    search = _SetSearch(selection, min_correlation)
    found = []
    # A prior that expects several causes lets the variants of one block be in together, so they
    # aren't rivals. Their purity then has to make the set.
    for rivals_only in (True, False)[: 1 + (search.related is not None)]:
        tried = np.zeros(len(search.drawn), bool)
        for seed in search.seeds():
            if search.free[seed] and not tried[seed]:
                grown = search.grow(int(seed), coverage, rivals_only)
                tried[grown.members] = True
                if grown.coverage >= coverage:
                    search.free[grown.members] = False
                    members = sorted(grown.members, key=lambda j: -search.pip[j])
                    found.append(grown._replace(members=search.drawn[members].tolist()))
    return found


def _correlations_in(stored: xr.Dataset) -> Callable[[np.ndarray], Floats]:
    if "ld" in stored:
        return stored["ld"].values.__getitem__  # type: ignore[no-any-return]
    units = unit_columns(stored["X"].values).T
    calls = count()
    whole = cache(lambda: units @ units.T)

    def rows(which: np.ndarray) -> Floats:
        if next(calls) < ROWS_ONE_BY_ONE or len(units) > MOST_STORED_VARIANTS:
            return units[which] @ units.T  # type: ignore[no-any-return]
        return whole()[which]  # type: ignore[no-any-return]

    return rows


class _SetSearch:
    """Over the predictors that some draw includes or well might, numbered as in `drawn`."""

    def __init__(self, selection: Selection, min_correlation: float) -> None:
        indicators = selection.indicators()
        stored = selection.stored
        if stored is not None and "X" not in stored and "ld" not in stored:
            stored = None
        wanted = (np.diff(indicators.indptr) > 0) | (selection.pip > LEAST_SET_PIP)
        if stored is not None:
            layout = selection.layout
            owners = layout.owners[layout.order][stored["stored_column"].values]
            # In a large block, a near copy that the run never met is as likely as any other.
            if len(owners) <= MOST_STORED_VARIANTS:
                wanted[owners] = True
        self.drawn = np.flatnonzero(wanted)
        self.draws_of = indicators[:, self.drawn].T
        self.counts = np.diff(self.draws_of.indptr)
        self.pip = selection.pip[self.drawn]
        self.mcse = selection.estimates.mcse[self.drawn]
        self.free = np.ones(len(self.drawn), bool)
        self.min_correlation = min_correlation
        # Of some stored columns with all.
        self.related: Callable[[np.ndarray], Floats] | None = None
        if stored is not None and len(self.drawn):
            known = np.flatnonzero(np.isin(owners, self.drawn))
            self.owners = np.searchsorted(self.drawn, owners[known])
            kept = dict.fromkeys(("stored_column", "other_column"), known)
            self.related = _correlations_in(stored.isel(kept, missing_dims="ignore"))

    def seeds(self) -> np.ndarray:
        """The likeliest first. In a large block, no member has a PIP to speak of."""
        draws = self.draws_of.shape[1]
        some_draws = np.isin(np.arange(draws), np.linspace(0, draws - 1, SEED_DRAWS).astype(int))
        seeds = np.flatnonzero((self.pip >= LEAST_SEED_PIP) | (self.draws_of @ some_draws > 0))
        return seeds[np.argsort(-self.pip[seeds], kind="stable")]

    def correlations(self, predictor: int) -> Floats:
        """Absolute, with every predictor. Between blocks, the largest of any two columns."""
        out = np.full(len(self.drawn), np.nan)
        if self.related is not None:
            out[:] = 0.0
            own = self.owners == predictor
            largest = np.abs(self.related(own), dtype=np.float64).max(axis=0, initial=0.0)
            np.maximum.at(out, self.owners, largest)
        out[predictor] = 1.0
        return out.clip(max=1.0)

    def grow(self, seed: int, coverage: float, rivals_only: bool) -> CredibleSet:
        """Add the likeliest rival, until enough draws are covered or can't be.

        The PIPs are from the whole run. To choose by the draws would overstate the coverage.
        """
        draws_of = self.draws_of
        covered = np.zeros(draws_of.shape[1], bool)
        least = np.ones(len(self.drawn))
        available = self.free.copy()
        duplicates = np.zeros(len(self.drawn), bool)
        members: list[int] = []
        purity = 1.0
        share = 0.0
        entering = seed
        while True:
            members.append(entering)
            available[entering] = False
            purity = float(np.minimum(purity, least[entering]))
            covered[draws_of.indices[slice(*draws_of.indptr[entering : entering + 2])]] = True
            correlations = self.correlations(entering)
            least = np.minimum(least, correlations)
            duplicates |= correlations > DUPLICATE
            before = share
            share = covered.mean()
            if share >= coverage > before:
                # Near copies that the run can't rank below the last one that was needed.
                doubt = max(self.mcse[entering], UNSEEN_DRAWS / len(covered))
                tied = self.pip > self.pip[entering] - doubt
                duplicates |= tied & (least > NEAR_COPY)
            if (duplicates & available).any():  # The data can't tell these apart.
                entering = int((duplicates & available).argmax())
                continue
            gains = draws_of @ (~covered).astype(np.float64)
            exclusive = (self.counts - gains) * (1.0 - share) <= RIVALRY * gains * share
            allowed = available & ~(least < self.min_correlation)
            hopeless = covered.sum() + gains @ allowed + 0.5 < coverage * len(covered)
            allowed &= exclusive if rivals_only else least >= max(self.min_correlation, PURE)
            if share >= coverage or hopeless or not gains[allowed].any():
                return CredibleSet(members, float(share), purity)
            # The share of its PIP that is new to the set. One that was never drawn goes by its r².
            new = (gains + np.nan_to_num(least) ** 2) / (self.counts + 1.0)
            entering = int(np.where(allowed, self.pip * new, -1.0).argmax())
