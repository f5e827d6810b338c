"""`top_models`, `select` and `credible_sets`."""

import numpy as np
import pytest

import pymc_asi as asi
from tests import exact, problems
from tests.harness import LIMIT, fit, marginal_model, quick_fit, sample
from tests.results.test_diagnostics import result


def test_top_models_match_enumeration():
    X, y = problems.correlated(5)
    answer = exact.linear(X, y, g=4.0, h=0.3)
    truth = {
        tuple(np.flatnonzero(m)): p
        for m, p in zip(answer.models, answer.probabilities, strict=True)
    }
    with marginal_model(X, y):
        sampled = sample(asi.ASIStep(steps_per_draw=64))
    for idata in (sampled, fit(X, y, g=4, h=0.3, standardize=False)):
        table = asi.top_models(idata, 5)
        assert table["probability"].is_monotonic_decreasing
        errors = table["probability"] - [truth[model] for model in table["predictors"]]
        assert (errors.abs() < LIMIT * table["mcse"]).all()
        assert table["predictors"][0] == max(truth, key=truth.get)


def test_select():
    pip = np.array([0.6, 0.99, 0.1, 0.85, 0.45])
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(4000.0), (5, 1)), axis=1).T
    idata = result((ranks < 4000 * pip).reshape(4, 1000, 5))
    assert asi.select(idata) == ["x1", "x3", "x0"]
    assert asi.select(idata, fdr=0.1) == ["x1", "x3"]
    assert asi.select(idata, fdr=0.3) == ["x1", "x3", "x0", "x4"]
    assert asi.select(idata, fdr=0.001) == []
    with pytest.raises(ValueError, match="`fdr`"):
        asi.select(idata, fdr=10)


def test_sets_come_from_joint_draws_and_not_from_sums_of_probabilities():
    rng = np.random.default_rng(0)
    rivals = rng.choice(4, (4, 1000, 1), p=[0.6, 0.3, 0.08, 0.02]) == np.arange(4)
    together = np.repeat(rng.random((4, 1000, 1)) < 0.5, 2, axis=2)
    unrelated = rng.random((4, 1000, 8)) < 0.4
    sets = asi.credible_sets(result(np.dstack([rivals, together, unrelated])))
    assert list(sets["predictors"]) == [("x0", "x1", "x2")]
    assert sets["coverage"][0] == rivals[..., :3].any(axis=2).mean()
    assert np.isnan(sets["min_correlation"][0])


@pytest.mark.long
@pytest.mark.one_generation
def test_sets_and_selections_keep_their_promises_over_draws_from_the_prior():
    rng, hits, false_shares = np.random.default_rng(0), [], []
    for seed in range(120):
        X = problems.correlated(30, n=60, seed=seed, rho=0.98)[0]
        truth = rng.random(30) < 0.07
        y = X @ (truth * rng.normal(0, 2, 30)) + rng.standard_normal(60)
        idata = quick_fit(
            X, y, g=4, h=0.07, standardize=False, draws=1000, random_seed=seed, chains=1
        )
        sets = asi.credible_sets(idata)
        hits += [truth[list(members)].any() for members in sets["predictors"]]
        for members, least in zip(sets["predictors"], sets["min_correlation"], strict=True):
            assert least == pytest.approx(np.abs(np.corrcoef(X[:, list(members)].T)).min())
        chosen = asi.select(idata, fdr=0.1)
        false_shares += [1 - truth[chosen].mean()] if chosen else []
    assert len(hits) > 120
    assert np.mean(hits) >= 0.93
    assert np.mean(false_shares) <= 0.1
