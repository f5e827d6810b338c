"""Models that are more than a plain regression, against densities written apart from them."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import comb, expit, log_ndtr, log_softmax

import pymc_asi as asi
from benchmarks.studies import CLASSES, FURTHER, PERIODS, TWELVE, VISITS, Study
from pymc_asi.pymc.hand_written import curvature, surrogate
from pymc_asi.pymc.marginal import updater as marginal
from tests import exact
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_near,
    assert_shares,
    draws_for,
    error_bound,
    sample,
)

pytestmark = pytest.mark.long
N, P = 40, 4
normal = exact.log_normal


class Parameters:
    """Hands out the columns of θ in turn, and adds up their normal priors."""

    def __init__(self, theta):
        self.theta, self.used, self.log_prior = theta, 0, 0.0

    def take(self, count=1, sd=1.0):
        values = self.theta[:, self.used : self.used + count].clip(-12, 12)
        self.used += count
        self.log_prior = self.log_prior + normal(values, 0, sd).sum(axis=1)
        return values

    def term(self, X, chosen, sd=1.0):
        return self.take(chosen.sum(), sd) @ X[:, chosen == 1].T

    def by_class(self, X, chosen):
        return np.stack([self.take() + self.term(X, chosen, 0.5) for _ in range(CLASSES)], axis=2)

    def normal_rows(self, y, term):
        return np.nansum(normal(y, self.take() + term, np.exp(self.take())), axis=1)


def several_responses(s, m, t):
    return normal(s.y, t.by_class(s.X, m), np.exp(t.take(CLASSES))[:, None]).sum(axis=(1, 2))


def autoregression(s, m, t):
    lags = np.column_stack([s.y[P - lag : -lag] for lag in range(1, P + 1)])
    return normal(s.y[P:], t.term(lags, m, 0.5), np.exp(t.take())).sum(axis=1)


def cox(s, m, t):
    t.take()  # So that the empty model has a parameter too.
    eta = t.term(s.X, m)
    failing = np.flatnonzero(s.event)
    at_risk = s.y[:, None] >= s.y[failing]
    return (eta[:, failing] - np.log(np.exp(eta) @ at_risk)).sum(axis=1)


def piecewise_exponential(s, m, t):
    """Each period's hazard has a gamma prior, and is integrated out."""
    t.take()
    eta, deaths = t.term(s.X, m), s.deaths.sum(axis=0)
    assert len(deaths) == PERIODS
    return eta @ s.deaths.sum(axis=1) - np.log1p(np.exp(eta) @ s.exposure) @ (1 + deaths)


def correlated_term(s, chosen, t):
    root = np.linalg.cholesky(s.covariance[np.ix_(chosen == 1, chosen == 1)])
    return t.take(chosen.sum()) @ (s.X[:, chosen == 1] @ root).T


def mean_and_spread(s, m, t):
    mean, spread = t.take() + t.term(s.X, m[:2]), t.take() + t.term(s.X, m[2:], 0.5)
    return normal(s.y, mean, np.exp(spread)).sum(axis=1)


def tobit(s, m, t):
    mean, sd = t.take() + t.term(s.X, m), np.exp(t.take())
    return np.where(s.y > -0.3, normal(s.y, mean, sd), log_ndtr((s.y - mean) / sd)).sum(axis=1)


def censored_weibull(s, m, t):
    z = np.log(s.y) - t.take() - t.term(s.X, m)
    log_shape = t.take(sd=0.5).clip(-3, 3)
    z = (np.exp(log_shape) * z).clip(max=50)
    return (s.event * (log_shape + z) - np.exp(z)).sum(axis=1)


def with_a_treatment(s, first, second, t):
    treated = exact.log_likelihood("bernoulli", s.treated, t.term(s.X, first), 1).sum(axis=1)
    return treated + t.normal_rows(s.y, t.take() * s.treated + t.term(s.X, second))


def tied_to_a_treatment(s, m, t):
    tie = stats.bernoulli.logpmf(m[2:], np.where(m[:2], 0.9, 0.5)).sum()
    return tie + with_a_treatment(s, m[:2], m[2:], t)


def local_level(s, m, t):
    """The level and the slopes are integrated out, in the basis of the walk's eigenvectors."""
    drift, sigma = np.exp(t.take(sd=0.3) - 1.2), np.exp(t.take().clip(-5, 5))
    values, vectors = np.linalg.eigh(np.minimum.outer(range(N), range(N)))
    y, X = s.y @ vectors, vectors.T @ np.column_stack([np.full(N, 3.0), s.X[:, m == 1]])
    weights = 1 / (sigma**2 + drift**2 * values.clip(min=0))
    inner = np.eye(X.shape[1]) + np.einsum("di,ij,ik->djk", weights, X, X)
    pulls = weights * y @ X
    explained = (pulls * np.linalg.solve(inner, pulls[..., None])[..., 0]).sum(axis=1)
    volume = np.log(weights).sum(axis=1) - np.linalg.slogdet(inner)[1]
    return 0.5 * (volume - weights @ y**2 + explained)


def occupancy(s, m, t):
    there, seen = expit(t.take() + t.term(s.X, m)), stats.norm.cdf(t.take())
    if_there = comb(VISITS, s.y) * seen**s.y * (1 - seen) ** (VISITS - s.y)
    chances = there * if_there + (1 - there) * (s.y == 0)
    return np.log(chances + 1e-300).sum(axis=1)


def all_at_once(study):
    """Groups, a correlated slab, missing responses, an Ising prior and a treatment."""
    study.X = np.column_stack([study.X, study.X[:, :2] ** 2 - 1])
    study.group, study.treated = np.array([1, 0, 2, 3, 1, 0]), np.arange(N) % 2
    study.covariance, study.y[::7] = 0.5 * np.eye(6) + 0.3, np.nan
    gamma = study.gamma()
    pm.Potential("neighbours", 0.8 * (gamma[1:] * gamma[:-1]).sum() - 0.5 * gamma.sum())
    slopes = gamma[study.group] * (np.linalg.cholesky(study.covariance) @ pm.Normal("z", shape=6))
    study.normal(study.X @ slopes + pm.Normal("tau") * study.treated)


def censored_responses(study):
    """Several of them, with pseudo-priors, and indicators as ports from JAGS have them."""
    study.y = (np.outer(study.truth, [1, 0, -1]) + study.rng.standard_normal((N, 3))).clip(max=1)
    gamma = pm.Categorical("gamma", [0.5, 0.5], shape=P)[:, None]
    beta = pm.Normal(
        "beta", pt.as_tensor([0.2, 0])[gamma], pt.as_tensor([0.1, 0.5])[gamma], shape=(P, 3)
    )
    mean = pm.Normal("alpha", shape=3) + study.X @ (gamma * beta)
    pm.Censored("y", pm.Normal.dist(mean), None, 1.0, observed=study.y)


def groups_and_their_members(study):
    """The group's own indicator takes the general path, and holds the other three back."""
    study.X = study.X[:, 1:]
    group = pm.Bernoulli("gamma_group", 0.5, shape=1)
    study.normal(study.X @ (group * study.gamma("gamma_member", 3) * pm.Normal("beta", shape=3)))


def ising_prior(m):
    return 0.8 * (m[..., 1:] * m[..., :-1]).sum(axis=-1) - 0.5 * m.sum(axis=-1)


def censored_rows(y, mean):
    return np.where(y < 1, normal(y, mean), log_ndtr(mean - 1)).sum(axis=(1, 2))


def plain(s, m, t):
    return t.normal_rows(s.y, t.term(s.X, m))


# Of the study, a model and its parameters.
LIKELIHOODS = {
    "groups": lambda s, m, t: plain(s, m[s.group], t),
    "softmax": lambda s, m, t: log_softmax(t.by_class(s.X, m), 2)[:, range(N), s.y].sum(axis=1),
    "pseudo_priors": plain,
    "missing_responses": plain,
    "correlated_slab": lambda s, m, t: t.normal_rows(s.y, correlated_term(s, m, t)),
    "shared_with_a_treatment": lambda s, m, t: with_a_treatment(s, m, m, t),
    "all_at_once": lambda s, m, t: (
        ising_prior(m)
        + t.normal_rows(s.y, correlated_term(s, m[s.group], t) + t.take() * s.treated)
    ),
    "groups_and_their_members": lambda s, m, t: plain(s, m[0] * m[1:], t),
    "censored_responses": lambda s, m, t: censored_rows(s.y, t.by_class(s.X, m)),
}


@cache
def built(write):
    """The model, and its exact posterior."""
    study = Study(P, N, 0.7)
    model, name = study.model(write), write.__name__
    if name in ("ising", "heredity"):
        g = 1.0 if name == "ising" else stats.invgamma(2, scale=2)
        free = exact.linear(study.X, study.y, g=g, h=0.5)
        models, chances = free.models, free.probabilities
        allowed = (models[:, 2:] <= models[:, :2]).all(axis=1)
        chances = chances * (np.exp(ising_prior(models)) if name == "ising" else allowed)
        return model, exact.Posterior(models, chances / chances.sum(), {})
    likelihood = LIKELIHOODS.get(name) or globals()[name]

    def log_joint(chosen, theta):
        parameters = Parameters(theta)
        return likelihood(study, chosen, parameters) + parameters.log_prior

    def dimension(chosen):
        likelihood(study, chosen, parameters := Parameters(np.zeros((1, 99))))
        return parameters.used

    return model, exact.by_importance(P, 0.5, log_joint, dimension)


def indicators(idata):
    names = [name for name in idata.posterior if "gamma" in name]
    return np.dstack([idata.posterior[name] for name in sorted(names)])


# Draws between independent ones. Latent states, or a second likelihood, hold the indicators back.
TAU, HELD_BACK = 1.1, 2.0
SHORT = {"steps_per_draw": 128}  # Enough for that, where only the draws are tested.
# That is one subchain a draw, and too many of theirs are rejected. The default makes several.
OFTEN_REJECTED = (Study.several_responses, Study.mean_and_spread)


@pytest.mark.parametrize(
    "write", [*TWELVE, *FURTHER, all_at_once, censored_responses], ids=lambda each: each.__name__
)
def test_it_is_compiled_and_right(write, caplog):
    model, answer = built(write)
    most = 0.02 if write in TWELVE else 0.04
    tau = HELD_BACK if write in (Study.occupancy, Study.shared_with_a_treatment) else TAU
    settings = {} if write in OFTEN_REJECTED else SHORT
    with model, caplog.at_level("INFO", "pymc.asi"):
        idata = sample(asi.ASIStep(**settings), draws_for(most, tau), tune=150, chains=1)
    assert "the compiled path" in caplog.text
    assert "general path" not in caplog.text
    gamma = indicators(idata)
    assert_exact(gamma, answer, error_bound(0.5, gamma.shape[1], tau))
    assert_near(gamma.mean(axis=(0, 1)), answer.pip, most)
    assert_shares(idata, answer, error_bound(0.5, gamma.shape[1], tau))


def briefly(write, draws, sharpness, **settings):
    model, answer = built(write)
    with model:
        idata = sample(asi.ASIStep(**SHORT, **settings), draws, tune=100, chains=1)
    assert_exact(indicators(idata), answer, sharpness)
    return idata


# A change in an indicator has a variance of up to ½, and so `error_bound` is 0.015.
POINTS = 5500


@cache
def posterior_points(write):
    """From the step as it is, which the first test holds to the exact answer."""
    points = []
    with built(write)[0]:
        sample(
            asi.ASIStep(**SHORT),
            POINTS,
            chains=1,
            callback=lambda draw, **_: points.append(draw.point),
        )
    return points[-POINTS:]


def keeps_the_posterior(write):
    """Each of the posterior's draws is moved twice. This asks nothing of how well that mixes."""
    model, answer = built(write)
    with model:
        sample(step := asi.ASIStep(steps_per_draw=16), 1, tune=40, chains=1)
    names = sorted(name for name in model.initial_point() if "gamma" in name)
    ends, acceptance = [], []
    for point in posterior_points(write):
        start = point
        for _ in range(2):
            point, [statistics] = step.step(point)
        ends.append([np.concatenate([each[name] for name in names]) for each in (start, point)])
        acceptance.append(statistics["stretch_acceptance"])
    before, after = np.swapaxes(ends, 0, 1)
    assert (before != after).any(axis=1).mean() > 0.03, "it hardly moves"
    assert_mean(after - before, np.zeros(P), 0.015, "the flow")
    assert_exact(after, answer, 0.015)
    return np.mean(acceptance)


def with_a_wrong_hessian(monkeypatch):
    def wrong(*given):
        (columns, follow, spread), axes = right(*given)
        columns = (columns + 0.4 * columns[:, ::-1]) * np.geomspace(0.5, 2, P)
        return curvature.Quadratic(columns, 0.1 - follow, 1.5 * spread), axes

    right = curvature.whole
    monkeypatch.setattr(curvature, "whole", wrong)


@pytest.mark.parametrize("write", [Study.cox, Study.piecewise_exponential, Study.mean_and_spread])
def test_a_wrong_hessian_costs_only_speed(write, monkeypatch):
    posterior_points(write)
    with_a_wrong_hessian(monkeypatch)
    assert keeps_the_posterior(write) < 0.7


def test_a_surrogate_that_follows_the_chain_itself_fails(monkeypatch):
    def follow(self, point, likelihood_moved):
        right(self, point, likelihood_moved)
        centre, slopes, precision = self._tangent
        self._tangent = centre, slopes - 30 * (point - centre), precision
        right(self, point, False)

    posterior_points(Study.piecewise_exponential)
    right = surrogate.ModelSurrogate.follow
    monkeypatch.setattr(surrogate.ModelSurrogate, "follow", follow)
    with pytest.raises(AssertionError, match="is off by"):
        keeps_the_posterior(Study.piecewise_exponential)


def test_indicators_that_another_steps_indicator_can_overrule():
    assert (
        briefly(groups_and_their_members, 4000, 0.025).sample_stats["stretch_acceptance"].mean()
        > 0.4
    )


def test_a_potential_beside_a_ladder_and_replicas():
    briefly(Study.heredity, 4000, 0.015, temperatures=3, replicas=2)


def test_a_tilt_that_is_not_taken_out_again_fails(monkeypatch):
    def forgetful(terms, gamma, owners, log_odds, interactions):
        return right(terms, gamma, owners, 0 * log_odds, 0 * interactions)

    right = marginal._Remainder
    monkeypatch.setattr(marginal, "_Remainder", forgetful)
    with pytest.raises(AssertionError, match="is off by"):
        briefly(Study.ising, 4000, 1.0)
