"""The powers of a tempering ladder, spaced for equal rejection rates (Syed et al., 2022)."""

import math

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.settings import IDEAL_REJECTION, MAX_TEMPERATURES

LEAST_POWER = 1e-3


def first_ladder(count: int) -> Floats:
    return np.geomspace(1.0, max(0.7 ** (count - 1), LEAST_POWER), count)


def respace(powers: Floats, rejection: Floats, hottest: float | None = None) -> Floats:
    """A ladder from 1 down whose neighbours reject exchanges equally often.

    `rejection` holds the rates seen on the present ladder. The new one reaches `hottest`, with as
    many temperatures as that needs. Without `hottest` it keeps its number, and goes as far as
    those can.
    """
    depth = -np.log(powers)
    barrier = np.concatenate([[0.0], np.cumsum(np.maximum(rejection, 0.01))])
    # Beyond the present ladder, the barrier is taken to grow as it has so far.
    slope = barrier[-1] / depth[-1] if len(depth) > 1 else 1.0
    barrier = np.append(barrier, barrier[-1] + slope)
    depth = np.append(depth, depth[-1] + 1.0)

    aim = LEAST_POWER if hottest is None else max(hottest, LEAST_POWER)
    total = np.interp(-math.log(aim), depth, barrier)
    if hottest is None:
        count = len(powers)
        total = min(total, (count - 1) * (IDEAL_REJECTION + 0.1))
    else:
        count = min(MAX_TEMPERATURES, 1 + max(1, round(total / IDEAL_REJECTION)))
    ladder = np.exp(-np.interp(np.linspace(0.0, total, count), barrier, depth))

    if count == len(powers):  # The rates are noisy, so go only half way.
        ladder = np.sqrt(ladder * powers)
        if hottest is not None:
            ladder[-1] = aim
    return np.minimum.accumulate(ladder)
