"""Inputs whose answer would be wrong or doubtful: each is put right, refused or warned of."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_asi as asi
from tests import problems
from tests.harness import fit, marginal_model, quick_fit, sample

X, Y = problems.correlated(4, n=60, rho=0.3)
TABLE = pd.DataFrame(X, [f"r{i}" for i in range(60)], list("abcd")).assign(y=np.exp(Y / 4))


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="error"):
        yield


def test_a_surveys_weights():
    with pytest.warns(UserWarning, match="takes 60 rows for 2.*survey"):
        quick_fit(X, np.median(Y) < Y, weights=np.linspace(50.5, 900, 60))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.linspace(0.1, 2, 60)},
        {"weights": 1e5, "family": "normal"},
        {"weights": 1 + np.arange(60), "family": "bernoulli"},
    ],
)
def test_weights_that_are_as_meant(options, quietly):
    quick_fit(X, np.arange(60) % 2, **options)


def test_separated_classes_beside_flat_columns_have_finite_slopes(quietly):
    table = asi.summary(fit(X, X[:, 0] > 0, always=[2, 3]))
    assert table["pip"][0] > 0.99
    assert 1 < table["lower_if_in"][0] < table["upper_if_in"][0] < 100


@pytest.mark.parametrize(
    "index", [TABLE.index, np.arange(60) // 2, pd.date_range("2020", periods=60)]
)
@pytest.mark.filterwarnings("ignore")
def test_rows_keep_their_labels(index):
    table = TABLE.set_axis(index).assign(a=np.where(np.arange(60) < 3, np.nan, X[:, 0]))
    table.iloc[9, -1] = 1e3
    idata = quick_fit("y ~ .", table, missing="drop")
    idata = asi.recover(idata, log_likelihood=True, posterior_predictive=True)
    for group in ("observed_data", "log_likelihood", "posterior_predictive", "selection"):
        assert (idata[group]["row"].values == np.asarray(index[3:])).all()
    k = az.loo(idata, pointwise=True).pareto_k
    assert k["row"].values[k.values.argmax()] == index[9]


def test_a_transformed_response_is_not_compared_in_silence(quietly):
    asi.recover(quick_fit("log(y) ~ a", TABLE), log_likelihood=True)
    with pytest.warns(UserWarning, match=r"'floor\(9 \* y\)'.* no Jacobian"):
        asi.recover(quick_fit("floor(9 * y) ~ a", TABLE), log_likelihood=True)


def test_columns_too_small_for_the_default_prior():
    with pytest.warns(UserWarning, match="standardize=True, or pass `g`"):
        quick_fit(X / 1e4, Y, standardize=False)


def by_each_door(door, X, y, g):
    if door == "fit":
        return asi.summary(fit(X, y, g=g, h=0.5, standardize=False))
    if door == "enumerate":
        return asi.enumerate_models(X, y, g=g, h=0.5).pip.to_frame()
    with marginal_model(X, y, g, 0.5) as model:
        assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
        return asi.summary(asi.recover(sample(asi.ASIStep(), 300), random_seed=0))


@pytest.mark.parametrize("door", ["fit", "enumerate", "sample"])
def test_a_fit_that_is_exact_to_rounding(door):
    y = X[:, 0] + 1e-7 * X[:, 1] + 1e-8 * np.cos(np.arange(60) ** 2)
    with pytest.warns(UserWarning, match="exact to rounding.*`always`"):
        by_each_door(door, X, y, 1e14)
    assert asi.enumerate_models(X, y, g=1e4, h=0.5, always=[0]).pip[1] > 0.99


@pytest.mark.parametrize("door", ["fit", "enumerate", "sample"])
@pytest.mark.parametrize("scale", [2.0**530, 2.0**-565])
def test_the_scale_of_y_changes_only_the_coefficients(door, scale):
    expected, found = (by_each_door(door, X, each * Y, 4.0) for each in (1.0, scale))
    found[found.columns[3:]] /= scale
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("scale", [1e170, 1e-170])
def test_columns_whose_squares_cannot_be_held(scale):
    with pytest.raises(ValueError, match=r"column number 2 .*Rescale"):
        fit(X * [1, 1, scale, 1], Y)


BLOCK = 0.98 + 0.02 * np.eye(10)


@pytest.mark.parametrize("seed", range(4))
def test_one_block_of_linked_variants_is_one_set(seed):
    z = 10 * BLOCK[0] + np.linalg.cholesky(BLOCK) @ np.random.default_rng(seed).normal(size=10)
    idata = asi.fine_map(
        np.sort(z)[::-1] if seed else np.full(10, 10.0),
        BLOCK,
        5000,
        random_seed=1,
        progressbar=False,
    )
    [found] = asi.credible_sets(idata).itertuples()
    assert found.coverage >= 0.95
    assert found.min_correlation > 0.97


def test_a_pure_group_is_a_set_in_a_table_too():
    copies = X[:, :1] + 0.02 * np.random.default_rng(0).normal(size=(60, 6))
    sets = asi.credible_sets(fit(np.hstack([copies, X[:, 3:]]), 3 * X[:, 0] + Y / 9, h=0.5))
    assert any(set(each) <= set(range(6)) for each in sets["predictors"])


NAMES = list("abc")
Z, LD = pd.Series([6.0, 1.0, 0.5], NAMES), pd.DataFrame(np.eye(3), NAMES, NAMES)


def test_what_has_no_labels_must_say_which_order_it_follows():
    h = pd.Series([0.9, 0.1, 0.01], NAMES)
    with pytest.raises(ValueError, match=r"pd.Series\(h, index=z.index\)"):
        asi.fine_map(Z[::-1], LD, 1000, h=h.to_numpy()[::-1])
    idata = asi.fine_map(Z[::-1], LD, 1000, h=h[::-1], progressbar=False)
    np.testing.assert_allclose(idata["selection"]["prior_pip"], h)
    with pytest.warns(UserWarning, match="`position` has no labels"):
        asi.plot_locus(idata, [3, 2, 1])


def test_heritabilities_are_no_probabilities():
    with pytest.warns(UserWarning, match="`h` sums to 6e-06"):
        asi.fine_map(Z, LD, 1000, h=[1e-6, 2e-6, 3e-6], progressbar=False)


def test_a_locus_has_its_own_seed_and_no_fourth_item():
    own = {"z": Z[:2] * [0.9, 5], "ld": [[1, 0.97], [0.97, 1]], "n": 1000, "random_seed": 5}
    with pytest.warns(UserWarning, match="1 of 2 loci have no answer"):
        table = asi.fine_map_loci([own, (Z, LD, 1000, 400)], progressbar=False)
    pip = asi.summary(asi.fine_map(**own, progressbar=False))["pip"]
    assert table["pips"][0] == tuple(pip[list(table["predictors"][0])])
    assert "has 4 items" in table["error"].iloc[-1]
