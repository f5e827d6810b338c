"""The exact posterior, by enumeration."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.checks.options import require_count
from pymc_asi.data.aligning import Extras
from pymc_asi.data.formula.heredity import Heredity
from pymc_asi.data.priors.reading import PriorChoice, read_priors
from pymc_asi.data.priors.slabs import slab_named
from pymc_asi.data.reading import read_data, second_argument
from pymc_asi.data.regression import warn_of_constants
from pymc_asi.engine import Regression, model_probabilities
from pymc_asi.results.diagnostics.rounding import typical_sigma, warn_if_exact
from pymc_asi.results.priors.summaries import inclusion_in
from pymc_asi.results.summaries.models import ModelTable

MOST_PREDICTORS = 25


@dataclass(frozen=True)
class Enumeration:
    """`probabilities[i]` is that of the model which holds predictor j if bit j of i is set."""

    pip: pd.Series
    probabilities: Floats

    def top_models(self, n: int = 10) -> pd.DataFrame:
        """The `n` likeliest models: `predictors`, `size` and `probability`."""
        require_count("n", n)
        best = np.argpartition(-self.probabilities, min(n, len(self.probabilities)) - 1)[:n]
        best = best[np.argsort(-self.probabilities[best], kind="stable")]
        held = (best[:, None] >> np.arange(len(self.pip))) & 1 == 1
        return ModelTable(
            {
                "predictors": [tuple(self.pip.index[row].tolist()) for row in held],
                "size": held.sum(axis=1),
                "probability": self.probabilities[best],
            }
        )


def enumerate_models(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    g: Any,
    h: Any,
    slab: str | None = None,
    heredity: Heredity = None,
    requires: Any = None,
    max_size: int | None = None,
    always: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    standardize: bool = False,
    missing: str = "error",
) -> Enumeration:
    """The exact posterior of the normal linear model, for up to 25 predictors.

    The arguments are those of `fit`, but X is used as given unless `standardize` is set. A
    prior on g is integrated by quadrature, which takes a few hundred times as long as a fixed g.

    Returns
    -------
    An object with `pip` (a Series, by name), `probabilities` and `top_models(n)`.

    Examples
    --------
    With X and y from the example of `fit`:

    >>> asi.enumerate_models(X, y, g=1.0, h=0.3).pip.round().tolist()
    [1.0, 0.0, 0.0, 0.0]
    """
    caller = sys._getframe(1)
    extras = Extras(always, groups, weights, offset)
    chosen = slab_named(slab, g)
    if chosen.nu:
        raise ValueError(
            "Under slab='student' a model's evidence has no closed form. Use `fit`, or leave "
            "`slab` out."
        )
    namespace = {**caller.f_globals, **caller.f_locals}
    data = read_data(
        X,
        second_argument(X, y, data),
        extras,
        standardize=standardize,
        by_term=not chosen.zellner,
        heredity=heredity,
        missing=missing,
        namespace=namespace,
        full_rank=chosen.needs_full_rank,
    )
    if not data.conjugate:
        raise ValueError(
            "With random terms or imputed values, the models can't be enumerated. Use `fit`."
        )
    names = data.layout.predictors
    if len(names) > MOST_PREDICTORS:
        size = f"{8 * 2 ** len(names) / 1e9:,.1f} GB" if len(names) < 64 else "over 1e11 GB"
        raise ValueError(
            f"`X` has {len(names)} predictors, so 2^{len(names)} models, whose probabilities would "
            f"take {size}. Enumeration stops at {MOST_PREDICTORS} predictors: use `fit`."
        )
    warn_of_constants(data)
    prior = read_priors(PriorChoice(g, h, None, chosen, requires, max_size), data).models
    with np.errstate(invalid="ignore"):
        target = Regression(data.predictors, data.weights).target(data.response, prior)
        probabilities = model_probabilities(target)
    if np.isnan(probabilities[0]):
        raise ValueError(
            "No model is possible: the predictors with `h` = 1 are collinear under Zellner's slab."
        )
    best = np.flatnonzero((probabilities.argmax() >> np.arange(len(names))) & 1)
    warn_if_exact(
        data, typical_sigma(data, best, np.inf if prior.slab.has_random_g else prior.slab.g)
    )
    labels = data.layout.shown(names.rename("predictor"))
    return Enumeration(pd.Series(inclusion_in(probabilities), labels, name="pip"), probabilities)
