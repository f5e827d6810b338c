"""Summary statistics of traits that are simulated on given genotypes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

COHORTS = 4
ABSENT = 0.15
MISSING_CALLS = 0.02


class Trait(NamedTuple):
    z: np.ndarray
    ld: np.ndarray
    n: Any
    causal: np.ndarray


def correlations(X: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of rows that stand for so many people each, after the standardised columns."""
    shares = counts / counts.sum()
    X = X - shares @ X
    X = X / np.sqrt(shares @ X**2)
    return X, (X.T * shares) @ X


def t_statistics(r: np.ndarray, n: Any) -> np.ndarray:
    return r * np.sqrt((n - 2) / (1 - r**2))


def _signal(
    standard: np.ndarray, counts: np.ndarray, causes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """In a larger study it explains less, so that z stays below about 25."""
    causal = rng.choice(standard.shape[1], causes, replace=False)
    signal = standard[:, causal] @ rng.standard_normal(causes)
    total = counts.sum()
    share = rng.choice([0.1, 0.2, 0.4]) * min(1.0, 2 * len(counts) / total)
    return signal * np.sqrt(share / (1 - share) * total / max(counts @ signal**2, 1e-9)), causal


def _z(X: np.ndarray, counts: np.ndarray, signal: np.ndarray, rng: np.random.Generator) -> Any:
    y = signal + rng.standard_normal(len(X)) / np.sqrt(counts.clip(min=1))  # Each row's mean.
    total = counts.sum()
    X = X - counts @ X / counts.sum()
    y -= counts @ y / total
    within = rng.chisquare(spare) if (spare := total - (counts > 0).sum()) else 0.0
    r = (counts * y) @ X / np.sqrt(counts @ X**2 * (counts @ y**2 + within))
    return t_statistics(r, total)


def trait(
    X: np.ndarray, seed: int, n: int | None = None, panel: int = 0, causes: int | None = None
) -> Trait:
    """On X itself, with causes that explain 10% to 40%; or on n people drawn from X's."""
    rng = np.random.default_rng([seed, n or 0])
    even = np.full(len(X), 1 / len(X))
    counts, others = (rng.multinomial(size, even) for size in (n or 1, panel or 400))
    counts = np.ones(len(X), int) if n is None else counts
    X = X[:, (X[counts > 0].std(axis=0) > 0) & ((X[others > 0].std(axis=0) > 0) | (not panel))]
    standard, ld = correlations(X, counts)
    signal, causal = _signal(standard, counts, 1 + seed % 5 if causes is None else causes, rng)
    z = _z(standard, counts, signal, rng)
    return Trait(z, correlations(X, others)[1] if panel else ld, counts.sum(), causal)


def meta_analysis(X: np.ndarray, seed: int, n: int, complete: bool) -> Trait:
    """Of cohorts that have equal sizes for half of the seeds. Each may lack any variant."""
    rng = np.random.default_rng([seed, n, COHORTS])
    sizes = n * (
        rng.dirichlet(np.full(COHORTS, 5)) if seed // 2 % 2 else np.ones(COHORTS) / COHORTS
    )
    cohorts = [rng.multinomial(round(size), np.full(len(X), 1 / len(X))) for size in sizes]
    there = rng.random((COHORTS, X.shape[1])) > ABSENT
    kept = there.any(axis=0) & np.all([X[each > 0].std(axis=0) > 0 for each in cohorts], axis=0)
    standard, ld = correlations(X[:, kept], sum(cohorts))
    signal, causal = _signal(standard, sum(cohorts), 1 + seed % 5, rng)
    z = np.array([_z(standard, each, signal, rng) for each in cohorts])
    weights = np.sum(cohorts, axis=1)[:, None] * (there[:, kept] | complete)
    total = weights.sum(axis=0)
    return Trait((np.sqrt(weights) * z).sum(axis=0) / np.sqrt(total), ld, total, causal)


def strong_traits(X: np.ndarray, count: int, missing: bool) -> Iterator[Trait]:
    """With the study's own LD, z from 5 to 80, and in every other trait two linked causes.

    Half are on X's own people, where z reaches 20. With `missing` calls, each correlation is that
    of the people who have both.
    """
    rng = np.random.default_rng([count, X.shape[1]])
    for people, most in ((X, 20), (X[rng.integers(len(X), size=20_000)], 80)):
        called = 1.0 * (rng.random(people.shape) > MISSING_CALLS * missing)
        centred = (people - people.mean(axis=0)) / people.std(axis=0)
        known = centred * called
        n = called.sum(axis=0)
        pairs = called.T @ called
        sums = known.T @ called
        squares = (known**2).T @ called
        spreads = (squares - sums**2 / pairs).clip(min=1e-9)
        ld = (known.T @ known - sums * sums.T / pairs) / np.sqrt(spreads * spreads.T)
        for at in range(count // 2):
            causal = rng.choice(X.shape[1], 1 + at % 5, replace=False)
            linked = np.flatnonzero((np.abs(ld[causal[0]]) > 0.5) & (np.abs(ld[causal[0]]) < 0.99))
            causal = np.append(causal, rng.choice(linked, 1)) if at % 2 and len(linked) else causal
            y = centred[:, causal] @ rng.standard_normal(len(causal))
            z = rng.uniform(5, most)
            top = np.abs(y @ centred).max() / len(y)
            y = y * z / top / np.sqrt(len(y)) + rng.standard_normal(len(y))
            mean = y @ called / n
            r = (y @ known - mean * sums.diagonal()) / np.sqrt(
                spreads.diagonal() * (y**2 @ called - n * mean**2)
            )
            yield Trait(t_statistics(r, n), ld, len(y), causal)
