"""`fit` once more, from what a result holds."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_asi.arrays import Ints, Matrix
from pymc_asi.checks.notices import collecting
from pymc_asi.compat import Result
from pymc_asi.data.aligning import Extras
from pymc_asi.data.priors.densities import Positive
from pymc_asi.data.priors.reading import PriorChoice, Priors, read_further
from pymc_asi.data.reading import read_data
from pymc_asi.data.regression import Data
from pymc_asi.engine import Prior, Settings, Slab
from pymc_asi.fitting.clock import Clock
from pymc_asi.fitting.fit import run_to_result
from pymc_asi.fitting.problem import RunSettings
from pymc_asi.results.priors.fitted import FittedPrior
from pymc_asi.results.stored.effects import COVARIANCE, for_fitting_again

BY_ROW = {
    "always": "always_X",
    "trials": "trials",
    "event": "event",
    "start": "start",
    "strata": "stratum",
    "weights": "weights",
    "offset": "offset",
}
MAX_TIME = 600.0


def can_fit_again(stored: xr.Dataset) -> bool:
    """A result doesn't keep `random_cov`, or which values were missing."""
    has_covariance = COVARIANCE in stored.coords.get("grouping", ())
    return "method" in stored.attrs and not has_covariance and "imputed" not in stored


def with_g(slab: Slab, g: Positive) -> Slab:
    return replace(slab, g=g.value, g_table=g.table)


def fit_again(
    fitted: FittedPrior, matrix: Matrix, widths: Ints, prior: Prior, standardize: bool, seed: int
) -> Result:
    """On these columns, `widths` to a predictor. `standardize` takes them one by one."""
    stored = fitted.stored
    given: dict[str, Any] = {
        name: stored[key].values for name, key in BY_ROW.items() if key in stored
    }
    if widths.sum() > len(widths):
        given["groups"] = np.repeat(np.arange(len(widths)), widths)
    if fitted.sds:
        given["random_terms"] = for_fitting_again(stored)
    choice = PriorChoice(
        further={name: fitted.positive(name) for name in fitted.further},
        random_sd=list(map(fitted.positive, fitted.sds)) or None,
    )
    family = fitted.selection.family
    y = stored["y"].values
    with collecting():  # The first fit has said what there is to say of the data.
        data = read_data(matrix, y, Extras(**given), family=family, standardize=standardize)
    return run_again(fitted, data, Priors(prior, read_further(choice, data), {}), seed)


def run_again(fitted: FittedPrior, data: Data, priors: Priors, seed: int) -> Result:
    """To the same precision, and with as many draws."""
    chains, draws = fitted.selection.members.shape[:2]
    settings = RunSettings(
        Settings(temperatures="auto"),
        precision=float(fitted.stored.attrs["tolerance"]),
        max_time=MAX_TIME,
        chains=chains,
        draws=draws,
        tune=None,
        cores=None,
        progressbar=False,
        executor=None,
    )
    return run_to_result(data, priors, settings, Clock(MAX_TIME), seed, {})


def as_the_slab_has_them(fitted: FittedPrior, matrix: Matrix, seed: int) -> tuple[Matrix, bool]:
    """From all of X, the columns for `fit_again`, and whether it is to standardise them."""
    stored = fitted.stored
    if "coded_width" in stored:
        return matrix @ fitted.coding[: matrix.shape[1]], False  # Flat priors take up the rest.
    if "standardize" in stored.attrs:
        return matrix, bool(stored.attrs["standardize"])
    # Format 1 doesn't say. It had standardised unless that gives another answer than its own.
    prior = replace(fitted.models, slab=with_g(fitted.slab, fitted.positive("g")))
    again = fit_again(fitted, matrix, fitted.coded_widths, prior, True, seed)["selection"]
    gaps = np.abs(again["pip"].values - stored["pip"].values)
    errors = np.hypot(again["mcse"].values, stored["mcse"].values)
    return matrix, bool((gaps <= 5.0 * errors + 0.005).all())
