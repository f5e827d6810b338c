"""How the steps live inside `pm.sample`: seeds, reuse, statistics, new data and bad input."""

import logging
import subprocess
import sys
import warnings
from importlib import import_module

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from pymc_asi.compat import groups_of
from tests import exact, problems
from tests.harness import assert_exact, assert_mean, assert_pip, marginal_model, sample

X, Y = problems.correlated(6)


def model_with_hyperpriors():
    return marginal_model(X, Y, lambda: pm.HalfCauchy("g", 1), lambda: pm.Beta("h", 1, 3))


def assert_same_draws(first, second):
    for name in ("gamma", "g", "h"):
        np.testing.assert_array_equal(first.posterior[name], second.posterior[name])


@pytest.mark.parametrize(
    "context", ["fork", *(pytest.param(c, marks=pytest.mark.long) for c in ("spawn", "forkserver"))]
)
def test_one_seed_gives_the_same_draws_in_any_kind_of_process(context):
    with model_with_hyperpriors():
        alone = sample(asi.ASIStep(replicas=2, temperatures=2), 50, tune=20)
        apart = sample(
            asi.ASIStep(replicas=2, temperatures=2), 50, tune=20, cores=2, mp_ctx=context
        )
    assert_same_draws(alone, apart)
    assert not np.array_equal(*alone.posterior["gamma"].values)


def test_a_used_step_gives_the_same_draws_as_a_new_one():
    with model_with_hyperpriors():
        step = asi.EIAStep()
        sample(step, 30, tune=30, random_seed=7)
        assert_same_draws(sample(step, 50, tune=20), sample(asi.EIAStep(), 50, tune=20))
        assert_same_draws(sample(step, 50, tune=20, cores=2), sample(step, 50, tune=20))


@pytest.mark.parametrize("step", [asi.ASIStep, asi.EIAStep, asi.AddDeleteSwapStep])
@pytest.mark.long
def test_no_tuning(step):
    with marginal_model(X, Y):
        idata = sample(step(steps_per_draw=64, temperatures=2), 3001, tune=0)
    assert idata.posterior["gamma"].shape == (2, 3001, 6)
    assert np.unique(idata.sample_stats["zeta"]).size == 1
    assert_exact(idata.posterior["gamma"], exact.linear(X, Y, g=4.0, h=0.3))


def test_numpys_global_seed_is_neither_read_nor_changed():
    results = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        with model_with_hyperpriors():
            results.append(sample(asi.ASIStep(), 20, tune=10))
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    assert_same_draws(*results)


def test_beside_nuts_the_bar_shows_both_and_statistics_survive_netcdf(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "220")
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stdout, raising=False)
    with model_with_hyperpriors() as model:
        idata = sample(asi.ASIStep([model["gamma"]]), 20, tune=20, progressbar=True)
    shown = capsys.readouterr().out
    for heading in ("Accept", "Flips", "Size", "Zeta", "Divergences"):
        assert heading in shown
    idata.to_netcdf(tmp_path / "result.nc")
    statistics = az.from_netcdf(tmp_path / "result.nc").sample_stats
    for name in ("acceptance", "flips", "model_size", "zeta", "swap_acceptance", "step_size"):
        assert statistics[name].dims == ("chain", "draw")
        assert statistics[name].mean() > 0
    np.testing.assert_array_equal(
        statistics["model_size"], idata.posterior["gamma"].sum("gamma_dim_0")
    )


def test_arviz_reads_the_result():
    with model_with_hyperpriors():
        idata = pm.sample(
            400, tune=50, chains=8, step=asi.ASIStep(), cores=1, random_seed=1, progressbar=False
        )
    assert len(az.summary(idata)) == 8
    table = asi.summary(idata)
    assert az.ess(idata)["gamma"].min() > 1600
    np.testing.assert_allclose(table["r_hat"], az.rhat(idata, method="split")["gamma"], atol=0.01)
    shares = groups_of(idata)["sample_stats"][["asi_share_gamma"]]
    np.testing.assert_allclose(table["mcse"], az.mcse(shares)["asi_share_gamma"], rtol=0.35)
    assert (table["mcse"] < 0.3 * az.mcse(idata)["gamma"]).all()


def test_new_data_for_the_same_step():
    other_X, other_y = problems.correlated(6, n=55, seed=9)
    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.3, shape=6)
        asi.MarginalLinear("y", pm.Data("X", X), gamma, g=4.0, observed=pm.Data("response", Y))
        step = asi.ASIStep(steps_per_draw=64)
        sample(step, 50)
        for new, cores in (({"response": Y[::-1]}, 1), ({"X": other_X, "response": other_y}, 2)):
            pm.set_data(new)
            answer = exact.linear(new.get("X", X), new["response"], g=4.0, h=0.3)
            assert_exact(sample(step, 3000, cores=cores).posterior["gamma"], answer)
        pm.set_data({"response": np.where(np.arange(55) == 7, np.nan, other_y)})
        with pytest.raises(ValueError, match=r"`observed`.*row 7"):
            sample(step, 50)


def test_posterior_predictive_points_to_predict():
    with marginal_model(X, Y):
        idata = sample(asi.ASIStep(), 20, tune=10)
        with pytest.raises(NotImplementedError, match=r"pymc_asi\.predict"):
            pm.sample_posterior_predictive(idata, progressbar=False)


def test_the_path_is_logged(caplog):
    with marginal_model(X, Y), caplog.at_level(logging.INFO, "pymc"):
        asi.ASIStep()
    assert "gamma takes the compiled path" in caplog.text


def test_a_second_process_compiles_nothing():
    code = "import pymc_asi as asi; asi.fit([[1], [2], [4]], [1, 2, 3], progressbar=False)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Compiling" not in done.stderr


@pytest.mark.parametrize(
    "options, message",
    [
        ({"replicas": 0}, "`replicas`"),
        ({"temperatures": "many"}, "`temperatures`"),
        ({"steps_per_draw": 0.5}, "`steps_per_draw`"),
        ({"target_accept": 1}, "`target_accept`"),
        ({"thresholds": (0.5, 0.1)}, "`thresholds`"),
        ({"vars": ["y"]}, "not a free variable"),
        ({"vars": ["gamma", "other"]}, "'other', which is not binary"),
    ],
)
def test_bad_options(options, message):
    with marginal_model(X, Y):
        pm.Normal("other")
        step = asi.EIAStep if "thresholds" in options else asi.ASIStep
        with pytest.raises(ValueError, match=message):
            step(**options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"h": 1.5}, "`h` must be a probability"),
        ({"g": lambda: pm.Normal("g", 5, 1)}, "`g` must be positive"),
        ({"h": lambda: pm.Beta("h", 0, 1)}, "`h` needs positive"),
    ],
)
def test_bad_priors_are_refused_before_sampling(options, message):
    with marginal_model(X, Y, **options), pytest.raises(ValueError, match=message):
        asi.ASIStep()


def test_a_model_with_no_indicator_is_shown_the_rewrite():
    with pm.Model():
        pm.NormalMixture("beta", [0.9, 0.1], 0, [0.01, 1], shape=3)
        with pytest.raises(ValueError, match=r"(?s)no indicator.*gamma \* beta"):
            asi.ASIStep()


def test_coordinates_in_another_order_are_refused():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    with pm.Model(coords={"predictor": list("fedcba")}):
        gamma = pm.Bernoulli("gamma", 0.3, dims="predictor")
        with pytest.raises(ValueError, match="another order"):
            asi.MarginalLinear("y", frame, gamma, g=1, observed=Y)


def test_pymcs_own_arguments_are_taken():
    with marginal_model(X, Y) as model:
        given = {
            "rng": 3,
            "initial_point": model.initial_point(),
            "compile_kwargs": {"mode": "FAST_COMPILE"},
        }
        first, second = (asi.ASIStep(**given).step(model.initial_point())[0] for _ in range(2))
    np.testing.assert_array_equal(first["gamma"], second["gamma"])


def test_target_accept_still_reaches_nuts():
    with marginal_model(X, Y):
        pm.Normal("other")
        sizes = [
            sample(
                asi.ASIStep(),
                2,
                tune=100,
                chains=1,
                target_accept=each,
                compile_kwargs={"mode": "FAST_COMPILE"},
            )
            .sample_stats["step_size_bar"]
            .mean()
            for each in (0.5, 0.99)
        ]
    assert sizes[0] > 2 * sizes[1]


def test_a_picture_and_a_table_of_the_model():
    with marginal_model(X, Y) as model:
        asi.MarginalSummary("z", np.ones(6), np.eye(6), 100, model["gamma"], g=0.1)
    for each in (model, model.copy()):
        assert "gamma --> y" in pm.model_to_mermaid(each)
        if hasattr(each, "table"):
            assert "[40]" in each.table().columns[-1].cells


INTERVAL = pm.distributions.transforms.Interval
INDICATORS = {
    "column": lambda: pm.Bernoulli("gamma", np.full((6, 1), 0.5)),
    "uniform": lambda: pm.DiscreteUniform("gamma", 0, 1, shape=6),
    "binomial": lambda: pm.Binomial("gamma", 1, 0.5, shape=6),
    "categorical": lambda: pm.Categorical("gamma", [0.5, 0.5], shape=6),
    "scalars": lambda: pm.math.stack([pm.Bernoulli(f"in_{j}", 0.5) for j in range(6)]),
}
with warnings.catch_warnings(action="ignore"):
    import_module("pymc.dims")
if hasattr(pm.dims, "Bernoulli"):
    INDICATORS["dims"] = lambda: pm.dims.Bernoulli("gamma", 0.5, dims="predictor")


@pytest.mark.parametrize("kind", INDICATORS)
@pytest.mark.long
def test_other_indicators(kind, caplog):
    with pm.Model(coords={"predictor": range(6)}), caplog.at_level(logging.INFO, "pymc"):
        asi.MarginalLinear("y", X, INDICATORS[kind](), g=4.0, observed=Y)
        idata = asi.recover(sample(asi.ASIStep(), 2000))
    assert "the compiled path" in caplog.text
    assert_pip(idata, exact.linear(X, Y, g=4.0, h=0.5).pip)


@pytest.mark.parametrize(
    "g",
    [
        lambda: pm.Uniform("g", 1, 20, default_transform=INTERVAL(3, 8), initval=5),
        pytest.param(lambda: pm.Uniform("g", 3, 8, shape=1), marks=pytest.mark.long),
        lambda: pm.Uniform(
            "g",
            -5,
            8,
            default_transform=INTERVAL(bounds_fn=lambda *given: (3, given[-1])),
            initval=5,
        ),
        lambda: pm.Truncated("g", pm.Uniform.dist(0, 20), 3, 8),
    ],
)
def test_g_between_bounds(g):
    with marginal_model(X, Y, g):
        idata = sample(asi.ASIStep(), 1000)
    answer = exact.linear(X, Y, g=stats.uniform(3, 5), h=0.3)
    assert_exact(idata.posterior["gamma"], answer, 0.02)
    assert_mean(np.log(idata.posterior["g"].values), answer.means["log_g"], 0.02)


def test_chains_begin_apart():
    with marginal_model(*problems.correlated(30), h=0.01):
        idata = sample(asi.AddDeleteSwapStep(swaps=False, steps_per_draw=1), 1, tune=1, chains=4)
    assert (idata.sample_stats["model_size"] > 2).all()
    assert len(np.unique(idata.posterior["gamma"].values[:, 0], axis=0)) == 4
