"""Whether z-scores and an LD matrix can both be right."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pymc_asi.engine import Floats, Matrix

LEAST_MISMATCH = 1e-8
# A flip is flagged where |z| is above the first, and the log odds for the other sign the second.
FLIPPED_Z, FLIPPED_LOG_ODDS = 2.0, 2.0
SURPRISE = 3.0  # And where z is this many sds from what is expected, which chance seldom is.


class MismatchWarning(UserWarning):
    """z and `ld` can't both be right. The message names the variants, and the cure."""


class Comparison(NamedTuple):
    """Of each z with its expectation given the others, under N(0, (1 - s) ld + s I)."""

    z: Floats
    expected: Floats
    sd: Floats
    mismatch: float  # The s of greatest likelihood.

    @property
    def surprise(self) -> Floats:
        return np.abs(self.z - self.expected) / self.sd

    @property
    def log_odds_of_flip(self) -> Floats:
        return -2.0 * self.z * self.expected / self.sd**2

    @property
    def flipped(self) -> np.ndarray:
        likelier = self.log_odds_of_flip > FLIPPED_LOG_ODDS
        return (np.abs(self.z) > FLIPPED_Z) & likelier & (self.surprise > SURPRISE)


def compare(z: Floats, ld: Matrix, block: int) -> Comparison:
    """Beyond `block` variants, in runs of neighbours, and once more among the strongest."""
    p = len(z)
    parts = np.array_split(np.arange(p), -(-p // block))
    parts += [np.sort(np.argsort(-np.abs(z))[:block])] if len(parts) > 1 else []
    spectra = []
    for part in parts:
        among = np.asarray(ld[np.ix_(part, part)], np.float64)
        spectra.append(np.linalg.eigh(0.5 * (among + among.T)))
    values = np.concatenate([each[0] for each in spectra])
    along = [z[part] @ vectors for part, (_, vectors) in zip(parts, spectra, strict=True)]
    mismatch = _likeliest_shrinkage(values.clip(min=0.0), np.concatenate(along))
    expected, sd = np.zeros((2, p))
    for part, (own, vectors), coordinates in zip(parts, spectra, along, strict=True):
        precisions = 1.0 / ((1.0 - mismatch) * own.clip(min=0.0) + mismatch)
        sd[part] = (np.square(vectors) @ precisions) ** -0.5
        expected[part] = z[part] - sd[part] ** 2 * (vectors @ (precisions * coordinates))
    return Comparison(z, expected, sd, mismatch)


def _likeliest_shrinkage(eigenvalues: Floats, coordinates: Floats) -> float:
    def loss(log_share: float) -> float:
        variances = eigenvalues + np.exp(log_share) * (1.0 - eigenvalues)
        return float((np.log(variances) + coordinates**2 / variances).sum())

    grid = np.linspace(np.log(LEAST_MISMATCH), 0.0, 20)
    best = int(np.argmin([loss(each) for each in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(minimize_scalar(loss, bounds=bounds, method="bounded").x))
