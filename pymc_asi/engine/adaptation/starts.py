"""Starting points that lie far apart."""

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.chain import Model
from pymc_asi.engine.collapsed.posterior.densities import log_quantile
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.settings import MOST_EXTRA, MOST_EXTRA_WITH_RESTARTS, Settings

# A very vague prior would start g where a random walk takes long to come back from.
MODERATE_LOG_G = 10.0


def random_model(
    target: Target,
    rng: np.random.Generator,
    size: float,
    extra: int = MOST_EXTRA,
    weights: Floats | None = None,
) -> Ints:
    """A model that is larger than `size`, from which a replica sheds what it doesn't need.

    Coming from above finds predictors that only matter together, which adding one at a time
    never does. Predictors are chosen uniformly, or by `weights`, of those that swaps can shed.
    """
    p = len(target.log_odds)
    most = size + np.clip(2**18 // p, 8, extra)  # Among very many, a few more would find nothing.
    limit = int(min(most, p, target.parameters.degrees_of_freedom // 2))
    count = int(rng.integers(min(int(size) + 4, limit // 2), limit + 1))
    if weights is None:
        model = rng.choice(p, count, replace=False)
    else:
        model = np.argpartition(rng.standard_exponential(p) / weights, min(count, p - 1))[:count]
    return model[~is_too_wide(target.design.starts, model)]  # type: ignore[no-any-return]


def random_g(target: Target, rng: np.random.Generator) -> float:
    """A value from the middle 80% of g's prior."""
    if not target.parameters.random_g:
        return float(target.parameters.g)
    log_g = log_quantile(target.g_table, rng.uniform(0.1, 0.9))
    moderate = float(np.clip(log_g, -MODERATE_LOG_G, MODERATE_LOG_G))
    typical = log_g_density(target, moderate) > log_g_density(target, log_g) - 2.0
    return float(np.exp(moderate if typical else log_g))


def random_start(target: Target, rng: np.random.Generator, settings: Settings) -> Model:
    """Large models take long to shrink, so they are left to the restarts if there are any."""
    extra = MOST_EXTRA_WITH_RESTARTS if settings.swaps else MOST_EXTRA
    return Model(random_model(target, rng, 0, extra), random_g(target, rng))
