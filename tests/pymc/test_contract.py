"""A step's saved state, and its statistics in every kind of trace and slice."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_asi as asi
from pymc_asi.compat import groups_of, with_groups
from pymc_asi.engine.sampler import Sampler
from pymc_asi.pymc.hand_written.verdict import Verdict
from tests import exact, problems
from tests.harness import assert_shares, marginal_model, sample

X, Y = problems.correlated(4)
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
ANSWER = exact.linear(X, Y, g=4.0, h=0.3)


def marginal():
    return marginal_model(X, Y, lambda: pm.HalfCauchy("g", 1), lambda: pm.Beta("h", 1, 3))


def constrained():
    with marginal_model(X, Y) as model:
        pm.Potential("size", -(model["gamma"].sum() ** 3))
    return model


def by_hand(slab=pm.Normal):
    with pm.Model() as model:
        slopes = pm.Bernoulli("gamma", 0.5, shape=4) * slab("beta", shape=4)
        pm.Normal("y", X @ slopes, observed=Y)
    return model


def general():
    return by_hand(pm.HalfNormal)


def given_up():
    return by_hand()


@pytest.mark.parametrize("tune", [True, False])
@pytest.mark.parametrize("build", [marginal, constrained, by_hand, general, given_up])
def test_a_restored_state_replays_the_draws(build, tune, monkeypatch):
    def draws(step, point, count):
        points = []
        for _ in range(count):
            point, [statistics] = step.step(point)
            points.append((point, statistics))
        return points

    monkeypatch.setattr(Verdict, "is_against", lambda *_: build is given_up)
    with build() as model:
        step, other = (
            asi.ASIStep(temperatures=2, steps_per_draw=16, rng=seed, **UNCOMPILED)
            for seed in (1, 2)
        )
    start = draws(step, model.initial_point(), 5)[-1][0]
    if not tune:
        step.stop_tuning()
        start = draws(step, start, 2)[-1][0]
    state = pickle.loads(pickle.dumps(step.sampling_state))
    first = draws(step, start, 9)
    assert repr(draws(step, start, 9)) != repr(first), "so a replay needs the state"
    for restored in (step, other):
        restored.sampling_state = state
        np.testing.assert_equal(draws(restored, start, 9), first)


@pytest.fixture(scope="module")
def sampled():
    with pm.Model(coords={"predictor": list("abcd")}) as model:
        gamma = pm.Bernoulli("gamma", 0.3, dims="predictor")
        asi.MarginalLinear("y", X, gamma, g=4.0, observed=Y)
        return model, sample(None, 400)


def test_the_shares_are_exact_and_sharper_than_the_draws(sampled):
    assert_shares(sampled[1], ANSWER)
    independent = np.sqrt(ANSWER.pip * (1 - ANSWER.pip) / 800)
    assert (asi.summary(sampled[1])["mcse"] < 0.3 * independent + 1 / 800).all()


def test_shares_that_miscount_their_rounds_fail(monkeypatch):
    right = Sampler.run_for_shares
    monkeypatch.setattr(Sampler, "run_for_shares", lambda *given: right(*given) * 7 / 8)
    with marginal_model(X, Y), pytest.raises(AssertionError, match="is off by"):
        assert_shares(sample(None, 400), ANSWER)


@pytest.mark.parametrize("recovered", [False, True])
def test_the_shares_survive_saving_and_slicing(sampled, recovered, tmp_path):
    model, idata = sampled
    (asi.recover(idata, model=model) if recovered else idata).to_netcdf(tmp_path / "result.nc")
    opened = az.from_netcdf(tmp_path / "result.nc")
    shares = idata.sample_stats["asi_share_gamma"].values
    part = opened.sel(chain=[1], draw=slice(100, None, 2))
    np.testing.assert_allclose(asi.summary(part)["pip"], shares[1, 100::2].mean(axis=0), 1e-5)


def test_a_posterior_that_is_cut_alone_or_by_predictor(sampled):
    _, idata = sampled
    posterior = groups_of(idata)["posterior"]
    later = with_groups(idata, {"posterior": posterior.sel(draw=slice(100, None))})
    shares = idata.sample_stats["asi_share_gamma"].values
    np.testing.assert_allclose(asi.summary(later)["pip"], shares[:, 100:].mean(axis=(0, 1)), 1e-5)
    for labels in (list("dcba"), list("db")):
        cut = posterior.sel(predictor=labels)
        table = asi.summary(with_groups(idata, {"posterior": cut}))
        np.testing.assert_allclose(table["pip"], cut["gamma"].mean(("chain", "draw")))


@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
@pytest.mark.skipif(
    pm.__version__.startswith("5."), reason="Its ZarrTrace needs zarr 2, which xarray can't read."
)
def test_a_zarr_trace_has_the_shares_and_knows_its_model():
    from pymc.backends.zarr import ZarrTrace

    with marginal_model(X, Y) as model:
        usual = sample(None, 20, tune=5)
        idata = sample(None, 20, tune=5, trace=ZarrTrace(draws_per_chunk=25))
    assert asi.summary(idata).equals(asi.summary(usual))
    assert "selection" in groups_of(asi.recover(idata, model=model))
    with pytest.raises(ValueError, match="aren't from `model`"):
        asi.recover(idata, model=marginal_model(X, Y, g=100.0))
