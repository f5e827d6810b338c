"""Keeping in the candidates that predict a treatment, which selection on y alone would drop.

It is the idea of Wang, Parmigiani and Dominici (2012), in two steps as in Belloni, Chernozhukov
and Hansen (2014).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.data.coding import level_codes
from pymc_asi.data.formula.syntax import names_in
from pymc_asi.data.priors.inclusion import raised
from pymc_asi.data.priors.reading import Priors
from pymc_asi.data.priors.slabs import STUDENT_NU, half_cauchy
from pymc_asi.data.regression import Data
from pymc_asi.engine import Prior, Projection, Slab
from pymc_asi.families import NORMAL


def treatment_pips(data: Data, priors: Priors, pips_of: Callable[[Data, Priors], Floats]) -> Floats:
    """From a linear regression of each of the treatment's columns: the chance of being in any.

    Any random effects are left out, which errs towards keeping a candidate.
    """
    n = len(data.y)
    chosen = list(data.treatment)
    others = np.delete(data.predictors.always, chosen, axis=0)
    weights = data.weights / data.weights.mean()
    log_odds = np.where(_is_made_of_treatment(data), -np.inf, priors.models.log_odds)
    if not np.isfinite(log_odds).any():
        return np.zeros(len(log_odds))
    slab = Slab(g_table=half_cauchy().table, nu=STUDENT_NU)
    own = Priors(
        Prior(log_odds, slab, priors.models.beta, truncated=priors.models.truncated), {}, {}
    )
    missed = np.ones(len(log_odds))
    for column in _responses(data):
        size = np.abs(Projection(weights, others).apply(column)).max()
        regression = Data(
            layout=data.layout,
            always_layout=data.always_layout,
            predictors=data.predictors._replace(always=others),
            always_centres=np.delete(data.always_centres, chosen),
            constant=data.constant,
            y=column / size,
            weights=weights,
            offset=np.zeros(n),
            trials=np.ones(n),
            family=NORMAL,
        )
        missed *= 1.0 - pips_of(regression, own)
    return 1.0 - missed


def _responses(data: Data) -> Iterator[Floats]:
    """The treatment's columns. A factor has one for every level, so that none is the first."""
    chosen = np.array(data.treatment)
    labels = data.layout.labels_of_columns[data.layout.owners < 0][chosen]
    for label in labels.unique():
        columns = data.predictors.always[chosen[labels == label]]
        firsts, codes = level_codes(columns.T, 1.0 / columns.std(axis=1))
        if 2 < len(firsts) == len(columns) + 1:
            columns = np.equal.outer(np.arange(len(firsts)), codes).astype(np.float64)
        yield from columns


def keeping_confounders(priors: Priors, pips: Floats, n: int) -> Priors:
    description = priors.description | {"h": f"{priors.description['h']}, raised for confounders"}
    return replace(priors, models=raised(priors.models, pips, n), description=description)


def _is_made_of_treatment(data: Data) -> np.ndarray:
    """By predictor. Interactions with the treatment predict it, and confound nothing."""
    layout = data.layout
    if layout.formula is None:
        return np.zeros(len(data.constant), bool)
    names = {
        term["label"]: {name for code in term["factors"] for name in names_in(code)}
        for term in layout.formula["terms"]
    }
    terms = layout.labels_of_columns[layout.owners < 0][list(data.treatment)]
    treated = set().union(*(names[label] for label in terms))
    return np.array([bool(names[label] & treated) for label in layout.predictors])
