"""A region about the posterior, and how far each row's log likelihood is from its parabola there.

Coordinates are the flat columns' noise, and then the slopes of all columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, as_floats
from pymc_asi.engine.collapsed.posterior.regression import Regression
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.likelihood.parts import LinearPredictors, Subsample
from pymc_asi.engine.correction.surrogate.expansion import ByRow, Expansion

RIDGE = 1e-6  # Of each column's squares, so that collinear ones have an inverse.
LONGEST_REACH = 1.5  # In η. Over this a remainder is a quartic, near enough.
# No quartic exceeds 1.8 times the largest of its values at these points.
NODES = np.cos(np.pi * np.arange(5) / 4)
SAFETY = 2.0
STEPS_PER_OCTAVE = 16


class Approximation(NamedTuple):
    """A surrogate with one linear predictor, as far as its bounds need it."""

    by_row: ByRow
    expansion: Expansion
    regression: Regression
    linear: LinearPredictors

    def blocks(self, halt: Halt) -> Iterator[tuple[slice, Floats]]:
        """Some rows, and how their η changes with each coordinate."""
        roots = self.expansion.weights[0, 0] ** 0.5
        for rows, columns in self.regression.projected_blocks(halt):
            yield rows, np.vstack([self.linear.directions[:, rows], columns / roots[rows]])


class Bounds(NamedTuple):
    by_row: Floats  # inf for a row that is always read.
    region: Floats  # As in `Subsample`.

    @classmethod
    def around(
        cls,
        points: Floats,
        eta: Floats,
        fit: Approximation,
        most_rows: float = np.inf,
        halt: Halt = NEVER,
    ) -> "Bounds | None":
        """None if an evaluation would usually read more than `most_rows`, or if it is halted.

        `eta` is at the mean of the points. Rows that can move far don't shape the region.
        """
        n_flat = len(fit.linear.directions)
        weights = fit.expansion.weights[0, 0]
        middle = points.mean(axis=0)
        metric = _hessian(fit.regression, n_flat)
        metric += np.diag(RIDGE * metric.diagonal() + (metric.diagonal() == 0))
        radius = _radius(metric, points - middle, n_flat)
        reach = radius * _leverage_roots(metric, fit.blocks(halt))
        far = reach > LONGEST_REACH
        if halt[0] or far.sum() > most_rows:
            return None
        if far.any():
            for rows, columns in fit.blocks(halt):
                chosen = columns[:, far[rows]]
                metric -= np.einsum("ai,bi->ab", chosen * weights[rows][far[rows]], chosen)
            radius = _radius(metric, points - middle, n_flat)
            reach = radius * _leverage_roots(metric, fit.blocks(halt))
        if halt[0]:
            return None

        bounds = _row_bounds(fit, eta, reach, far | (reach > 2.0 * LONGEST_REACH))
        if bounds.clip(max=1.0).sum() > most_rows:
            return None
        pull = np.einsum("ab,b->a", metric, middle)
        return cls(bounds, _homogeneous(float((pull * middle).sum()) - radius**2, -pull, metric))

    @staticmethod
    def are_hopeless(weights: Floats, width: int) -> bool:
        """Whether a row of the mean leverage can move far even in the smallest region."""
        return bool((1.0 + settings.REGION_MARGIN) ** 2 * width > LONGEST_REACH**2 * weights.sum())

    def subsample(self, fit: Approximation, products: Floats) -> Subsample:
        """`products` are those of the surrogate's response."""
        parabolas = _parabolas(fit.by_row, fit.expansion)
        n_flat = len(fit.linear.directions)
        always = np.isinf(self.by_row)
        constant = _at(parabolas, fit.linear.base).sum()
        slopes = np.append(np.zeros(n_flat), products)
        hessian = _hessian(fit.regression, n_flat)
        return Subsample(
            bounds=self.by_row,
            parabolas=np.column_stack(parabolas),
            totals=np.cumsum(np.where(always, 0.0, self.by_row)),
            always=np.flatnonzero(always).astype(np.int64),
            loadings=np.ascontiguousarray(fit.regression.loadings(np.arange(len(products))).T),
            parabolas_sum=_homogeneous(constant, 0.5 * slopes, -0.5 * hessian),
            region=self.region,
        )


def _row_bounds(fit: Approximation, eta: Floats, reach: Floats, far: np.ndarray) -> Floats:
    """On each row's remainder within `reach` of `eta`. Those that are `far` are always read."""
    parabolas = _parabolas(fit.by_row, fit.expansion)
    largest = np.zeros(len(reach))
    for node in NODES:
        at = eta + np.where(far, 0.0, node * reach)
        np.maximum(largest, np.abs(fit.by_row(at) - _at(parabolas, at[0])), out=largest)
    bounds = SAFETY * largest + 1e-12 * np.abs(parabolas[0]) + 1e-300
    bounds *= max(1.0, settings.FEWEST_COUNTED_ROWS / bounds.sum(where=~far, initial=1e-300))
    return np.where(~far & (bounds < 1.0), bounds, np.inf)


def _hessian(regression: Regression, flat: int) -> Floats:
    gram = regression.design.gram_rows
    hessian = np.eye(flat + len(gram))
    hessian[flat:, flat:] = gram
    return hessian


def _radius(metric: Floats, offsets: Floats, flat: int) -> float:
    """The offsets leave the flat columns' noise out."""
    squares = np.einsum("da,da->d", np.einsum("da,ab->db", offsets, metric), offsets)
    return float(np.sqrt(squares.max() + flat) + settings.REGION_MARGIN)


def _leverage_roots(metric: Floats, blocks: Iterator[tuple[slice, Floats]]) -> Floats:
    """How far each row's η can move in a unit ball. Rounding up hides the rounding of BLAS."""
    whitening = np.linalg.inv(np.linalg.cholesky(metric))
    squares = np.hstack([[], *(np.square(whitening @ each).sum(axis=0) for _, each in blocks)])
    return np.exp2(np.ceil(0.5 * STEPS_PER_OCTAVE * np.log2(squares)) / STEPS_PER_OCTAVE)  # type: ignore[no-any-return]


def _parabolas(by_row: ByRow, expansion: Expansion) -> tuple[Floats, Floats, Floats]:
    """Their coefficients, from the constant up."""
    centre = expansion.centre[0]
    slopes = expansion.slopes[0]
    weights = expansion.weights[0, 0]
    constants = by_row(expansion.centre) - centre * (slopes + 0.5 * weights * centre)
    return constants, slopes + weights * centre, -0.5 * weights


def _at(parabolas: tuple[Floats, Floats, Floats], eta: Floats) -> Floats:
    return parabolas[0] + eta * (parabolas[1] + eta * parabolas[2])


def _homogeneous(constant: float, half_slopes: Floats, matrix: Floats) -> Floats:
    return as_floats(np.block([[constant, half_slopes], [half_slopes[:, None], matrix]]))
