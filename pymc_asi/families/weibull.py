"""Times that may be censored. η is the log of the scale, and the dispersion is the shape."""

from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, lgamma
from pymc_asi.families.base import DefaultPrior, Family, Observed, Parameters, start_of_log_link
from pymc_asi.tables.rows import Column


class Weibull(Family):
    name = "weibull"
    for_wild_rows = "Use family='cox'."
    # Shapes run from ½, for early failures, to 10, for ages at death.
    parameters: ClassVar = {
        "dispersion": DefaultPrior(
            lambda shape: -np.log(shape) - np.log(shape) ** 2 / 4.5, "LogNormal(0, 1.5)"
        )
    }
    discrete = False
    has_event = tied = True

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        y = column.numbers()
        cure = "For a time of 0, put half the unit of measurement, or use family='cox'."
        column.require(y > 0, "must hold positive times", cure)
        return column.varying(y), []

    def packed(self, rows: Observed) -> Observed:
        return Observed(np.log(rows.y), rows.weights, rows.event)

    def pivot(self, rows: Observed) -> Floats:
        return np.log(rows.y)

    def distinct(self, rows: Observed) -> Observed:
        return Observed(np.zeros(1), (rows.weights * rows.event).sum(keepdims=True), np.ones(1))

    def start(self, rows: Observed, offset: Floats) -> Floats:
        share = np.average(rows.event, weights=rows.weights)
        return start_of_log_link(rows, offset) - np.log(share)  # type: ignore[no-any-return]

    @staticmethod
    @kernel
    def log_kernel(log_time: Any, event: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        log_hazard = parameters[0] * (log_time - eta)
        hazard = exp(log_hazard)
        return event * log_hazard - hazard, parameters[0] * (hazard - event)

    @staticmethod
    @kernel
    def log_normaliser(log_time: Any, event: Any, parameters: Parameters) -> Any:
        return event * np.log(parameters[0])

    def log_constant(self, log_time: Floats, event: Floats) -> Floats:
        return -event * log_time

    def expected(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        return exp(eta + lgamma(1.0 + 1.0 / parameters[0]))  # type: ignore[no-any-return]

    def survival(self, rows: Observed, eta: Floats, parameters: Parameters, times: Floats) -> Any:
        with np.errstate(divide="ignore"):
            return np.exp(-exp(parameters[0][..., None] * (np.log(times) - eta[..., None])))

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return exp(eta) * rng.weibull(parameters[0], eta.shape)

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        return [1 * (rows.event == 0)]
