"""Errors, R-hat and warnings, on draws whose truth is known."""

import numpy as np
import pytest
import xarray as xr

import pymc_asi as asi
from pymc_asi.compat import make_result
from pymc_asi.results.convergence.estimates import estimate


def result(gamma, **others):
    dims = ("chain", "draw", "predictor")
    names = [f"x{j}" for j in range(gamma.shape[-1])]
    variables = {name: (dims, values) for name, values in {"gamma": gamma, **others}.items()}
    return make_result({"posterior": xr.Dataset(variables, {"predictor": names})})


def sticky(flip, shape, seed=0):
    """Chains that flip with this probability at each draw."""
    rng = np.random.default_rng(seed)
    return ((rng.random(shape) < flip).cumsum(axis=1) + rng.integers(2, size=shape)[:, :1]) % 2


@pytest.mark.parametrize("flip", [0.5, 0.1, 0.02])
def test_mcse_matches_the_theory_of_a_two_state_chain(flip):
    table = asi.summary(result(sticky(flip, (4, 8000, 200))))
    expected = np.sqrt(0.25 * (1 - flip) / flip / 32_000)
    assert table["mcse"].mean() == pytest.approx(expected, rel=0.12)


def test_constant_indicators_raise_no_alarm():
    gamma = sticky(0.5, (4, 500, 3))
    gamma[..., 0], gamma[..., 1] = 1, 0
    table = asi.summary(result(gamma))
    assert table.iloc[:2].to_numpy().tolist() == [[1, 1 / 2000, 1], [0, 1 / 2000, 1]]


def test_chains_stuck_apart_are_named():
    gamma = sticky(0.5, (2, 500, 3))
    gamma[0, :, 1], gamma[1, :, 1] = 1, 0
    with pytest.warns(asi.ConvergenceWarning, match="disagree about 'x1':.*1.00, 0.00.*Try"):
        table = asi.summary(result(gamma))
    assert table.loc["x1", "mcse"] >= 0.5
    assert table.notna().all().all()


def test_a_state_that_every_pass_missed_is_counted():
    """The first two are seldom in and seldom out. The third was never in, and has a small PIP."""
    visits = np.random.default_rng(0).uniform(0.04, 0.08, (4, 8))
    occupancy = np.dstack([visits, 1 - visits, 0 * visits])
    found = estimate(occupancy, np.broadcast_to([1e-9, 1 - 1e-9, 0.003], occupancy.shape))
    np.testing.assert_allclose(found.pip, [visits.mean(), 1 - visits.mean(), 0.003])
    assert found.mcse[:2].min() > 0.001


@pytest.mark.parametrize("shape", [(1, 1, 2), (2, 3, 2), (1, 400, 2)])
def test_short_runs_give_numbers(shape, recwarn):
    assert asi.summary(result(sticky(0.5, shape))).notna().all().all()
    assert {warning.category for warning in recwarn} <= {asi.ConvergenceWarning}


def test_choosing_the_variable():
    gamma = sticky(0.5, (4, 500, 2))
    idata = result(gamma, other=1 - gamma, size=2 * gamma)
    np.testing.assert_allclose(asi.summary(idata, "other")["pip"], 1 - asi.summary(idata)["pip"])
    for name, message in (("size", "not binary"), ("absent", "the posterior has")):
        with pytest.raises(ValueError, match=message):
            asi.summary(idata, name)
    with pytest.raises(TypeError, match="`idata` must be"):
        asi.summary(gamma)
