"""What the moves of one temperature learn in tuning: step sizes, and estimates of the PIPs."""

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit import Record, Records, kernel, record_type, routine
from pymc_asi.engine.settings import Settings

TUNING = record_type(
    adapting=np.bool_,
    stale=np.bool_,  # The proposals are yet to be set from the estimates.
    sweeps=np.int64,
    # Of the paper's flips.
    zeta=np.float64,
    least_zeta=np.float64,
    flip_updates=np.int64,
    target_accept=np.float64,
    lower_threshold=np.float64,
    upper_threshold=np.float64,
    # Of the swaps.
    no_candidate_share=np.float64,
    # Of the random walk on log g.
    g_scale=np.float64,
    g_updates=np.int64,
)


def first_tuning(settings: Settings) -> Records:
    """For one temperature."""
    tuning = np.zeros(1, TUNING)
    tuning["stale"] = True
    tuning["zeta"] = 0.5
    tuning["g_scale"] = 1.0
    tuning["target_accept"] = settings.target_accept
    tuning["lower_threshold"], tuning["upper_threshold"] = settings.thresholds
    return tuning


@kernel
def step_size(updates: int) -> float:
    """Of a Robbins-Monro update, after so many of them."""
    return min(1.0, 2.0 / updates**0.55)


@routine
def sweep_scale(conditionals: Floats, most: float) -> float:
    """The factor that brings their sum down to `most`, if it is larger.

    Where a model lacks one signal, thousands of predictors can each look sure, and the flips would
    then propose them all at once.
    """
    total = 0.0
    for j in range(len(conditionals)):
        total += conditionals[j]
    return most / max(total, most)


@routine
def average_sweep(
    estimates: NDArray[np.float32], conditionals: Floats, scale: float, sweeps: int
) -> None:
    """Sweep i has weight i, so the start is soon forgotten."""
    weight = 2.0 / (sweeps + 2.0)
    for j in range(len(estimates)):
        estimates[j] += weight * (scale * conditionals[j] - estimates[j])


@kernel
def count_sweep(tuning: Record) -> None:
    tuning.sweeps += 1
    tuning.stale = True
