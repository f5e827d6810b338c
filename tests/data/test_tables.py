"""Tables as people have them: none may be misread in silence."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pymc_asi as asi
from tests.data.test_data import COLOUR, FRAME, X, Y, pip
from tests.harness import quick_fit

AGE = pd.Series(np.linspace(20, 70, 40), name="age")


def test_a_transformed_always_is_not_taken_from_the_raw_column():
    idata = quick_fit(FRAME, Y, always=np.log(AGE))
    with pytest.raises(ValueError, match=r"'age' of `X_new` may not be on its scale.*`always=`"):
        asi.predict(idata, FRAME.assign(age=AGE))
    with pytest.warns(UserWarning, match="taken from 'age'"):
        taken = asi.predict(idata, FRAME.assign(age=np.log(AGE)))
    np.testing.assert_allclose(taken, asi.predict(idata, FRAME, always=np.log(AGE)))


@pytest.mark.parametrize(
    "X, options, message",
    [
        (FRAME, {"groups": {"a": "c", "b": "c"}}, "label 'c', which is also the name of a column"),
        (FRAME, {"always": FRAME[["a"]]}, "`always` already holds 'a'"),
        (FRAME, {"always": 3 * X[:, 1] + 1}, "`always` already holds 'b'"),
        (
            FRAME.assign(f=["Red", "red ", "blue", "blue"] * 10),
            {},
            "'f'.*letter case: 'Red', 'red '",
        ),
        (
            FRAME.assign(f=["a", "b", "?", "NA"] * 10),
            {},
            r"'f'.*'\?', 'NA', which may mean missing",
        ),
        (FRAME.assign(again=2 * Y), {}, "holds `y` itself, as 'again'"),
        (FRAME.assign(**{"Unnamed: 0": np.arange(40)}), {}, "'Unnamed: 0'.*row numbers"),
        (FRAME.assign(f=[0.1 + 0.2, 0.3] * 20), {}, "constant column.*'f'"),
    ],
)
def test_warnings_name_the_column(X, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        pip(X, Y, standardize=True, **options)
    assert caught[0].filename.endswith("test_data.py")


def test_an_ordinary_table_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        pip(
            FRAME.assign(colour=COLOUR, year=1e15 + np.arange(40) % 9),
            Y,
            always=AGE,
            groups={"a": "a", "b": "a"},
        )


@pytest.mark.parametrize(
    "always",
    [
        [False, True, False, True, False],
        np.arange(5) % 2 == 1,
        pd.Series([1, 0, 1, 0, 0], list("debac")) == 1,
        [1, 3],
        "pair",
    ],
)
def test_ways_of_pointing_at_always(always):
    found = pip(FRAME, Y, always=always, groups={"b": "pair", "d": "pair"})
    pd.testing.assert_series_equal(found, pip(FRAME, Y, always=["b", "d"]))


def test_many_fixed_effects_and_bands_are_factors():
    rng = np.random.default_rng(0)
    firm, bands = (
        np.arange(600) % 120,
        {"age": ["<18", "18-64", ">64"], "children": ["0", "1", "3+"]},
    )
    frame = pd.DataFrame({name: rng.choice(levels, 600) for name, levels in bands.items()})
    y = rng.standard_normal(120)[firm] + 0.2 * (frame["age"] == "<18") + rng.standard_normal(600)
    expected = pip(frame.astype("category"), y, always=np.eye(120)[firm, 1:])
    np.testing.assert_allclose(
        pip(frame.assign(firm=[f"f{i}" for i in firm]), y, always="firm"), expected
    )


@pytest.mark.parametrize(
    "names",
    [
        [10, 20, 30, 40, 50],
        [0.5, 1.0, 1.5, 2.0, 2.5],
        [1, "b", 2.5, ("d", 1), "e"],
        pd.MultiIndex.from_arrays([list("aabbc"), [1, 2, 1, 2, 1]]),
        pd.date_range("2020", periods=5),
    ],
    ids=lambda names: str(names[3]),
)
def test_names_come_back_as_given(names, tmp_path):
    frame = FRAME.assign(e=COLOUR).set_axis(names, axis=1)
    quick_fit(frame, Y + 3 * X[:, 1], always=[names[0]]).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    assert list(asi.summary(idata).index) == list(names) == list(pip(frame, Y).index)
    assert frame[asi.select(idata)].columns[0] == names[1]
    assert asi.predict(idata, frame[:2]).shape[-1] == 2


def test_a_prediction_with_a_multiindex_can_be_saved(tmp_path):
    rows = FRAME[:4].set_axis(
        pd.MultiIndex.from_product([["u", "v"], [1, 2]], names=["site", "visit"])
    )
    predicted = asi.predict(quick_fit(FRAME, Y), rows)
    predicted.to_netcdf(tmp_path / "prediction.nc")
    assert list(predicted["site"]) == list("uuvv")


@pytest.mark.parametrize(
    "levels, spellings",
    [([1, 2, 3], [[1.0, 3.0], ["1", "3"]]), ([False, True, True], [[0, 1], [0.0, 1.0]])],
)
def test_levels_that_are_numbers_match_however_they_are_written(levels, spellings):
    frame = FRAME.assign(f=pd.Categorical(np.array(levels)[np.arange(40) % 3]))
    idata = quick_fit(frame, Y + np.arange(40) % 3, h=0.9)
    for values in spellings:
        assert asi.predict(idata, frame.iloc[[0, 2]].assign(f=values)).equals(
            asi.predict(idata, frame.iloc[[0, 2]])
        )


def test_one_new_row():
    frame = FRAME.assign(colour=COLOUR)
    idata = quick_fit(frame, Y)
    for row in (frame.iloc[7], frame.iloc[7].to_dict()):
        np.testing.assert_allclose(asi.predict(idata, row), asi.predict(idata, frame[7:8]))


def test_rows_of_weight_zero_are_as_if_gone():
    weights, kept = np.arange(40) % 4, np.arange(40) % 4 > 0
    frame = FRAME.assign(colour=np.where(kept, COLOUR, "mauve"), a=FRAME["a"].where(kept))
    expected = pip(frame[kept], Y[kept], weights=weights[kept], always=AGE[kept], standardize=True)
    np.testing.assert_allclose(
        pip(frame, Y, weights=weights, always=AGE, standardize=True), expected
    )
    np.testing.assert_allclose(
        pip(frame.assign(w=weights), Y, weights="w", always=AGE, standardize=True), expected
    )


@pytest.mark.parametrize("kind", [pd.DataFrame, np.asarray, sparse.csc_array])
def test_incomplete_rows_are_dropped_and_counted(kind):
    gappy, y, age = X.copy(), Y.copy(), AGE.copy()
    gappy[[1, 2], 3], y[2], age[9] = np.nan, np.nan, np.nan
    kept = ~np.isin(np.arange(40), [1, 2, 9])
    with pytest.warns(
        UserWarning, match=r"Left out 3 of 40 rows.* 3 \(2\), `y` \(1\), 'age' \(1\)"
    ):
        found = pip(kind(gappy), y, always=age, missing="drop")
    np.testing.assert_allclose(found, pip(X[kept], Y[kept], always=AGE[kept].to_numpy()))


def test_x_passed_again_is_aligned_by_its_index():
    frame = FRAME.assign(a=FRAME["a"].mask(FRAME.index == 3)).set_axis([f"r{i}" for i in range(40)])
    with pytest.warns(UserWarning, match="Left out 1"):
        idata = quick_fit(frame, Y, missing="drop")
    expected = asi.recover(idata, log_likelihood=True).log_likelihood["y"]
    np.testing.assert_allclose(
        asi.recover(idata, log_likelihood=True, X=frame[::-1]).log_likelihood["y"], expected
    )
    with pytest.raises(ValueError, match="not the one that was fitted"):
        asi.recover(idata, log_likelihood=True, X=frame.dropna().to_numpy()[::-1])


@pytest.mark.parametrize(
    "X, y, options, message",
    [
        (FRAME.assign(last=np.nan), Y, {}, "'last' of `X` is empty"),
        (FRAME.assign(last=np.nan), Y, {"missing": "drop"}, "'last' of `X` is empty"),
        (FRAME, Y, {"weights": "bmi"}, "`weights` is 'bmi', but `X` has no such column"),
        (FRAME, pd.Categorical(COLOUR), {}, "For 3 classes, use family='categorical'"),
        (FRAME, pd.Categorical(np.arange(40) % 5), {}, "categorical of numbers"),
        (FRAME.assign(f=["0.7", "1.2", "3.1", "<0.5"] * 10), Y, {}, "'<0.5', which is a bound"),
        (FRAME, Y, {"always": [True, False]}, "mask of 2 entries"),
        (FRAME, Y, {"missing": "ignore"}, "`missing` must be one of"),
    ],
)
def test_messages_give_the_cause(X, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pip(X, y, **options)
