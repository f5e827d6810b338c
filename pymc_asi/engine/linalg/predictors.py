"""X as the user stores it, and its columns as the model sees them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_asi.arrays import Floats, Ints, Matrix

TRANSPOSED_ROWS = 1024  # At a time, so that they stay in the processor's cache.


class Predictors(NamedTuple):
    """The model sees column j as (matrix[:, j] - centres[j]) · scales[j]."""

    matrix: Matrix
    centres: Floats
    scales: Floats
    starts: Ints  # Predictor j is the columns starts[j]:starts[j + 1].
    always: Floats  # One column to a row.
    intercept: bool = True
    mapped: bool = False  # The matrix lives in a file, and is too large to copy.

    @property
    def is_plain(self) -> bool:
        """Whether a copy of the matrix as float64 takes no more memory than it does itself."""
        return self.matrix.dtype == np.float64 and not (self.mapped or sparse.issparse(self.matrix))

    def columns(self, which: Ints | slice) -> Floats:
        """The chosen columns as the model sees them, one to a row."""
        chosen = self.matrix[:, which]
        values = chosen.toarray() if sparse.issparse(chosen) else chosen
        out = np.empty(values.shape[::-1])
        step = len(values) if values.flags.f_contiguous else TRANSPOSED_ROWS
        for first in range(0, len(values), max(step, 1)):
            out[:, first : first + step] = values[first : first + step].T
        out -= self.centres[which, None]
        out *= self.scales[which, None]
        return out

    def products(self, which: Ints, vector: Floats) -> Floats:
        """Of the chosen columns with a vector that sums to 0."""
        if sparse.issparse(self.matrix):
            return vector @ self.matrix[:, which] * self.scales[which]  # type: ignore[no-any-return]
        return np.einsum("ji,i->j", self.columns(which), vector)  # type: ignore[no-any-return]
