"""A region about the posterior, and how far each row's log likelihood is from its parabola there.

Coordinates are the flat columns' noise, and then the slopes of all columns.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt
from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.posterior.regression import Regression
from pymc_asi.engine.correction.likelihood.parts import Likelihood, Subsample
from pymc_asi.engine.correction.surrogate.expansion import ByRow, Expansion

RIDGE = 1e-6  # Of each column's squares, so that collinear ones have an inverse.
LONGEST_REACH = 1.5  # In η. Over this a remainder is a quartic, near enough.
# No quartic exceeds 1.8 times the largest of its values at these points.
NODES, SAFETY = np.cos(np.pi * np.arange(5) / 4), 2.0
STEPS_PER_OCTAVE = 16


class Bounds(NamedTuple):
    by_row: Floats  # inf for a row that is always read.
    region: Floats  # See `Subsample.quadratics`.

    @classmethod
    def around(
        cls,
        points: Floats,
        eta: Floats,
        by_row: ByRow,
        expansion: Expansion,
        regression: Regression,
        likelihood: Likelihood,
        most_rows: float = np.inf,
        halt: Halt = NEVER,
    ) -> "Bounds | None":
        """None if a look would usually read more than `most_rows`, or if it is halted.

        `eta` is at the mean of the points. Rows that can move far don't shape the region.
        """
        flat, weights = len(likelihood.directions), expansion.weights[0, 0]
        metric, middle = _hessian(regression, flat), points.mean(axis=0)
        metric += np.diag(RIDGE * metric.diagonal() + (metric.diagonal() == 0))

        def blocks() -> Iterator[tuple[slice, Floats]]:
            for rows, columns in regression.projected_blocks(halt):
                yield (
                    rows,
                    np.vstack([likelihood.directions[:, rows], columns / weights[rows] ** 0.5]),
                )

        radius = _radius(metric, points - middle, flat)
        reach = radius * _leverage_roots(metric, blocks)
        far = reach > LONGEST_REACH
        if halt[0] or far.sum() > most_rows:
            return None
        if far.any():
            for rows, columns in blocks():
                chosen = columns[:, far[rows]]
                metric -= np.einsum("ai,bi->ab", chosen * weights[rows][far[rows]], chosen)
            radius = _radius(metric, points - middle, flat)
            reach = radius * _leverage_roots(metric, blocks)
        if halt[0]:
            return None
        far |= reach > 2.0 * LONGEST_REACH
        parabolas, bounds = _parabolas(by_row, expansion), np.zeros(len(weights))
        for node in NODES:
            at = eta + node * reach * ~far
            np.maximum(bounds, np.abs(by_row(at) - _at(parabolas, at[0])), out=bounds)
        bounds = SAFETY * bounds + 1e-12 * np.abs(parabolas[0]) + 1e-300
        bounds *= max(1.0, settings.FEWEST_COUNTED_ROWS / bounds.sum(where=~far, initial=1e-300))
        pull = np.einsum("ab,b->a", metric, middle)
        region = _homogeneous(float((pull * middle).sum()) - radius**2, -pull, metric)
        bounds[far | ~(bounds < 1.0)] = np.inf
        return cls(bounds, region) if bounds.clip(max=1.0).sum() <= most_rows else None

    @staticmethod
    def are_hopeless(weights: Floats, width: int) -> bool:
        """Whether a row of the mean leverage can move far even in the smallest region."""
        return bool((1.0 + settings.REGION_MARGIN) ** 2 * width > LONGEST_REACH**2 * weights.sum())

    def subsample(
        self,
        by_row: ByRow,
        expansion: Expansion,
        regression: Regression,
        likelihood: Likelihood,
        products: Floats,
    ) -> Subsample:
        """`products` are those of the surrogate's response."""
        parabolas, flat = _parabolas(by_row, expansion), len(likelihood.directions)
        level, always = _at(parabolas, likelihood.base).sum(), np.isinf(self.by_row)
        slopes = np.append(np.zeros(flat), products)
        whole = _homogeneous(level, 0.5 * slopes, -0.5 * _hessian(regression, flat))
        return Subsample(
            np.column_stack([self.by_row, *parabolas]),
            np.cumsum(np.where(always, 0.0, self.by_row)),
            np.flatnonzero(always).astype(np.int64),
            np.ascontiguousarray(regression.loadings(np.arange(len(products))).T),
            np.array([whole, self.region]),
        )


def _hessian(regression: Regression, flat: int) -> Floats:
    hessian = np.eye(flat + len(gram := regression.design.gram_rows))
    hessian[flat:, flat:] = gram
    return hessian


def _radius(metric: Floats, offsets: Floats, flat: int) -> float:
    """The offsets leave the flat columns' noise out."""
    squares = np.einsum("da,da->d", np.einsum("da,ab->db", offsets, metric), offsets)
    return float(np.sqrt(squares.max() + flat) + settings.REGION_MARGIN)


def _leverage_roots(metric: Floats, blocks: Callable[[], Iterator[tuple[slice, Floats]]]) -> Floats:
    """How far each row's η can move in a unit ball. Rounding up hides the rounding of BLAS."""
    whitening = np.linalg.inv(np.linalg.cholesky(metric))
    squares = np.hstack([[], *(np.square(whitening @ each).sum(axis=0) for _, each in blocks())])
    return np.exp2(np.ceil(0.5 * STEPS_PER_OCTAVE * np.log2(squares)) / STEPS_PER_OCTAVE)  # type: ignore[no-any-return]


def _parabolas(by_row: ByRow, expansion: Expansion) -> tuple[Floats, Floats, Floats]:
    """Their coefficients, from the constant up."""
    centre, slopes, weights = expansion.centre[0], expansion.slopes[0], expansion.weights[0, 0]
    constants = by_row(expansion.centre) - centre * (slopes + 0.5 * weights * centre)
    return constants, slopes + weights * centre, -0.5 * weights


def _at(parabolas: tuple[Floats, Floats, Floats], eta: Floats) -> Floats:
    return parabolas[0] + eta * (parabolas[1] + eta * parabolas[2])


def _homogeneous(constant: float, half_slopes: Floats, matrix: Floats) -> Floats:
    return np.block([[constant, half_slopes], [half_slopes[:, None], matrix]])
