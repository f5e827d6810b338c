"""Duplicates, predictors that matter only together, very wide factors and rare columns."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_asi as asi
from pymc_asi.engine import Duplicates, error_weights
from tests import exact, problems
from tests.harness import assert_exact, assert_mean, assert_pip, fit, quick_fit

BASE, Y = problems.correlated(3, rho=0.5)
# Columns 1, 3 and 4 are duplicates. Column 5 has another prior, and column 6 another scale.
X = np.column_stack([BASE, BASE[:, 1], 2 - BASE[:, 1], BASE[:, 1], 2 * BASE[:, 1]])
H = np.array([0.3] * 5 + [0.1, 0.3])


def pips(idata):
    return idata["selection"]["pip"].values


def check_duplicates(store=np.asarray, slab="independent"):
    idata = fit(store(X), Y, g=2.0, h=H, slab=slab, standardize=False, draws=2500)
    answer = exact.linear(X, Y, g=2.0, h=H, slab=slab)
    assert_exact(idata.posterior["gamma"], answer, 0.015)
    assert_mean(idata.posterior["beta"], answer.means["beta"], 0.02, "beta")
    assert_mean(idata.posterior["intercept"], answer.means["flat"][0], 0.05, "the intercept")
    assert_pip(idata, answer.pip)
    assert pips(idata)[1] == pips(idata)[3] == pips(idata)[4] != pips(idata)[6]


class TestDuplicates:
    @pytest.mark.parametrize(
        "store, slab", [(np.asarray, "zellner"), (sparse.csc_array, "independent")]
    )
    def test_they_get_one_pip_and_the_draws_stay_exact(self, store, slab):
        check_duplicates(store, slab)

    def test_a_shuffle_that_forgets_the_signs_fails(self, monkeypatch):
        def broken(self, *given):
            right(self._replace(signs=np.abs(self.signs)), *given)

        right = Duplicates.shuffle
        monkeypatch.setattr(Duplicates, "shuffle", broken)
        with pytest.raises(AssertionError, match="beta is off by"):
            check_duplicates()

    def test_equal_products_with_the_response_are_not_enough(self):
        y = np.arange(40) % 2 * 1.0
        first = (np.arange(40) % 4 == 1) * 1.0
        X = np.column_stack([first, np.roll(first, 2), first, (np.arange(40) % 8 == 1) * 1.0])
        X[:2] = X[1::-1].copy()
        idata = fit(X, y, family="normal", g=0.02, h=0.5, standardize=False)
        assert_pip(idata, exact.linear(X, y, g=0.02, h=0.5).pip)
        assert pips(idata)[0] == pips(idata)[2] != pips(idata)[1]

    @pytest.mark.parametrize("family", ["normal", "poisson", "categorical"])
    def test_of_whole_factors_in_any_family(self, family):
        rng = np.random.default_rng(0)
        levels, x = rng.integers(3, size=90), rng.standard_normal(90)
        names = np.array(list("abc"))[levels]
        table = pd.DataFrame({"f": names, "x": x, "again": names, "minus": -x})
        idata = quick_fit(table, rng.binomial(2, 0.3 + 0.15 * levels), family=family)
        assert pips(idata)[0] == pips(idata)[2]
        assert pips(idata)[1] == pips(idata)[3] != pips(idata)[0]

    def test_but_not_one_that_another_requires(self):
        idata = fit(X[:, [0, 1, 3]], Y, g=2.0, h=0.5, requires={0: [1]})
        assert pips(idata)[1] > pips(idata)[2] + 0.03

    def test_of_summary_statistics(self):
        z, ld, n, *_ = problems.locus([5], p=12)
        order, signs = [*range(12), 5], np.append(np.ones(12), -1)
        ld = ld[np.ix_(order, order)] * np.outer(signs, signs)
        found = pips(asi.fine_map(z[order] * signs, ld, n, random_seed=1, progressbar=False))
        assert found[5] == found[12] > 0.3


def test_a_predictor_keeps_the_weight_that_has_lowered_its_error():
    first = error_weights(np.array([0.01, 0.03]), None)
    np.testing.assert_allclose(first, [0.1, 0.9], rtol=1e-6)
    assert error_weights(np.array([0.01, 0.01]), first)[1] > 0.6


def test_a_long_run_that_is_steered_stays_exact():
    X, y, g, h = problems.two_modes()
    idata = fit(X, y, g=g, h=h, standardize=False, temperatures=1, chains=8, precision=0.003)
    assert_pip(idata, exact.linear(X, y, g=g, h=h).pip, 0.015)


@pytest.mark.parametrize("spread, least", [(0.0, 0.0), (0.65, 0.1), (1.5, 0.99)])
def test_a_factor_too_wide_to_swap_moves_with_g(spread, least):
    """Without the factor g suits one large slope, and with it is a small part of that."""
    rng, n, width = np.random.default_rng(0), 360, 60
    levels, x = np.arange(n) % width, rng.standard_normal((n, 2))
    y = x @ [2.0, 0.15] + spread * rng.standard_normal(width)[levels] + rng.standard_normal(n)
    X, groups = np.hstack([x, 5 * np.eye(width)[levels]]), [0, 1] + [2] * width
    g = stats.invgamma(0.5, scale=0.05)
    answer = exact.linear(X, y, g=g, h=0.5, groups=groups)
    assert least <= answer.pip[2] <= least + 0.6
    prior = pm.InverseGamma.dist(0.5, 0.05)
    assert_pip(fit(X, y, g=prior, h=0.5, groups=groups, standardize=False), answer.pip, 0.03)


@pytest.mark.parametrize("effect", [0.165, 1.0])
def test_a_wide_block_is_found_among_many_columns_that_are_seldom_in(effect):
    """The others' prior is so small that the exact answer can leave them out."""
    rng, n, others = np.random.default_rng(0), 200, 5000
    X = rng.standard_normal((n, 61 + others))
    y = 0.3 * X[:, 0] + effect * X[:, 1:61].sum(axis=1) + rng.standard_normal(n)
    groups, h = np.r_[0, [1] * 60, 2 + np.arange(others)], np.r_[0.5, 1e-4, [1e-12] * others]
    answer = exact.linear(X[:, :61], y, g=0.25, h=h[:2], groups=groups[:61])
    idata = fit(X, y, g=0.25, h=h, groups=groups, standardize=False)
    assert answer.pip[1] > 0.1
    assert_pip(idata, np.append(answer.pip, np.zeros(others)), 0.03)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.parametrize("groups", [[0, 1, 2, 3], [0, 1, 2, 2]])
def test_columns_that_few_rows_speak_about(family, groups):
    """One is separated, and two share their rows. Row 0 is among them, as is a shift."""
    rng, n = np.random.default_rng(1), 150
    rows = np.arange(n)
    X = np.column_stack([rng.standard_normal(n), 3.0 + (rows < 4), rows % 30 == 7, rows % 15 == 7])
    y = rng.binomial(1, 0.4, n) * (rows >= 4)
    options = {"g": 4.0, "h": 0.5, "groups": groups}
    idata = fit(X, y, family=family, standardize=False, precision=0.004, **options)
    answer = exact.generalised(family, X, y, **options)
    assert_pip(idata, answer.pip, oracle=exact.IMPORTANCE_ERROR)
    assert_mean(idata.posterior["intercept"], answer.means["first"][0], 0.2, "the intercept")
