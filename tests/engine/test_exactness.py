"""Every move and option of the engine against enumeration, and broken moves against the same."""

import itertools
from functools import cache

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

from pymc_asi.engine.chain import chain as chain_module
from pymc_asi.engine.chain import sweep
from pymc_asi.engine.chain.ensemble import EXCHANGE, FLIP, JUMP, SPLIT, SWAP, mean_acceptance
from pymc_asi.engine.matrix import design
from pymc_asi.engine.moves import moves
from pymc_asi.engine.moves.proposal import proposal_at, rebuild_rates
from pymc_asi.engine.posterior.target import Prior
from pymc_asi.inputs.densities import tabulate
from tests import exact, problems
from tests.harness import assert_exact, assert_mean, engine_draws, regression, tuned_sampler

METHODS = ["asi", "eia", "add_delete_swap"]
P = 10
H = {"number": 0.3, "vector": np.linspace(0.05, 0.7, P), "beta": (1.5, 3.0)}
G = {"number": 4.0, "half_cauchy": stats.halfcauchy(), "inverse_gamma": stats.invgamma(2, scale=9)}


def prior_of(p, g, h, slab="independent"):
    beta = h if isinstance(h, tuple) else None
    log_odds = np.zeros(p) if beta else logit(np.broadcast_to(h, p))
    table = None if np.isscalar(g) else tabulate(g.logpdf)
    return Prior(log_odds, g if table is None else 1.0, slab == "zellner", beta, table)


@cache
def problem(slab, g, h):
    X, y = problems.correlated(P)
    prior = prior_of(P, G[g], H[h], slab)
    return regression(X).target(y, prior), prior, exact.linear(X, y, g=G[g], h=H[h], slab=slab)


def check(chain, answer, draws=20_000, period=32, sharpness=0.01):
    gamma, g = engine_draws(chain, draws, period)
    assert_exact(gamma, answer, sharpness)
    assert_mean(np.log(g), answer.means["log_g"], 5 * sharpness, "log g")


@pytest.mark.parametrize("slab, g, h", list(itertools.product(["independent", "zellner"], G, H)))
@pytest.mark.parametrize("method", METHODS)
def test_every_combination_of_options(method, slab, g, h):
    target, prior, answer = problem(slab, g, h)
    for seed, (swaps, replicas, temperatures) in enumerate(
        itertools.product([False, True], [1, 3], [1, 3])
    ):
        settings = {"swaps": swaps, "replicas": replicas, "temperatures": temperatures}
        sampler = tuned_sampler(target, prior, 4096, seed, method=method, **settings)
        check(sampler.chain, answer, draws=4000, period=16, sharpness=0.03)


@pytest.mark.parametrize("swaps", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_long_runs(method, swaps):
    target, prior, answer = problem("independent", "half_cauchy", "beta")
    sampler = tuned_sampler(target, prior, method=method, swaps=swaps)
    check(sampler.chain, answer, draws=100_000, sharpness=0.004)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("storage", ["whole gram", "row cache", "streamed", "lazy"])
def test_blocks_weights_always_and_known_variance(storage, slab, monkeypatch):
    if storage != "whole gram":
        monkeypatch.setattr(design, "FULL_GRAM_COLUMNS", 0)
        monkeypatch.setattr(design, "CACHE_BYTES", 64)
        monkeypatch.setattr("pymc_asi.engine.posterior.regression.SMALL_MATRIX", 0)
        monkeypatch.setattr("pymc_asi.engine.posterior.regression.REWEIGHTED_GRAM_COLUMNS", 0)
    X, y = problems.correlated(9)
    X = X.astype(np.float32) if storage == "streamed" else X
    rng = np.random.default_rng(0)
    weights, always = rng.uniform(0.5, 2, len(y)), rng.standard_normal((len(y), 2))
    prior, groups = prior_of(6, 2.0, 0.4, slab), [0, 1, 1, 2, 3, 3, 3, 4, 5]
    model = regression(X, [0, 1, 3, 4, 7, 8, 9], always, weights, fleeting=storage == "lazy")
    for sigma in (None, 1.2):
        answer = exact.linear(
            X,
            y,
            g=2.0,
            h=0.4,
            slab=slab,
            always=always,
            weights=weights,
            groups=groups,
            sigma=sigma,
        )
        target = model.target(y, prior, sigma and sigma**2)
        check(tuned_sampler(target, prior, temperatures=2).chain, answer, period=16)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("cache", ["whole", "some rows", "none"])
def test_packed_genotypes(cache, slab, monkeypatch):
    monkeypatch.setattr("pymc_asi.engine.posterior.regression.SMALL_MATRIX", 0)
    if cache != "whole":
        monkeypatch.setattr(design, "FULL_GRAM_COLUMNS", 0)
        monkeypatch.setattr(design, "CACHE_BYTES", 64)
        monkeypatch.setattr(design, "FEWEST_PACKED_ROWS", 64 * (cache == "none"))
    X, y = problems.correlated(9, n=70)
    X = np.digitize(X - np.arange(9), [0, 1]).astype(np.int8)
    X[:, 2] = X[:, 1]
    always, prior = np.random.default_rng(0).standard_normal((70, 2)), prior_of(9, 2.0, 0.4, slab)
    model = regression(X, always=always)
    assert len(model.design.packed.sums) == 9
    answer = exact.linear(X.astype(float), y, g=2.0, h=0.4, slab=slab, always=always)
    chain = tuned_sampler(model.target(y, prior), prior).chain
    chain.control.pass_period = 64
    check(chain, answer, period=16)
    conditionals = chain.tallies.conditionals / chain.control.passes
    np.testing.assert_allclose(conditionals, answer.pip, atol=5 * 0.5 / np.sqrt(5000))


class TestTwoModes:
    @pytest.fixture
    def modes(self):
        X, y, g, h = problems.two_modes()
        prior = prior_of(8, g, h)
        return regression(X).target(y, prior), prior, exact.linear(X, y, g=g, h=h)

    def test_every_path_between_them_is_improbable(self, modes):
        answer = modes[2]
        assert 0.2 < answer.pip[0] < 0.8
        first, second = answer.models[:, :3].all(axis=1), answer.models[:, 3:6].all(axis=1)
        assert answer.probabilities[first == second].sum() < 1e-7

    def test_add_delete_swap_alone_is_stuck(self, modes):
        target, prior, answer = modes
        chain = tuned_sampler(target, prior, method="add_delete_swap", swaps=False).chain
        with pytest.raises(AssertionError, match="is off by"):
            check(chain, answer)

    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize(
        "settings", [{"swaps": True}, {"swaps": False, "temperatures": 8}], ids=["jumps", "ladder"]
    )
    def test_crossing(self, modes, method, settings):
        target, prior, answer = modes
        chain = tuned_sampler(target, prior, 2**16, method=method, **settings).chain
        check(chain, answer, period=64, sharpness=0.03)

    def test_an_automatic_ladder_is_built_where_needed(self, modes):
        target, prior, answer = modes
        settings = {"method": "add_delete_swap", "swaps": False, "temperatures": "auto"}
        chain = tuned_sampler(target, prior, 2**19, **settings).chain
        check(chain, answer, period=128, sharpness=0.05)
        assert len(chain.temperatures) > 2
        assert chain.control.round_trips > 100
        rates = mean_acceptance(chain.tallies.counts[:-1, EXCHANGE])
        assert np.ptp(rates) < 0.2


@pytest.mark.parametrize("slab", ["independent", "zellner"])
def test_splits_carry_a_chain_between_one_predictor_and_two(slab):
    X, y, g, h = problems.one_or_two()
    answer, prior = exact.linear(X, y, g=g, h=h, slab=slab), prior_of(6, g, h, slab)
    assert 0.1 < answer.pip[0] < 0.9
    chain = tuned_sampler(regression(X).target(y, prior), prior, 2**15).chain
    shares = chain.ensemble.tunings
    shares["jump_share"], shares["split_share"] = 0.0, 0.5
    check(chain, answer)
    shares["split_share"] = 0.0
    with pytest.raises(AssertionError):
        check(chain, answer)


def test_an_automatic_ladder_is_not_built_where_not_needed():
    target, prior, _ = problem("independent", "number", "number")
    assert len(tuned_sampler(target, prior, 2**17, temperatures="auto").chain.temperatures) == 1


def without_proposal_ratio(propose):
    return lambda *arguments: propose(*arguments)._replace(log_proposal_ratio=0.0)


def with_one_way_to_merge(propose):
    def broken(*arguments):
        change = propose(*arguments)
        lost = np.log(2) * (change.n_adds - change.n_drops)
        return change._replace(log_proposal_ratio=change.log_proposal_ratio - lost)

    return broken


BREAKAGES = {
    "flips": ({"swaps": False}, sweep, "propose_flips", without_proposal_ratio),
    "eia flips": (
        {"swaps": False, "method": "eia"},
        sweep,
        "propose_flips",
        without_proposal_ratio,
    ),
    "add-delete-swap": (
        {"swaps": False, "method": "add_delete_swap"},
        sweep,
        "propose_add_delete_swap",
        without_proposal_ratio,
    ),
    "swap": ({}, sweep, "propose_swap", without_proposal_ratio),
    "split": ({}, sweep, "propose_split", with_one_way_to_merge),
    "jump": ({}, sweep, "propose_jump", without_proposal_ratio),
    "g": ({}, moves, "log_g_density", lambda right: lambda table, x: right(table, x) - x),
    "size prior": ({}, moves, "log_prior_change", lambda _: lambda *_: 0.0),
    "exchange": ({"temperatures": 2}, sweep, "exchange_probability", lambda _: lambda *_: 1.0),
}


@numba.njit
def compiled_decision(state, target, temperature, change, scratch, rng):
    return moves.decide(state, target, temperature, change, scratch, rng)


@numba.njit
def compiled_move_of_g(state, target, temperature, scale, trial, rng):
    return moves.move_g(state, target, temperature, scale, trial, rng)


def run_loop_as_python(monkeypatch, whole=False):
    """So that one function of it can be replaced. Unless `whole`, the algebra stays compiled."""
    monkeypatch.setattr(chain_module, "advance", sweep.advance.py_func)
    if not whole:
        monkeypatch.setattr(sweep, "decide", compiled_decision)
        monkeypatch.setattr(sweep, "move_g", compiled_move_of_g)


@pytest.mark.filterwarnings("ignore:overflow encountered")  # The hash wraps around on purpose.
@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_move_fails(name, monkeypatch):
    settings, module, function, breaking = BREAKAGES[name]
    # With hyperpriors, short runs see too little of the largest models to judge their own error.
    priors = ("half_cauchy", "beta") if name in ("g", "size prior") else ("number", "number")
    target, prior, answer = problem("independent", *priors)
    chain = tuned_sampler(target, prior, **settings).chain
    shares = chain.ensemble.tunings
    if name in ("swap", "split", "jump"):
        shares["swap_share"] = shares["split_share"] = shares["jump_share"] = 0.0
        shares[f"{name}_share"] = {"swap": 0.8, "split": 0.6, "jump": 0.3}[name]
    draws = 4000 if name in ("swap", "split") else 1200
    check(chain, answer, draws, period=8, sharpness=0.1)

    run_loop_as_python(monkeypatch, whole=module is moves)
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    with pytest.raises(AssertionError, match="is off by"):
        check(chain, answer, draws, period=8, sharpness=0.1)


@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize("whole", [False, True])
def test_the_uncompiled_loop_passes_when_nothing_is_broken(whole, monkeypatch):
    target, prior, answer = problem("independent", "half_cauchy", "beta")
    chain = tuned_sampler(target, prior, temperatures=2).chain
    run_loop_as_python(monkeypatch, whole)
    check(chain, answer, 1200, period=8, sharpness=0.1)
    assert (chain.tallies.counts["flips"][0, [FLIP, SWAP, SPLIT, JUMP]] > 0).all()


def test_the_ideal_proposal_on_a_product_target_is_always_accepted():
    """Proposition 1 of the paper. Columns of zeros leave the posterior equal to the prior."""
    pip = np.random.default_rng(0).uniform(0.02, 0.98, 200)
    prior = Prior(logit(pip), g=1.0)
    target = regression(np.zeros((5, 200))).target(np.arange(5.0), prior)
    chain = tuned_sampler(target, prior, tune=0, swaps=False).chain
    proposal = chain.ensemble.proposals
    proposal.add[0], proposal.drop[0] = (
        np.minimum(1, pip / (1 - pip)),
        np.minimum(1, (1 - pip) / pip),
    )
    rebuild_rates(proposal_at(proposal, 0))
    gamma, _ = engine_draws(chain, 1000, period=8)
    assert mean_acceptance(chain.tallies.counts[0, FLIP]) == pytest.approx(1.0, abs=1e-12)
    assert_mean(gamma, pip, 0.025)
