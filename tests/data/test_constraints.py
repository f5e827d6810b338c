"""`heredity`, `requires` and `max_size`, against enumeration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_asi as asi
from pymc_asi.engine import Constraints, Prior
from pymc_asi.results.priors import summaries as priors
from tests import exact, problems
from tests.engine.collapsed.test_exactness import check, prior_of
from tests.harness import (
    assert_exact,
    assert_pip,
    fit,
    quick_fit,
    regression,
    tuned_chain,
)

MAIN = problems.correlated(3, n=40, rho=0.3)[0] - np.arange(3)
TERMS = ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]
X = np.column_stack(
    [MAIN[:, ["abc".index(f) for f in term.split(":")]].prod(axis=1) for term in TERMS]
)
Y = 0.6 * X[:, 3] + 0.4 * X[:, 6] + np.random.default_rng(1).standard_normal(40)
TABLE = pd.DataFrame(MAIN, columns=list("abc")).assign(y=Y)
ANCESTORS = [[], [], [], [0, 1], [0, 2], [1, 2], [0, 1, 2, 3, 4, 5]]
REQUIRES = {"a:b": ["a", "b"], "a:c": ("a", "c"), "b:c": ["b", "c"], "a:b:c": ["a:b", "a:c", "b:c"]}
H = {"fixed": (0.6, 0.6), "beta": (pm.Beta.dist(2, 1), (2.0, 1.0))}


def cut_down(answer, ancestors=ANCESTORS, most=None):
    models = answer.models
    allowed = models.sum(axis=1) <= (most or np.inf)
    for child, parents in enumerate(ancestors):
        allowed &= (models[:, child] == 0) | models[:, parents].all(axis=1)
    weights = answer.probabilities * allowed
    return exact.Posterior(models, weights / weights.sum(), answer.means)


@pytest.mark.parametrize("most", [None, 4])
@pytest.mark.parametrize("h", H)
def test_both_ways_of_saying_it_and_the_prior(h, most):
    given, theirs = H[h]
    answer = cut_down(exact.linear(X, Y, g=0.5, h=theirs), most=most)
    options = {"g": 0.5, "h": given, "max_size": most, "standardize": False}
    by_hand = asi.enumerate_models(pd.DataFrame(X, columns=TERMS), Y, requires=REQUIRES, **options)
    np.testing.assert_allclose(by_hand.pip, answer.pip, atol=1e-10)
    idata = fit("y ~ a * b * c", TABLE, heredity=True, precision=0.004, **options)
    assert_pip(idata, answer.pip)
    prior = cut_down(exact.linear(0 * X, Y, g=0.5, h=theirs), most=most)
    np.testing.assert_allclose(idata["selection"]["prior_pip"], prior.pip, atol=1e-10)
    sizes = np.bincount(prior.models.sum(axis=1), prior.probabilities)
    np.testing.assert_allclose(
        idata["selection"]["prior_size"], sizes[: 1 + (most or 7)], atol=1e-10
    )


def constrained(slab="independent", h=0.6, ancestors=ANCESTORS, most=5, X=X):
    plain = prior_of(X.shape[1], 0.5, h, slab)
    prior = Prior(plain.log_odds, plain.slab, plain.beta, Constraints.of(ancestors, most))
    answer = cut_down(exact.linear(X, Y, g=0.5, h=h, slab=slab), ancestors, most)
    return regression(X).target(Y, prior), answer


@pytest.mark.parametrize("ancestors, most", [(ANCESTORS, None), ([], 1), (ANCESTORS, 5)])
@pytest.mark.parametrize("settings", [{"swaps": False}, {}, {"temperatures": 3, "replicas": 2}])
@pytest.mark.parametrize("method", ["asi", "eia", "add_delete_swap"])
@pytest.mark.long
def test_every_move_keeps_the_constraints(method, settings, ancestors, most):
    for slab, h in (("independent", 0.6), ("zellner", (2.0, 1.0))):
        target, answer = constrained(slab, h, ancestors, most)
        check(
            tuned_chain(target, 2048, method=method, **settings),
            answer,
            8000,
            32,
            0.03,
        )


def test_twins_under_zellners_slab():
    target, answer = constrained(
        "zellner", X=X[:, [0, 1, 0, 3]], ancestors=[[], [], [], [0, 1]], most=3
    )
    check(tuned_chain(target), answer)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_other_families(family):
    columns, y = (
        X[:, [0, 1, 3, 2]],
        (Y > 0) * 1 if family == "bernoulli" else np.floor(np.exp(Y.clip(max=2) / 1.5)),
    )
    answer = cut_down(exact.generalised(family, columns, y, g=0.5, h=0.6), [[], [], [0, 1], []], 3)
    idata = fit(
        columns,
        y,
        family=family,
        g=0.5,
        h=0.6,
        requires={2: [0, 1]},
        max_size=3,
        standardize=False,
        precision=0.004,
    )
    assert_pip(idata, answer.pip, oracle=exact.IMPORTANCE_ERROR)


def test_interactions_leave_the_prior_of_a_main_effect_alone(monkeypatch):
    requires = ((), (), (), (0, 1), (0, 2), (1, 2), (0, 1, 2, 3, 4, 5))
    models = exact.all_models(7)
    expected = np.exp(exact.log_model_prior(models, exact.UpToAHalf(1, 1, requires))) @ models
    for most in (7, 0):
        monkeypatch.setattr(priors, "MOST_LISTED", most)
        found = quick_fit("y ~ a * b * c", TABLE)["selection"]["prior_pip"]
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(
        expected[:3], quick_fit("y ~ a + b + c", TABLE)["selection"]["prior_pip"]
    )


@pytest.mark.parametrize("given", [{"max_size": 3}, {"h": pm.Beta.dist(1, 1)}])
def test_the_prior_is_sampled_where_it_cannot_be_listed(given, monkeypatch):
    listed = quick_fit("y ~ a * b * c", TABLE, **given)["selection"]
    monkeypatch.setattr(priors, "MOST_LISTED", 0)
    sampled = quick_fit("y ~ a * b * c", TABLE, **given)["selection"]
    # Eight moves lie between two draws, which may leave a memory of as many draws.
    tolerance = 5 * 0.5 * np.sqrt(8 / priors.PRIOR_DRAWS)
    for name in ("prior_pip", "prior_size"):
        np.testing.assert_allclose(sampled[name], listed[name], atol=tolerance)


def test_a_forced_interaction_brings_its_lower_terms():
    idata = quick_fit("y ~ a * b + c", TABLE, always=["a:b"])
    assert idata.posterior["always"].values.tolist() == ["a", "b", "a:b"]


def test_certain_predictors_bring_their_parents():
    found = asi.enumerate_models(
        "y ~ a * b + c", TABLE, g=1, h=[0.3, 0.3, 0.3, 1.0], heredity=True
    ).pip
    assert list(found.round(9) == 1) == [True, True, False, True]
    idata = fit(
        "y ~ a * b", TABLE, g=1, h=0.5, always=["a"], requires={"b : a": "b"}, standardize=False
    )
    assert_exact(
        idata.posterior["gamma"],
        cut_down(exact.linear(X[:, [1, 3]], Y, g=1.0, h=0.5, always=X[:, :1]), [[], [0]]),
        0.02,
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"requires": {"b": ["a:b"]}}, "circle: 'a:b' → 'b' → 'a:b'"),
        ({"requires": {"a": ["z"]}}, "`requires` names 'z'"),
        ({"requires": ["a"]}, "must map a predictor"),
        ({"max_size": 0}, "`max_size`"),
        ({"max_size": 1, "h": 1.0}, "keeps 3 predictors in"),
        ({"requires": {"a": ["b"]}, "always": ["a"]}, "'a' is in `always`, and requires 'b'"),
    ],
)
def test_bad_constraints(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit("y ~ a * b", TABLE, **options)
    with pytest.raises(ValueError, match="needs a formula"):
        fit(X, Y, heredity=True)
