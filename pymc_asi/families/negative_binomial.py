"""Counts that vary more than Poisson's, with the log link. The dispersion is PyMC's α."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import kernel
from pymc_asi.families.base import DefaultPrior, Observed, Parameters
from pymc_asi.families.binomial import logistic
from pymc_asi.families.poisson import LARGEST_MEAN, Poisson
from pymc_asi.families.special import log_rising


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    for_wild_rows = "Look for errors in those rows, or fit log1p(y) with family='student_t'."
    parameters: ClassVar = {
        "dispersion": DefaultPrior(lambda r: np.log(0.01 * r) - 0.1 * r, "Gamma(2, rate=0.1)")
    }
    distribution = pm.NegativeBinomial

    @staticmethod
    @kernel
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        return logistic(y, parameters[0], eta - np.log(parameters[0]))

    @staticmethod
    @kernel
    def log_normaliser(y: Any, trials: Any, parameters: Parameters) -> Any:
        return log_rising(parameters[0], y)

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        rates = rng.gamma(parameters[0], self.mean(eta) / parameters[0])
        return rng.poisson(np.minimum(rates, LARGEST_MEAN))

    def from_pymc(self, *parameters: Any) -> dict[str, Any]:
        count, chance = parameters
        return {"eta": pt.log(count * (1.0 - chance) / chance), "dispersion": count}
