"""A target from cross products that are given: an LD matrix, or a log likelihood's Hessian."""

import numpy as np

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.engine.collapsed.posterior.target import Prior, Target, Totals, make_target
from pymc_asi.engine.linalg.design import FULL_GRAM_COLUMNS, make_design
from pymc_asi.engine.linalg.packed import unpacked
from pymc_asi.engine.linalg.source import NO_SOURCE, given_products


def target_from_products(
    matrix: Matrix, factor: float, diagonal: Floats, products: Floats, totals: Totals, prior: Prior
) -> Target:
    """X'X is `factor` times `matrix`, but for its `diagonal`, and X'y is `products`.

    A large matrix is read where it lies.
    """
    p = len(products)
    small = len(products) <= FULL_GRAM_COLUMNS
    source = NO_SOURCE if small else given_products(matrix, factor)
    design = make_design(unpacked(), np.zeros((0, 0)), source, np.arange(p + 1), p if small else 0)
    design.squared_norms[:] = diagonal
    if small:
        np.add(matrix, matrix.T, out=design.gram_rows, dtype=np.float64)
        design.gram_rows[:] *= 0.5 * factor
        np.fill_diagonal(design.gram_rows, diagonal)
        design.mark_all_rows()
    return make_target(design, np.zeros(0), np.array(products, np.float64), totals, prior)
