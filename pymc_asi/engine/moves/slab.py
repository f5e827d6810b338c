"""A random walk on log g, the variance of the slab."""

import math

from numpy.random import Generator

from pymc_asi.engine.jit import Record, kernel
from pymc_asi.engine.moves.change import acceptance_probability
from pymc_asi.engine.moves.learning import step_size
from pymc_asi.engine.posterior.state import State, build, copy_state, members_of
from pymc_asi.engine.posterior.target import Target, log_g_density

TARGET_ACCEPT = 0.33  # The best for steps of this shape.


@kernel
def move_g(
    state: State, target: Target, temperature: float, scale: float, trial: State, rng: Generator
) -> float:
    """Returns the probability of acceptance. No step is tiny, as each costs a new factor."""
    log_g, step = math.log(state.head.g), 2.0 * rng.random() - 1.0
    proposed = log_g + scale * (step + math.copysign(0.5, step))
    density = log_g_density(target.g_table, proposed)
    if density == -math.inf or not build(trial, target, members_of(state), math.exp(proposed)):
        return 0.0
    log_ratio = density - log_g_density(target.g_table, log_g)
    log_ratio += temperature * (trial.head.log_evidence - state.head.log_evidence)
    probability = acceptance_probability(log_ratio)
    if rng.random() < probability:
        copy_state(trial, state)
    return probability


@kernel
def adapt_g_scale(tuning: Record, acceptance: float) -> None:
    tuning.g_updates += 1
    tuning.g_scale *= math.exp(step_size(tuning.g_updates) * (acceptance - TARGET_ACCEPT))
