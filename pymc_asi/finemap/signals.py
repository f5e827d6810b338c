"""Each signal's Bayes factors, for colocalisation."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.options import require_between
from pymc_asi.compat import Result
from pymc_asi.engine import Slab, Totals
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.sets import find_sets

CONTEXTS = 32  # Draws of the other signals' causes, over which a signal's are averaged.
# Of the grid in log g, about one over n.
LOG_G_STEP = 0.25
LOG_G_REACH = 25.0


def signal_bayes_factors(
    idata: Result, coverage: float = 0.95, *, min_correlation: float = 0.5
) -> pd.DataFrame:
    """For each credible set, the log Bayes factor for each variant being that signal's cause.

    It is against that signal's absence, given the causes of the other sets, and averaged over
    their draws. The members of those sets belong to their own signals, and have 0. A random g is
    integrated out. coloc's `coloc.bf_bf` takes two such tables.

    Parameters
    ----------
    idata
        A result of `fine_map`.
    coverage, min_correlation
        As for `credible_sets`.

    Returns
    -------
    pandas.DataFrame
        One row a set, numbered as in `credible_sets`, and one column a variant. Natural logs.

    Examples
    --------
    With the names from the example of `fine_map`:

    >>> asi.signal_bayes_factors(locus).idxmax(axis=1).tolist()
    [5]
    """
    require_between("coverage", coverage, 0, 1)
    selection = Selection(idata)
    if selection.stored is None or "gram" not in selection.stored:
        raise ValueError(
            "`idata` doesn't hold what a signal's Bayes factors need. Pass a result of this "
            "version's `fine_map`."
        )
    selection.warn_if_unreliable()
    sets = [each.members for each in find_sets(selection, coverage, min_correlation)]
    evidence = _Evidence(selection.stored)
    members = selection.members.reshape(-1, selection.members.shape[2])
    members = members[np.linspace(0, len(members) - 1, CONTEXTS).astype(int)]
    causes = np.array([_causes(each, members, evidence.likely) for each in sets])
    rows = []
    for at in range(len(sets)):
        contexts, counts = np.unique(np.delete(causes, at, axis=0).T, axis=0, return_counts=True)
        logs = np.array([evidence.of_one_more(each) for each in contexts])
        # The draws have the signal in, so each context is already weighted by its total.
        totals = logsumexp(logs, axis=1, keepdims=True)
        shares = counts / counts.sum()
        rows.append(logsumexp(logs - totals, 0, shares[:, None]) + shares @ totals)
        # Beside its own rival such a variant can still gain, and would colocalise twice.
        rows[-1][[j for each in sets[:at] + sets[at + 1 :] for j in each]] = 0.0
    index = pd.RangeIndex(len(sets), name="set")
    return pd.DataFrame(np.reshape(rows, (len(sets), len(selection.names))), index, selection.names)


def _causes(own: list[int], members: Ints, likely: Ints) -> Ints:
    """A set's likeliest member in each draw, or its likeliest of all."""
    ranked = np.array([own[0], *(each for each in own[1:] if each in likely)])
    return ranked[(members[:, :, None] == ranked).any(axis=1).argmax(axis=1)]  # type: ignore[no-any-return]


class _Evidence:
    def __init__(self, stored: xr.Dataset) -> None:
        self.totals = Totals(*json.loads(stored.attrs["totals"]))
        self.likely = stored["likely"].values
        self.gram = stored["gram"].values.astype(np.float64)
        self.squares = stored["squares"].values
        self.products = stored["products"].values
        self.g, self.log_weights = _nodes(stored, self.totals.rows)

    def of_one_more(self, others: Ints) -> Floats:
        """The log Bayes factor of each variant beside these. For one of themselves it is 0."""
        rows = self.gram[np.searchsorted(self.likely, others)]
        logs = []
        values, vectors = np.linalg.eigh(rows[:, others])
        rows = vectors.T @ rows
        products = vectors.T @ self.products[others]
        for g in self.g:
            inverse = 1.0 / (values.clip(min=0.0) + 1.0 / g)
            pivots = np.maximum(self.squares - inverse @ rows**2, 0.0) + 1.0 / g
            gains = (self.products - (inverse * products) @ rows) ** 2 / pivots
            explained = inverse @ products**2 + np.append(gains, 0.0)
            determinants = np.log(g / inverse).sum() + np.append(np.log(g * pivots), 0.0)
            logs.append(self.totals.log_evidence(g, explained, determinants))
        total = logsumexp(np.array(logs) + self.log_weights[:, None], axis=0)
        total[others] = total[-1]
        return total[:-1] - total[-1]  # type: ignore[no-any-return]


def _nodes(stored: xr.Dataset, n: float) -> tuple[Floats, Floats]:
    """Values of g, and their log weights."""
    if "g_table" not in stored:
        try:
            return np.array([float(json.loads(stored.attrs["priors"])["g"])]), np.zeros(1)
        except (KeyError, ValueError):
            raise ValueError(
                "In this model g is a variable of its own. Fix it, or use `fine_map`."
            ) from None
    table = stored["g_table"].values
    low, high = (np.log(Slab(g_table=table).g_quantile(share)) for share in (1e-9, 1 - 1e-9))
    step = min(LOG_G_STEP, (high - low) / 64)
    logs = np.arange(max(low, -np.log(n) - LOG_G_REACH) + step / 2, high, step)[
        : int(2 * LOG_G_REACH / LOG_G_STEP)
    ]
    return np.exp(logs), np.interp(logs, *table)
