"""`recover`, `predict` and the coefficient columns of `summary`, against exact model averaging."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from pymc_asi.checks import memory
from pymc_asi.results.stored import assembly
from tests import exact, problems
from tests.harness import assert_mean, assert_pip, fit, marginal_model, quick_fit, sample

X, Y = problems.correlated(6)
FRAME = pd.DataFrame(X, columns=list("abcdef"))
RNG = np.random.default_rng(0)
ALWAYS, WEIGHTS, NEW = RNG.normal(3, 1, (40, 1)), RNG.uniform(0.3, 3, 40), RNG.normal(2, 1, (5, 6))
GROUPS = [0, 1, 2, 1, 3, 3]


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("door", ["fit", "standardised fit", "sample"])
def test_means_and_predictions_match_exact_averaging(door, slab):
    options = {"always": ALWAYS, "weights": WEIGHTS, "groups": GROUPS, "slab": slab}
    coding = np.eye(6)
    if door == "standardised fit":  # Each group is orthonormal, over the root of its width.
        for own in np.equal.outer(range(4), GROUPS):
            covariance = own.sum() * np.atleast_2d(np.cov(X[:, own].T, bias=True))
            coding[np.ix_(own, own)] = np.linalg.inv(np.linalg.cholesky(covariance)).T
    answer = exact.linear(X @ coding, Y, g=stats.halfcauchy(), h=0.4, **options)
    if door == "sample":
        with marginal_model(FRAME, Y, lambda: pm.HalfCauchy("g", 1), 0.4, **options):
            idata = asi.recover(sample(asi.ASIStep(steps_per_draw=128), 4000), random_seed=0)
    else:
        idata = fit(FRAME, Y, g=pm.HalfCauchy.dist(1), h=0.4, standardize=door != "fit", **options)
    assert_pip(idata, answer.pip)
    beta, flat, posterior = coding @ answer.means["beta"], answer.means["flat"], idata.posterior
    assert_mean(posterior["beta"].sel(term=list(FRAME)), beta, 0.01)
    assert_mean(posterior["intercept"], flat[0], 0.03)
    assert_mean(posterior["beta_always"], flat[1:], 0.01)
    assert_mean(posterior["sigma"] ** 2, answer.means["variance"], 0.01)
    predicted = asi.predict(idata, NEW, always=np.full(5, 2.0))
    assert predicted.dims == ("chain", "draw", "row")
    assert_mean(predicted, flat[0] + 2 * flat[1] + NEW @ beta, 0.03)

    table = asi.summary(idata, by_column=True, interval=0.9)
    assert list(table.index) == [*FRAME, "always[0]"]
    draws = posterior["beta"].sel(term="d").values.ravel()
    given = draws[draws != 0]
    expected = [draws.mean(), draws.std(), given.mean(), *np.quantile(given, [0.05, 0.95])]
    np.testing.assert_allclose(table.loc["d"].iloc[3:8], expected)
    assert list(asi.summary(idata)["mean"].isna()) == [False, True, False, True]


def test_the_spread_of_one_fixed_model_is_the_textbook_one():
    idata = fit(X[:, :3], Y, g=2, h=1.0, standardize=False, draws=5000)
    design = np.column_stack([np.ones(40), X[:, :3]])
    covariance = np.linalg.inv(design.T @ design + np.diag([0, 0.5, 0.5, 0.5]))
    mean = covariance @ design.T @ Y
    covariance *= (Y @ Y - mean @ design.T @ Y) / 37
    draws = np.dstack([idata.posterior["intercept"], idata.posterior["beta"]]).reshape(-1, 4) - mean
    assert_mean(draws[:, :, None] * draws[:, None, :], covariance, 0.005)


@pytest.mark.long
@pytest.mark.one_generation
def test_ninety_percent_intervals_cover_ninety_percent():
    rng, covered = np.random.default_rng(0), []
    for seed in range(40):
        X, weights = rng.standard_normal((130, 8)), rng.uniform(0.2, 5, 130)
        y = (
            X @ (rng.normal(0, 1, 8) * (rng.random(8) < 0.3))
            + rng.standard_normal(130) / weights**0.5
        )
        idata = quick_fit(
            X[:30], y[:30], g=1, h=0.3, standardize=False, weights=weights[:30], random_seed=seed
        )
        draws = asi.predict(
            idata, X[30:], kind="observation", weights=weights[30:], random_seed=seed
        )
        low, high = draws.quantile([0.05, 0.95], ("chain", "draw")).values
        covered.append(((low < y[30:]) & (y[30:] < high)).mean())
    assert_mean(covered, 0.9, 0.012)


@pytest.mark.long
def test_a_random_offset_and_a_name_that_is_taken():
    group = np.arange(40) % 2
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sigma"), shape=2)
        gamma = pm.Bernoulli("gamma", 0.4, shape=6)
        asi.MarginalLinear("y", X, gamma, g=2.0, offset=effect[group], observed=Y + 3 * group)
        sampled = sample(asi.ASIStep(steps_per_draw=64), 600, tune=300)
    with pytest.raises(TypeError, match="Pass `model=`"):
        asi.recover(sampled)
    idata = asi.recover(sampled, model=model, random_seed=0, posterior_predictive=True)
    assert "beta" not in sampled.posterior
    assert idata.posterior["sigma"].equals(sampled.posterior["sigma"])
    assert idata.posterior["y_sigma"].mean() == pytest.approx(1.0, abs=0.3)
    with pytest.raises(ValueError, match="need `offset=`"):
        asi.predict(idata, X)
    mean = asi.predict(idata, X, offset=idata.posterior["effect"][..., group])
    assert_mean((idata.posterior_predictive["y"].values - mean.values)[..., :4], np.zeros(4), 0.05)
    assert_mean(mean.mean("row"), (Y + 3 * group).mean(), 0.01)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("family", ["normal", "bernoulli", "negative_binomial"])
def test_arviz_compares_models(family):
    X, y = problems.outcomes(family, n=400)
    good, poor = (
        asi.recover(
            quick_fit(each, y, family=family), log_likelihood=True, posterior_predictive=True
        )
        for each in (X, X[::-1])
    )
    assert az.compare({"poor": poor, "good": good}).index[0] == "good"
    assert good.posterior_predictive["y"].mean() == pytest.approx(y.mean(), rel=0.05)
    assert good.posterior_predictive["y"].std() == pytest.approx(y.std(), rel=0.15)
    assert (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist)(good) is not None


def test_x_too_large_to_store_is_asked_for(monkeypatch):
    X, y = problems.correlated(30)
    whole = asi.recover(quick_fit(X, y), log_likelihood=True)
    monkeypatch.setattr(assembly, "STORED_X_BYTES", 0)
    idata = quick_fit(X, y)
    with pytest.raises(ValueError, match="Pass it again"):
        asi.recover(idata, log_likelihood=True)
    again = asi.recover(idata, log_likelihood=True, X=X)
    np.testing.assert_allclose(again.log_likelihood["y"], whole.log_likelihood["y"])


class TestNewRows:
    frame = FRAME.assign(colour=np.array(["red", "green", "blue"])[np.arange(40) % 3])

    @pytest.fixture(scope="class")
    def idata(self):
        return fit(self.frame, Y + (self.frame["colour"] == "red"), always=["c"])

    def test_columns_are_matched_by_name(self, idata):
        rows = self.frame.iloc[[5, 2]]
        predicted = asi.predict(idata, rows[rows.columns[::-1]].assign(extra="x"))
        assert list(predicted["row"]) == [5, 2]
        np.testing.assert_allclose(predicted, asi.predict(idata, self.frame)[..., [5, 2]])

    def test_errors_name_the_column_and_the_level(self, idata):
        for rows, message in (
            (self.frame.drop(columns="b"), r"lacks the column\(s\) \['b'\]"),
            (self.frame.assign(colour="mauve"), "'colour'.*'mauve'"),
            (self.frame.assign(b=np.nan), "'b' of `X_new`"),
            (X[:, :3], "has 3 column"),
        ):
            with pytest.raises(ValueError, match=message):
                asi.predict(idata, rows)

    def test_dense_coefficients_on_request(self, idata, monkeypatch):
        chosen = asi.recover(idata, predictors=["colour"]).posterior["beta"]
        assert list(chosen["term"]) == ["colour[green]", "colour[red]"]
        monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=1e4))
        with pytest.raises(
            MemoryError, match=r"Dense coefficients for 7 columns.*GB.*`predictors`"
        ):
            asi.recover(idata, predictors="all")
        with pytest.raises(MemoryError, match="fewer rows"):
            asi.predict(idata, self.frame)
