"""The step methods with `MarginalLinear`, through `pm.sample`, against exact answers."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, polygamma

import pymc_asi as asi
from pymc_asi.engine.collapsed import chain as chain_module
from tests import exact, problems
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_pip,
    error_bound,
    marginal_model,
    sample,
)

STEPS = [asi.ASIStep, asi.EIAStep, asi.AddDeleteSwapStep]
X, Y = problems.correlated(10)


def half_cauchy():
    return pm.HalfCauchy("g", 1)


def beta():
    return pm.Beta("h", 1.5, 3)


def check_hyperparameters(idata, answer, sharpness=0.01):
    assert_exact(idata.posterior["gamma"], answer, sharpness)
    assert_mean(np.log(idata.posterior["g"]), answer.means["log_g"], 5 * sharpness, "log g")
    assert_mean(idata.posterior["h"], answer.means["h"], sharpness, "h")


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.long
def test_the_step_updates_g_and_h_itself(step, slab):
    with marginal_model(X, Y, half_cauchy, beta, slab=slab) as model:
        method = step(replicas=2, temperatures=2, steps_per_draw=128)
        assert set(method.vars) == set(model.value_vars)
        idata = sample(method, 3000)
    check_hyperparameters(idata, exact.linear(X, Y, g=stats.halfcauchy(), h=(1.5, 3), slab=slab))


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.long
@pytest.mark.one_generation
def test_the_papers_algorithm_one_iteration_a_draw(step):
    h = np.linspace(0.1, 0.6, 10)
    with marginal_model(X, Y, h=h):
        idata = sample(step(swaps=False, steps_per_draw=1), 15_000, tune=2000, chains=1)
    assert (idata.sample_stats["iterations"] == 1).all()
    assert_exact(idata.posterior["gamma"], exact.linear(X, Y, g=4.0, h=h), 0.04)


@pytest.mark.parametrize("slab, temperatures", [("independent", 3), ("zellner", 1)])
@pytest.mark.long
@pytest.mark.one_generation
def test_g_and_h_left_to_nuts_give_the_same_answer(slab, temperatures):
    with marginal_model(X, Y, half_cauchy, beta, slab=slab) as model:
        step = asi.ASIStep(
            [model["gamma"]], replicas=2, temperatures=temperatures, steps_per_draw=64
        )
        idata = sample(step, 3000, tune=300)
    assert "diverging" in idata.sample_stats
    answer = exact.linear(X, Y, g=stats.halfcauchy(), h=(1.5, 3), slab=slab)
    check_hyperparameters(idata, answer, 0.02)


@pytest.mark.parametrize(
    "prior, frozen",
    [
        (lambda: pm.InverseGamma("g", 2, 9), stats.invgamma(2, scale=9)),
        (lambda: pm.Uniform("g", 3, 8), stats.uniform(3, 5)),
        (lambda: pm.LogNormal("g", 1, 0.01), stats.lognorm(0.01, scale=np.e)),
        (lambda: pm.Gamma("g", 2, 1, default_transform=None), stats.gamma(2)),
    ],
)
@pytest.mark.long
def test_any_positive_prior_on_g(prior, frozen):
    with marginal_model(X[:, :5], Y, prior):
        idata = sample(asi.ASIStep(steps_per_draw=256), 3000)
    answer = exact.linear(X[:, :5], Y, g=frozen, h=0.3)
    assert_exact(idata.posterior["gamma"], answer)
    assert_mean(np.log(idata.posterior["g"]), answer.means["log_g"], 0.02)


@pytest.mark.long
@pytest.mark.one_generation
def test_us_crime():
    X, y = problems.us_crime()
    with marginal_model(X, y, lambda: pm.InverseGamma("g", 0.5, len(y) / 2), 0.5, slab="zellner"):
        idata = sample(asi.ASIStep(steps_per_draw=128), 10_000, tune=300)
    assert_pip(idata, problems.US_CRIME_PIP, 0.015)
    assert list(asi.summary(idata).index) == list(X.columns)


def test_always_weights_groups_and_a_fixed_offset():
    rng = np.random.default_rng(0)
    always, weights, offset = rng.random((40, 2)), rng.uniform(0.5, 2, 40), rng.random(40)
    labels = list("abcabddefc")
    with marginal_model(X, Y, always=always, weights=weights, offset=offset, groups=labels):
        idata = sample(asi.ASIStep(steps_per_draw=64), 3000)
    groups = ["abcdef".index(label) for label in labels]
    answer = exact.linear(
        X, Y - offset, g=4.0, h=0.3, always=always, weights=weights, groups=groups
    )
    assert_exact(idata.posterior["gamma"], answer)
    assert list(asi.summary(idata).index) == list("abcdef")


@pytest.mark.long
@pytest.mark.one_generation
class TestOtherVariablesMove:
    """One scalar `u` ~ N(0, 1) drives a part of the model, and NUTS samples it."""

    X, y = problems.correlated(4, n=25)
    z = X[:, 1] + np.random.default_rng(0).standard_normal(25) * 0.3
    traits = np.array([1.0, -1.0, 0.5, 0.0])
    DRAWS: ClassVar = {"h": 14_000, "offset": 12_500}  # These hold the indicators back.

    def parts(self, moving, u, exp, sigmoid):
        return {
            "offset": u * self.z if moving == "offset" else np.zeros(25),
            "weights": exp(0.4 * u * self.z) if moving == "weights" else np.ones(25),
            "h": sigmoid(2 * u * self.traits - 0.5) if moving == "h" else 0.4,
            "g": exp(2 * u) if moving == "g" else 2.0,
        }

    def run(self, moving, **settings):
        def log_joint(model, u):
            part = self.parts(moving, u, np.exp, expit)
            chosen, y = self.X[:, model == 1], self.y - part["offset"]
            evidence = exact.log_marginal_density(
                chosen, y, part["g"], "independent", part["weights"]
            )
            return evidence + exact.log_model_prior(model[None], part["h"])[0] - u**2 / 2

        with pm.Model():
            part = self.parts(moving, pm.Normal("u"), pm.math.exp, pm.math.sigmoid)
            gamma = pm.Bernoulli("gamma", part.pop("h"), shape=4)
            asi.MarginalLinear("y", self.X, gamma, observed=self.y, **part)
            step = asi.ASIStep(steps_per_draw=32, **settings)
            idata = sample(step, self.DRAWS.get(moving, 5000), tune=300)
        answer = exact.over_grid(4, log_joint, np.linspace(-6, 6, 121))
        assert_exact(idata.posterior["gamma"], answer, 0.02)
        assert_mean(idata.posterior["u"], answer.means["value"], 0.03)
        assert_pip(idata, answer.pip, 0.02)

    @pytest.mark.parametrize("moving", ["offset", "h", "weights", "g"])
    def test_with_replicas_and_a_ladder(self, moving):
        self.run(moving, replicas=2, temperatures=3)

    def test_exchanging_as_if_nothing_had_moved_fails(self, monkeypatch):
        retarget = chain_module.Chain.retarget

        def naive(chain, *arguments):
            retarget(chain, *arguments)
            chain.control.targets_differ = False

        monkeypatch.setattr(chain_module.Chain, "retarget", naive)
        with pytest.raises(AssertionError, match="is off by"):
            self.run("offset", temperatures=3)


@pytest.mark.long
@pytest.mark.one_generation
def test_a_hierarchical_prior_on_g():
    """An inverse gamma whose scale is a gamma variable is a beta prime."""

    def g():
        return pm.InverseGamma("g", 3, pm.Gamma("scale", 2, 0.25))

    with marginal_model(X[:, :5], Y, g):
        idata = sample(asi.ASIStep(steps_per_draw=32), 3000, tune=300)
    answer = exact.linear(X[:, :5], Y, g=stats.betaprime(2, 3, scale=4), h=0.3)
    # g and its scale take turns. If a share r of log g's variance is the scale's, the memory of
    # that is (1 + r) / (1 - r). The data only lessen r and the variance, so take the prior's.
    from_scale, own = polygamma(1, [2, 3])
    tau = (2 * from_scale + own) / own
    log_g = np.log(idata.posterior["g"])
    assert_mean(log_g, answer.means["log_g"], error_bound(np.sqrt(from_scale + own), 6000, tau))
    # The indicators are renewed several times in a draw, and remember only through g.
    assert_exact(idata.posterior["gamma"], answer, error_bound(0.5, 6000, 1.5))


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("n, p", [(4, 12), (10, 1)])
def test_extreme_shapes_from_a_start_with_every_predictor_in(n, p, slab):
    X, y = problems.correlated(p, n, rho=0.3)
    with marginal_model(X, y, slab=slab):
        idata = sample(asi.ASIStep(steps_per_draw=64), 3000, initvals={"gamma": np.ones(p, "int8")})
    assert_exact(idata.posterior["gamma"], exact.linear(X, y, g=4.0, h=0.3, slab=slab))


def test_prior_probabilities_of_zero_and_one():
    h = np.array([0.3, 0.0, 0.3, 1.0, 0.3])
    with marginal_model(X[:, :5], Y, h=h):
        idata = sample(asi.ASIStep(temperatures=2, steps_per_draw=64), 3000)
    gamma = idata.posterior["gamma"].values
    assert not gamma[..., 1].any()
    assert gamma[..., 3].all()
    assert_exact(gamma, exact.linear(X[:, :5], Y, g=4.0, h=h))


@pytest.mark.long
@pytest.mark.one_generation
def test_the_papers_simulation():
    rng, n, p = np.random.default_rng(0), 500, 5000
    X = problems.correlated(p, n, rho=0.6)[0]
    signs = np.array([2, -3, 2, 2, -3, 3, -2, 3, -2, 3])
    y = X[:, :10] @ (3 * np.sqrt(np.log(p) / n) * signs) + rng.standard_normal(n)
    with marginal_model(X, y, g=9.0, h=10 / p):
        pip = asi.summary(sample(asi.ASIStep(), 1000, tune=1000))["pip"]
    assert pip[:10].min() > 0.9
    assert pip[10:].sum() < 3
