"""The engine's pieces against direct calculation."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from pymc_asi.engine import Change, Model, Prior, Settings, Slab
from pymc_asi.engine.collapsed.loop import REFACTOR_PERIOD
from pymc_asi.engine.collapsed.moves.eia import adapt_individually
from pymc_asi.engine.collapsed.posterior.state import state_at
from pymc_asi.engine.collapsed.proposals.flips import (
    FlipProposal,
    draw_additions,
    margin,
    rebuild_rates,
)
from pymc_asi.engine.collapsed.proposals.learning import first_tuning
from pymc_asi.engine.jit.elementary import vector_exp, vector_log
from pymc_asi.engine.linalg import design
from tests import exact, problems
from tests.engine.collapsed.test_exactness import only
from tests.harness import assert_mean, regression, tuned_chain, tuned_sampler


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize("starts", [range(8), [0, 2, 3, 6, 7]])
@pytest.mark.parametrize("sigma", [None, 1.2])
def test_conditionals_match_ratios_of_enumerated_probabilities(slab, starts, sigma):
    X, y = problems.correlated(7)
    p = len(starts) - 1
    groups = np.repeat(np.arange(p), np.diff(starts))
    answer = exact.linear(X, y, g=3.0, h=(2.0, 3.0), slab=slab, groups=groups, sigma=sigma)
    prior = Prior(np.zeros(p), Slab(3.0, None, slab == "zellner"), beta=(2.0, 3.0))
    target = regression(X, starts).target(y, prior, sigma and sigma**2)
    sampler = tuned_sampler(target, tune=0)
    logs, bits = np.log(answer.probabilities), 2 ** np.arange(p)[::-1]
    for index, model in enumerate(answer.models):
        expected = expit(logs[index | bits] - logs[index & ~bits])
        np.testing.assert_allclose(
            sampler.conditionals(Model(np.flatnonzero(model), 3.0)), expected, 1e-7
        )


def test_an_updated_factor_does_not_drift_on_nearly_collinear_columns():
    X, y = problems.correlated(60, n=100, rho=0.9999)
    prior = Prior(np.zeros(60), Slab(100.0))
    chain = tuned_chain(regression(X).target(y, prior))
    for _ in range(5):
        chain.run(REFACTOR_PERIOD - 1)
        updated = chain.states.head["log_evidence"][0]
        direct = exact.log_marginal_density(
            X[:, chain.members()], y, 100.0, "independent", np.ones(100)
        )
        assert updated == pytest.approx(direct, abs=1e-7)


@pytest.mark.parametrize("g", [1.0, 1e8])
@pytest.mark.parametrize("width", [1, 3])
def test_the_inverse_follows_the_factor_through_thousands_of_swaps(width, g):
    X, y = problems.correlated(60, n=100, rho=0.9999)
    X[:, 30:36] = X[:, :6]
    prior = Prior(np.full(60 // width, 0.35 * width * np.log(g)), Slab(g))
    target = regression(X, np.arange(0, 61, width)).target(y, prior)
    chain = tuned_chain(target)
    only(chain, "swap")
    checked = 0
    for _ in range(REFACTOR_PERIOD // 8):
        chain.run(8)
        state = state_at(chain.states, 0)
        k = state.head.n_columns
        if state.head.has_inverse and k:
            own = X[:, state.columns[:k]] - X[:, state.columns[:k]].mean(axis=0)
            inverse = np.linalg.pinv(np.vstack([own, np.eye(k) / np.sqrt(g)]))
            variances = np.square(inverse).sum(axis=1)
            np.testing.assert_allclose(state.band[0, :k], variances, rtol=1e-4)
            off = (state.slopes[:k] - inverse[:, :100] @ y) / np.sqrt(variances)
            assert np.abs(off).max() < 1e-4
            checked += 1
    assert checked >= 30  # With twins and a huge g, it is often due to be worked out afresh.


def test_the_near_twin_of_a_signal_is_found_among_very_many():
    """No even spread of candidates would find it, and it is of no use beside the signal."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 50_000))
    X[:, 40_000] = X[:, 7] + 0.01 * rng.standard_normal(60)
    y = 2 * X[:, 7] + rng.standard_normal(60)
    chain = tuned_chain(regression(X).target(y, Prior(np.full(50_000, -14.0), Slab(10.0))), 2048)
    chain.start_tallies(40, 512)
    chain.run(40 * 512)
    answer = exact.linear(X[:, [7, 40_000]], y, g=10.0, h=expit(-14.0))
    assert answer.pip.min() > 0.2
    assert_mean(chain.shares()[0, 0][:, [7, 40_000]], answer.pip, 0.03)


def test_additions_are_independent_with_the_stated_probabilities():
    add, rng = np.array([1.0, 0.6, 0.3, 0.5, 0.05, 0.01, 0.9]), np.random.default_rng(0)
    proposal = FlipProposal(add, np.ones(7), np.zeros(14))
    rebuild_rates(proposal)
    out, added = np.zeros(7, np.int64), np.zeros((20_000, 7))
    for row in added:
        row[out[: draw_additions(proposal, 0.7, np.array([3]), out, rng)]] = 1
    expected = 0.7 * add * (np.arange(7) != 3)
    assert_mean(added, expected, 0.005)
    assert_mean(added[:, 0] * added[:, 6], expected[0] * expected[6], 0.005)


@pytest.mark.parametrize(
    "acceptance, added, dropped",
    [(0.5, (1, 1), (1, 1)), (0.05, (-1, 1), (1, -1)), (0.001, (-1, 0), (0, -1))],
)
def test_eia_follows_the_papers_equations(acceptance, added, dropped):
    proposal = FlipProposal(np.full(3, 0.5), np.full(3, 0.5), np.zeros(6))
    [tuning] = first_tuning(Settings(thresholds=(0.01, 0.1)))
    adapt_individually(proposal, tuning, Change(np.array([1]), np.array([0]), 0.0), acceptance)
    both = np.array([proposal.add, proposal.drop]).T
    logits = np.log((both - margin(3)) / (1 - both - margin(3)))
    np.testing.assert_allclose(logits, [added, dropped, (0, 0)], atol=1e-12)


@pytest.mark.parametrize("method", ["asi", "eia"])
def test_adaptation_stops_when_tuning_does(method):
    X, y = problems.correlated()
    prior = Prior(np.zeros(8), Slab(4.0))
    chain = tuned_chain(regression(X).target(y, prior), method=method, temperatures=3)
    chain.control.sweep_period = 64

    def adapted():
        proposals = chain.proposals
        parts = (proposals.tuning, proposals.pips, proposals.candidate_pips, *proposals.flips)
        parts += (*proposals.candidates, *proposals.table, chain.ladder.hot_log_odds)
        return [part.tobytes() for part in parts]

    chain.run(1)  # Which sets the proposals from all that tuning learnt.
    before = adapted()
    chain.run(50_000)
    assert adapted() == before


def test_zeta_reaches_the_target_acceptance():
    X, y = problems.correlated(60, n=100, rho=0.95)
    prior = Prior(np.full(60, -1.0), Slab(10.0))
    for wanted in (0.33, 0.45):
        target = regression(X).target(y, prior)
        sampler = tuned_sampler(target, 2**16, swaps=False, target_accept=wanted)
        sampler.run(50_000)
        assert sampler.statistics()["acceptance"] == pytest.approx(wanted, abs=0.05)


def test_a_model_can_outgrow_its_first_allocation():
    prior = Prior(np.full(600, 1.0), Slab(1.0))
    target = regression(np.zeros((5, 600))).target(np.arange(5.0), prior)
    chain = tuned_chain(target, tune=0, swaps=False)
    chain.keep_draws(100, 8)
    chain.run(800)
    draws, members, *_ = chain.take_draws()
    assert ((members >= 0).sum(axis=1) == draws["model_size"]).all()
    assert_mean(draws["model_size"][20:], 600 * expit(1.0), 2.0)


def test_kept_draws_stay_whole_when_the_memory_shrinks():
    prior = Prior(np.full(200, -6.0), Slab(1.0))
    chain = tuned_chain(regression(np.zeros((5, 200))).target(np.arange(5.0), prior))
    only(chain, "swap")  # A flip could drop them all at once.
    chain.move_to(Model(np.arange(150), 1.0))
    chain.keep_draws(500, 8)
    chain.run(4000)
    chain.reshape(chain.powers, 1)
    draws, members, *_ = chain.take_draws()
    assert draws["model_size"][0] > chain.control.reserved
    assert ((members >= 0).sum(axis=1) == draws["model_size"]).all()


def test_a_proposal_that_wants_everything_does_not_get_room_for_it():
    prior = Prior(np.full(50_000, -9.0), Slab(1.0))
    target = regression(np.zeros((5, 50_000))).target(np.arange(5.0), prior)
    chain = tuned_chain(target, tune=0, swaps=False)
    chain.proposals.pips[:] = 0.5
    chain.run(8)
    chain.reserve(1)
    assert chain.states.factor.nbytes < 1e7


def test_large_p_has_no_whole_gram_matrix():
    X, y = problems.correlated(20_000, n=20)
    prior = Prior(np.full(20_000, -8.0), Slab(1.0))
    chain = tuned_chain(regression(X).target(y, prior), tune=1024)
    assert chain.cold.design.gram_rows.nbytes <= design.CACHE_BYTES


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("pymc_asi.engine.collapsed.posterior.regression.CHEAP_GRAM", 0)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("dtype", [np.int8, np.float32])
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
def test_stored_types_are_read_in_place_and_give_the_same_products(dtype, form):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.2, (401, 700)).astype(dtype)
    y, weights, always = rng.standard_normal(401), rng.uniform(1, 2, 401), rng.random((401, 2))
    prior, stored = Prior(np.zeros(700), Slab(1.0)), form(X)
    ours, plain = (
        regression(each, always=always, weights=weights).target(y, prior)
        for each in (stored, X.astype(float))
    )
    assert ours.design.columns.size == 0
    values = stored.data if sparse.issparse(stored) else stored
    assert any(np.shares_memory(store, values) for store in ours.design.source[:3])
    np.testing.assert_allclose(ours.design.gram_rows, plain.design.gram_rows, atol=1e-9)
    np.testing.assert_allclose(ours.response_products, plain.response_products, atol=1e-9)


CODINGS = {
    "dosages": lambda X: X.astype(np.int8),
    "the ends of int8": lambda X: (127 * (X - 1)).astype(np.int8),
    "standardised": lambda X: (X - X.mean(axis=0)) / (X.std(axis=0) + 0.1),
    "sparse": lambda X: sparse.csc_array(X.astype(np.float32)),
}


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("coding", CODINGS)
def test_packed_products_match_a_direct_projection(coding):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.001, 0.5, 700), (401, 700))
    X[:, 0], X[:, 1] = 2, X[:, 1] > 0
    y, always = rng.standard_normal(401), np.column_stack([rng.random(401), X[:, 5]])
    stored = CODINGS[coding](X)
    model = regression(stored, always=always, weights=np.full(401, 3.0))
    target = model.target(y, Prior(np.zeros(700), Slab(1.0)))
    assert len(target.design.packed.sums) == 700
    assert not target.design.gram_rows[[0, 5]].any()

    values = (stored.toarray() if sparse.issparse(stored) else stored).astype(float)
    flat = np.column_stack([np.ones(401), always])
    left = values - flat @ np.linalg.lstsq(flat, values)[0]
    gram = 3.0 * left.T @ left
    np.testing.assert_allclose(target.design.gram_rows, gram, atol=1e-12 * gram.max())
    np.testing.assert_allclose(
        target.design.squared_norms, gram.diagonal(), atol=1e-12 * gram.max()
    )
    np.testing.assert_allclose(target.response_products, 3.0 * y @ left, atol=1e-8)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("dtype, odd", [(np.int8, 3), (np.float64, 1 + 1e-9), (np.float32, 0.6)])
def test_one_other_value_keeps_a_matrix_from_being_packed(dtype, odd):
    X = np.random.default_rng(0).binomial(2, 0.4, (401, 700)).astype(dtype)
    X[X[:, -1] == (2 if odd == 3 else 1), -1] = odd  # Three values, unequally spaced.
    assert len(regression(X).design.packed.sums) == 0


def test_the_vectorised_log_and_exp():
    x = np.concatenate([np.linspace(-700, 700, 2001), np.linspace(-1, 1, 2001)])
    np.testing.assert_allclose([vector_exp(each) for each in x], np.exp(x), rtol=2e-13)
    np.testing.assert_allclose([vector_log(each) for each in np.exp(x)], x, rtol=1e-15, atol=1e-15)
