"""The check of the likelihood: does a term's estimate vary more than the model allows?

The fit is taken as one weighted regression on the selected terms, with the random effects
integrated out. See docs/groups.md.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri
from scipy.stats import false_discovery_control

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn
from pymc_asi.data.layout import dense
from pymc_asi.data.random_terms import is_constant_within
from pymc_asi.data.regression import Data, always_names
from pymc_asi.engine import Elimination, Groupings, Predictors, laid_out
from pymc_asi.results.diagnostics.clusters import Clusters, ways_to_cluster
from pymc_asi.results.diagnostics.sandwich import LeastSquares
from pymc_asi.results.stored.reading import Selection

# That are looked at.
MOST_ROWS = 20_000
MOST_COLUMNS = 150
MOST_TERMS = 32
CONFIDENCE = 0.99  # Of a ratio's lower limit, by which the worst of several is chosen.
# For rows to count as a series: of the residuals in standard errors, and of a term's scores.
CLEAR_AUTOCORRELATION = 2.5
LEAST_AUTOCORRELATION = 0.1
STANDS_OUT = 0.001  # The robust p-value of a term, below which its selection is safe.


class Parabolas(NamedTuple):
    """Each row's log likelihood, as that of a normal response. By linear predictor and row."""

    response: Floats
    weights: Floats
    unit: float  # Of the random effects' sds.


class Doubt(NamedTuple):
    term: Any
    ratio: float
    lower_limit: float  # Of confidence, for that ratio.
    clusters: Clusters


def check_likelihood(selection: Selection, data: Data, parabolas: Parabolas) -> None:
    doubts = list(find_doubts(selection, data, parabolas))
    if not doubts:
        return
    worst = max(doubts, key=lambda each: each.lower_limit)
    terms = dict.fromkeys(each.term for each in doubts if each.clusters is worst.clusters)
    warn(
        f"The fit is too sure of {some(list(terms))}: {worst.clusters.cause}. A robust variance "
        f"is up to {worst.ratio:.2g} times the model's. {worst.clusters.cure}"
    )


def find_doubts(selection: Selection, data: Data, parabolas: Parabolas) -> Iterator[Doubt]:
    layout = data.layout
    n = min(len(data.y), MOST_ROWS)
    selected = np.flatnonzero(selection.pip > 0.5)
    owners = layout.owners[layout.order]
    columns = np.flatnonzero(np.isin(owners, selected))
    always = data.predictors.always[:, :n]
    if len(columns) + len(always) > min(MOST_COLUMNS, n // 2):
        return
    if data.treatment:  # The others are only adjusted for.
        names = [always_names(layout, data.always_layout)[data.treatment[0]]]
        terms = [len(columns) + np.array(data.treatment)]
    else:
        judged = selected[np.argsort(selection.pip[selected], kind="stable")[:MOST_TERMS]]
        names = layout.shown(layout.predictors[judged]).tolist()
        terms = [np.flatnonzero(owners[columns] == each) for each in judged]
    if not terms:
        return

    matrix = np.hstack([dense(data.matrix[:n, columns]), always.T])
    matrix = np.column_stack([matrix - matrix.mean(axis=0), np.ones(n)])
    widths = np.array([len(each) for each in terms])
    ways = list(ways_to_cluster(data, n))
    for at in range(len(parabolas.weights)):
        weighted, y, homes = _weighted(selection, data, matrix, parabolas, at)
        fit = LeastSquares(weighted, y, terms)
        for clusters in ways:
            ratio, freedom, jackknife = fit.robust(clusters.codes[homes], clusters.counts)
            p_values = _adjusted(chdtrc(freedom, freedom * ratio), clusters, matrix, terms)
            is_inflated = (ratio > clusters.least_ratio) & (p_values < clusters.level)
            if clusters.is_serial:
                is_inflated &= _runs_on(fit, n)
            wald = fit.wald * len(data.y) / n / jackknife.clip(min=1.0)
            is_safe = (chdtrc(widths, wald) < STANDS_OUT) & (ratio < clusters.worst_ratio)
            lower_limits = ratio * freedom / chdtri(freedom, 1.0 - CONFIDENCE)
            for term in np.flatnonzero(is_inflated & (~is_safe | bool(data.treatment))):
                yield Doubt(names[term], ratio[term], lower_limits[term], clusters)


def _runs_on(fit: LeastSquares, n: int) -> np.ndarray:
    """By term. A table that is merely sorted has alike stretches too, but not alike neighbours."""
    series = np.vstack([fit.residuals[:n], fit.influence[:, :n]])
    products = (series[:, 1:] * series[:, :-1]).sum(axis=1)
    autocorrelations = products / np.square(series).sum(axis=1).clip(min=1e-300)
    is_clear = autocorrelations[0] * np.sqrt(n) > CLEAR_AUTOCORRELATION
    return np.asarray(
        is_clear & (autocorrelations[0] * autocorrelations[1:] > LEAST_AUTOCORRELATION)
    )


def _adjusted(p_values: Floats, clusters: Clusters, matrix: Floats, terms: list[Ints]) -> Floats:
    """For the number of terms. Random intercepts see to those that are constant in a group."""
    is_judged = np.ones(len(terms), bool)
    if clusters.is_declared:
        constant = is_constant_within(matrix, clusters.codes)
        is_judged = np.array([not constant[own].all() for own in terms])
    adjusted = np.ones(len(terms))
    adjusted[is_judged] = false_discovery_control(np.nan_to_num(p_values[is_judged], nan=1.0))
    return adjusted


def _weighted(
    selection: Selection, data: Data, matrix: Floats, parabolas: Parabolas, at: int
) -> tuple[Floats, Floats, Ints]:
    """For one linear predictor: the columns, the response, and each row's place in the table.

    The prior of each random effect is one more row, which goes with a row that has that effect.
    """
    n, width = matrix.shape
    roots = np.sqrt(parabolas.weights[at, :n])
    matrix = matrix * roots[:, None]
    y = parabolas.response[at, :n] * roots
    if not data.random_terms:
        return matrix, y, np.arange(n)

    terms = [each.term for each in data.random_terms]
    terms = [e._replace(codes=e.codes[:n], multipliers=e.multipliers[:, :n]) for e in terms]
    groupings = Groupings(laid_out(terms), 0)
    prior_root = groupings.prior_root(_typical_parameters(selection), parabolas.unit, 1)
    columns = Predictors(
        matrix, np.zeros(width), np.ones(width), np.zeros(1, int), np.zeros((0, n))
    )
    left = Elimination(groupings, roots[None, None], prior_root, columns, y[None])
    homes = np.zeros(prior_root.shape[0], np.int64)
    homes[groupings.terms.codes] = np.arange(n)
    return dense(left.predictors.matrix), left.response, np.append(np.arange(n), homes)


def _typical_parameters(selection: Selection) -> Floats:
    """Of the random terms, as the engine has them."""
    stored = selection.recovered
    sds = np.median(stored["random_sd"].values, axis=(0, 1))
    if "partial_correlation" not in stored:
        return np.asarray(sds)
    correlations = np.median(stored["partial_correlation"].values, axis=(0, 1))
    return np.append(sds, (1.0 + correlations) / (1.0 - correlations))
