"""Large studies of people like those of given genotypes, each with a fault that real files have."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from benchmarks.traits import ABSENT, Trait, correlations, t_statistics

COMMON_SD = 0.45  # Of the dosages of a variant that may be a cause.


def two_causes(X: np.ndarray, seed: int, n: int = 20_000, background: float = 0.0) -> Trait:
    """Each would have a z of 8 to 14 alone. `background` is a share of the trait's variance."""
    rng = np.random.default_rng(seed)
    standard, ld = correlations(X, np.ones(len(X)))
    causal = rng.choice(np.flatnonzero(X.std(axis=0) > COMMON_SD), 2, replace=False)
    sizes = rng.uniform(8, 14, 2) * rng.choice([-1, 1], 2)
    noise = rng.standard_normal(len(X)) @ standard / np.sqrt(len(X))
    small = rng.normal(0, np.sqrt(background * n / len(ld)), len(ld))
    return Trait(ld[:, causal] @ sizes + ld @ small + noise, ld, n, causal)


def rounded(X: np.ndarray, seed: int) -> Trait:
    study = two_causes(X, seed, 300_000)
    se = 1 / (np.sqrt(study.n) * X.std(axis=0))
    return study._replace(z=np.round(study.z * se, 3) / np.round(se, 3))


def with_flips(X: np.ndarray, seed: int, count: int) -> Trait:
    return flipped(two_causes(X, seed), count, np.random.default_rng([seed, count]))


def logistic(X: np.ndarray, seed: int) -> Trait:
    """One cause with an odds ratio of 3, for a disease of one person in twenty."""
    rng = np.random.default_rng(seed)
    counts = np.full(len(X), 100_000 // len(X))
    cause = rng.choice(np.flatnonzero(X.std(axis=0) > COMMON_SD))
    risk = expit(logit(0.05) + np.log(3) * (X[:, cause] - X[:, cause].mean()))
    beta, se = wald_statistics(X, counts, rng.binomial(counts, risk))
    return Trait(beta / se, correlations(X, counts)[1], counts.sum(), np.array([cause]))


def block_genotypes(copies: int, seed: int, n: int = 5000) -> tuple[np.ndarray, np.ndarray, int]:
    """Near copies that correlate at 0.998, and 100 other variants. Then a trait, and its cause."""
    rng = np.random.default_rng(seed)
    shared = rng.random((2, n, 1)) < 0.2
    block = shared != (rng.random((2, n, copies)) < 3e-4)
    X = np.hstack([block.sum(axis=0), rng.binomial(2, 0.3, (n, 100))]).astype(float)
    cause = int(rng.integers(copies))
    return X, 0.2 * X[:, cause] + rng.standard_normal(n), cause


def block(_: np.ndarray, seed: int) -> Trait:
    X, y, cause = block_genotypes(300, seed)
    standard, ld = correlations(X, np.ones(len(X)))
    r = (y - y.mean()) @ standard / (len(y) * y.std())
    return Trait(t_statistics(r, len(y)), ld, len(y), np.array([cause]))


def wald_statistics(X: np.ndarray, counts: np.ndarray, cases: np.ndarray) -> tuple[Any, Any]:
    """Each column's slope and its se in a logistic regression. A row stands for `counts` people."""
    counts = counts[:, None]
    cases = cases[:, None]
    X = X - np.average(X, 0, counts[:, 0])
    intercept = np.full(X.shape[1], logit(cases.sum() / counts.sum()))
    slope = np.zeros(X.shape[1])
    for _ in range(12):
        chances = expit(intercept + slope * X)
        weights = counts * chances * (1 - chances)
        residuals = cases - counts * chances
        mean = np.average(X, 0, weights)
        information = (weights * (X - mean) ** 2).sum(axis=0)
        step = ((residuals * (X - mean)).sum(axis=0) / information).clip(-0.5, 0.5)
        intercept += residuals.sum(axis=0) / weights.sum(axis=0) - step * mean
        slope += step
    return slope, information**-0.5


def flipped(trait: Trait, count: int, rng: np.random.Generator) -> Trait:
    """Variants with |z| above 4 that are no causes."""
    strong = np.setdiff1d(np.flatnonzero(np.abs(trait.z) > 4), trait.causal)
    z = trait.z.copy()
    z[rng.permutation(strong)[:count]] *= -1
    return trait._replace(z=z)


def together(X: np.ndarray, seed: int) -> Trait:
    """A meta-analysis of logistic regressions, to three decimals, with two flips and a panel."""
    rng = np.random.default_rng([seed, 1])
    even = np.full(len(X), 1 / len(X))
    panel = rng.multinomial(500, even)
    X = X[:, X[panel > 0].std(axis=0) > 0]
    causal = rng.choice(np.flatnonzero(X.std(axis=0) > COMMON_SD), 2, replace=False)
    log_odds = rng.choice([-1, 1], 2) * rng.uniform(0.15, 0.4, 2)
    risk = expit((X[:, causal] - X[:, causal].mean(axis=0)) @ log_odds - 1.5)
    sizes = np.array([40_000, 30_000, 20_000, 10_000])
    cohorts = [rng.multinomial(size, even) for size in sizes]
    slopes, errors = np.transpose(
        [wald_statistics(X, counts, rng.binomial(counts, risk)) for counts in cohorts], (1, 0, 2)
    )
    there = rng.random(slopes.shape) > ABSENT
    there[0] |= ~there.any(axis=0)
    weights = there / errors**2
    beta = np.average(slopes, 0, weights)
    se = weights.sum(axis=0) ** -0.5
    study = Trait(beta.round(3) / se.round(3), correlations(X, panel)[1], sizes @ there, causal)
    return flipped(study, 2, rng)


MISHAPS: dict[str, Callable[[np.ndarray, int], Trait]] = {
    "none": two_causes,
    "logistic regression": logistic,
    "three decimals": rounded,
    "one flip": partial(with_flips, count=1),
    "three flips": partial(with_flips, count=3),
    "a background": partial(two_causes, background=0.005),
    "300 near copies": block,
    "several together": together,
}
