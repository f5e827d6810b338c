"""The weighted normal regression that a set of parabolas makes, with any effects taken out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_asi.arrays import Floats, Halt, as_floats
from pymc_asi.engine.collapsed.posterior.regression import Regression, is_table
from pymc_asi.engine.correction.likelihood.parts import RandomEffects
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.engine.correction.surrogate.groupings import Elimination, Groupings
from pymc_asi.engine.linalg.predictors import Predictors
from pymc_asi.engine.linalg.source import Source, make_source

COPIED_ENTRIES = 2**23  # Of X, in any form. A tall float64 is copied whatever its size.


class Whitened(NamedTuple):
    """The last three are those of `LinearPredictors`, with an axis for K."""

    regression: Regression
    response: Floats
    elimination: Elimination | None
    effects: RandomEffects
    flat_mean: Floats
    directions: Floats
    loadings: Floats

    @classmethod
    def plain(
        cls,
        predictors: Predictors,
        expansion: Expansion,
        offset: Floats,
        regression: Regression | None,
        halt: Halt,
    ) -> "Whitened":
        """`regression` is one that has these weights already."""
        roots, inverses, y = _whitened(expansion, offset)
        if regression is None and len(roots) == 1:
            regression = Regression(predictors, expansion.weights[0, 0], halt=halt)
        elif regression is None:
            regression = Regression(_stacked(predictors, roots), np.ones(y.size), halt=halt)
        projection = regression.projection
        response = y.ravel() / projection.root_weights
        basis = projection.basis_matrix()
        basis = basis.reshape(-1, *y.shape)
        directions = np.einsum("kli,qli->qki", inverses, basis)
        loadings = np.einsum("lki,qli->qki", roots, basis)
        flat_mean = projection.loadings(response)
        return cls(regression, response, None, RandomEffects(), flat_mean, directions, loadings)

    @classmethod
    def grouped(
        cls,
        predictors: Predictors,
        expansion: Expansion,
        offset: Floats,
        groupings: Groupings,
        prior_root: sparse.csr_array,
        halt: Halt,
    ) -> "Whitened":
        roots, _, y = _whitened(expansion, offset)
        elimination = Elimination(groupings, roots, prior_root, _stacked(predictors, roots), y)
        regression = Regression(
            elimination.predictors, np.ones(len(elimination.response)), halt=halt
        )
        projection = regression.projection
        width, n = y.shape
        coefficients = projection.flat_coefficients(np.eye(len(projection.basis)))
        flat = np.vstack([np.ones(n), predictors.always])
        directions = np.einsum("qrk,ri->qki", coefficients.reshape(-1, len(flat), width), flat)
        basis = projection.basis_matrix()[:, : y.size].reshape(-1, width, n)
        loadings = np.einsum("lki,qli->qki", roots, basis)
        # The elimination is only approximate, but these must be dual, and the same on both sides.
        dual = np.linalg.inv(np.einsum("qki,rki->qr", loadings, directions))
        loadings = np.einsum("qr,rki->qki", dual, loadings)
        known = regression.known_loadings.reshape(-1, width, len(loadings))
        for block in _blocks(len(known), n):
            known[block] = np.einsum("ji,qki->jkq", predictors.columns(block), loadings)
        flat_mean = projection.loadings(elimination.response)
        effects = elimination.effects(expansion, coefficients, flat_mean)
        return cls(
            regression, elimination.response, elimination, effects, flat_mean, directions, loadings
        )


class Readable(NamedTuple):
    """X, for the true likelihood. The fields are those of `LinearPredictors`."""

    source: Source
    columns: Floats


def readable(predictors: Predictors, copying: bool) -> Readable:
    matrix = predictors.matrix
    n, width = predictors.matrix.shape
    tall = width <= n and predictors.is_plain
    copied = n * width <= COPIED_ENTRIES or (tall and copying) or is_table(n, width)
    source = make_source(matrix, as_floats(predictors.centres), as_floats(predictors.scales), 0)
    return Readable(source, predictors.columns(slice(None)) if copied else np.zeros((0, 0)))


def _whitened(expansion: Expansion, offset: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row R, its inverse and y, with which its parabola is -|y - R · η|² / 2."""
    centre, slopes, weights = expansion
    if len(weights) == 1:
        roots = np.sqrt(weights)
        inverses = 1.0 / np.sqrt(weights)
    else:
        lower = np.linalg.cholesky(weights.T)
        roots = as_floats(lower.T)
        inverses = as_floats(np.linalg.inv(lower).T)
    y = np.einsum("lki,ki->li", roots, centre - offset)
    y += np.einsum("kli,ki->li", inverses, slopes)
    return roots, inverses, y


def _blocks(count: int, entries_each: int) -> list[slice]:
    step = 1 + COPIED_ENTRIES // entries_each
    return [slice(first, first + step) for first in range(0, count, step)]


def _stacked(predictors: Predictors, roots: Floats) -> Predictors:
    """K rows for each row, and K columns for each column. A large one may be rounded."""
    width = len(roots)
    n = roots.shape[2]
    count = len(predictors.scales)
    by_column = roots.transpose(1, 0, 2)
    dtype = np.float64 if count * roots.size <= COPIED_ENTRIES else np.float32
    matrix = np.empty((count, *roots.shape), dtype)
    for block in _blocks(count, roots.size):
        matrix[block] = predictors.columns(block)[:, None, None] * by_column
    flat = np.vstack([np.ones(n), predictors.always])[:, None, None] * by_column
    return Predictors(
        matrix.reshape(-1, width * n).T,
        np.zeros(count * width),
        np.ones(count * width),
        predictors.starts * width,
        flat.reshape(-1, width * n),
        intercept=False,
    )
