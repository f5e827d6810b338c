"""The moves of effects and of tied parameters keep their conditional, and broken twins do not.

They run as plain Python, each with no more beside it than it needs to get everywhere.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_asi.data.priors.densities import tabulate
from pymc_asi.engine import FamilySurrogate, Predictors
from pymc_asi.engine.correction.joint import evaluate, evaluate_point
from pymc_asi.engine.correction.memory import joint_at
from pymc_asi.engine.correction.moves import effects, parameters
from pymc_asi.families import Observed, family_named
from tests import likelihoods
from tests.engine.collapsed.test_exactness import prior_of
from tests.engine.collapsed.test_transitions import returning
from tests.harness import assert_mean, tuned_chain

pytestmark = pytest.mark.long
N, SWEEPS = 6, 1200
X, Y = np.array([[0.5, -1, 1, 0.2, -0.4, 2]]).T, np.array([1.0, 2, 6, 3, 0.5, 9])
CODES, STARTS = np.array([[0, 0, 1, 1, 0, 1], [2, 3, 2, 3, 3, 2]]), np.array([0, 2, 4])
TABLE = tabulate(stats.lognorm(0.5).logpdf)


def placed(family, values=(), tables=(), grouped=False):
    """A replica with the one column in."""
    rows = Observed(Y, np.ones(N), np.ones(N), np.ones(N))
    observations = family_named(family).observations(rows, np.zeros(N), values, tables)
    if grouped:
        observations = observations.grouped(CODES, STARTS, 4, [1.0, 0.7], [TABLE, None])
    predictors = Predictors(X, np.zeros(1), np.ones(1), np.arange(2), np.zeros((0, N)))
    surrogate = FamilySurrogate(predictors, observations, prior_of(1, 1.0, 1.0))
    chain = tuned_chain(surrogate.target, 256, likelihood=surrogate.likelihood)
    chain.run(8)
    joint = joint_at(chain.memory(), chain.correction(), 0)
    evaluate_point(joint)
    return joint


def verdict(broken, drawn, expected):
    if broken:
        with pytest.raises(AssertionError, match="is off by"):
            assert_mean(drawn, expected, 1.0)
    else:
        assert_mean(drawn, expected, 0.2)


def of_effects(log_sd, values):
    return np.column_stack([log_sd, values, values**2, (values[..., 0] - values[..., 2]) ** 2])


@cache
def given_the_slope(family):
    """By weighting draws from the prior."""
    found = placed(family, grouped=True)
    fixed, rng = found.rows.eta - found.rows.effects.values[CODES].sum(0), np.random.default_rng(0)
    log_sd = rng.normal(0, 0.5, (200_000, 1))
    values = rng.standard_normal((len(log_sd), 4)) * np.where(np.arange(4) < 2, np.exp(log_sd), 0.7)
    eta = fixed + values[:, CODES].sum(axis=1)
    if family == "poisson":
        logs = (Y * eta - np.exp(eta)).sum(axis=1)
    else:  # With the factor that holds the engine's intercept.
        total = np.exp(eta + found.likelihood.rows.data[1]).sum(axis=1)
        logs = likelihoods.efron(eta, Y, np.ones(N, bool)) + N * np.log(total) - total
    return softmax(logs) @ of_effects(log_sd, values)


BREAKAGES = [
    ("poisson", None, None),
    ("poisson", "_log_proposal_ratio", lambda right: lambda *given: -right(*given)),
    ("poisson", "_log_jacobian", lambda right: lambda *given: 6 * right(*given)),
    ("poisson", "effect_variance", lambda right: lambda *given: 3 * right(*given)),
    ("cox", None, None),
    ("cox", "_keeps_sweep", returning(True)),
]


@pytest.mark.parametrize("family, name, breaking", BREAKAGES)
def test_the_effects_and_their_sd(family, name, breaking, monkeypatch):
    expected, found = given_the_slope(family), placed(family, grouped=True)
    if name:
        monkeypatch.setattr(effects, name, breaking(getattr(effects, name)))
    rng, drawn = np.random.default_rng(1), []
    longer = 1 if family == "poisson" else 6 if name else 30  # Cox's chain recalls 40 sweeps.
    for _ in range(SWEEPS * longer):
        effects.move_effects(found, 0, rng)
        effects.move_effects(found, 1, rng)
        effects.move_sd(found, 0, 0.8, rng)
        effects.trade_effects(found, rng)
        drawn.append([np.log(found.point.parameters[0]), *found.rows.effects.values])
    drawn = np.array(drawn)
    verdict(name, of_effects(drawn[:, 0], drawn[:, 1:]), expected)


@pytest.mark.parametrize("broken", [False, True])
def test_a_scale_moves_with_its_slab(broken, monkeypatch):
    found = placed("student_t", [1.0, 4.0], [TABLE, None])
    sigma, slope = np.geomspace(0.02, 50, 400)[:, None], found.point.values[1]
    logs = stats.t.logpdf(Y, 4, found.rows.eta, sigma).sum(axis=1, keepdims=True)
    logs += stats.norm.logpdf(slope, 0, sigma) + stats.norm.logpdf(np.log(sigma), 0, 0.5)
    if broken:
        monkeypatch.setattr(parameters, "log_unit_of_g", lambda *_: 0.0)
    rng, drawn = np.random.default_rng(1), []
    for _ in range(4 * SWEEPS):
        parameters.move_parameters(found, 0, 0.7, rng)
        drawn.append(np.log(found.point.parameters[0]))
    verdict(broken, drawn, (softmax(logs) * np.log(sigma)).sum())


@pytest.mark.parametrize("broken", [False, True])
def test_a_shape_takes_the_coefficients_along_a_line(broken, monkeypatch):
    found = placed("weibull", [1.0], [TABLE])
    eta, slope, start = (
        found.rows.eta.copy(),
        found.point.values[1],
        np.log(found.point.parameters[0]),
    )
    moved = np.zeros_like(found.point.values)
    parameters._shear(found, 0, 1.0, moved)
    evaluate(found, found.replica.state, moved)
    steps = np.linspace(-3, 2, 400)[:, None] - start
    along, shape = eta + steps * (found.rows.eta - eta), np.exp(start + steps)
    logs = likelihoods.weibull(along, shape, Y, 1).sum(axis=1, keepdims=True)
    logs += stats.norm.logpdf(slope + steps * (moved[1] - slope))
    logs += stats.norm.logpdf(start + steps, 0, 0.5)
    if broken:
        right = parameters._shear
        monkeypatch.setattr(
            parameters, "_shear", lambda joint, axis, step, out: right(joint, axis, abs(step), out)
        )
    rng, drawn = np.random.default_rng(1), []
    for _ in range(2 * SWEEPS):
        parameters.move_parameters(found, 0, 0.7, rng)
        drawn.append([np.log(found.point.parameters[0]) - start, found.point.values[1] - slope])
    mean = (softmax(logs) * steps).sum()
    verdict(broken, drawn, mean * np.array([1.0, moved[1] - slope]))
