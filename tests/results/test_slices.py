"""Results that have been cut, reordered or joined, and predictions from one model."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_asi as asi
from pymc_asi.compat import groups_of, make_result
from tests import exact
from tests.data.test_data import COLOUR, FRAME, X, Y
from tests.harness import assert_mean, fit, marginal_model, quick_fit, sample


@pytest.fixture(scope="module", params=["fit", "sample"])
def idata(request):
    if request.param == "fit":
        return fit(FRAME, Y)
    with marginal_model(FRAME, Y):
        return asi.recover(sample(asi.ASIStep(), 1000))


def each_group(idata, change):
    return make_result({name: change(group) for name, group in groups_of(idata).items()})


def cut(idata, **chosen):
    return each_group(
        idata, lambda group: group.sel({d: v for d, v in chosen.items() if d in group.dims})
    )


def frequencies(idata):
    return idata.posterior["gamma"].values.reshape(-1, 5).mean(axis=0)


@pytest.mark.parametrize("chosen", [{"draw": slice(0, 399)}, {"chain": 0}, {"chain": [1]}])
def test_the_figures_are_those_of_the_draws_given(idata, chosen):
    part = cut(idata, **chosen)
    shares = groups_of(part)["sample_stats"].get("asi_share_gamma", part.posterior["gamma"])
    np.testing.assert_allclose(asi.summary(part)["pip"], shares.values.reshape(-1, 5).mean(axis=0))
    assert asi.predict(part, FRAME[:2]).shape[-1] == 2


def test_predictors_in_another_order_or_fewer(idata):
    pd.testing.assert_frame_equal(
        asi.summary(cut(idata, predictor=list("dcaeb"))), asi.summary(idata)
    )
    with pytest.raises(ValueError, match="cut down to some of its 5 predictors"):
        asi.summary(cut(idata, predictor=["b", "a"]))


def test_two_results_joined_along_chain():
    first, second = (groups_of(quick_fit(FRAME, Y, max_size=most, h=0.3)) for most in (3, 5))
    second = {
        name: g.assign_coords(chain=[2, 3]) if "chain" in g.dims else g
        for name, g in second.items()
    }
    joined = make_result(
        {
            name: xr.concat([first[name], second[name]], "chain", data_vars="all", join="outer")
            for name in first
        }
    )
    table = asi.summary(joined)
    np.testing.assert_allclose(table["pip"], frequencies(joined))
    np.testing.assert_allclose(table["mean"], joined.posterior["beta"].mean(("chain", "draw")))
    assert len(asi.credible_sets(joined, 0.3)) > 0


def test_a_parameter_that_disagrees_is_warned_of():
    idata = fit(FRAME, Y > 1, family="bernoulli")
    for name in ("intercept", "g"):
        shifted = each_group(
            idata, lambda g, n=name: g.assign({n: g[n] + 5 * g["chain"]}) if n in g else g
        )
        with pytest.warns(asi.ConvergenceWarning, match=f"disagree about '{name}': R-hat"):
            asi.summary(shifted)


def test_arviz_plots_along_a_column_dim():
    idata = quick_fit(FRAME.assign(colour=COLOUR), Y, column_dim="term")
    assert az.plot_forest(idata, var_names=["beta"]) is not None
    assert asi.recover(idata, column_dim="part").posterior["beta"].dims[-1] == "part"
    with pytest.raises(ValueError, match="`column_dim`"):
        asi.recover(idata, column_dim="predictor")


@pytest.mark.parametrize("estimator", ["median", "best"])
@pytest.mark.parametrize("door", ["fit", "sample"])
def test_predictions_from_one_model(door, estimator):
    if door == "fit":
        idata = fit(FRAME, Y, g=4, h=0.3, standardize=False)
    else:
        with marginal_model(FRAME, Y):
            idata = asi.recover(sample(asi.ASIStep(), 3000))
    chosen = (
        asi.select(idata) if estimator == "median" else asi.top_models(idata, 1)["predictors"][0]
    )
    means = exact.linear(X, Y, g=4.0, h=FRAME.columns.isin(chosen) * 1.0).means
    predicted = asi.predict(idata, FRAME[:4], estimator=estimator, random_seed=0).values.reshape(
        -1, 4
    )
    predicted = predicted[: len(np.unique(predicted[:, 0]))]  # A model's own draws are repeated.
    assert_mean(predicted, means["flat"][0] + X[:4] @ means["beta"], 0.02)


def test_the_median_model_may_be_empty():
    y = np.arange(40) % 2
    idata = quick_fit(FRAME, y, family="bernoulli", h=0.01)
    predicted = asi.predict(idata, FRAME[:4], estimator="median", random_seed=0)
    assert (predicted == predicted[..., 0]).all()
    assert_mean(predicted[..., 0], 0.5, 0.01)
