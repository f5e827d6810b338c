"""A least-squares estimate's cluster-robust variance, relative to the one that the model claims.

The rows are weighted so that, if the model is right, their errors are independent with variance 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_asi.arrays import Floats, Ints

RANK_TOLERANCE = 1e-10  # Of an eigenvalue of the columns' correlations.
MOST_LEVERAGE = 0.99


class Robust(NamedTuple):
    """By term."""

    ratio: Floats  # Bell and McCaffrey's variance, which is unbiased if the model is right.
    freedom: Floats  # Satterthwaite's degrees of freedom for that.
    jackknife: Floats  # From leaving out one cluster at a time.


class LeastSquares:
    def __init__(self, matrix: Floats, y: Floats, terms: list[Ints]) -> None:
        """A term is some columns, and is judged in the direction of its own fitted effect."""
        matrix = matrix / np.abs(matrix).max(axis=0).clip(min=1e-300)
        matrix /= np.linalg.norm(matrix, axis=0).clip(min=1.0)
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        is_kept = values > RANK_TOLERANCE
        root = vectors[:, is_kept] / np.sqrt(values[is_kept])  # Of the slopes' covariance.
        self.basis = matrix @ root
        fitted = y @ self.basis
        self.residuals = y - self.basis @ fitted
        directions = np.array([np.linalg.pinv(root[own]) @ (root[own] @ fitted) for own in terms])
        self.wald = np.square(directions).sum(axis=1)
        # By term: each row's weight in its estimate, which has a variance of 1.
        self.influence = directions / np.sqrt(self.wald.clip(min=1e-300))[:, None] @ self.basis.T

    def robust(self, codes: Ints, counts: Floats | float) -> Robust:
        """Each cluster stands for `counts` equal and independent ones."""
        rows = np.arange(len(codes))
        by_cluster = sparse.csr_array((np.ones(len(codes)), (codes, rows)))
        found = []
        for influence in self.influence:
            weighted = by_cluster.copy()
            weighted.data = influence[weighted.indices]
            shares = weighted @ influence
            explained = np.square(weighted @ self.basis).sum(axis=1)
            leverage = explained / shares.clip(min=1e-300) / counts
            left = 1.0 - leverage.clip(max=MOST_LEVERAGE)
            squares = np.square(weighted @ self.residuals) / counts
            freedom = 1.0 / max((shares**2 / counts).sum(), 1.0 / len(codes))
            found.append([(squares / left).sum(), freedom, (squares / left**2).sum()])
        return Robust(*np.transpose(found))
