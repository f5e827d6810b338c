"""What work costs, in rough nanoseconds worked out from counts. The clock is never asked."""

import numpy as np

from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.chain import Chain
from pymc_asi.engine.correction.subchain import SUBCHAIN
from pymc_asi.engine.settings import BLOCK_LENGTH

CALL_COST = 60_000.0  # Of a likelihood that reads the point itself, in Python.


def move_cost(chain: Chain) -> float:
    k, design = chain.ensemble.states.head["n_columns"].mean(), chain.cold.design
    cached = len(design.gram_rows) == len(design.slot_of)
    swap = 330.0 + (30.0 + (0.0 if cached else _product_cost(chain))) * k + 0.5 * k**2
    return float(swap * (1.5 if chain.cold.parameters.random_g else 1.0))


def look_cost(chain: Chain) -> float:
    """Of the true likelihood at one point."""
    if not chain.likelihood.form.n_rows:
        return CALL_COST
    k = chain.ensemble.states.head["n_columns"].mean() + chain.likelihood.form.n_flat
    if rows := chain.likelihood.subsample.usual_rows:
        return float(500.0 + 3.0 * k**2 + (20.0 + 2.0 * k) * rows)
    size, effects = len(chain.likelihood.base), chain.likelihood.effects
    columns = 0.25 * k * (chain.likelihood.form.n_rows + len(effects.base))
    return float(500.0 + k**2 + 4.0 * size * (1 + len(effects.codes)) + columns)


def iteration_cost(chain: Chain) -> float:
    """Of one replica."""
    looks = 2.0 / BLOCK_LENGTH * bool(chain.control.corrected)
    return float(chain.control.sizes[SUBCHAIN] * move_cost(chain) + looks * look_cost(chain))


def longest_subchain(chain: Chain) -> float:
    """In moves to an iteration."""
    k = chain.ensemble.states.head["n_members"].mean()
    moves = settings.span(k) + settings.LONGEST_SUBCHAIN * look_cost(chain) / move_cost(chain)
    return float(moves / BLOCK_LENGTH)


def design_cost(n: int, width: int, whole_gram: bool) -> float:
    """Of new weights."""
    return n * width * (12.0 + (0.08 * width if whole_gram else 8.0))


def pass_cost(chain: Chain) -> float:
    """In iterations, with as many new Gram rows as the latest passes needed."""
    k = chain.ensemble.states.head["n_columns"].mean()
    new_rows = chain.control.new_rows / max(1, chain.control.passes)
    per_column = 7.0 + 2.0 * k + 0.08 * k**2 + _product_cost(chain) * new_rows
    return float((300.0 + len(chain.cold.response_products) * per_column) / iteration_cost(chain))


def pass_period(cost: float, size: float, window: int) -> float:
    """A pass that costs more than renewing the model sharpens only the smallest PIPs.

    And a long window of tuning is a sign of slow mixing, in which passes would see little new.
    """
    ratio = float(np.clip(cost / settings.span(size), *settings.MOVES_PER_PASS))
    return max(ratio * cost, window / settings.PASSES_PER_WINDOW[1])


def _product_cost(chain: Chain) -> float:
    n = len(chain.cold.response)
    return 8.0 + 0.01 * n if len(chain.cold.design.packed.sums) else 0.2 * n


def power_of_two(value: float) -> int:
    return 2 ** round(float(np.log2(value)))
