"""Ordered classes: P(y ≤ c) = expit(κ_c - η), with flat ordered cutpoints.

In the engine the intercept stands for the cutpoint at the median, which the data pin down best,
and the further parameters are the gaps between cutpoints.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, logit

from pymc_asi.arrays import Floats, as_floats
from pymc_asi.checks.names import some
from pymc_asi.engine import Observations
from pymc_asi.engine.jit.external import exp, kernel, log
from pymc_asi.families.base import Family, Observed, Parameters, compiled_for
from pymc_asi.tables.columns import as_numbers
from pymc_asi.tables.rows import Column

MOST_LEVELS = 50  # Each gap costs a look at the rows.
BEYOND = 1e30  # The cutpoints outside the first and last class.
FLAT_GAP = np.tile(np.log([1e-12, 1e6]), (2, 1))


class Ordinal(Family):
    name = "ordinal"
    link = "logit"
    parameters: ClassVar = {"cutpoints": None}
    parameter_dim = "cutpoint"
    has_intercept = False
    tied = True
    cdf: ClassVar = staticmethod(expit)
    quantile: ClassVar = staticmethod(logit)

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        codes, classes = column.classes()
        kind = column.series.dtype
        ordered = isinstance(kind, pd.CategoricalDtype) and kind.ordered
        if not ordered and as_numbers(column.series, column.where) is None:
            raise TypeError(
                f"{column.where} holds labels ({some(classes)}), which don't say what their order "
                "is. Pass pd.Categorical(y, categories=[lowest, ..., highest], ordered=True), or "
                "numbers."
            )
        if len(classes) > MOST_LEVELS:
            raise ValueError(
                f"{column.where} has {len(classes):,} levels, and the limit is {MOST_LEVELS}. "
                "Merge neighbours, as with pd.qcut, or if they are amounts, change `family`."
            )
        return codes.astype(np.float64), classes

    @staticmethod
    @kernel
    def log_between(lower: Any, upper: Any) -> tuple[Any, Any]:
        """The log of the noise's chance to lie there, and its slope as both are lowered."""
        below = exp(-abs(lower))
        above = exp(-abs(upper))
        inside = 1.0 - exp(lower - upper)
        value = log(np.maximum(inside, 1e-300) / ((1.0 + below) * (1.0 + above)))
        less = exp(np.minimum(lower, 0.0)) / (1.0 + below)
        more = exp(np.minimum(-upper, 0.0)) / (1.0 + above)
        return value + np.minimum(upper, 0.0) + np.minimum(-lower, 0.0), less - more

    def _first_cutpoints(self, rows: Observed) -> tuple[Floats, int]:
        """Those of the shares, and the place of the middle one."""
        counts = np.bincount(rows.y.astype(np.int64), rows.weights)
        shares = np.cumsum(counts)[:-1] / counts.sum()
        return self.quantile(shares.clip(1e-15, 1 - 1e-15)), int(np.abs(shares - 0.5).argmin())

    def start(self, rows: Observed, offset: Floats) -> Floats:
        cutpoints, middle = self._first_cutpoints(rows)
        return offset - offset.mean() - cutpoints[middle]  # type: ignore[no-any-return]

    def sum_rows(self) -> Callable[..., float]:
        return _sum_rows(type(self))  # type: ignore[arg-type]

    def observations(
        self, rows: Observed, offset: Floats, values: Sequence[float], tables: Sequence[Any]
    ) -> Observations:
        cutpoints, middle = self._first_cutpoints(rows)
        gaps = np.diff(cutpoints).clip(min=1e-9).tolist()
        found = super().observations(rows, offset, gaps, [FLAT_GAP] * len(gaps))
        data = np.broadcast_arrays(rows.y, rows.weights, len(gaps), middle)
        return replace(found, data=as_floats(data))

    def reported(self, rows: Observed, parameters: Floats, intercept: Floats) -> list[Floats]:
        cutpoints = np.pad(parameters, [(0, 0), (0, 0), (1, 0)]).cumsum(axis=-1)
        return [cutpoints - (cutpoints[..., self._first_cutpoints(rows)[1]] + intercept)[..., None]]

    def log_density(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        ends = np.full((*eta.shape[:2], 1), BEYOND)
        y = rows.y.astype(np.int64)
        edges = np.concatenate([-ends, parameters[0], ends], axis=-1)
        return rows.weights * self.log_between(edges[..., y] - eta, edges[..., y + 1] - eta)[0]  # type: ignore[no-any-return]

    def expected(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        return np.diff(self._at_most(eta, parameters[0]), prepend=0.0, append=1.0)

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        passed = rng.random(eta.shape)[..., None] > self._at_most(eta, parameters[0])
        return passed.sum(axis=-1, dtype=np.int8)

    def _at_most(self, eta: Floats, cutpoints: Floats) -> Floats:
        return self.cdf(cutpoints[..., None, :] - eta[..., None])  # type: ignore[no-any-return]

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        return [1 * (rows.y == rows.y.max()) - (rows.y == 0)]


@cache
def _sum_rows(family: type[Ordinal]) -> Callable[..., float]:
    log_between = family.log_between

    def sum_rows(data: Floats, gaps: Floats, linear: Floats, out: Floats) -> float:
        y = data[0]
        weights = data[1]
        count = int(data[2, 0])
        middle = int(data[3, 0])
        eta = linear[0]
        values = out[0]
        slopes = out[1]
        lower = out[2]
        upper = out[3]
        cutpoint = total = 0.0
        for c in range(middle):
            cutpoint -= gaps[c]
        for i in range(len(y)):
            lower[i] = -BEYOND
            upper[i] = BEYOND
        for c in range(count + 1):
            for i in range(len(y)):
                lower[i] = cutpoint if y[i] == c + 1 else lower[i]
                upper[i] = cutpoint if y[i] == c else upper[i]
            cutpoint += gaps[c]
        for i in range(len(y)):
            value, slope = log_between(lower[i] - eta[i], upper[i] - eta[i])
            values[i] = weights[i] * value
            slopes[i] = weights[i] * slope
            total += weights[i] * value
        return total

    return compiled_for(family, sum_rows)
