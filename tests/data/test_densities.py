"""The tables that stand for priors on positive numbers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from pymc_asi.data.priors.densities import tabulate_distribution
from pymc_asi.engine.collapsed.posterior.densities import log_density_at
from tests import problems


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (pm.HalfCauchy.dist(1e4), stats.halfcauchy(scale=1e4)),
        (pm.InverseGamma.dist(0.5, 23.5), stats.invgamma(0.5, scale=23.5)),
        (pm.LogNormal.dist(3.3, 1e-4), stats.lognorm(1e-4, scale=np.exp(3.3))),
        (pm.Uniform.dist(10, 10.1), stats.uniform(10, 0.1)),
        (pm.Pareto.dist(2, 5), stats.pareto(2, scale=5)),
    ],
)
def test_the_table_is_within_its_tolerance(ours, theirs):
    table = tabulate_distribution(ours, "g")
    values = theirs.ppf(np.linspace(1e-4, 1 - 1e-4, 500))
    interpolated = [log_density_at(*table, x) for x in np.log(values)]
    np.testing.assert_allclose(interpolated, theirs.logpdf(values) + np.log(values), atol=1e-4)
    assert table.shape[1] < 30_000


def test_a_prior_too_vague_for_floating_point_says_so():
    with pytest.warns(UserWarning, match="cut off"):
        tabulate_distribution(pm.InverseGamma.dist(0.001, 0.001), "g")


def test_a_custom_density_that_is_impossible_below_zero():
    custom = pm.CustomDist.dist(logp=lambda g: pm.math.switch(g > 0, -g, -np.inf))
    X, y = problems.correlated(3)
    found, expected = (
        asi.enumerate_models(X, y, g=g, h=0.5) for g in (custom, pm.Exponential.dist(1))
    )
    np.testing.assert_allclose(found.pip, expected.pip, 1e-4)
