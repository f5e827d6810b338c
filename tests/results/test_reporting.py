"""What a paper needs: Bayes factors, pairs, and how far the answer depends on the prior."""

import signal
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logit

import pymc_asi as asi
from pymc_asi.fitting.driver import Driver
from pymc_asi.results.priors.fitted import FittedPrior
from pymc_asi.results.stored import assembly
from tests import exact, problems
from tests.harness import LIMIT, assert_near, fit, marginal_model, quick_fit, sample

X, Y = problems.correlated(6, n=50)
X = X * [1, 5, 0.2, 1, 30, 1]
STANDARD = X / X.std(axis=0)
PRECISION = 0.003
MOST = LIMIT * PRECISION


def precise(*given, **options):
    return fit(*given, precision=PRECISION, draws=8000, **options)


@pytest.fixture(scope="module")
def idata():
    return precise(X, Y, g=1, expected_size=2)


ANSWER = exact.linear(STANDARD, Y, g=1, h=(1.0, 2.0))


def assert_bayes_factors(table, pip, prior):
    errors = LIMIT * table["mcse"] / (pip * (1 - pip)) + 1e-3
    assert (np.abs(np.log(table["bayes_factor"]) - logit(pip) + logit(prior)) < errors).all()


def test_bayes_factors_from_both_doors(idata):
    assert "bayes_factor" not in asi.summary(idata)
    assert_bayes_factors(asi.summary(idata, bayes_factors=True), ANSWER.pip, 1 / 3)
    with marginal_model(STANDARD, Y, g=1.0, h=lambda: pm.Beta("h", 1, 2)):
        sampled = sample(asi.ASIStep(), 1000)
        with pytest.raises(ValueError, match="recover"):
            asi.summary(sampled, bayes_factors=True)
        assert_bayes_factors(
            asi.summary(asi.recover(sampled), bayes_factors=True), ANSWER.pip, 1 / 3
        )


def test_a_bayes_factor_is_against_the_constrained_prior():
    whole = exact.linear(STANDARD[:, :2], Y, g=1, h=0.5)  # Of its four models, (0, 1) is ruled out.
    chances = whole.probabilities * [1, 0, 1, 1]
    table = asi.summary(precise(X[:, :2], Y, g=1, h=0.5, requires={1: 0}), bayes_factors=True)
    assert_bayes_factors(table, chances @ whole.models / chances.sum(), np.array([2, 1]) / 3)


def test_a_predictor_that_had_no_choice_has_no_bayes_factor():
    found = fit(X, Y + 9 * X[:, 3], h=[0, 1, 0.5, 0.5, 0.5], always=[5])
    for by_column in (False, True):
        factors = asi.summary(found, bayes_factors=True, by_column=by_column)["bayes_factor"]
        assert list(factors.isna()) == [True, True, False, False, False, True]
        assert factors.iloc[3] > 1e9


def test_joint_inclusion(idata):
    table = asi.joint_inclusion(idata)
    assert_near(table.to_numpy(), (ANSWER.models.T * ANSWER.probabilities) @ ANSWER.models, MOST)
    assert list(np.diag(table)) == list(asi.summary(idata)["pip"])
    pd.testing.assert_frame_equal(asi.joint_inclusion(idata, [4, 1]), table.iloc[[4, 1], [4, 1]])
    assert asi.joint_inclusion(fit(X, Y, max_size=1)).loc[1, 2] == 0
    with marginal_model(pd.DataFrame(X, columns=list("abcdef")), Y):
        assert list(asi.joint_inclusion(sample(asi.ASIStep(), 300), "b")) == ["b"]
    with pytest.raises(ValueError, match="names 9, which the result lacks"):
        asi.joint_inclusion(idata, [9])


def test_models_print_in_full():
    names = [f"a predictor with a long name, number {j}" for j in range(6)]
    frame = pd.DataFrame(X, columns=names)
    for table in (
        asi.top_models(fit(frame, Y, h=0.99)),
        asi.enumerate_models(frame, Y, g=1, h=0.99).top_models(),
    ):
        assert ", ".join(names) in str(table.round(2)) and names[-1] in table._repr_html_()


NEAR_G, FAR_G = {1.4: 1.4, pm.InverseGamma.dist(5, 5): stats.invgamma(5, scale=5)}, [0.01, 1e4]


def test_sensitivity_near_the_fitted_prior_and_far_from_it(idata, tmp_path):
    idata.to_netcdf(tmp_path / "result.nc")
    given = {"g": [*NEAR_G, *FAR_G, "robust"], "expected_size": [2.5, 0.01, 5.9]}
    table = asi.sensitivity(az.from_netcdf(tmp_path / "result.nc"), **given)
    priors = [(g, (1.0, 2.0)) for g in (*NEAR_G.values(), *FAR_G, "robust")]
    priors += [(1, (1.0, (6 - size) / size)) for size in given["expected_size"]]
    expected = [exact.linear(STANDARD, Y, g=g, h=h).pip for g, h in priors]
    assert_near(table.T.to_numpy(), expected, MOST)
    assert table.attrs["reweighted"] == [*table.columns[[0, 1, 5]]]
    assert list(table.columns[[0, 3, 4, 5]]) == [
        "g=1.4",
        "g=10000",
        "g=robust",
        "expected_size=2.5",
    ]


def test_wrong_weights_fail_that_test(idata, monkeypatch):
    def miscounted(self):
        counts, squares = right(self)
        return counts + 1 * (counts > 1), squares

    right = FittedPrior.standard_slopes.func
    monkeypatch.setattr(FittedPrior, "standard_slopes", property(miscounted))
    wrong = asi.sensitivity(idata, g=1.4)["g=1.4"]
    assert np.abs(wrong - exact.linear(STANDARD, Y, g=1.4, h=(1.0, 2.0)).pip).max() > MOST


@pytest.mark.long
def test_sensitivity_keeps_zellners_slab_the_groups_and_the_rest():
    data = {"weights": 1.0 + np.arange(50) % 3, "always": X[:, 5], "groups": [0, 1, 1, 2, 3]}
    table = asi.sensitivity(
        precise(X[:, :5], Y, g="zellner-siow", h=0.3, **data), g=[50, "hyper-g/n", 1, "bic"]
    )
    for g, column in zip([50, "hyper-g/n", 1, "bic"], table.T.values, strict=True):
        assert_near(column, exact.linear(X[:, :5], Y, g=g, h=0.3, slab="zellner", **data).pip, MOST)
    assert "g=50" in table.attrs["reweighted"]


def test_sensitivity_keeps_constraints_and_each_predictors_odds():
    odds, allowed = np.array([0, 1, 2, 1, 4, 1]) / 4, ANSWER.models.sum(axis=1) <= 3
    allowed &= ANSWER.models[:, 4] <= ANSWER.models[:, 3]
    found = precise(X, Y, g=1, h=odds / (1 + odds), max_size=3, requires={4: 3})
    others = [times * odds / (1 + times * odds) for times in (1.5, 100)]
    table = asi.sensitivity(found, expected_size=np.sum(others, axis=1))
    for h, column in zip(others, table.T.values, strict=True):
        chances = exact.linear(STANDARD, Y, g=1, h=h).probabilities * allowed
        assert_near(column, chances @ ANSWER.models / chances.sum(), MOST)
    assert len(table.attrs["reweighted"]) == 1


def test_draws_that_never_vary_do_not_vouch_for_a_far_prior():
    y = X[:, 0] + 0.3 * Y
    found = fit(X[:, :1], y, g=1, h=0.5)
    assert found.posterior["gamma"].all()
    assert asi.sensitivity(found, g=1e200, expected_size=1e-80).to_numpy().max() < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"random": np.arange(50) % 7},
        {"family": "cox", "event": np.arange(50) % 5 > 0, "strata": np.arange(50) % 2},
    ],
    ids=["random", "cox"],
)
def test_sensitivity_agrees_with_separate_fits(options):
    y = np.exp(Y) if "family" in options else Y
    table = asi.sensitivity(precise(X, y, g=0.5, **options), g=[0.7, 50])
    for g, column in zip([0.7, 50], table.T.values, strict=True):
        assert_near(column, precise(X, y, g=g, **options)["selection"]["pip"].values, MOST * 2**0.5)
    assert table.attrs["reweighted"] == ["g=0.7"]


def test_sensitivity_of_a_locus(monkeypatch):
    (z, ld, n, genotypes, y), options = problems.locus([2], p=8, n=150), {"progressbar": False}
    monkeypatch.setattr(assembly, "WHOLE_LD_VARIANTS", 5)
    monkeypatch.setattr(assembly, "MOST_STORED_VARIANTS", 5)
    found = asi.fine_map(
        z, ld, n, g=0.05, h=0.2, precision=PRECISION, draws=8000, random_seed=1, **options
    )
    table = asi.sensitivity(found, g=[0.07, 5], X=ld)
    for g, column in zip([0.07, 5], table.T.values, strict=True):
        assert_near(column, exact.linear(stats.zscore(genotypes), y, g=g, h=0.2).pip, MOST)
    assert table.attrs["reweighted"] == ["g=0.07"]
    with pytest.raises(ValueError, match="not the `ld` that was fitted"):
        asi.sensitivity(found, g=5, X=np.eye(8))


def test_x_that_was_too_large_to_store_is_asked_for(monkeypatch):
    wide, y = problems.correlated(30)
    whole = asi.sensitivity(fit(wide, y, g=1), g=100)
    monkeypatch.setattr(assembly, "STORED_X_BYTES", 0)
    found = fit(wide, y, g=1)
    with pytest.raises(ValueError, match=r"g=100 needs another run.*`X=`"):
        asi.sensitivity(found, g=100)
    pd.testing.assert_frame_equal(asi.sensitivity(found, g=100, X=wide), whole)


def test_ctrl_c_keeps_the_columns_that_are_done(idata, monkeypatch, ctrl_c):
    run, calls = Driver.run, []

    def interrupted(self):
        calls.append(self)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return run(self)

    monkeypatch.setattr(Driver, "run", interrupted)
    with pytest.warns(asi.ConvergenceWarning, match="Under g=200: .*interrupted"):
        table = asi.sensitivity(idata, g=[100, 200, 300, 1.2])
    assert list(table.isna().any()) == [False, False, True, False]


def test_what_sensitivity_refuses(idata):
    with marginal_model(X, Y):
        sampled = asi.recover(sample(asi.ASIStep(), 200))
    kinship = quick_fit(X, Y, random_cov=0.5 ** np.abs(np.subtract.outer(*[np.arange(50)] * 2)))
    for result, given, message in [
        (idata, {}, "Name the other priors"),
        (idata, {"g": -1}, "`g` must"),
        (idata, {"expected_size": 6}, "`expected_size` must"),
        (sampled, {"g": 1}, "result of `fit` or `fine_map`"),
        (fit(X, Y > 1, family="bernoulli"), {"g": "bic"}, "needs the normal family"),
        (kinship, {"g": 1e4}, "doesn't keep `random_cov`"),
    ]:
        with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
            asi.sensitivity(result, **given)


def test_the_log_prior_is_scipys():
    counts = np.random.default_rng(0).poisson(np.exp(Y / 3))
    options = {"family": "negative_binomial", "random": np.arange(50) % 7}
    found = asi.recover(quick_fit(X, counts, **options), log_prior=True)
    draws = {name: each.values for name, each in found.posterior.items()}
    slopes = stats.t.logpdf(draws["beta"] * X.std(axis=0), 4, scale=draws["g"][..., None] ** 0.5)
    expected = {
        "gamma": stats.bernoulli.logpmf(draws["gamma"], draws["h"][..., None]).sum(axis=-1),
        "beta": (slopes * draws["gamma"]).sum(axis=-1),
        "h": stats.uniform.logpdf(draws["h"], 0, 0.5),
        "g": stats.halfnorm.logpdf(draws["g"], scale=2),
        "dispersion": stats.gamma.logpdf(draws["dispersion"], 2, scale=10),
        "random_sd": stats.t.logpdf(draws["random_sd"], 3) + np.log(2),
    }
    assert set(found.log_prior.data_vars) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found.log_prior[name], values, atol=2e-3, err_msg=name)


def test_arviz_reads_the_groups():
    fitted = asi.recover(fit(X, Y), log_prior=True, log_likelihood=True)
    with marginal_model(STANDARD, Y, g=lambda: pm.HalfCauchy("g", 1)):
        sampled = asi.recover(sample(asi.ASIStep(), 500), log_prior=True, log_likelihood=True)
    np.testing.assert_allclose(
        sampled.log_prior["g"], stats.halfcauchy.logpdf(sampled.posterior["g"])
    )
    for each in (fitted, sampled):
        each.posterior["mu"] = asi.predict(each, STANDARD if each is sampled else X)
        if hasattr(az, "psense_summary"):
            assert az.psense_summary(each).loc["g", "prior"] > 0.05
            assert 0.1 < az.bayesian_r2(each, pred_mean="mu", scale="sigma").mean < 0.6
        else:
            assert az.psens(each, var_names="g") > 0.05
