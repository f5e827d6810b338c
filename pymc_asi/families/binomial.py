"""Successes out of trials, with the logit link."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy.special import betaln, expit

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, log1p
from pymc_asi.families.base import Family, Observed, Parameters
from pymc_asi.tables.rows import Column


@kernel
def logistic(hits: Any, misses: Any, log_odds: Any) -> tuple[Any, Any]:
    """The log likelihood and its slope, in a form in which nothing cancels."""
    size = abs(log_odds)
    up = 1.0 * (log_odds > 0.0)
    lesser = exp(-size)
    likely = up * hits + (1.0 - up) * misses
    unlikely = up * misses + (1.0 - up) * hits
    slope = (2.0 * up - 1.0) * (likely * lesser - unlikely) / (1.0 + lesser)
    return -unlikely * size - (hits + misses) * log1p(lesser), slope


class Binomial(Family):
    name = "binomial"
    for_wild_rows = "If a row has several trials, give it an intercept: `random=range(n)`."
    link = "logit"
    has_trials = True
    distribution = pm.Binomial

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        y = column.counts("Pass the successes: a proportion times `trials`.")
        column.require(y <= trials, "can't exceed `trials`", "Correct either.")
        if not y.any() or (y == trials).all():
            outcome = "a success" if y.any() else "a failure"
            raise ValueError(f"In {column.where} every trial is {outcome}. It needs some of each.")
        return y, []

    def start(self, rows: Observed, offset: Floats) -> Floats:
        odds = (rows.weights * rows.y).sum() / (rows.weights * (rows.trials - rows.y)).sum()
        return np.log(odds) + offset - offset.mean()  # type: ignore[no-any-return]

    @staticmethod
    @kernel
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        return logistic(y, trials - y, eta)

    def log_constant(self, y: Floats, trials: Floats) -> Floats:
        return -betaln(y + 1.0, trials - y + 1.0) - np.log1p(trials)  # type: ignore[no-any-return]

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)  # type: ignore[no-any-return]

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return rng.binomial(rows.trials.astype(np.int64), self.mean(eta))

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        return [1 * (rows.y == rows.trials) - (rows.y == 0)]

    def from_pymc(self, *parameters: Any) -> dict[str, Any]:
        *trials, chance = parameters
        return {"eta": pt.log(chance) - pt.log1p(-chance)} | dict(
            zip(["trials"], trials, strict=False)
        )
