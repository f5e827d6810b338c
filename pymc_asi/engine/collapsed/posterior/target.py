"""The posterior over models: the data's cross products, the slab, and the prior on models."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from pymc_asi.arrays import Floats, as_floats
from pymc_asi.engine.collapsed.posterior.constraints import UNCONSTRAINED, Constraints
from pymc_asi.engine.collapsed.posterior.densities import log_density_at
from pymc_asi.engine.collapsed.posterior.slab import FIELDS, Slab, scored
from pymc_asi.engine.jit import Record, copy_record, entry, kernel, new_record, record_type, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.design import Design
from pymc_asi.engine.linalg.source import read_projected, weigh_rows
from pymc_asi.engine.linalg.vectors import dot

MOST_REMEMBERED = 256  # Sizes, and numbers of eligible predictors, in `Target.log_chances`.
PARAMETERS = record_type(
    **FIELDS,
    a=np.float64,  # These two are of a Beta h, and else 0.
    b=np.float64,
    n_free=np.int64,  # Predictors that are neither always in nor ruled out.
    n_plain=np.int64,  # Of those, the ones that require none.
    truncated=np.bool_,  # These two are explained in `sizes`.
    nested=np.bool_,
    scaled=np.bool_,  # Even a fixed g differs between states, as it is times a σ² of their own.
    lazy=np.bool_,  # A column's norm and product with the response are measured at each use.
)


class Totals(NamedTuple):
    """What the evidence needs to know of the data: the first of the slab's FIELDS."""

    total_squares: float
    degrees_of_freedom: float
    rows: float
    noise_variance: float = 0.0
    lead_squares: float = 0.0
    panel_size: float = 0.0

    def log_evidence(self, g: float, explained: Floats, log_determinants: Floats) -> Floats:
        """Of models under the independent slab: see `score_models`."""
        out = np.array(log_determinants)
        parameters = _parameters(self, Prior(np.zeros(0)))
        scored(parameters, g, np.ones(len(out)), np.array(explained), out)
        return out


@dataclass(frozen=True)
class Prior:
    """`log_odds` has one entry a predictor; -inf is never in and +inf is always in.

    With `beta = (a, b)`, a Beta h is integrated out and the finite `log_odds` are 0. It may be
    `truncated` at ½: see `sizes`.
    """

    log_odds: Floats
    slab: Slab = Slab()
    beta: tuple[float, float] | None = None
    constraints: Constraints = UNCONSTRAINED
    truncated: bool = False

    @property
    def plain(self) -> np.ndarray:
        """By predictor, whether h is its chance. Not if it is nested, sure or ruled out."""
        free = np.isfinite(self.log_odds)
        return free & ~self.constraints.requiring(len(free)) if self.truncated else free

    @property
    def nested(self) -> bool:
        return self.truncated and len(self.constraints.relatives) > 0

    def inclusion(self) -> Floats:
        """Each predictor's prior inclusion probability, were there no constraints."""
        shift = 0.0
        if self.beta is not None:
            a, b = self.beta
            shift = math.log(a / b)
            if self.truncated:
                shift += math.log(betainc(a + 1, b, 0.5) / betainc(a, b + 1, 0.5))
        return np.exp(-np.logaddexp(0.0, -self.log_odds - shift))


class Target(NamedTuple):
    design: Design
    response: Floats  # Projected.
    response_products: Floats
    log_odds: Floats
    g_table: Floats
    log_chances: Floats  # What `sizes` has worked out so far, and else NaN.
    constraints: Constraints
    parameters: Record

    def with_prior(self, prior: Prior) -> "Target":
        totals = Totals._make(self.parameters[name] for name in Totals._fields)
        lazy = self.parameters["lazy"]
        return make_target(self.design, self.response, self.response_products, totals, prior, lazy)

    def with_fixed(self, log_odds: Floats, g: float) -> "Target":
        """With no prior on h or g."""
        parameters = copy_record(self.parameters)
        parameters.g = g
        parameters.random_g = False
        parameters.a = 0.0
        parameters.b = 0.0
        parameters.truncated = False
        parameters.nested = False
        return self._replace(log_odds=log_odds, parameters=parameters)

    def inclusion(self) -> Floats:
        a = self.parameters.a
        b = self.parameters.b
        beta = (a, b) if a else None
        return Prior(self.log_odds, beta=beta, truncated=self.parameters.truncated).inclusion()


def make_target(
    design: Design,
    response: Floats,
    products: Floats,
    totals: Totals,
    prior: Prior,
    lazy: bool = False,
) -> Target:
    log_odds = np.array(prior.log_odds, np.float64)
    table = prior.slab.g_table
    table = np.zeros((2, 0)) if table is None else as_floats(table)
    parameters = _parameters(totals, prior, lazy)
    sizes = min(len(log_odds) + 1, MOST_REMEMBERED) if prior.truncated else 0
    chances = np.full((1 + sizes if prior.nested else 1, sizes), np.nan)
    return Target(
        design, response, products, log_odds, table, chances, prior.constraints, parameters
    )


def _parameters(totals: Totals, prior: Prior, lazy: bool = False) -> Record:
    a, b = prior.beta or (0.0, 0.0)
    return new_record(
        PARAMETERS,
        **totals._asdict(),
        **prior.slab.fields(totals.degrees_of_freedom),
        a=a,
        b=b,
        n_free=np.count_nonzero(np.isfinite(prior.log_odds)),
        n_plain=np.count_nonzero(prior.plain),
        truncated=prior.truncated,
        nested=prior.nested,
        lazy=lazy,
    )


@routine
def measure_column(target: Target, column: int) -> None:
    """Work out a column's norm and product with the response, leaving it loaded."""
    source = target.design.source
    values = source.buffers[0]
    read_projected(source, column, values)
    target.design.squared_norms[column] = dot(values, values)
    target.response_products[column] = dot(values, target.response)
    weigh_rows(source, values)


@entry
def measure_columns(target: Target) -> None:
    for column in range(len(target.response_products)):
        measure_column(lend(target), column)


@kernel
def log_g_density(target: Target, log_g: float) -> float:
    """The prior log density of log g."""
    return log_density_at(target.g_table[0], target.g_table[1], log_g)
