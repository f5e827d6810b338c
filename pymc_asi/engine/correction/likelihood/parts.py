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
    """The family's own, such as a dispersion, then each grouping's sd, then correlations.

    All are positive. A partial correlation r is held as (1 + r) / (1 - r).
    """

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
    # If the first is a shape, which multiplies η less this: the pivot, by row.
    pivot: Floats = np.zeros(0)


class RandomTerms(NamedTuple):
    """The layout of the random effects. Effect gK + k is group g's in the k-th linear predictor.

    A grouping gives each row one group, whose effect is added to η after a multiplication. A term
    is one or several groupings with one prior, under which its blocks of groups are independent.
    Either a block holds one subject's intercept and slopes, or it is the course of one random walk.
    With the groups in `order`, a term's precision is a band matrix, before and after the data.
    """

    codes: Ints = np.zeros((0, 0), np.int64)  # By grouping and row. Groups are numbered through.
    multipliers: Floats = np.zeros((0, 0))  # Likewise.
    starts: Ints = np.zeros(1, np.int64)  # Grouping f has the groups starts[f]:starts[f + 1].
    groupings: Ints = np.zeros(1, np.int64)  # The same for a term's groupings.
    correlations: Ints = np.zeros(1, np.int64)  # The same for its partial correlations.
    is_walk: np.ndarray = np.zeros(0, np.bool_)
    # By place in the order: the group, and the first place of its block.
    order: Ints = np.zeros(0, np.int64)
    blocks: Ints = np.zeros(0, np.int64)
    links: Floats = np.zeros(0)  # By group of a walk: 1 over the time since the last, or its start.
    # The pairs of terms that can trade a constant, and for each the groups that are connected.
    pairs: Ints = np.zeros((0, 2), np.int64)
    components: Ints = np.zeros((0, 0), np.int64)


class RandomEffects(NamedTuple):
    """Their log prior counts as part of the likelihood.

    Like the flat coefficients, they follow the slopes as they do under the surrogate. A point holds
    only their distance from that mean.
    """

    terms: RandomTerms = RandomTerms()
    base: Floats = np.zeros(0)  # Their mean, at the point 0.
    shears: Floats = np.zeros((0, 0))  # Its slopes, by flat direction and then by column.
    # By linear predictor and row, the parabola's weight and its slope at 0.
    weights: Floats = np.zeros((0, 0))
    working: Floats = np.zeros((0, 0))
    # The parabolas' precision, by linear predictor, place and distance below the diagonal.
    bands: Floats = np.zeros((0, 0, 0))
    n_kept: int = 0  # By a draw.


class Entries(NamedTuple):
    """The entries of X that depend on missing values, by column. The forced columns come last.

    X itself has one completion. For each other, a table has an entry's difference from that.
    """

    starts: Ints = np.zeros(1, np.int64)
    rows: Ints = np.zeros(0, np.int64)
    # The entry's place in `tables` is its first, plus its holes' levels times their strides.
    firsts: Ints = np.zeros(0, np.int64)
    holes: Ints = np.zeros((0, 0), np.int64)
    strides: Ints = np.zeros((0, 0), np.int64)
    tables: Floats = np.zeros(0)
    # By forced column, linear predictor and flat direction: the column's coefficient in that.
    forced: Floats = np.zeros((0, 0, 0))


class Copula(NamedTuple):
    """The predictors' own model, in which each is a function of latent normal variables.

    An ordered variable has one, and its level is the number of its cuts below that. A factor has
    one for each level but the first: the largest gives the level, unless all are negative.
    """

    latents: Floats = np.zeros((0, 0))  # By latent variable and row, to start from. The last is 1.
    lower: Floats = np.zeros((0, 0))  # Likewise: the bounds that an ordered value sets.
    upper: Floats = np.zeros((0, 0))
    observed: Ints = np.zeros((0, 0), np.int64)  # By variable and row: the level, or -1.
    owners: Ints = np.zeros(0, np.int64)  # Each latent's variable.
    starts: Ints = np.zeros(1, np.int64)  # Each variable's latents.
    cuts: Floats = np.zeros(0)
    cut_starts: Ints = np.zeros(1, np.int64)
    # The rows that have holes, and for each its range of `missing`: pairs of a latent and its hole.
    rows: Ints = np.zeros(0, np.int64)
    row_starts: Ints = np.zeros(1, np.int64)
    missing: Ints = np.zeros((0, 2), np.int64)
    levels: Ints = np.zeros(0, np.int64)  # By hole, to start from.


class Holes(NamedTuple):
    """Missing predictors, which are unknowns of the model."""

    entries: Entries = Entries()
    copula: Copula = Copula()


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
    holes: Holes = Holes()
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
    return len(likelihood.effects.terms.codes)


@kernel
def n_terms(likelihood: Likelihood) -> int:
    return len(likelihood.effects.terms.is_walk)


@kernel
def has_holes(likelihood: Likelihood) -> bool:
    return len(likelihood.holes.copula.rows) > 0


@kernel
def is_random(further: FurtherParameters, which: int) -> bool:
    return bool(further.table_starts[which] < further.table_starts[which + 1])
