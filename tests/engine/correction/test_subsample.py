"""With very many rows, a few of them give the exact posterior."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from pymc_asi.engine import Coefficients, FamilySurrogate, Predictors, Regression
from pymc_asi.engine.correction import settings as judgement
from pymc_asi.engine.correction.likelihood import subsample
from pymc_asi.engine.correction.likelihood.rows import predict_rows, sum_rows
from pymc_asi.engine.correction.likelihood.space import make_row_space
from pymc_asi.engine.correction.points import make_points, point_at
from pymc_asi.engine.correction.surrogate.bounds import Bounds
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.families.base import FAMILIES, Observed
from tests import exact, problems
from tests.engine.collapsed.test_broken_moves import run_loop_as_python
from tests.engine.collapsed.test_exactness import prior_of
from tests.harness import (
    assert_exact,
    assert_mean,
    assert_pip,
    engine_draws,
    fails_if,
    fit,
    quick_fit,
    regression,
    tuned_chain,
)

N, P = 150, 3
X, Y = problems.outcomes("bernoulli", N, P)


@cache
def answer():
    return exact.generalised("bernoulli", X, Y, g=1.0, h=0.5)


@cache
def poor_surrogate():
    """Its remainder matters, some rows are always read, and the posterior spills over its edge."""
    rows = Observed(Y * 1.0, np.ones(N), np.ones(N))
    observations = FAMILIES["bernoulli"].observations(rows, np.zeros(N), [], [])
    predictors = regression(X).predictors
    first = FamilySurrogate(predictors, observations, prior_of(P, 1.0, 0.5))
    expansion = first.shape.expansion
    tilted = expansion._replace(slopes=expansion.slopes + 0.06 * X[:, 1])
    poor = first.with_shape(first.shape._replace(expansion=tilted))
    middle = np.array([0.0, 0.6, 0.0, -0.3])
    eta = poor.eta(np.arange(P), middle[1:], middle[:1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(judgement, "REGION_MARGIN", 2.0)
        patch.setattr(judgement, "FEWEST_COUNTED_ROWS", 0)
        bounds = Bounds.around(middle[None], eta, poor.approximation())
    assert 0 < np.isinf(bounds.by_row).sum() < N / 4
    return poor.with_shape(poor.shape._replace(bounds=bounds))


def chain_on(**settings):
    return tuned_chain(poor_surrogate().target, likelihood=poor_surrogate().likelihood, **settings)


@pytest.mark.parametrize("settings", [{}, {"swaps": False}, {"temperatures": 3, "replicas": 2}])
@pytest.mark.long
def test_the_posterior_is_exact_on_both_sides_of_the_edge(settings):
    chain, sides = chain_on(**settings), set()
    assert_exact(engine_draws(chain, 10_000, 128)[0], answer(), 0.015)
    for _ in range(1000):
        chain.run(64)
        sides.add(int(chain.points.head["side"][0]))
    assert sides >= {subsample.INSIDE, subsample.OUTSIDE}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize("broken", [False, True])
def test_without_the_counted_rows_it_is_not(broken, monkeypatch):
    chain = chain_on()
    chain.control.moves_per_iteration = 0.25
    run_loop_as_python(monkeypatch)
    monkeypatch.setattr(subsample, "CROSSING_CHANCE", 1.0)
    if broken:
        monkeypatch.setattr(subsample, "_log_factor", lambda *_: 0.0)
    with fails_if(broken):
        assert_exact(engine_draws(chain, 1600, 8)[0], answer(), 0.1)


@pytest.mark.parametrize(
    "most_rows, halt_at, passes, found",
    [(N, 0, 3, True), (0, 0, 1, False), (N, 1, 1, False), (N, 2, 3, False), (N, 3, 3, False)],
)
def test_bounds_are_given_up_as_soon_as_they_cannot_pay_or_time_is_up(
    most_rows, halt_at, passes, found, monkeypatch
):
    def blocks(*given):
        made.append(1)
        halt[0] |= len(made) == halt_at
        return right(*given)

    poor, middle = poor_surrogate(), np.array([0.0, 0.6, 0.0, -0.3])
    made, halt, right = [], np.zeros(1, bool), Regression.projected_blocks
    monkeypatch.setattr(Regression, "projected_blocks", blocks)
    monkeypatch.setattr(judgement, "REGION_MARGIN", 2.0)
    bounds = Bounds.around(middle[None], poor.centre, poor.approximation(), most_rows, halt)
    assert (len(made), bounds is not None) == (passes, found)


def test_no_bounds_are_sought_where_the_rows_are_few_for_the_columns(monkeypatch):
    monkeypatch.setattr(judgement, "MANY_ROWS", 100)
    sought = []
    monkeypatch.setattr(Bounds, "around", lambda points, *_: sought.append(points.shape[1] - 1))
    for p in (3, 30):
        quick_fit(*problems.outcomes("bernoulli", 400, p), family="bernoulli")
    assert sought == [3]


def points_near_the_edge(count):
    region, rng = poor_surrogate().likelihood.subsample.region, np.random.default_rng(0)
    middle = np.linalg.solve(region[1:, 1:], -region[0, 1:])
    steps = rng.standard_normal((count, P + 1))
    lengths = np.einsum("da,ab,db->d", steps, region[1:, 1:], steps)
    return (
        middle
        + 0.999 * steps * np.sqrt((-region[0, 0] - region[0, 1:] @ middle) / lengths)[:, None]
    )


def remainders(values):
    likelihood = poor_surrogate().likelihood
    space = make_row_space(likelihood)
    space = space._replace(few=space.few._make(np.zeros(16 * N, each.dtype) for each in space.few))
    subsample._find_remainders(likelihood, np.arange(N), np.arange(P), values, space)
    return space.few.outputs[:N]


def test_the_remainders_make_up_the_likelihood_and_keep_within_their_bounds():
    likelihood = poor_surrogate().likelihood
    space = make_row_space(likelihood)
    for values in points_near_the_edge(30):
        predict_rows(likelihood, np.arange(P), values, np.zeros(0), space)
        whole = sum_rows(likelihood, likelihood.further.usual, space)
        parabolas = subsample._quadratic(
            likelihood.subsample.parabolas_sum, 1, np.arange(P), values
        )
        assert parabolas + remainders(values).sum() == pytest.approx(whole, abs=1e-9)
        assert (np.abs(remainders(values)) < likelihood.subsample.bounds).all()


@pytest.mark.parametrize("broken", [False, True])
def test_the_counts_have_their_conditional_means(broken, monkeypatch):
    likelihood = poor_surrogate().likelihood
    rng = np.random.default_rng(1)
    [values] = points_near_the_edge(1)
    point = point_at(make_points(likelihood, 1), 0)._replace(values=values)
    space = make_row_space(likelihood)
    monkeypatch.setattr(subsample, "RECOUNT_CHANCE", 1.0)
    if broken:
        monkeypatch.setattr(subsample, "_thinning", lambda *_: 0.5)
    bounds = likelihood.subsample.bounds
    found = remainders(values)
    sets = np.array([found > 0, found <= 0]) & np.isfinite(bounds)
    totals = []
    for _ in range(600):
        subsample.perhaps_recount(likelihood, point, np.arange(P), space, rng)
        totals.append(sets[:, point.counted[: point.head.n_counted]].sum(axis=1))
    expected = np.where(sets, bounds + found, 0.0).sum(axis=1)
    with fails_if(broken):
        assert_mean(totals, expected, 0.5)


@pytest.mark.parametrize(
    "family, store",
    [("bernoulli", np.asarray), ("poisson", np.asfortranarray), ("bernoulli", np.int8)],
)
@pytest.mark.long
def test_a_tall_table_with_a_rare_column_and_twins(family, store, monkeypatch):
    """Its few distinct rows, with their counts as weights, give the exact answer."""
    rng, n = np.random.default_rng(4), 60_000
    rare, first = np.arange(n) < 5, rng.integers(4, size=n)
    X = np.column_stack([first, first, rng.integers(2, size=n), rare])
    eta = -1.0 + 0.3 * first + 0.04 * X[:, 2]
    y = rng.poisson(np.exp(eta - 1)) if family == "poisson" else rng.random(n) < expit(eta)
    y[rare] = family == "bernoulli"
    used, right = [], Bounds.subsample
    monkeypatch.setattr(Bounds, "subsample", lambda *given: used.append(1) or right(*given))
    idata = fit(store(X * 1.0), y, family=family, g=4.0, h=0.5, standardize=False, precision=0.005)
    rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    expected = exact.generalised(family, rows[:, :-1], rows[:, -1], g=4.0, h=0.5, weights=counts)
    assert used
    if family == "poisson":
        with ThreadPoolExecutor(1) as pool:
            options = {"family": family, "draws": 20, "precision": 0.5}
            here, there = (quick_fit(X, y, executor=each, **options) for each in (None, pool))
        assert here.posterior["beta"].equals(there.posterior["beta"])
    assert_pip(idata, expected.pip, oracle=exact.IMPORTANCE_ERROR)


@pytest.mark.long
def test_rare_columns_whose_slopes_go_far_get_new_parabolas(monkeypatch):
    """The slab is on standardised columns, so it lets a rare one's η fall by hundreds."""
    rng, n = np.random.default_rng(0), 30_000
    X = np.column_stack([rng.integers(2, size=n), np.arange(n) == 0, np.arange(n) % 5000 == 1])
    y = (rng.random(n) < expit(X[:, 0] - 1.0)) & ~X[:, 1:].any(axis=1)
    refits, right = [], Expansion.through
    monkeypatch.setattr(Expansion, "through", lambda *given: refits.append(1) or right(*given))
    idata = fit(X, y, g=1.0, h=0.5)
    rows, counts = np.unique(np.column_stack([X / X.std(axis=0), y]), axis=0, return_counts=True)

    def log_joint(model, theta):
        eta = theta[:, :1] + theta[:, 1:] @ rows[:, :-1][:, model == 1].T
        fit = exact.log_likelihood("bernoulli", rows[:, -1], eta, 1) @ counts
        return fit + stats.norm.logpdf(theta[:, 1:]).sum(axis=1)

    def start(model):
        means, sds = np.array([[-1.0, 0.5, -0.8, -0.8], [0.02, 0.02, 0.7, 0.7]])[
            :, np.r_[1, 1, model] == 1
        ]
        return means, np.diag(sds**2)

    def given_the_first(model, theta):
        return log_joint(np.r_[1, model], theta)

    expected = exact.by_importance(2, 0.5, given_the_first, lambda m: 2 + m.sum(), 200_000, start)
    assert refits
    assert_pip(idata, np.r_[1.0, expected.pip], 0.035, oracle=exact.IMPORTANCE_ERROR)
    assert idata["selection"].attrs["iterations"] <= 2**17


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, np.float32])
def test_cross_products_by_blocks_of_rows(store, monkeypatch):
    monkeypatch.setattr("pymc_asi.engine.collapsed.posterior.regression.SMALL_MATRIX", 0)
    monkeypatch.setattr("pymc_asi.engine.collapsed.posterior.regression.CHEAP_GRAM", 0)
    rng, n = np.random.default_rng(0), 30_000
    always, weights, y = rng.integers(9, size=n) * 1.0, rng.random(n) + 0.1, rng.standard_normal(n)
    X = store(np.column_stack([rng.standard_normal((n, 3)) + 1e4, np.full(n, 0.1), 2 * always + 1]))
    scales = np.arange(1.0, 6.0)
    regression = Regression(Predictors(X, np.zeros(5), scales, np.arange(6), always[None]), weights)
    target = regression.target(y, prior_of(5, 1.0, 0.5))
    root = np.sqrt(weights)[:, None]
    flat, whole = (
        np.column_stack([np.ones(n), always]) * root,
        np.column_stack([X * scales, y]) * root,
    )
    left = whole - flat @ np.linalg.lstsq(flat, whole)[0]
    found = np.column_stack([target.design.gram_rows, target.response_products])
    assert not len(target.design.columns)
    assert not found[3:].any()
    np.testing.assert_allclose(found, (left.T @ left)[:5], atol=1e-4)
    halted = Regression(regression.predictors, weights, halt=np.ones(1, bool))
    np.testing.assert_array_equal(halted.design.gram_rows, target.design.gram_rows)
    monkeypatch.setattr(
        "pymc_asi.engine.collapsed.posterior.regression.UNHALTED_GRAM_PREDICTORS", 0
    )
    halted = Regression(regression.predictors, weights, halt=np.ones(1, bool))
    assert halted.design.slot_of.max() < 0
    draws = [
        Coefficients.drawn(each, [[2, 0]], [1.0], np.random.default_rng(0)).slopes
        for each in (target, halted.target(y, prior_of(5, 1.0, 0.5)))
    ]
    np.testing.assert_allclose(*draws, rtol=1e-6)
