"""Every move and option of the engine against enumeration."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

from pymc_asi.data.priors.densities import tabulate
from pymc_asi.data.priors.slabs import named_g, slab_named
from pymc_asi.engine import Constraints, Prior, Slab
from pymc_asi.engine.collapsed.chain import share_vector
from pymc_asi.engine.collapsed.moves.table import INDEX
from pymc_asi.engine.collapsed.proposals.flips import rebuild_rates
from pymc_asi.engine.collapsed.proposals.tuned import proposals_at
from pymc_asi.engine.collapsed.tallies import EXCHANGE, mean_acceptance
from pymc_asi.engine.linalg import design
from tests import exact, problems
from tests.harness import (
    LIMIT,
    assert_exact,
    assert_mean,
    engine_draws,
    error_bound,
    limit_for,
    regression,
    tuned_chain,
)

METHODS = ["asi", "eia", "add_delete_swap"]
P = 10
H = {"number": 0.3, "vector": np.linspace(0.05, 0.7, P), "beta": (1.5, 3.0)}
G = {"number": 4.0, "half_cauchy": stats.halfcauchy(), "inverse_gamma": stats.invgamma(2, scale=9)}


def prior_of(p, g, h, slab="independent", n=None, columns=None):
    if isinstance(h, exact.UpToAHalf):
        whole = prior_of(p, g, (h.a, h.b), slab)
        return replace(whole, truncated=True, constraints=Constraints.of(h.requires))
    beta = h if isinstance(h, tuple) else None
    log_odds = np.zeros(p) if beta else logit(np.broadcast_to(h, p))
    if isinstance(g, str):
        value, table, _ = named_g(g, n, columns)
        return Prior(log_odds, replace(slab_named(None, g), g=value, g_table=table), beta)
    table = None if np.isscalar(g) else tabulate(g.logpdf)
    chosen = Slab(
        g if table is None else 1.0, table, slab == "zellner", nu=2.0 * (slab == "student")
    )
    return Prior(log_odds, chosen, beta)


@cache
def problem(slab, g, h):
    X, y = problems.correlated(P)
    prior = prior_of(P, G[g], H[h], slab)
    return regression(X).target(y, prior), exact.linear(X, y, g=G[g], h=H[h], slab=slab)


def check(chain, answer, draws=20_000, period=32, sharpness=0.01, limit=LIMIT):
    gamma, g = engine_draws(chain, draws, period)
    assert_exact(gamma, answer, sharpness, limit)
    assert_mean(np.log(g), answer.means["log_g"], 5 * sharpness, "log g", limit=limit)


# The settings of the sampler and of the prior, times the features of a draw.
COMPARISONS = 3 * 8 * 18 * (P * (P + 1) // 2 + P + 2)


@pytest.mark.parametrize("slab, g, h", list(itertools.product(["independent", "zellner"], G, H)))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_every_combination_of_options(method, slab, g, h):
    target, answer = problem(slab, g, h)
    for seed, (swaps, replicas, temperatures) in enumerate(
        itertools.product([False, True], [1, 2], [1, 3])
    ):
        settings = {"swaps": swaps, "replicas": replicas, "temperatures": temperatures}
        chain = tuned_chain(target, 4096, seed, method=method, **settings)
        check(chain, answer, 10_000, 16, error_bound(0.5, 10_000, tau=6.0), limit_for(COMPARISONS))


@pytest.mark.parametrize("swaps", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_long_runs(method, swaps):
    target, answer = problem("independent", "half_cauchy", "beta")
    chain = tuned_chain(target, method=method, swaps=swaps)
    check(chain, answer, draws=100_000, sharpness=0.004)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize(
    "storage", ["whole gram", "row cache", "short columns", "streamed", "lazy"]
)
@pytest.mark.long
def test_blocks_weights_always_and_known_variance(storage, slab, monkeypatch):
    if storage != "whole gram":
        monkeypatch.setattr(design, "FULL_GRAM_COLUMNS", 0)
        monkeypatch.setattr(design, "CACHE_BYTES", 64)
        monkeypatch.setattr("pymc_asi.engine.collapsed.posterior.regression.SMALL_MATRIX", 0)
        monkeypatch.setattr(
            "pymc_asi.engine.collapsed.posterior.regression.REWEIGHTED_GRAM_COLUMNS", 0
        )
    X, y = problems.correlated(9, n=40 + design.SHORT_COLUMN * (storage == "row cache"))
    X = X.astype(np.float32) if storage == "streamed" else X
    rng = np.random.default_rng(0)
    weights, always = rng.uniform(0.5, 2, len(y)), rng.standard_normal((len(y), 2))
    prior, groups = prior_of(6, 2.0, 0.4, slab), [0, 1, 1, 2, 3, 3, 3, 4, 5]
    model = regression(X, [0, 1, 3, 4, 7, 8, 9], always, weights, reweighted=storage == "lazy")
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
        check(tuned_chain(target, temperatures=2), answer, period=16)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("cache", ["whole", "some rows", "none"])
def test_packed_genotypes(cache, slab, monkeypatch):
    monkeypatch.setattr("pymc_asi.engine.collapsed.posterior.regression.SMALL_MATRIX", 0)
    monkeypatch.setattr("pymc_asi.engine.collapsed.posterior.regression.CHEAP_GRAM", 0)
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
    chain = tuned_chain(model.target(y, prior))
    chain.control.sweep_period = 64
    chain.start_tallies(1, conditionals=True)
    check(chain, answer, period=16)
    conditionals = chain.tallies.conditionals[0] / chain.control.sweeps
    np.testing.assert_allclose(conditionals, answer.pip, atol=5 * 0.5 / np.sqrt(5000))


class TestTwoModes:
    @pytest.fixture
    def modes(self):
        X, y, g, h = problems.two_modes()
        prior = prior_of(8, g, h)
        return regression(X).target(y, prior), exact.linear(X, y, g=g, h=h)

    def test_every_path_between_them_is_improbable(self, modes):
        answer = modes[1]
        assert 0.2 < answer.pip[0] < 0.8
        first, second = answer.models[:, :3].all(axis=1), answer.models[:, 3:6].all(axis=1)
        assert answer.probabilities[first == second].sum() < 1e-7

    def test_add_delete_swap_alone_is_stuck(self, modes):
        target, answer = modes
        chain = tuned_chain(target, method="add_delete_swap", swaps=False)
        with pytest.raises(AssertionError, match="is off by"):
            check(chain, answer)

    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize(
        "settings", [{"swaps": True}, {"swaps": False, "temperatures": 8}], ids=["jumps", "ladder"]
    )
    @pytest.mark.long
    def test_crossing(self, modes, method, settings):
        target, answer = modes
        chain = tuned_chain(target, 2**16, method=method, **settings)
        check(chain, answer, period=64, sharpness=0.03)

    @pytest.mark.long
    def test_an_automatic_ladder_is_built_where_needed(self, modes):
        target, answer = modes
        settings = {"method": "add_delete_swap", "swaps": False, "temperatures": "auto"}
        chain = tuned_chain(target, 2**19, **settings)
        check(chain, answer, period=128, sharpness=0.05)
        assert len(chain.powers) > 2
        assert chain.control.round_trips > 100
        rates = mean_acceptance(chain.tallies.counts[:-1, EXCHANGE])
        assert np.ptp(rates) < 0.2


@pytest.mark.parametrize("slab", ["independent", "zellner"])
def test_a_chain_crosses_between_one_predictor_and_two(slab):
    X, y, g, h = problems.one_or_two()
    answer, prior = exact.linear(X, y, g=g, h=h, slab=slab), prior_of(6, g, h, slab)
    assert 0.1 < answer.pip[0] < 0.9
    chain = tuned_chain(regression(X).target(y, prior), 2**15)
    check(chain, answer)


def only(chain, move):
    chain.cold_shares = chain.hot_shares = share_vector({move: 1.0})


def only_swaps(chain):
    """With candidates that have nothing to do with the posterior."""
    only(chain, "swap")
    chain.proposals.candidate_pips[:] = np.where(np.arange(chain.p) % 2, 0.4, 0.08)
    chain.mark_stale()


def edge(name):
    """X, y, and the arguments of the exact answer."""
    X, y = problems.correlated(6)
    return {
        "one predictor": (X[:, :1], y, {}),
        "more predictors than rows": (X[:4], y[:4], {}),
        "three of a kind": (X[:, [0, 1, 1, 1, 5]], y + X[:, 1], {}),
        "twin blocks": (X[:, [1, 2, 1, 2, 5]], y + X[:, 1], {"groups": [0, 0, 1, 1, 2]}),
        "a block and its parts": (X[:, [1, 5, 1, 5, 3]], y, {"groups": [0, 0, 1, 2, 3]}),
        "a column of zeros": (X * (np.arange(6) != 2), y, {}),
        "always and never in": (X, y, {"h": np.array([0.3, 0, 1, 0.3, 0.3, 0.3])}),
        "a tiny g": (X, y, {"g": 1e-9}),
        "a huge g": (X, y, {"g": 1e10, "h": 1 - 1e-5}),
        "near twins": (X[:, :1] + 1e-4 * X, y, {"g": 1e8}),
        "scales far apart": (X * 10.0 ** np.arange(-2, 4), y, {"h": 0.8}),
        "a nearly perfect fit": (X, X[:, 1] + 1e-4 * y, {"g": 1e8, "h": 0.99}),
        "a Beta h": (X, y, {"h": (0.5, 0.5)}),
    }[name]


EDGES = [
    "one predictor", "more predictors than rows", "three of a kind", "twin blocks",
    "a block and its parts", "a column of zeros", "always and never in", "a tiny g", "a huge g",
    "near twins", "scales far apart", "a nearly perfect fit", "a Beta h",
]  # fmt: skip


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("name", EDGES)
def test_swaps_alone_at_the_edges(name, slab):
    X, y, options = edge(name)
    options = {"g": 4.0, "h": 0.4, "slab": slab} | options
    sizes = np.bincount(options.get("groups", np.arange(X.shape[1])))
    prior = prior_of(len(sizes), options["g"], options["h"], slab)
    target = regression(X, [0, *sizes.cumsum()]).target(y, prior)
    chain = tuned_chain(target, tune=256)
    only_swaps(chain)
    check(chain, exact.linear(X, y, **options), period=16, sharpness=0.02)


def test_an_automatic_ladder_is_not_built_where_not_needed():
    target, _ = problem("independent", "number", "number")
    assert len(tuned_chain(target, 2**17, temperatures="auto").powers) == 1


def test_the_ideal_proposal_on_a_product_target_is_always_accepted():
    """Proposition 1 of the paper. Columns of zeros leave the posterior equal to the prior."""
    pip = np.random.default_rng(0).uniform(0.02, 0.98, 200)
    prior = Prior(logit(pip), Slab(1.0))
    target = regression(np.zeros((5, 200))).target(np.arange(5.0), prior)
    chain = tuned_chain(target, tune=0, swaps=False)
    chain.run(1)  # Which sets the proposal that is replaced here.
    proposal = proposals_at(chain.proposals, 0).flips
    proposal.add[:] = np.minimum(1, pip / (1 - pip))
    proposal.drop[:] = np.minimum(1, (1 - pip) / pip)
    rebuild_rates(proposal)
    chain.start_tallies()
    gamma, _ = engine_draws(chain, 1000, period=8)
    assert mean_acceptance(chain.tallies.counts[0, INDEX["asi"]]) == pytest.approx(1.0, abs=1e-12)
    assert_mean(gamma, pip, 0.025)
