"""The Hessian of a log likelihood in its effects, from differences of its gradient.

The differences are taken across the posterior's own spread, so a kink or a wall counts as the
chain meets it. A point holds the shifted variables, the coefficients that are always in, and the
effects.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pymc_asi.arrays import Floats

Slopes = Callable[[Floats], Floats]
STEP = math.sqrt(3.0)  # In standard deviations: Gauss and Hermite's outer nodes.
STEEPEST_BEND = 30.0  # Over a step. Beyond it, the step is shortened.
MOST_ROUNDS = 5
MOST_TRIES = 12
LEAST_SHARE = 1e-12  # Of the largest curvature. Anything less is rounding error.


class Quadratic(NamedTuple):
    """With the other variables at their conditional mean, the effects have the Hessian -Z'Z."""

    columns: Floats  # Z.
    follow: Floats  # How that mean moves with each effect, one to a row.
    spread: Floats  # How they move with the standard noise of each coefficient that is always in.


def whole(
    slopes: Slopes, centre: Floats, axes: Floats, slab_sd: Floats, always: int
) -> tuple[Quadratic, Floats]:
    """Along the last posterior's `axes`, in which all curvatures are alike. Returns the new ones.

    They are the columns of an upper triangle, and are 1 long in the posterior's metric.
    """
    first = len(centre) - len(slab_sd)
    for _ in range(MOST_ROUNDS):
        bends = np.array([_secant(slopes, centre, axis) for axis in axes.T]) @ axes
        values, vectors = np.linalg.eigh(0.5 * (bends + bends.T))
        # A bend the wrong way, as under outliers, counts as one the right way.
        likelihood = (vectors * np.abs(values)) @ vectors.T
        ridge = axes[first:] / slab_sd[:, None]
        total = likelihood + ridge.T @ ridge
        factor = cholesky(total + LEAST_SHARE * max(total.max(), 1.0) * np.eye(len(total)))
        inverse = solve_triangular(factor, np.eye(len(factor)))
        axes = axes @ inverse
        if np.abs(np.log10(factor.diagonal())).max() < 1.0:
            break
    values, vectors = np.linalg.eigh(inverse[:, first:].T @ likelihood @ inverse[:, first:])
    to_axes = solve_triangular(axes[first:, first:], np.eye(len(slab_sd)))
    columns = (vectors * np.sqrt(values.clip(min=0.0))).T @ to_axes
    follow = axes[:first, first:] @ to_axes
    spread = axes[:first, first - always : first]
    return Quadratic(columns, follow.T.copy(), spread.T.copy()), axes


def _secant(slopes: Slopes, centre: Floats, axis: Floats) -> Floats:
    step = STEP
    for _ in range(MOST_TRIES):
        change = (slopes(centre - step * axis) - slopes(centre + step * axis)) / (2.0 * step)
        bend = abs(axis @ change) * step**2
        if bend <= STEEPEST_BEND:
            return change
        step *= float(np.clip(STEP / np.sqrt(bend), 1e-3, 0.5)) if np.isfinite(bend) else 0.01
    return np.zeros(len(centre))


def row_weights(
    slopes: Callable[[float], Floats], step: float, size: float
) -> tuple[Floats, float]:
    """From the slopes in each row's η, with all shifted alike. Returns the step that it came to.

    That is about the spread of η under a model of this size. A row that bends the wrong way, as an
    outlier under Student's t does, weighs by its slope.
    """
    for _ in range(MOST_TRIES):
        below = slopes(-step)
        above = slopes(step)
        weights = (below - above) / (2.0 * step)
        bend = np.abs(weights).sum() * (step / STEP) ** 2 / (1.0 + size)
        if 0.25 < bend < 4.0:
            break
        step *= np.clip(1.0 / np.sqrt(bend), 0.01, 100.0) if np.isfinite(bend) else 0.1
    weights, middle = (np.nan_to_num(e, posinf=0, neginf=0) for e in (weights, (below + above) / 2))
    flat = weights <= 1e-6 * weights.clip(min=0.0).mean()
    return np.where(flat, 0.25 * middle**2, weights), step


def by_rows(weights: Floats, matrix: Floats, always: Floats, precisions: Floats) -> Quadratic:
    """`always` has a column for each of those coefficients, whose priors are further rows."""
    roots = np.sqrt(weights)[:, None]
    precisions = precisions + LEAST_SHARE**2.5 * (always**2).T @ weights + 1e-300
    basis, factor = np.linalg.qr(np.vstack([roots * always, np.diag(np.sqrt(precisions))]))
    columns = np.vstack([roots * matrix, np.zeros((len(precisions), matrix.shape[1]))])
    along = basis.T @ columns
    spread = np.linalg.inv(factor)
    return Quadratic(columns - basis @ along, -(spread @ along).T, spread.T)
