"""The response families, row by row. `likelihood.py` has the compiled sums that the chain uses.

`spread` is the normal's σ, the negative binomial's dispersion (PyMC's α), or the binomial's
trials. The other families ignore it.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, expit, gammaln

from pymc_asi.engine.jit import Floats

FAMILIES = ("normal", "bernoulli", "binomial", "poisson", "negative_binomial")
LOGISTIC = ("bernoulli", "binomial")
LARGEST_MEAN = 1e18  # Of NumPy's Poisson draws.


def log_likelihood(family: str, y: Floats, eta: Floats, spread: Floats | float) -> Floats:
    if family == "normal":
        return -0.5 * ((y - eta) / spread) ** 2 - np.log(np.sqrt(2 * np.pi) * spread)
    if family == "poisson":
        return y * eta - mean_response(family, eta) - gammaln(y + 1.0)
    if family == "negative_binomial":
        ways = -betaln(y + 1.0, spread) - np.log(y + spread)
        return ways + _log_chance(y, spread, eta - np.log(spread))
    if family == "bernoulli":
        return _log_chance(y, 1.0 - y, eta)
    ways = -betaln(y + 1.0, spread - y + 1.0) - np.log1p(spread)
    return ways + _log_chance(y, spread - y, eta)


def _log_chance(hits: Floats, misses: Floats | float, log_odds: Floats) -> Floats:
    return -hits * np.logaddexp(0.0, -log_odds) - misses * np.logaddexp(0.0, log_odds)


def mean_response(family: str, eta: Floats) -> Floats:
    """For the binomial, of one trial."""
    if family == "normal":
        return eta
    return expit(eta) if family in LOGISTIC else np.exp(np.minimum(eta, 600.0))


def draw_response(family: str, eta: Floats, spread: Floats | float, rng: Generator) -> np.ndarray:
    mean = mean_response(family, eta)
    if family == "normal":
        return rng.normal(mean, spread)
    if family == "bernoulli":
        return (rng.random(mean.shape) < mean).astype(np.int8)
    if family == "binomial":
        return rng.binomial(np.asarray(spread, np.int64), mean)
    rate = mean if family == "poisson" else rng.gamma(spread, mean / spread)
    return rng.poisson(np.minimum(rate, LARGEST_MEAN))
