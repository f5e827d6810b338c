"""The engine driven directly, for samplers of a fixed length."""

import numpy as np
from scipy.special import logit

from benchmarks.cases import Case
from pymc_asi.engine import (
    ROUND_LENGTH,
    Model,
    Predictors,
    Prior,
    Regression,
    Sampler,
    Settings,
    Slab,
)


def start_sampler(
    case: Case, settings: Settings, seed: int, start: np.ndarray | None = None
) -> Sampler:
    """By default the chain starts from a draw of the prior."""
    n, p = case.X.shape
    rng = np.random.default_rng(seed)
    predictors = Predictors(case.X, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, n)))
    prior = Prior(np.full(p, logit(case.h)), Slab(case.g))
    target = Regression(predictors, np.ones(n)).target(case.y, prior)
    start = np.flatnonzero(rng.random(p) < case.h) if start is None else start
    return Sampler(target, settings, rng, start=Model(start, case.g))


def sample_shares(sampler: Sampler, iterations: int) -> np.ndarray:
    """Each predictor's share of so many iterations, over the replicas.

    The engine counts once a round, which hides what a sampler gains if it forgets sooner than
    that. So unless it is tempered, a round is cut to one iteration here.
    """
    chain = sampler._chain
    rounds = ROUND_LENGTH if len(chain.powers) == 1 else 1
    chain.control.moves_per_iteration = 1.0 / rounds
    chain.start_tallies(1)
    sampler.run(iterations * rounds)
    return np.asarray(sampler._chain.shares()[0, :, 0].mean(axis=0), np.float64)
