"""Coefficients and Rao-Blackwellised inclusion probabilities for the draws of `pm.sample`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn
from pymc_asi.compat import groups_of, make_result
from pymc_asi.engine import Coefficients
from pymc_asi.pymc.common.graph import Unsuitable, random_inputs, value_now
from pymc_asi.pymc.common.indicators import Indicators, binary_variables
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.values import PosteriorValues
from pymc_asi.pymc.fingerprint import Fingerprint
from pymc_asi.pymc.marginal.forms import (
    MarginalForm,
    indicators_of,
    is_marginal,
    local_scales_of,
    marginal_expressions,
    marginal_form,
)
from pymc_asi.pymc.recovery.averaging import RaoBlackwell, each_draw
from pymc_asi.pymc.recovery.hand_written import Recovered, read_own_draws
from pymc_asi.results.convergence.estimates import USUAL_TOLERANCE, Estimates
from pymc_asi.results.diagnostics.rounding import warn_if_exact
from pymc_asi.results.priors.summaries import prior_summary
from pymc_asi.results.stored import assembly
from pymc_asi.results.stored.assembly import plain_labels
from pymc_asi.results.stored.format import MODEL_STATISTIC
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE

PRIOR_SIZE_DRAWS = 4000


def recover_group(selection: Selection, model: pm.Model, seed: int) -> xr.Dataset:
    gammas = [model.named_vars.get(name) for name in selection.variables]
    if not set(gammas) <= set(binary_variables(model)) or (
        Packing(model, gammas, "int8").size != len(selection.names)
    ):
        raise ValueError(
            f"`model` has no indicators {some(selection.variables)} like those of `idata`."
        )
    rng = np.random.default_rng(seed)
    indicators = Indicators(model, gammas, lambda _: True)
    if indicators.conditions_on_h:  # Each h is then read from the draws.
        indicators = Indicators(model, gammas, lambda _: False)
    _require_same_data(selection, model)
    known = _require_same_model(selection, model)
    marginal = list(filter(is_marginal, read(model).terms_with(gammas)))
    try:
        if marginal:
            data, draws, estimates, notes = _marginal(
                selection, model, indicators, marginal[0], rng
            )
            warn_if_exact(data, draws.parameters[0])
        else:
            data, draws, estimates, notes = read_own_draws(selection, model, indicators)
    except Unsuitable as reason:
        raise ValueError(
            f"The coefficients of {some(selection.variables)} can't be recovered: {reason}. "
            "`summary` works without them, and `pm.sample_posterior_predictive` predicts."
        ) from reason
    if not known:
        _warn_unless_as_drawn(selection, estimates)
    likelihood = model[notes["response"]]
    described = [rv for rv in model.basic_RVs if rv in model.free_RVs or rv is likelihood]
    priors = {rv.name: str_for_dist(rv).split(" ~ ")[-1] for rv in described}
    notes |= {"priors": json.dumps(priors), "random_seed": str(seed)}
    if len(gammas) > 1:
        notes["indicators"] = json.dumps(selection.variables)
    prior_pip, prior_size = _prior(model, indicators, rng)
    record = assembly.Provenance(
        selection.variables[0], prior_pip, prior_size, USUAL_TOLERANCE, notes
    )
    group = assembly.selection_group(data, draws, estimates, record)
    coords = {name: selection.groups["posterior"][name].values for name in SAMPLE}
    observed = selection.groups.get("observed_data", {}).get(likelihood.name)
    if "row" in group.dims and observed is not None and observed.shape == (group.sizes["row"],):
        coords["row"] = plain_labels(observed.get_index(observed.dims[0]))
    return group.assign_coords(coords | {"predictor": plain_labels(selection.names)})


def pymcs_own_groups(
    selection: Selection, model: pm.Model | None, wanted: list[str], rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The `wanted` groups, from the model itself."""
    if model is None:
        raise TypeError(
            f"For this result, `{wanted[0]}` needs the model. Pass `model=`, or call this inside "
            "`with model:`."
        )
    model = model.root
    if not model.observed_RVs and wanted != ["log_prior"]:
        raise ValueError("LOO and predictive checks need an observed variable, not a `Potential`.")
    _require_same_data(selection, model)
    _require_same_model(selection, model)
    posterior = selection.groups["posterior"]
    own = make_result({"posterior": posterior[[each.name for each in model.free_RVs]]})
    options = {"model": model, "progressbar": False, "extend_inferencedata": True}
    with _without_initial_values(model):
        if "log_likelihood" in wanted:
            own = pm.compute_log_likelihood(own, **options)
        if "log_prior" in wanted:
            own = pm.stats.compute_log_prior(own, **options)
    if "posterior_predictive" in wanted:
        own = pm.sample_posterior_predictive(own, random_seed=rng, **options)
    return {name: groups_of(own)[name] for name in wanted}


@contextmanager
def _without_initial_values(model: pm.Model) -> Iterator[None]:
    """PyMC copies a model for its log densities, and can't copy one that has any."""
    given = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(given))
    try:
        yield
    finally:
        model.rvs_to_initial_values.update(given)


def _require_same_data(selection: Selection, model: pm.Model) -> None:
    """PyMC keeps with the draws the data that they were made from."""
    now = {each.name: model.rvs_to_values[each] for each in model.observed_RVs}
    now |= {each.name: each for each in model.data_vars}
    for group in ("observed_data", "constant_data"):
        for name, then in selection.groups.get(group, {}).items():
            values = np.ravel(value_now(now[name])) if name in now else then.values.ravel()
            if values.dtype.kind in "biuf" and not np.array_equal(
                values, then.values.ravel(), equal_nan=True
            ):
                raise ValueError(
                    f"The model's data for {name!r} differ from those in `idata`. "
                    "Restore with `pm.set_data` the data that it was sampled with."
                )


def _require_same_model(selection: Selection, model: pm.Model) -> bool:
    """Returns whether the draws have a fingerprint: those of format 2 and other steps lack it."""
    marks = selection.statistics.get(MODEL_STATISTIC)
    if marks is None or marks.isnull().all():
        return False
    fingerprint = Fingerprint(model)
    if not abs(marks - fingerprint()).max() <= fingerprint.tolerance:
        raise ValueError(
            "These draws aren't from `model`: its priors, its likelihood or its data differ from "
            "those that were sampled. Pass the model that `pm.sample` was given, with the same "
            "data, or sample this one."
        )
    return True


def _warn_unless_as_drawn(selection: Selection, estimates: Estimates) -> None:
    counted = selection.estimates
    gaps = np.abs(estimates.pip - counted.pip) - 5.0 * np.hypot(estimates.mcse, counted.mcse)
    if gaps[at := gaps.argmax()] > USUAL_TOLERANCE:
        warn(
            f"{some(selection.names[[at]])} is in {counted.pip[at]:.2f} of the draws, and `model` "
            f"gives it {estimates.pip[at]:.2f}. Either the draws are from another model, or the "
            "chains haven't converged. Don't rely on either figure."
        )


def _marginal(
    selection: Selection,
    model: pm.Model,
    indicators: Indicators,
    likelihood: TensorVariable,
    rng: np.random.Generator,
) -> Recovered:
    if (own := indicators_of(model, likelihood)) != indicators.variables:
        raise Unsuitable(
            f"{likelihood.name!r} has the indicators {[each.name for each in own]}. Choose them, "
            "or another likelihood's, with `var_name`"
        )
    exact = not indicators.other_terms(model, [likelihood])
    expressions = indicators.expressions | marginal_expressions(likelihood)
    if (local_scales := local_scales_of(likelihood)) is not None:
        expressions["local_scales"] = local_scales
    posterior = PosteriorValues(model, selection.groups["posterior"], expressions)
    form = marginal_form(model, likelihood)
    moving = set(posterior.moving)
    averages = RaoBlackwell(selection, form.data.predictors.matrix.size, rng)
    by_row: dict[str, list[Floats]] = {name: [] for name in moving & {"offset", "weights"}}
    pieces = []
    gs = []
    scales = np.ones(selection.members.shape)
    for chain, draw, members in each_draw(selection):
        values = posterior.at_draw(chain, draw)
        gs.append(values["g"].item())
        own_scales = scales[chain, draw, : len(members)]
        if "local_scales" in values:
            own_scales[:] = values["local_scales"][members]
        if not (by_row or averages.wants(draw)):
            continue
        slab = replace(form.slab, g=gs[-1])
        target = form.target(values, moving, replace(indicators.prior(values, {}), slab=slab))
        if exact and averages.wants(draw):
            averages.add(chain, draw, target, members, own_scales)
        for name, rows in by_row.items():
            rows.append(values[name])
        if by_row:
            drawn = Coefficients.drawn(target, members[None], gs[-1:], rng, own_scales)
            pieces.append(form.complete(drawn, rng))
    if not by_row:
        members = selection.members.reshape(len(gs), -1)
        drawn = Coefficients.drawn(target, members, gs, rng, scales.reshape(members.shape))
        pieces = [form.complete(drawn, rng)]
    drawn = assembly.join(pieces)
    if np.isnan(drawn.sigma).any():
        raise ValueError(
            "`idata` holds models that are impossible under `model`. Is it its result?"
        )
    draws = assembly.on_users_scale(form.data, selection.members, drawn)
    shape = (*selection.members.shape[:2], -1)
    random: dict[str, Any] = {name: np.reshape(rows, shape) for name, rows in by_row.items()}
    draws = replace(draws, **random)
    notes = {"response": likelihood.name}
    if isinstance(form, MarginalForm) and likelihood.owner.op.naming.computed:
        notes["matrix"] = "computed"
    return form.data, draws, averages.estimates() if exact else selection.estimates, notes


def _prior(
    model: pm.Model, indicators: Indicators, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The prior's inclusion probabilities and model sizes: exact, or else from draws of it.

    They are unknown under an improper prior, or where a potential is part of it.
    """
    reading = read(model)
    unknown = (np.full(indicators.size, np.nan), np.full(1, np.nan))
    potentials = set(reading.terms_with(indicators.variables)).intersection(model.potentials)
    if any(reading.inputs(each) <= set(indicators.variables) for each in potentials):
        return unknown
    if not (indicators.tied or random_inputs(model, indicators.expressions.values())):
        values = {name: value_now(e, model) for name, e in indicators.expressions.items()}
        return prior_summary(indicators.prior(values, {}))
    try:
        flat = pt.concatenate([each.ravel() for each in indicators.variables])
        gamma = pm.draw(flat, PRIOR_SIZE_DRAWS, random_seed=rng, mode="FAST_COMPILE")
    except NotImplementedError:
        return unknown
    return gamma.mean(axis=0), np.bincount(gamma.sum(axis=1)) / PRIOR_SIZE_DRAWS
