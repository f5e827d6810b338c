"""The response families, each as a weighted normal regression on a working response."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit, gammaln

from pymc_asi.engine.jit import Floats
from pymc_asi.engine.posterior.polya_gamma import fill_polya_gamma

FAMILIES = ("normal", "bernoulli", "negative_binomial")


def log_likelihood(family: str, y: Floats, eta: Floats, spread: Floats | float) -> Floats:
    """By row. `spread` is the normal's σ, or the negative binomial's dispersion (PyMC's α)."""
    if family == "normal":
        return -0.5 * ((y - eta) / spread) ** 2 - np.log(np.sqrt(2 * np.pi) * spread)
    if family == "bernoulli":
        return y * eta - np.logaddexp(0.0, eta)
    log_odds = eta - np.log(spread)
    ways = gammaln(y + spread) - gammaln(spread) - gammaln(y + 1.0)
    return ways + y * log_odds - (y + spread) * np.logaddexp(0.0, log_odds)


def mean_response(family: str, eta: Floats) -> Floats:
    return eta if family == "normal" else expit(eta) if family == "bernoulli" else np.exp(eta)


def draw_response(family: str, eta: Floats, spread: Floats | float, rng: Generator) -> np.ndarray:
    mean = mean_response(family, eta)
    if family == "normal":
        return rng.normal(mean, spread)
    if family == "bernoulli":
        return (rng.random(mean.shape) < mean).astype(np.int8)
    return rng.poisson(np.minimum(rng.gamma(spread, mean / spread), 1e18))


def working_data(
    family: str,
    y: Floats,
    eta: Floats,
    spread: Floats | float,
    rng: Generator,
    weights: Floats | float = 1.0,
) -> tuple[Floats, Floats]:
    """Precisions and a response, given which the linear predictor has a normal likelihood.

    They are Pólya-Gamma draws (Polson, Scott and Windle, 2013), but for the normal family.
    `weights` raises each row's likelihood to a power.
    """
    if family == "normal":
        return np.broadcast_to(weights / np.square(spread), y.shape), y
    trials, shift = (
        (np.ones(len(y)), 0.0) if family == "bernoulli" else (y + spread, np.log(spread))
    )
    precisions = polya_gamma(weights * trials, eta - shift, rng)
    return precisions, weights * (y - 0.5 * trials) / precisions + shift


def polya_gamma(shape: Floats, tilt: Floats, rng: Generator) -> Floats:
    out = np.empty(len(shape))
    fill_polya_gamma(shape, tilt, out, rng)
    return out
