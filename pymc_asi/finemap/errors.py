"""The model of errors in z-scores, and the cross products that it leaves for the sampler.

    z ~ N(D R λ, D R D + I - D² + K + b b'),    R = (1 - s) ld + s I

D has the root of each variant's share of the largest n. s is a panel's error in `ld`. K has the
errors of z itself, whose relative size is c. b is in proportion to z³, since a Wald statistic grows
less than the effect does. Each variant's effect λ has a background N(0, t), beside that of any
cause. A variant that its neighbours contradict has its z turned, or left out.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.checks.memory import require_memory
from pymc_asi.finemap.locus import Locus

# What a cause adds to the variance of its z-score: the scale of the default prior on n·g.
CAUSE_VARIANCE = 20.0
MOST_CAUSES_TRIED = 12  # By the searches for errors. The sampler may have more.
NONE = np.zeros(0, np.int64)
DECAY = 2.0  # Relative errors are correlated by r exp(-DECAY √(1 - r²)).
LEAST_PIVOT = 1e-3  # A z with less variance of its own, given the others, adds only rounding.


class Errors(NamedTuple):
    shrinkage: float = 0.0  # s
    relative: float = 0.0  # c
    background: float = 0.0  # t
    panel_size: float = 0.0  # Of a panel that errs as `ld` does, or 0.
    turned: Ints = NONE
    set_aside: Ints = NONE
    cubic: float = 0.0  # b, as a share of the largest z.


class Products(NamedTuple):
    """Of a regression that has the same likelihood of λ, with noise of variance 1.

    X'X is `factor` times `gram`, but for its `diagonal`, and X'y is `scores`.
    """

    gram: Matrix
    factor: float
    diagonal: Floats
    scores: Floats
    absorbed: float = 0.0  # What the background has taken from y'y.

    def row(self, variant: int) -> Floats:
        row = self.factor * self.gram[variant].astype(np.float64)
        row[variant] = self.diagonal[variant]
        return row  # type: ignore[no-any-return]

    def times(self, vectors: Floats) -> Floats:
        """X'X times these columns."""
        product = self.factor * (self.gram @ vectors.astype(self.gram.dtype))
        lacking = self.diagonal - self.factor * np.diagonal(self.gram)
        return product + lacking[:, None] * vectors  # type: ignore[no-any-return]


def error_covariance(ld: Matrix, z: Floats, relative: float) -> Floats:
    """K. A rounded or Wald statistic errs in proportion to its size, and near copies err alike."""
    covariance = np.square(ld, dtype=np.float64)
    np.subtract(1.0, covariance, out=covariance)
    np.sqrt(covariance.clip(min=0.0, out=covariance), out=covariance)
    covariance *= -DECAY
    np.exp(covariance, out=covariance)
    covariance *= ld
    np.fill_diagonal(covariance, 1.0)
    sizes = relative * np.hypot(1.0, z)
    covariance *= sizes
    covariance *= sizes[:, None]
    return covariance  # type: ignore[no-any-return]


def products_of(locus: Locus, errors: Errors) -> Products:
    """Under all of the model but its background."""
    z = locus.turning(errors.turned).adjusted
    if errors.relative or errors.cubic or len(errors.set_aside) or np.ptp(locus.sizes):
        return _whitened(locus, z, errors)
    return Products(locus.ld, 1.0 - errors.shrinkage, np.ones(len(z)), z)  # `ld` is read in place.


def _whitened(locus: Locus, z: Floats, errors: Errors) -> Products:
    p = len(z)
    what = f"Allowing for errors in z, or for an `n` for each, among {p:,} variants"
    require_memory(36.0 * p * p, what, "Split the locus.")
    roots = locus.roots
    means = np.add(locus.ld, locus.ld.T, dtype=np.float64)
    means *= 0.5 * (1.0 - errors.shrinkage)
    np.fill_diagonal(means, 1.0)
    means *= roots[:, None]
    covariance = means * roots
    np.fill_diagonal(covariance, 1.0)
    if errors.relative:
        covariance += error_covariance(locus.ld, z, errors.relative)
    if errors.cubic:
        cubes = errors.cubic * z**3 / np.max(z**2)
        covariance += np.outer(cubes, cubes)
    covariance[errors.set_aside] = 0.0
    covariance[:, errors.set_aside] = 0.0

    # Cholesky's factor with pivots takes the z-scores in turn, for as long as one adds anything.
    factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance.T, LEAST_PIVOT, overwrite_a=True)
    used = pivots[:rank] - 1
    factor = np.asfortranarray(factor[:rank, :rank])
    X = linalg.blas.dtrsm(1.0, factor, means[used].T, side=1, overwrite_b=True).T
    y = linalg.solve_triangular(factor, z[used], "T", check_finite=False)
    return rounded(X.T @ X, y @ X)


def rounded(gram: Matrix, scores: Floats, absorbed: float = 0.0) -> Products:
    """To float32, since LAPACK's last digits depend on its threads."""
    gram = gram.astype(np.float32, copy=False)
    diagonal = np.diagonal(gram).astype(np.float64)
    scores = scores.astype(np.float32).astype(np.float64)
    return Products(gram, 1.0, diagonal, scores, float(np.float32(absorbed)))
