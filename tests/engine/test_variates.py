"""The engine's own random variates have their distributions."""

import numpy as np
import pytest
from scipy import stats

from pymc_asi.engine.jit.variates import chi_square, standard_normal

DRAWS = 40_000


def test_the_normal():
    rng = np.random.default_rng(0)
    draws = np.array([standard_normal(rng) for _ in range(DRAWS)])
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(draws) > 3).sum()), DRAWS, 2 * stats.norm.sf(3)).pvalue > 1e-3


@pytest.mark.parametrize("freedom", [0.5, 1.0, 2.0, 2.1, 3.0, 500.0])
def test_the_chi_square(freedom):
    rng = np.random.default_rng(0)
    draws = [chi_square(freedom, rng) for _ in range(DRAWS)]
    assert stats.kstest(draws, stats.chi2(freedom).cdf).pvalue > 1e-3
