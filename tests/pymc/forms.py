"""Spike-and-slab models in the forms that people write, each part beside its own exact density."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

from tests import exact, problems

N, P = 60, 4
RNG = np.random.default_rng(4)
X = problems.correlated(P, N, 3, rho=0.7)[0] - np.arange(P) + 0.3
Z = np.column_stack([0.5 * X[:, 1] + RNG.standard_normal(N), np.arange(N) % 2])
TRUTH = 0.2 + 0.4 * X[:, 0] - 0.3 * X[:, 2]
SCALES = np.array([0.5, 1.0, 0.7, 1.5])
COVARIANCE = 0.6 * (-0.6) ** np.abs(np.subtract.outer(range(P), range(P)))
CUTS, LIMIT = np.array([-0.5, 0.8]), 0.9


class Prior(NamedTuple):
    """`density(model, effects, u)` is that of the members' effects, or of all with a spike."""

    effects: Callable  # Of the indicators.
    density: Callable
    spike: bool = False


def _independent(logpdf):
    return lambda model, effects, _: logpdf(effects, SCALES[model == 1]).sum(axis=1)


def _two_normals(narrow, wide):
    return lambda model, effects, _: exact.log_normal(
        effects, 0, np.where(model, wide, narrow)
    ).sum(axis=1)


def _correlated(model, effects, _):
    chosen = np.flatnonzero(model)
    return (
        stats.multivariate_normal.logpdf(effects, cov=COVARIANCE[np.ix_(chosen, chosen)])
        if len(chosen)
        else 0.0
    )


PRIORS = {
    "plain": Prior(
        lambda g: g * pm.Normal("beta", 0, SCALES),
        _independent(lambda b, s: exact.log_normal(b, 0, s)),
    ),
    "non-centred": Prior(
        lambda g: (
            g
            * (
                0.3 * pm.Normal("u")
                + pm.Normal("beta", shape=P) * 0.3 * pt.exp(0.3 * pm.modelcontext(None)["u"])
            )
        ),
        lambda _, b, u: exact.log_normal(b, 0.3 * u, 0.3 * np.exp(0.3 * u)).sum(axis=1),
    ),
    "local scales": Prior(
        lambda g: g * pm.Normal("beta", 0, 0.5 * pt.exp(pm.Normal("u") * (np.arange(P) % 2))),
        lambda m, b, u: exact.log_normal(b, 0, 0.5 * np.exp(u * (np.flatnonzero(m) % 2))).sum(
            axis=1
        ),
    ),
    "laplace": Prior(
        lambda g: g * pm.Laplace("beta", 0, SCALES),
        _independent(lambda b, s: stats.laplace.logpdf(b, 0, s)),
    ),
    "t": Prior(
        lambda g: g * pm.StudentT("beta", nu=3, sigma=0.2 * SCALES),
        _independent(lambda b, s: stats.t.logpdf(b, 3, 0, 0.2 * s)),
    ),
    "correlated": Prior(lambda g: g * pm.MvNormal("beta", np.zeros(P), COVARIANCE), _correlated),
    "narrow spike": Prior(
        lambda g: pm.Normal("beta", 0, pm.math.switch(g, 10.0, 0.001)),
        _two_normals(0.001, 10.0),
        True,
    ),
    "blended scale": Prior(
        lambda g: pm.Normal("beta", 0, g * 0.8 + (1 - g) * 0.15), _two_normals(0.15, 0.8), True
    ),
    "switched multiplier": Prior(
        lambda g: pm.Normal("beta", shape=P) * pm.math.where(pt.eq(g, 1), 0.8, 0.15),
        _two_normals(0.15, 0.8),
        True,
    ),
    "two vectors": Prior(
        lambda g: (
            (1 - g) * pm.Normal("spike", 0, 0.1, shape=P) + g * pm.Normal("beta", 0, 1, shape=P)
        ),
        _two_normals(0.1, 1.0),
        True,
    ),
}


class Response(NamedTuple):
    """`density(y, eta, spread)` is by row. `observe(eta, y)` may make a variable named spread."""

    y: np.ndarray
    observe: Callable
    density: Callable


def spread():
    return pm.LogNormal("spread", 0, 1)


def _bernoulli(link):
    return lambda y, eta, _: stats.bernoulli.logpmf(y, link(eta).clip(1e-15, 1 - 1e-15))


def _ordered(y, eta, _):
    edges = np.concatenate([[-np.inf], CUTS, [np.inf]])
    return np.log((expit(edges[y + 1] - eta) - expit(edges[y] - eta)).clip(min=1e-300))


REAL, BINARY = TRUTH + RNG.standard_normal(N), (RNG.random(N) < expit(2 * TRUTH)).astype(int)
COUNTS = RNG.poisson(np.exp(TRUTH))
RESPONSES = {
    "normal": Response(
        REAL, lambda e, y: pm.Normal("y", e, spread(), observed=y), exact.log_normal
    ),
    "logistic by hand": Response(
        BINARY,
        lambda e, y: pm.Bernoulli("y", 1 / (1 + pm.math.exp(-e)), observed=y),
        _bernoulli(expit),
    ),
    "invlogit": Response(
        BINARY, lambda e, y: pm.Bernoulli("y", pm.math.invlogit(e), observed=y), _bernoulli(expit)
    ),
    "probit": Response(
        BINARY,
        lambda e, y: pm.Bernoulli("y", pm.math.invprobit(e), observed=y),
        _bernoulli(stats.norm.cdf),
    ),
    "t": Response(
        TRUTH + 0.8 * RNG.standard_t(3, N),
        lambda e, y: pm.StudentT("y", nu=3, mu=e, sigma=spread(), observed=y),
        lambda y, e, s: stats.t.logpdf(y, 3, e, s),
    ),
    "poisson": Response(
        COUNTS,
        lambda e, y: pm.Poisson("y", 1.5 * pm.math.exp(e), observed=y),
        lambda y, e, _: stats.poisson.logpmf(y, 1.5 * np.exp(e)),
    ),
    "binomial": Response(
        RNG.binomial(4, expit(TRUTH)),
        lambda e, y: pm.Binomial("y", 4, logit_p=e, observed=y),
        lambda y, e, _: stats.binom.logpmf(y, 4, expit(e)),
    ),
    "negative binomial": Response(
        RNG.negative_binomial(3, 3 / (3 + np.exp(TRUTH))),
        lambda e, y: pm.NegativeBinomial("y", mu=pm.math.exp(e), alpha=spread(), observed=y),
        lambda y, e, s: exact.log_likelihood("negative_binomial", y, e, s),
    ),
    "gamma": Response(
        RNG.gamma(1.5, np.exp(TRUTH) / 1.5),
        lambda e, y: pm.Gamma("y", 1.5, 1.5 / pm.math.exp(e), observed=y),
        lambda y, e, _: stats.gamma.logpdf(y, 1.5, scale=np.exp(e) / 1.5),
    ),
    "zero-inflated": Response(
        COUNTS * (RNG.random(N) < 0.8),
        lambda e, y: pm.ZeroInflatedPoisson("y", 0.8, pm.math.exp(e), observed=y),
        lambda y, e, _: np.log(0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, np.exp(e)) + 1e-300),
    ),
    "ordered": Response(
        np.digitize(2 * TRUTH + RNG.logistic(size=N), CUTS),
        lambda e, y: pm.OrderedLogistic("y", e, CUTS, observed=y, compute_p=False),
        _ordered,
    ),
    "censored": Response(
        REAL.clip(max=LIMIT),
        lambda e, y: pm.Censored("y", pm.Normal.dist(e, 1.0), None, LIMIT, observed=y),
        lambda y, e, _: np.where(y < LIMIT, exact.log_normal(y, e), stats.norm.logsf(LIMIT, e)),
    ),
}


class Form(NamedTuple):
    prior: str = "plain"
    response: str = "normal"
    second_term: bool = False
    two_blocks: bool = False  # The last two predictors then have indicators and an h of their own.

    def __str__(self):
        return ", ".join([*self[:2], *(name for name in self._fields[2:] if getattr(self, name))])


def build(form, term=lambda X, effects: pm.math.dot(X, effects)):
    """The intercept's prior is tight and off centre, so that ignoring it would show."""
    with pm.Model() as model:
        eta = pm.Normal("alpha", -0.2, 0.3)
        if form.two_blocks:
            for name, part in (("", slice(2)), ("_b", slice(2, 4))):
                gamma = pm.Bernoulli(f"gamma{name}", pm.Beta(f"h{name}", 2, 3), shape=2)
                slab = pm.Laplace if form.prior == "laplace" else pm.Normal
                eta = eta + term(X[:, part], gamma * slab(f"beta{name}", 0, SCALES[part]))
        else:
            gamma = pm.Bernoulli("gamma", pm.Beta("h", 2, 3), shape=P)
            eta = eta + term(X, PRIORS[form.prior].effects(gamma))
        if form.second_term:
            eta = eta + Z @ pm.Normal("d", 0, 0.5, shape=2)
        RESPONSES[form.response].observe(eta, RESPONSES[form.response].y)
    return model


@cache
def answer(form):
    """The first two parameters are alpha and the log of the spread."""
    prior, response = PRIORS[form.prior], RESPONSES[form.response]
    # In these units a narrow spike is as wide as the rest, which the search for the mode needs.
    narrow = 0.003 if form.prior == "narrow spike" else 1.0

    def log_joint(model, theta):
        alpha, log_spread, u, d, effects = np.split(theta, [1, 2, 3, 5], axis=1)
        units = np.where(model, 1.0, narrow) if prior.spike else np.ones(model.sum())
        effects = effects * units
        eta = alpha + effects @ X[:, prior.spike | (model == 1)].T + form.second_term * d @ Z.T
        total = response.density(
            response.y, eta.clip(-30, 30), np.exp(log_spread.clip(-10, 10))
        ).sum(axis=1)
        standard = np.hstack([(alpha + 0.2) / 0.3, log_spread, u, d / 0.5])
        total += (
            prior.density(model, effects, u) + np.log(units).sum() - 0.5 * (standard**2).sum(axis=1)
        )
        halves = [model[None, :2], model[None, 2:]] if form.two_blocks else [model[None]]
        return total + sum(exact.log_model_prior(half, (2, 3))[0] for half in halves)

    return exact.by_importance(
        P, 0.5, log_joint, lambda m: 5 + (P if prior.spike else m.sum()), 10_000
    )


def indicators(idata):
    return np.dstack(
        [idata.posterior[name] for name in ("gamma", "gamma_b") if name in idata.posterior]
    )
