"""One cause in a large block of near copies."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln, softmax

import pymc_asi as asi
from benchmarks import mishaps
from tests import exact
from tests.finemap.test_fine_map import fine_map
from tests.harness import assert_near, assert_pip, fit


def summarised(X, y):
    r = np.corrcoef(X.T, y)
    return r[-1, :-1] * np.sqrt((len(y) - 2) / (1 - r[-1, :-1] ** 2)), r[:-1, :-1], len(y)


@pytest.mark.parametrize("copies", [300, 1500])
@pytest.mark.parametrize("entry", ["fine_map", "fit"])
def test_one_cause_has_one_set_and_pips_that_sum_to_about_1(entry, copies):
    X, y, _ = mishaps.block_genotypes(copies, 0, n=3000)
    idata = fit(X, y) if entry == "fit" else fine_map(*summarised(X, y))
    pip = asi.summary(idata)["pip"].to_numpy()
    assert 0.9 < pip[:copies].sum() < 1.25
    assert_one_set_covers(idata, X, y, copies)


def assert_one_set_covers(idata, X, y, copies):
    [members] = asi.credible_sets(idata)["predictors"]
    alone = softmax(0.5 * len(y) * np.corrcoef(X.T, y)[-1, :copies] ** 2)
    assert max(members) < copies and alone[list(members)].sum() > 0.9


def test_a_set_takes_the_near_copies_that_no_draw_has():
    X, y, _ = mishaps.block_genotypes(2500, 0, n=3000)
    assert_one_set_covers(fine_map(*summarised(X, y)), X, y, 2500)


@pytest.mark.parametrize("entry", ["fine_map", "fit"])
def test_the_diluted_prior_is_the_stated_one(entry):
    X, y, _ = mishaps.block_genotypes(13, 0, n=600)
    X, g = X[:, :14], 0.02
    weights = np.minimum(1, 10 / (np.corrcoef(X.T) ** 32).sum(axis=0))
    even = exact.linear(stats.zscore(X), y, g=g, h=0.5)
    sizes = even.models.sum(axis=1)
    undiluted = betaln(1 + sizes, 6 + 14 - sizes)
    prior = softmax(undiluted + even.models @ np.log(weights))
    options = {"g": g, "expected_size": 2, "precision": 0.002}
    idata = fit(X, y, **options) if entry == "fit" else fine_map(*summarised(X, y), **options)

    def pips(prior):
        return prior * even.probabilities @ even.models / (prior @ even.probabilities)

    assert_pip(idata, pips(prior), oracle=0.0005)  # The weights are kept to 1%.
    with pytest.raises(AssertionError):
        assert_pip(idata, pips(softmax(undiluted)), oracle=0.0005)
    assert_near(idata["selection"]["prior_pip"].values, prior @ even.models, 0.002)
    assert_near(idata["selection"]["prior_size"].values, np.bincount(sizes, prior), 0.005)
    assert_near(asi.sensitivity(idata, g=[1.001 * g, 40 * g]).iloc[:, 0], pips(prior))


def test_spectra_are_not_diluted():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 1)) + 0.01 * rng.standard_normal((100, 30))
    idata = fit(X, X[:, 0] + rng.standard_normal(100), precision=0.05)
    assert not idata["selection"]["log_odds"].any()
