"""From a finished run to its result."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_asi.arrays import Floats
from pymc_asi.compat import Result, make_result
from pymc_asi.data.priors.inclusion import draw_h
from pymc_asi.data.priors.random import correlation_name
from pymc_asi.data.regression import CrossProducts, Data
from pymc_asi.engine import Draws
from pymc_asi.fitting.advice import advice
from pymc_asi.fitting.driver import Driver
from pymc_asi.fitting.problem import Problem
from pymc_asi.fitting.record import RunOutcome
from pymc_asi.results.convergence.estimates import Estimates
from pymc_asi.results.priors.fitted import with_prior, with_slab_squares
from pymc_asi.results.priors.summaries import prior_summary
from pymc_asi.results.stored import assembly
from pymc_asi.results.stored.effects import with_effects
from pymc_asi.results.stored.format import GROUP, TOTAL_LOG_LIKELIHOOD
from pymc_asi.results.stored.imputation import with_imputation
from pymc_asi.results.stored.posterior import dense_coefficients, dense_indicators
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE
from pymc_asi.results.stored.table import with_table

# The error beyond which a run of fixed length counts as too short.
FIXED_LENGTH_TOLERANCE = 0.025
PROVENANCE = ("format_version", "library_version", "priors", "random_seed", "positive_class")


def make_output(
    driver: Driver, outcome: RunOutcome, more_notes: dict[str, Any], rng: np.random.Generator
) -> Result:
    problem = driver.problem
    data = problem.data
    shape = (driver.settings.chains, driver.settings.draws)
    kept = outcome.kept
    if data.rotation is not None:
        kept = data.rotation.completed(kept, problem.kept, rng)

    notes = _notes(driver, outcome) | more_notes
    stored = _stored(driver, kept, outcome.estimates, notes, rng)
    selection = Selection(make_result({"posterior": stored[["intercept"]], GROUP: stored}))
    stored.attrs["advice"] = advice(driver, outcome, selection.names)
    posterior = _posterior(stored, selection, problem, kept.records["g"].reshape(shape).copy(), rng)
    posterior.attrs |= {"inference_library": "pymc_asi", "sampling_time": driver.seconds}
    statistics = outcome.statistics | _statistics(problem, kept.records.reshape(shape))
    sample_stats = xr.Dataset(
        {name: (SAMPLE, values) for name, values in statistics.items()},
        {name: stored[name].values for name in SAMPLE},
    )
    return make_result(
        {
            "posterior": posterior,
            "sample_stats": sample_stats,
            GROUP: stored,
            "observed_data": _observed(data, stored),
        }
    )


def _notes(driver: Driver, outcome: RunOutcome) -> dict[str, Any]:
    return {
        "response": "y",
        "priors": json.dumps(driver.problem.priors.description),
        "method": driver.settings.sampler.method,
        "iterations": outcome.iterations,
        "tuning_iterations": driver.tuned,
        "stopped": driver.stopped,
        "unbounded": int(driver.problem.data.unbounded),
    }


def _stored(
    driver: Driver,
    kept: Draws,
    estimates: Estimates,
    notes: dict[str, Any],
    rng: np.random.Generator,
) -> xr.Dataset:
    """The group that every result function reads."""
    problem = driver.problem
    data = problem.data
    prior = problem.priors.models
    shape = (driver.settings.chains, driver.settings.draws)
    # The family's own parameters come first, and then those of the random effects.
    parameters = kept.parameters.reshape(*shape, kept.parameters.shape[1])
    n_own = parameters.shape[2] - data.n_random - data.n_correlations
    own, of_effects = np.split(parameters, [n_own], axis=2)

    draws = _on_users_scale(problem, kept, own, rng)
    tolerance = driver.settings.precision or FIXED_LENGTH_TOLERANCE
    prior_pip, prior_size = prior_summary(prior, problem.target)
    provenance = assembly.Provenance("gamma", prior_pip, prior_size, tolerance, notes)
    stored = assembly.selection_group(data, draws, estimates, provenance)
    stored = with_prior(stored, prior, data)
    if not (prior.slab.zellner or isinstance(data, CrossProducts)):
        sigma = kept.records["sigma"] if problem.surrogate is None else own[..., :1].ravel()
        stored = with_slab_squares(stored, data, kept, sigma if data.family.has_scale else 1.0)
    if data.n_random:
        blocks = kept.records["block"].reshape(shape).copy()
        stored = with_effects(stored, data, kept.effects.reshape(*shape, -1), blocks, of_effects)
    if data.holes is not None:
        stored = with_imputation(stored, data, kept.imputed.reshape(*shape, -1), driver.latents)
    if data.table is not None:
        stored = with_table(stored, data.table)
    if data.treatment:
        stored.attrs["treatment"] = json.dumps(data.treatment)

    tables = {"g": prior.slab.g_table}
    tables |= {name: each.table for name, each in problem.priors.further.items()}
    for name, table in tables.items():
        if table is not None and not name.startswith(correlation_name(0)):
            stored[f"{name}_table"] = (("logarithm_and_density", f"{name}_node"), table)
    return stored


def _on_users_scale(
    problem: Problem, kept: Draws, parameters: Floats, rng: np.random.Generator
) -> assembly.PosteriorDraws:
    """`parameters` are the family's own, by chain and draw."""
    data = problem.data
    shape = parameters.shape[:2]
    largest = kept.records["model_size"].max()
    members = kept.members[:, :largest].reshape(*shape, largest)
    draws = assembly.on_users_scale(data, members, problem.coefficients(kept, rng))
    if problem.surrogate is None:
        return draws
    further = data.family.reported(data.observed, parameters, draws.intercept) or [np.ones(shape)]
    further[0] = further[0] * data.unit
    intercept = draws.intercept if data.family.has_intercept else np.zeros(shape)
    return replace(draws, parameters=further, intercept=intercept)


def _posterior(
    stored: xr.Dataset, selection: Selection, problem: Problem, g: Floats, rng: np.random.Generator
) -> xr.Dataset:
    """The draws as ArviZ expects them. `stored` gets a note of which were made dense."""
    prior = problem.priors.models
    gamma = dense_indicators(selection)
    coefficients = dense_coefficients(selection, gamma)
    stored.attrs["dense_variables"] = json.dumps(list(coefficients))
    posterior = xr.Dataset({"gamma": gamma, **coefficients})
    if prior.slab.has_random_g:
        posterior["g"] = (SAMPLE, g)
    if prior.beta is not None:
        posterior["h"] = (SAMPLE, draw_h(prior, stored["members"].values, rng))
    posterior.attrs = {name: stored.attrs[name] for name in PROVENANCE if name in stored.attrs}
    return posterior


def _statistics(problem: Problem, records: np.ndarray) -> dict[str, np.ndarray]:
    statistics = {
        "model_size": records["model_size"].copy(),
        "iterations": np.diff(records["iteration"], prepend=0, axis=1),
    }
    if problem.surrogate is not None:
        statistics[TOTAL_LOG_LIKELIHOOD] = records["log_likelihood"].copy()
    return statistics


def _observed(data: Data, stored: xr.Dataset) -> xr.Dataset:
    if isinstance(data, CrossProducts):
        return xr.Dataset({"z": stored["z"].rename(predictor="variant")})
    y = data.y.astype(np.int64) if data.family.discrete else data.y
    return xr.Dataset({"y": ("row", y)}, {"row": stored["row"].values})
