"""Data as users have them. `enumerate_models` is exact, so equality can be tested."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse

import pymc_asi as asi
from tests import exact, problems
from tests.harness import assert_mean, assert_pip, fit, quick_fit

X, Y = problems.correlated(5)
FRAME = pd.DataFrame(X, columns=list("abcde"))
COLOUR = np.array(["red", "green", "blue"])[np.arange(40) % 3]


def pip(X, y, **options):
    return asi.enumerate_models(X, y, **{"g": 4, "h": 0.3} | options).pip


@pytest.mark.parametrize("slab", ["independent", "zellner"])
def test_identical_columns(slab):
    twins = FRAME.assign(twin=FRAME["b"])
    y = Y + 2 * X[:, 1]
    idata = fit(twins, y, g=100, h=0.1, slab=slab, standardize=False, precision=0.002)
    assert_pip(idata, exact.linear(twins, y, g=100.0, h=0.1, slab=slab).pip, 0.01)
    assert asi.summary(idata).notna().all().all()
    assert {"b", "twin"} in map(set, asi.credible_sets(idata)["predictors"])
    together = idata.posterior["gamma"].sel(predictor=["b", "twin"]).all("predictor").any()
    assert bool(together) == (slab == "independent")


def test_a_constant_column_is_named_keeps_its_row_and_changes_nothing():
    with pytest.warns(UserWarning, match="constant column.*'same'"):
        frame = FRAME.assign(same=0.1)[["a", "same", *"bcde"]]
        idata = fit(frame, Y, g=4, standardize=False, precision=0.002)
    assert list(asi.summary(idata).index) == ["a", "same", *"bcde"]
    assert_pip(
        idata, np.insert(exact.linear(X, Y, g=4.0, h=exact.UpToAHalf(1, 1)).pip, 1, 0.0), 0.01
    )


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("n, p", [(4, 12), (10, 1)])
def test_extreme_shapes(n, p, slab):
    X, y = problems.correlated(p, n, rho=0.3)
    expected = exact.linear(X, y, g=4.0, h=0.3, slab=slab).pip
    np.testing.assert_allclose(pip(X, y, slab=slab), expected, atol=1e-9)
    idata = fit(X, y, g=4, h=0.3, slab=slab, standardize=False, precision=0.002)
    assert_pip(idata, expected, 0.01)


def test_forced_columns_do_not_count_towards_the_size():
    options = {"always": ["a", "c"], "g": 1e-12, "h": pm.Beta.dist(1, 1)}
    expected = np.array([2, 1, 1, 2]) / 6
    frame = FRAME.iloc[:, :4]
    np.testing.assert_allclose(
        asi.enumerate_models(frame, Y, **options).probabilities, expected, 1e-6
    )
    idata = fit(frame, Y, **options)
    codes = idata.posterior["gamma"].values @ [1, 2]
    assert_mean(codes[..., None] == np.arange(4), expected, 0.01)
    assert list(asi.summary(idata)["pip"].round(1)) == [1, 0.5, 1, 0.5]


def test_prior_probabilities_by_name_including_zero_and_one():
    h = {"e": 0.3, "d": 1.0, "c": 0.3, "b": 0.0, "a": 0.6}
    expected = exact.linear(X, Y, g=4.0, h=np.array([0.6, 0, 0.3, 1, 0.3])).pip
    np.testing.assert_allclose(pip(FRAME, Y, h=pd.Series(h)), expected, atol=1e-10)
    idata = fit(FRAME, Y, g=4, h=h, standardize=False, precision=0.002)
    assert_pip(idata, expected, 0.01)
    assert list(asi.summary(idata)["pip"][["b", "d"]]) == [0, 1]


@pytest.mark.parametrize("case", ["many rows", "perfect fit", "shifted"])
def test_large_numbers(case):
    X, y = problems.correlated(5, n=100_000 if case == "many rows" else 40, rho=0.3)
    y = 2 * X[:, 1] - X[:, 4] if case == "perfect fit" else y
    plain = pip(X, y, g=pm.HalfCauchy.dist(1), standardize=True)
    if case == "shifted":
        X, y = X + np.array([0, 1e9, 0, -1e9, 0]), y + 1e9
    else:
        assert (plain.round() == [0, 1, 0, 0, 1]).all()
    idata = fit(X, y, h=0.3, slab="independent")
    assert_pip(idata, plain.to_numpy(), 0.01)
    assert np.isfinite(idata.posterior["sigma"]).all()


def spoilt(column, row, value):
    frame = FRAME.copy()
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    "X, y, message",
    [
        (spoilt("c", 7, np.nan), Y, "Column 'c' of `X`.*NaN.*row 7"),
        (spoilt("c", 7, np.inf).to_numpy(), Y, "Column 2 of `X`.*infinite.*row 7"),
        (sparse.csr_array(spoilt("c", 7, np.nan)), Y, "Column 2 of `X`.*row 7"),
        (np.ma.masked_equal(X, X[7, 2]), Y, "Column 2 of `X`.*row 7"),
        (spoilt("c", 7, np.nan).astype("Float64"), Y, "Column 'c' of `X`.*row 7"),
        (pl.DataFrame({"c": [None, *X[1:, 0]]}), Y, "Column 'c' of `X`.*row 0"),
        (FRAME.assign(f=[None, *COLOUR[1:]]), Y, "Column 'f' of `X`.*missing.*row 0"),
        (X, [*Y[:3], np.nan, *Y[4:]], "`y`.*NaN.*row 3"),
        (X, Y[:-1], "`y` has 39 rows, but `X` has 40"),
        (X.T, Y, "transposed"),
        (X, np.ones(40), "`y` is constant"),
        (X, X[:, :2], "`y` must be one column"),
        (X, COLOUR, "`y` must hold numbers"),
        (X[:, :0], Y, "`X` is empty"),
        (X[None], Y, "`X` must have rows and columns"),
        (FRAME, pd.Series(Y, index=np.arange(1, 41)), "different indexes"),
        (FRAME.assign(f=["1,5", "2,5"] * 20), Y, "'f'.*numbers written as text"),
        (FRAME.assign(f=[" 2.0", "3.0"] * 20), Y, "'f'.*numbers written as text"),
        (FRAME.assign(f=["3%", "4%", "5%", "n/a"] * 10), Y, "'f'.*numbers written as text.*'n/a'"),
        (FRAME.assign(f=[f"id{i}" for i in range(40)]), Y, "'f'.*looks like an ID"),
        (FRAME.assign(f=pd.date_range("2020", periods=40)), Y, "'f'.*dates"),
        (FRAME.assign(f=["2020-01-01", "2020-02-01"] * 20), Y, "'f'.*dates"),
        (FRAME.set_axis(list("abcda"), axis=1), Y, "repeated column names: 'a'"),
    ],
)
def test_bad_data(X, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(X, y)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"always": ["z"]}, "`always` names 'z'"),
        ({"always": list("abcde")}, "nothing to select"),
        ({"always": np.column_stack([X[:, 0], 2 * X[:, 0]])}, r"`always` column 'always\[1\]'"),
        ({"always": Y}, "explain `y` exactly"),
        ({"groups": [1, 2]}, "`groups` has 2 labels"),
        ({"groups": {"z": 1}}, "`groups` names 'z'"),
        ({"weights": np.arange(40) - 1}, "`weights` must be positive, but row 0"),
        ({"h": {"a": 0.5}}, "`h` has no entry for 'b'"),
    ],
)
def test_bad_extras(options, message):
    with pytest.raises(ValueError, match=message):
        fit(FRAME, Y, **options)


def test_rows_are_matched_by_index():
    weights = pd.Series(np.linspace(1, 2, 40))
    shuffled = pip(FRAME, pd.Series(Y)[::-1], weights=weights.sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled, pip(X, Y, weights=weights.to_numpy()), 1e-10)


WHOLE = np.round(3 * X)


@pytest.mark.parametrize(
    "given",
    [
        WHOLE.astype(np.int64),
        WHOLE.astype(np.int8),
        WHOLE.astype(np.float16),
        WHOLE.astype(np.float32),
        WHOLE.astype(object),
        (WHOLE + 200).astype(np.uint8),
        np.asfortranarray(WHOLE),
        np.repeat(WHOLE, 2, axis=1)[:, ::2],
        WHOLE.tolist(),
        pd.DataFrame(WHOLE).astype("Int64"),
        pd.DataFrame(WHOLE).astype({0: int, 1: "float32"}),
        pl.DataFrame(WHOLE),
        xr.DataArray(WHOLE),
        sparse.coo_matrix(WHOLE),
    ],
    ids=lambda given: type(given).__name__,
)
def test_types_of_x(given):
    np.testing.assert_allclose(pip(given, Y), pip(WHOLE, Y), 1e-10)


def test_booleans_and_types_of_y():
    expected = pip((X > 2).astype(float), Y)
    for y in (list(Y), Y[:, None], pl.Series(Y), xr.DataArray(Y), pd.DataFrame({"y": Y})):
        np.testing.assert_allclose(pip(X > 2, y), expected, 1e-10)
        np.testing.assert_allclose(pip((FRAME > 2).astype("boolean"), y), expected, 1e-10)


def test_the_users_arrays_are_not_changed():
    arrays = [X.copy(), Y.copy(), np.linspace(1, 2, 40), np.linspace(0, 1, 40) ** 2]
    before = [array.copy() for array in arrays]
    quick_fit(arrays[0], arrays[1], weights=arrays[2], always=arrays[3])
    assert all(
        np.array_equal(a, b) and a.flags.writeable for a, b in zip(arrays, before, strict=True)
    )


def test_names_carry_through():
    coords = {"variable": list("abcde")}
    tables = [pl.DataFrame(FRAME.to_dict("list")), xr.DataArray(X, coords, ("row", "variable"))]
    for table in (*tables, FRAME.to_xarray()):
        assert list(pip(table, Y).index) == list("abcde")


@pytest.mark.parametrize("kind", ["text", "categorical", "polars"])
def test_a_factor_is_one_predictor(kind):
    y = Y + (COLOUR == "red")
    frame = FRAME.assign(colour=pd.Categorical(COLOUR) if kind == "categorical" else COLOUR)
    frame = frame[["a", "colour", "b"]]
    frame = pl.DataFrame(frame.to_dict("list")) if kind == "polars" else frame
    expanded = np.column_stack([X[:, 0], COLOUR == "green", COLOUR == "red", X[:, 1]])
    idata = fit(frame, y, g=4, h=0.3, standardize=False)
    assert_pip(idata, exact.linear(expanded, y, g=4.0, h=0.3, groups=[0, 1, 1, 2]).pip, 0.01)
    assert list(asi.summary(idata).index) == ["a", "colour", "b"]
    dummies = idata.posterior["beta"].sel(term=["colour[green]", "colour[red]"]) != 0
    assert (dummies == idata.posterior["gamma"].sel(predictor="colour")).all()
