"""The samplers that the benchmarks compare with are held to enumeration like our own."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.cases import Case
from benchmarks.paper.samplers import HammingBall, JiSchmidler, engine, lasso_model, posterior
from tests import exact, problems
from tests.harness import assert_exact

X, Y = problems.correlated(11)
FROM_THE_LASSO = engine("add_delete_swap", start=lasso_model(X, Y))


@pytest.mark.parametrize(
    "start, hyperpriors",
    [(HammingBall, False), (HammingBall, True), (JiSchmidler, False), (FROM_THE_LASSO, False)],
)
@pytest.mark.long
@pytest.mark.one_generation
def test_against_enumeration(start, hyperpriors):
    case = Case("small", X, Y, *((None, None) if hyperpriors else (4.0, 0.3)))
    g, h = (stats.halfcauchy(), (1.0, 6 / 5)) if hyperpriors else (4.0, 0.3)
    walk = start(posterior(case), np.random.default_rng(0))
    walk.tune(2000)
    draws = []
    for _ in range(4000):
        walk.sample(16 if start is HammingBall else 64)  # Its moves are dear, and go far.
        draws.append(walk.sample(1))
    assert_exact(np.array(draws), exact.linear(X, Y, g=g, h=h), sharpness=0.02)


def test_the_lasso_start_holds_the_signals():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 500))
    chosen = lasso_model(X, X[:, 3] - X[:, 70] + 0.5 * rng.standard_normal(100))
    assert {3, 70} <= set(chosen)
    assert len(chosen) < 10
