"""`enumerate_models` against the tests' own enumeration."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from tests import exact, problems

X, Y = problems.correlated(7)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
@pytest.mark.parametrize(
    "g, frozen",
    [
        (3.0, 3.0),
        (pm.HalfCauchy.dist(1), stats.halfcauchy()),
        (pm.Uniform.dist(3, 8), stats.uniform(3, 5)),
    ],
)
def test_every_probability(g, frozen, slab):
    rng = np.random.default_rng(0)
    options = {"always": rng.random((40, 2)), "weights": rng.uniform(1, 2, 40), "slab": slab}
    options["groups"] = [0, 1, 0, 2, 3, 3, 4]
    ours = asi.enumerate_models(X, Y, g=g, h=pm.Beta.dist(2, 3), **options)
    answer = exact.linear(X, Y, g=frozen, h=(2, 3), **options)
    at = answer.models @ 2 ** np.arange(5)
    np.testing.assert_allclose(
        ours.probabilities[at], answer.probabilities, 1e-10 if g == 3.0 else 1e-4
    )
    best = answer.models[answer.probabilities.argmax()]
    assert ours.top_models(3)["predictors"][0] == tuple(np.flatnonzero(best))


def test_us_crime():
    X, y = problems.us_crime()
    ours = asi.enumerate_models(X, y, g=pm.InverseGamma.dist(0.5, 23.5), h=0.5, slab="zellner")
    np.testing.assert_allclose(ours.pip, problems.US_CRIME_PIP, atol=1e-4)


def test_too_many_predictors_are_refused_with_the_size_and_the_cure():
    with pytest.raises(ValueError, match=r"2\^40 models.*8,796.1 GB.*`fit`"):
        asi.enumerate_models(*problems.correlated(40), g=1, h=0.5)
