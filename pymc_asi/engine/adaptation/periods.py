"""How often to sweep. Periods are powers of two, so that they divide each other."""

import numpy as np

from pymc_asi.engine import settings


def sweep_period(cost: float, size: float, window: int) -> float:
    """In iterations, as `cost` is, beside models of this size and after a window of this length.

    A sweep that costs more than a turnover sharpens only the smallest PIPs. And a long window of
    tuning is a sign of slow mixing, in which sweeps would see little new.
    """
    ratio = float(np.clip(cost / settings.turnover(size), *settings.MOVES_PER_SWEEP))
    return max(ratio * cost, window / settings.SWEEPS_PER_WINDOW[1])


def power_of_two(value: float) -> int:
    return int(2 ** round(float(np.log2(value))))
