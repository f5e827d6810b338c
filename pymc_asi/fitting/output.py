"""From a finished run to its result."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_asi.compat import Result, make_result
from pymc_asi.data.priors.inclusion import draw_h
from pymc_asi.data.regression import CrossProducts
from pymc_asi.fitting.driver import Driver
from pymc_asi.fitting.problem import RunSettings
from pymc_asi.fitting.record import RunOutcome
from pymc_asi.results.priors.fitted import with_prior, with_slab_squares
from pymc_asi.results.priors.summaries import prior_summary
from pymc_asi.results.stored import assembly
from pymc_asi.results.stored.effects import with_effects
from pymc_asi.results.stored.format import GROUP, TOTAL_LOG_LIKELIHOOD
from pymc_asi.results.stored.posterior import dense_coefficients, dense_indicators
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE

# The error beyond which a run of fixed length counts as too short.
FIXED_LENGTH_TOLERANCE = 0.025
PROVENANCE = ("format_version", "library_version", "priors", "random_seed", "positive_class")


def make_output(
    driver: Driver, outcome: RunOutcome, more_notes: dict[str, Any], rng: np.random.Generator
) -> Result:
    problem = driver.problem
    settings = driver.settings
    data = problem.data
    prior = problem.priors.models
    kept = outcome.kept
    if data.rotation is not None:
        kept = data.rotation.completed(kept, problem.kept, rng)
    records, members, _, _, _, parameters, effects = kept
    shape = (settings.chains, settings.draws)
    g = records["g"].copy()
    drawn = problem.coefficients(kept, rng)
    members = members[:, : records["model_size"].max()]
    draws = assembly.on_users_scale(data, members.reshape(*shape, members.shape[1]), drawn)
    parameters = parameters.reshape(*shape, parameters.shape[1])
    own, sds = np.split(parameters, [parameters.shape[2] - data.n_random], axis=2)
    if problem.surrogate is not None:
        further = data.family.reported(data.observed, own, draws.intercept) or [np.ones(shape)]
        further[0] = further[0] * data.unit
        intercept = draws.intercept if data.family.has_intercept else np.zeros(shape)
        draws = replace(draws, parameters=further, intercept=intercept)
    notes = {
        "response": "y",
        "priors": json.dumps(problem.priors.description),
        "method": settings.sampler.method,
        "iterations": outcome.iterations,
        "tuning_iterations": driver.tuned,
        "stopped": driver.stopped,
        "advice": _advice(settings),
        "unbounded": int(data.unbounded),
    }
    tolerance = settings.precision or FIXED_LENGTH_TOLERANCE
    summed = prior_summary(prior, problem.target)
    making = assembly.Provenance("gamma", *summed, tolerance, notes | more_notes)
    stored = assembly.selection_group(data, draws, outcome.estimates, making)
    stored = with_prior(stored, prior, data)
    if not (prior.slab.zellner or isinstance(data, CrossProducts)):
        sigma = records["sigma"] if problem.surrogate is None else own[..., :1].ravel()
        stored = with_slab_squares(stored, data, kept, sigma if data.family.has_scale else 1.0)
    if data.n_random:
        blocks = records["block"].reshape(shape).copy()
        stored = with_effects(stored, data, effects.reshape(*shape, -1), blocks, sds)
    tables = {"g": prior.slab.g_table} | {
        name: each.table for name, each in problem.priors.further.items()
    }
    for name, table in tables.items():
        if table is not None:
            stored[f"{name}_table"] = (("logarithm_and_density", f"{name}_node"), table)

    selection = Selection(make_result({"posterior": stored[["intercept"]], GROUP: stored}))
    gamma = dense_indicators(selection)
    coefficients = dense_coefficients(selection, gamma)
    stored.attrs["dense_variables"] = json.dumps(list(coefficients))
    posterior = xr.Dataset({"gamma": gamma, **coefficients})
    sizes = records["model_size"].reshape(shape).copy()
    if prior.slab.has_random_g:
        posterior["g"] = (SAMPLE, g.reshape(shape))
    if prior.beta is not None:
        posterior["h"] = (SAMPLE, draw_h(prior, stored["members"].values, rng))
    posterior.attrs = {name: stored.attrs[name] for name in PROVENANCE if name in stored.attrs}
    posterior.attrs |= {"inference_library": "pymc_asi", "sampling_time": driver.seconds}

    iterations = records["iteration"].reshape(shape)
    statistics = outcome.statistics | {
        "model_size": sizes,
        "iterations": np.diff(iterations, prepend=0, axis=1),
    }
    if problem.surrogate is not None:
        statistics[TOTAL_LOG_LIKELIHOOD] = records["log_likelihood"].reshape(shape).copy()
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(
            {name: (SAMPLE, values) for name, values in statistics.items()},
            {name: stored[name].values for name in SAMPLE},
        ),
        GROUP: stored,
    }
    if isinstance(data, CrossProducts):
        groups["observed_data"] = xr.Dataset({"z": stored["z"].rename(predictor="variant")})
    else:
        y = data.y.astype(np.int64) if data.family.discrete else data.y
        groups["observed_data"] = xr.Dataset({"y": ("row", y)}, {"row": stored["row"].values})
    return make_result(groups)


def _advice(settings: RunSettings) -> str:
    sampler = settings.sampler
    tries = ["a larger `max_time`" if settings.precision else "`precision=0.01`"]
    tries += [] if sampler.swaps else ["`swaps=True`"]
    tries += [] if sampler.temperatures == "auto" else ["`temperatures='auto'`"]
    tries += [] if settings.tune is None else ["`tune=None`"]
    return f"Don't rely on these probabilities yet. Try {', '.join(tries)}."
