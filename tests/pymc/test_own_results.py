"""Tables, coefficients, predictions and plots for hand-written models of every kind."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax

import pymc_asi as asi
from benchmarks.studies import TWELVE, Study
from pymc_asi.pymc.common.probing import Probes
from pymc_asi.pymc.recognition.search import recognise
from tests.harness import assert_mean, sample
from tests.pymc.forms import REAL, N, P, X, Z
from tests.pymc.test_recovery import UNCOMPILED, briefly

pytestmark = pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
OVER = ("chain", "draw")


def effects_of(write, study, posterior):
    """By chain, draw and column, and by class if there are several."""
    name, draws = write.__name__, {name: each.values for name, each in posterior.items()}
    if name == "mean_and_spread":
        return np.dstack([draws[f"gamma_{each}"] * draws[each] for each in ("mean", "spread")])
    if name == "tied_to_a_treatment":
        return np.dstack([draws["gamma_treated"] * draws["a"], draws["gamma_y"] * draws["beta"]])
    gamma = draws["gamma"][..., getattr(study, "group", slice(None))]
    if name == "shared_with_a_treatment":
        return gamma[..., None] * np.stack([draws["a"], draws["beta"]], axis=-1)
    if name == "correlated_slab":
        return gamma * (draws["z"] @ np.linalg.cholesky(study.covariance).T)
    return np.expand_dims(gamma, tuple(range(3, draws["beta"].ndim))) * draws["beta"]


@pytest.mark.parametrize("write", TWELVE, ids=lambda each: each.__name__)
@pytest.mark.long
def test_each_of_the_gallery(write, tmp_path):
    study = Study(P, 40)
    with study.model(write):
        sampled = briefly()
        asi.recover(sampled).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    assert asi.summary(idata)["pip"][:P].between(0, 1).all()
    for plot in (asi.plot_inclusion, asi.plot_models, asi.plot_size, asi.plot_convergence):
        assert plot(idata).has_data()
    assert len(asi.top_models(idata))
    if write in (Study.ising, Study.heredity):
        assert asi.predict(idata, study.X).shape == (2, 20, 40)
        return
    effects = effects_of(write, study, sampled.posterior)
    means = effects.mean(axis=(0, 1)).ravel()
    np.testing.assert_allclose(
        asi.summary(idata, by_column=True)["mean"][: means.size], means, atol=1e-9
    )
    if write in (Study.autoregression, Study.mean_and_spread, Study.tied_to_a_treatment):
        with pytest.raises(ValueError, match="not the slopes of one matrix's columns"):
            asi.predict(idata, study.X)
        return
    new, more = study.X[:3] + 1, {"always": np.ones(3)} if "tau" in sampled.posterior else {}
    change = asi.predict(idata, new, kind="linear", **more)
    change -= asi.predict(idata, 0 * new, kind="linear", **more)
    np.testing.assert_allclose(change, np.einsum("ij,cdj...->cdi...", new, effects), atol=1e-8)


@pytest.mark.long
def test_the_means_of_several_responses_and_the_chances_of_classes():
    for write, inverse in ((Study.several_responses, lambda e, axis: e), (Study.softmax, softmax)):
        study = Study(P, 40)
        with study.model(write):
            sampled = briefly()
            idata = asi.recover(sampled, log_likelihood=True, posterior_predictive=True)
            theirs = pm.compute_log_likelihood(sampled, progressbar=False, **UNCOMPILED)
        eta = np.einsum("ij,cdjk->cdik", study.X, effects_of(write, study, sampled.posterior))
        eta += sampled.posterior["alpha"].values[:, :, None]
        np.testing.assert_allclose(asi.predict(idata, study.X), inverse(eta, axis=-1), atol=1e-8)
        np.testing.assert_allclose(idata.log_likelihood["y"], theirs.log_likelihood["y"], 1e-7)
        assert idata.posterior_predictive["y"].shape == (2, 20, *study.y.shape)


def test_one_of_two_linear_predictors():
    study = Study(P, 40)
    with study.model(Study.mean_and_spread):
        idata = briefly()
        assert list(asi.summary(idata).index) == [
            f"gamma_{name}[{j}]" for name in ("mean", "spread") for j in range(2)
        ]
        predicted = asi.predict(idata, study.X, var_name="gamma_mean")
    effects = effects_of(Study.mean_and_spread, study, idata.posterior)[..., :2]
    np.testing.assert_allclose(
        predicted, idata.posterior["alpha"].values[..., None] + effects @ study.X.T
    )


def test_missing_responses_leave_the_observed_rows():
    with Study(P, 40).model(Study.missing_responses):
        sampled = briefly()
        ours = asi.recover(sampled, log_likelihood=True).log_likelihood["y_observed"]
        theirs = pm.compute_log_likelihood(sampled, progressbar=False, **UNCOMPILED)
    np.testing.assert_allclose(ours, theirs.log_likelihood["y_observed"], 1e-8)


@pytest.mark.filterwarnings("ignore:Data in X contains missing")
@pytest.mark.long
def test_imputed_predictors_always_get_one_path_and_their_coefficients():
    paths = set()
    for _ in range(12):
        np.full(X.shape, np.nan)  # What an array that PyTensor leaves empty may then hold.
        with pm.Model() as model:
            imputed = pm.Normal("X", 0, 2, observed=np.where(np.eye(N, P), np.nan, X))
            slopes = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal("beta", shape=P)
            pm.Normal("y", imputed @ pm.Deterministic("slopes", slopes), observed=REAL)
            step = asi.ASIStep(**UNCOMPILED)
        paths.add(tuple(each.name for each in step.vars))
    assert paths == {("gamma", "beta")}
    with model:
        idata = asi.recover(briefly(step), log_likelihood=True)
    np.testing.assert_allclose(asi.summary(idata)["mean"], idata.posterior["slopes"].mean(OVER))
    np.testing.assert_allclose(asi.predict(idata, X), idata.posterior["slopes"].values @ X.T)
    assert idata.log_likelihood["y"].shape == (2, 20, N)


def test_a_coefficient_beside_the_selected_terms_is_always_in():
    with pm.Model(coords={"gene": list("abcd")}):
        slopes = pm.Bernoulli("gamma", 0.5, dims="gene") * pm.Normal("beta", dims="gene")
        tau = pm.Normal("tau")
        mean = pm.Deterministic("mean", pm.Normal("alpha") + tau * Z[:, 1] + X @ slopes)
        pm.Normal("y", mean, observed=REAL)
        step = asi.ASIStep(**UNCOMPILED)
        idata = asi.recover(briefly(step))
    assert len(step.vars) == 4
    table, posterior = asi.summary(idata), idata.posterior
    assert list(table.index) == [*"abcd", "tau"]
    assert table.loc["tau", ["pip", "mean"]].tolist() == pytest.approx(
        [1, posterior["tau"].mean().item()]
    )
    new = pd.DataFrame(X, columns=list("abcd"))
    for given in ({"always": Z[:, 1]}, {"offset": posterior["tau"].values[..., None] * Z[:, 1]}):
        np.testing.assert_allclose(asi.predict(idata, new, **given), posterior["mean"], atol=1e-9)
    with pytest.raises(ValueError, match="always="):
        asi.predict(idata, new)


def test_coefficients_that_no_indicator_switches_in_the_same_array():
    with pm.Model():
        gamma = pm.math.concatenate([[1], pm.Bernoulli("gamma", 0.5, shape=P - 1)[::-1]])
        slopes = pm.Deterministic("slopes", gamma * pm.Normal("beta", shape=P))
        pm.Normal("y", X @ slopes, observed=REAL)
        sampled = briefly()
        idata = asi.recover(sampled)
    np.testing.assert_allclose(asi.predict(idata, X), sampled.posterior["slopes"].values @ X.T)
    table = asi.summary(idata, by_column=True)
    np.testing.assert_allclose(table["mean"], sampled.posterior["slopes"].mean(OVER))
    assert asi.summary(idata)["pip"].tolist() == table["pip"].tolist()[::-1]
    np.testing.assert_array_equal(
        sampled.sample_stats["model_size"], sampled.posterior["gamma"].sum("gamma_dim_0")
    )


def test_scalar_indicators_make_one_table(caplog):
    with pm.Model(), caplog.at_level("INFO", "pymc.asi"):
        h = pm.Beta("h", 1, 1)
        terms = [
            pm.Bernoulli(f"in_{n}", h) * pm.Normal(n) * x for n, x in zip("dcba", X.T, strict=True)
        ]
        pm.Normal("y", pm.Deterministic("mean", sum(terms)), observed=REAL)
        sampled = briefly()
        idata = asi.recover(sampled)
    assert "in_d, in_c, in_b, in_a take the compiled path" in caplog.text
    assert (
        list(asi.summary(sampled).index)
        == list(asi.summary(idata).index)
        == [f"in_{n}" for n in "dcba"]
    )
    assert list(asi.summary(idata, ["in_a", "in_c"]).index) == ["in_a", "in_c"]
    np.testing.assert_allclose(asi.predict(idata, X), sampled.posterior["mean"], atol=1e-9)


def test_more_scalar_indicators_than_numpy_can_add_at_once():
    columns = np.random.default_rng(0).standard_normal((34, N))
    with pm.Model() as model:
        terms = [
            pm.Bernoulli(f"in_{j}", 0.1) * pm.Normal(f"b_{j}") * x for j, x in enumerate(columns)
        ]
        pm.Normal("y", sum(terms), observed=REAL)
    assert len(recognise(Probes(model), model.free_RVs[::2]).blocks) == 34


def test_an_indicator_on_an_intercept_alone():
    y = REAL - REAL.mean() + 0.4
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("gamma", 0.5) * pm.Normal("mean", 0, 10), observed=y)
        idata = asi.recover(sample(asi.ASIStep(**UNCOMPILED), 500, **UNCOMPILED))
    precision = N + 0.01
    odds = np.exp(0.5 * y.sum() ** 2 / precision) / np.sqrt(100 * precision)
    assert_mean(idata.posterior["gamma"], odds / (1 + odds), 0.025)
    assert asi.summary(idata)["mean_if_in"].item() == pytest.approx(0.4, abs=0.04)


def test_latent_states_are_not_taken_for_indicators():
    study = Study(P, 20)
    with study.model(Study.occupancy):
        step = asi.ASIStep(**UNCOMPILED)
        idata = asi.recover(briefly(step))
    assert [each.name for each in step.vars] == ["gamma", "beta", "alpha"]
    assert asi.summary(idata)["mean"].notna().tolist() == [True] * P
    assert asi.predict(idata, study.X, kind="linear").shape == (2, 20, 20)
