"""A response with heavy tails. Its priors are those of the normal family."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import kernel, log
from pymc_asi.families.base import DefaultPrior, Family, Observed, Parameters
from pymc_asi.families.normal import Normal
from pymc_asi.families.special import log_rising


class StudentT(Normal):
    name = "student_t"
    aliases = ()
    for_wild_rows = Family.for_wild_rows
    parameters: ClassVar = Normal.parameters | {
        "nu": DefaultPrior(
            lambda nu: np.where(nu >= 2.0, np.log(nu) - 0.1 * nu, -np.inf),
            "Gamma(2, rate=0.1) from 2",
            (1.0, 1e8),
        )
    }
    conjugate = False
    distribution = None

    @staticmethod
    @kernel
    def log_kernel(y: Any, precision: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        nu = parameters[1]
        residual = y - eta
        pull = precision * residual / (nu * parameters[0] ** 2)
        growth = 1.0 + pull * residual
        return -0.5 * (nu + 1.0) * log(growth), (nu + 1.0) * pull / growth

    @staticmethod
    @kernel
    def log_normaliser(y: Any, precision: Any, parameters: Parameters) -> Any:
        half = 0.5 * parameters[1]
        return log_rising(half, 0.5) - 0.5 * np.log(half * parameters[0] ** 2)

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        sigma, nu = parameters
        return eta + sigma / np.sqrt(rows.weights) * rng.standard_t(nu, eta.shape)

    def require_proper(self, y: Floats, least: Mapping[str, float]) -> None:
        """As σ goes to 0, tied rows gain more than the others lose."""
        tied = int(np.unique(y, return_counts=True)[1].max())
        if tied - 1 >= least["nu"] * (len(y) - tied):
            raise ValueError(
                f"{tied:,} of {len(y):,} rows have the same `y`, so with `nu` as low as "
                f"{least['nu']:g} the posterior is improper: σ would go to 0. Pass a `nu` above "
                f"{(tied - 1) / max(len(y) - tied, 1):.3g}, or use family='ordinal'."
            )
