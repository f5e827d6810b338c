"""`fit` for binary and count responses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from tests import exact, problems
from tests.harness import assert_mean, assert_pip, error_bound, fit, quick_fit


@pytest.mark.parametrize("options", [{}, {"temperatures": 3, "replicas": 2, "method": "eia"}])
@pytest.mark.parametrize("family", ["bernoulli", "negative_binomial"])
@pytest.mark.long
def test_against_importance_sampling(family, options):
    """With an offset, weights, a forced column, and a prior on g that makes the slab a t."""
    X, y = problems.outcomes(family)
    rng = np.random.default_rng(0)
    offset, always, weights = (
        rng.normal(0, 0.4, 80),
        rng.standard_normal(80),
        rng.integers(1, 3, 80),
    )

    def log_joint(model, theta):
        alpha, log_spread, flat, beta = np.split(theta, [1, 2, 3], axis=1)
        eta = alpha + offset + flat * always + beta @ X[:, model == 1].T
        total = exact.log_likelihood(family, y, eta, np.exp(log_spread.clip(-10, 10))) @ weights
        if model.any():
            total += stats.multivariate_t.logpdf(beta, shape=0.5 * np.eye(model.sum()), df=6)
        return total + stats.norm.logpdf(log_spread[:, 0])

    answer = exact.by_importance(4, 0.4, log_joint, lambda model: 3 + model.sum())
    if family == "negative_binomial":
        options = options | {"dispersion": pm.LogNormal.dist(0, 1)}
    data = {"offset": offset, "always": always, "weights": weights, "standardize": False}
    idata = fit(
        X, y, family=family, g=pm.InverseGamma.dist(3, 1.5), h=0.4, tune=2**14, **data, **options
    )
    assert_pip(idata, answer.pip)
    assert_mean(idata.posterior["intercept"], answer.means["first"][0], 0.01)
    if family == "negative_binomial":
        # Draws are at least one step of a tuned random walk apart, whose memory is 4.4 steps.
        logs = np.log(idata.posterior["dispersion"].values)
        assert_mean(logs, answer.means["first"][1], error_bound(logs.std(), logs.size, 4.4))


@pytest.mark.long
def test_five_signals_among_five_thousand():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 5000))
    y = rng.random(500) < 1 / (1 + np.exp(-X[:, :5] @ [1.2, -1.2, 1.2, -1.2, 1.2]))
    idata = fit(X, y, family="bernoulli", cores=2)
    pip = asi.summary(idata)["pip"]
    assert pip[:5].min() > 0.99
    assert sorted(asi.select(idata)) == [0, 1, 2, 3, 4]


def test_perfectly_separated_classes_give_a_finite_answer():
    X, _ = problems.correlated(5, n=60, rho=0.2)
    idata = quick_fit(X, X[:, 1] > 1, family="bernoulli", tune=2**14)
    assert np.isfinite(idata.posterior["beta"]).all()
    assert idata["selection"]["pip"][1] > 0.99


def test_labels_and_booleans_say_which_class_is_one():
    X, y = problems.outcomes("bernoulli")
    text = np.where(y, "yes", "no")
    reversed_order = pd.Series(pd.Categorical(np.where(y, "no", "yes"), ["yes", "no"]))
    results = [
        quick_fit(X, each, family="bernoulli", chains=1)
        for each in (y, y == 1, text, reversed_order)
    ]
    assert [each.posterior.attrs["positive_class"] for each in results] == [
        "1",
        "True",
        "yes",
        "no",
    ]
    assert all(each.posterior["beta"].equals(results[0].posterior["beta"]) for each in results)


@pytest.mark.parametrize(
    "family, odd, message",
    [
        ("bernoulli", 2, "two classes.*row 5 is 2"),
        ("bernoulli", 0.5, "row 5 is 0.5"),
        ("bernoulli", "maybe", "row 5 is maybe"),
        ("bernoulli", None, "missing value in row 5"),
        ("negative_binomial", -1, "counts.*row 5 is -1"),
        ("negative_binomial", 2.5, "counts.*row 5 is 2.5"),
    ],
)
def test_a_response_that_does_not_suit_the_family(family, odd, message):
    X, y = problems.outcomes(family)
    with pytest.raises(ValueError, match=message):
        fit(X, [*y[:5], odd, *y[6:]], family=family)
