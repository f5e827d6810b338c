"""What work costs, in rough nanoseconds worked out from counts. The clock is never asked."""

from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.linalg.design import holds_whole_gram, is_packed


def move_cost(target: Target, columns: float) -> float:
    """At a model of so many columns."""
    by_column = 30.0 if holds_whole_gram(target.design) else 30.0 + _product_cost(target)
    swap = 330.0 + by_column * columns + 0.5 * columns**2
    return swap * (1.5 if target.parameters.random_g else 1.0)


def sweep_cost(target: Target, columns: float, new_gram_rows: float) -> float:
    by_column = 7.0 + 2.0 * columns + 0.08 * columns**2 + _product_cost(target) * new_gram_rows
    return 300.0 + len(target.response_products) * by_column


def _product_cost(target: Target) -> float:
    n = len(target.response)
    return 8.0 + 0.01 * n if is_packed(target.design) else 0.2 * n
