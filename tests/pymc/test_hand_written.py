"""The compiled path for hand-written models, against exact answers."""

import signal
import traceback

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_asi as asi
from pymc_asi.pymc.common.logp import Logp
from pymc_asi.pymc.hand_written import curvature, pseudo_priors
from pymc_asi.pymc.hand_written import updater as hand_written
from tests import exact
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_pip,
    assert_shares,
    draws_for,
    error_bound,
    sample,
)
from tests.pymc.forms import REAL, SCALES, Form, P, X, answer, build, indicators

DRAWS = 2500
# A draw renews the model several times. What it remembers, through the variables that NUTS has
# and through the coefficients, may take two thirds of the draws' worth.
SHARPNESS = error_bound(0.5, 2 * DRAWS, tau=3.0)
# In each chain, where the reported probabilities must also be within 0.02.
DRAWS_FOR_PIPS = draws_for(0.02, tau=2.0) // 2


def run(form, draws=DRAWS, steps=256, **settings):
    with build(form) as model:
        return model, sample(asi.ASIStep(steps_per_draw=steps, **settings), draws, tune=200)


def check(idata, form, sharpness=SHARPNESS):
    expected = answer(form)
    assert_exact(indicators(idata), expected, sharpness)
    assert_mean(idata.posterior["alpha"], expected.means["first"][0], sharpness, "alpha")
    if "spread" in idata.posterior:
        assert_mean(np.log(idata.posterior["spread"]), expected.means["first"][1], 2 * sharpness)


@pytest.mark.parametrize(
    "form, settings",
    [
        (Form("plain", "logistic by hand"), {"replicas": 2, "temperatures": 3}),
        (Form("non-centred", "normal"), {}),
        (Form("local scales", "probit", second_term=True), {"by_rows": True}),
        (Form("laplace", "t"), {"temperatures": 2}),
        (Form("t", "binomial"), {"swaps": False}),
        (Form("correlated", "gamma"), {}),
        (Form("narrow spike", "normal"), {}),
        (Form("blended scale", "zero-inflated"), {}),
        (Form("switched multiplier", "ordered"), {}),
        (Form("two vectors", "censored"), {"by_rows": True}),
        (Form("plain", "poisson", two_blocks=True), {"by_rows": True}),
        (Form("laplace", "negative binomial", second_term=True, two_blocks=True), {}),
    ],
    ids=str,
)
@pytest.mark.long
def test_the_users_own_posterior_is_sampled(form, settings, monkeypatch):
    if settings.pop("by_rows", False):
        monkeypatch.setattr(hand_written, "WHOLE_HESSIAN", (0, 0, 0))
    is_recovered = form.response == "normal"
    model, idata = run(form, DRAWS_FOR_PIPS if is_recovered else DRAWS, **settings)
    assert idata.sample_stats["stretch_acceptance"].mean() > 0.3  # So it didn't fall back.
    check(idata, form)
    assert_shares(idata, answer(form), SHARPNESS)
    if form == Form("plain", "logistic by hand"):
        left_out = idata.posterior["beta"].values[..., 3][indicators(idata)[..., 3] == 0]
        assert_mean(left_out**2, SCALES[3] ** 2, 0.1)
    if is_recovered:
        recovered = asi.recover(idata, model=model)
        assert_pip(recovered, answer(form).pip)


LOGISTIC = Form("plain", "invlogit")


@pytest.mark.long
def test_a_hopeless_surrogate_is_given_up_in_tuning(monkeypatch, caplog):
    def hopeless(*given):
        quadratic, axes = right(*given)
        return quadratic._replace(follow=quadratic.follow + 1e4), axes

    right = curvature.whole
    monkeypatch.setattr(curvature, "whole", hopeless)
    with caplog.at_level("INFO", "pymc.asi"):
        _, idata = run(LOGISTIC, 1500, steps=32)
    assert "goes on by the general path" in caplog.text
    check(idata, LOGISTIC, 3 * SHARPNESS)


@pytest.mark.long
def test_forgetting_the_pseudo_priors_fails(monkeypatch):
    def forgetful(*given):
        write = pseudo_priors.writer(*given)
        write.context.hidden[:] = 0.0
        return write

    monkeypatch.setattr(hand_written, "writer", forgetful)
    with pytest.raises(AssertionError, match="is off by"):
        check(run(LOGISTIC, 500)[1], LOGISTIC, 1.0)


def known_noise(X, y, prior_mean=0.0):
    """The exact answer for a flat intercept, N(prior_mean, 1) slopes and σ = 1."""
    models, centred, logs = exact.all_models(X.shape[1]), X - X.mean(axis=0), []
    for chosen in (centred[:, model == 1] for model in models):
        covariance = np.eye(len(y)) + chosen @ chosen.T
        logs.append(
            stats.multivariate_normal.logpdf(
                y - y.mean(), prior_mean * chosen.sum(axis=1), covariance
            )
        )
    weights = np.exp(logs - np.max(logs))
    return exact.Posterior(models, weights / weights.sum(), {})


def with_known_noise(X, y):
    with pm.Model() as model:
        slopes = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal(
            "beta", pm.Data("mean", 0.0), shape=P
        )
        pm.Normal("y", pm.Flat("alpha") + pm.Data("X", X) @ slopes, 1.0, observed=y)
    return model


@pytest.mark.parametrize("most", [100, 0], ids=["whole Hessian", "row weights"])
@pytest.mark.long
def test_data_near_ten_million_and_a_prior_mean_that_changes(most, monkeypatch):
    monkeypatch.setattr(hand_written, "WHOLE_HESSIAN", (most,) * 3)
    with with_known_noise(X + 1e7, REAL + 1e7):
        step = asi.ASIStep()
        assert_exact(sample(step, 1000).posterior["gamma"], known_noise(X, REAL), 0.02)
        pm.set_data({"mean": 1.5})
        idata = sample(step, 1000)
    assert_exact(idata.posterior["gamma"], known_noise(X, REAL, 1.5), 0.02)
    assert idata.sample_stats["stretch_acceptance"].mean() > 0.99


@pytest.mark.long
def test_huge_counts():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(50, 50 / (50 + 1e5 * np.exp(0.5 * X[:, 0] + 0.07 * X[:, 2])))

    def log_joint(model, theta):
        eta = 11.5 + 0.1 * theta[:, :1] + (0.1 * theta[:, 1:]) @ X[:, model == 1].T
        slab = stats.norm.logpdf(theta[:, 1:], 0, 3).sum(axis=1)
        return exact.log_likelihood("negative_binomial", y, eta, 50).sum(axis=1) + slab

    with pm.Model():
        slopes = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal("beta", 0, 0.3, shape=P)
        pm.NegativeBinomial(
            "y", mu=pm.math.exp(pm.Flat("alpha") + X @ slopes), alpha=50, observed=y
        )
        idata = sample(asi.ASIStep(), DRAWS)
    assert_pip(idata, exact.by_importance(P, 0.5, log_joint, lambda model: 1 + model.sum()).pip)


class Failing(pytensor.graph.Op):
    """0, except in the compiled loop, where it raises an error or sends Ctrl-C."""

    __props__ = ("interrupts",)

    def __init__(self, interrupts):
        self.interrupts = interrupts

    def make_node(self, x):
        return pytensor.graph.Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.zeros_like(inputs[0])
        if any(frame.f_code.co_name == "run_subchains" for frame, _ in traceback.walk_stack(None)):
            if not self.interrupts:
                raise ZeroDivisionError
            signal.raise_signal(signal.SIGINT)

    def grad(self, inputs, gradients):
        return [0 * gradients[0]]


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.long)])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_an_error_or_ctrl_c_in_the_logp_comes_through(error, mode, ctrl_c):
    with with_known_noise(X, REAL) as model:
        pm.Potential("written_in_python", Failing(error is KeyboardInterrupt)(model["alpha"]))
        step = asi.ASIStep(compile_kwargs={"mode": mode})
    with pytest.raises(error):
        step.step(model.initial_point())


@pytest.mark.long
def test_one_seed_gives_one_result_on_any_number_of_cores():
    with with_known_noise(X, REAL) as model:
        step = asi.ASIStep(temperatures=2)
        first, again = (sample(step, 20, tune=20, cores=cores) for cores in (1, 2))
    model, step = cloudpickle.loads(cloudpickle.dumps((model, step)))
    with model:
        copied = sample(step, 20, tune=20)
    assert first.posterior["beta"].equals(again.posterior["beta"])
    assert first.posterior["beta"].equals(copied.posterior["beta"])


@pytest.mark.long
def test_the_logp_is_called_by_address_and_sees_new_data(monkeypatch):
    def counted(self, *inputs):
        calls.append(1)
        return in_python(self, *inputs)

    calls, in_python = [], Logp.__call__
    monkeypatch.setattr(Logp, "__call__", counted)
    with with_known_noise(X, REAL):
        step = asi.ASIStep(compile_kwargs={"mode": "NUMBA"})
        sample(step, 1, tune=1)
        pm.set_data({"X": np.asfortranarray(X[::-1])})
        idata = sample(step, 1000, chains=1)
    assert len(calls) < 3 * 1100  # Two a draw renew the idle coefficients.
    assert_shares(idata, known_noise(X[::-1], REAL))
