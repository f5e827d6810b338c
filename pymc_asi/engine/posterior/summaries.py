"""A target from cross products alone: correlations between predictors, and with the response."""

import numpy as np

from pymc_asi.engine.jit import Floats
from pymc_asi.engine.matrix.design import FULL_GRAM_COLUMNS, make_design
from pymc_asi.engine.matrix.packed import unpacked
from pymc_asi.engine.matrix.source import Matrix, given_products
from pymc_asi.engine.posterior.target import Prior, Target, make_target


def summary_target(
    correlations: Matrix,
    products: Floats,
    n: int,
    prior: Prior,
    shrinkage: float = 0.0,
    noise_variance: float | None = None,
) -> Target:
    """For n rows in which every column, and the response, has mean 0 and mean square 1.

    `products` are the columns' correlations with the response. `correlations`, which is not
    copied if it is large, is read as (1 - shrinkage) times itself, with 1 on the diagonal.
    """
    p, factor = len(products), n * (1.0 - shrinkage)
    source, small = given_products(correlations, factor), p <= FULL_GRAM_COLUMNS
    design = make_design(unpacked(), np.zeros((0, 0)), source, np.arange(p + 1), p * small)
    design.squared_norms[:] = n
    if small:
        design = design._replace(source=None)
        np.add(correlations, correlations.T, out=design.gram_rows, dtype=np.float64)
        design.gram_rows[:] *= 0.5 * factor
        np.fill_diagonal(design.gram_rows, n)
        design.slot_of[:] = design.slots["column"] = np.arange(p)
    target = make_target(design, np.zeros(0), n - 1, prior, noise_variance)
    target.parameters.total_squares = n
    target.response_products[:] = n * products
    return target
