"""The general path: any model with Bernoulli variables."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_asi as asi
from pymc_asi.engine import uncompiled
from pymc_asi.pymc.general import redraws
from tests import exact, problems
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_near,
    assert_pip,
    assert_shares,
    draws_for,
    error_bound,
    sample,
)

STEPS = [asi.ASIStep, asi.EIAStep, asi.AddDeleteSwapStep]


@pytest.mark.parametrize("steps_per_draw", [1, "auto"])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.long
def test_two_fair_indicators_do_not_flip_in_lockstep(step, steps_per_draw):
    with pm.Model():
        pm.Bernoulli("gamma", 0.5, shape=2)
        idata = sample(step(steps_per_draw=steps_per_draw), 2000, tune=200)
    for chain in idata.posterior["gamma"].values:
        assert_mean(chain.sum(axis=1, keepdims=True) == [0, 1, 2], [0.25, 0.5, 0.25], 0.035)


@pytest.mark.long
def test_indicators_of_any_shape_beside_a_compiled_vector():
    X, y = problems.correlated(4)
    chances = np.array([[0.1, 0.5], [0.7, 0.9]])
    with pm.Model(coords={"a": ["p", "q"], "b": ["r", "s"]}):
        asi.MarginalLinear("y", X, pm.Bernoulli("gamma", 0.3, shape=4), g=4.0, observed=y)
        asi.MarginalLinear("z", X, pm.Bernoulli("second", 0.5, shape=4), g=1.0, observed=y[::-1])
        pm.Bernoulli("matrix", chances, dims=("a", "b"))
        pm.Normal("w", pm.Bernoulli("scalar", 0.5), 1, observed=1.5)
        idata = sample(asi.ASIStep(steps_per_draw=24), 2500)
    assert_exact(idata.posterior["gamma"], exact.linear(X, y, g=4.0, h=0.3), 0.012)
    assert_exact(idata.posterior["second"], exact.linear(X, y[::-1], g=1.0, h=0.5), 0.012)
    assert_mean(idata.posterior["matrix"], chances, 0.012)
    assert_mean(idata.posterior["scalar"], 1 / (1 + np.exp(-1.0)), 0.012)
    assert asi.summary(idata, "matrix").loc[("q", "r"), "pip"] == pytest.approx(0.7, abs=0.04)
    assert list(asi.summary(idata, "scalar").index) == ["scalar"]


@pytest.mark.long
class TestSharedByTwoResponses:
    X, y = problems.correlated(5)
    z = problems.correlated(5, seed=2)[1]

    def run(self, step, through=abs):
        """An expression keeps the indicators from the compiled path."""
        first, second = (exact.linear(self.X, y, g=1.0, h=0.5) for y in (self.y, self.z))
        joint = first.probabilities * second.probabilities
        with pm.Model():
            gamma = pm.Bernoulli("gamma", 0.5, shape=5)
            for name in ("y", "z"):
                asi.MarginalLinear(
                    name, self.X, through(gamma), g=1.0, observed=getattr(self, name)
                )
            idata = sample(step(steps_per_draw=16), 1200, tune=50)
        assert (idata.sample_stats["stretch_acceptance"].max() == 0) == (through is abs)
        assert_exact(
            idata.posterior["gamma"], exact.Posterior(first.models, joint / joint.sum(), {}), 0.025
        )

    @pytest.mark.parametrize("step", STEPS)
    def test_exact(self, step):
        self.run(step)

    def test_on_the_compiled_path_the_second_corrects_the_first(self):
        self.run(asi.ASIStep, through=lambda gamma: gamma)

    def test_a_broken_ratio_fails(self, monkeypatch):
        right = uncompiled.propose_flips
        monkeypatch.setattr(
            uncompiled, "propose_flips", lambda *a: right(*a)._replace(log_proposal_ratio=0)
        )
        with pytest.raises(AssertionError, match="is off by"):
            self.run(asi.ASIStep)


@pytest.mark.long
def test_a_ladder_beside_nuts():
    X, y = problems.outcomes("normal", n=30, p=3)
    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.4, shape=3)
        beta = pm.Normal("beta", 0, pm.math.switch(gamma, 1.0, 0.25))
        pm.Normal("y", pm.math.dot(X, beta), 1.0, observed=y)
        step = asi.ASIStep([gamma], replicas=2, temperatures=3)
        idata = sample(step, draws_for(0.02, 1.5) // 2, tune=300, cores=2)
    models = exact.all_models(3)
    logs = exact.log_model_prior(models, 0.4) + [
        stats.multivariate_normal.logpdf(y, cov=np.eye(30) + X * np.where(m, 1, 0.25) ** 2 @ X.T)
        for m in models
    ]
    answer = exact.Posterior(models, np.exp(logs) / np.exp(logs).sum(), {})
    assert_exact(idata.posterior["gamma"], answer, 0.012)
    assert_pip(idata, answer.pip)
    assert_shares(idata, answer)


def enumerated(p, log_joint):
    models = exact.all_models(p)
    logs = np.array([log_joint(model) for model in models])
    return exact.Posterior(models, np.exp(logs - logsumexp(logs)), {})


@pytest.mark.long
def test_an_indicator_that_sets_the_bounds_of_a_transform():
    y = np.array([0.4, 1.3])
    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.5, shape=2)
        pm.Normal("y", pm.Uniform("level", 0, 0.5 + 1.5 * gamma), 0.7, observed=y)
        idata = sample(asi.ASIStep(), draws_for(0.02, 1.5) // 2, tune=200)

    def log_joint(model):
        upper = 0.5 + 1.5 * model
        return np.log((stats.norm.cdf(upper, y, 0.7) - stats.norm.cdf(0, y, 0.7)) / upper).sum()

    assert_exact(idata.posterior["gamma"], enumerated(2, log_joint), 0.015)
    assert_pip(idata, enumerated(2, log_joint).pip)


@pytest.mark.parametrize("transform, kept", [("log", 7000), ("ordered", 16_000)])
@pytest.mark.long
def test_normal_coefficients_with_a_transform(transform, kept):
    """The order ties each coefficient to the other, and the first indicator's memory is 9 draws."""
    X, y = problems.outcomes("normal", n=15, p=3)
    X, draws = X[:, :2], np.random.default_rng(0).standard_normal((200_000, 2))
    draws = np.abs(draws) if transform == "log" else np.sort(draws)
    with pm.Model():
        beta = pm.Normal(
            "beta",
            transform=getattr(pm.distributions.transforms, transform),
            initval=[0.1, 0.2],
            shape=2,
        )
        pm.Normal("y", X @ (pm.Bernoulli("gamma", 0.5, shape=2) * beta), 1.5, observed=y)
        idata = sample(asi.ASIStep(), kept, tune=200)
    answer = enumerated(
        2, lambda m: logsumexp(stats.norm.logpdf(y, draws * m @ X.T, 1.5).sum(axis=1))
    )
    assert_exact(idata.posterior["gamma"], answer, 0.015)
    assert_pip(idata, answer.pip)


@pytest.mark.long
def test_a_potential_that_sees_only_a_shape_in_a_nested_model():
    X, y = problems.correlated(4)
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.5, shape=4)
        pm.Potential("size", -1.5 * gamma.nonzero()[0].shape[0])
        with pm.Model("inner"):
            asi.MarginalLinear("y", X, gamma, g=4.0, observed=y)
            step = asi.ASIStep()
    idata = sample(step, 2500, model=model)
    assert_exact(
        idata.posterior["gamma"], exact.linear(X, y, g=4.0, h=1 / (1 + np.exp(1.5))), 0.015
    )


@pytest.mark.long
def test_an_indicator_that_cannot_move_has_no_error_of_zero():
    """No move can take so many out of a spike this narrow. The second is seen to be certain."""
    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.5, shape=2)
        level = pm.Laplace("level", 0, pm.math.switch(gamma[0], 1, 1e-9), shape=20)
        pm.Normal("y", pm.math.stack([level.sum(), 9.0 * gamma[1]]), 1, observed=[1.0, 9.0])
        idata = sample(asi.ASIStep(), 100, tune=50, chains=4, initvals={"gamma": np.zeros(2, int)})
    with pytest.warns(asi.ConvergenceWarning, match=r"(seen|about) 'gamma\[0\]'.*step's log says"):
        errors = asi.summary(idata)["mcse"]
    assert errors[0] > 0.1
    assert 0 < errors[1] < 0.01


@pytest.mark.long
def test_a_state_that_the_likelihood_forces_raises_no_alarm():
    seen = np.arange(20) % 3
    with pm.Model():
        there = pm.Bernoulli("there", pm.Beta("psi", 1, 1), shape=20)
        pm.Binomial("seen", 3, 0.6 * there, observed=seen)
        table = asi.summary(sample(asi.ASIStep(), 300))
    assert (table["pip"][seen > 0] == 1).all()
    assert table["mcse"].max() < 0.05


def test_a_constraint_that_the_start_breaks():
    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.5, shape=4)
        pm.Potential("at most one", pm.math.switch(gamma.sum() <= 1, 0, -np.inf))
        idata = sample(asi.ASIStep(), 1000)
    assert_mean(idata.posterior["gamma"], np.full(4, 0.2), 0.02)


def slopes_and_answer(positive):
    """Sixty rows, of which one lacks its response, under a slab with an sd of 1000."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 4))
    y = X @ [1, 0.7, 0, 0] + rng.standard_normal(60)
    y[5], kept = np.nan, np.arange(60) != 5

    def log_joint(model):
        chosen = X[kept][:, model == 1]
        total = stats.multivariate_normal.logpdf(y[kept], cov=np.eye(59) + 1e6 * chosen @ chosen.T)
        if positive and model.any():
            covariance = np.linalg.inv(chosen.T @ chosen + 1e-6 * np.eye(model.sum()))
            slopes = rng.multivariate_normal(covariance @ chosen.T @ y[kept], covariance, 100_000)
            total += np.log(2.0 ** model.sum() * (slopes > 0).all(axis=1).mean() + 1e-300)
        return total

    with pm.Model() as model, pytest.warns(UserWarning, match="missing values"):
        beta = (
            pm.HalfNormal("beta", 1000, shape=4)
            if positive
            else pm.Normal("beta", 0, 1000, shape=4)
        )
        pm.Normal("y", X @ (pm.Bernoulli("gamma", 0.5, shape=4) * beta), observed=y)
    return model, enumerated(4, log_joint)


@pytest.mark.parametrize("positive", [False, True], ids=["compiled", "general"])
@pytest.mark.long
def test_a_vague_slab_traps_no_chain(positive):
    model, answer = slopes_and_answer(positive)
    assert 0.2 < answer.pip[1] < 0.98, "the data leave nothing in doubt"
    with model:
        idata = sample(asi.ASIStep(), 300, tune=200, chains=15)
    by_chain = idata.posterior["gamma"].mean("draw").values
    assert_near(by_chain, answer.pip, 4 * error_bound(0.5, 300, 2.0))
    assert_exact(idata.posterior["gamma"], answer, 0.02)


def line_or_parabola(draws):
    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, 40)
    y = 0.5 + x + 0.75 * x**2 + 0.3 * rng.standard_normal(40)
    powers = np.vander(x, 3, increasing=True)
    with pm.Model():
        line, parabola = pm.Normal("line", 0, 10, shape=2), pm.Normal("parabola", 0, 10, shape=3)
        mean = pm.math.switch(pm.Bernoulli("gamma", 0.001), powers @ parabola, powers[:, :2] @ line)
        pm.Normal("y", mean, 0.4, observed=y)
        idata = sample([asi.ASIStep(), pm.NUTS([line, parabola], max_treedepth=2)], draws, tune=200)

    def log_joint(model):
        chosen = powers[:, : 2 + model[0]]
        covariance = 0.16 * np.eye(40) + 100 * chosen @ chosen.T
        return stats.multivariate_normal.logpdf(y, cov=covariance) - np.log(999) * model[0]

    answer = enumerated(1, log_joint)
    assert 0.02 < answer.pip[0] < 0.98, answer.pip
    assert_mean(idata.posterior["gamma"], answer.pip[0], 0.02)
    return idata


@pytest.mark.long
def test_an_indicator_that_chooses_between_two_models():
    assert asi.summary(line_or_parabola(2000))["mcse"].item() < 0.02


@pytest.mark.long
def test_redraws_that_forget_their_proposal_fail(monkeypatch):
    monkeypatch.setattr(redraws, "_log_proposal", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="is off by"):
        line_or_parabola(2000)


def test_on_the_compiled_path_a_start_is_sought_beyond_the_empty_model():
    X, y = problems.correlated(4)
    free = exact.linear(X, y, g=4.0, h=0.5)
    chances = free.probabilities * (free.models.sum(axis=1) == 2)
    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.5, shape=4)
        pm.Potential("two", pm.math.switch(pm.math.eq(gamma.sum(), 2), 0, -np.inf))
        asi.MarginalLinear("y", X, gamma, g=4.0, observed=y)
        idata = sample(asi.ASIStep(), 1000)
    assert_exact(
        idata.posterior["gamma"], exact.Posterior(free.models, chances / chances.sum(), {}), 0.02
    )
