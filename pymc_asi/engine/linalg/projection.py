"""Row weights, and the removal of the columns that have flat priors."""

import numpy as np

from pymc_asi.arrays import Floats, squared_norms

# A column with less than this share of its spread left is taken to be explained exactly.
NEGLIGIBLE_SPREAD = 1e-10


class Projection:
    """Multiplies rows by the roots of their weights, and projects the flat columns out.

    `always` has one column to a row. BLAS is avoided: its rounding depends on its threads.
    """

    def __init__(self, weights: Floats, always: Floats, intercept: bool = True) -> None:
        self.root_weights = np.sqrt(weights)
        self.intercept = intercept
        total = np.sqrt(weights.sum())
        self.basis = [self.root_weights / total] if intercept else []
        self.redundant: list[int] = []
        for index, column in enumerate(always):
            residual = self.apply(column)
            norm = np.sqrt(squared_norms(residual))
            if norm > 0:
                self.basis.append(residual / norm)
            else:
                self.redundant.append(index)
        self._flat = np.vstack([np.ones((int(intercept), len(weights))), always])

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.root_weights) - len(self.basis)

    def basis_matrix(self) -> Floats:
        return np.array(self.basis).reshape(len(self.basis), len(self.root_weights))

    def apply(self, vectors: Floats) -> Floats:
        """Project one vector, or each row of a matrix. What is explained becomes exactly 0."""
        out = np.array(vectors, dtype=np.float64, order="C", ndmin=2)
        if self.intercept:
            out -= out[:, :1].copy()  # Exact for constants, and for values with a large shift.
        out *= self.root_weights
        others = len(self.basis) > self.intercept
        before = squared_norms(out) if others else 0.0
        directions = (
            self.basis * 2 if others else self.basis
        )  # A second round removes the rounding.
        rows = max(1, 2**16 // out.shape[1])
        for first in range(0, len(out), rows):
            block = out[first : first + rows]
            for direction in directions:
                block -= np.einsum("ji,i->j", block, direction)[:, None] * direction
        if others:
            out[squared_norms(out) <= NEGLIGIBLE_SPREAD**2 * before] = 0.0
        return out.reshape(np.shape(vectors))

    def loadings(self, vectors: Floats) -> Floats:
        """The coordinates, along the flat columns' basis, of one vector or of each row."""
        return np.einsum("...i,qi->...q", vectors, self.basis_matrix() * self.root_weights)

    def flat_coefficients(self, loadings: Floats) -> Floats:
        """The intercept, then the coefficients of `always`, that have these loadings."""
        if not self.basis:
            return loadings
        return np.einsum("...q,qr->...r", loadings, np.linalg.inv(self.loadings(self._flat)))
