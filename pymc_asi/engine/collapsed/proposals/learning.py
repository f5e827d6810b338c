"""What the moves of one temperature share in tuning: step sizes, and estimates of the PIPs."""

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit import Record, kernel, record_type, routine

Estimates = NDArray[np.float32]
# Rows of `Estimates`: the mean conditional probability, and the mean of the larger of that
# and the predictor's share of a member's place.
PIPS, PROPOSAL_WEIGHTS = range(2)

TUNING = record_type(
    power=np.float64,
    zeta=np.float64,
    least_zeta=np.float64,
    g_scale=np.float64,
    flip_updates=np.int64,
    g_updates=np.int64,
    passes=np.int64,
    stale=np.bool_,  # The proposals are yet to be set from the estimates.
)


def first_tuning(inclusion: Floats) -> tuple[Record, Estimates]:
    """A stack of one of each, from the prior's inclusion probabilities."""
    tunings = np.zeros(1, TUNING)
    tunings["power"] = tunings["g_scale"] = 1.0
    tunings["zeta"], tunings["stale"] = 0.5, True
    return tunings, np.array([[inclusion, inclusion]], np.float32)


@kernel
def step_size(updates: int) -> float:
    return min(1.0, 2.0 / updates**0.55)


@routine
def average_pass(
    estimates: Estimates, tuning: Record, conditionals: Floats, shares: NDArray[np.float32]
) -> None:
    """Pass i has weight i, so the start is soon forgotten."""
    tuning.passes += 1
    tuning.stale = True
    weight = 2.0 / (tuning.passes + 2.0)
    pips, proposal_weights = estimates[PIPS], estimates[PROPOSAL_WEIGHTS]
    for j in range(len(pips)):
        pips[j] += weight * (conditionals[j] - pips[j])
        proposal_weights[j] += weight * (max(conditionals[j], shares[j]) - proposal_weights[j])
