"""The one test that every sampler must pass, and short ways to run them."""

import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from pymc_asi.engine import CorrectedSampler, Model, Predictors, Regression, Sampler, Settings
from pymc_asi.fitting import driver

BATCHES = 40
# Student's t with 39 degrees of freedom passes this once in 80,000 comparisons.
LIMIT = 5.0


def limit_for(comparisons):
    """In standard errors, for a test with so many that a false alarm comes once in a thousand."""
    return max(LIMIT, stats.t.isf(0.0005 / comparisons, BATCHES - 1))


def assert_near(values, expected, most=0.02):
    distance = np.abs(values - expected).max()
    assert distance <= most, f"{distance:.4f} from the answer, where {most} is allowed"


def error_bound(sd, draws, tau=1.0):
    """The most that batch means may report for draws whose autocorrelation time is `tau`.

    Their estimate of the true error has a relative standard deviation of 1/√(2 (BATCHES - 1)).
    """
    return sd * np.sqrt(tau / draws) * (1.0 + LIMIT / np.sqrt(2.0 * (BATCHES - 1)))


def draws_for(most, tau=1.0):
    """So many that `most` is four standard errors of any probability, with this autocorrelation."""
    return round(tau * (4 * 0.5 / most) ** 2)


def assert_mean(values, expected, sharpness, what="mean", events=False, limit=LIMIT, oracle=0.0):
    """Draws agree with `expected` within their Monte Carlo error, which is at most `sharpness`."""
    values = np.asarray(values, float).reshape(-1, *np.shape(expected))
    length = len(values) // BATCHES
    means = values[: length * BATCHES].reshape(BATCHES, length, *values.shape[1:]).mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(BATCHES)
    least = 0.0
    if events:
        # One that is seldom seen can't show its error. If the sampler is right, that error is
        # √(q (1 - q) τ / draws), and the common events show τ. test_harness.py checks this.
        independent = np.sqrt((expected * (1 - expected)).clip(min=0) / len(values))
        common = (expected > 0.05) & (expected < 0.95)
        least = independent * np.max(error[common] / independent[common], initial=1.0) * ~common
    off = np.abs(means.mean(axis=0) - expected) / np.hypot(
        np.maximum(error, least), 3 / len(values) + oracle
    )
    assert off.max() < limit, f"{what} is off by {off.max():.1f} standard errors"
    assert error.max() <= sharpness, f"too few draws to test {what}: error {error.max():.4f}"


def features(gamma):
    """Indicators, their products in pairs, and the size: means alone miss wrong dependence."""
    p = gamma.shape[1]
    first, second = np.triu_indices(p)
    sizes = gamma.sum(axis=1, keepdims=True) == np.arange(p + 1)
    return np.hstack([gamma[:, first] * gamma[:, second], sizes])


def assert_exact(gamma, exact, sharpness=0.01, limit=LIMIT):
    gamma = np.asarray(gamma).reshape(-1, exact.models.shape[1])
    expected = exact.probabilities @ features(exact.models)
    assert_mean(features(gamma), expected, sharpness, "the posterior", events=True, limit=limit)


def assert_pip(idata, expected, most=0.02, oracle=0.0):
    """The reported probabilities are right within their reported errors, and within `most`.

    `oracle` is the standard error of `expected`.
    """
    table = asi.summary(idata)
    errors = np.abs(table["pip"].to_numpy() - expected)
    assert (errors <= LIMIT * np.hypot(table["mcse"].to_numpy(), oracle) + 1e-3).all(), (
        table.assign(exact=expected)
    )
    assert_near(table["pip"].to_numpy(), expected, most)


def assert_shares(idata, exact, sharpness=0.01):
    """The step's shares of moves have the exact means. `exact` may be from importance sampling."""
    names = sorted(name for name in idata.sample_stats if name.startswith("asi_share_gamma"))
    shares = np.dstack([idata.sample_stats[name] for name in names])
    assert_mean(shares, exact.pip, sharpness, "a share", oracle=exact.error)


def fails_if(broken):
    """Around a check that the right move must pass, and its broken twin must fail."""
    return pytest.raises(AssertionError, match="is off by") if broken else nullcontext()


def sample(step, draws=2000, tune=100, chains=2, **options):
    options = {"cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(
        draws, tune=tune, chains=chains, step=step, compute_convergence_checks=False, **options
    )


def fit(X, y, **options):
    return asi.fit(X, y, **{"random_seed": 1, "progressbar": False, "cores": 1} | options)


def quick_fit(X, y, **options):
    """For tests of anything but the sampler's accuracy."""
    with warnings.catch_warnings(), patch.object(driver, "FIXED_SAMPLE", 2**15):
        warnings.simplefilter("ignore", asi.ConvergenceWarning)
        return fit(X, y, **{"tune": 2048, "chains": 2, "draws": 200, "precision": None} | options)


def marginal_model(X, y, g=4.0, h=0.3, **options):
    """`g` and `h` may be functions that make variables."""
    with pm.Model() as model:
        groups = options.get("groups")
        p = np.shape(X)[1] if groups is None else len(set(groups))
        gamma = pm.Bernoulli("gamma", h() if callable(h) else h, shape=p, dtype="int8")
        asi.MarginalLinear("y", X, gamma, g=g() if callable(g) else g, observed=y, **options)
    return model


def regression(X, starts=None, always=None, weights=None, **options):
    n, width = X.shape
    starts = np.arange(width + 1) if starts is None else np.asarray(starts)
    always = np.zeros((0, n)) if always is None else np.ascontiguousarray(always.T)
    predictors = Predictors(X, np.zeros(width), np.ones(width), starts, always)
    return Regression(predictors, np.ones(n) if weights is None else weights, **options)


def tuned_sampler(target, tune=8192, seed=0, likelihood=None, **settings):
    start = Model(np.zeros(0, np.int64), float(target.parameters.g))
    rest = Settings(**settings), np.random.default_rng(seed), start
    if likelihood is None:
        sampler = Sampler(target, *rest)
    else:
        sampler = CorrectedSampler(target, likelihood, *rest)
    sampler.run(tune)
    sampler.stop_tuning(settings.get("replicas", 1))
    return sampler


def tuned_chain(*arguments, **options):
    """For tests that look inside."""
    return tuned_sampler(*arguments, **options)._chain


def whole_draws(chain, draws, period):
    """Indicators, and all that was kept, from a chain of the engine."""
    chain.keep_draws(draws, period)
    chain.run(draws * period)
    kept = chain.take_draws()
    gamma = np.zeros((draws, chain.p + 1), np.int8)
    np.put_along_axis(gamma, kept.members, 1, axis=1)
    return gamma[:, :-1], kept


def engine_draws(chain, draws=20_000, period=16):
    """Indicators, and g."""
    gamma, kept = whole_draws(chain, draws, period)
    return gamma, kept.records["g"]
