"""A column whose many rows are all of one class, so that only the prior bounds its slope."""

from functools import cache

import numpy as np
import pytest

from pymc_asi.engine import FamilySurrogate
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.moves import column
from pymc_asi.families.base import FAMILIES, Observed
from tests import exact
from tests.engine.collapsed.test_broken_moves import run_loop_as_python
from tests.engine.collapsed.test_exactness import prior_of
from tests.harness import assert_exact, assert_mean, fails_if, regression, tuned_chain, whole_draws

N, P, G = 120, 2, 9.0
RNG = np.random.default_rng(0)
X = np.column_stack([np.arange(N) % 3 == 0, RNG.standard_normal(N)])
Y = (np.arange(N) % 27 == 1) * 1.0


@cache
def answer():
    """A slope that is left out keeps its prior, whose mean is 0."""

    def log_joint(model, theta):
        level, slopes = np.split(theta, [1], axis=1)
        eta = level + slopes * model @ X.T
        fit = exact.log_likelihood("bernoulli", Y, eta, 1.0).sum(axis=1)
        return fit + exact.log_normal(slopes, 0.0, np.sqrt(G)).sum(axis=1)

    return exact.by_importance(P, 0.5, log_joint, lambda _: 1 + P, 50_000, None, lambda t: t[:, 1:])


def tuned():
    rows = Observed(Y, np.ones(N), np.ones(N))
    observations = FAMILIES["bernoulli"].observations(rows, np.zeros(N), [], [])
    predictors = regression(X).predictors
    surrogate = FamilySurrogate(predictors, observations, prior_of(P, G, 0.5))
    surrogate = surrogate.approach(None, np.random.default_rng(0))[0]
    return tuned_chain(surrogate.target, likelihood=surrogate.likelihood)


def check(chain, draws, period, sharpness):
    gamma, kept = whole_draws(chain, draws, period)
    assert_exact(gamma, answer(), sharpness)
    slopes = (kept.slopes * (kept.columns == 0)).sum(axis=1)
    assert_mean(slopes, answer().means["first"][0], 5 * sharpness, "the slope")


def test_it_is_exact():
    assert X[:, 0].sum() > max(settings.SMALL_SUPPORT, settings.SMALL_SUPPORT_SHARE * N)
    assert not Y[X[:, 0] == 1].any()
    check(tuned(), 20_000, 32, 0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize("broken", [False, True])
def test_it_moves_on_its_own_so_a_broken_move_fails(broken, monkeypatch):
    chain = tuned()
    chain.control.moves_per_iteration = 0.25
    run_loop_as_python(monkeypatch)
    if broken:
        right = column.log_slab_over_blind
        monkeypatch.setattr(column, "log_slab_over_blind", lambda *given: right(*given) - 3.0)
    with fails_if(broken):
        check(chain, 1600, 8, 0.1)
