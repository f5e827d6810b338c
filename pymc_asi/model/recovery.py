"""Coefficients and Rao-Blackwellised inclusion probabilities for the draws of `pm.sample`."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.printing import str_for_dist
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable, zeros

from pymc_asi.engine import (
    Chain,
    Coefficients,
    Floats,
    Ints,
    Predictors,
    Prior,
    Settings,
    Target,
    announcing_compilation,
)
from pymc_asi.inputs.data import Data
from pymc_asi.inputs.layout import Layout
from pymc_asi.model.graph import (
    Unsuitable,
    bare,
    is_drawn_from,
    parameters,
    random_inputs,
    value_now,
)
from pymc_asi.model.hand_written import HandWrittenRegression, HandWrittenUpdater
from pymc_asi.model.indicators import Indicators
from pymc_asi.model.likelihood import MarginalLinearRV
from pymc_asi.model.marginal import MarginalForm
from pymc_asi.model.planning import sole_likelihood
from pymc_asi.model.recognition import recognise
from pymc_asi.results import assembly
from pymc_asi.results.assembly import SAMPLE, Draws
from pymc_asi.results.diagnostics import USUAL_TOLERANCE, Estimates, batch_means, estimate
from pymc_asi.results.reading import Selection

BATCHES = 32
# Passes are thinned so that, in all, they cover about this many entries of X.
PASS_BUDGET = 2e9
PRIOR_SIZE_DRAWS = 4000


class PosteriorValues:
    """Named expressions of the model, at each draw of the posterior."""

    def __init__(
        self, model: pm.Model, posterior: xr.Dataset, expressions: dict[str, TensorVariable]
    ) -> None:
        self.moving = {name for name, e in expressions.items() if random_inputs(model, [e])}
        self.values = {
            name: value_now(e) for name, e in expressions.items() if name not in self.moving
        }
        self._names = sorted(self.moving)
        outputs = [expressions[name] for name in self._names]
        used = random_inputs(model, outputs)
        variables = [rv for rv in model.free_RVs if rv in used]
        missing = [rv.name for rv in variables if rv.name not in posterior]
        if missing:
            raise ValueError(f"The posterior lacks {missing}. Sample without `var_names`.")
        self._draws = [
            posterior[rv.name].transpose(*SAMPLE, ...).values.astype(rv.dtype) for rv in variables
        ]
        stand_ins = [rv.type() for rv in variables]
        outputs = clone_replace(outputs, dict(zip(variables, stand_ins, strict=True)))
        self._evaluate = (
            pytensor.function(stand_ins, outputs, on_unused_input="ignore") if outputs else list
        )

    def at(self, chain: int, draw: int) -> dict[str, np.ndarray]:
        values: list[np.ndarray] = self._evaluate(*(draws[chain, draw] for draws in self._draws))
        return self.values | dict(zip(self._names, map(np.array, values), strict=True))


class RaoBlackwell:
    """Averages the conditional probabilities at evenly spaced draws."""

    def __init__(self, selection: Selection, cost: int, rng: np.random.Generator) -> None:
        self.selection, self.rng = selection, rng
        chains, self.draws, _ = selection.members.shape
        self.length = -(-self.draws // BATCHES)
        self.every = int(np.clip(chains * self.draws * cost / PASS_BUDGET, 1, self.length))
        self.sums = np.zeros((chains, self.draws // self.length, len(selection.names)))
        self.chain: Chain | None = None

    def wants(self, draw: int) -> bool:
        position = draw - self.draws % self.length
        return position >= 0 and position % self.length % self.every == 0

    def add(self, chain: int, draw: int, target: Target, prior: Prior, members: Ints) -> None:
        if self.chain is None:
            self.chain = Chain(
                target, prior.inclusion(), [(members, prior.g)], Settings(), self.rng
            )
        self.chain.retarget(target)
        batch = (draw - self.draws % self.length) // self.length
        self.sums[chain, batch] += self.chain.conditionals(members, prior.g)

    def estimates(self) -> Estimates:
        occupancy = batch_means(self.selection.flat_gamma(), self.length)
        return estimate(occupancy, self.sums / -(-self.length // self.every), self.length)


def recover_group(selection: Selection, model: pm.Model, seed: int) -> xr.Dataset:
    gamma = model.named_vars.get(selection.name)
    if gamma not in model.free_RVs or value_now(gamma.size) != len(selection.names):
        raise ValueError(f"`model` has no indicators {selection.name!r} like those of `idata`.")
    rng = np.random.default_rng(seed)
    indicators = Indicators(model, gamma, lambda _: True)
    try:
        likelihood = sole_likelihood(model, gamma)
        recover = _marginal if is_drawn_from(likelihood, MarginalLinearRV) else _hand_written
        observed = selection.groups.get("observed_data", {}).get(likelihood.name)
        if observed is not None and not np.array_equal(
            observed, value_now(model.rvs_to_values[likelihood])
        ):
            raise ValueError(
                f"The model's data for {likelihood.name!r} differ from those in `idata`. "
                "Restore with `pm.set_data` the data that it was sampled with."
            )
        with announcing_compilation():
            data, draws, estimates = recover(selection, model, indicators, likelihood, rng)
    except Unsuitable as reason:
        raise ValueError(
            f"The coefficients of {selection.name!r} can't be recovered, because {reason}. "
            "`summary` works without them, and `pm.sample_posterior_predictive` predicts."
        ) from reason
    priors = {rv.name: str_for_dist(rv).split(" ~ ")[-1] for rv in [*model.free_RVs, likelihood]}
    notes = {"response": likelihood.name, "priors": json.dumps(priors), "random_seed": str(seed)}
    prior_pip, prior_size = _prior(model, indicators, len(selection.names), rng)
    record = assembly.Record(selection.name, prior_pip, prior_size, USUAL_TOLERANCE, notes)
    group = assembly.selection_group(data, draws, estimates, record)
    coords = {name: selection.groups["posterior"][name].values for name in SAMPLE}
    return group.assign_coords(coords | {"predictor": selection.names.to_numpy()})


def _each_draw(selection: Selection) -> Iterator[tuple[int, int, Ints]]:
    for chain, draw in np.ndindex(selection.members.shape[:2]):
        members = selection.members[chain, draw]
        yield chain, draw, members[members >= 0]


def _marginal(
    selection: Selection,
    model: pm.Model,
    indicators: Indicators,
    likelihood: TensorVariable,
    rng: np.random.Generator,
) -> tuple[Data, Draws, Estimates]:
    _, gamma, g, _, offset, weights, *_ = parameters(likelihood)
    if bare(gamma) is not indicators.variable:
        raise Unsuitable(f"it reaches {likelihood.name!r} through an expression")
    expressions = indicators.expressions | {"g": g, "offset": offset, "weights": weights}
    posterior = PosteriorValues(model, selection.groups["posterior"], expressions)
    form, p = MarginalForm(model, likelihood), len(selection.names)
    averages = RaoBlackwell(selection, form.data.predictors.matrix.size, rng)
    by_row: dict[str, list[Floats]] = {
        name: [] for name in posterior.moving & {"offset", "weights"}
    }
    pieces, gs = [], []
    for chain, draw, members in _each_draw(selection):
        values = posterior.at(chain, draw)
        gs.append(values["g"].item())
        if not (by_row or averages.wants(draw)):
            continue
        log_odds, beta = indicators.prior(values, p)
        prior = Prior(log_odds, gs[-1], form.zellner, beta)
        target = form.target(values, posterior.moving, prior)
        if averages.wants(draw):
            averages.add(chain, draw, target, prior, members)
        for name, rows in by_row.items():
            rows.append(values[name])
        if by_row:
            g_now = np.array(gs[-1:])
            pieces.append(
                form.regression.draw_coefficients(target, form.response, members[None], g_now, rng)
            )
    if not by_row:
        target.parameters.random_g = True  # Each draw brings its own.
        flat = selection.members.reshape(len(gs), -1)
        pieces = [form.regression.draw_coefficients(target, form.response, flat, np.array(gs), rng)]
    drawn = assembly.join(pieces)
    if np.isnan(drawn.sigma).any():
        raise ValueError(
            "`idata` holds models that are impossible under `model`. Is it its result?"
        )
    draws = assembly.on_users_scale(form.data, selection.members, drawn)
    shape = (*selection.members.shape[:2], -1)
    random: dict[str, Any] = {name: np.reshape(rows, shape) for name, rows in by_row.items()}
    draws = replace(draws, **random)
    return form.data, draws, averages.estimates()


def _hand_written(
    selection: Selection,
    model: pm.Model,
    indicators: Indicators,
    likelihood: TensorVariable,
    rng: np.random.Generator,
) -> tuple[Data, Draws, Estimates]:
    """The user's own draws, as effective coefficients: 0 where the indicator is."""
    form = recognise(model, indicators.variable, likelihood, lambda _: True)
    HandWrittenUpdater(model, indicators, form, Settings(), "auto")  # Holds the form to the logp.
    intercept = zeros(()) if form.intercept is None else form.intercept
    expressions = (
        indicators.expressions | form.expressions | {"beta": form.beta, "intercept": intercept}
    )
    posterior = PosteriorValues(model, selection.groups["posterior"], expressions)
    regression = HandWrittenRegression(form.family, posterior.values, form.intercept is not None)
    X, shape = regression.matrix[:-1], selection.members.shape[:2]
    n, p = X.shape
    averages = RaoBlackwell(selection, 10 * X.size, rng)
    pieces, offsets, spreads = [], [], []
    for chain, draw, members in _each_draw(selection):
        values = posterior.at(chain, draw)
        slopes = np.ravel(values["beta"] * values["multiplier"])[members]
        flat = values["intercept"].reshape(1, 1)
        pieces.append(Coefficients(members[None], slopes[None], flat, np.ones(1)))
        offsets.append(np.broadcast_to(values["offset"], n))
        spreads.append(np.squeeze(values["spread"]).astype(np.float64))
        if averages.wants(draw):
            working, response = regression.given(
                values, X[:, members] @ slopes + flat[0] + offsets[-1], rng
            )
            log_odds, beta = indicators.prior(values, p)
            prior = Prior(log_odds, 1.0, beta=beta)
            averages.add(chain, draw, working.target(response, prior, 1.0), prior, members)

    named = not np.array_equal(selection.names, np.arange(p))
    data = Data(
        layout=Layout(p, selection.names.tolist() if named else None),
        always_layout=Layout(0),
        predictors=Predictors(X, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, n))),
        always_centres=np.zeros(0),
        constant=np.zeros(p, bool),
        y=regression.y,
        weights=np.ones(n),
        trials=np.ones(n),
        offset=np.array(offsets[0], np.float64),
        family=form.family,
    )
    draws = assembly.on_users_scale(data, selection.members, assembly.join(pieces))
    draws = replace(draws, spread=np.reshape(spreads, shape + spreads[0].shape))
    if "offset" in posterior.moving:
        draws = replace(draws, offset=np.reshape(offsets, (*shape, n)))
    return data, draws, averages.estimates()


def _prior(
    model: pm.Model, indicators: Indicators, p: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The prior's inclusion probabilities and model sizes: exact, or else from draws of it."""
    if not random_inputs(model, indicators.expressions.values()):
        values = {name: value_now(e) for name, e in indicators.expressions.items()}
        log_odds, beta = indicators.prior(values, p)
        prior = Prior(log_odds, 1.0, beta=beta)
        return prior.inclusion(), assembly.prior_size(prior)
    try:
        gamma = pm.draw(indicators.variable, PRIOR_SIZE_DRAWS, random_seed=rng, mode="FAST_COMPILE")
    except NotImplementedError:  # An improper prior.
        return np.full(p, np.nan), np.full(1, np.nan)
    gamma = gamma.reshape(PRIOR_SIZE_DRAWS, p)
    return gamma.mean(axis=0), np.bincount(gamma.sum(axis=1)) / PRIOR_SIZE_DRAWS
