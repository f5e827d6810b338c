"""Compile the samplers, or load them from the cache, before any thread or worker needs them."""

from functools import cache

import numpy as np

from pymc_asi.engine.chain.chain import Settings
from pymc_asi.engine.jit import announcing_compilation
from pymc_asi.engine.posterior.families import polya_gamma
from pymc_asi.engine.posterior.regression import Predictors, Regression
from pymc_asi.engine.posterior.target import Prior
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.tuning.survey import survey


@cache
def warm_up() -> None:
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((8, 2)), rng.standard_normal(8)
    predictors = Predictors(X, np.zeros(2), np.ones(2), np.arange(3), np.zeros((0, 8)))
    prior, empty = Prior(np.zeros(2), g=1.0), np.zeros(0, np.int64)
    with announcing_compilation():
        regression = Regression(predictors, np.ones(8))
        target = regression.target(y, prior)
        sampler = Sampler(target, prior.inclusion(), (empty, 1.0), Settings(), rng)
        sampler.retarget(target)
        sampler.run(4096)
        regression.draw_coefficients(target, y, empty[None], np.ones(1), rng)
        survey(sampler.chain, 1)
        polya_gamma(np.ones(1), np.ones(1), rng)
