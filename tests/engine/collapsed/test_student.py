"""Student's slab against quadrature, with every move and through a surrogate, and broken twins."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from pymc_asi.engine import FamilySurrogate
from pymc_asi.engine.collapsed.moves import metropolis, scales, swap
from pymc_asi.engine.correction import settings as judgement
from pymc_asi.engine.correction import subchain
from pymc_asi.engine.correction.moves import column, direct
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.families.base import FAMILIES, Observed
from tests import exact, problems
from tests.engine.collapsed.test_broken_moves import check_after_breaking, run_loop_as_python
from tests.engine.collapsed.test_exactness import METHODS, check, only_swaps, prior_of
from tests.engine.collapsed.test_transitions import returning
from tests.harness import assert_exact, assert_mean, limit_for, regression, tuned_chain, whole_draws

# The hash of a model wraps around on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")
GROUPS, STARTS = np.array([0, 1, 1, 2]), np.array([0, 1, 3, 4])
TYPICAL_SCALES = np.array([20.0, 5.0, 1.0], np.float32)
G = {"number": 0.1, "half_cauchy": stats.halfcauchy(scale=0.2)}
H = {
    "vector": np.array([0.2, 0.5, 0.7]),
    "up to a half": exact.UpToAHalf(2.0, 1.0),
    "nested": exact.UpToAHalf(3.0, 1.0, ((), (), (1,))),
}


@cache
def problem(g, h):
    X, y = problems.correlated(4, n=30, rho=0.6)
    target = regression(X, STARTS).target(y, prior_of(3, G[g], H[h], "student"))
    return target, exact.student(X, y, g=G[g], h=H[h], groups=GROUPS)


def test_the_quadrature_is_that_of_the_normal_slab_over_a_local_scale():
    """With one predictor, a local scale is only a prior on g."""
    X, y = problems.correlated(1, n=30)
    normal = exact.linear(X, y, g=stats.invgamma(1, scale=0.1), h=0.4)
    np.testing.assert_allclose(exact.student(X, y, g=0.1, h=0.4).pip, normal.pip, 1e-3)


@pytest.mark.parametrize("g, h", list(itertools.product(G, H)))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_every_combination_of_options(method, g, h):
    target, answer = problem(g, h)
    for seed, (swapping, temperatures) in enumerate(itertools.product([False, True], [1, 3])):
        settings = {"swaps": swapping, "temperatures": temperatures, "replicas": 1 + swapping}
        chain = tuned_chain(target, 4096, seed, method=method, **settings)
        chain.typical_scales = TYPICAL_SCALES
        check(chain, answer, 20_000, 16, 0.01, limit_for(18 * 4 * 11))


@pytest.mark.parametrize("h", H)
def test_the_conditionals_average_to_the_inclusion_probabilities(h):
    target, answer = problem("half_cauchy", h)
    chain = tuned_chain(target)
    chain.control.sweep_period, means = 16, []
    for _ in range(40):
        chain.start_tallies(1, conditionals=True)
        chain.run(16_000)
        means.append(chain.tallies.conditionals[0] / 1000)
    length = 10_000  # `assert_mean` allows for the rounding of so many draws.
    assert_mean(np.repeat(means, length, axis=0), answer.pip, 0.003)


def test_only_a_strong_predictor_learns_a_typical_scale():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 30))
    y = 10 * X[:, 0] + rng.standard_normal(60)
    target = regression(X, np.arange(31)).target(y, prior_of(30, 0.1, 0.1, "student"))
    typical_scales = tuned_chain(target).typical_scales
    assert typical_scales[0] > 100
    assert (typical_scales[1:] == 1).all()


def times(factor):
    return lambda right: lambda *given: factor * right(*given)


BREAKAGES = {
    "nothing": (scales, "chi_square", times(1.0)),
    "a flip's local scale": (metropolis, "propose_local_scale", times(300.0)),
    "a swap's local scale": (swap, "propose_local_scale", times(300.0)),
    "a flip's typical scale": (metropolis, "log_proposal_over_prior", returning(0.0)),
    "a swap's typical scale": (swap, "proposal_over_prior", returning(1.0)),
    "the members' local scales": (scales, "chi_square", times(20.0)),
    "g given the slopes": (
        scales,
        "_log_density_of_g",
        lambda right: lambda *given: right(*given) + 2 * np.log(given[2]),
    ),
}


@pytest.mark.parametrize("name", BREAKAGES)
@pytest.mark.long
def test_a_broken_move_fails(name, monkeypatch):
    target, answer = problem("half_cauchy", "vector")
    chain = tuned_chain(target, swaps="a flip's" not in name)
    if "a swap's" in name:
        only_swaps(chain)
    if name == "nothing" or "typical" in name:
        chain.typical_scales = np.full(3, 300.0, np.float32)
    check_after_breaking(BREAKAGES, name, chain, answer, monkeypatch)


N, NU = 14, 4.0
X, Y = problems.outcomes("poisson", N, 4, seed=5)


@cache
def poisson_answer():
    """The first two parameters are log g and the intercept."""

    def log_joint(model, theta):
        log_g, alpha, standard = np.split(theta.clip(-20, 20), [1, 2], axis=1)
        chosen = model[GROUPS] == 1
        eta = alpha + np.exp(log_g / 2) * standard @ X[:, chosen].T
        total = exact.log_likelihood("poisson", Y, eta, None).sum(axis=1)
        total += exact.log_student_slab(standard, GROUPS[chosen], NU, np.ones(len(theta)))
        return total + stats.norm.logpdf(log_g[:, 0], -2)

    def statistics(theta):
        return np.column_stack([theta[:, 0], np.log1p((theta[:, 2:] ** 2).sum(axis=1))])

    return exact.by_importance(
        3, 0.5, log_joint, lambda model: 2 + model[GROUPS].sum(), 100_000, None, statistics
    )


def with_a_poor_surrogate(**settings):
    rows = Observed(Y * 1.0, np.ones(N), np.ones(N))
    observations = FAMILIES["poisson"].observations(rows, np.zeros(N), [], [])
    predictors = regression(X, STARTS).predictors
    prior = prior_of(3, stats.lognorm(1, scale=np.exp(-2)), 0.5)
    first = FamilySurrogate(
        predictors, observations, replace(prior, slab=replace(prior.slab, nu=NU))
    )
    (centre, slopes, weights), *_ = first.shape
    poor = Expansion(centre, 0.5 * slopes + 0.5 * X[:, 1], weights * np.geomspace(1 / 2, 2, N))
    surrogate = first.with_shape(first.shape._replace(expansion=poor))
    return tuned_chain(surrogate.target, likelihood=surrogate.likelihood, **settings)


def check_poisson(chain, draws, period, sharpness):
    gamma, kept = whole_draws(chain, draws, period)
    answer = poisson_answer()
    assert_exact(gamma, answer, sharpness)
    g = kept.records["g"]
    logs = np.log([g, 1 + (kept.slopes**2).sum(axis=1) / g]).T
    assert_mean(logs, answer.means["first"], 5 * sharpness, "g and the slopes")


@pytest.mark.parametrize("settings", [{}, {"temperatures": 3, "replicas": 2}])
@pytest.mark.parametrize("swapping", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_a_poor_surrogate_still_gives_the_right_answer(method, swapping, settings):
    chain = with_a_poor_surrogate(method=method, swaps=swapping, **settings)
    chain.typical_scales = TYPICAL_SCALES
    check_poisson(chain, 10_000, 64, 0.015)


CORRECTED_BREAKAGES = {
    "nothing": (scales, "chi_square", times(1.0)),
    "the members' local scales": (scales, "chi_square", times(20.0)),
    "a direct flip's local scale": (direct, "own_or_drawn_scale", returning(400.0)),
    "a column's local scale": (column, "own_or_drawn_scale", returning(400.0)),
}


@pytest.mark.parametrize("name", CORRECTED_BREAKAGES)
@pytest.mark.long
def test_a_broken_part_of_the_correction_fails(name, monkeypatch):
    module, function, breaking = CORRECTED_BREAKAGES[name]
    chain = with_a_poor_surrogate()
    chain.control.moves_per_iteration = 0.25
    run_loop_as_python(monkeypatch)
    monkeypatch.setattr(judgement, "DIRECT_CHANCE", 0.8)
    if module is not scales:  # Subchains would make up for it.
        monkeypatch.setattr(subchain, "make_moves", lambda *_: None)
    if module is direct:  # As would these.
        monkeypatch.setattr(judgement, "COLUMN_CHANCE", 0.0)
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    if name == "nothing":
        check_poisson(chain, 1600, 8, 0.1)
    else:
        with pytest.raises(AssertionError, match="is off by"):
            check_poisson(chain, 1600, 8, 0.1)
