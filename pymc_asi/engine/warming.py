"""Compile what a call will need, or load it from the cache, before any thread or worker does."""

from functools import cache

import numpy as np

from pymc_asi.engine.collapsed.posterior.regression import Regression, is_table
from pymc_asi.engine.collapsed.posterior.target import Prior, measure_columns
from pymc_asi.engine.linalg.design import FULL_GRAM_COLUMNS, fill_rows, with_own_cache
from pymc_asi.engine.linalg.predictors import Predictors
from pymc_asi.engine.linalg.source import all_products
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.settings import FIRST_WINDOW, MANY_ROWS, Settings


def warm_up(
    shape: tuple[int, ...] = (1, 1), moving: bool = False, reweighted: bool = False
) -> None:
    """The loop, and what else an X of this shape needs, or a target that is `moving`."""
    subsampled = moving and shape[0] >= MANY_ROWS
    _warm_up(is_table(shape[0], shape[1], reweighted) and not subsampled, moving)


@cache
def _warm_up(table: bool, moving: bool) -> None:
    rng, p = np.random.default_rng(0), 2 if table else FULL_GRAM_COLUMNS + 1
    X, y = rng.standard_normal((4, p)), rng.standard_normal(4)
    predictors = Predictors(X, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, 4)))
    target = Regression(predictors, np.ones(4)).target(y, Prior(np.full(p, -9.0)))
    sampler = Sampler(target, Settings(), rng)
    if not table:
        measure_columns(target)
        all_products(target.design.source, y)
        fill_rows(with_own_cache(target.design, 1), np.arange(1), np.arange(1))
    if moving:
        sampler.retarget(target)
        sampler.run(FIRST_WINDOW)
