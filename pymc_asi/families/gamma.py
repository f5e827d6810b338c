"""Positive amounts whose sd grows with their mean: a log link, and the shape as dispersion."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, lgamma
from pymc_asi.families.base import DefaultPrior, Family, Observed, Parameters, start_of_log_link
from pymc_asi.tables.rows import Column


class Gamma(Family):
    name = "gamma"
    for_wild_rows = "Look for errors in those rows, or fit log(y) with family='student_t'."
    # Shapes run from below 1, for costs, to thousands, for measurements good to a few percent.
    parameters: ClassVar = {
        "dispersion": DefaultPrior(
            lambda shape: -np.log(shape) - (np.log(shape) - 1) ** 2 / 18, "LogNormal(1, 3)"
        )
    }
    discrete = False
    distribution = pm.Gamma

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        y = column.numbers()
        cure = "Model whether it is 0 with family='bernoulli', and then the rows above 0."
        column.require(y > 0, "must be positive", cure)
        return column.varying(y), []

    def start(self, rows: Observed, offset: Floats) -> Floats:
        return start_of_log_link(rows, offset)

    @staticmethod
    @kernel
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        shape = parameters[0]
        ratio = y * exp(-eta)
        return -shape * (eta + ratio), shape * (ratio - 1.0)

    @staticmethod
    @kernel
    def log_normaliser(y: Any, trials: Any, parameters: Parameters) -> Any:
        return parameters[0] * np.log(parameters[0] * y) - lgamma(parameters[0])

    def log_constant(self, y: Floats, trials: Floats) -> Floats:
        return -np.log(y)

    def distinct(self, rows: Observed) -> Observed:
        """The normaliser is linear in log y, so one row at the geometric mean will do."""
        typical = np.exp(np.average(np.log(rows.y), weights=rows.weights, keepdims=True))
        return Observed(typical, rows.weights.sum(keepdims=True), np.ones(1))

    def mean(self, eta: Floats) -> Floats:
        return exp(eta)  # type: ignore[no-any-return]

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return rng.gamma(parameters[0], self.mean(eta) / parameters[0])

    def from_pymc(self, *parameters: Any) -> dict[str, Any]:
        shape, scale = parameters
        return {"eta": pt.log(shape * scale), "dispersion": shape}
