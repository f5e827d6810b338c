"""Counts, with the log link."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, lgamma
from pymc_asi.families.base import Family, Observed, Parameters, start_of_log_link
from pymc_asi.tables.rows import Column

LARGEST_MEAN = 1e18  # Of NumPy's Poisson draws.


class Poisson(Family):
    name = "poisson"
    for_wild_rows = "Use family='negative_binomial'."
    distribution = pm.Poisson

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        return column.varying(column.counts("Correct it, or change `family`.")), []

    def start(self, rows: Observed, offset: Floats) -> Floats:
        return start_of_log_link(rows, offset)

    @staticmethod
    @kernel
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        mean = exp(eta)
        return y * eta - mean, y - mean

    def log_constant(self, y: Floats, trials: Floats) -> Floats:
        return -lgamma(y + 1.0)  # type: ignore[no-any-return]

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, 600.0))

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return rng.poisson(np.minimum(self.mean(eta), LARGEST_MEAN))

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        return [-1 * (rows.y == 0)]

    def from_pymc(self, *parameters: Any) -> dict[str, Any]:
        return {"eta": pt.log(parameters[0])}
