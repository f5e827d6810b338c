"""The moves of effects and of tied parameters keep their conditional, and broken twins do not.

They run as plain Python, each with no more beside it than it needs to get everywhere.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_asi.data.priors.densities import tabulate
from pymc_asi.engine import FamilySurrogate, Term
from pymc_asi.engine.correction.joint import evaluate, evaluate_point
from pymc_asi.engine.correction.memory import joint_at
from pymc_asi.engine.correction.moves import bands, effects, parameters
from pymc_asi.families import Observed, family_named
from tests import likelihoods
from tests.engine.collapsed.test_exactness import prior_of
from tests.engine.collapsed.test_transitions import returning
from tests.harness import assert_mean, regression, tuned_chain

pytestmark = pytest.mark.long
N, SWEEPS = 6, 1200
X, Y = np.array([[0.5, -1, 1, 0.2, -0.4, 2]]).T, np.array([1.0, 2, 6, 3, 0.5, 9])
CODES = np.array([[0, 0, 1, 1, 0, 1], [2, 3, 2, 3, 3, 2]])
ONES = np.ones((1, N))
TIME = np.array([-1.0, 0.5, 1.0, -0.5, 1.5, 0.0])
CROSSED = Term(CODES[1] - 2, 2, ONES)
# Each has four effects, and a free first sd. That of the last two effects is 0.7.
LAYOUTS = {
    "crossed": [Term(CODES[0], 2, ONES), CROSSED],
    "slopes": [Term(CODES[0], 2, np.vstack([ONES, TIME]))],
    "walk": [Term(CODES[0], 2, ONES, np.array([1.0, 0.5]), np.array([True, False])), CROSSED],
}
TABLE = tabulate(stats.lognorm(0.5).logpdf)


def placed(family, values=(), tables=(), layout=None):
    """A replica with the one column in."""
    rows = Observed(Y, np.ones(N), np.ones(N), np.ones(N))
    observations = family_named(family).observations(rows, np.zeros(N), values, tables)
    if layout:
        count = 2 + (layout == "slopes")  # Odds of 3 are a correlation of ½.
        priors = [1.0, 0.7, 3.0][:count], [TABLE, None, None][:count]
        observations = observations.grouped(LAYOUTS[layout], 4, *priors)
    predictors = regression(X).predictors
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
def given_the_slope(family, layout):
    """By weighting draws from the prior."""
    found = placed(family, layout=layout)
    design = np.eye(4)[CODES].sum(axis=0)
    rng = np.random.default_rng(0)
    log_sd = rng.normal(0, 0.5, (200_000, 1))
    values = rng.standard_normal((len(log_sd), 4))
    if layout == "slopes":
        design = np.eye(4)[CODES[0]] + TIME[:, None] * np.eye(4)[CODES[0] + 2]
        values[:, 2:] = 0.5 * values[:, :2] + np.sqrt(0.75) * values[:, 2:]
    if layout == "walk":
        values[:, 1] = values[:, 0] + np.sqrt(0.5) * values[:, 1]
    values *= np.where(np.arange(4) < 2, np.exp(log_sd), 0.7)
    eta = found.rows.eta + (values - found.rows.effects.values) @ design.T
    if family == "poisson":
        logs = (Y * eta - np.exp(eta)).sum(axis=1)
    else:  # With the factor that holds the engine's intercept.
        total = np.exp(eta + found.likelihood.rows.data[1]).sum(axis=1)
        logs = likelihoods.efron(eta, Y, np.ones(N, bool)) + N * np.log(total) - total
    return softmax(logs) @ of_effects(log_sd, values)


def times(factor):
    return lambda right: lambda *given: factor * right(*given)


BREAKAGES = [
    ("poisson", "crossed", None, None),
    ("poisson", "crossed", (effects, "_log_proposal_ratio"), times(-1)),
    ("poisson", "crossed", (bands, "_log_jacobian"), times(6)),
    ("poisson", "slopes", None, None),
    ("poisson", "slopes", (bands, "_log_jacobian"), times(6)),
    ("poisson", "walk", None, None),
    ("poisson", "walk", (effects, "_log_proposal_ratio"), times(-1)),
    ("cox", "crossed", None, None),
    ("cox", "crossed", (effects, "keeps_sweep"), returning(True)),
]


@pytest.mark.parametrize("family, layout, name, breaking", BREAKAGES)
def test_the_effects_and_their_sd(family, layout, name, breaking, monkeypatch):
    expected, found = given_the_slope(family, layout), placed(family, layout=layout)
    if name:
        monkeypatch.setattr(*name, breaking(getattr(*name)))
    rng, drawn = np.random.default_rng(1), []
    # The squares have heavy tails, and Cox's chain recalls 40 sweeps.
    longer = 6 if name else 16 if family == "poisson" else 64
    for _ in range(SWEEPS * longer):
        for term in range(len(LAYOUTS[layout])):
            effects.move_effects(found, term, rng)
        effects.move_covariance(found, 0, 0, 0.8, rng)
        effects.trade_effects(found, rng)
        drawn.append([np.log(found.point.parameters[0]), *found.rows.effects.values])
    drawn = np.array(drawn)
    verdict(name, of_effects(drawn[:, 0], drawn[:, 1:]), expected)


@pytest.mark.parametrize("broken", [False, True])
def test_a_scale_moves_with_its_slab(broken, monkeypatch):
    found = placed("student_t", [1.0, 4.0], [TABLE, None])
    sigma, slope = np.geomspace(0.02, 50, 400)[:, None], 0.0  # There the slab pulls σ down most.
    found.point.values[1] = slope
    found.point.head.log_likelihood = evaluate_point(found)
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
