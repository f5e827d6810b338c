"""A normal response with one random effect, on the eigenvectors of that effect's covariance.

The rows are then independent, with variances σ² (1 + τ² d) for the eigenvalues d.
"""

from typing import Any

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import kernel, log
from pymc_asi.families.base import Family, Observed, Parameters


class Rotated(Family):
    """`weights` has the number of rows that each stands for, and `trials` its eigenvalue."""

    has_scale = True

    def packed(self, rows: Observed) -> Observed:
        return rows._replace(weights=np.ones(len(rows.y)))

    def distinct(self, rows: Observed) -> Observed:
        return super().distinct(rows._replace(y=np.zeros(len(rows.y))))

    def start(self, rows: Observed, offset: Floats) -> Floats:
        return offset

    @staticmethod
    @kernel
    def log_kernel(y: Any, eigenvalue: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        slope = (y - eta) / (parameters[0] ** 2 * (1.0 + parameters[1] ** 2 * eigenvalue))
        return -0.5 * slope * (y - eta), slope

    @staticmethod
    @kernel
    def log_normaliser(y: Any, eigenvalue: Any, parameters: Parameters) -> Any:
        return -0.5 * log(parameters[0] ** 2 * (1.0 + parameters[1] ** 2 * eigenvalue))
