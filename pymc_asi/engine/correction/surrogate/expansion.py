"""Each row's log likelihood as a parabola in its linear predictors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.correction.settings import NORMAL_SHARE, NOTABLE_LEVERAGE

ByRow = Callable[[Floats], Floats]  # From η, by linear predictor and row, to each row's term.
LEAST_WEIGHT = 1e-7  # Of the mean weight.
FITTED_SPREAD = 30.0  # Of η, to the least. Over less, the fourth moments are rounding error.


class Expansion(NamedTuple):
    """Rows come last. The weights are the Hessian, negated: K by K for each row."""

    centre: Floats
    slopes: Floats
    weights: Floats

    def times(self, factor: float) -> "Expansion":
        return Expansion(self.centre, factor * self.slopes, factor * self.weights)

    @classmethod
    def about(cls, by_row: ByRow, centre: Floats, spread: Floats | float) -> "Expansion":
        """Through three points on each axis: the best, where η is normal with this spread."""
        steps = np.sqrt(3.0) * spread + np.zeros(centre.shape)
        width = len(centre)
        shifts = np.eye(width)[:, :, None] * steps
        middle = by_row(centre)
        above, below = (
            np.array([by_row(centre + each) for each in way]) for way in (shifts, -shifts)
        )
        weights = np.empty(shifts.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            bends = 2.0 * middle - above - below
            for a in range(width):
                weights[a, a] = bends[a] / steps[a] ** 2
                for b in range(a):
                    both = shifts[a] + shifts[b]
                    bend = 2.0 * middle - by_row(centre + both) - by_row(centre - both)
                    weights[a, b] = (bend - bends[a] - bends[b]) / (2.0 * steps[a] * steps[b])
                    weights[b, a] = weights[a, b]
            return _concave(centre, (above - below) / (2.0 * steps), weights)

    @classmethod
    def fitted(cls, by_row: ByRow, centre: Floats, moments: Floats, least: float) -> "Expansion":
        """From the means of `Notes.rows`. Least squares keep the remainder most level.

        Where a column that few rows speak about comes and goes, their η is far from normal, and
        the curvature at its mean would lock the chain in.
        """
        if len(centre) > 1:
            return _fitted_to_slopes(centre, moments, least)
        m1, m2, m3, m4, level, first, second = moments[:, None]
        variance = (m2 - m1**2).clip(min=1e-300)
        third = m3 - 3.0 * m1 * m2 + 2.0 * m1**3
        fourth = m4 - 4.0 * m1 * m3 + 6.0 * m1**2 * m2 - 3.0 * m1**4
        with_shift = first - m1 * level
        with_square = second - 2.0 * m1 * first + (m1**2 - variance) * level
        with np.errstate(all="ignore"):
            unexplained = fourth - variance**2 - third**2 / variance
            bend = (with_square - with_shift * third / variance) / unexplained
            slopes = (with_shift - bend * third) / variance
        local = cls.about(by_row, centre + m1, least)
        wide = (variance > (FITTED_SPREAD * least) ** 2) & (unexplained > 0.01 * variance**2)
        weights = np.where(wide, -2.0 * bend, local.weights)
        return _concave(local.centre, np.where(wide, slopes, local.slopes), weights)

    def steadied(self, by_row: ByRow, variance: Floats, least: float) -> "Expansion":
        """In part as if η were normal with this variance, where most rows' η moves far.

        Between separated classes, a chain is never seen where a row is fitted badly. A fit to what
        it saw is then too flat, and the moves keep proposing such places.
        """
        normal = self.about(by_row, self.centre, np.sqrt(variance.clip(min=least**2)))
        leverages = variance.clip(min=0.0) * normal.weights[0]
        usual = np.median(leverages)
        share = NORMAL_SHARE * usual / (usual + NOTABLE_LEVERAGE)
        share /= 1.0 + 0.5 * leverages  # No row is to hold the chain alone.
        slopes = self.slopes + share * (normal.slopes - self.slopes)
        return Expansion(
            self.centre, slopes, self.weights + share * (normal.weights - self.weights)
        )

    def capped(self, by_row: ByRow) -> "Expansion":
        """For terms that are at most 0: no parabola promises much more than its row can gain.

        In a heavy tail the curvature is nil and the slope is not. Where the predictors are enough
        to move one row alone, a model would gain without limit there.
        """
        most_gain = 1.0 - 2.0 * by_row(self.centre)
        return self._replace(weights=np.maximum(self.weights, 0.5 * self.slopes**2 / most_gain))

    @classmethod
    def through(cls, by_row: ByRow, eta: Floats, least: float) -> "Expansion":
        """As `fitted`, from values of one linear predictor, by draw and row."""
        centre = eta.mean(axis=0, keepdims=True)
        powers = (eta - centre) ** np.arange(5)[:, None, None]
        values = np.array([by_row(each[None]) for each in eta])
        moments = np.concatenate([powers[1:], values * powers[:3]]).mean(axis=1)
        return cls.fitted(by_row, centre, moments, least)


def _fitted_to_slopes(centre: Floats, moments: Floats, least: float) -> Expansion:
    """With several linear predictors, the moments for a fit to the values would be too many."""
    moments = moments.reshape(2, len(centre), 1 + len(centre), -1)
    shift, slopes = moments[:, :, 0]
    products = moments[:, :, 1:]
    spread, crossed = products - moments[:, :, :1] * shift
    variances, axes = np.linalg.eigh(spread.T)
    turned = axes.mT @ (crossed + crossed.swapaxes(0, 1)).T @ axes
    turned /= -(variances[:, :, None] + variances[:, None]).clip(min=(1e-3 * least) ** 2)
    return _concave(centre + shift, slopes, (axes @ turned @ axes.mT).T)


def _concave(centre: Floats, slopes: Floats, weights: Floats) -> Expansion:
    fine = np.isfinite(slopes).all(axis=0) & np.isfinite(weights).all(axis=(0, 1))
    slopes = np.where(fine, slopes, 0.0)
    weights = np.where(fine, weights, 0.0)
    if len(centre) == 1:
        return Expansion(centre, slopes, _positive(weights))
    values, vectors = np.linalg.eigh(weights.T)
    return Expansion(
        centre, slopes, np.einsum("iak,ik,ibk->abi", vectors, _positive(values), vectors)
    )


def _positive(values: Floats) -> Floats:
    return values.clip(min=LEAST_WEIGHT * max(values.clip(min=0.0).mean(), 1e-9))
