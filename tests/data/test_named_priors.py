"""The choices of g that papers name, at every door, against quadrature of their definitions."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_asi as asi
from pymc_asi.data.priors.named import NAMED
from tests import exact, problems
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_pip,
    fit,
    marginal_model,
    quick_fit,
    sample,
)

X, Y = problems.correlated(7, n=25, rho=0.5)
RNG = np.random.default_rng(0)
MORE = {
    "always": RNG.normal(size=(25, 2)),
    "weights": RNG.uniform(0.5, 2, 25),
    "groups": [0, 1, 1, 2, 3, 3, 4],
}
EDGES = {
    "plain": (X, Y, {}),
    "always, weights and groups": (X, Y, MORE),
    "more columns than rows": (X[:5], Y[:5], {}),
    "twins": (X[:, [0, 1, 1, 6]], Y, {}),
    "no signal": (X, RNG.normal(size=25), {}),
    "a close fit": (X, X[:, 1] + 1e-3 * Y, {}),
}
every_name = pytest.mark.parametrize("name", NAMED)
pytestmark = pytest.mark.filterwarnings("ignore:With as many columns")


@every_name
@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.long
def test_enumeration_and_fit(name, edge):
    X, y, more = EDGES[edge]
    answer = exact.linear(X, y, g=name, h=0.4, **more)
    np.testing.assert_allclose(
        asi.enumerate_models(X, y, g=name, h=0.4, **more).pip, answer.pip, atol=2e-5
    )
    idata = fit(X, y, g=name, h=0.4, precision=0.003, temperatures=2, draws=2000, **more)
    assert_pip(idata, answer.pip)
    if len(y) > 5:  # With fewer rows they have no variance.
        assert_mean(idata.posterior["beta"], answer.means["beta"], 0.02)
        variance = answer.means["variance"]
        assert_mean(idata.posterior["sigma"] ** 2, variance, 0.02 * variance)


@every_name
@pytest.mark.long
def test_the_step_and_the_models_own_density(name):
    answer = exact.linear(X, Y, g=name, h=0.3, **MORE)
    with marginal_model(X, Y, g=name, **MORE) as model:
        idata = asi.recover(sample(asi.ASIStep(steps_per_draw=64), 2000), random_seed=0)
    assert_exact(idata.posterior["gamma"], answer, 0.02)
    assert_pip(idata, answer.pip)
    assert_mean(idata.posterior["beta"], answer.means["beta"], 0.02)

    logp = model.compile_logp(mode="FAST_COMPILE")
    [*further] = (each.name for each in model.value_vars[1:])
    grid = np.arange(-12.0, 24.0, 0.5) if further else [0.0]
    some = [0, 5, 12, 31]
    points = [
        [{"gamma": answer.models[i].astype("int8")} | dict.fromkeys(further, at) for at in grid]
        for i in some
    ]
    logs = np.logaddexp.reduce([list(map(logp, each)) for each in points], axis=1)
    assert np.ptp(logs - np.log(answer.probabilities[some])) < 2e-3


@pytest.mark.parametrize("name", ["benchmark", "robust", "bic"])
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
def test_an_executor_and_one_model_again(name):
    here = quick_fit(X, Y, g=name, draws=2000)
    with ThreadPoolExecutor(1) as pool:
        assert (
            quick_fit(X, Y, g=name, draws=2000, executor=pool)
            .posterior["beta"]
            .equals(here.posterior["beta"])
        )
    chosen = here["selection"]["pip"].values > 0.5
    slopes = exact.linear(X, Y, g=name, h=1.0 * chosen).means["beta"]
    predicted = asi.predict(here, X[:2], estimator="median", random_seed=0).values
    assert_mean(predicted[..., 1] - predicted[..., 0], (X[1] - X[0]) @ slopes, 0.02)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"g": "ZS-null"}, "`g` must be .*'zellner-siow'"),
        ({"g": "hyper-g", "slab": "independent"}, "is a prior for Zellner's slab"),
        ({"g": "hyper-g", "family": "bernoulli"}, "needs family='normal'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, Y > 1, **options)


def test_doubtful_choices_are_warned_of():
    with pytest.warns(UserWarning, match="With as many columns.*max_size"):
        quick_fit(X[:6], Y[:6], g="bic")
    with warnings.catch_warnings(action="error"):
        quick_fit(X, Y, slab="zellner", g="Hyper_G")


def test_the_variable_of_a_named_prior_can_be_drawn():
    with marginal_model(X, Y, g="hyper-g") as model:
        drawn = pm.draw(model["y_g"], 4000, random_seed=0, mode="FAST_COMPILE")
    assert_mean(drawn[:, None] < [1, 3, 99], 1 - np.array([2, 4, 100]) ** -0.5, 0.012)
