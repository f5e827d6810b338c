"""The priors of a result of `fit` or `fine_map`, and their densities at its draws."""

import json
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, stats
from scipy.special import gammaln, log_expit, logsumexp

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.priors.densities import Positive
from pymc_asi.data.priors.named import NAMED
from pymc_asi.data.priors.random import sd_name
from pymc_asi.data.priors.slabs import named_g, slab_named
from pymc_asi.data.regression import Data
from pymc_asi.engine import Constraints, Draws, Prior, Projection, Slab, log_half_beta
from pymc_asi.results.priors.described import model_prior_described, positive_described
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE

# Of a grid in log g, about the values that the draws suggest.
LOG_G_STEP = 0.02
LOG_G_REACH = 12.0


def with_prior(stored: xr.Dataset, prior: Prior, data: Data) -> xr.Dataset:
    """With what the descriptions and tables leave out, and the coding of the columns."""
    constraints = prior.constraints
    p = len(prior.log_odds)
    requiring = np.flatnonzero(constraints.requiring(p)).tolist()
    about = {
        "beta": prior.beta,
        "truncated": prior.truncated,
        "nu": prior.slab.nu,
        "max_size": constraints.most if constraints.most < p else None,
        "requires": [[j, constraints.ancestors(j).tolist()] for j in requiring],
    }
    stored = stored.assign(log_odds=("predictor", prior.log_odds))
    stored = stored.assign_attrs(model_prior=json.dumps(about))
    if data.coding is None:
        return stored.assign(scale=("scaled_column", data.predictors.scales))
    weights = data.coding.weights.tocoo()
    return stored.assign(
        coded_width=("predictor", np.diff(data.predictors.starts).astype(np.int32)),
        coding_centre=("coding_source_column", data.coding.centres),
        coding_source=("coding_entry", weights.row.astype(np.int32)),
        coding_column=("coding_entry", weights.col.astype(np.int32)),
        coding_weight=("coding_entry", weights.data),
    )


def with_slab_squares(stored: xr.Dataset, data: Data, draws: Draws, sigma: Any) -> xr.Dataset:
    """Each member's sum of squared slopes, as the slab has them. `sigma` is in the same unit."""
    per_column = 1 if data.contrasts is None else len(data.contrasts)
    members = stored["members"].values
    held = members >= 0
    widths = per_column * np.diff(data.predictors.starts)[members[held]]
    slopes = (draws.slopes / np.reshape(sigma, (-1, 1)))[draws.columns >= 0]
    squares = np.zeros(members.shape)
    squares[held] = np.add.reduceat(slopes**2, np.cumsum(widths) - widths)
    return stored.assign(slab_squares=(stored["members"].dims, squares))


class FittedPrior:
    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.stored = selection.recovered
        self.described = json.loads(self.stored.attrs["priors"])

    def positive(self, name: str) -> Positive:
        text = self.described[name]
        if text in NAMED:  # A fixed one may depend on the number of candidates.
            return named_g(text, self.stored.sizes["row"], len(self.selection.layout.order))
        if f"{name}_table" in self.stored:
            return Positive(1.0, self.stored[f"{name}_table"].values, text)
        return positive_described(name, text)

    @property
    def slab(self) -> Slab:
        """All of it but g."""
        name = self.described["g"]
        slab = slab_named(self.described["slab"], name if name in NAMED else None)
        return replace(slab, nu=self._about.get("nu", 0.0))

    @property
    def further(self) -> list[str]:
        """The family's parameters whose prior is a choice."""
        own = self.selection.family.parameters
        return [name for name in own if name in self.described and name != "sigma"]

    @property
    def sds(self) -> list[str]:
        return list(map(sd_name, range(self.stored.sizes.get("grouping", 0))))

    @cached_property
    def models(self) -> Prior:
        """Without its slab."""
        about = self._about
        p = self.stored.sizes["predictor"]
        requires = dict(about["requires"])
        ancestors = [requires.get(j, ()) for j in range(p)] if requires else ()
        return Prior(
            self.stored["log_odds"].values if "log_odds" in self.stored else about["log_odds"],
            beta=about["beta"] and tuple(about["beta"]),
            constraints=Constraints.of(ancestors, about["max_size"]),
            truncated=about.get("truncated", False),
        )

    @cached_property
    def _about(self) -> dict[str, Any]:
        if "model_prior" not in self.stored.attrs:
            return model_prior_described(self.selection, self.described)
        return json.loads(self.stored.attrs["model_prior"])  # type: ignore[no-any-return]

    @cached_property
    def coded_widths(self) -> Ints:
        """Each predictor's number of columns under the slab."""
        if "coded_width" in self.stored:
            return self.stored["coded_width"].values.astype(np.int64)
        return np.diff(self.selection.layout.starts)

    @property
    def coding(self) -> sparse.csr_array:
        """The candidate and then the forced columns, less `coding_centre`, times this are coded."""
        places = self.stored["coding_source"].values, self.stored["coding_column"].values
        shape = len(self.stored["coding_centre"]), int(self.coded_widths.sum())
        return sparse.csr_array((self.stored["coding_weight"].values, places), shape)

    @cached_property
    def standard_slopes(self) -> tuple[Floats, Floats]:
        """By draw, the number of slopes and their sum of squares where each has the variance g.

        Under Student's slab they have a last axis of members.
        """
        selection = self.selection
        stored = self.stored
        used = self.selection.used
        by_class = selection.slopes()
        widths = np.append(self.coded_widths, 0) * max(1.0, len(by_class) - 1)
        counts = widths[selection.members].reshape(by_class[0].shape[0], -1)
        squares: Any
        if "slab_squares" in stored:
            squares = stored["slab_squares"].values.reshape(counts.shape)
            return (counts, squares) if self.slab.nu else (counts.sum(axis=1), squares.sum(axis=1))
        if self.slab.zellner:
            flat = stored["always_X"].values.T if "always_X" in stored else np.zeros((0, 0))
            projection = Projection(stored["weights"].values, flat.reshape(-1, stored.sizes["row"]))
            columns = projection.apply(stored["X"].sel(stored_column=used).values.T.astype(float))
            slopes = by_class[0][:, used]
            squares = (slopes * (slopes @ (columns @ columns.T))).sum(axis=1)
        else:
            squares = sum(
                (e * (1.0 / stored["scale"].values)).power(2).sum(axis=1) for e in by_class
            )
        if len(by_class) > 1:  # They sum to 0, and each has the variance g / 2.
            squares = 2.0 * squares
        if selection.family.has_scale:
            squares = squares / stored["spread"].values.ravel() ** 2
        return counts.sum(axis=1), squares

    @property
    def has_slab_density(self) -> bool:
        """Whether `standard_slopes` can be had, and have a density."""
        stored = self.stored
        if not self.slab.zellner:
            return "slab_squares" in stored or "scale" in stored
        held = np.isin(self.selection.used, stored["stored_column"]).all()
        return self.slab.shrinks and bool(held)


def log_slab(counts: Floats, squares: Floats, g: Any) -> Floats:
    return -0.5 * (counts * np.log(2.0 * np.pi * g) + squares / g)  # type: ignore[no-any-return]


def log_student_slab(counts: Floats, squares: Floats, g: Any, nu: float) -> Floats:
    """With the local scales integrated out, each member's slopes have a multivariate t."""
    g = np.reshape(g, (-1, 1))
    constants = gammaln(0.5 * (nu + counts)) - gammaln(0.5 * nu)
    misfits = (nu + counts) * np.log1p(squares / (nu * g))
    return (constants - 0.5 * (counts * np.log(nu * np.pi * g) + misfits)).sum(axis=1)  # type: ignore[no-any-return]


def log_marginal_slab(counts: Floats, squares: Floats, g: Positive) -> Floats:
    """Of the normal slab, with g integrated out."""
    if g.table is None:
        return log_slab(counts, squares, g.value)
    typical = np.log((squares / counts.clip(min=1))[counts > 0]) if counts.any() else np.zeros(1)
    fine = np.arange(typical.min() - LOG_G_REACH, typical.max() + LOG_G_REACH, LOG_G_STEP)
    nodes = np.union1d(g.table[0], fine)
    logs = _interpolated(g.table, nodes) + np.log(np.gradient(nodes))
    kept = logs > logs.max() - 200.0
    values = np.exp(nodes[kept])
    logs = logs[kept] - logsumexp(logs)
    parts = np.array_split(np.arange(len(counts)), 1 + len(counts) * len(values) // 2**20)
    return np.concatenate(
        [logsumexp(log_slab(counts[at, None], squares[at, None], values) + logs, 1) for at in parts]
    )


def _interpolated(table: Floats, logs: Floats) -> Floats:
    values = np.interp(logs, table[0], table[1].clip(min=-1e300))
    return np.where(values > -1e200, values, -np.inf)


def _log_density(prior: Positive, values: Floats) -> Floats:
    assert prior.table is not None
    total = logsumexp(prior.table[1] + np.log(np.gradient(prior.table[0])))
    return _interpolated(prior.table, np.log(values)) - np.log(values) - total  # type: ignore[no-any-return]


def _log_nested_prior(prior: Prior, gamma: sparse.csc_array) -> Floats:
    """By draw, of the predictors that require others, with their own h integrated out."""
    assert prior.beta is not None
    a, b = prior.beta
    nested = np.flatnonzero(np.isfinite(prior.log_odds) & ~prior.plain)
    eligible = np.zeros(gamma.shape[0])
    for j in nested.tolist():
        required = prior.constraints.ancestors(j)
        eligible += gamma[:, required].sum(axis=1) == len(required)
    sizes = gamma[:, nested].sum(axis=1)
    chances = np.vectorize(log_half_beta)(a + sizes, b + eligible - sizes)
    return chances - log_half_beta(a, b)  # type: ignore[no-any-return]


def log_prior_group(selection: Selection) -> xr.Dataset:
    """A term for each variable whose prior is proper, given those above it."""
    fitted = FittedPrior(selection)
    posterior = selection.groups["posterior"]
    prior = fitted.models
    stored = fitted.stored
    shape = selection.members.shape[:2]
    free = prior.plain
    members = selection.indicators()[:, np.flatnonzero(free)]
    odds = prior.log_odds[free]
    terms = {"gamma": members @ odds + log_expit(-odds).sum()}
    if prior.beta is not None:
        h = posterior["h"].values.ravel().clip(1e-300, 1 - 1e-16)
        sizes = members.sum(axis=1)
        terms["gamma"] = sizes * np.log(h) + (free.sum() - sizes) * np.log1p(-h)
        terms["h"] = stats.beta.logpdf(h, *prior.beta)
    if prior.truncated:
        terms["h"] -= stats.beta.logcdf(0.5, *prior.beta or ())
    if prior.nested:
        terms["gamma"] += _log_nested_prior(prior, selection.indicators())
    g = fitted.positive("g")
    if fitted.has_slab_density and fitted.slab.own_g is None:
        drawn = g.value if g.table is None else posterior["g"].values.ravel()
        density = partial(log_student_slab, nu=fitted.slab.nu) if fitted.slab.nu else log_slab
        terms["beta"] = density(*fitted.standard_slopes, drawn)
    names = ["g", *fitted.further] if fitted.slab.own_g is None else list(fitted.further)
    for name in names:
        if fitted.positive(name).table is not None:
            terms[name] = _log_density(fitted.positive(name), posterior[name].values)
    for at, name in enumerate(fitted.sds):
        if (sd := fitted.positive(name)).table is not None:
            own = _log_density(sd, stored["random_sd"].values[..., at])
            terms["random_sd"] = terms.get("random_sd", 0.0) + own
    variables = {name: (SAMPLE, np.reshape(each, shape)) for name, each in terms.items()}
    return xr.Dataset(variables, {name: stored[name].values for name in SAMPLE})
