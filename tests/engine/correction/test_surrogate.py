"""The correction makes any surrogate exact, and each of its parts, broken on purpose, does not."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from pymc_asi.data.priors.densities import tabulate
from pymc_asi.engine import (
    FamilySurrogate,
    Totals,
    target_from_products,
)
from pymc_asi.engine.collapsed.moves import scales as collapsed_scales
from pymc_asi.engine.correction import joint, loop, refresh, subchain
from pymc_asi.engine.correction import settings as judgement
from pymc_asi.engine.correction.likelihood.rows import log_normaliser
from pymc_asi.engine.correction.moves import column, direct, hamiltonian, parameters, scales
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.families.base import FAMILIES, Observed
from tests import exact, problems
from tests.engine.collapsed.test_broken_moves import run_loop_as_python
from tests.engine.collapsed.test_exactness import prior_of
from tests.engine.collapsed.test_transitions import returning
from tests.harness import assert_exact, assert_mean, regression, tuned_chain, whole_draws

N, P = 12, 3
X, Y = problems.outcomes("negative_binomial", N, P, seed=5)


@cache
def answer():
    """The first two parameters are the logs of g and of the dispersion."""

    def log_joint(model, theta):
        log_g, log_r, alpha, standard = np.split(theta.clip(-20, 20), [1, 2, 3], axis=1)
        eta = alpha + np.exp(log_g / 2) * standard @ X[:, model == 1].T
        fit = exact.log_likelihood("negative_binomial", Y, eta, np.exp(log_r)).sum(axis=1)
        return fit + stats.norm.logpdf(np.hstack([log_g + 1, log_r, standard])).sum(axis=1)

    def statistics(theta):
        return np.column_stack([theta[:, :2], np.log1p((theta[:, 3:] ** 2).sum(axis=1))])

    return exact.by_importance(P, 0.5, log_joint, lambda m: 3 + m.sum(), 100_000, None, statistics)


def with_a_poor_surrogate(whole_hessian=False, **settings):
    """Its slopes point the wrong way, and its weights are off by up to three times."""
    table = tabulate(stats.lognorm(1).logpdf)
    rows = Observed(Y * 1.0, np.ones(N), np.ones(N))
    observations = FAMILIES["negative_binomial"].observations(rows, np.zeros(N), [1.0], [table])
    predictors = regression(X).predictors
    prior = prior_of(P, stats.lognorm(1, scale=np.exp(-1)), 0.5)
    first = FamilySurrogate(predictors, observations, prior)
    (centre, slopes, weights), *_ = first.shape
    poor = Expansion(
        centre, 0.5 * slopes[:, ::-1] + 0.5 * X[:, 1], weights * np.geomspace(1 / 3, 3, N)
    )
    surrogate = first.with_shape(first.shape._replace(expansion=poor))
    target = surrogate.target
    if whole_hessian:
        root = np.random.default_rng(0).normal(size=(P, P))
        hessian = root @ root.T + np.eye(P)
        target = target_from_products(
            hessian, 1.0, hessian.diagonal(), root[0], Totals(0, N, N, 1), prior
        )
    return tuned_chain(target, likelihood=surrogate.likelihood, **settings)


def check(chain, draws, period, sharpness):
    gamma, kept = whole_draws(chain, draws, period)
    assert_exact(gamma, answer(), sharpness)
    g = kept.records["g"]
    logs = np.log([g, kept.parameters[:, 0], 1 + (kept.slopes**2).sum(axis=1) / g]).T
    assert_mean(logs, answer().means["first"], 5 * sharpness, "g, the dispersion and the slopes")


@pytest.mark.parametrize("settings", [{}, {"temperatures": 3, "replicas": 2}])
@pytest.mark.parametrize("swaps", [False, True])
@pytest.mark.parametrize("method", ["asi", "eia", "add_delete_swap"])
@pytest.mark.long
def test_a_poor_surrogate_still_gives_the_right_answer(method, swaps, settings):
    check(with_a_poor_surrogate(method=method, swaps=swaps, **settings), 10_000, 64, 0.015)


def test_so_does_one_from_a_whole_hessian_that_has_nothing_to_do_with_the_rows():
    check(with_a_poor_surrogate(whole_hessian=True), 10_000, 64, 0.015)


def tilted(right):
    return lambda *given: right(*given) - 2 * given[-1]


BREAKAGES = {
    "nothing": (joint, "remainder", lambda right: right),
    "the correction": (joint, "remainder", returning(0.0)),
    "the carried slopes": (joint, "standard_normal", lambda right: lambda rng: 2.5 * right(rng)),
    "the blind flip": (
        direct,
        "_propose_blindly",
        lambda right: lambda *given: right(*given) + 3.0 - 6.0 * given[2],
    ),
    "a column's move": (
        column,
        "log_slab_over_blind",
        lambda right: lambda *given: right(*given) + 2.0,
    ),
    "the coefficients": (
        hamiltonian,
        "standard_normal",
        lambda right: lambda rng: 0.2 * right(rng),
    ),
    "the dispersion": (parameters, "log_density_at", tilted),
    "g given the slopes": (collapsed_scales, "log_g_density", tilted),
    "g with the slopes": (scales, "log_g_density", tilted),
    "the exchange": (
        loop,
        "correct",
        lambda right: lambda *given: right(*given)._replace(accepted=True),
    ),
}


@pytest.mark.parametrize("name", BREAKAGES)
@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.long
def test_a_broken_part_fails(name, monkeypatch):
    module, function, breaking = BREAKAGES[name]
    chain = with_a_poor_surrogate(temperatures=2 if name in ("nothing", "the exchange") else 1)
    chain.control.moves_per_iteration = 0.25
    run_loop_as_python(monkeypatch)
    if name == "the blind flip":  # Subchains would make up for it.
        monkeypatch.setattr(subchain, "make_moves", lambda *_: None)
    if name not in ("nothing", "a column's move"):  # As would these.
        monkeypatch.setattr(judgement, "COLUMN_CHANCE", 0.0)
    monkeypatch.setattr(refresh, "chance_of_scales", lambda *_: 0.5)
    if name == "g with the slopes":  # As would these.
        monkeypatch.setattr(refresh, "move_scales_given_slopes", lambda *_: None)
    if name != "the carried slopes":  # Which these would make up for.
        chain.subchains.refresh_chance = 0.8
        monkeypatch.setattr(judgement, "DIRECT_CHANCE", 0.8)
    else:
        chain.subchains.refresh_chance = 0.2
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    if name == "nothing":
        check(chain, 1600, 8, 0.1)
    else:
        with pytest.raises(AssertionError, match="is off by"):
            check(chain, 1600, 8, 0.1)


@pytest.mark.parametrize("r", [0.1, 50.0, 2e4, 1e12])
def test_the_dispersions_part_of_the_likelihood_keeps_its_digits(r):
    likelihood = with_a_poor_surrogate(tune=0).likelihood
    expected = sum(np.log(r + np.arange(count)).sum() for count in Y)
    assert log_normaliser(likelihood, np.full(4, r)) == pytest.approx(expected, abs=1e-9)
