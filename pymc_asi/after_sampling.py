"""`recover`, `predict` and `score_survival`: the result functions that draw anew."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_asi.checks.options import read_seed, require_choice
from pymc_asi.compat import Result, with_groups
from pymc_asi.data.aligning import Extras
from pymc_asi.fitting.single_model import ESTIMATORS, chosen_model, under_one_model
from pymc_asi.pymc.recovery.group import pymcs_own_groups, recover_group
from pymc_asi.results.prediction.fitted import pointwise_groups
from pymc_asi.results.prediction.predictions import predictions
from pymc_asi.results.prediction.survival import survival_scores
from pymc_asi.results.priors.fitted import log_prior_group
from pymc_asi.results.stored.format import GROUP
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.posterior import column_dim_note, dense_coefficients
from pymc_asi.results.stored.reading import Selection


def recover(
    idata: Result,
    *,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
    var_name: Names = None,
    predictors: Any = None,
    posterior_predictive: bool = False,
    log_likelihood: bool = False,
    log_prior: bool = False,
    X: Any = None,
    context: Mapping[str, Any] | None = None,
    column_dim: str | None = None,
) -> Result:
    """Return the result with draws of `beta`, `intercept` and `sigma`, and smoother PIPs.

    A result of `fit` has these already. The result that is passed in is not changed.

    Parameters
    ----------
    idata
        A result of `pm.sample` or `fit`.
    model
        The model that was sampled, if not the one in context.
    random_seed
        For the draws.
    var_name
        The indicator variable, or a list of them. By default "gamma", or else all of them.
    predictors
        The names for which to hold dense draws in `beta`, or "all". By default all of them,
        or the likeliest where that would be large.
    posterior_predictive, log_likelihood
        Add these groups, for predictive checks and for `az.loo` and `az.compare`.
    log_prior
        Add this group, which `az.psense` needs beside the last. For `fit` it has a term for each
        proper prior, with `beta` on its standardised scale. For a PyMC model it needs `model`.
    X
        The predictors again. The first two groups need them only if they were too large to store.
    context
        For a formula with `X`: see `predict`.
    column_dim
        The name of `beta`'s last dimension: see `fit`.

    Examples
    --------
    With `model` and `trace` from the example of `MarginalLinear`:

    >>> recovered = asi.recover(trace, model=model)
    >>> print(asi.summary(recovered).loc["a", "mean"].round())
    2.0
    """
    seed = read_seed(random_seed)
    selection = Selection(idata, var_name)
    fresh = selection.stored is None
    model = model or pm.Model.get_context(error_if_none=False)
    if fresh:
        if model is None:
            raise TypeError(
                "A result of `pm.sample` doesn't hold X. Pass `model=`, or call this inside "
                "`with model:`."
            )
        idata = with_groups(idata, {GROUP: recover_group(selection, model.root, seed)})
        selection = Selection(idata)
    groups = {}
    if fresh or predictors is not None or column_dim is not None:
        groups = _with_coefficients(selection, predictors, column_dim)
    requests = {"posterior_predictive": posterior_predictive, "log_likelihood": log_likelihood}
    if wanted := [group for group, asked in requests.items() if asked]:
        rng = np.random.default_rng([seed, 1])
        if selection.recovered.attrs.get("pointwise", 1):
            _require_rows(selection, "LOO and predictive checks need")
            groups |= pointwise_groups(selection, wanted, X, context, rng)
        else:
            groups |= pymcs_own_groups(selection, model, wanted, rng)
    if log_prior and "method" in selection.recovered.attrs:
        groups["log_prior"] = log_prior_group(selection)
    elif log_prior:
        groups |= pymcs_own_groups(selection, model, ["log_prior"], np.random.default_rng(seed))
    return with_groups(idata, groups)


def _require_rows(selection: Selection, what: str) -> None:
    if reason := selection.recovered.attrs.get("unpredictable"):
        raise ValueError(
            f"{what} a linear predictor for each row, and in this model {reason}. Choose one "
            "variable of indicators with `var_name`, if there are several, or use `pm.set_data` "
            "and `pm.sample_posterior_predictive`."
        )
    if "y" not in selection.recovered:
        raise ValueError(
            f"{what} each person's data, and this result comes from summary statistics. Its "
            "`beta` are effects of standardised genotypes on the standardised trait."
        )


def _with_coefficients(
    selection: Selection, predictors: Any, column_dim: str | None
) -> dict[str, xr.Dataset]:
    """A name that the user's model has taken gets the response's name in front."""
    stored = selection.recovered
    posterior = selection.groups["posterior"]
    gamma = posterior[selection.variables[0]]
    ours = json.loads(stored.attrs["dense_variables"])
    dims = {stored.attrs.get("column_dim", "column"), "term"} - set(gamma.dims)
    posterior = posterior.drop_vars([*ours, *dims] if ours else [], errors="ignore")
    selection.stored = stored = stored.assign_attrs(column_dim_note(column_dim))
    added = {}
    for name, values in dense_coefficients(selection, gamma, predictors).items():
        if name not in posterior:
            added[name] = values
        elif not values.equals(posterior[name]):
            added[f"{stored.attrs['response']}_{name}"] = values
    return {
        "posterior": posterior.assign(added),
        GROUP: stored.assign_attrs(dense_variables=json.dumps(list(added))),
    }


def predict(
    idata: Result,
    X_new: Any,
    *,
    kind: str = "mean",
    times: Any = None,
    estimator: str = "average",
    always: Any = None,
    offset: Any = None,
    weights: Any = None,
    trials: Any = None,
    strata: Any = None,
    random: Any = None,
    random_cov: Any = None,
    X: Any = None,
    missing: str | None = None,
    context: Mapping[str, Any] | None = None,
    transformed: bool = False,
    model: pm.Model | None = None,
    var_name: Names = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.DataArray:
    """Model-averaged draws for new rows, by chain, draw and row.

    Parameters
    ----------
    idata
        A result of `fit` or `recover`, or of `pm.sample` together with its `model`.
    X_new
        The new rows, or one as a Series or a dict. Columns are matched by name, and further
        ones are ignored.
    kind
        "mean" for the expected response, "observation" for a new response with its noise,
        "linear" for the linear predictor, or "survival" for the chance of outliving each of
        `times`. The mean of classes is their probabilities, and an ordinal or categorical
        observation is one of y's own values. Cox's mean and observations stop at the longest
        follow-up.
    estimator
        "average" over models; or under one, "median" (of probability) or "best" (most often drawn).
        `X_new` then needs only that model's columns.
    always, offset, weights
        Their values at the new rows, if the fit had them. What it took from a column by name
        comes from that column of `X_new`. `offset` may also hold draws, by chain, draw and row.
    trials
        For the binomial. Without it, "mean" is the probability of a success.
    strata, random
        The new rows' labels, unless `X_new` has the columns that the fit had them from. A known
        group has its own effect, and a new one gets a draw.
    random_cov
        A square matrix for the fitted rows and then the new ones, or a labelled one with both.
    X
        The fit's predictors again. Cox's baseline needs them if they were too large to store.
    missing
        "impute" averages over the predictors that a row lacks, and is the default after
        `fit(missing="impute")`. Otherwise "error" is. "drop" gives such a row NaN.
    context
        By name, any function of a formula that is not on the list of those a result may run.
    transformed
        Where a PyMC model works X out in its graph: says that `X_new` has had the same done.
    model, var_name, random_seed
        As for `recover`.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> new = pd.DataFrame({"a": [-1, 1], "b": 0, "c": 0, "d": 0})
    >>> asi.predict(idata, new).mean(["chain", "draw"]).round().values
    array([-2.,  2.])
    """
    seed = read_seed(random_seed)
    selection = Selection(
        recover(idata, model=model, var_name=var_name, random_seed=seed), var_name
    )
    _require_rows(selection, "`predict` needs")
    selection.warn_if_unreliable()
    if selection.recovered.attrs.get("matrix", "data") != "data" and not transformed:
        raise ValueError(
            "The model works its predictors out in its graph, and `X_new` would skip that. Do "
            "the same to it, with the fit's own means and scales, and pass `transformed=True`. "
            "Or use `pm.set_data` and `pm.sample_posterior_predictive`."
        )
    require_choice("estimator", estimator, ESTIMATORS)
    members = None
    if estimator != "average":
        members = chosen_model(selection, estimator)
        selection.stored = under_one_model(selection, members, estimator, seed)
    extras = Extras(
        always=always,
        offset=offset,
        weights=weights,
        trials=trials,
        strata=strata,
        random=random,
        random_cov=random_cov,
    )
    rng = np.random.default_rng([seed, 2])
    return predictions(selection, X_new, kind, extras, missing, context, rng, times, X, members)


def score_survival(
    idata: Result,
    X_new: Any,
    y: Any = None,
    *,
    event: Any = None,
    start: Any = None,
    always: Any = None,
    offset: Any = None,
    strata: Any = None,
    random: Any = None,
    context: Mapping[str, Any] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.Series:
    """How well a Cox fit ranks rows that it hasn't seen, by their mean linear predictor.

    Parameters
    ----------
    idata
        A result of `fit` with family="cox".
    X_new
        The new rows. After a formula, they hold the response too.
    y, event, start
        Otherwise their times, which of those are events, and any times of entry. Each may be a
        column's name.
    always, offset, strata, random, context, random_seed
        As for `predict`.

    Returns
    -------
    pandas.Series
        Harrell's `concordance`, for which ½ is chance; the new rows' `log_partial_likelihood`; and
        its `gain` over equal risks. Higher is better in all three.

    Examples
    --------
    With `X` and `rng` from the example of `fit`:

    >>> table = X.assign(time=rng.exponential(np.exp(-2 * X["a"])))
    >>> cox = asi.fit("Surv(time) ~ .", table[:150], family="cox", progressbar=False)
    >>> bool(asi.score_survival(cox, table[150:])["concordance"] > 0.7)
    True
    """
    selection = Selection(idata)
    selection.warn_if_unreliable()
    given = {"y": y, "event": event, "start": start}
    extras = Extras(always=always, offset=offset, strata=strata, random=random)
    rng = np.random.default_rng([read_seed(random_seed), 2])
    return survival_scores(selection, X_new, given, extras, context, rng)
