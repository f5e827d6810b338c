"""A regression's data, checked and laid out for the engine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn
from pymc_asi.data.coding import Coding
from pymc_asi.data.copula import Variable
from pymc_asi.data.layout import Layout
from pymc_asi.data.random_terms import RandomTerm
from pymc_asi.data.rotation import Rotation
from pymc_asi.engine import Holes, Predictors, Prior, Target, Totals, target_from_products
from pymc_asi.families import NORMAL
from pymc_asi.families.base import Family, Observed
from pymc_asi.tables.labels import Grouping


@dataclass(frozen=True)
class Data:
    """`predictors.always` holds X's forced columns, then those of `always_layout`, centred."""

    layout: Layout
    always_layout: Layout
    predictors: Predictors
    always_centres: Floats
    constant: np.ndarray  # By predictor: none of its columns varies.
    y: Floats
    weights: Floats
    offset: Floats
    trials: Floats  # 1, unless the family has them.
    family: Family = NORMAL
    classes: tuple[str, ...] = ()
    unbounded: bool = False  # The likelihood rises for ever along some flat coefficients.
    row_index: pd.Index | None = None
    unit: float = 1.0  # Of y in the engine, for a family that has a scale.
    spreads: tuple[float, float] = (1.0, 1.0)  # The least and greatest that the prior sees.
    event: Floats = field(default_factory=lambda: np.ones(1))
    strata: Grouping | None = None
    within_strata: Predictors | None = None
    random_terms: tuple[RandomTerm, ...] = ()
    rotation: Rotation | None = None  # For a normal response with one intercept, or `random_cov`.
    treatment: tuple[int, ...] = ()  # Its columns, in `predictors.always`.
    lower_terms: Mapping[str, list[str]] = field(default_factory=dict)  # Those that heredity ties.
    coding: Coding | None = None  # If `predictors` are not the user's own columns.
    log_jacobian: Floats | None = None  # By row, of a formula's transform of the response.
    start: Floats | None = None  # The time at which each row comes to be at risk.
    table: pd.DataFrame | None = None  # The columns that a formula's terms are made of.
    variables: tuple[Variable, ...] = ()  # The predictors' own model, if they are imputed.
    holes: Holes | None = None

    @property
    def matrix(self) -> Matrix:
        """The candidate columns as the user has them."""
        return self.predictors.matrix if self.coding is None else self.coding.matrix

    @property
    def typical_precision(self) -> float:
        """Of a row, where its weight is one. The default priors go by a typical row's σ."""
        precisions = self.family.precision_weights and len(self.weights)
        return float(self.weights.mean()) if precisions else 1.0

    @property
    def groupings(self) -> list[Grouping]:
        return [grouping for term in self.random_terms for grouping in term.groupings]

    @property
    def n_correlations(self) -> int:
        return sum(math.comb(len(term.groupings), 2) for term in self.random_terms)

    @property
    def is_incomplete(self) -> bool:
        return self.holes is not None and len(self.holes.copula.rows) > 0

    @property
    def n_random(self) -> int:
        """The number of sds of random effects."""
        return len(self.groupings) or int(self.rotation is not None)

    @property
    def conjugate(self) -> bool:
        return self.family.conjugate and not self.n_random and not self.is_incomplete

    @property
    def observed(self) -> Observed:
        rows = Observed(self.y, self.weights, self.trials, self.event, start=self.start)
        return rows if self.strata is None else rows._replace(strata=self.strata.codes)

    @property
    def contrasts(self) -> Floats | None:
        return self.family.contrasts(self.classes)

    @property
    def response(self) -> Floats:
        """Of the normal family, as the engine has it."""
        return self.y / self.unit - self.offset / self.unit


@dataclass(frozen=True, kw_only=True)
class CrossProducts(Data):
    """Data without rows, as summary statistics are. `predictors.matrix` has the correlations.

    X'X is `factor` times `gram`, but for its `diagonal`, and X'y is `products`.
    """

    gram: Matrix
    factor: float
    diagonal: Floats
    products: Floats
    totals: Totals
    by_predictor: Mapping[str, np.ndarray]  # Variables for the result.
    notes: Mapping[str, Any]  # Attributes for the result.

    def target(self, prior: Prior) -> Target:
        return target_from_products(
            self.gram, self.factor, self.diagonal, self.products, self.totals, prior
        )


def stored_by_column(data: Data) -> Data:
    """For weights that keep changing. Columns are then read at every use, so strides are dear."""
    predictors = data.predictors
    if predictors.mapped or not isinstance(predictors.matrix, np.ndarray):
        return data
    return replace(
        data, predictors=predictors._replace(matrix=np.asfortranarray(predictors.matrix))
    )


def always_names(layout: Layout, always_layout: Layout) -> list[Any]:
    own = layout.column_names[layout.owners < 0].tolist()
    if always_layout.names is None:
        return own + [f"always[{i}]" for i in range(len(always_layout.column_names))]
    return own + always_layout.column_names.tolist()


def warn_of_constants(data: Data) -> None:
    if data.constant.any():
        kind = "constant column(s)" if data.strata is None else "column(s) that `strata` fix"
        if data.layout.predictors[data.constant].isin(list(data.lower_terms)).any():
            kind += ", or term(s) that their lower terms fix"
        warn(
            f"`X` has {kind}: {some(data.layout.predictors[data.constant])}. "
            "They say nothing about the response, and have no effect on the fit."
        )
