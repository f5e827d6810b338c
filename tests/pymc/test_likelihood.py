"""`MarginalLinear` on its own, and under PyMC's samplers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from tests import exact, problems
from tests.harness import assert_exact, assert_mean, marginal_model, sample

X, Y = problems.correlated(5)


def likelihood(model):
    return model.compile_logp(vars=[model["y"]])


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.long
def test_logp_matches_enumeration(slab):
    twins = np.column_stack([X, X[:, 1], np.full(40, 3.0)])
    rng = np.random.default_rng(0)
    options = {"always": rng.random((40, 2)), "weights": rng.uniform(0.5, 2, 40), "slab": slab}
    with pytest.warns(UserWarning, match="constant column"):
        logp = likelihood(marginal_model(twins + 1e6, Y + 1e6, **options))
    answer = exact.linear(twins, Y, g=4.0, h=0.5, **options)
    values = np.array([logp({"gamma": model.astype("int8")}) for model in answer.models])
    probabilities = np.exp(values - values.max())
    np.testing.assert_allclose(probabilities / probabilities.sum(), answer.probabilities, 1e-6)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.long
def test_the_gradient_in_g(slab):
    model = marginal_model(X, Y, lambda: pm.HalfCauchy("g", 1), slab=slab)
    logp, gradient = model.compile_logp(), model.compile_dlogp([model["g"]])
    for gamma in ([0, 0, 0, 0, 0], [1, 0, 1, 1, 0]):
        points = [{"gamma": np.int8(gamma), "g_log__": np.array(x)} for x in (0.6999, 0.7, 0.7001)]
        slope = (logp(points[2]) - logp(points[0])) / 2e-4
        assert gradient(points[1])[0] == pytest.approx(slope, rel=1e-5)


@pytest.mark.long
@pytest.mark.one_generation
def test_under_pymcs_own_samplers():
    with marginal_model(X, Y, lambda: pm.HalfCauchy("g", 1)):
        idata = sample(None, 2000, tune=300)
    answer = exact.linear(X, Y, g=stats.halfcauchy(), h=0.3)
    assert_exact(idata.posterior["gamma"], answer, 0.03)
    assert_mean(np.log(idata.posterior["g"]), answer.means["log_g"], 0.05)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"g": 0}, "`g` must be a number above 0"),
        ({"g": np.nan}, "`g` must be a number above 0"),
        ({"g": pm.HalfCauchy.dist(1)}, "variable of the model"),
        ({"slab": "flat"}, "`slab` must be one of"),
        ({"X": np.where(X[3, 2] == X, np.nan, X)}, "Column 2 of `X`.*row 3"),
        ({"X": X.T}, "transposed"),
        ({"X": X[:, :4]}, r"`gamma` has shape \(5,\), but `X` has 4"),
        ({"observed": np.where(Y[4] == Y, np.inf, Y)}, "`observed`.*row 4"),
        ({"observed": np.ones(40)}, "`observed` is constant"),
        ({"always": np.ones((40, 1))}, "`always` column"),
        ({"weights": -np.ones(40)}, "`weights` must be positive"),
        ({"offset": np.ones(39)}, "`offset` has 39 rows"),
        ({"gamma": "normal"}, "`gamma` must be binary"),
        ({"gamma": np.arange(5)}, "`gamma` must be binary"),
    ],
)
def test_bad_input(change, message):
    with pm.Model():
        arguments = {"X": X, "gamma": pm.Bernoulli("gamma", 0.5, shape=5), "g": 1, "observed": Y}
        arguments |= change
        if isinstance(arguments["gamma"], str):
            arguments["gamma"] = pm.Normal("continuous", shape=5)
        with pytest.raises((ValueError, TypeError), match=message):
            asi.MarginalLinear("y", **arguments)
