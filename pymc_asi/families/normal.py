"""A normal response. Without random effects, its coefficients and σ integrate out."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import kernel
from pymc_asi.families.base import DefaultPrior, Family, Observed, Parameters
from pymc_asi.tables.rows import Column


class Normal(Family):
    name = "normal"
    for_wild_rows = "Use family='student_t'."
    link = "identity"
    aliases: ClassVar[tuple[str, ...]] = ("gaussian",)
    parameters: ClassVar = {"sigma": DefaultPrior(lambda sigma: -np.log(sigma), "flat in its log")}
    conjugate = precision_weights = has_scale = True
    discrete = False
    distribution = pm.Normal

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        return column.varying(column.numbers()), []

    def packed(self, rows: Observed) -> Observed:
        return Observed(rows.y, np.ones(len(rows.y)), rows.weights)

    def distinct(self, rows: Observed) -> Observed:
        return Observed(np.zeros(1), np.full(1, float(len(rows.y))), np.ones(1))

    def start(self, rows: Observed, offset: Floats) -> Floats:
        return offset + np.median(rows.y - offset)  # type: ignore[no-any-return]

    @staticmethod
    @kernel
    def log_kernel(y: Any, precision: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        standard = (y - eta) / parameters[0]
        return -0.5 * precision * standard**2, precision * standard / parameters[0]

    @staticmethod
    @kernel
    def log_normaliser(y: Any, precision: Any, parameters: Parameters) -> Any:
        return -np.log(parameters[0])

    def log_constant(self, y: Floats, precision: Floats) -> Floats:
        return 0.5 * np.log(precision / (2.0 * np.pi))

    def mean(self, eta: Floats) -> Floats:
        return eta

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return rng.normal(eta, parameters[0] / np.sqrt(rows.weights))

    def from_pymc(self, *parameters: Any) -> dict[str, Any]:
        return dict(zip(("eta", "sigma"), parameters, strict=True))
