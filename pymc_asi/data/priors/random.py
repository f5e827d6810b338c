"""The priors on the sds and correlations of random effects."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.data.priors.densities import Positive, read_positive, tabulate
from pymc_asi.data.regression import Data

# The default's degrees of freedom and bound, in units of σ and without one. Groups that are all
# alike put no limit on a binary response's sd, and its tail must hold the flat intercept too.
WITH_SCALE = (1.0, 1e8)
WITHOUT_SCALE = (3.0, 1e3)
LARGEST_LOG_ODDS = 14.0  # It keeps a correlation 2e-6 from ±1, where a precision would overflow.


def read_sds(given: Any, data: Data) -> dict[str, Positive]:
    """From one for all groupings, a list, or a mapping from their names."""
    if not data.n_random:
        if given is not None:
            raise ValueError("`random_sd` applies only with `random` or `random_cov`.")
        return {}
    names = [each.name for each in data.groupings] or ["random_cov"]
    listed = isinstance(given, list | tuple) and not isinstance(given, Positive)
    if (listed and len(given) != len(names)) or (
        isinstance(given, Mapping) and set(given) - set(names)
    ):
        raise ValueError(
            "`random_sd` must be one number or distribution, or a list or mapping with one for "
            f"each of {some(names)}."
        )
    if not listed:
        given = [given.get(name) if isinstance(given, Mapping) else given for name in names]
    variance = 1.0 if data.rotation is None else data.rotation.variance
    scale = float(f"{(variance * data.typical_precision) ** -0.5:.3g}")
    default = _half_t(*(WITH_SCALE if data.family.has_scale else WITHOUT_SCALE), scale)
    found = [default if each is None else read_positive(each, "random_sd") for each in given]
    sds = {sd_name(at): _started(each, scale) for at, each in enumerate(found)}
    correlations = [
        _partial_correlation(len(term.groupings), b)
        for term in data.random_terms
        for a in range(len(term.groupings))
        for b in range(a)
    ]
    return sds | {correlation_name(at): each for at, each in enumerate(correlations)}


def correlation_name(at: int) -> str:
    return f"random_correlation_{at + 1}" if at else "random_correlation"


@cache
def _partial_correlation(size: int, level: int) -> Positive:
    """Of (1 + r) / (1 - r), so that the whole matrix of correlations is uniform."""
    shape = 1.0 + 0.5 * (size - 2 - level)

    def log_density(odds: Floats) -> Floats:
        value = (shape - 1.0) * np.log(odds) - 2.0 * shape * np.log1p(odds)
        return np.where(np.abs(np.log(odds)) < LARGEST_LOG_ODDS, value, -np.inf)

    return Positive(1.0, tabulate(log_density), "LKJ(1)")


def sd_name(grouping: int) -> str:
    return f"random_sd_{grouping + 1}" if grouping else "random_sd"


def _started(prior: Positive, scale: float) -> Positive:
    """Near `scale`, within its support."""
    if prior.table is None:
        return prior
    nodes = prior.table[0, np.isfinite(prior.table[1])]
    nodes = nodes[1:-1] if len(nodes) > 2 else nodes
    return prior._replace(value=float(np.exp(nodes[np.abs(nodes - np.log(scale)).argmin()])))


@lru_cache(maxsize=16)
def _half_t(nu: float, bound: float, scale: float) -> Positive:
    def log_density(sd: Floats) -> Floats:
        value = -0.5 * (nu + 1.0) * np.log1p((sd / scale) ** 2 / nu)
        return np.where(sd <= bound * scale, value, -np.inf)

    name = f"HalfCauchy({scale:g})" if nu == 1 else f"HalfStudentT({nu:g}, {scale:g})"
    return Positive(scale, tabulate(log_density, scale), f"{name} up to {bound * scale:g}")
