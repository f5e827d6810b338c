"""Starting points that lie far apart."""

import numpy as np

from pymc_asi.engine.jit import Floats, Ints
from pymc_asi.engine.posterior.target import Target, g_quantile, log_g_density

# A very vague prior would start g where a random walk takes long to come back from.
MODERATE_LOG_G = 10.0


def random_model(
    target: Target, rng: np.random.Generator, least: int, most: int, weights: Floats | None = None
) -> Ints:
    """A model that is too large, from which a walker sheds what it doesn't need.

    Coming from above finds predictors that only matter together, which adding one at a time
    never does. Predictors are chosen uniformly, or by `weights`.
    """
    p = len(target.log_odds)
    limit = min(p, int(target.parameters.degrees_of_freedom) // 2)
    count = rng.integers(min(least, limit if least == most else limit // 2), min(most, limit) + 1)
    chances = None if weights is None else weights / weights.sum()
    return rng.choice(p, count, replace=False, p=chances)


def random_g(target: Target, rng: np.random.Generator) -> float:
    """A value from the middle 80% of g's prior."""
    if not target.parameters.random_g:
        return float(target.parameters.g)
    log_g = g_quantile(target.g_table, rng.uniform(0.1, 0.9))
    moderate = float(np.clip(log_g, -MODERATE_LOG_G, MODERATE_LOG_G))
    typical = log_g_density(target.g_table, moderate) > log_g_density(target.g_table, log_g) - 2.0
    return float(np.exp(moderate if typical else log_g))


def random_start(target: Target, rng: np.random.Generator) -> tuple[Ints, float]:
    return random_model(target, rng, 10, 60), random_g(target, rng)
