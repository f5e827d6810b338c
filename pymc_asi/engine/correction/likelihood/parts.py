"""The true likelihood of a model's coefficients, where the target is only a surrogate for it.

A point's values are the flat columns' standard normal noise, and then the slopes in the order of
the model's columns. With K linear predictors, the target's column jK + k is X's column j in the
k-th.

One compiled loop serves every kind of likelihood, so each has every part. Those that it doesn't
use are left at their empty defaults.
"""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import kernel
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.engine.linalg.source import NO_SOURCE, Source

# What its function reads: only the model's columns; those and the point; each row's linear
# predictors; or the linear predictors of a few rows, as in `subsample`.
OF_MODEL, OF_POINT, OF_ROWS, OF_SUBSAMPLE = range(4)


class RowTerms(NamedTuple):
    n: int = 0
    data: Floats = np.zeros((0, 0))  # By field and row, for the likelihood's function.
    separable: bool = False  # The rows' terms add up to the log likelihood.
    by_column: bool = False  # And there is one linear predictor, with an intercept.


class LinearPredictors(NamedTuple):
    """η = base + Xβ + directions'(noise - loadings · Xβ), with its K parts end to end.

    So the flat coefficients follow the slopes as they do under the surrogate, whatever that is.
    """

    width: int = 1  # K
    source: Source = NO_SOURCE
    columns: Floats = np.zeros((0, 0))  # X as the model sees it, one to a row, if it is copied.
    base: Floats = np.zeros(0)  # The offset, and `directions` times `flat_mean`.
    flat_mean: Floats = np.zeros(0)
    directions: Floats = np.zeros((0, 0))
    loadings: Floats = np.zeros((0, 0))
    centre: Floats = np.zeros(0)  # The η about which the surrogate was expanded.


class FurtherParameters(NamedTuple):
    """The family's own, such as a dispersion, and after those the sd of each grouping."""

    n_own: int = 0
    scaled: bool = False  # The first is the unit of the slab and of the random effects.
    usual: Floats = np.ones(
        MOST_PARAMETERS
    )  # The surrogate is for these, and a point starts there.
    tables: Floats = np.zeros((2, 0))  # Their priors, end to end. One that is fixed has none.
    table_starts: Ints = np.zeros(1, np.int64)
    # The address of the part of the log likelihood that has them and not η, or 0. Then its data.
    normaliser: int = 0
    normaliser_data: Floats = np.zeros((0, 0))
    axes: Floats = np.zeros((0, 0))  # Along which the logs of the family's own move.
    # If they are correlated with the coefficients: how the rows' slopes change along each axis.
    pulls: Floats = np.zeros((0, 0))


class RandomEffects(NamedTuple):
    """Random intercepts, which are added to η. Their log prior counts as part of the likelihood.

    Like the flat coefficients, they follow the slopes as they do under the surrogate. A point holds
    only their distance from that mean. Effect gK + k is group g's in the k-th linear predictor.
    """

    codes: Ints = np.zeros((0, 0), np.int64)  # By grouping and row. Groups are numbered through.
    starts: Ints = np.zeros(1, np.int64)  # Grouping f has the groups starts[f]:starts[f + 1].
    components: Ints = np.zeros((0, 0), np.int64)  # By pair of groupings: those that rows connect.
    base: Floats = np.zeros(0)  # Their mean, at the point 0.
    shears: Floats = np.zeros((0, 0))  # Its slopes, by flat direction and then by column.
    # By linear predictor and row, the parabola's weight and its slope at 0.
    weights: Floats = np.zeros((0, 0))
    working: Floats = np.zeros((0, 0))
    precisions: Floats = np.zeros(0)  # Each effect's sum of the weights.
    n_kept: int = 0  # By a draw.


class Subsample(NamedTuple):
    bounds: Floats = np.zeros(0)  # By row, on its remainder. inf if it is always read.
    parabolas: Floats = np.zeros((0, 3))  # By row, the coefficients from the constant up.
    totals: Floats = np.zeros(0)  # Running, of the finite bounds.
    always: Ints = np.zeros(0, np.int64)
    loadings: Floats = np.zeros((0, 0))  # By flat column, of each column of X.
    # Quadratic forms in 1 and the point's values.
    parabolas_sum: Floats = np.zeros((0, 0))
    region: Floats = np.zeros((0, 0))  # It is negative within the region.

    @property
    def usual_rows(self) -> float:
        return len(self.always) + float(self.totals[-1])


class Likelihood(NamedTuple):
    kind: int
    address: int  # Of the log likelihood, less what is free of η. See `jit.external`.
    n_flat: int
    rows: RowTerms = RowTerms()
    linear: LinearPredictors = LinearPredictors()
    further: FurtherParameters = FurtherParameters()
    effects: RandomEffects = RandomEffects()
    subsample: Subsample = Subsample()
    context: int = 0  # For one without rows, whose function is a closure of the columns and values.

    @classmethod
    def of_point(cls, n_flat: int) -> "Likelihood":
        """Its function is given to `CorrectedSampler.correct_by`, as is that of the next."""
        return cls(OF_POINT, 0, int(n_flat))

    @classmethod
    def of_model(cls) -> "Likelihood":
        """One more factor of a target that is otherwise exact."""
        return cls(OF_MODEL, 0, 0)

    @property
    def has_rows(self) -> bool:
        return self.kind in (OF_ROWS, OF_SUBSAMPLE)


@kernel
def n_groupings(likelihood: Likelihood) -> int:
    return len(likelihood.effects.codes)


@kernel
def is_random(further: FurtherParameters, which: int) -> bool:
    return bool(further.table_starts[which] < further.table_starts[which + 1])
