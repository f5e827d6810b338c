"""`recover` and `predict` for PyMC models: the user's own draws, and the data that they were of."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_asi as asi
from tests import exact, problems
from tests.harness import assert_mean, marginal_model, sample
from tests.pymc.forms import REAL, Form, P, X, Z, build

UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def briefly(step=None):
    return sample(step or asi.ASIStep(**UNCOMPILED), 20, tune=5, **UNCOMPILED)


@pytest.mark.parametrize(
    "form",
    [
        Form("two vectors"),
        Form("laplace", "logistic by hand"),
        Form("plain", "poisson", two_blocks=True),
        Form("non-centred", "negative binomial"),
        Form("t", "binomial"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
@pytest.mark.long
def test_a_hand_written_model_gives_pymcs_own_log_likelihood(form):
    with build(form):
        sampled = briefly()
        idata = asi.recover(sampled, var_name="gamma", log_likelihood=True)
        theirs = pm.compute_log_likelihood(sampled, progressbar=False, **UNCOMPILED)
    np.testing.assert_allclose(idata.log_likelihood["y"], theirs.log_likelihood["y"], 1e-8)
    assert idata.posterior["beta"].equals(sampled.posterior["beta"])
    assert asi.plot_models(idata).has_data()


@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
def test_names_effects_and_predictions_for_a_family_of_its_own():
    with pm.Model(coords={"gene": list("abcd")}) as model:
        slopes = pm.Deterministic(
            "slopes", pm.Bernoulli("in", 0.5, dims="gene") * 3 * pm.Normal("w", dims="gene")
        )
        pm.StudentT(
            "y", nu=4, mu=pm.Deterministic("mu", pm.Normal("level") + X @ slopes), observed=REAL
        )
        idata = asi.recover(briefly())
    np.testing.assert_allclose(
        asi.summary(idata)["mean"][list("abcd")], idata.posterior["slopes"].mean(("chain", "draw"))
    )
    np.testing.assert_allclose(asi.predict(idata, X, kind="linear"), idata.posterior["mu"])
    with pytest.raises(ValueError, match="only kind='linear'"):
        asi.predict(idata, X, model=model)


@pytest.mark.parametrize("how", ["offset", "X", "observe"])
@pytest.mark.long
def test_another_observed_variable_is_taken_at_its_observed_values(how):
    mediator, y = Z[:, 0] + X[:, 0], REAL + Z[:, 0]
    with pm.Model() as model:
        drawn = pm.Normal("mediator", X[:, 0], 1, observed=None if how == "observe" else mediator)
        gamma = pm.Bernoulli("gamma", 0.5, shape=P)
        if how == "X":
            asi.MarginalLinear(
                "y",
                pm.math.concatenate([X[:, :3], drawn[:, None]], axis=1),
                gamma,
                g=4.0,
                observed=y,
            )
        else:
            asi.MarginalLinear("y", X, gamma, g=4.0, offset=drawn, observed=y)
    with pm.observe(model, {"mediator": mediator}) if how == "observe" else model:
        idata = asi.recover(sample(asi.ASIStep(), 1000), random_seed=0)
    given = (np.column_stack([X[:, :3], mediator]), y) if how == "X" else (X, y - mediator)
    assert_mean(idata.posterior["beta"], exact.linear(*given, g=4.0, h=0.5).means["beta"], 0.01)


@pytest.mark.parametrize("marginal", [True, False])
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
def test_changed_data_and_scaling_in_the_graph_are_not_skipped(marginal):
    with pm.Model() as model:
        raw, gamma = pm.Data("raw", 5 * X + 3), pm.Bernoulli("gamma", 0.5, shape=P)
        scaled = (raw - raw.mean(axis=0)) / raw.std(axis=0)
        if marginal:
            asi.MarginalLinear("y", scaled, gamma, g=4.0, observed=REAL)
        else:
            pm.Normal("y", scaled @ (gamma * pm.Normal("beta", shape=P)), observed=REAL)
        sampled = briefly()
    with pytest.raises(ValueError, match="works its predictors out in its graph"):
        asi.predict(sampled, 5 * X + 3, model=model)
    fitted = asi.predict(
        sampled, (X - X.mean(axis=0)) / X.std(axis=0), transformed=True, model=model
    )
    assert np.corrcoef(fitted.mean(("chain", "draw")), REAL)[0, 1] > 0.1
    pm.set_data({"raw": X[::-1]}, model)
    with pytest.raises(ValueError, match="data for 'raw' differ"):
        asi.recover(sampled, model=model)


def test_pymcs_log_likelihood_of_a_marginal_linear_points_to_recover():
    with (
        marginal_model(*problems.correlated(3)),
        pytest.warns(UserWarning, match=r"recover\(idata, log_likelihood"),
    ):
        pm.compute_log_likelihood(briefly(), progressbar=False, **UNCOMPILED)


def test_but_its_log_prior_does_not():
    with marginal_model(*problems.correlated(3)):
        idata = briefly()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pm.stats.compute_log_prior(idata, progressbar=False)
    assert not [each for each in caught if "LOO" in str(each.message)]


def model_with(how, g=0.1, h=0.5, scale=1.0, order=slice(None), **options):
    if how == "marginal":
        return marginal_model(scale * X[:, order], REAL, g, h, **options)
    with pm.Model() as model:
        beta = pm.Bernoulli("gamma", h, shape=P) * pm.Normal("beta", 0, np.sqrt(g), shape=P)
        pm.Normal("y", (scale * X[:, order]) @ beta + options.get("offset", 0), observed=REAL)
    return model


@pytest.mark.parametrize("how", ["marginal", "by hand"])
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
def test_draws_know_their_model(how):
    with model_with(how):
        sampled = briefly()
    others = [{"g": 100}, {"g": 0.101}, {"h": 0.4}, {"scale": 10}, {"order": [1, 0, 2, 3]}]
    others += [{"offset": Z[:, 0]}, *[{"slab": "zellner"}, {"weights": 2.0}] * (how == "marginal")]
    for other in others:
        with pytest.raises(ValueError, match="aren't from `model`"):
            asi.recover(sampled, model=model_with(how, **other))
    with pytest.raises(ValueError, match="aren't from `model`"):
        asi.predict(sampled, X, model=model_with(how, g=100))
    with model_with(how):
        pm.Normal("added_for_predictions")
        assert "selection" in asi.recover(sampled)


def test_draws_with_no_fingerprint_are_held_to_the_models_probabilities():
    with model_with("marginal") as model:
        sampled = sample(asi.ASIStep(), 1000)
    del sampled.sample_stats["asi_model"], sampled.sample_stats["asi_share_gamma"]
    with warnings.catch_warnings(action="error"):
        asi.recover(sampled, model=model)
    with pytest.warns(UserWarning, match="draws are from another model"):
        asi.recover(sampled, model=model_with("marginal", g=100))


@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
def test_log_densities_of_a_model_with_initial_values():
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.5, shape=P, initval=[0] * P)
        pm.StudentT("y", nu=4, mu=X @ (gamma * pm.Normal("beta", shape=P)), observed=REAL)
        idata = asi.recover(briefly(), log_likelihood=True, log_prior=True)
    assert idata.log_likelihood["y"].shape == (2, 20, len(REAL))
    assert idata.log_prior["beta"].shape == (2, 20, P)
    assert list(model.rvs_to_initial_values[gamma]) == [0] * P


@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
def test_new_data_after_pymcs_predictions_are_refused_alike():
    with pm.Model() as model:
        slopes = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal("beta", shape=P)
        data = pm.Data("X", X)
        pm.Normal("y", data @ slopes, observed=pm.Data("response", REAL), shape=data.shape[0])
        idata = briefly()
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        pm.set_data({"X": X[:7]})
        pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
    with pytest.raises(ValueError, match="data for 'X' differ"):
        asi.recover(idata, model=model)
