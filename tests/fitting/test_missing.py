"""`missing="impute"`: exact on a tiny table, and usable in every family."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri, softmax

import pymc_asi as asi
from pymc_asi.data import imputation
from pymc_asi.data.aligning import Extras
from pymc_asi.data.priors.reading import PriorChoice, read_priors
from pymc_asi.data.reading import read_data
from pymc_asi.engine import Settings
from pymc_asi.engine.correction.joint import evaluate_point
from pymc_asi.engine.correction.memory import joint_at
from pymc_asi.engine.correction.moves import holes
from pymc_asi.families import FAMILIES, family_named
from pymc_asi.fitting.problem import Problem
from tests import exact, likelihoods
from tests.harness import assert_mean, assert_pip, fit, quick_fit, tuned_chain

NAN = np.nan
TINY = pd.DataFrame(
    {
        "a": [0, 0, 0, 1, 1, 1, 0, 1, NAN, NAN, NAN, 1],
        "b": [0, 0, 0, 1, 1, 0, 1, 1, 1, 0, NAN, NAN],
        "y": [0.4, 1.1, 0.2, 3.1, 4.0, 1.9, 1.2, 2.7, 4.4, 2.6, 0.1, 3.8],
    }
)
FORMULA = "y ~ a * b"
AS_GIVEN = {"g": 4.0, "h": 0.5, "standardize": False, "heredity": False, "missing": "impute"}


@cache
def completions():
    """Each way to fill the holes, and its log prior, by draws from the copula's prior."""
    rng = np.random.default_rng(0)
    count = 100_000
    covariance = stats.invwishart(6, 3 * np.eye(2)).rvs(count, rng)
    root = np.linalg.cholesky(covariance)
    mean = (root @ rng.standard_normal((count, 2, 1)))[..., 0] / np.sqrt(3)
    cuts = ndtri(1 - TINY[["a", "b"]].mean().to_numpy()) - mean
    a_is_0 = ndtr(cuts[:, 0] / root[:, 0, 0])
    b_is_0 = ndtr(cuts[:, 1] / np.sqrt(covariance[:, 1, 1]))
    first = ndtri((a_is_0[:, None] * (np.arange(40) + 0.5) / 40).clip(min=1e-300))
    both = a_is_0 * ndtr((cuts[:, 1:] - root[:, 1, :1] * first) / root[:, 1, 1:]).mean(axis=1)
    cells = np.array([both, a_is_0 - both, b_is_0 - both, 1 - a_is_0 - b_is_0 + both])
    logs = np.log(cells.clip(min=1e-300))

    values = TINY[["a", "b"]].to_numpy().T
    tables = []
    priors = []
    for levels in itertools.product([0, 1], repeat=np.isnan(values).sum()):
        a, b = filled = values.copy()
        filled[np.isnan(values)] = levels
        tables.append(np.column_stack([a, b, a * b]))
        priors.append(logsumexp(np.bincount((2 * a + b).astype(int), minlength=4) @ logs))
    return np.array(tables), np.array(priors)


def exact_pips(forced):
    models = exact.all_models(3 - forced)
    logs = []
    for model in models:
        found = []
        for X, prior in zip(*completions(), strict=True):
            chosen = X[:, forced:][:, model == 1]
            flat = np.column_stack([np.ones(len(X)), X[:, :forced]])
            covariance = np.eye(len(X)) + 4.0 * chosen @ chosen.T
            found.append(prior + exact.log_evidence(TINY["y"].to_numpy(), covariance, flat))
        logs.append(logsumexp(found))
    return softmax(logs) @ models


@pytest.mark.parametrize("always", [None, "a"])
def test_the_posterior_over_models_and_holes(always):
    idata = fit(FORMULA, TINY, always=always, precision=0.003, **AS_GIVEN)
    forced = int(bool(always))
    assert_pip(idata, np.append(np.ones(forced), exact_pips(forced)), oracle=0.001)


def test_it_fails_if_a_hole_changes_its_terms_wrongly(monkeypatch):
    right = imputation._differences
    monkeypatch.setattr(imputation, "_differences", lambda *given: -right(*given))
    with pytest.raises(AssertionError):
        assert_pip(fit(FORMULA, TINY, precision=0.003, **AS_GIVEN), exact_pips(0), oracle=0.001)


@pytest.mark.long
@pytest.mark.parametrize(
    "family, broken",
    [("normal", None), ("normal", "_accepts_row"), ("cox", None), ("cox", "keeps_sweep")],
)
def test_the_holes_given_the_slopes(family, broken, monkeypatch):
    """As plain Python. Cox's rows only approximate its likelihood."""
    data = read_data(
        FORMULA,
        TINY,
        Extras(event=True if family == "cox" else None),
        family=family_named(family),
        standardize=False,
        missing="impute",
    )
    problem = Problem(data, read_priors(PriorChoice(g=4.0, h=1.0), data), Settings())
    chain = tuned_chain(problem.target, 256, likelihood=problem.surrogate.likelihood)
    chain.run(8)
    joint = joint_at(chain.memory(), chain.correction(), 0)
    if family == "cox":  # Steep slopes, at which the approximation is poor.
        joint.point.values[1:4] = [-3.0, -2.0, 1.0]
    joint.point.head.log_likelihood = evaluate_point(joint)

    tables, priors = completions()
    options = exact.all_models(5)
    options = options[np.lexsort(options.T[::-1])]
    [now] = tables[(options == joint.point.levels).all(axis=1)]
    slopes = np.linalg.lstsq(np.column_stack([np.ones(12), now]), joint.rows.eta)[0]
    eta = slopes[0] + tables @ slopes[1:]
    y = TINY["y"].to_numpy()
    if family == "normal":
        logs = exact.log_normal(y / data.unit, eta, joint.point.parameters[0]).sum(axis=1)
    else:  # With the factor that holds the engine's intercept.
        total = np.exp(eta + joint.likelihood.rows.data[1]).sum(axis=1)
        logs = likelihoods.efron(eta, y, np.ones(12, bool)) + 12 * np.log(total) - total
    if broken:
        monkeypatch.setattr(holes, broken, lambda *_: True)
    rng = np.random.default_rng(1)
    drawn = []
    for _ in range(8000):
        holes.move_holes(joint, rng)
        drawn.append(joint.point.levels.copy())
    if broken:
        with pytest.raises(AssertionError, match="is off by"):
            assert_mean(drawn, softmax(priors + logs) @ options, 1.0, events=True)
    else:
        assert_mean(drawn, softmax(priors + logs) @ options, 0.05, events=True, oracle=0.002)


def study(family="normal", n=150):
    """A whole table, and one with holes in a number, a binary column and a factor."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    table["is"] = rng.random(n) < 0.5
    table["site"] = rng.choice(["north", "south", "east"], n)
    latent = 1.2 * table["x"] + 0.5 * rng.normal(size=n)
    responses = {
        ("normal", "student_t"): latent,
        ("bernoulli",): 1 * (latent > 0),
        ("ordinal", "categorical", "binomial"): np.digitize(latent, [-0.5, 0.5]),
        ("poisson", "negative_binomial"): rng.poisson(np.exp(latent / 1.5)),
        ("gamma", "cox", "weibull"): np.exp(latent),
    }
    [table["y"]] = [y for names, y in responses.items() if family in names]
    table = table.rename(columns={"is": "treated"}).astype({"treated": object})
    is_hole = rng.random(table.shape) < [0.12, 0.12, 0.12, 0.12, 0.0]
    return table, table.mask(is_hole)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:The fit is too sure", "ignore::pymc_asi.ConvergenceWarning")
def test_every_family_keeps_all_rows_and_predicts_through_holes(family):
    whole, table = study(family)
    options = {"binomial": {"trials": 2}, "cox": {"event": True}, "weibull": {"event": True}}
    formula = "y ~ ns(x, df=3) + z * treated + site"
    idata = quick_fit(formula, table, family=family, missing="impute", **options.get(family, {}))
    assert idata["selection"].sizes["row"] == len(table)
    assert asi.select(idata) == ["ns(x, df=3)"]
    known, imputed = (
        asi.predict(idata, each, kind="linear", random_seed=1).std(["chain", "draw"]).values
        for each in (whole, table)
    )
    lacks_x = table["x"].isna().to_numpy()
    assert np.median(imputed[lacks_x] / known[lacks_x]) > 1.2
    np.testing.assert_allclose(np.median(imputed[~lacks_x] / known[~lacks_x]), 1.0, atol=0.1)
    change = asi.effects(idata, "x", [-1, 1], scale="response")
    assert (change["lower"] * change["upper"] > 0).any()


def test_without_a_formula_and_with_random_effects():
    whole, table = study()
    table.loc[0, "y"] = NAN
    groups = np.arange(150) % 10
    with pytest.warns(UserWarning, match="Left out 1 of 150 rows"):
        idata = fit(table.drop(columns="y"), table["y"], missing="impute", random=groups)
    row = asi.summary(idata).loc["x"]
    assert abs(row["mean"] - np.polyfit(whole["x"], whole["y"], 1)[0]) < 2 * row["sd"]


def test_the_error_offers_it_first():
    with pytest.raises(ValueError, match=r"(?s)missing='impute'.*'drop'"):
        fit(FORMULA, TINY)


@pytest.mark.parametrize("shape, what", [((50, 101), "100 columns"), ((10_001, 2), "10,000 inc")])
def test_past_its_limits_it_is_refused(shape, what):
    X = np.random.default_rng(0).normal(size=shape)
    X[1:, 0] = NAN
    X[0, 1] = NAN
    with pytest.raises(ValueError, match=f"at most {what}"):
        fit(X, np.arange(len(X)), missing="impute")


def test_what_needs_a_complete_table_refuses_it():
    with pytest.raises(ValueError, match="can't be enumerated"):
        asi.enumerate_models(FORMULA, TINY, g=1, h=0.5, missing="impute")
    with pytest.raises(ValueError, match="no imputing"):
        fit(FORMULA, TINY, g="zellner-siow", missing="impute")
