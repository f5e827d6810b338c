"""Weibull's shape where events are so few that it and the coefficients lie on a curve."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_asi.data.priors.densities import tabulate
from pymc_asi.engine import FamilySurrogate
from pymc_asi.engine.correction import refresh
from pymc_asi.engine.correction.moves import parameters
from pymc_asi.families.base import FAMILIES, Observed
from tests import exact
from tests.engine.collapsed.test_broken_moves import run_loop_as_python
from tests.engine.collapsed.test_exactness import prior_of
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_pip,
    fails_if,
    fit,
    regression,
    tuned_chain,
    whole_draws,
)

N, P, END = 60, 2, 3.0
RNG = np.random.default_rng(0)
X = RNG.standard_normal((N, P))
X[:4, 0] += 0.7
TIMES = np.append(END * np.array([0.2, 0.5, 0.7, 0.9]), np.full(N - 4, END))
EVENT = TIMES < END
SHAPE = stats.lognorm(0.7)


@cache
def answer():
    """In the log of the shape, and the coefficients of the log hazard at the end."""

    def log_joint(model, theta):
        log_shape, level, slopes = np.split(theta.clip(-20, 20), [1, 2], axis=1)
        shape = np.exp(log_shape)
        log_hazard = shape * np.log(TIMES / END) - level - slopes @ X[:, model == 1].T
        fit = (EVENT * (log_shape + log_hazard) - np.exp(log_hazard.clip(max=100))).sum(axis=1)
        prior = stats.norm.logpdf(slopes, scale=shape).sum(axis=1)
        jacobian = -log_shape[:, 0]  # Of the intercept's flat prior.
        return fit + prior + jacobian + stats.norm.logpdf(log_shape[:, 0], scale=0.7)

    def statistics(theta):
        return theta[:, :1]

    return exact.by_importance(P, 0.5, log_joint, lambda m: 2 + m.sum(), 200_000, None, statistics)


def test_a_fit_is_right_and_settles_soon():
    priors = {"g": 1.0, "h": 0.5, "dispersion": pm.LogNormal.dist(0, 0.7), "standardize": False}
    idata = fit(X, TIMES, event=EVENT, family="weibull", **priors)
    assert_pip(idata, answer().pip, 0.035)
    logs = np.log(idata.posterior["dispersion"].values).reshape(-1, 1)
    assert_mean(logs, answer().means["first"], 0.03, "the shape")
    assert idata["selection"].attrs["iterations"] <= 2**18


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize("broken", [False, True])
def test_without_its_jacobian_the_move_fails(broken, monkeypatch):
    def decide(joint, proposal, log_growth, rng):
        step = np.log(joint.point.parameters[0] / before[0])
        jacobian = -step * (1 + joint.replica.state.head.n_columns)
        return right(joint, proposal._replace(log_ratio=proposal.log_ratio - jacobian), 0.0, rng)

    def move(joint, scale, rng):
        before[0] = joint.point.parameters[0]
        return parameters.move_shape(joint, scale, rng)

    def check():
        gamma, kept = whole_draws(chain, 1600, 8)
        assert_exact(gamma, answer(), 0.1)
        assert_mean(np.log(kept.parameters), answer().means["first"], 0.1, "the shape")

    rows = Observed(TIMES, np.ones(N), np.ones(N), EVENT * 1.0)
    observations = FAMILIES["weibull"].observations(
        rows, np.zeros(N), [1.0], [tabulate(SHAPE.logpdf)]
    )
    predictors = regression(X).predictors
    surrogate = FamilySurrogate(predictors, observations, prior_of(P, 1.0, 0.5))
    chain = tuned_chain(surrogate.target, likelihood=surrogate.likelihood)
    chain.subchains.refresh_chance = 1.0
    run_loop_as_python(monkeypatch)
    monkeypatch.setattr(refresh, "move_parameters", lambda *_: 0.0)
    if broken:
        before, right = [1.0], parameters._decide
        monkeypatch.setattr(parameters, "_decide", decide)
        monkeypatch.setattr(refresh, "move_shape", move)
    with fails_if(broken):
        check()
