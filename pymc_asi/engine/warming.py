"""Compile what a call will need, or load it from the cache, before any thread or worker does."""

from functools import cache

import numpy as np

from pymc_asi.engine.collapsed.posterior.regression import Regression, is_table
from pymc_asi.engine.collapsed.posterior.target import Prior, Target, measure_columns
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.sampler import CorrectedSampler
from pymc_asi.engine.correction.settings import MANY_ROWS
from pymc_asi.engine.linalg.design import FULL_GRAM_COLUMNS, with_own_cache
from pymc_asi.engine.linalg.gram import fill_rows
from pymc_asi.engine.linalg.predictors import Predictors
from pymc_asi.engine.linalg.source import all_products
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.settings import FIRST_WINDOW, Settings


def warm_up(
    shape: tuple[int, ...] = (1, 1),
    *,
    moving: bool = False,
    reweighted: bool = False,
    corrected: bool = False,
) -> None:
    """The loop, and what else an X of this shape needs.

    A target is `moving` if other variables change it, and `reweighted` if they change its weights.
    It is `corrected` if it is a surrogate for another likelihood.
    """
    n, width = shape
    _warm_up_loop()
    may_subsample = corrected and n >= MANY_ROWS
    if may_subsample or not is_table(n, width, reweighted):
        _warm_up_reading()
    if moving or corrected:
        _warm_up_retargeting()
    if corrected:
        _warm_up_correction()


def _small_target(p: int) -> Target:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4, p))
    predictors = Predictors(X, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, 4)))
    prior = Prior(np.full(p, -9.0))
    return Regression(predictors, np.ones(4)).target(rng.standard_normal(4), prior)


@cache
def _warm_up_loop() -> None:
    Sampler(_small_target(2), Settings(), np.random.default_rng(0))


@cache
def _warm_up_reading() -> None:
    """Of X itself, where X'X is not worked out at once."""
    target = _small_target(FULL_GRAM_COLUMNS + 1)
    measure_columns(target)
    all_products(target.design.source, target.response)
    fill_rows(with_own_cache(target.design, 1), np.arange(1), np.arange(1))


@cache
def _warm_up_retargeting() -> None:
    target = _small_target(2)
    sampler = Sampler(target, Settings(), np.random.default_rng(0))
    sampler.retarget(target)
    sampler.run(FIRST_WINDOW)


@cache
def _warm_up_correction() -> None:
    never_called = Likelihood.of_point(n_flat=0)  # It makes no iteration.
    CorrectedSampler(_small_target(2), never_called, Settings(), np.random.default_rng(0))
