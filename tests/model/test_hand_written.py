"""Spike-and-slab models as PyMC users write them."""

import logging
from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from pymc_asi.engine.chain.loop import advance
from pymc_asi.model import hand_written
from tests import exact, problems
from tests.harness import assert_exact, assert_mean, assert_pip, error_bound, sample

SCALES = np.array([0.5, 1.0, 0.7, 1.5])
TERMS = {
    "dot": lambda X, gamma, beta: pm.math.dot(X, gamma * beta),
    "matmul": lambda X, gamma, beta: X @ (beta * gamma),
    "masked columns": lambda X, gamma, beta: (X * gamma) @ beta,
    "deterministic": lambda X, gamma, beta: X @ pm.Deterministic("effect", gamma * beta),
    "transposed": lambda X, gamma, beta: pm.math.dot(gamma * beta, X.T),
    "sum": lambda X, gamma, beta: (X * beta * gamma).sum(axis=1),
    "switch": lambda X, gamma, beta: pm.math.dot(pm.Data("X", X), pm.math.switch(gamma, beta, 0)),
}


def build(family, term="dot", link=None, slab=pm.Normal):
    """The intercept's prior is tight and off centre, so that ignoring it would show."""
    X, y = problems.outcomes(family)
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", pm.Beta("h", 2, 3), shape=4)
        eta = pm.Normal("alpha", -0.2, 0.3) + TERMS[term](X, gamma, slab("beta", 0, SCALES))
        if family == "normal":
            pm.Normal("y", pm.Deterministic("mu", eta), pm.LogNormal("spread", 0, 1), observed=y)
        elif family == "negative_binomial":
            pm.NegativeBinomial(
                "y", mu=pm.math.exp(eta), alpha=pm.LogNormal("spread", 0, 1), observed=y
            )
        elif link is None:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Bernoulli("y", p=link(eta), observed=y)
    return model


@cache
def answer(family, slab=stats.norm):
    X, y = problems.outcomes(family)

    def log_joint(model, theta):
        alpha, log_spread, beta = theta[:, :1], theta[:, 1:2], theta[:, 2:]
        eta = alpha + beta @ X[:, model == 1].T
        fit = exact.log_likelihood(family, y, eta, np.exp(log_spread.clip(-10, 10))).sum(axis=1)
        prior = stats.norm.logpdf(alpha, -0.2, 0.3) + stats.norm.logpdf(log_spread)
        return fit + prior[:, 0] + slab.logpdf(beta, 0, SCALES[model == 1]).sum(axis=1)

    return exact.by_importance(4, (2, 3), log_joint, lambda model: 2 + model.sum())


# A draw renews the model several times. What it remembers, through h, the spread and the
# Pólya-Gamma weights, may at most halve the worth of the 6,000 draws.
SHARPNESS = error_bound(0.5, 6000, tau=2.0)


def check(idata, expected, sharpness=SHARPNESS):
    assert_exact(idata.posterior["gamma"], expected, sharpness)
    assert_mean(idata.posterior["alpha"], expected.means["first"][0], sharpness, "alpha")
    if "spread" in idata.posterior:
        assert_mean(np.log(idata.posterior["spread"]), expected.means["first"][1], 2 * sharpness)


def path_of(model, caplog, **options):
    with caplog.at_level(logging.INFO, "pymc"):
        asi.ASIStep(model=model, **options)
    [line] = [message for message in caplog.messages if message.startswith("ASIStep")]
    return line


@pytest.mark.parametrize(
    "cores, settings",
    [(1, {}), (2, {"replicas": 2, "temperatures": 3})],
)
@pytest.mark.parametrize("family", ["normal", "bernoulli", "negative_binomial"])
@pytest.mark.long
def test_the_users_own_posterior_is_sampled(family, cores, settings):
    with build(family):
        idata = sample(asi.ASIStep(steps_per_draw=96, **settings), 3000, tune=200, cores=cores)
    check(idata, answer(family))
    assert_pip(idata, answer(family).pip)
    left_out = idata.posterior["beta"].values[..., 3][idata.posterior["gamma"].values[..., 3] == 0]
    assert_mean(left_out**2, SCALES[3] ** 2, 0.1)


@pytest.mark.long
def test_stale_polya_gamma_weights_fail(monkeypatch):
    right = hand_written.working_data
    monkeypatch.setattr(
        hand_written, "working_data", lambda family, y, eta, *rest: right(family, y, 0 * eta, *rest)
    )
    with build("negative_binomial"):
        idata = sample(asi.ASIStep(steps_per_draw=96), 3000, tune=200)
    with pytest.raises(AssertionError, match="is off by"):
        check(idata, answer("negative_binomial"))


@pytest.mark.parametrize("term", TERMS)
def test_ways_of_writing_the_term_are_recognised(term, caplog):
    assert "compiled path, as a normal regression" in path_of(build("normal", term), caplog)


@pytest.mark.parametrize("link", [pm.math.sigmoid, pm.math.invlogit])
def test_ways_of_writing_the_link_are_recognised(link, caplog):
    assert "compiled path, as a bernoulli" in path_of(build("bernoulli", link=link), caplog)


def test_other_models_take_the_general_path_and_say_why(caplog):
    assert "not `logit_p`" in path_of(build("bernoulli", link=pm.math.invprobit), caplog)
    caplog.clear()
    assert "not among the step's `vars`" in path_of(build("normal"), caplog, vars=["gamma"])
    caplog.clear()
    with build("normal") as model:
        pm.Potential("small", -(model["beta"] ** 2).sum())
    assert "also enter another part" in path_of(model, caplog)


def test_a_literal_sigma_compiles_nothing_more():
    """PyMC 5 makes it float32."""
    X, y = problems.outcomes("normal")
    with pm.Model():
        effects = pm.Bernoulli("gamma", 0.5, shape=4) * pm.Normal("beta", shape=4)
        pm.Normal("y", X @ effects, 2.0, observed=y)
        sample(asi.ASIStep(), 5, tune=5)
    assert len(advance.signatures) == 2


def test_a_form_that_only_looks_right_is_caught_by_the_logp(caplog):
    X, y = problems.outcomes("normal", n=4)
    with pm.Model() as model:
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=4), pm.Normal("beta", shape=4)
        pm.Normal("y", gamma * pm.math.dot(X, beta), 1, observed=y)
    assert "logp differs" in path_of(model, caplog)


@pytest.mark.long
def test_a_laplace_slab(caplog):
    with build("normal", slab=pm.Laplace) as model:
        assert "don't have a pm.Normal prior" in path_of(model, caplog)
        idata = sample(asi.ASIStep(), 4000, tune=400, cores=2)
    check(idata, answer("normal", stats.laplace), 0.025)


@pytest.mark.long
def test_joint_distribution_of_a_composed_model():
    """Geweke's test: alternately drawing y and updating the parameters must keep the prior.

    The model has a non-centred slab, group effects, no intercept and an h that is learnt.
    """
    rng = np.random.default_rng(0)
    X, group, traits = rng.standard_normal((6, 3)), np.arange(6) % 2, np.array([1.0, 0.0, -1.0])
    with pm.Model() as model:
        y = pm.Data("data", np.zeros(6))
        gamma = pm.Bernoulli("gamma", logit_p=pm.Normal("u") * traits + 0.5, shape=3)
        slopes = pm.LogNormal("tau", 0, 0.3) * pm.Normal("z", shape=3) * gamma
        mu = pm.math.dot(X, slopes) + pm.Normal("effect", shape=2)[group]
        pm.Normal("y", mu, 2.0, observed=y)
        ours = asi.ASIStep(steps_per_draw=16)
        theirs = pm.Slice([model["u"], model["tau"], model["effect"]])
    assert {variable.name for variable in ours.vars} == {"gamma", "z"}
    point, draws = model.initial_point(), []
    theirs.stop_tuning()
    for _ in range(6000):
        slopes = np.exp(point["tau_log__"]) * point["z"] * point["gamma"]
        y.set_value(rng.normal(X @ slopes + point["effect"][group], 2.0))
        ours.set_rng(rng)  # Data are read when a chain starts.
        ours.stop_tuning()
        point = theirs.step(ours.step(point)[0])[0]
        draws.append([*point["gamma"], *point["z"] ** 2, point["u"] ** 2, *point["effect"] ** 2])
    u = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    pip = (1 / (1 + np.exp(-np.outer(u, traits) - 0.5))).mean(axis=0)
    assert_mean(draws, np.concatenate([pip, np.ones(6)]), 0.06)
