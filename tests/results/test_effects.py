"""`effects` against `predict` on changed tables, and a treatment under other priors."""

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_asi as asi
from tests.harness import fit, quick_fit

RNG = np.random.default_rng(0)
N = 120
TABLE = pd.DataFrame({"x": RNG.uniform(1, 3, N), "z": RNG.normal(size=N)})
TABLE["site"] = RNG.choice(["b", "a", "c"], N)
TABLE["arm"] = RNG.integers(3, size=N)
LATENT = 2 * np.log(TABLE["x"]) * (1 + (TABLE["site"] == "c")) + 0.4 * RNG.normal(size=N)
RESPONSES = {
    "normal": LATENT,
    "poisson": RNG.poisson(np.exp(LATENT / 2)),
    "ordinal": np.digitize(LATENT, [1, 2]),
    "categorical": np.digitize(LATENT, [1, 2]),
    "weibull": np.exp(LATENT),
}
FORMULA = "y ~ log(x) * site + z + C(arm)"
pytestmark = pytest.mark.filterwarnings("ignore:The fit is too sure")


def by_prediction(idata, name, values, kind):
    """By value, draw and any class."""
    draws = [asi.predict(idata, TABLE.assign(**{name: each}), kind=kind) for each in values]
    draws = np.array([each.mean("row").values.reshape(400, -1) for each in draws])
    return draws - draws[0]


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("formula", [True, False])
def test_they_are_mean_changes_in_predictions_of_a_saved_result(family, formula, tmp_path):
    options = {"family": family, "always": "z"} | ({"event": True} if family == "weibull" else {})
    y = RESPONSES[family]
    given = (FORMULA, TABLE.assign(y=y)) if formula else (TABLE, y)
    quick_fit(*given, **options).to_netcdf(tmp_path / "saved.nc")
    idata = az.from_netcdf(tmp_path / "saved.nc")
    for name, values in {
        "x": [2, 1.5],
        "site": ["c", "a", "b"],
        "z": [0, 1],
        "arm": [0, 2],
    }.items():
        found = asi.effects(idata, name, values, scale="response", interval=0.5)
        expected = by_prediction(idata, name, values, "mean")
        np.testing.assert_allclose(found["mean"], expected.mean(axis=1).ravel(), atol=1e-9)
        np.testing.assert_allclose(
            found["upper"], np.quantile(expected, 0.75, 1).ravel(), atol=1e-9
        )
        expected = by_prediction(idata, name, values, "linear")
        if family == "categorical":
            expected = expected[..., 1:] - expected[..., :1]
        scale = "link" if family == "normal" else "ratio"
        expected = expected if family == "normal" else np.exp(expected)
        found = asi.effects(idata, name, values, scale=scale)
        np.testing.assert_allclose(found["median"], np.median(expected, 1).ravel(), atol=1e-9)


@pytest.fixture(scope="module")
def idata():
    return quick_fit(FORMULA, TABLE.assign(y=LATENT))


def test_the_usual_values(idata):
    assert asi.effects(idata, "site").index.tolist() == ["a", "b", "c"]
    assert asi.effects(idata, "arm").index.tolist() == [0, 1, 2]
    values = asi.effects(idata, "x").index
    np.testing.assert_allclose(values, TABLE["x"].quantile([0.05, 0.25, 0.5, 0.75, 0.95]), 0.03)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        (["log(x)"], {}, "no column of the fit"),
        (["site", ["a", "d"]], {}, "'d', which is no level of 'site'"),
        (["x", ["low"]], {}, "must be finite numbers"),
        (["x", []], {}, "from 1 to"),
        (["x"], {"scale": "ratio"}, "needs a log or logit link"),
        (["x"], {"scale": "odds"}, "`scale`"),
    ],
)
def test_bad_arguments(idata, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        asi.effects(idata, *arguments, **options)


def test_the_plot_shows_the_selected_columns(idata):
    curve, points = asi.plot_effects(idata)
    assert [curve.get_xlabel(), points.get_xlabel()] == ["x", "site"]
    np.testing.assert_allclose(points.lines[0].get_ydata(), asi.effects(idata, "site")["median"])
    x, y = curve.lines[0].get_data()
    expected = asi.effects(idata, "x", [TABLE["x"].median(), x[-1]])["median"].iloc[-1]
    assert y[-1] == pytest.approx(expected)


def test_a_treatment_under_other_priors_is_as_in_separate_fits():
    table = TABLE.assign(y=LATENT, dose=TABLE["x"] + TABLE["z"] + RNG.normal(size=N))
    options = {"treatment": "dose", "slab": "independent"}
    found = asi.sensitivity(fit("y ~ .", table, g=1.0, **options), g=[1.1, 0.002])
    assert found.attrs["reweighted"] == ["g=1.1"]
    records = pd.DataFrame(found.attrs["treatment"]).set_index("prior")
    assert (records["treatment"] == "dose").all()
    for g in (1.1, 0.002):
        draws = fit("y ~ .", table, g=g, random_seed=2, **options).posterior["beta_always"].values
        expected = [draws.mean(), *np.quantile(draws, [0.025, 0.975])]
        error = 2.7 * draws.std() * np.sqrt(2 / 2000)  # Of such a quantile, in two runs.
        own = records.loc[f"g={g}", ["mean", "lower", "upper"]].to_numpy(float)
        np.testing.assert_allclose(own, expected, atol=4 * error)
