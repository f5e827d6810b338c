"""What the prior says of each predictor and of the model's size, under its constraints."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import betainc, betaincinv, softmax

from pymc_asi.arrays import Floats
from pymc_asi.engine import (
    ROUND_LENGTH,
    Model,
    Prior,
    Sampler,
    Settings,
    Slab,
    Target,
    log_half_beta,
    model_probabilities,
)

LARGEST_PRIOR_SIZE = 2000
H_NODES = 1024
MOST_LISTED = 18  # Predictors, for a sum over all their models.
PRIOR_DRAWS = 2**15
PRIOR_WORK = 2**27  # Moves, times the square of the model's size.


def prior_summary(prior: Prior, target: Target | None = None) -> tuple[Floats, Floats]:
    """Inclusion probabilities, and the probability of each size from 0.

    They are exact, but for constraints on many predictors: the engine then samples the prior.
    """
    constraints = prior.constraints
    free = np.isfinite(prior.log_odds)
    diluted = prior.beta is not None and prior.log_odds[free].any()
    pips, sizes = _of_diluted(prior) if diluted else (prior.inclusion(), _sizes(prior))
    if not constraints.bind:
        return pips, sizes
    if not len(constraints.relatives):
        sizes = sizes[: constraints.most + 1]
        if sizes.sum() > 1 - 1e-9:
            return pips, sizes
        if free.any() and (diluted or np.ptp(prior.log_odds[free]) == 0) and sizes.sum() > 0:
            sizes = sizes / sizes.sum()
            expected = sizes @ np.arange(len(sizes)) - pips[~free].sum()
            return np.where(free, pips * expected / pips[free].sum(), pips), sizes
    assert target is not None
    uninformed = target.with_prior(replace(prior, slab=Slab(1e-100)))  # So the data say nothing.
    if len(pips) <= MOST_LISTED:
        return _by_listing(uninformed)
    pips, sizes = _by_sampling(uninformed)
    return _of_nested(prior) if prior.nested and constraints.most >= len(pips) else pips, sizes


def _of_diluted(prior: Prior) -> tuple[Floats, Floats]:
    """By quadrature over h. Given h, the size is taken to be binomial."""
    assert prior.beta is not None
    levels, which, counts = np.unique(prior.log_odds, return_inverse=True, return_counts=True)
    top = betainc(*prior.beta, 0.5) if prior.truncated else 1.0
    h = betaincinv(*prior.beta, top * (np.arange(H_NODES) + 0.5) / H_NODES)[:, None]
    totals = 1.0 - h + h * np.exp(levels)
    free = np.isfinite(levels)
    weights = softmax(np.log(totals[:, free]) @ counts[free])
    chances = h * np.exp(levels) / totals
    p = int(counts[free].sum())
    sizes = np.arange(min(p, LARGEST_PRIOR_SIZE) + 1)
    masses = stats.binom.pmf(sizes, p, (chances @ counts / p)[::8, None])
    mass = weights[::8] @ masses / weights[::8].sum()
    return (weights @ chances)[which], mass


def _of_nested(prior: Prior) -> Floats:
    """A predictor is in if it and all its ancestors are chosen, each by one of the two h's."""
    assert prior.beta is not None
    a, b = prior.beta
    plain = prior.plain
    free = np.isfinite(prior.log_odds)

    def moment(power: int) -> float:
        return float(np.exp(log_half_beta(a + power, b) - log_half_beta(a, b)))

    pips = np.where(plain, moment(1), 0.0)
    for j in np.flatnonzero(free & ~plain).tolist():
        above = plain[prior.constraints.ancestors(j)]
        pips[j] = moment(above.sum()) * moment(1 + (~above).sum())
    return pips


def _sizes(prior: Prior) -> Floats:
    free = np.isfinite(prior.log_odds)
    p = int(free.sum())
    sizes = np.arange(min(free.sum(), LARGEST_PRIOR_SIZE) + 1)
    chances = prior.inclusion()[free]
    if prior.beta is not None:
        a, b = prior.beta
        mass = stats.betabinom.pmf(sizes, p, a, b)
        if prior.truncated:
            mass *= betainc(a + sizes, b + p - sizes, 0.5) / betainc(a, b, 0.5)
    elif p == 0 or np.ptp(chances) == 0:
        mass = stats.binom.pmf(sizes, p, chances[0] if p else 0.0)
    else:
        mass = np.ones(1)
        for group in np.array_split(np.sort(chances), min(p, LARGEST_PRIOR_SIZE)):
            own = stats.binom.pmf(np.arange(len(group) + 1), len(group), group.mean())
            mass = np.convolve(mass, own)[: len(sizes)]
    return np.concatenate([np.zeros((prior.log_odds == np.inf).sum()), mass])


def inclusion_in(probabilities: Floats) -> Floats:
    """From those of all models, as `model_probabilities` has them."""
    bits = range(len(probabilities).bit_length() - 1)
    return np.array([probabilities.reshape(-1, 2, 2**j)[:, 1].sum() for j in bits])


def _by_listing(target: Target) -> tuple[Floats, Floats]:
    chances = model_probabilities(target)
    sizes = np.bincount(np.bitwise_count(np.arange(len(chances))), chances)
    return inclusion_in(chances), np.trim_zeros(sizes, "b")


def _by_sampling(target: Target) -> tuple[Floats, Floats]:
    start = Model(np.zeros(0, np.int64), 1.0)
    rng = np.random.default_rng(0)
    sampler = Sampler(target, Settings(restarts=False), rng, start=start)
    size = 16.0 + sampler.draw(16, 8 * ROUND_LENGTH).columns.shape[1]
    count = int(np.clip(PRIOR_WORK / (ROUND_LENGTH * size**2), 64, PRIOR_DRAWS))
    sampler.run(count)  # So that jumps join the small models to the large.
    sampler.stop_tuning()
    draws = sampler.draw(count, ROUND_LENGTH)
    counts = np.bincount(draws.members[draws.members >= 0], minlength=len(target.log_odds))
    return counts / count, np.bincount(draws.records["model_size"]) / count
