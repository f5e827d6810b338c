"""Coefficients under one model of a result, for `predict(estimator=)`."""

import json

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_asi.arrays import Ints
from pymc_asi.engine import Prior
from pymc_asi.fitting.again import can_fit_again, fit_again, with_g
from pymc_asi.results.priors.fitted import FittedPrior
from pymc_asi.results.stored.assembly import columns_of, stored_names
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.models import ranked_models

ESTIMATORS = ("average", "median", "best")
FEWEST_DRAWS = 50
DRAWN = (
    "columns",
    "slopes",
    "intercept",
    "always_slopes",
    "offset",
    "weights",
    "effects",
    "effect_block",
    "random_sd",
    "partial_correlation",
    "imputed",
)


def chosen_model(selection: Selection, estimator: str) -> Ints:
    """The members of the median-probability model, or of the likeliest."""
    if estimator == "best":
        return ranked_models(selection, 1)[0][0]
    members = np.flatnonzero(selection.pip > 0.5)
    if "model_prior" not in selection.recovered.attrs:
        return members
    # Monte Carlo error can put a term just above ½, and one that it requires just below.
    requires = dict(json.loads(selection.recovered.attrs["model_prior"])["requires"])
    required = [each for member in members.tolist() for each in requires.get(member, ())]
    return np.union1d(members, np.array(required, np.int64))


def under_one_model(selection: Selection, members: Ints, estimator: str, seed: int) -> xr.Dataset:
    """The selection group, with draws from that model alone."""
    stored = selection.recovered
    if can_fit_again(stored) and "standardize" in stored.attrs:
        return _fitted_again(selection, members, seed)
    sizes = (selection.members >= 0).sum(axis=-1)
    hits = np.isin(selection.members, members).sum(axis=-1)
    chains, draws = np.nonzero((sizes == len(members)) & (hits == len(members)))
    if len(draws) < FEWEST_DRAWS:
        raise ValueError(
            f"Only {len(draws)} draws are of the {estimator} model, and this result doesn't hold "
            "what it takes to fit that again. Use estimator='average', or sample for longer."
        )
    at = np.resize(np.arange(len(draws)), sizes.shape)
    chosen = {
        name: stored[name]
        for name in (*DRAWN, *stored_names(selection.family))
        if name in stored and "draw" in stored[name].dims
    }
    return stored.assign(
        {name: each.copy(data=each.values[chains[at], draws[at]]) for name, each in chosen.items()}
    )


def _fitted_again(selection: Selection, members: Ints, seed: int) -> xr.Dataset:
    """The median model may never have been drawn."""
    stored = selection.recovered
    fitted = FittedPrior(selection)
    [columns] = columns_of(members[None], selection.layout.starts)
    if not np.isin(columns, stored["stored_column"]).all():
        raise ValueError("X was too large to keep in the result. Use estimator='average'.")
    coding = sparse.eye_array(len(columns))
    standardize = bool(stored.attrs["standardize"])
    if "coded_width" in stored:
        [coded] = columns_of(members[None], np.append(0, np.cumsum(fitted.coded_widths)))
        coding = fitted.coding[columns][:, coded]
        standardize = False
    # One more column, which is never in, lets the empty model be fitted too.
    X = stored["X"].sel(stored_column=columns).values @ coding
    X = np.column_stack([X, np.arange(stored.sizes["row"])])
    widths = np.append(fitted.coded_widths[members], 1)
    log_odds = np.append(np.full(len(members), np.inf), -np.inf)
    prior = Prior(log_odds, with_g(fitted.slab, fitted.positive("g")))
    run = Selection(fit_again(fitted, X, widths, prior, standardize, seed))
    run.warn_if_unreliable()

    single = run.recovered
    shape = (*run.members.shape[:2], len(columns))
    names = [name for name in (*DRAWN, *stored_names(selection.family)) if name in single]
    values = {name: (single[name].dims, single[name].values) for name in names}
    if len(columns):
        by_class = [(each[:, :-1] @ coding.T).toarray().reshape(shape) for each in run.slopes()]
        slopes = np.stack(by_class, axis=-1) if by_class[1:] else by_class[0]
        values["slopes"] = (single["slopes"].dims, slopes)
        values["columns"] = (single["columns"].dims, np.broadcast_to(columns, shape))
    return stored.drop_dims("slot").assign(values)
