"""A family's response and its compiled likelihood, by row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from pymc_asi.arrays import Floats, as_floats
from pymc_asi.engine.collapsed.posterior.densities import log_quantile
from pymc_asi.engine.correction.likelihood.parts import Holes
from pymc_asi.engine.correction.surrogate.groupings import Groupings
from pymc_asi.engine.correction.surrogate.terms import Term, laid_out
from pymc_asi.engine.jit.external import MOST_PARAMETERS, SPARE_OUTPUTS, address_of, call

LOG_STEP = 1e-3  # Of a parameter, for a difference.


@dataclass(frozen=True)
class Observations:
    """A response as the engine knows it: two kernels (see `external`), and the data for each.

    A likelihood that is no sum over rows returns its true value, but gives the rows terms that
    approximate it. `refit` then gives the data with which they do so best about some η.
    """

    family: Any  # The class that they are made of.
    sum_rows: Callable[..., float]
    data: Floats
    sum_normalisers: Callable[..., float]
    distinct: Floats
    offset: Floats
    start: Floats  # η under the intercepts alone, near enough.
    parameters: Floats  # The further ones: fixed, or with the prior in the same place of `tables`.
    tables: Sequence[Floats | None]
    scaled: bool = False  # The first is the unit of the slab and of the random effects.
    tied: bool = False  # They are correlated with the coefficients.
    pivot: Floats | None = None  # If the first is a shape: it multiplies η less this.
    refit: Callable[["Observations", Floats], Floats] | None = None
    groupings: Groupings | None = None  # Their sds and correlations are the last parameters.
    holes: Holes | None = None

    def grouped(
        self, terms: Sequence[Term], kept: int, values: Sequence[float], tables: Sequence[Any]
    ) -> "Observations":
        """With random effects, and their parameters."""
        return replace(
            self,
            parameters=np.append(self.parameters, values),
            tables=[*self.tables, *tables],
            groupings=Groupings(laid_out(terms), kept),
        )

    @property
    def n_own(self) -> int:
        """The family's parameters."""
        return len(self.tables) - (0 if self.groupings is None else self.groupings.n_parameters)

    @property
    def free(self) -> np.ndarray:
        return np.array([table is not None for table in self.tables], bool)

    def unit(self, parameters: Floats) -> float:
        return float(parameters[0]) if self.scaled else 1.0

    def addresses(self) -> tuple[int, int]:
        free = self.free[: self.n_own].any()
        normaliser = address_of(self.sum_normalisers, self.family) if free else 0
        return address_of(self.sum_rows, self.family), normaliser

    def outputs(self, eta: Floats, parameters: Floats) -> Floats:
        width, n = eta.shape
        out = np.empty((1 + width + SPARE_OUTPUTS, n))
        call(self.addresses()[0], n, width, self.data, padded(parameters), as_floats(eta), out)
        return out

    def by_row(self, eta: Floats, parameters: Floats) -> Floats:
        return self.outputs(eta, parameters)[0].copy()

    def refitted(self, eta: Floats) -> "Observations":
        return self if self.refit is None else replace(self, data=self.refit(self, eta))

    def pulls(self, eta: Floats, parameters: Floats, axes: Floats) -> Floats:
        """If they are tied, how the rows' slopes change along each axis of the parameters' logs."""

        def slopes(step: Floats) -> Floats:
            return self.outputs(eta, parameters[: len(step)] * np.exp(step))[1 : 1 + len(eta)]

        if not self.tied:
            return np.zeros((0, eta.size))
        steps = LOG_STEP * axes
        changes = [(slopes(step) - slopes(-step)) / (2.0 * LOG_STEP) for step in steps]
        return np.nan_to_num(np.array(changes).reshape(len(steps), eta.size))

    def best_parameters(self, eta: Floats, parameters: Floats) -> Floats:
        """The family's own, given η, and each given the others."""
        values = padded(parameters)
        data = self.distinct
        free = self.free[: self.n_own]

        def loss(log_value: float, which: int, table: Floats) -> float:
            values[which] = np.exp(log_value)
            rest = call(self.addresses()[1], data.shape[1], 0, data, values, data, data)
            return float(-np.interp(log_value, *table) - self.by_row(eta, values).sum() - rest)

        rounds = 3 if free.sum() == 2 else 1  # More than two are cutpoints, which start well.
        for which in np.tile(np.flatnonzero(free), rounds):
            whole = self.tables[which]
            table = whole[:, np.isfinite(whole[1])]
            best = log_quantile(whole, 0.5)
            bounds = np.clip([-15.0, 25.0], table[0, 0], table[0, -1])
            if bounds[0] < bounds[1]:
                best = minimize_scalar(
                    loss, bounds=bounds, args=(which, table), options={"xatol": 0.01}
                ).x
            values[which] = np.exp(best)
        return values[: len(parameters)]


def padded(parameters: Floats) -> Floats:
    """As a point holds them."""
    return np.append(parameters, np.ones(MOST_PARAMETERS - len(parameters)))
