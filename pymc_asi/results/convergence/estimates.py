"""Inclusion probabilities from batch means, with their errors, and the verdict on a run."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.results.convergence.agreement import WARNED_R_HAT, r_hat

# A high R-hat matters only if the Monte Carlo error is above this.
NOTABLE_ERROR = 0.015
# The error beyond which a run with no stated precision counts as too short.
USUAL_TOLERANCE = 0.05
MOST_BATCHES = 128
NEGLIGIBLE_PROBABILITY = 0.001
UNKNOWN_ERROR = 0.5

# For each chain, for each batch, a vector or sparse row over the predictors.
Batches = Sequence[Sequence[Any] | np.ndarray] | np.ndarray


class ConvergenceWarning(UserWarning):
    """The inclusion probabilities can't be trusted. The message says what to try."""


class Estimates(NamedTuple):
    chain_pip: Floats
    mcse: Floats
    r_hat: Floats

    @property
    def pip(self) -> Floats:
        return self.chain_pip.mean(axis=0)

    @property
    def disagreeing(self) -> np.ndarray:
        return (self.r_hat > WARNED_R_HAT) & (self.mcse > NOTABLE_ERROR)


def estimate(
    occupancy: Batches,
    conditionals: Batches | None = None,
    batch_length: float = np.inf,
    rough: bool = False,
) -> Estimates:
    """From each batch's share of iterations with a predictor in, and its mean conditional.

    `rough` conditionals are a surrogate's. They serve only where both ways are next to 0 or 1.
    """
    chains = len(occupancy)
    count = len(occupancy[0])
    p = occupancy[0][0].shape[-1]
    out = Estimates(np.zeros((chains, p)), np.zeros(p), np.ones(p))
    step = max(1, 2**19 // (chains * count))
    for first in range(0, p, step):
        block = slice(first, first + step)
        counted = _stack(occupancy, block)
        means = counted
        if conditionals is not None:
            smooth = _stack(conditionals, block)
            weight = (_counts_matter if rough else _weight_of_counts)(counted, smooth)
            means = weight * counted + (1.0 - weight) * smooth
        out.chain_pip[:, block] = means.mean(axis=1)
        out.mcse[block] = standard_error(means)
        if rough and conditionals is not None:  # Counts that never varied are not exact.
            gap = np.abs(means.mean(axis=(0, 1)) - smooth.mean(axis=(0, 1)))
            least = gap.clip(max=NEGLIGIBLE_PROBABILITY)
            out.mcse[block] = np.where(out.mcse[block] == 0, least, out.mcse[block])
        out.r_hat[block] = _r_hat_of_indicators(counted, batch_length)
    return out


def _counts_matter(counted: Floats, smooth: Floats) -> np.ndarray:
    both = np.array([counted.mean(axis=(0, 1)), smooth.mean(axis=(0, 1))])
    return np.minimum(both.max(axis=0), 1.0 - both.min(axis=0)) > NEGLIGIBLE_PROBABILITY


def _weight_of_counts(counted: Floats, smooth: Floats) -> Floats:
    """That which gives the least variance, for a predictor that flips in most batches.

    For the others the conditionals are far better, but sweeps are few. They can all miss a state
    that is seldom visited, and would then agree on a wrong answer. The counts see every visit,
    and show it by lying further from 0 or 1.
    """
    over = (0, 1)
    count = smooth.shape[0] * smooth.shape[1]
    gap = smooth - counted
    lively = ((counted > 0) & (counted < 1)).mean(axis=over) >= 0.5
    variance = smooth.var(axis=over)
    of_gap = gap.var(axis=over)
    best = (variance + of_gap - counted.var(axis=over)) / (2.0 * of_gap + 1e-300)
    unseen = np.abs(smooth.mean(axis=over) - 0.5) - np.abs(counted.mean(axis=over) - 0.5)
    error = np.sqrt(np.where(lively, of_gap, variance) / count)
    missed = unseen > np.maximum(NEGLIGIBLE_PROBABILITY, 3.0 * error)
    return np.where(missed, 1.0, lively * best.clip(0.0, 1.0))


def estimate_from_draws(shares: np.ndarray, unproven: np.ndarray | bool = False) -> Estimates:
    """From indicators or their shares, by chain, draw and predictor.

    The `unproven` may only be unable to move.
    """
    length = math.ceil(shares.shape[1] / MOST_BATCHES)
    estimates = estimate(batch_means(shares, length), batch_length=length)
    chain_pip = shares.mean(axis=1, dtype=np.float64)
    unmoved = np.isin(chain_pip.mean(axis=0), (0.0, 1.0))
    estimates.mcse[unmoved] = 1.0 / shares[..., 0].size  # One more draw might have differed.
    estimates.mcse[unproven] = UNKNOWN_ERROR
    return estimates._replace(chain_pip=chain_pip)


def batch_means(values: np.ndarray, length: int) -> Floats:
    chains, draws, p = values.shape
    whole = values[:, draws % length :]
    return whole.reshape(chains, draws // length, length, p).mean(axis=2, dtype=np.float64)


def _stack(batches: Batches, block: slice) -> Floats:
    def part(batch: Any) -> np.ndarray:
        return np.asarray(batch[:, block].toarray()[0] if sparse.issparse(batch) else batch[block])

    return np.array([[part(batch) for batch in chain] for chain in batches], dtype=np.float64)


def standard_error(means: Floats) -> Floats:
    """Of the grand mean of batch means, by chain, batch and quantity.

    This is the multi-chain estimator of Vehtari et al. (2021), in which a difference between
    chains counts as autocorrelation at every lag, vectorised for any number of quantities.
    """
    chains, count, _ = means.shape
    total = chains * count
    error = np.sqrt(means.var(axis=(0, 1)) / max(total - 1, 1))
    notable = error > 1e-6
    if count < 4:
        return np.where(notable, np.maximum(error, means.mean(axis=1).std(axis=0)), error)
    values = means[:, :, notable]
    chain_means = values.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(values - chain_means, 2 * count, axis=1)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=0), axis=0)[:count] / count
    between = chain_means[:, 0].var(axis=0, ddof=1) if chains > 1 else 0.0
    variance = covariance[0] + between
    correlation = 1.0 - (covariance[0] - covariance) * count / (count - 1) / variance
    pairs = correlation[0 : count - 1 : 2] + correlation[1:count:2]
    time = 2.0 * np.minimum.accumulate(pairs.clip(min=0.0), axis=0).sum(axis=0) - 1.0
    error[notable] = np.sqrt(variance * time.clip(1.0, count) / total)
    return error


def _r_hat_of_indicators(occupancy: Floats, batch_length: float) -> Floats:
    """An indicator is its own square, so its batch means are all that split R-hat needs."""
    half = occupancy.shape[1] // 2
    if half == 0:
        return np.ones(occupancy.shape[2])
    means = np.concatenate([occupancy[:, :half].mean(axis=1), occupancy[:, -half:].mean(axis=1)])
    length = max(2.0, half * batch_length)
    differ = means.var(axis=0) > 0
    return np.where(differ, r_hat(means, means) * np.sqrt(1.0 - 1.0 / length), 1.0)


def verdict(
    estimates: Estimates,
    names: pd.Index,
    tolerance: float,
    advice: str,
    stopped: str,
    r_hats: dict[str, float],
) -> str:
    """What is amiss, if anything. `stopped` says why a run was cut short. `r_hats` are too high."""
    order = np.argsort(-estimates.mcse, kind="stable")
    disagreeing = order[estimates.disagreeing[order]]
    imprecise = order[estimates.mcse[order] > tolerance]
    stuck = estimates.mcse == UNKNOWN_ERROR
    parts = [stopped] if stopped else []
    if len(disagreeing):
        worst = estimates.chain_pip[:, disagreeing[0]]
        parts.append(
            f"The chains disagree about {some(names[disagreeing])}: for the first, their inclusion "
            f"probabilities are {', '.join(f'{pip:.2f}' for pip in worst)}."
        )
    elif stuck.any():
        parts.append(
            f"No chain has seen {some(names[stuck])} move to the state that all draws have, so "
            "that may be certainty, or only an inability to move."
        )
    elif len(imprecise):
        parts.append(
            f"The Monte Carlo error is above {tolerance:g} for {some(names[imprecise])}, and "
            f"reaches {estimates.mcse.max():.3f}."
        )
    if r_hats:
        ranked = sorted(r_hats, key=r_hats.__getitem__, reverse=True)
        parts.append(
            f"The chains disagree about {some(ranked, 4)}: R-hat reaches {r_hats[ranked[0]]:.2f}."
        )
    return " ".join([*parts, advice]) if parts else ""
